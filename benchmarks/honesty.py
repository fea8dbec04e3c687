"""Is the error estimate honest? Usage: honesty.py [KIND|contracts] [CASES] [FIRST SEED]

The kinds are those of CASES. Each case is judged by an independent price where there is one, and else by a solve
with a twentieth of the estimated error. Where a kind allows it, half the cases have parameters like fitted ones.
"""

import sys
from functools import partial

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
import random_cases
from event_cases import random_case
from known_prices import black_scholes_american_price, exact_price, replicated_price, sparse_price

from hoadi_petsc.exact.heston import fourier_greeks, has_fourier_price
from hoadi_petsc.solver.api import price_problem


def half_fitted(draw, seed: int):
    """In runs of eight seeds, so that both halves see every tolerance."""
    return draw(seed, fitted=seed // 8 % 2 == 1).with_settings(max_nodes=150_000)


CASES = {
    "european": partial(half_fitted, random_cases.european),
    "calm-european": random_cases.calm_european,
    "black-scholes-american": random_cases.black_scholes_american,
    "barrier-outside-feller": partial(half_fitted, random_cases.barrier_outside_feller),
    "piecewise-linear": partial(half_fitted, lambda seed, fitted: random_cases.piecewise_linear(seed, fitted)[0]),
    "many-barrier-dates": lambda seed: random_case("many-barrier-dates", seed).with_settings(max_nodes=40_000),
} | {kind: partial(half_fitted, partial(random_cases.contract, kind)) for kind in random_cases.KINDS}


def reference(kind: str, seed: int, case, result) -> tuple[float, float]:
    """A price to judge by, and its own error."""
    if kind == "piecewise-linear":
        return replicated_price(case, random_cases.piecewise_linear(seed, seed // 8 % 2 == 1)[1]), 1e-9
    if kind == "black-scholes-american":
        return black_scholes_american_price(case), 1e-9 * case.price_scale
    if kind == "barrier-outside-feller":
        for sizes in ((96, 128), (160, 208), (256, 320)):
            price, error = sparse_price(case, sizes)
            if error < case.tolerance / 10 and abs(price - result.price) < case.tolerance / 2:
                break
        return price, error
    if not case.option.barrier_times and (exact := exact_price(case)) is not None:
        return exact, 1e-11 * case.price_scale
    finer = price_problem(case.with_settings(tol=max(result.error, case.tolerance / 10) / 20, max_nodes=80_000))
    return finer.price, finer.error


def judge(kind: str, seed: int) -> tuple[float, ...]:
    case = CASES[kind](seed)
    result = price_problem(case)
    truth, margin = reference(kind, seed, case, result)
    true = abs(result.price - truth)
    if true > min(result.error + margin, case.tolerance) or not result.converged:
        print(f"  seed {seed}: off by {true:.1e} +/- {margin:.1e}, estimate {result.error:.1e}", end=", ")
        print(f"tol {case.tolerance:.1e}", flush=True)
    delta = gamma = np.nan
    if has_fourier_price(case) and seed % 10 == 0:  # they take longer than the price
        exact = fourier_greeks(case.model, case.option, case.market)
        delta, gamma = result.greeks.delta - exact["delta"], result.greeks.gamma - exact["gamma"]
    return true, margin, result.error, case.tolerance, abs(delta), abs(gamma), result.seconds


def report(kind: str, count: int, first: int) -> bool:
    rows = [judge(kind, seed) for seed in range(first, first + count)]
    true, margin, estimate, tol, delta, gamma, seconds = np.array(rows).T
    converged, covered = estimate <= tol, true <= estimate + margin
    wild = int(np.sum(~converged & (true > 3 * estimate + margin)))
    wrong = int(np.sum(converged & (true > tol + margin)))
    print(
        f"{kind}: {count} cases; {converged.sum()} converged, {wrong} of them beyond tol; "
        f"{wild} of the others beyond three times their estimate; "
        f"true error within the estimate in {covered.sum()}; "
        f"median estimate / true error {np.median(estimate / np.maximum(true, 1e-16)):.1f}; "
        f"largest true error / tol {np.max((true / tol)[converged]):.2f}, reference's {np.max(margin / tol):.2f}; "
        f"seconds: median {np.median(seconds):.2f}, longest {seconds.max():.0f}",
        flush=True,
    )
    if np.isfinite(delta).any():
        print(f"  largest error of delta {np.nanmax(delta):.1e}, of gamma {np.nanmax(gamma):.1e}", flush=True)
    return wrong == wild == 0 and covered.mean() >= 0.98 and converged.mean() >= 0.95


def main(which: str = "european", count: str = "", first: str = "5000") -> int:
    kinds = random_cases.KINDS if which == "contracts" else [which]
    passed = [report(kind, int(count or (40 if kind in random_cases.KINDS else 200)), int(first)) for kind in kinds]
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
