"""With dividends, barrier dates, jumps and leverage, every layout and either solver gives the field of one rank."""

import numpy as np
from fine_references import power_leverage
from support import on_one_rank, problem

from hoadi_petsc.parallel.layout import all_layouts
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem

WORLD = MPI.COMM_WORLD
JUMPS = {"jump_intensity": 1, "jump_mean": -0.2, "jump_std": 0.3}
CASES = [
    {"payoff": "call", "exercise": "american", "cash_dividends": [[0.2, 60]], "proportional_dividends": [[0.3, 0.1]]},
    {"barrier_times": [0.2, 0.5], "lower_barrier": 90, "upper_barrier": 115, "rebate": 1, "cash_dividends": [[0.2, 3]]},
    JUMPS | {"leverage": power_leverage(-0.5), "exercise": "american", "exercise_from": 0.2},
    JUMPS | {"jump_std": 0.0, "knock": "in", "lower_barrier": 85},
]

for case in CASES:
    sizes = {"grid": (140, 23), "steps": 6}
    alone = on_one_rank(problem(**case, **sizes))
    for index, layout in enumerate(all_layouts(WORLD.size)):
        shared = price_problem(problem(**case, **sizes, layout=layout, solver=("line", "mumps")[index % 2]))
        share, where = shared.surface.share, f"{case} {layout}"
        assert np.abs(share.values - alone.surface.share.values[share.rows, share.columns]).max() < 1e-8, where
        np.testing.assert_allclose(shared.greeks, alone.greeks, atol=1e-7, err_msg=where)
        if "exercise" in case:
            np.testing.assert_allclose(shared.surface.boundary_over_time, alone.surface.boundary_over_time, 1e-6)

# Here the levels are solved side by side.
case = problem(**JUMPS, cash_dividends=[[0.2, 3]], tol=1e-3)
shared, alone = price_problem(case), on_one_rank(case)
assert abs(shared.price - alone.price) < 1e-9
assert abs(shared.at(95, quantity="theta") - alone.at(95, quantity="theta")) < 1e-7
