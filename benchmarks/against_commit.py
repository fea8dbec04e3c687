"""Times against another commit of this project. Usage: against_commit.py [COMMIT] [REPEATS]

Each tree prices in a process of its own, and the two take turns. Run nothing else meanwhile.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from statistics import geometric_mean, median

import harness
from cases import CASES
from fine_references import FINE

from hoadi_petsc.problem.problem import Problem

RELEASE = "b665ca7"
# It must run on any release, so it uses only what the first one had.
_SERVER = """
import json, sys
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem
for line in sys.stdin:
    print(price_problem(Problem.from_dict(json.loads(line))).seconds, flush=True)
"""
_TURN = count(1)


@contextmanager
def servers(program: str, commit: str) -> Iterator[tuple[subprocess.Popen, subprocess.Popen]]:
    """The program, running on that commit's tree and on ours."""
    with tempfile.TemporaryDirectory() as folder:
        tree = subprocess.run(["git", "archive", commit], cwd=harness.ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=tree, check=True)
        command, pipes = [sys.executable, "-c", program], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with (
            subprocess.Popen(command, cwd=folder, text=True, **pipes) as theirs,
            subprocess.Popen(command, cwd=harness.ROOT, text=True, **pipes) as ours,
        ):
            yield theirs, ours


def seconds(server: subprocess.Popen, case: Problem) -> float:
    """The maturity differs a little in each turn, so that no mesh is remembered."""
    terms = case.to_dict() | {"maturity": case.option.maturity * (1 + 1e-12 * next(_TURN))}
    print(json.dumps(terms), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def step_seconds(server: subprocess.Popen, case: Problem) -> float:
    """The difference leaves out the set-up."""
    few, more = (seconds(server, case.with_settings(grid=(512, 256), steps=steps)) for steps in (40, 440))
    return (more - few) / 400


def main(commit: str = RELEASE, repeats: str = "3") -> None:
    with servers(_SERVER, commit) as pair:

        def compare(label: str, case: Problem, turns: int, timer=seconds) -> float:
            then, now = map(median, zip(*([timer(server, case) for server in pair] for _ in range(turns))))
            print(f"{label}: {1e3 * now:.3g} ms, against {1e3 * then:.3g}: {now / then:.2f} of its time", flush=True)
            return now / then

        for server in pair:  # the first price compiles the kernels
            seconds(server, CASES["paper"])
        compare("a step on 512x256", CASES["lewis"], 3 * int(repeats), step_seconds)
        for tol, more in ((1e-4, 5), (1e-6, 5), (1e-8, 1)):
            cases = {f"{name}, tol {tol:g}": case.with_settings(tol=tol) for name, case in CASES.items()}
            ratios = [compare(label, case, more * int(repeats)) for label, case in cases.items()]
            print(f"time to {tol:g}: {geometric_mean(ratios):.2f} of {commit}'s, in the geometric mean")
        for name, tol in (("it-american", 1e-5), ("ql-up-out", 1e-4), ("ql-american", 1e-4)):
            compare(f"{name}, tol {tol:g}", FINE[name].problem.with_settings(tol=tol), int(repeats))


if __name__ == "__main__":
    main(*sys.argv[1:])
