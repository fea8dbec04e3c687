"""Tables of points, with or without another solver's prices. They are read as books are, but may be far longer."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.values import Typed
from hoadi_petsc.inputs.workbook import is_zip, read_workbook
from hoadi_petsc.problem.vocabulary import ALIASES
from hoadi_petsc.text import checks
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.dates import Calendar, parse_tenor
from hoadi_petsc.text.numerals import decimal_mark, is_number, parse_number, shows_decimal_comma, with_either_mark
from hoadi_petsc.text.tables import Record, Table, key_of, read_bytes, split_table, text_of

MAX_POINTS = 2_500_000
_MAX_BYTES = 500 * 10**6
# The best spelling first. V is the price as often as v is the variance, so it counts only beside another price.
_SPELLINGS = {
    "spot": ("spot", "spots", *map(key_of, ALIASES["spot"])),
    "variance": ("variance", "variances", "var", "v0", "v"),
    "price": ("price", "prices", "optionprice", "value"),
    "time": ("time", "times", "timeyears"),
}
# Left unread, such a column would turn prices of other times into today's. It may count from today or to maturity.
_LIKE_TIME = re.compile("t|tau|τ|date|days?|(calendar)?time.*")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]\d+\s*$)")


class PointTable(NamedTuple):
    path: str
    spot: Array
    variance: Array
    time: Array | None
    price: Array | None
    notes: list[str]


def read_points(path: str, with_prices: bool, reading: ReadSettings | None = None) -> PointTable:
    """No row is left out: one that cannot be read is an error."""
    reading = reading or ReadSettings()
    for name in reading.columns:
        checks.choice("column", name, _SPELLINGS)
    spellings = _SPELLINGS | {name.lower(): (key_of(header),) for name, header in reading.columns.items()}
    needed = ["spot", "variance", *(["price"] if with_prices else [])]
    table, notes = _table(path, reading, spellings)
    places = _places(path, table.header, {name: spellings[name] for name in (*needed, "time")}, reading)
    if missing := [name for name in (*needed, *reading.columns) if name in (*needed, "time") and name not in places]:
        raise InputError(
            f"{path} has no column {' or '.join(missing)}: its header is {shown(table.header.cells)}. Start it with "
            f"the line {','.join(needed)}, or give --column {missing[0]}=HEADER."
        )
    records = _rows(path, table, max(places.values()) + 1)
    cells = {name: [record.cells[place] for record in records] for name, place in places.items()}
    comma = _decimal_comma(cells, table.delimiter) if reading.decimal_mark is None else reading.decimal_mark == "comma"
    found = {name: _numbers(path, name, texts, records, comma) for name, texts in cells.items()}
    for name, values in found.items():
        if name != "price" and (wrong := np.flatnonzero(values <= 0 if name == "spot" else values < 0)).size:
            raise InputError(
                f"{path}, line {records[wrong[0]].line}: {name} is {values[wrong[0]]:g}, which no surface covers. "
                f"Give {'spots above zero' if name == 'spot' else 'zero or more'}, or leave the row out."
            )
    return PointTable(path, found["spot"], found["variance"], found.get("time"), found.get("price"), notes)


def _table(path: str, reading: ReadSettings, spellings: dict[str, tuple[str, ...]]) -> tuple[Table, list[str]]:
    known = {key for keys in spellings.values() for key in keys}
    data = read_bytes(path, "CSV", _MAX_BYTES)
    if is_zip(data):
        return read_workbook(path, data, ReadSettings(columns={key: key for key in known}, sheet=reading.sheet))
    if reading.sheet is not None:
        raise InputError(f"{path} is text, and has no sheets. Leave out --sheet.")
    text, notes = text_of(path, data, "CSV")
    del data
    # C++, Fortran and NumPy's savetxt part their columns by blanks.
    head = text[:20_000].splitlines()
    is_spaced = any(
        sum(key_of(word) in known for word in line.split()) > 1 and not re.search("[,;|\t]", line) for line in head
    )
    if is_spaced and not any(sum(key_of(cell) in known for cell in re.split("[,;|\t]", line)) > 1 for line in head):
        text = re.sub(r"[ \t]+", "\t", re.sub(r"(?m)^[ \t]*([#%]?)[ \t]*", r"\1", text))
    return split_table(path, text, lambda cell: key_of(cell.lstrip("% ")) in known, MAX_POINTS), notes


def _places(path: str, header: Record, spellings: dict[str, tuple[str, ...]], reading: ReadSettings) -> dict[str, int]:
    ignored = {key_of(each) for each in reading.ignore}
    keys = [key if (key := key_of(cell.lstrip("% "))) not in ignored else "" for cell in header.cells]
    written = [cell.strip() for cell in header.cells]
    places: dict[str, int] = {}
    for name in sorted(spellings, key=lambda name: name not in reading.columns):
        free = [(place, key) for place, key in enumerate(keys) if place not in places.values()]
        found = next(filter(None, ([place for place, key in free if key == each] for each in spellings[name])), [])
        found = [place for place in found if written[place] == reading.columns.get(name)] or found
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} columns for {name}. Rename all but one of them.")
        places |= dict.fromkeys([name], found[0]) if found else {}
    for place, key in enumerate(keys if "time" not in places else ()):
        if _LIKE_TIME.fullmatch(key) and place not in places.values():
            raise InputError(
                f"{path} has the column {shown(written[place])}, but none named time. If it holds years from today, "
                f"give --column time={written[place]}. If all prices are today's, give --ignore {written[place]}."
            )
    return places


def _rows(path: str, table: Table, needed: int) -> list[Record]:
    """Without comments, and without the headers that joined files repeat."""
    header, rows = table.header.cells, []
    for title in table.titles:
        if not title.starts_with_hash and sum(map(is_number, title.cells)) >= needed:
            raise InputError(f"{path}, line {title.line} holds a point, but stands above the header. Move it below.")
    for record in table.records:
        line, cells = record
        # A row that starts with a spreadsheet's #N/A is no comment.
        if cells == header or (record.starts_with_hash and not re.match(r"\s*#[A-Z/0]+[!?]?\s*$", cells[0])):
            continue
        if len(cells) != len(header) and (len(cells) < needed or "".join(cells[len(header) :]).strip()):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the header has {len(header)}. "
                "Mend the line, or start it with # if it is a remark."
            )
        rows.append(record)
    if not rows:
        raise InputError(f"{path} has a header on line {table.header.line}, but no rows. Add one for each point.")
    return rows


def _decimal_comma(cells: dict[str, list[str]], delimiter: str) -> bool | None:
    """None if both marks occur. One number that shows a mark beyond doubt speaks for its column."""
    shows = [
        (name, next((text for text in texts if mark in text and decimal_mark(text) == mark), "0"))
        for name, texts in cells.items()
        for mark in ".,"
    ]
    return shows_decimal_comma(shows, otherwise=delimiter == ";")


def _numbers(path: str, name: str, texts: list[str], records: Sequence[Record], comma: bool | None) -> Array:
    if comma is not None and ("." if comma else ",") not in "".join(texts):
        with suppress(ValueError):  # plain numbers are read thirty times faster so
            values = np.array([text.replace(",", ".") for text in texts] if comma else texts, dtype=float)
            if np.isfinite(values).all():
                return values
    parse: Callable[[str, str, bool], float] = _years if name == "time" else parse_number
    parsed: dict[str, float] = {}
    for text, record in zip(texts, records):
        try:
            if text not in parsed:
                plain = _FORTRAN_EXPONENT.sub("e", text)
                parsed[text] = with_either_mark(parse, name, plain, False if isinstance(text, Typed) else comma)
        except InputError as fault:
            cause = str(fault).replace("Give a number, or nothing at all if there is none.", "Leave such rows out.")
            raise InputError(f"{path}, line {record.line}: {cause}") from None
    return np.array([parsed[text] for text in texts])


def _years(name: str, text: str, decimal_comma: bool) -> float:
    tenor = parse_tenor(text)
    return parse_number(name, text, decimal_comma) if tenor is None else Calendar().years(name, tenor)
