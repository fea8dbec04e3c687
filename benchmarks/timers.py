"""Ways to time things, for the benchmarks that give ratios."""

import json
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from itertools import count, islice
from statistics import median

from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.studies.launching import launch, launcher_environment
from hoadi_petsc.studies.timing import stepping

HOADI = (sys.executable, "-m", "hoadi_petsc")
_SERIAL = count(1)


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def alternately(*timers: Callable[[], float], runs: int = 3) -> list[float]:
    """Medians of timings taken in turn, so that a slow spell of the machine hits all alike."""
    return [median(column) for column in zip(*([timer() for timer in timers] for _ in range(runs)))]


def changed(case: Problem, **changes: object) -> Problem:
    return Problem.from_dict(case.to_dict() | changes)


def unseen(case: Problem, **changes: object) -> Problem:
    """All but the same case, so that no mesh is remembered from the timing before."""
    return changed(case, maturity=case.option.maturity * (1 + 1e-15 * next(_SERIAL)), **changes)


def step_seconds(case: Problem, grid: tuple[int, int], steps: int, of_refinement: bool = False) -> float:
    """The median of five stretches of so many steps."""
    level = Level(*grid, 5 * steps, projects=of_refinement)
    # Projection would wait for the damped steps to end, and the one block here would count as those.
    with stepping(case.with_settings(damping=False), level, MPI.COMM_SELF) as (march, _):
        return median(seconds(lambda: deque(islice(march, steps), 0)) for _ in range(5)) / steps


def scale_arguments(grid: str, steps: int) -> list[str]:
    return ["scale", "--measure", "--mode=strong", f"--grid={grid}", f"--steps={steps}"]


def launched(ranks: int, arguments: list[str]) -> dict:
    return json.loads(launch("mpirun", ranks, arguments, timeout=600))


def two_ranks(label: str, arguments: list[str], read: Callable[[dict], float]) -> tuple[float, float]:
    """Print and return what two ranks gain on this command, and that as a share of what two independent runs gain."""

    def two_runs() -> float:
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "env": launcher_environment()}
        jobs = [subprocess.Popen([*HOADI, *arguments], **options) for _ in range(2)]
        return max(read(json.loads(job.communicate(timeout=600)[0])) for job in jobs)

    one, two, apart = alternately(*(lambda size=size: read(launched(size, arguments)) for size in (1, 2)), two_runs)
    print(f"2 ranks, {label}, {one:.3g} s on one: {one / two:.2f} times faster (target 1.6), which is ", end="")
    print(f"{apart / 2 / two:.0%} of the {2 * one / apart:.2f} that two independent runs gain (or target 90 %)")
    return one / two, apart / 2 / two


def refinement_on_two_ranks(name: str, case: Problem) -> tuple[float, float]:
    flags = [f"--{key}={value}" for key, value in case.to_dict().items()]
    return two_ranks(f"{name} to {case.tolerance:.2g}", ["price", *flags, "--json"], lambda report: report["seconds"])
