"""Formulas: prices by other methods, the order in space, and the time against the named forms. Usage: formulas.py"""

import sys

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
from formula_cases import BASE, PUT, REFERENCES, as_formulas
from random_cases import MODELS
from timers import alternately, seconds, unseen

from hoadi_petsc.problem.model import NAMED_MODELS
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem

_MOST_TIME = 1.3


def references() -> bool:
    passed = True
    for name, (case, reference, margin) in REFERENCES.items():
        result = price_problem(case)
        miss = result.price - reference
        print(f"{name:20} tol {case.tolerance:.0e}: off by {miss:8.1e}, estimate {result.error:.1e}")
        passed &= bool(result.converged) and abs(miss) <= case.tolerance + margin
    return passed


def orders() -> None:
    for name in ("butterfly", "express", "call-on-put"):
        case = REFERENCES[name][0].with_settings(tol=None)
        prices = [price_problem(case.with_settings(grid=(16 * k, 6 * k), steps=480)).price for k in (2, 4, 8, 16, 32)]
        print(f"{name:20} orders from 32x12 to 512x192:", *np.round(-np.diff(np.log2(np.abs(np.diff(prices)))), 2))


def times() -> bool:
    """Each timing has a strike and a kappa of its own, so it includes reading the formulas and searching them."""
    passed, shares = True, iter(1 + 1e-13 * np.arange(10**4))
    for model in MODELS:
        alpha, beta = NAMED_MODELS[model]
        terms = BASE | PUT | {"model": model, "kappa": 2 / 0.05**alpha, "xi": 0.4 * 0.05 ** (0.5 - beta)}
        for exercise in ("european", "american"):
            named = Problem.from_dict(terms | {"exercise": exercise})
            named = named.with_settings(tol=named.tolerance)

            def fresh(named: Problem = named) -> Problem:
                return unseen(named, strike=100 * float(next(shares)), kappa=named.model.kappa * float(next(shares)))

            miss = abs(price_problem(named).price - price_problem(as_formulas(named)).price)
            plain, written = alternately(
                lambda fresh=fresh: seconds(lambda: price_problem(fresh())),
                lambda fresh=fresh: seconds(lambda: price_problem(as_formulas(fresh()))),
                runs=15,
            )
            print(f"{model:10} {exercise}: {1e3 * plain:5.1f} ms, and {written / plain:.2f} times that as ", end="")
            print(f"formulas (target {_MOST_TIME}); they differ by {miss / named.tolerance:.0e} of the tolerance")
            passed &= miss <= named.tolerance and written <= _MOST_TIME * plain
    return passed


if __name__ == "__main__":
    orders()
    sys.exit(not all([references(), times()]))
