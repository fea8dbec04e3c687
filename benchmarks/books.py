"""What books cost. Run nothing else meanwhile. Usage:

    books.py [csv] [xlsx]
    books.py smiles [MODEL ...]

The first shows how a batch's time and memory grow from 10,000 rows to 100,000. Each ratio should be 10 at most.
The second times 20 strikes by 5 maturities against one of those rows, which should take a fifteenth as long at least.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import count, product
from pathlib import Path

import harness  # noqa: F401
import numpy as np
import openpyxl
from fitted_models import FITTED
from timers import alternately, seconds

import hoadi_petsc as hp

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


def smiles(names: list[str]) -> bool:
    spots, serial = np.geomspace(20, 500, 25), count()
    features = {
        "leverage": {"leverage": hp.Leverage(spots, (spots / 100) ** -0.3)},
        "cash dividends": {"cash_dividends": [[0.2 + 0.25 * k, 1] for k in range(8)]},
        "jumps": {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15},
    }
    rows = [
        {"payoff": "put" if strike < 100 else "call", "strike": strike, "maturity": maturity}
        for maturity in (0.25, 0.5, 1, 1.5, 2)
        for strike in np.linspace(70, 135, 20).tolist()
    ]
    models = {"mild": {"v0": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.4, "rho": -0.7}} | FITTED
    passes = True
    for name, (feature, terms) in product(names or ["mild", "spx", "dax", "dax-garch"], features.items()):
        terms = terms | models[name] | {"spot": 100, "rate": 0.04, "dividend": 0.01}

        def priced(rows: list[dict], terms: dict = terms) -> np.ndarray:
            """All but the same model each time, so that no mesh is remembered from the timing before."""
            return np.array(hp.price_book(rows, **terms | {"v0": terms["v0"] + 1e-15 * next(serial)})["price"])

        misses = np.abs(priced(rows) - [priced([row])[0] for row in rows]) / [
            1e-6 * max(100, r["strike"]) for r in rows
        ]
        book, one = alternately(*(partial(seconds, partial(priced, each)) for each in (rows, rows[49:50])))
        print(
            f"{name:10} {feature:15} {book:.2f} s, {book / one:4.1f} times the one-year call at the money; "
            f"within {misses.max():.3f} of the tolerance from the rows alone",
            flush=True,
        )
        passes &= book <= 15 * one and misses.max() <= 1
    return passes


def main() -> None:
    if sys.argv[1:2] == ["smiles"]:
        sys.exit(not smiles(sys.argv[2:]))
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
