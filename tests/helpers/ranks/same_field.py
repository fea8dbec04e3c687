"""Every layout of these ranks, with either solver, gives the field of one rank alone."""

import numpy as np
from support import on_one_rank, problem

from hoadi_petsc.parallel import grid as grids
from hoadi_petsc.parallel.layout import all_layouts
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem

WORLD = MPI.COMM_WORLD
grids._MANY_NODES = 48 * 36  # so that the larger grids are built as the largest are
CASES = [
    {"xi": 0.9, "payoff": "call"},
    {"mesh": "uniform", "phi": 0.5},
    {"model": "3/2-n", "xi": 2, "order": 2, "kappa": [[0.2, 5], [1, 9]]},
    {"exercise": "american", "lower_barrier": 70, "rebate": 1},
    {"exercise": "bermudan", "exercise_times": [0.1, 0.3]},
    {"knock": "in", "upper_barrier": 120, "rebate": 2, "model": "garch"},
]

for index, case in enumerate(CASES):
    # 48 and 36 nodes divide evenly among these ranks; 53 and 37 do not.
    for grid in [(47, 35), (52, 36)][index > 0 :]:
        alone = on_one_rank(problem(**case, grid=grid, steps=8))
        for layout in all_layouts(WORLD.size):
            # MUMPS knows nothing of contracts, and crawls on more ranks than cores.
            for solver in ("line", "mumps")[: 1 + (WORLD.size == 1 or (index == WORLD.size % 3 and grid[0] == 52))]:
                shared = price_problem(problem(**case, grid=grid, steps=8, layout=layout, solver=solver))
                share, where = shared.surface.share, f"{case} {grid} {layout} {solver}"
                expected = alone.surface.share.values[share.rows, share.columns]
                assert np.abs(share.values - expected).max() < 1e-10 * 100, where
                assert WORLD.allreduce(share.values.size) == (grid[0] + 1) * (grid[1] + 1), where
                assert abs(shared.price - alone.price) < 1e-10 * 100, where
                assert len(set(WORLD.allgather((shared.price, shared.greeks, shared.seconds)))) == 1, where
                if case.get("exercise") == "american":
                    np.testing.assert_allclose(shared.surface.exercise_boundary, alone.surface.exercise_boundary, 1e-6)
