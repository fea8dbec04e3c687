"""The speed and memory targets, each as a ratio measured side by side. Run nothing else meanwhile.

Usage: speed.py [NAME ...], with the names in MEASURES; by default all, which takes about ten minutes.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import count
from statistics import geometric_mean, median

import harness
import numba
import numpy as np
from cases import CASES
from peer import quantlib_price

from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.studies.launching import launch, launcher_environment
from hoadi_petsc.studies.timing import measure

HOADI = (sys.executable, "-m", "hoadi_petsc")
PAPER = str(harness.ROOT / "examples" / "paper.toml")
_SERIAL = count(1)


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def alternately(repeats: int, *timers: Callable[[], float]) -> list[float]:
    """Medians of timings taken in turn, so that a slow spell of the machine hits all alike."""
    return [median(column) for column in zip(*([timer() for timer in timers] for _ in range(repeats)))]


def step_seconds(grid: tuple[int, int], steps: int, **changes: object) -> float:
    case = CASES["lewis"].with_settings(grid=grid, steps=steps, **changes)
    return measure(case, MPI.COMM_SELF, 0.0)["seconds"]["step"]


def scale_arguments(grid: str, steps: int) -> list[str]:
    return ["scale", "--measure", "--mode=strong", f"--grid={grid}", f"--steps={steps}"]


def launched(ranks: int, grid: str, steps: int) -> dict:
    return json.loads(launch("mpirun", ranks, scale_arguments(grid, steps), timeout=600))


def step() -> None:
    def quantlib() -> float:  # the difference leaves out its set-up
        few, more = (quantlib_price(CASES["lewis"], 513, 257, steps)[1] for steps in (5, 35))
        return (more - few) / 30

    nodes = 513 * 257
    theirs, ours = alternately(7, quantlib, lambda: step_seconds((512, 256), 200))
    print(f"step, 512x256: {1e9 * ours / nodes:.1f} ns a node, QuantLib {1e9 * theirs / nodes:.0f}", end="")
    print(f": {theirs / ours:.1f} times less (target 10)")
    line, mumps = alternately(
        3, lambda: step_seconds((512, 256), 50), lambda: step_seconds((512, 256), 3, solver="mumps")
    )
    print(f"step, 512x256, mumps: {1e9 * mumps / nodes:.0f} ns a node, {mumps / line:.0f} times the line solver")


def quantlib_grids(case, error: float) -> tuple[int, int]:
    """The first n whose error is within `error`, and the first from which it stays so, in steps of 10 %."""
    exact, within = fourier_price(case.model, case.option, case.market), {}
    for n in (2 * round(20 * 1.1**k) for k in range(32)):
        within[n] = abs(quantlib_price(case, n, n // 2, n // 2)[0] - exact) <= error
        if n > 450 and within[n]:
            break
    last_miss = max(n for n, good in within.items() if not good)
    return min(n for n, good in within.items() if good), min(n for n in within if n > last_miss)


def unseen(case, **changes: object):
    """All but the same case, so that no mesh or weight is remembered from the timing before."""
    maturity = case.option.maturity * (1 + 1e-12 * next(_SERIAL))
    return type(case).from_dict(case.to_dict() | {"maturity": maturity} | changes)


def tolerance() -> None:
    ratios = []
    for name, case in CASES.items():
        first, lasting = quantlib_grids(case, 1e-4)
        price_problem(case)
        timers = [lambda n=n, case=case: quantlib_price(case, n, n // 2, n // 2)[1] for n in (first, lasting)]
        timers += [lambda tol=tol, case=case: price_problem(unseen(case, tol=tol)).seconds for tol in (1e-4, 1e-6)]
        at_first, at_lasting, ours, sharp = alternately(5, *timers)
        ratios.append((at_first / ours, at_lasting / ours, at_first / sharp, at_lasting / sharp))
        print(
            f"{name}: ours {ours:.3f} s to 1e-4, {sharp:.2f} s to 1e-6; QuantLib first within 1e-4 at n = {first} "
            f"({at_first:.3f} s), for good from n = {lasting} ({at_lasting:.3f} s)"
        )
    means = [geometric_mean(column) for column in zip(*ratios)]
    print(f"time to 1e-4: {means[0]:.1f} times less than QuantLib's first, {means[1]:.1f} than its lasting (target 30)")
    print(f"time to 1e-6: {means[2]:.2f} and {means[3]:.2f} times less than those two (target 1)")


@numba.njit
def _triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(a.size):
        a[i] = b[i] + 3.0 * c[i]


def stream() -> None:
    arrays = [np.ones(4097 * 2049) for _ in range(3)]
    triad, ours = alternately(
        5, lambda: median(seconds(lambda: _triad(*arrays)) for _ in range(15)), lambda: step_seconds((4096, 2048), 9)
    )
    print(f"step, 4096x2048: {1e3 * ours:.0f} ms, {ours / triad:.1f} triads (target 25)", end="")
    print(f"; a triad moves {24e-9 * arrays[0].size / triad:.1f} GB/s")


def ranks() -> None:
    def two_halves() -> float:
        command = [*HOADI, *scale_arguments("2048x512", 100)]
        jobs = [subprocess.Popen(command, stdout=subprocess.PIPE, env=launcher_environment()) for _ in range(2)]
        return max(json.loads(job.communicate(timeout=600)[0])["seconds"]["step"] for job in jobs)

    timers = (lambda size=size: launched(size, "2048x1024", 60)["seconds"]["step"] for size in (1, 2))
    one, two, apart = alternately(7, *timers, two_halves)
    print(f"2 ranks, 2048x1024: {one / two:.2f} times faster (target 1.7), which is {apart / two:.0%}", end="")
    print(f" of the {one / apart:.2f} that two independent halves gain (target 90 %)")


def memory() -> None:
    for size, grid in ((1, "1296x648"), (1, "4096x2048"), (2, "4096x2048")):
        record, idle = launched(size, grid, 9), launched(size, "24x24", 9)["memory_bytes"]["all_ranks"]
        nodes, peak = (record["grid"]["nx"] + 1) * (record["grid"]["nv"] + 1), record["memory_bytes"]["all_ranks"]
        times = {name: 1e9 * record["seconds"][name] / nodes for name in ("step", "setup")}
        print(
            f"memory, {grid} on {size}: {peak / nodes:.0f} bytes a node (target 300 at the larger size), "
            f"{(peak - idle) / nodes:.0f} without the interpreter; "
            f"step {times['step']:.1f} ns, set-up {times['setup']:.0f} ns"
        )


def command_seconds(*command: str) -> Callable[[], float]:
    options = {"check": True, "capture_output": True, "env": launcher_environment(), "timeout": 600}
    return lambda: seconds(lambda: subprocess.run(command, **options))


def start() -> None:
    imports, tiny, helping = alternately(
        9,
        command_seconds(sys.executable, "-c", "from petsc4py import PETSc; import numba"),
        command_seconds(*HOADI, "price", PAPER, "--grid", "16x8", "--steps", "2"),
        command_seconds(*HOADI, "--help"),
    )
    print(f"warm start: {tiny:.2f} s, {tiny / imports:.2f} times the imports (target 2); --help {helping:.2f} s")


def chain() -> None:
    from hoadi_petsc.solver.batch.sharing import quote_together
    from hoadi_petsc.solver.progress import Progress

    for name, case in CASES.items():
        strikes = [type(case).from_dict(case.to_dict() | {"strike": strike}) for strike in np.linspace(70, 130, 50)]
        one, fifty = alternately(
            5,
            lambda case=case: seconds(lambda: price_problem(case)),
            lambda strikes=strikes: seconds(lambda: quote_together(strikes, MPI.COMM_SELF, Progress(False))),
        )
        print(f"chain, {name}: 50 strikes from 70 to 130 cost {fifty / one:.1f} times one (target 5)")


def wings() -> None:
    # Wide wings in which the solution underflows, against a domain in which it does not.
    plain, wide = alternately(7, *(lambda r=r: step_seconds((4096, 32), 100, x_range=(-r, r)) for r in (0.5, 60)))
    print(f"denormals: a step with underflowing wings takes {wide / plain:.2f} times one without")


MEASURES = {f.__name__: f for f in (step, tolerance, stream, ranks, memory, start, chain, wings)}

if __name__ == "__main__":
    for name in sys.argv[1:] or MEASURES:
        MEASURES[name]()
        sys.stdout.flush()
