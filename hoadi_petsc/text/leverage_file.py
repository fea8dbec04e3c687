"""Leverage tables: CSV files with the columns spot, leverage and, optionally, time."""

import itertools
from datetime import date
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.dates import Calendar, parse_time, parse_timed
from hoadi_petsc.text.numerals import is_number, parse_number, shows_decimal_comma, with_either_mark
from hoadi_petsc.text.tables import Record, Table, key_of, read_text, split_table

_MAX_BYTES = 20 * 10**6
_COLUMNS = ("spot", "leverage", "time")


def leverage_text(path: str) -> str:
    try:
        return read_text(path, "CSV", _MAX_BYTES).content
    except InputError as fault:
        raise InputError(f"leverage: {fault}") from None


def parse_leverage(path: str, text: str) -> dict[str, Any]:
    """The arguments of `Leverage`."""
    table = split_table(path, text, lambda cell: key_of(cell) in _COLUMNS)
    places = _places(path, table)
    # A row that starts with a spreadsheet's #N/A is no comment.
    records = [row for row in table.records if not row.starts_with_hash or any(map(is_number, row.cells))]
    width = len(table.header.cells)
    for line, cells in records:
        if len(cells) <= max(places.values()) or "".join(cells[width:]).strip():
            raise InputError(f"{path}, line {line} has {len(cells)} cells, but the header has {width}. Mend the line.")
    if not records:
        raise InputError(f"{path}: the leverage's table is too short: it has no rows. Give two spots or more.")
    texts = {(name, record.cells[place]) for record in records for name, place in places.items()}
    decimal_comma = shows_decimal_comma(texts, otherwise=table.delimiter == ";")
    rows = [_row(path, record, places, decimal_comma) for record in records]
    if "time" not in places:
        return {"spots": [row["spot"] for row in rows], "values": [row["leverage"] for row in rows]}
    rows.sort(key=lambda row: row["time"])  # the rows may run by time or by spot
    groups = {time: list(group) for time, group in itertools.groupby(rows, key=lambda row: row["time"])}
    spots, values = ([[row[name] for row in group] for group in groups.values()] for name in ("spot", "leverage"))
    return {"spots": spots[0] if spots.count(spots[0]) == len(spots) else spots, "values": values, "times": [*groups]}


def _places(path: str, table: Table) -> dict[str, int]:
    """An unknown column is refused: if it held the times, the table would be misread."""
    places: dict[str, int] = {}
    for place, header in enumerate(table.header.cells):
        if (key := key_of(header)) and (key not in _COLUMNS or places.setdefault(key, place) != place):
            raise InputError(
                f"{path} has the column {shown(header.strip())}. A leverage table has the columns spot, leverage "
                "and, optionally, time, each once. Rename it or remove it."
            )
    if missing := [name for name in ("spot", "leverage") if name not in places]:
        raise InputError(f"{path} has no column {' or '.join(missing)}. Start it with the header: spot,leverage")
    return places


def _row(path: str, record: Record, places: dict[str, int], decimal_comma: bool | None) -> dict[str, float]:
    try:
        return {
            name: with_either_mark(_years if name == "time" else parse_number, name, record.cells[place], decimal_comma)
            for name, place in places.items()
        }
    except InputError as fault:
        raise InputError(f"{path}, line {record.line}: {fault}") from None


def _years(name: str, text: str, decimal_comma: bool) -> float:
    if isinstance(time := parse_timed(parse_time, name, text, decimal_comma), date):
        raise InputError(f"time is a date, {text.strip()}. Give years from today, or a tenor like 6m.")
    return Calendar().years(name, time)
