"""A reference whose finest level has over a million nodes, on two ranks, stopped and resumed on the way.

Usage: large_region.py [SECONDS BEFORE THE STOP]
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
import psutil
from later_days import fourier_at
from support import HOADI, PAPER, started

import hoadi_petsc as hp

# A short digital is sharp at low variances, and needs many nodes for few steps.
CASE = ("--payoff", "digital-put", "--maturity", "0.003", "--tol", "3e-11", "--max-nodes", "2500000")
REGION = ("--region-spots", "50,150", "--region-variances", "0,1")


def on_two_ranks(*arguments: object) -> tuple[int, str]:
    """The exit code and the output. It prints the peak resident memory of each rank, as the kernel counts it."""
    peaks, begun = {}, time.monotonic()
    with started(*HOADI, *arguments, ranks=2, stderr=None) as process:
        while True:
            with suppress(psutil.Error, OSError, IndexError):
                for rank in psutil.Process(process.pid).children():
                    peaks[rank.pid] = int(Path(f"/proc/{rank.pid}/status").read_text().split("VmHWM:")[1].split()[0])
            with suppress(subprocess.TimeoutExpired):
                output = process.communicate(timeout=0.05)[0]
                break
    memory = " and ".join(f"{peak * 1024 / 1e6:.0f}" for peak in peaks.values())
    print(f"{arguments[0]}: exit code {process.returncode} after {time.monotonic() - begun:.0f} s, peaks {memory} MB")
    return process.returncode, output


def main(folder: Path, seconds: str = "15") -> bool:
    checkpoint, out = folder / "run.h5", folder / "reference.h5"
    stopped, _ = on_two_ranks("price", PAPER, *CASE, *REGION, "--checkpoint", checkpoint, "--wall-limit", seconds)
    print(f"checkpoint: {checkpoint.stat().st_size / 1e6:.0f} MB", flush=True)
    code, output = on_two_ranks("resume", checkpoint, "--out", out, "--json")
    report, surface = json.loads(output), hp.load(out)
    spots, variances = np.linspace(50, 150, 1001), np.linspace(0, 1, 41) ** 2
    true = np.abs(surface.at(spots, variances[:, None]) - fourier_at(surface.problem, spots, variances)).max()
    print(f"{report['grid']}: {surface.price.size:,} nodes; region_error {report['region_error']:.1e}, true {true:.1e}")
    return (stopped, code) == (75, 0) and surface.price.size >= 10**6 and true <= surface.problem.tolerance


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch), *sys.argv[1:]))
