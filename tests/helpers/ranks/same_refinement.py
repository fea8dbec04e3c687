"""A refinement on these ranks gives the price, the surface and the boundary of one rank alone."""

import sys
from pathlib import Path

import numpy as np
from support import on_one_rank, problem

import hoadi_petsc as hp
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem

WORLD, folder = MPI.COMM_WORLD, Path(sys.argv[1])
IN_X, IN_V = (WORLD.size, 1), (1, WORLD.size)
CASES = [
    {"exercise": "american", "tol": 0.02, "layout": IN_X},
    {"exercise": "american", "payoff": "call", "dividend": 0.1, "tol": 1e-4},
    {"exercise": "bermudan", "exercise_times": [0.1, 0.3], "max_nodes": 900, "layout": IN_X, "solver": "mumps"},
    {"knock": "in", "upper_barrier": 120, "rebate": 2, "model": "garch", "tol": 0.02, "layout": IN_V},
    {"x_range": (-1, 1), "tol": 1e-3, "layout": IN_X},
]

for index, case in enumerate(CASES):
    shared = price_problem(problem(**case))
    alone = on_one_rank(problem(**case | {"layout": None, "solver": "line"}))
    assert shared.grid == alone.grid, case
    assert abs(shared.price - alone.price) < 1e-10 and abs(shared.error - alone.error) < 1e-8, case
    shared.save(folder / f"{index}.h5")
    surface, expected = hp.load(folder / f"{index}.h5"), alone.surface
    np.testing.assert_allclose(surface.price, expected.price, rtol=1e-10, atol=1e-8)
    np.testing.assert_allclose(surface.price_error, expected.price_error, rtol=1e-2, atol=1e-7)
    np.testing.assert_allclose(shared.at([90, 110], 0.07, "error"), alone.at([90, 110], 0.07, "error"), rtol=1e-3)
    if "exercise" in case:
        np.testing.assert_allclose(surface.boundary_over_time, expected.boundary_over_time, rtol=1e-6)
