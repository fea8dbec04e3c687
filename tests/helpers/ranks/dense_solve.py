"""The line PC agrees with a dense solve of the assembled matrix, for random lines that cross ranks."""

from itertools import product

import numpy as np

from hoadi_petsc.parallel.compact_rows import Rows
from hoadi_petsc.parallel.grid import Field, Grid
from hoadi_petsc.parallel.implicit import ImplicitStage
from hoadi_petsc.parallel.layout import all_layouts
from hoadi_petsc.parallel.runtime import MPI

WORLD = MPI.COMM_WORLD
rng = np.random.default_rng(7)

rounds = set()
# With a large weight the spikes fade slowly, and with a small one within a rank or two.
for NX, NV, weight in ((26, 25, 300.0), (171, 170, 0.1), (168, 173, 3.0)):
    for layout, along_x in product(all_layouts(WORLD.size), (True, False)):
        shape = (2, NV, NX) if along_x else (2, 1, NV)
        a, b, source = rng.uniform(0.5, 1, shape), rng.uniform(0, 0.1, shape), rng.normal(size=(NV, NX))
        a[0, :, 0] = a[1, :, -1] = b[0, :, 0] = b[1, :, -1] = 0

        def dense(weights):
            return np.diag(1 - weights.sum(0)) + np.diag(weights[0, 1:], -1) + np.diag(weights[1, :-1], 1)

        lines = [(line, k if along_x else 0) for k, line in enumerate(source if along_x else source.T)]
        expected = np.array([np.linalg.solve(dense((b - weight * a)[:, k]), dense(b[:, k]) @ g) for g, k in lines])
        with Grid(WORLD, (NX, NV), layout) as grid:
            rows, columns, field = grid.rows, grid.columns, Field(grid)
            stage = ImplicitStage(grid, grid.x_lines if along_x else grid.v_lines, "line", (Field(grid), Field(grid)))
            mine = np.s_[:, rows, columns] if along_x else np.s_[:, :, rows]
            stage.factorise(Rows(a[mine].copy(), b[mine].copy(), np.ones(grid.shape[0])), weight)
            field.values[:] = source[rows, columns]
            stage.solve(field, field)
            rounds.add(stage.line_pc.interface and stage.line_pc.interface.rounds)
            np.testing.assert_allclose(field.values, (expected if along_x else expected.T)[rows, columns], atol=1e-13)

assert rounds == ({None, 0, 1, 2} if WORLD.size == 4 else {None}), rounds
