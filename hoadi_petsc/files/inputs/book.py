"""Books: one option on each row of a CSV file."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.columns import column_notes, result_of, second_header, terms_of
from hoadi_petsc.files.inputs.numerals import AMBIGUOUS, is_number, tidy
from hoadi_petsc.files.inputs.table import Record, Table, split_table
from hoadi_petsc.files.inputs.text import read_text
from hoadi_petsc.files.inputs.values import parse_in_file, uses_decimal_comma
from hoadi_petsc.problem.checks import shown

MAX_BYTES = 50 * 10**6
# An id such as #12, or a spreadsheet's failed cell.
_HASHED_CELL = re.compile(r"#(\d+|N/A|[A-Z/0]+[!?])")
_RAGGED = "cells do not line up with the header"


@dataclass(frozen=True)
class Row:
    """`values` holds the cells that could be read. A row with a `fault` must not be priced."""

    line: int
    cells: list[str]
    values: dict[str, Any]
    fault: str | None


@dataclass(frozen=True)
class Book:
    """`terms` has each column's canonical name, or None where the column passes through."""

    columns: list[str]
    terms: list[str | None]
    rows: list[Row]
    notes: list[str]


def read_book(path: str | Path) -> Book:
    """A fault of the whole file raises InputError; a fault of one row is kept in that row."""
    text = read_text(path, "CSV", MAX_BYTES)
    table = split_table(path, text.content)
    terms = terms_of(path, table)
    records, skipped = _without_remarks(path, table, terms)
    if not records:
        raise InputError(f"{path} has a header on line {table.header.line}, but no rows. Add a row for each option.")
    reader = _RowReader(table, terms, records)
    notes = text.notes + column_notes(reader.columns, reader.terms)
    if reader.decimal_comma:
        notes.append("numbers were read with decimal commas.")
    if skipped:
        more = f" and {len(skipped) - 10:,} more" if len(skipped) > 10 else ""
        listed = ", ".join(map(str, skipped[:10]))
        notes.append(f"skipped as a title, a comment or a repeated header: line {listed}{more}.")
    return Book(reader.columns, reader.terms, [reader.row(record) for record in records], notes)


def _without_remarks(path: str | Path, table: Table, terms: list[str | None]) -> tuple[list[Record], list[int]]:
    """The records that are options, and the lines of those that are not."""
    records, skipped = [], [title.line for title in table.titles]
    header = [names.key_of(cell) for cell in _filled(table.header.cells)]
    for record in table.records:
        if _is_comment(record, len(header)):
            skipped.append(record.line)
        elif not _is_header(record, terms):
            records.append(record)
        elif [names.key_of(cell) for cell in _filled(record.cells)] == header:
            skipped.append(record.line)
        else:
            raise second_header(path, record)
    return records, skipped


def _is_comment(record: Record, width: int) -> bool:
    """An id may start with # too, so a line that has the cells of a row is a row."""
    first = record.cells[0].strip()
    if not first.startswith(("#", "```")) or _HASHED_CELL.fullmatch(first):
        return False
    rest = [cell for cell in record.cells[1:] if cell.strip()]
    return not rest or (len(record.cells) < width and not any(map(is_number, rest)))


def _is_header(record: Record, terms: list[str | None]) -> bool:
    used = [cell for term, cell in zip(terms, record.cells) if term]
    if any(map(is_number, used)):
        return False
    return sum(names.term_of(cell) is not None for cell in used) >= min(2, max(1, len(used)))


def _filled(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


class _RowReader:
    """Settles what the rows share, their length and their decimal mark, and then reads each."""

    def __init__(self, table: Table, terms: list[str | None], records: list[Record]) -> None:
        header = table.header.cells
        lengths = Counter(len(record.cells) for record in records)
        width = len(_filled(header))
        if set(lengths) == {len(header)}:
            # A spreadsheet saves a rectangle, in which remarks may stand under no name.
            width = max(width, *(len(_filled(record.cells)) for record in records))
        self.columns, self.terms = header[:width], terms[:width]
        # Trailing separators are harmless only if they are the rule: one more may be a split number.
        usual = lengths.most_common(1)[0][0]
        self.length = len(header) if len(header) in lengths or usual < width else usual
        self.may_split = table.delimiter == "," and self.length > len(header)
        self.statuses = [index for index, column in enumerate(self.columns) if result_of(column) == "status"]
        sound = (record.cells for record in records if not self._was_unreadable(record.cells))
        cells = ((term, cell) for row in sound for term, cell in zip(terms, row) if term)
        self.decimal_comma = uses_decimal_comma(cells, otherwise=False if table.delimiter == "," else None)
        self.known: dict[tuple[str, str], Any] = {}

    def row(self, record: Record) -> Row:
        width = len(self.columns)
        cells = record.cells[:width] + [""] * (width - len(record.cells))
        if ragged := self._ragged(record.cells):
            return Row(record.line, cells, {}, ragged)
        values, faults = {}, []
        for term, cell in zip(self.terms, cells):
            if term and tidy(cell):
                try:
                    values[term] = self._value(term, cell)
                except InputError as error:
                    faults.append(str(error))
        if not faults and self._was_unreadable(cells):
            faults.append("an earlier run could not read this row. Check its cells, then clear its old status.")
        return Row(record.line, cells, values, " ".join(faults) or None)

    def _was_unreadable(self, cells: list[str]) -> bool:
        """Our output is a rectangle with decimal points, which would hide two faults from a second run."""
        statuses = (cells[index] for index in self.statuses if index < len(cells))
        return any(_RAGGED in status or f"{AMBIGUOUS}: " in status for status in statuses)

    def _value(self, term: str, cell: str) -> Any:
        # Most cells of a book repeat the row above.
        if (term, cell) not in self.known:
            self.known[term, cell] = parse_in_file(term, cell, self.decimal_comma)
        return self.known[term, cell]

    def _ragged(self, cells: list[str]) -> str | None:
        width = len(self.columns)
        surplus = _filled(cells[width:])
        if len(cells) == self.length and not surplus and not (self.may_split and _has_split_number(cells)):
            return None
        expected = width if len(cells) == self.length else self.length
        start = f"the {_RAGGED}: there are {len(cells)}, not {expected}"
        if len(cells) < expected:
            return f"{start}. Give every column a cell, even an empty one."
        rest = f", with {shown(' '.join(surplus))} left over" if surplus else ""
        return f"{start}{rest}. Quote a cell that holds the separator, or remove the extra one."


def _has_split_number(cells: list[str]) -> bool:
    line = ",".join(cells)
    return "." not in line and re.search(r"(^|,)-?0,\d", line) is not None
