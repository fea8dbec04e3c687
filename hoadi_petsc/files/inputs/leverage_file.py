"""Leverage tables: CSV files with the columns spot, leverage and, optionally, time."""

import itertools
import json
import os
from datetime import date
from functools import lru_cache

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.numerals import is_number
from hoadi_petsc.files.inputs.table import Record, Table, split_table
from hoadi_petsc.files.inputs.text import read_text
from hoadi_petsc.files.inputs.values import parse_in_file, uses_decimal_comma
from hoadi_petsc.problem.calendar import Calendar
from hoadi_petsc.problem.checks import shown
from hoadi_petsc.problem.leverage import Leverage

_MAX_BYTES = 20 * 10**6
# Column -> the term that its cells are written like.
_COLUMNS = {"spot": "spot", "leverage": "v0", "time": "maturity"}


def leverage_of(text: str) -> Leverage | None:
    """From a flag or a cell: a path, or the table itself as JSON."""
    text = text.strip()
    if is_number(text):
        raise InputError(
            f"leverage must be the path of a CSV file with the columns spot and leverage, but is {shown(text)}. "
            "If a book's column means something else, --ignore it."
        )
    try:
        return Leverage.of(json.loads(text) if text.startswith("{") else text)
    except (json.JSONDecodeError, RecursionError):
        raise InputError(f"leverage must be the path of a CSV file, but is {shown(text)}.") from None


def read_leverage(path: str | os.PathLike) -> Leverage:
    try:
        text = read_text(os.fspath(path), "CSV", _MAX_BYTES).content
    except InputError as fault:
        raise InputError(f"leverage: {fault}") from None
    return _parsed(os.fspath(path), text)


@lru_cache(maxsize=8)  # every row of a book may name the same file
def _parsed(path: str, text: str) -> Leverage:
    table = split_table(path, text, _COLUMNS)
    places = _places(path, table)
    # A row that starts with a spreadsheet's #N/A is no comment.
    records = [row for row in table.records if not row.starts_with_hash or any(map(is_number, row.cells))]
    width = len(table.header.cells)
    for line, cells in records:
        if len(cells) <= max(places.values()) or "".join(cells[width:]).strip():
            raise InputError(f"{path}, line {line} has {len(cells)} cells, but the header has {width}. Mend the line.")
    texts = ((_COLUMNS[name], record.cells[place]) for record in records for name, place in places.items())
    decimal_comma = uses_decimal_comma(texts, otherwise=table.delimiter == ";")
    rows = [_row(path, record, places, decimal_comma) for record in records]
    try:
        if not rows:
            raise InputError("the leverage's table is too short: it has no rows. Give two spots or more.")
        if "time" not in places:
            return Leverage([row["spot"] for row in rows], [row["leverage"] for row in rows])
        rows.sort(key=lambda row: row["time"])  # the rows may run by time or by spot
        groups = {time: list(group) for time, group in itertools.groupby(rows, key=lambda row: row["time"])}
        spots, values = ([[row[name] for row in group] for group in groups.values()] for name in ("spot", "leverage"))
        return Leverage(spots[0] if spots.count(spots[0]) == len(spots) else spots, values, list(groups))
    except InputError as fault:
        raise InputError(f"{path}: {fault}") from None


def _places(path: str, table: Table) -> dict[str, int]:
    """An unknown column is refused: if it held the times, the table would be misread."""
    places: dict[str, int] = {}
    for place, header in enumerate(table.header.cells):
        if (key := names.key_of(header)) and (key not in _COLUMNS or places.setdefault(key, place) != place):
            raise InputError(
                f"{path} has the column {shown(header.strip())}. A leverage table has the columns spot, leverage "
                "and, optionally, time, each once. Rename it or remove it."
            )
    if missing := [name for name in ("spot", "leverage") if name not in places]:
        raise InputError(f"{path} has no column {' or '.join(missing)}. Start it with the header: spot,leverage")
    return places


def _row(path: str, record: Record, places: dict[str, int], decimal_comma: bool | None) -> dict[str, float]:
    row = {}
    for name, place in places.items():
        term = _COLUMNS[name]
        try:
            value = parse_in_file(term, record.cells[place], decimal_comma)
            if isinstance(value, date):
                raise InputError(f"time is a date, {value}. Give years from today, or a tenor like 6m.")
            row[name] = Calendar().years(name, value)
        except InputError as fault:
            raise InputError(f"{path}, line {record.line}: {str(fault).replace(term, name, 1)}") from None
    return row
