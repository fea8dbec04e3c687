"""Is the error estimate honest? Usage: honesty.py [european|KIND|contracts] [CASES] [FIRST SEED]

European Heston cases are judged by the Fourier price. Other kinds are judged by an exact price where
there is one, and else by a solve with a twentieth of the estimated error.
"""

import sys

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
from known_prices import exact_price
from random_cases import KINDS, contract, european

from hoadi_petsc.exact.heston import fourier_greeks, has_fourier_price
from hoadi_petsc.solver.api import price_problem


def judge(case) -> tuple[float, ...]:
    result, truth, doubt = price_problem(case), exact_price(case), 0.0
    if truth is None:
        finer = price_problem(case.with_settings(tol=result.error / 20, max_nodes=150_000))
        truth, doubt = finer.price, finer.error
    delta = gamma = np.nan
    if has_fourier_price(case):
        exact = fourier_greeks(case.model, case.option, case.market)
        delta, gamma = result.greeks.delta - exact["delta"], result.greeks.gamma - exact["gamma"]
    return abs(result.price - truth), doubt, result.error, case.tolerance, abs(delta), abs(gamma), result.seconds


def report(kind: str, count: int, first: int) -> bool:
    cases = (european(seed) if kind == "european" else contract(kind, seed) for seed in range(first, first + count))
    true, doubt, estimate, tol, delta, gamma, seconds = np.array([judge(case) for case in cases]).T
    converged = estimate <= tol
    wrong = int(np.sum(converged & (true > tol + doubt)))
    print(
        f"{kind}: {count} cases; {converged.sum()} converged, {wrong} of them beyond tol; "
        f"true error below the estimate in {np.sum(true <= estimate)}; "
        f"median estimate / true error {np.median(estimate / np.maximum(true, 1e-16)):.1f}; "
        f"seconds: median {np.median(seconds):.2f}, longest {seconds.max():.0f}",
        flush=True,
    )
    if np.isfinite(delta).all():
        print(f"  largest error of delta {delta.max():.1e}, of gamma {gamma.max():.1e}", flush=True)
    return wrong == 0 and np.mean(true <= estimate + doubt) >= 0.98 and converged.mean() >= 0.95


def main(which: str = "european", count: str = "", first: str = "5000") -> int:
    kinds = KINDS if which == "contracts" else [which]
    passed = [report(kind, int(count or (200 if kind == "european" else 40)), int(first)) for kind in kinds]
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
