"""Products that reach across ranks, and blocks of a field, against the same on the whole array."""

import numpy as np
from support import problem

from hoadi_petsc.discrete.discretisation import Discretiser, Level, Points
from hoadi_petsc.discrete.jump_weights import jump_factors
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.row_product import JumpIntegral, inner_columns
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.surface.share import Share

WORLD, NODES = MPI.COMM_WORLD, (400, 7)
field = np.random.default_rng(0).standard_normal(NODES[::-1])

with Grid(WORLD, NODES, (WORLD.size, 1)) as grid:
    own, counts = np.ascontiguousarray(field[:, grid.columns]), set()
    # Wide, narrow, of one size, and landing mostly or wholly past the mesh.
    for mean, std in [(-0.1, 0.15), (0.0, 0.02), (-0.3, 0.0), (1.5, 0.03), (-3.0, 0.05)]:
        case = problem(jump_intensity=0.5, jump_mean=mean, jump_std=std)
        x = Discretiser(problem(), Points.of(problem()))(Level(NODES[0] - 1, 16, 10)).x
        factors = jump_factors(x, case.model.jumps)
        matrix = (factors[1] @ factors[0] if factors[1:] else factors[0]).toarray()
        rates = 0.5 * (np.arange(NODES[0]) % (NODES[0] - 1) > 0)
        operator = rates[:, None] * (matrix - np.eye(NODES[0]))
        assert (rates[grid.columns] > 0).tolist() == inner_columns(grid).tolist()
        for is_transposed in (False, True):
            integral = JumpIntegral(case.model.jumps, x, grid, is_transposed)
            expected = field @ (operator if is_transposed else operator.T)
            for _ in range(2):
                out, grid.traffic.messages = np.zeros(grid.shape), 0
                integral.add(1.0, own, out)
                assert np.abs(out - expected[:, grid.columns]).max() < 1e-13, (mean, std)
                assert grid.traffic.messages <= 3 or not factors[1:]
        counts.add(len(factors))
    assert counts == {1, 2}

    # The program's own message is still there afterwards.
    letter = WORLD.isend("mine", (WORLD.rank + 1) % WORLD.size)
    share, rng = Share(own, grid.rows, grid.columns, WORLD), np.random.default_rng(WORLD.rank)
    for _ in range(20):
        block = tuple(slice(*sorted(rng.integers(size + 1, size=2))) for size in field.shape)
        assert np.array_equal(share.block(*block), field[block])
    assert WORLD.recv() == "mine"
    letter.wait()
