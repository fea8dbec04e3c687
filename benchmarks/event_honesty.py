"""Whether converged prices with dividends, barrier dates, jumps and leverage are within their tolerance.

Usage: event_honesty.py KIND [FIRST_SEED STOP_SEED]. Prints a line for each case that is not, or cannot be judged.
It fails if one is beyond, or if more than one in twenty is left without a verdict.
"""

import sys
from collections import Counter

import harness  # noqa: F401  (sets the threads and the path)
from event_cases import random_case, references

from hoadi_petsc.solver.api import price_problem


def verdict(kind: str, seed: int) -> tuple[str, float]:
    """With the distance from the reference, in tolerances. It is refined until its own error cannot matter."""
    case = random_case(kind, seed).with_settings(max_nodes=250_000)
    result = price_problem(case)
    if not result.converged:
        print(f"{kind} {seed}: not converged, +/- {result.error / case.tolerance:.1f} tol", flush=True)
        return "not converged", 0.0
    for price, trust in references(case):
        miss, trust = abs(result.price - price) / case.tolerance, trust / case.tolerance
        if miss + trust <= 1:
            return "within", miss
    print(f"{kind} {seed}: {miss:.2f} tol from a reference good to {trust:.2f}", flush=True)
    is_sound = trust * case.tolerance < case.price_scale  # else the reference itself has blown up
    return ("beyond", miss) if is_sound and miss - trust > 1 else ("reference too rough", 0.0)


if __name__ == "__main__":
    verdicts = [verdict(sys.argv[1], seed) for seed in range(*map(int, sys.argv[2:] or [100]))]
    counts = Counter(word for word, _ in verdicts)
    print(f"{sys.argv[1]}: {dict(counts)}; the largest distance is {max(miss for _, miss in verdicts):.2f} tol")
    sys.exit(counts["beyond"] > 0 or counts["within"] < 0.95 * len(verdicts))
