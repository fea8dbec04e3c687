"""Tight tolerances on the references with dividends, dates, jumps or leverage. Usage: event_prices.py [NAME ...]"""

import sys

import harness  # noqa: F401  (sets the threads and the path)
from fine_prices import is_met
from fine_references import FINE

from hoadi_petsc.problem.problem import Problem


def tolerance(case: Problem) -> float:
    return case.price_scale * (1e-6 if case.has_free_boundary else 1e-7)


def has_events(case: Problem) -> bool:
    return bool(case.dividends or case.option.barrier_times or case.model.jumps or case.model.local)


if __name__ == "__main__":
    names = sys.argv[1:] or [name for name, reference in FINE.items() if has_events(reference.problem)]
    verdicts = [is_met(name, {"tol": tolerance(FINE[name].problem)}) for name in names]
    sys.exit(not all(verdicts))
