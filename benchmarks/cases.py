"""The five at-the-money puts that the speed benchmarks use."""

from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.studies.paper_case import PAPER_CASE

_NAMES = ("v0", "kappa", "theta", "xi", "rho", "rate", "dividend")
_PARAMETERS = {
    "lewis": (0.04, 4, 0.25, 1, -0.5, 0.01, 0.02),
    "hout-foulon-1": (0.04, 1.5, 0.04, 0.3, -0.9, 0.025, 0),
    "hout-foulon-2": (0.12, 3, 0.12, 0.04, 0.6, 0.01, 0.04),
    "benchop": (0.0225, 2, 0.0225, 0.25, -0.5, 0.03, 0),
}
CASES = {"paper": Problem.from_dict(PAPER_CASE)} | {
    name: Problem.from_dict(PAPER_CASE | {"maturity": 1} | dict(zip(_NAMES, values)))
    for name, values in _PARAMETERS.items()
}
