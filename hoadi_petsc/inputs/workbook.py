"""A sheet of an Excel workbook (.xlsx) as a table."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.symbols import contract_in
from hoadi_petsc.inputs.values import Typed, cell_of, is_formula, typed
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.tables import (
    HEADER_LINES,
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_LINES,
    MAX_ROWS,
    Record,
    Table,
    header_merit,
    listed,
)

MAX_UNPACKED_BYTES = 250 * 10**6
_MAX_SHEETS = 100
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})["']""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row (?=[^>]*\bhidden=["'](?:1|true))[^>]*\br=["'](\d+)""")
# A format's parts: quoted text, an escaped character, padding, a colour or a condition, and any other character.
_FORMAT_PARTS = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|.')
# Text in a format that changes what a number means, as a currency does not.
_SHOWN_UNIT = re.compile(
    r"%|‰|(?<![^\W\d])(?:pct|per ?cent|bps?|cents?|k|mm|mn|bn|d|days?|w|weeks?|m|mos?|months?)(?![^\W\d]|\$)", re.I
)


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(path: str | Path, data: bytes, reading: ReadSettings) -> tuple[Table, list[str]]:
    """The sheet that holds the options, and notes."""
    with _opened(path, data) as workbook:
        return workbook.table(reading)


def first_sheet(path: str | Path, data: bytes) -> list[list[str]]:
    """The cells of its rows that are not empty."""
    with _opened(path, data) as workbook:
        return [record.cells for record in workbook.records(workbook.titles[0])]


@contextmanager
def _opened(path: str | Path, data: bytes) -> Iterator["_Workbook"]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            yield _Workbook(path, data)
    except (InputError, MemoryError):
        raise
    except Exception as failure:  # openpyxl has no one error for a damaged file
        raise InputError(
            f"{path} is a zip archive, but no readable workbook ({str(failure)[:100]}). Save it as CSV or .xlsx."
        ) from None


class _Workbook:
    def __init__(self, path: str | Path, data: bytes) -> None:
        self._path, self._data, self._archive = path, data, zipfile.ZipFile(io.BytesIO(data))
        # zipfile unpacks no more than the size that each member states.
        if sum(member.file_size for member in self._archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the options' sheet alone, or as CSV."
            )
        self._values = self._load(data_only=True)
        self.titles = [sheet.title for sheet in self._values.worksheets]

    def _load(self, data_only: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=data_only, keep_links=False)

    def table(self, reading: ReadSettings) -> tuple[Table, list[str]]:
        title = self._choose(self.titles, reading)
        records = list(itertools.islice(self.records(title), HEADER_LINES + MAX_ROWS + 1))
        if not records:
            raise InputError(f"{self._path} has no cell filled in on {shown(title)}. Give one option on each row.")
        start = _header_place(records, reading)
        if len(records) - start - 1 > MAX_ROWS:
            raise InputError(f"{self._path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
        width = max(len(record.cells) for record in records[start:])
        if width * len(records) > MAX_CELLS:
            raise InputError(f"{self._path} has more than the limit of {MAX_CELLS:,} cells. Split it.")
        for record in records[start:]:
            record.cells.extend([""] * (width - len(record.cells)))
        notes = [f"read the sheet {shown(title)}, and no other."] if len(self.titles) > 1 else []
        if formula := next(filter(is_formula, records[start].cells), None):
            raise InputError(
                f"{self._path}, line {records[start].line}: a header is the formula {shown(formula)}, with no value. "
                "Calculate and save it in a spreadsheet."
            )
        concealed = set(map(int, _HIDDEN_ROW.findall(self._archive.read(self._values[title]._worksheet_path))))
        if hidden := [record.line for record in records[start + 1 :] if record.line in concealed]:
            notes.append(f"hidden rows are read like the others: line {listed(hidden)}. Delete any that do not count.")
        return Table("", records[:start], records[start], records[start + 1 :]), notes

    def _choose(self, titles: list[str], reading: ReadSettings) -> str:
        if reading.sheet is not None:
            found = [title for title in titles if title.strip().lower() == str(reading.sheet).strip().lower()]
            fault = f"has no sheet {shown(reading.sheet)}"
        else:
            visible = [title for title in titles if self._values[title].sheet_state == "visible"][:_MAX_SHEETS]
            found = visible if len(visible) == 1 else [title for title in visible if self._has_options(title, reading)]
            fault = "has options on several sheets" if found else "has no sheet with a header like strike,maturity"
        if len(found) != 1:
            choices = ", ".join(map(shown, (found or titles)[:20]))
            raise InputError(f"{self._path} {fault}. Give --sheet and one of: {choices}.")
        return found[0]

    def _has_options(self, title: str, reading: ReadSettings) -> bool:
        rows = itertools.islice(_rows(self._values[title]), HEADER_LINES)
        records = [Record(0, [cell_of("", cell.value) for cell in row[:MAX_COLUMNS]]) for row in rows]
        if not records:
            return False
        header = records[_header_place(records, reading)].cells
        terms = {names.term_of(cell) or names.likely_term(cell) for cell in header}
        has_symbol = any(contract_in(cell) for record in records[:20] for cell in record.cells)
        return has_symbol or "strike" in terms or not reading.declared.isdisjoint(map(names.key_of, header))

    def records(self, title: str) -> Iterator[Record]:
        from openpyxl.utils import column_index_from_string
        from openpyxl.utils.datetime import CALENDAR_MAC_1904

        sheet = self._values[title]
        xml = self._archive.read(sheet._worksheet_path)
        # A reader that streams sees a merged cell's value in its first row only.
        merged: dict[int, list[tuple[int, int]]] = {}
        for letters, top, bottom in _MERGED.findall(xml):
            merged.setdefault(int(top), []).append((column_index_from_string(letters.decode()) - 1, int(bottom)))
        formulas = _rows(self._load(data_only=False)[title]) if _FORMULA.search(xml) else itertools.repeat(())
        del xml
        # Programs that write formulas without calculating them store nothing, or store 0 and set this flag.
        is_stale = any(
            re.search(rb"""fullCalcOnLoad=["'](1|true)""", self._archive.read(name))
            for name in self._archive.namelist()
            if name.endswith("/workbook.xml")
        )
        is_1904 = self._values.epoch == CALENDAR_MAC_1904
        carried: dict[int, tuple[str, int]] = {}
        total = 0
        for line, (row, written) in enumerate(zip(_rows(sheet), formulas), 1):
            if line > MAX_LINES or (total := total + len(row)) > 2 * MAX_CELLS:
                raise InputError(f"{self._path} has more than the limit of {MAX_CELLS:,} cells. Split it.")
            cells = [_text(cell, formula, is_stale, is_1904) for cell, formula in itertools.zip_longest(row, written)]
            if not "".join(cells).strip():
                continue
            while not cells[-1]:
                cells.pop()
            # A formula spills only as far as the cells are free.
            spills = (place for place, (_, end) in carried.items() if end == MAX_LINES)
            blocked = {place for place in spills if "".join(cells[place : place + 1])}
            carried = {place: span for place, span in carried.items() if span[1] >= line and place not in blocked}
            for place, (text, _) in carried.items():
                cells += [""] * (place + 1 - len(cells))
                cells[place] = text
            carried |= {place: (cells[place], end) for place, end in merged.get(line, ()) if place < len(cells)}
            for place, (text, formula) in enumerate(zip(cells[:], written)):
                if is_formula(text) and (area := getattr(formula.value, "ref", None)):
                    places, end = _array_area(place, area)
                    carried |= dict.fromkeys(places, (text, end))
                    cells += [""] * (places.stop - len(cells))
                    cells[places.start : places.stop] = [text] * len(places)
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"{self._path}, line {line} has {len(cells):,} cells; the limit is {MAX_COLUMNS:,}.")
            yield Record(line, cells)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return sheet.iter_rows()


def _header_place(records: list[Record], reading: ReadSettings) -> int:
    merits = [header_merit(record.cells, reading.header_weight) for record in records[:HEADER_LINES]]
    return merits.index(max(merits))


def _array_area(place: int, area: str) -> tuple[range, int]:
    """The columns and the last line that an array formula fills. Until it is calculated, one cell may spill far."""
    from openpyxl.utils import range_boundaries

    _, _, right, bottom = range_boundaries(area)
    return range(
        place, min(max(right or 0, place + 1), MAX_COLUMNS + 1)
    ), bottom if ":" in area and bottom else MAX_LINES


def _text(cell: Any, formula: Any, is_stale: bool, is_1904: bool) -> str:
    value = cell.value
    if formula is not None and formula.data_type == "f":
        is_empty_text = value is None and cell.data_type == "str"
        if (value is None and not is_empty_text) or (is_stale and value == 0):
            return formula.value if isinstance(formula.value, str) else getattr(formula.value, "text", "") or "=TABLE()"
    if type(value) not in (int, float):
        return cell_of("", value)
    text = _as_shown(value, cell.number_format)
    if is_1904 and isinstance(text, Typed):
        text.counts_from_1904 = True
    return text


def _as_shown(value: float, number_format: str) -> str:
    """With all its digits, but in the unit that the format shows. One that we do not know makes it no number."""
    units = _units_in(number_format)
    if len(units) > 1 and not re.search(r"\[[<>=]", number_format):
        units = units[value < 0 :][:1]
    number, (power, unit) = Decimal(repr(value)), units[0]
    if len(set(units)) > 1 or (power < 0 and not unit):
        return f"{value!r} shown in the format {number_format}"
    if not unit or power < 0:  # 95000 shown as 95k
        return cell_of("", value)
    number = number.scaleb(power)
    if unit.lower() in ("bp", "bps"):
        number, unit = number.scaleb(-2), "%"
    if unit.lower().replace(" ", "") in ("%", "pct", "percent"):
        return typed(f"{number:f}%", float(number.scaleb(-2)))
    return f"{number:f} {unit}"


@lru_cache(maxsize=256)
def _units_in(number_format: str) -> list[tuple[int, str]]:
    """For positive numbers, and perhaps negative ones: the power of ten that they are shown times, and their unit."""
    sections: list[list[str]] = [[]]
    for part in _FORMAT_PARTS.findall(number_format):
        if part == ";":
            sections.append([])
        elif len(part) == 1 or part[0] in '"\\':
            sections[-1].append(part)
    units = []
    for parts in sections[:2]:
        code = "".join(part for part in parts if len(part) == 1)
        scaling = re.search(r"[0#?](,+)(?![,0#?])", code)
        unit = _SHOWN_UNIT.search("".join(part if len(part) == 1 else part.strip('"\\') for part in parts))
        units.append((2 * code.count("%") - 3 * len(scaling[1] if scaling else ""), unit[0] if unit else ""))
    return units
