"""What the busiest rank sends and holds on 4, 8 and 16 ranks in a line, at a fixed share each. It needs Open MPI.

Usage: growth.py [NODES ALONG A SHARE'S SIDE] [A BOOK'S ROWS FOR EACH RANK] [WORK ...]. Nothing is timed, so the ranks
may outnumber the cores.
"""

import json
import sys

import harness  # noqa: F401  (sets the threads and the path)
from support import run_script

from hoadi_petsc.printing import table

RANKS = (4, 8, 16)
ALL_WORK = [f"{kind}-{along}" for kind in ("plain", "american", "jumps", "save", "block") for along in "xv"] + ["book"]
COUNTING = {"OMPI_MCA_pml_monitoring_enable": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


def main(side: str = "512", rows: str = "2000", *work: str) -> None:
    arguments = (side, rows, *(work or ALL_WORK))
    reports = [json.loads(run_script("growth.py", *arguments, ranks=n, env=COUNTING, timeout=900)) for n in RANKS]
    lines = [("work", "of the busiest rank", *map(str, RANKS), "last over first")]
    for name, counts in reports[0].items():
        for what in counts:
            figures = [report[name][what] for report in reports]
            ratio = f"{figures[-1] / figures[0]:.2f}" if figures[0] else ""
            lines.append((name, what, *(f"{figure:,.0f}" for figure in figures), ratio))
    print(table(lines))


if __name__ == "__main__":
    main(*sys.argv[1:])
