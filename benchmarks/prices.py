"""Write benchmarks/prices.csv, or with --check price a tenth of its rows again on other ranks."""

import argparse
import csv
import io
import math
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import harness

from hoadi_petsc.studies.launching import launcher_environment

TABLE = harness.ROOT / "benchmarks" / "prices.csv"


def read_table() -> dict[str, dict]:
    return {row["id"]: row for row in csv.DictReader(TABLE.read_text().splitlines())}


def write(path: Path, columns: list[str], rows: list[dict]) -> None:
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def regenerate(resume: bool, only_new: bool) -> bool:
    """The table is written only if every row converges, and no second route contradicts it."""
    from price_table.cases import FAMILIES
    from price_table.rows import COLUMNS, Failure, Store, rows_of

    store, rows, failures = Store(harness.ROOT / "build" / "prices", resume), [], 0
    kept = read_table() if only_new else {}
    for family in FAMILIES:
        try:
            is_kept = kept.keys() >= set(family.ids())
            rows += [kept[name] for name in family.ids()] if is_kept else rows_of(family, store)
        except Failure as failure:
            print(f"{family.name} failed: {failure}", flush=True)
            failures += 1
    if not failures:
        write(TABLE, COLUMNS, rows)
    print(f"{failures} families failed, so the table stays as it was" if failures else f"{len(rows)} rows in {TABLE}")
    return not failures


def check(rows: list[dict], ranks: int, timeout: int) -> bool:
    """All ranks work on each solve, which the table's single rank did alone."""
    with tempfile.TemporaryDirectory() as folder:
        write(book := Path(folder, "drawn.csv"), list(rows[0]), rows)
        command = ["mpirun", "--timeout", timeout, "-n", ranks, sys.executable, "-m", "hoadi_petsc", "batch", book]
        command += ["--ranks-per-solve", ranks]
        done = subprocess.run(list(map(str, command)), env=launcher_environment(), stdout=subprocess.PIPE, text=True)
    agreed = 0
    for row in csv.DictReader(io.StringIO(done.stdout)):
        gap = float(row["price"] or "nan") - float(row["reference"])
        agrees = row["status"] == "ok" and abs(gap) <= float(row["reference_error"])
        agreed += agrees
        print(f"{row['id']}: {gap:+.1e} from the table (+/- {row['reference_error']}); {row['status']}", end="")
        print("" if agrees else "; FAILED")
    print(f"{agreed} of {len(rows)} rows agree on {ranks} ranks")
    return done.returncode == 0 and agreed == len(rows)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true", help="use what an earlier run kept in build/prices")
    parser.add_argument("--new", action="store_true", help="price only the cases that the table lacks")
    parser.add_argument("--check", nargs="*", metavar="ID", help="check these rows; without any, a random tenth")
    parser.add_argument("--seed", type=int, default=1, help="of the draw (default 1)")
    parser.add_argument("--ranks", type=int, default=2, help="of the check (default 2)")
    parser.add_argument("--timeout", type=int, default=3600, help="of the check, in seconds (default 3600)")
    arguments = parser.parse_args()
    if arguments.check is None:
        return regenerate(arguments.resume, arguments.new)
    table = read_table()
    if unknown := [name for name in arguments.check if name not in table]:
        parser.error(f"the table has no row {', '.join(unknown)}. Give names from its column id.")
    names = arguments.check or random.Random(arguments.seed).sample(list(table), math.ceil(len(table) / 10))
    return check([table[name] for name in names], arguments.ranks, arguments.timeout)


if __name__ == "__main__":
    sys.exit(not main())
