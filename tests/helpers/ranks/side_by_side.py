"""A refinement whose levels run side by side is stopped again and again, and resumed on other numbers of ranks."""

import sys
from itertools import cycle
from pathlib import Path

import numpy as np
from support import on_one_rank, parts, problem

import hoadi_petsc as hp
from hoadi_petsc.parallel import layout
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.checkpoint import read_checkpoint
from hoadi_petsc.solver.single import solve

WORLD = MPI.COMM_WORLD
# So that even these small levels get teams of several ranks, and many chances to stop.
layout._WORTHWHILE_SHARE, layout.solve_cost = (
    100,
    lambda nodes, ranks, steps, _: nodes[0] * nodes[1] * steps / np.prod(ranks),
)
solve.steps_between_looks = lambda *_: 23

for index, changes in enumerate([{"exercise": "american"}, {"knock": "in", "lower_barrier": 80}]):
    case, path = problem(**changes, tol=0.05, max_nodes=2500), Path(sys.argv[1]) / f"{index}.h5"
    alone, most_at_once = on_one_rank(case), 0
    for size in cycle([4, 1, 3, 2]):
        is_first, is_done = WORLD.bcast(not path.exists()), False
        comm = WORLD.Split(WORLD.rank < size)
        try:
            if WORLD.rank < size and is_first:
                hp.price(*parts(case), **vars(case.settings), comm=comm, checkpoint=path, wall_limit=0)
            elif WORLD.rank < size:
                result = hp.resume(path, comm=comm, wall_limit=0)
                assert (result.grid, result.notes) == (alone.grid, alone.notes)
                np.testing.assert_allclose([result.price, result.at(95)], [alone.price, alone.at(95)], atol=1e-10)
                if index == 0:
                    np.testing.assert_allclose(result.surface.boundary_over_time, alone.surface.boundary_over_time)
                is_done = True
        except hp.Stopped:
            most_at_once = max(most_at_once, len(read_checkpoint(path).paused))
        if WORLD.bcast(is_done):
            break
    assert WORLD.bcast(most_at_once) > 1
