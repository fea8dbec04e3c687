"""Scaling records: one JSON object a line."""

import json
import numbers
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.tables import read_text

_MAX_BYTES = 64 * 2**20
_TIMES = ("setup", "compilation", "step", "stencil", "line_solves", "communication")


def read_records(path: str) -> list[dict[str, Any]]:
    return records_in(read_text(path, "scaling records", _MAX_BYTES).content, f"'{path}'")


def records_in(text: str, source: str) -> list[dict[str, Any]]:
    """Lines that do not start a JSON object are passed over, so a job's whole log can be read."""
    records = []
    for number, line in enumerate(text.splitlines(), start=1):
        if line.lstrip().startswith("{"):
            try:
                records.append(_checked(json.loads(line)))
            except (ValueError, LookupError, TypeError, RecursionError):
                raise InputError(
                    f"{source}, line {number}, is not a whole scaling record. Remove it, or measure again."
                ) from None
    if not records:
        raise InputError(f"{source} holds no scaling record. Make one with: hoadi scale --measure")
    return records


def _checked(record: dict[str, Any]) -> dict[str, Any]:
    (px, pv), (nx, nv), grid = record["layout"], record["base_grid"], record["grid"]
    counts = [record["ranks"], record["cores"], px, pv, nx, nv, grid["nx"], grid["nv"]]
    traffic = [record[name] or 0 for name in ("messages_per_step", "bytes_per_step")]
    sizes = [*(record["seconds"][name] for name in _TIMES), *traffic, record["memory_bytes"]["all_ranks"]]
    if not (
        all(isinstance(count, int) and 0 < count < 1e12 for count in counts)
        and all(isinstance(size, numbers.Real) and abs(size) < 1e30 for size in sizes)  # type: ignore[operator]
        and all(isinstance(record[name], str) for name in ("mode", "solver", "split"))
        and record["seconds"]["step"] > 0
    ):
        raise ValueError
    return record
