"""Values of a workbook or of Python as cells of text, so that one set of parsers reads every source."""

import json
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from datetime import date, datetime, time, timedelta
from typing import Any

from hoadi_petsc.problem import checks
from hoadi_petsc.problem.calendar import plain_time


class Typed(str):
    """The text of a `value` that was not text. Its decimal mark is a point, whatever the cells around it show."""

    value: Any


def typed(text: str, value: Any) -> Typed:
    cell = Typed(text)
    cell.value = value
    return cell


def cell_of(name: str, value: Any) -> str:
    """`name` is for messages."""
    if type(value) is str:
        return value
    if checks.is_missing(value):
        return ""
    if getattr(value, "shape", None) == ():
        value = plain_time(name, value) if value.dtype.kind in "mM" else value.item()
    return str(value) if isinstance(value, str) else typed(_text(name, value), value)


def value_of(cell: str) -> Any:
    """What the cell was made from."""
    return cell.value if isinstance(cell, Typed) else cell or None


def _text(name: str, value: Any) -> str:
    if isinstance(value, float | int):
        return str(value).upper() if isinstance(value, bool) else repr(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value / timedelta(days=1):.15f}".rstrip("0").rstrip(".") + "d"
    if is_dataclass(value) and type(value).__name__ == "Leverage":  # by name, since its module loads NumPy
        return json.dumps(asdict(value))  # type: ignore[arg-type]
    if hasattr(value, "__len__") and hasattr(value, "__iter__") and not isinstance(value, bytes | Mapping):
        # A gap must not close up, which would shift a pair.
        return "[" + ", ".join(cell_of(name, item) or "nan" for item in value) + "]" if len(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
