"""How a batch's time and memory grow from 10,000 rows to 100,000. Each ratio should be 10 at most.

Usage: books.py [csv] [xlsx]; by default csv. Run nothing else meanwhile.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness  # noqa: F401
import openpyxl

SIZES = (10_000, 100_000)
MODEL = "--spot 100 --v0 0.04 --kappa 2 --theta 0.05 --xi 0.5 --rho -0.7 --tol 1e-3 --valuation-date 2026-12-20"
EXPIRIES = ("2027-03-19", "2027-06-18", "2027-09-17", "2027-12-17", "2028-06-16")


def write_book(path: Path, size: int) -> None:
    draw = random.Random(1)
    rows = [["id", "type", "strike", "expiry", "bid"]]
    for index in range(size):
        strike, bid = round(draw.uniform(80, 120), 4), round(draw.uniform(1, 9), 2)
        rows.append([f"trade-{index}", draw.choice("CP"), strike, draw.choice(EXPIRIES), bid])
    if path.suffix == ".csv":
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()
    for row in rows:
        sheet.append(row)
    workbook.save(path)


def measure(book: Path) -> tuple[float, float]:
    """The command's seconds, and its peak memory in MB."""
    command = [sys.executable, "-m", "hoadi_petsc", "batch", book, *MODEL.split(), "--out", book.with_stem("out")]
    started = time.perf_counter()
    with subprocess.Popen([*command, "--force"], stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"the batch failed with wait status {status}"
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def main() -> None:
    for form in sys.argv[1:] or ["csv"]:
        with tempfile.TemporaryDirectory() as folder:
            book, found = Path(folder) / f"book.{form}", []
            for size in (10, *SIZES):
                write_book(book, size)
                found.append(measure(book))
                print(f"{form:5}{size:>8,} rows {found[-1][0]:7.1f} s {found[-1][1]:6.0f} MB", flush=True)
        _, (seconds, memory), (more_seconds, more_memory) = found
        print(f"{form:5}ratios: time {more_seconds / seconds:.1f}, memory {more_memory / memory:.1f}")


if __name__ == "__main__":
    main()
