"""Whether converged prices with dividends, barrier dates, jumps and leverage are within their tolerance.

Usage: event_honesty.py KIND [FIRST_SEED STOP_SEED]. Prints a line for each case that is not, or cannot be judged.
"""

import sys
from collections import Counter

import harness  # noqa: F401  (sets the threads and the path)
from event_cases import random_case, reference

from hoadi_petsc.solver.api import price_problem

# The oracle's meshes, in turn, until it is good to half of the tolerance.
SIZES = ((60, 90), (100, 140))


def verdict(kind: str, seed: int) -> tuple[str, float]:
    """With the distance from the reference, in tolerances."""
    case = random_case(kind, seed).with_settings(max_nodes=60_000)
    result = price_problem(case)
    if not result.converged:
        print(f"{kind} {seed}: not converged, +/- {result.error / case.tolerance:.1f} tol", flush=True)
        return "not converged", 0.0
    for sizes in SIZES:
        price, trust = (value / case.tolerance for value in reference(case, sizes))
        miss = abs(result.price / case.tolerance - price)
        if trust < 0.5 and miss <= 1:
            return "within", miss
    finer = price_problem(case.with_settings(tol=case.tolerance / 10))
    moved = abs(finer.price - result.price) / case.tolerance
    print(
        f"{kind} {seed}: {miss:.2f} tol from a reference good to {trust:.2f}; {moved:.2f} from a finer price",
        flush=True,
    )
    return ("beyond", miss) if miss > 1 + trust or moved > 1 else ("reference too rough", 0.0)


if __name__ == "__main__":
    verdicts = [verdict(sys.argv[1], seed) for seed in range(*map(int, sys.argv[2:] or [100]))]
    counts = Counter(word for word, _ in verdicts)
    print(f"{sys.argv[1]}: {dict(counts)}; the largest distance is {max(miss for _, miss in verdicts):.2f} tol")
    sys.exit(counts["beyond"] > 0)
