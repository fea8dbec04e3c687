"""American options with dividends and jumps, beside QuantLib's on ever finer grids. Usage: event_peer.py"""

import harness  # noqa: F401  (sets the threads and the path)
from fine_references import FINE
from peers import quantlib_american

from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem

CASH = {"cash_dividends": [[0.125, 2], [0.375, 2]]}
JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
CASES = {
    "put, two dividends": CASH,
    "call, two dividends": CASH | {"payoff": "call"},
    "put, jumps": JUMPS,
    "call, jumps and two dividends": JUMPS | CASH | {"payoff": "call"},
}

for name, changes in CASES.items():
    case = Problem.from_dict(FINE["mild-american"].problem.to_dict() | changes | {"tol": 1e-4})
    result = price_problem(case)
    gaps = (f"{quantlib_american(case, 60 * k, 80 * k, 15 * k) - result.price:+.1e}" for k in (1, 2, 4))
    print(f"{name}: {result.price:.5f} +/- {result.error:.0e}; QuantLib less ours {', '.join(gaps)}", flush=True)
