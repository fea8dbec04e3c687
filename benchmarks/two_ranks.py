"""What two ranks gain on random refinements of one to ten seconds. Run nothing else meanwhile.

Usage: two_ranks.py [CASES OF EACH KIND] [FIRST SEED]. Each case takes about a minute.
"""

import math
import sys
from functools import partial
from itertools import count, islice
from statistics import geometric_mean

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
import random_cases
from timers import refinement_on_two_ranks

from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem

# Each with the factor in the tolerance that takes about one more level.
KINDS = {"European": (random_cases.european, 8), "American": (partial(random_cases.contract, "american"), 4)}


def lengthened(kind: str, seed: int) -> Problem | None:
    """The case with a tolerance that takes one to ten seconds, if there is one."""
    (draw, factor), rng = KINDS[kind], np.random.default_rng(seed)
    case, shortest = draw(seed), math.exp(rng.uniform(0, 1.2))
    case = case.with_settings(tol=1e-5 * case.price_scale / factor ** rng.random(), max_nodes=None)
    while (result := price_problem(case)).converged and result.seconds < shortest:
        case = case.with_settings(tol=case.tolerance / factor)
    return case if result.converged and result.seconds <= 10 else None


def main(cases: str = "10", first: str = "1000") -> None:
    for kind in KINDS:
        drawn = ((seed, case) for seed in count(int(first)) if (case := lengthened(kind, seed)))
        gains, shares = zip(
            *(refinement_on_two_ranks(f"{kind} {seed}", case) for seed, case in islice(drawn, int(cases)))
        )
        met = sum(gain >= 1.6 or share >= 0.9 for gain, share in zip(gains, shares))
        print(f"{kind}: {geometric_mean(gains):.2f} times faster, from {min(gains):.2f} to {max(gains):.2f}; ", end="")
        print(f"{geometric_mean(shares):.0%} of two independent runs' gain; {met} of {cases} meet a target", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
