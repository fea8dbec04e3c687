"""Results to standard output and notes to standard error, once, whatever the number of ranks."""

import io
import json
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from hoadi_petsc.parallel import launcher

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 1, 2, 3, 75

speaks_for_itself = False  # whatever its rank


def is_speaker() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        return mpi.COMM_WORLD.rank == 0
    launch = launcher.this_launch()
    # Where the launcher tells no size, rank 0 may not know that there are others to speak for.
    return speaks_for_itself or launch is None or launch.rank == 0 or (launch.size is None and mpi is not None)


def show(text: str, end: str = "\n") -> None:
    if not is_speaker():
        return
    try:
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
            sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, a book's text is copied through
        print(text, end=end, flush=True)
    except BrokenPipeError:
        raise
    except OSError as failure:
        note(f"error: cannot write to standard output: {failure.strerror}.")
        raise BrokenPipeError from None


def note(text: str) -> None:
    if is_speaker():
        with suppress(OSError):  # the launcher that reads this may be gone
            print(f"hoadi: {text}", file=sys.stderr, flush=True)


def as_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=indent)


def table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
    return "\n".join(line.rstrip() for line in lines)


def with_error(value: float, error: float | None) -> tuple[str, str]:
    """A value cut to the digits that its error leaves, and that error, rounded up."""
    if not error:
        return f"{value:.9g}", ""
    if not math.isfinite(error):
        return f"{value:.1g}", "+/- unknown"
    error = max(error, 1e-15 * abs(value), 1e-15)
    exponent = math.floor(math.log10(error))
    # An error that starts with 1 or 2 keeps a second digit, or rounding would double it.
    place = exponent - (error < 3 * 10.0**exponent)
    rounded_up = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}", f"+/- {rounded_up:.{exponent - place}e}"
