"""Nodes times steps, summed over all solves, for puts under fitted models. Usage: fitted_work.py [COMMIT]

European puts are priced to 1e-8, and American ones to 1e-6 and 1e-7 of their scale. The other commit is given up
once it has done five or ten times our work, so its ratio is then an upper bound.
"""

import json
import math
import subprocess
import sys

import harness  # noqa: F401  (sets the threads and the path)
from against_commit import RELEASE, servers
from fitted_models import EUROPEAN_PRICES, FITTED, PUTS, fitted

# It must run on earlier releases too, so it counts the work at the step itself.
_SERVER = """
import json, sys
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.single import hundsdorfer_verwer
step = hundsdorfer_verwer.step
def counted(space, dt, drive):
    global work
    work += space.u.values.size
    if work > most:
        raise StopAsyncIteration
    step(space, dt, drive)
hundsdorfer_verwer.step = counted
for line in sys.stdin:
    (terms, most), work = json.loads(line), 0
    try:
        result = price_problem(Problem.from_dict(terms))
        print(json.dumps([work, result.converged, result.price, result.error]), flush=True)
    except StopAsyncIteration:
        print(json.dumps([work, None, None, None]), flush=True)
"""


def ask(server: subprocess.Popen, terms: dict, most: float) -> list:
    print(json.dumps([terms, most]), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def compare(
    ours: subprocess.Popen, theirs: subprocess.Popen, puts: list[str], accuracy: float, patience: float
) -> None:
    ratios = []
    for name, put in ((name, put) for put in puts for name in FITTED):
        case = fitted(name, put)
        terms = case.with_settings(tol=1e-8 if put == "european" else accuracy * case.price_scale).to_dict()
        work, converged, price, error = ask(ours, terms, math.inf)
        their_work, their_verdict, *_ = ask(theirs, terms, patience * work)
        off = f", off by {price - EUROPEAN_PRICES[name][0]:.0e}" if put == "european" else ""
        against = {None: "at most ", True: "", False: "(theirs did not converge) "}[their_verdict]
        print(f"{name} {put}: {price:.10f} +/- {error:.1e}{off}{'' if converged else ', NOT converged'}; ", end="")
        print(f"work {work:.2e}, {against}{work / their_work:.2f} of theirs", flush=True)
        ratios += [work / their_work] * (their_verdict is not False)
    print(f"geometric mean {math.prod(ratios) ** (1 / len(ratios)):.2f}, largest {max(ratios):.2f}\n")


def main(commit: str = RELEASE) -> None:
    with servers(_SERVER, commit) as (theirs, ours):
        european, *americans = PUTS
        compare(ours, theirs, [european], 0, patience=10)
        compare(ours, theirs, americans, 1e-6, patience=10)
        compare(ours, theirs, americans, 1e-7, patience=5)


if __name__ == "__main__":
    main(*sys.argv[1:])
