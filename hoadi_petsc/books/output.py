"""A priced book as CSV or as a workbook: the input's cells, then the results."""

import csv
import io
import json
import math
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime
from typing import Any

from hoadi_petsc.books.book import MAX_BYTES, Book
from hoadi_petsc.books.columns import RESULT_COLUMNS, output_names, result_names
from hoadi_petsc.books.rows import Row
from hoadi_petsc.errors import InputError, WriteError
from hoadi_petsc.inputs.values import Typed, cell_of, parse_in_file, parse_value, value_of
from hoadi_petsc.inputs.workbook import first_sheet
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.numerals import decimal_mark, is_empty
from hoadi_petsc.text.output import PathLike, whole_file
from hoadi_petsc.text.tables import MAX_LINE_LENGTH, read_bytes

_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_SIGNED_NUMBER = re.compile(r"[+-][.,]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?\s?%?")
# Not 007, 1E5 or twenty digits, which are ids that a number would spoil.
_PLAIN_NUMBER = re.compile(r"-?(?:(?:0|[1-9][0-9]{0,14})(?:\.[0-9]{1,20})?|[1-9](?:\.[0-9]+)?e-[0-9][0-9]?)")
_MAX_CELL_LENGTH = 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def header_of(book: Book) -> list[str]:
    return [*output_names(book.columns), *result_names(book.columns, book.results)]


def format_header(book: Book) -> str:
    return _line(map(_guarded, header_of(book)))


def format_row(book: Book, row: Row, results: Mapping[str, float | str | None]) -> str:
    """`results` is keyed by `book.results`; what it lacks is left empty."""
    return _line([*map(_guarded, _copied(book, row)), *(_result(results.get(name)) for name in book.results)])


def column_values(book: Book, place: int) -> list[Any]:
    """A column of the input, where values have types. Text becomes numbers only if all its cells are plain ones."""
    term = book.terms[place]
    cells = [_pointed(book, row, term, row.cells[place]) for row in book.rows]
    filled = [cell for cell in cells if isinstance(cell, Typed) or not is_empty(cell)]
    if not filled or not all(not isinstance(cell, Typed) and _PLAIN_NUMBER.fullmatch(cell.strip()) for cell in filled):
        return list(map(value_of, cells))
    return [None if is_empty(cell) else json.loads(cell.strip()) for cell in cells]


def earlier_results(path: str, book: Book) -> list[list[str]] | None:
    """The result cells of each row, or None if the file is not this book's output."""
    return (_results_in_workbook if is_workbook(path) else _results_in_csv)(path, book)


def _results_in_csv(path: str, book: Book) -> list[list[str]] | None:
    usual_limit = csv.field_size_limit(MAX_LINE_LENGTH)
    try:
        with open(path, encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
    except (OSError, ValueError, csv.Error):
        return None
    finally:
        csv.field_size_limit(usual_limit)
    inputs, ours = len(book.columns), list(map(_guarded, header_of(book)))
    # An earlier release wrote nothing after the status.
    if header not in (ours, ours[: inputs + RESULT_COLUMNS.index("status") + 1]) or len(rows) != len(book.rows):
        return None
    for cells, row in zip(rows, book.rows):
        if len(cells) != len(header) or cells[:inputs] != list(map(_guarded, _copied(book, row))):
            return None
    return [cells[inputs:] for cells in rows]


def _copied(book: Book, row: Row) -> Iterable[str]:
    return (_pointed(book, row, term, cell) if term else cell for term, cell in zip(book.terms, row.cells))


def _pointed(book: Book, row: Row, term: str | None, cell: str) -> str:
    if "," not in cell or term not in TERMS or not row.values or isinstance(cell, Typed):
        return cell
    try:
        return _with_points(term, cell, parse_in_file(term, cell, book.decimal_comma))
    except InputError:
        return cell


def _result(value: float | str | None) -> str:
    if value is None:
        return ""
    # float() first: the repr of a NumPy scalar names its type.
    return _guarded(" ".join(value.splitlines())) if isinstance(value, str) else repr(float(value))


def _with_points(term: str, cell: str, value: Any) -> str:
    """The spelling nearest to the cell's own that has no decimal comma."""
    pointed = re.sub(r",(?=[0-9])", ".", cell)
    # In '1.234,5' the comma marks decimals, but cannot simply become a point.
    must_change = isinstance(value, float) and decimal_mark(cell) == ","
    for text in (pointed,) if must_change else (pointed, cell):
        try:
            if parse_value(term, text) == value:
                return text
        except InputError:
            continue
    return cell_of(term, value)


def _guarded(text: str) -> str:
    """With an apostrophe first, if a spreadsheet would run the text as a formula."""
    bare = text.strip()
    if _SIGNED_NUMBER.fullmatch(bare):
        return text
    return f"'{text}" if bare.startswith(_FORMULA_STARTS) or (bare and text[0] in "\t\r") else text


def _line(cells: Iterable[str]) -> str:
    buffer = io.StringIO()
    # The writer quotes only the characters of its own line end, so it needs both.
    csv.writer(buffer, lineterminator="\r\n").writerow(cells)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def is_workbook(path: PathLike | None) -> bool:
    if str(path).lower().endswith((".xls", ".xlsm", ".xlsb", ".ods")):
        raise InputError(f"cannot write a workbook like '{path}'. End its name in .xlsx or .csv.")
    return str(path).lower().endswith(".xlsx")


def check_fits(book: Book) -> None:
    for row in book.rows:
        if max(map(len, row.cells)) > _MAX_CELL_LENGTH:
            raise InputError(
                f"line {row.line} has a cell longer than the {_MAX_CELL_LENGTH:,} characters that a workbook holds. "
                "Write CSV instead."
            )


def write_workbook(path: PathLike, book: Book, results: Sequence[Mapping[str, Any]]) -> None:
    import openpyxl

    workbook, packed = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = workbook.create_sheet("prices")
    sheet.freeze_panes = "A2"
    try:
        sheet.append([_cell(sheet, name) for name in header_of(book)])
        for row, inputs, each in zip(book.rows, _inputs(book), results):
            copied = (_cell(sheet, value, written) for value, written in zip(inputs, row.cells))
            sheet.append([*copied, *(_cell(sheet, each.get(name)) for name in book.results)])
        workbook.save(packed)
    except OSError as failure:
        cause = f"{failure.strerror or failure} in {tempfile.gettempdir()}"
        raise WriteError(f"cannot write '{path}': {cause}, where a workbook is put together.") from None
    with whole_file(path) as draft:
        draft.write(packed.getbuffer())


def _results_in_workbook(path: str, book: Book) -> list[list[str]] | None:
    try:
        header, *rows = first_sheet(path, read_bytes(path, "workbook", 10 * MAX_BYTES))
    except (InputError, ValueError):
        return None
    inputs, width = len(book.columns), len(header_of(book))
    rows = [row + [""] * (width - len(row)) for row in rows]
    ours = ([_comparable(cell_of("", _storable(value))) for value in row] for row in _inputs(book))
    is_ours = len(rows) == len(book.rows) and list(map(_comparable, header)) == list(map(_comparable, header_of(book)))
    if not is_ours or any(list(map(_comparable, row[:inputs])) != expected for row, expected in zip(rows, ours)):
        return None
    return [row[inputs:] for row in rows]


def _inputs(book: Book) -> Iterator[tuple[Any, ...]]:
    return zip(*(column_values(book, place) for place in range(len(book.columns))))


def _comparable(cell: str) -> str:
    """Without what a workbook does not keep: a number's last digits, a time's microseconds, and line ends."""
    value = getattr(cell, "value", None)
    if isinstance(value, date):
        return cell[:10]
    return f"{value:.12g}" if type(value) in (int, float) else " ".join(_NOT_IN_XML.sub(" ", cell).split())


def _storable(value: Any) -> Any:
    if isinstance(value, datetime):
        return value.replace(tzinfo=None)
    # A workbook's numbers have 15 digits, so a longer id is kept as text.
    limit = 10**15 if isinstance(value, int) else math.inf
    if value is None or isinstance(value, date) or (isinstance(value, int | float) and abs(value) < limit):
        return value
    return _NOT_IN_XML.sub(" ", str(cell_of("", value)))


def _cell(sheet: Any, value: Any, written: str = "") -> Any:
    from openpyxl.cell import WriteOnlyCell

    value = _storable(value)
    # The zeros of 1.10 and the sign of 5% are shown as they were written.
    shape = re.fullmatch(r"-?\d+\.(\d*0)|-?\d+\.?(\d*)(%)", written) if type(value) in (int, float) else None
    if not (shape or isinstance(value, str)):
        return value
    cell = WriteOnlyCell(sheet, value)
    if shape:
        cell.number_format = f"0.{'0' * len(shape[1] or shape[2])}".rstrip(".") + (shape[3] or "")
    else:
        cell.data_type = "s"  # even if it starts with =
    return cell
