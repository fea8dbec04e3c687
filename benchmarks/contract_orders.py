"""The observed order of each kind of contract, as `hoadi converge` fits it. Usage: contract_orders.py"""

import harness  # noqa: F401  (sets the threads and the path)

from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.printing import table
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.studies.convergence import study_convergence
from hoadi_petsc.studies.paper_case import PAPER_CASE

CONTRACTS = {
    "european": {},
    "european, Feller ratio 0.18": {"xi": 1.5},
    "digital": {"payoff": "digital-put"},
    "piecewise": {"kappa": [[0.2, 1], [0.5, 3]], "rho": [[0.3, -0.7], [0.5, -0.2]]},
    # With the usual 32 steps, what extrapolation in time leaves would hide the finest grid's error in space.
    "knock-out": {"lower_barrier": 80, "grid": (32, 16), "steps": 96},
    "knock-in": {"lower_barrier": 80, "knock": "in"},
    "no-touch": {"payoff": "cash", "strike": None, "lower_barrier": 75, "upper_barrier": 130},
    "bermudan": {"exercise": "bermudan", "exercise_times": [0.125, 0.25, 0.375]},
    "american": {"exercise": "american"},
    "american knock-out": {"exercise": "american", "upper_barrier": 120},
}

rows = [("contract", "space, l2", "space, max", "time, l2", "time, max")]
for name, changes in CONTRACTS.items():
    case = Problem.from_dict(PAPER_CASE | {"xi": 0.4} | changes)
    report = study_convergence(case, 4, MPI.COMM_SELF, Progress(False))
    rows.append((name, *(f"{report[way][f'{norm}_order']:.1f}" for way in ("space", "time") for norm in ("l2", "max"))))
print(table(rows))
