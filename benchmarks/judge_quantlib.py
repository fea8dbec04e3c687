"""QuantLib's Heston engine before `hoadi compare`, as a user's solver would be. Usage: judge_quantlib.py [FOLDER]

The engine gives one price a solve, so every grid is read at the same few points, and `--widths` tells them apart.
"""

import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import harness
from peer import quantlib_price

from hoadi_petsc.cli.main import main as hoadi
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.problem.problem import Problem

SIZES = (40, 80, 160)
# Case file -> spots, variances, and the reference's tolerance.
CASES = {
    "paper.toml": ((80, 90, 100, 110, 120), (0.05, 0.1, 0.2), 1e-7),
    "american.toml": ((9, 10, 11, 12), (0.0625, 0.25), 1e-6),
}


def judge(name: str, folder: Path) -> int:
    path, (spots, variances, tol) = harness.ROOT / "examples" / name, CASES[name]
    case, files = Problem.from_dict(read_case(path)), [folder / f"quantlib-{path.stem}-{n}.csv" for n in SIZES]
    for n, file in zip(SIZES, files):
        lines = ["spot,variance,price"]
        for spot, variance in product(spots, variances):
            moved = replace(case, market=replace(case.market, spot=spot), model=replace(case.model, v0=variance))
            lines.append(f"{spot},{variance},{quantlib_price(moved, n, n // 2, n // 2)[0]!r}")
        file.write_text("\n".join(lines) + "\n")
    widths = ",".join(str(1 / n) for n in SIZES)
    return hoadi(["compare", str(path), *map(str, files), "--widths", widths, "--tol", str(tol)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(max(judge(name, Path(sys.argv[1] if sys.argv[1:] else scratch)) for name in CASES))
