"""The speed and memory targets, each a ratio of the medians of three runs taken in turn. Run nothing else meanwhile.

Usage: speed.py [NAME ...], with the names in MEASURES; by default all, which takes about twenty minutes.
"""

import platform
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

import against_commit
import harness
import honesty
import numba
import numpy as np
from cases import CASES
from fine_references import FINE
from llvmlite.binding import get_host_cpu_name
from peer import GridScan, quantlib_price
from timers import (
    HOADI,
    alternately,
    changed,
    launched,
    refinement_on_two_ranks,
    scale_arguments,
    seconds,
    step_seconds,
    two_ranks,
    unseen,
)

import hoadi_petsc as hp
from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.kernels.simd import WIDTH
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.studies.launching import launcher_environment

PAPER, LEWIS = str(harness.ROOT / "examples" / "paper.toml"), CASES["lewis"]
MIDDLING, NODES = (512, 256), 513 * 257
RANKS_TOLERANCES = (("lewis", 1e-9), ("lewis", 1e-10), ("it-american", 1e-7), ("ql-american", 1e-5))


def step() -> None:
    def quantlib() -> float:  # the difference leaves out its set-up
        few, more = (quantlib_price(LEWIS, 513, 257, steps)[1] for steps in (5, 35))
        return (more - few) / 30

    american = changed(LEWIS, exercise="american", rate=0.05)
    theirs, ours, small, split, projected, mumps = alternately(
        quantlib,
        lambda: step_seconds(LEWIS, MIDDLING, 60),
        lambda: step_seconds(LEWIS, (64, 32), 2000),
        lambda: step_seconds(american, MIDDLING, 60),
        lambda: step_seconds(american, MIDDLING, 60, of_refinement=True),
        lambda: step_seconds(changed(LEWIS, solver="mumps"), MIDDLING, 1),
    )
    print(f"step, 512x256: {1e9 * ours / NODES:.1f} ns a node, QuantLib {1e9 * theirs / NODES:.0f}", end="")
    print(f": {theirs / ours:.1f} times less (target 20)")
    print(f"American step: {split / ours:.2f} times that by splitting, {projected / ours:.2f} projected (target 1.3)")
    print(f"a node on 64x32: {small / (65 * 33) / (ours / NODES):.2f} times one on 512x256 (target 1.5)")
    print(f"step with mumps: {1e9 * mumps / NODES:.0f} ns a node, {mumps / ours:.0f} times the line solver")


def against_quantlib(name: str, case, exact: float, *tolerances: float) -> list[float]:
    """QuantLib's two times to the first tolerance, over each of ours."""
    scan = GridScan(case, exact, tolerances[0])
    first, lasting, is_reached = scan.grids()
    at_first, at_lasting, *ours = alternately(
        *(lambda n=n: scan.seconds(n) for n in (first, lasting)),
        *(lambda tol=tol: median(price_problem(unseen(case, tol=tol)).seconds for _ in range(5)) for tol in tolerances),
    )
    print(
        f"{name}: ours {', '.join(f'{time:.4f} s to {tol:g}' for time, tol in zip(ours, tolerances))}; "
        f"QuantLib first within {tolerances[0]:g} at n = {first} ({at_first:.3f} s), "
        f"{'for good from' if is_reached else 'still not for good at'} n = {lasting} ({at_lasting:.3f} s)"
    )
    if scan.long_runs:
        print(f"  its errors on the long runs, each timed once: {scan.long_runs}")
    return [theirs / time for time in ours for theirs in (at_lasting, at_first)]


def tolerance() -> None:
    exact = {name: fourier_price(case.model, case.option, case.market) for name, case in CASES.items()}
    ratios = [against_quantlib(name, case, exact[name], 1e-4, 1e-6) for name, case in CASES.items()]
    means = [geometric_mean(column) for column in zip(*ratios)]
    print(
        f"time to 1e-4: {means[0]:.0f} times less than QuantLib's lasting (target 150), {means[1]:.0f} than its first"
    )
    print(f"time to 1e-6: {means[2]:.1f} (target 50) and {means[3]:.1f} times less than those two")


def contracts() -> None:
    for name, target in (("ql-american", 100), ("ql-up-out", 10)):
        lasting, first = against_quantlib(name, FINE[name].problem, FINE[name].price, 1e-3)
        print(
            f"time to 1e-3: {lasting:.0f} times less than QuantLib's lasting (target {target}), {first:.1f} its first"
        )


@numba.njit
def _triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(a.size):
        a[i] = b[i] + 3.0 * c[i]


def stream() -> None:
    arrays = [np.ones(4097 * 2049) for _ in range(3)]
    triad, ours = alternately(
        lambda: median(seconds(lambda: _triad(*arrays)) for _ in range(15)),
        lambda: step_seconds(LEWIS, (4096, 2048), 2),
    )
    print(f"step, 4096x2048: {1e3 * ours:.0f} ms, {ours / triad:.1f} triads (target 14)", end="")
    print(f"; a triad moves {24e-9 * arrays[0].size / triad:.1f} GB/s")


def ranks() -> None:
    two_ranks("a step on 2048x1024", scale_arguments("2048x1024", 40), lambda record: record["seconds"]["step"])
    for name, tol in RANKS_TOLERANCES:
        refinement_on_two_ranks(name, (CASES.get(name) or FINE[name].problem).with_settings(tol=tol))


def memory() -> None:
    for size in (1, 2):
        record, idle = (launched(size, scale_arguments(grid, 3)) for grid in ("4096x2048", "24x24"))
        nodes, peak = 4097 * 2049, record["memory_bytes"]["all_ranks"]
        print(
            f"memory, 4096x2048 on {size}: {peak / nodes:.0f} bytes a node (target 200), "
            f"{(peak - idle['memory_bytes']['all_ranks']) / nodes:.0f} without the interpreter; "
            f"set-up {1e9 * record['seconds']['setup'] / nodes:.0f} ns a node"
        )


def start() -> None:
    def command(*words: str) -> Callable[[], float]:
        options = {"check": True, "capture_output": True, "env": launcher_environment(), "timeout": 600}
        return lambda: seconds(lambda: subprocess.run(words, **options))

    imports, tiny, helping = alternately(
        command(sys.executable, "-c", "from petsc4py import PETSc; import numba"),
        command(*HOADI, "price", PAPER, "--grid", "16x8", "--steps", "2"),
        command(*HOADI, "--help"),
    )
    print(f"warm start: {tiny:.2f} s, {tiny / imports:.2f} times the imports (target 2); --help {helping:.2f} s")


def book() -> None:
    def timer(case, rows: dict) -> Callable[[], float]:
        def once() -> float:
            nudged = rows | {"maturity": np.multiply(rows["maturity"], unseen(LEWIS).option.maturity)}
            return seconds(lambda: hp.price_book(nudged, model=case.model, market=case.market, payoff="put"))

        return lambda: median(once() for _ in range(5))

    rows = {"strike": np.linspace(80, 120, 20)[:, None], "maturity": [0.25, 0.5, 1, 1.5, 2]}
    for name, case in CASES.items():
        alone, one, hundred = alternately(
            lambda case=case: median(price_problem(unseen(case)).seconds for _ in range(5)),
            timer(case, {"strike": [100], "maturity": [case.option.maturity]}),
            timer(case, rows),
        )
        print(
            f"book, {name}: 20 strikes by 5 maturities take {hundred:.3f} s, {hundred / one:.1f} times a book", end=""
        )
        print(f" of one and {hundred / alone:.1f} times one price (target 8)")


def wings() -> None:
    # Wide wings in which the solution underflows, against a domain in which it does not.
    cases = (changed(LEWIS, x_range=(-reach, reach)) for reach in (0.5, 60))
    plain, wide = alternately(*(lambda case=case: step_seconds(case, (4096, 32), 20) for case in cases))
    print(f"denormals: a step with underflowing wings takes {wide / plain:.2f} times one without")


def release() -> None:
    against_commit.main()
    print("the targets are a third of the time to 1e-8, and with AVX-512 a step in 0.77 of the time")


def estimate() -> None:
    honesty.report("european", 400, 400_000)
    print("the target is a median estimate of 25 times the true error")


_ALL = (step, tolerance, release, estimate, contracts, stream, ranks, memory, start, book, wings)
MEASURES = {measure.__name__: measure for measure in _ALL}

if __name__ == "__main__":
    processor = re.search(r"model name.*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{processor[1] if processor else platform.machine()} ({get_host_cpu_name()}), vectors of {WIDTH} doubles")
    for name in sys.argv[1:] or MEASURES:
        MEASURES[name]()
        sys.stdout.flush()
