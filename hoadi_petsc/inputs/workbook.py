"""A sheet of an Excel workbook (.xlsx) as a table."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.symbols import contract_in
from hoadi_petsc.inputs.values import cell_of, typed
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
)

MAX_UNPACKED_BYTES = 250 * 10**6
_MAX_SHEETS = 100
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})["']""")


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
        carried: dict[int, tuple[str, int]] = {}
        total = 0
        for line, (row, written) in enumerate(zip(_rows(sheet), formulas), 1):
            if line > MAX_LINES or (total := total + len(row)) > 2 * MAX_CELLS:
                raise InputError(f"{self._path} has more than the limit of {MAX_CELLS:,} cells. Split it.")
            cells = [_text(cell, formula, is_stale) for cell, formula in itertools.zip_longest(row, written)]
            if not "".join(cells).strip():
                continue
            while not cells[-1]:
                cells.pop()
            carried = {place: span for place, span in carried.items() if span[1] >= line}
            for place, (text, _) in carried.items():
                cells += [""] * (place + 1 - len(cells))
                cells[place] = text
            carried |= {place: (cells[place], end) for place, end in merged.get(line, ()) if place < len(cells)}
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"{self._path}, line {line} has {len(cells):,} cells; the limit is {MAX_COLUMNS:,}.")
            yield Record(line, cells)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return sheet.iter_rows()


def _header_place(records: list[Record], reading: ReadSettings) -> int:
    merits = [header_merit(record.cells, reading.header_weight) for record in records[:HEADER_LINES]]
    return merits.index(max(merits))


def _text(cell: Any, formula: Any, is_stale: bool) -> str:
    value = cell.value
    if formula is not None and formula.data_type == "f":
        is_empty_text = value is None and cell.data_type == "str"
        if (value is None and not is_empty_text) or (is_stale and value == 0):
            return str(getattr(formula.value, "text", formula.value))
    if type(value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return typed(f"{Decimal(repr(value)).scaleb(2):f}%", value)
    return cell_of("", value)
