"""The property-based test of stability, on many more cases. Usage: stability_sweep.py [CASES] [SEED]"""

import sys

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
from hypothesis import HealthCheck, given, seed, settings
from wild_cases import check_wild_case, wild_cases

from hoadi_petsc.errors import SolveError


def main(count: int = 5000, first_seed: int = 1) -> int:
    measured, failures = [], []

    @seed(first_seed)
    @settings(max_examples=count, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    @given(wild_cases())
    def sweep(values: dict) -> None:
        try:
            measured.append(check_wild_case(values))
        except (AssertionError, SolveError) as failure:
            failures.append(values)
            print(f"FAILED {values}: {failure}", flush=True)

    sweep()
    print(f"{len(measured) + len(failures)} cases, {len(failures)} failed")
    for name, values in zip(("field outside its range", "price outside its bounds"), np.array(measured).T):
        middle, high = np.percentile(values, [50, 99])
        print(f"{name}, over the strike: median {middle:.1e}, 99th percentile {high:.1e}, largest {values.max():.1e}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
