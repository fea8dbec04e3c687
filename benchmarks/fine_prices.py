"""Tight tolerances on the prices of tests/data/fine-references.csv. Usage: fine_prices.py [NAME ...]"""

import sys

import harness  # noqa: F401  (sets the threads and the path)
from cases import CASES
from fine_references import FINE, Reference

from hoadi_petsc.solver.api import price_problem

REFERENCES = FINE | {"lewis": Reference(CASES["lewis"], 17.05527096127011, 1e-12)}
RUNS = [
    ("it-american", {"tol": 1e-8}),
    ("mild-american", {"tol": 1e-6}),
    ("bs-american", {"tol": 1e-6}),
    ("bs-american-itm", {"tol": 1e-6}),
    ("ql-american", {"tol": 1e-5}),
    ("mild-bermudan", {"tol": 1e-6}),
    ("ql-up-out", {"tol": 1e-6}),
    ("benchop-no-touch", {"tol": 1e-8}),
    ("lewis", {"tol": 1e-9}),
    ("lewis", {"tol": 1e-10, "max_nodes": 1_000_000}),
]


def is_met(name: str, settings: dict) -> bool:
    problem, reference, trust = REFERENCES[name]
    result = price_problem(problem.with_settings(**settings))
    nx, nv, steps = result.grid
    print(
        f"{name}, tol {settings['tol']:g}: {result.price:.11f} +/- {result.error:.1e}, "
        f"{result.price - reference:+.1e} from the reference (+/- {trust:g}); "
        f"{nx}x{nv}, {steps} steps, {result.seconds:.1f} s",
        *result.notes,
        flush=True,
    )
    return bool(result.converged) and abs(result.price - reference) <= settings["tol"] + trust


if __name__ == "__main__":
    verdicts = [is_met(name, settings) for name, settings in RUNS if name in (sys.argv[1:] or REFERENCES)]
    sys.exit(not all(verdicts))
