"""CSV text as a header and records: finds the separator and the header, and splits the cells."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.aliases import QUOTE_WORDS
from hoadi_petsc.files.inputs.numerals import is_number
from hoadi_petsc.problem.checks import shown

MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
MAX_CELLS = 10_000_000
# Above a full worksheet, whose empty rows are sometimes saved too.
MAX_LINES = 2_000_000
MAX_LINE_LENGTH = 1_000_000
HEADER_LINES = 100
_HEADER_CHARACTERS = 100_000
_DELIMITERS = ",;\t|"


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def starts_with_hash(self) -> bool:
        return self.cells[0].lstrip().startswith("#")


class Table(NamedTuple):
    """A file's empty lines are left out. A workbook has no delimiter, and in Python every record is a row."""

    delimiter: str
    titles: list[Record]
    header: Record
    records: list[Record]
    has_remarks: bool = True


def header_merit(cells: list[str], declared: Collection[str] = ()) -> tuple[bool, float, bool, int]:
    """Highest for the line with the most known names; failing that, the most cells. `declared` are known too."""
    filled = [cell for cell in cells[:MAX_COLUMNS] if cell.strip()]
    # A row may hold a T or a K too, but among numbers.
    known = max(0, sum(_weight(cell, declared) for cell in filled) - sum(map(is_number, filled)))
    # NumPy writes its header after a #, so such a line is only the second choice.
    is_plain = not (cells and cells[0].lstrip().startswith("#"))
    return is_plain and known > 1, known, is_plain, len(filled)


def _weight(cell: str, declared: Collection[str]) -> float:
    key = names.key_of(cell)
    if names.term_of(cell) or key in declared:
        return 1
    is_usual = names.likely_term(cell) or key in QUOTE_WORDS or key in ("calls", "puts", "symbol")
    return 0.4 if is_usual and key not in ("call", "put", "american", "european") else 0


def split_table(path: str | Path, text: str, declared: Collection[str] = ()) -> Table:
    """`declared` holds the keys of headers that the user has named."""
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines. Split it.")
    lines = list(io.StringIO(text, newline=""))
    if (longest := max(map(len, lines))) > MAX_LINE_LENGTH:
        number = [len(line) for line in lines].index(longest) + 1
        raise InputError(
            f"{path}, line {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters. "
            "Give one option on each line."
        )
    delimiters = _DELIMITERS
    if stated := re.match(r'"?sep=(.)"?[\s,;]*$', lines[0], re.IGNORECASE):
        delimiters, lines[0] = stated[1].strip('"\r') or delimiters, "\n"
    # The module's own limit is below a long list of exercise times, and is shared by the whole process.
    usual_limit = csv.field_size_limit(MAX_LINE_LENGTH)
    try:
        delimiter, start = _find_header(lines, delimiters, declared)
        above = (Record(index + 1, _first_cells([line], delimiter)) for index, line in enumerate(lines[:start]))
        titles = [title for title in above if "".join(title.cells).strip()]
        records = list(itertools.islice(_records(path, lines, start, delimiter), MAX_ROWS + 2))
    finally:
        csv.field_size_limit(usual_limit)
    if not records:
        raise InputError(f"{path} has no cell filled in. Give a header, and one option on each row.")
    if len(records) > MAX_ROWS + 1:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
    return Table(delimiter, titles, records[0], records[1:])


def _first_cells(lines: list[str], delimiter: str) -> list[str]:
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " "), [])


def _find_header(lines: list[str], delimiters: str, declared: Collection[str]) -> tuple[str, int]:
    """The separator, and the header's line."""
    head = io.StringIO("".join(lines[:HEADER_LINES])[:_HEADER_CHARACTERS], newline="").readlines()

    def merit(candidate: tuple[str, int]) -> tuple[bool, float, bool, int]:
        delimiter, start = candidate
        # A header's cell may be wrapped over a few lines.
        return header_merit(_first_cells(head[start : start + 10], delimiter), declared)

    return max(((mark, start) for start in range(len(head)) for mark in delimiters), key=merit)


def _records(path: str | Path, lines: list[str], start: int, delimiter: str) -> Iterator[Record]:
    # Spaces are kept as written, unless they would hide an opening quote.
    spaced = re.compile(f'{re.escape(delimiter)} +"')
    skip_spaces = delimiter != " " and any(spaced.search(line) for line in lines if '"' in line)
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=skip_spaces)
    done, width, total = start, 0, 0
    try:
        for cells in reader:
            first, done = done, start + reader.line_num
            if len(cells) > MAX_COLUMNS:
                raise InputError(
                    f"{path}, line {first + 1} has {len(cells):,} cells; the limit is {MAX_COLUMNS:,}. "
                    "Remove the columns that are not needed."
                )
            if done > first + 1:
                _check_wrapped(lines[first:done], delimiter, skip_spaces, width)
            if "".join(cells).strip():
                width = width or len(cells)
                if (total := total + max(width, len(cells))) > MAX_CELLS:
                    raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells. Split it.")
                yield Record(first + 1, cells)
    except csv.Error:
        number = (first if done == start + reader.line_num else done) + 1
        raise InputError(
            f"{path}, line {number}: a quote in {shown(lines[number - 1].strip())} is not closed, and takes "
            'in the lines below. Close it; inside a quoted cell, write a quote as "".'
        ) from None


def _check_wrapped(lines: list[str], delimiter: str, skip_spaces: bool, width: int) -> None:
    """A record may span lines, but a stray quote must not swallow the rows below it."""
    next(csv.reader(lines, delimiter=delimiter, skipinitialspace=skip_spaces, strict=True))
    if width > 1 and sum(line.count(delimiter) >= width - 1 for line in lines) > 1:
        raise csv.Error("whole rows stand between two quotes")
