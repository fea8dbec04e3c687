"""A priced book as CSV: the input's cells, then the results."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs.book import Book, Row
from hoadi_petsc.files.inputs.columns import RESULT_COLUMNS, output_names
from hoadi_petsc.files.inputs.numerals import decimal_mark
from hoadi_petsc.files.inputs.values import parse_value

_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_SIGNED_NUMBER = re.compile(r"[+-][.,]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?\s?%?")


def format_header(book: Book) -> str:
    return _line(_guarded(name) for name in (*output_names(book.columns), *RESULT_COLUMNS))


def format_row(book: Book, row: Row, results: Mapping[str, float | str | None]) -> str:
    """`results` is keyed by RESULT_COLUMNS; what it lacks is left empty."""
    copied = (
        _with_points(term, cell, row.values[term]) if term in row.values and "," in cell else cell
        for term, cell in zip(book.terms, row.cells)
    )
    return _line([*map(_guarded, copied), *(_result(results.get(name)) for name in RESULT_COLUMNS)])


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
    return json.dumps(value)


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
