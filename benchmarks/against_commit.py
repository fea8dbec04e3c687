"""Time to a tolerance, against another commit of this project. Usage: against_commit.py COMMIT [REPEATS]

Each tree prices in a process of its own, and the two take turns. Run nothing else meanwhile.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import harness
from cases import CASES
from fine_references import FINE

from hoadi_petsc.problem.problem import Problem

# It must run on any release, so it uses only what the first one had.
_SERVER = """
import json, sys
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem
for line in sys.stdin:
    result = price_problem(Problem.from_dict(json.loads(line)))
    print(json.dumps([result.seconds, result.converged]), flush=True)
"""
RUNS = [(name, case, tol, 5) for tol in (1e-4, 1e-6) for name, case in CASES.items()] + [
    (name, FINE[name].problem, tol, 1)
    for name, tol in (("it-american", 1e-5), ("ql-up-out", 1e-4), ("ql-american", 1e-4))
]


def seconds(server: subprocess.Popen, case: Problem, turn: int) -> float:
    """The maturity differs a little in each turn, so that no mesh is remembered."""
    print(json.dumps(case.to_dict() | {"maturity": case.option.maturity * (1 + 1e-12 * turn)}), file=server.stdin)
    server.stdin.flush()
    return json.loads(server.stdout.readline())[0]


def main(commit: str, repeats: str = "3") -> None:
    with tempfile.TemporaryDirectory() as folder:
        tree = subprocess.run(["git", "archive", commit], cwd=harness.ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=tree, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _SERVER]
        with (
            subprocess.Popen(command, cwd=Path(folder), **pipes) as theirs,
            subprocess.Popen(command, cwd=harness.ROOT, **pipes) as ours,
        ):
            for name, case, tol, more in RUNS:
                case, turns = case.with_settings(tol=tol), range(int(repeats) * more)
                pairs = [[seconds(server, case, turn) for server in (theirs, ours)] for turn in turns]
                then, now = map(median, zip(*pairs))
                print(
                    f"{name}, tol {tol:g}: {now:.4f} s, against {then:.4f} s: {then / now:.2f} times faster", flush=True
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
