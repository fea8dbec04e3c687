"""Whether the cells of each line stand under their headers."""

import re
from collections import Counter

from hoadi_petsc.files.inputs.numerals import AMBIGUOUS
from hoadi_petsc.files.inputs.remarks import filled
from hoadi_petsc.files.inputs.result_columns import result_of
from hoadi_petsc.files.inputs.table import Record, Table
from hoadi_petsc.problem.checks import shown

_RAGGED = "cells do not line up with the header"


class Alignment:
    def __init__(self, table: Table, records: list[Record]) -> None:
        header = table.header.cells
        lengths = Counter(len(record.cells) for record in records)
        width = len(filled(header))
        if set(lengths) == {len(header)}:
            # A spreadsheet saves a rectangle, in which remarks may stand under no name.
            width = max(width, *(len(filled(record.cells)) for record in records))
        self.headers = header[:width]
        # Trailing separators are harmless only if they are the rule: one more may be a split number.
        usual = lengths.most_common(1)[0][0]
        self._length = len(header) if len(header) in lengths or usual < width else usual
        self._may_split = table.delimiter == "," and self._length > len(header)
        self._statuses = [index for index, column in enumerate(self.headers) if result_of(column) == "status"]

    def fitted(self, cells: list[str]) -> list[str]:
        """One cell for each header."""
        width = len(self.headers)
        return cells if len(cells) == width else cells[:width] + [""] * (width - len(cells))

    def fault(self, cells: list[str]) -> str | None:
        width = len(self.headers)
        surplus = filled(cells[width:])
        if len(cells) == self._length and not surplus and not (self._may_split and _has_split_number(cells)):
            return None
        expected = width if len(cells) == self._length else self._length
        start = f"the {_RAGGED}: there are {len(cells)}, not {expected}"
        if len(cells) < expected:
            return f"{start}. Give every column a cell, even an empty one."
        rest = f", with {shown(' '.join(surplus))} left over" if surplus else ""
        return f"{start}{rest}. Quote a cell that holds the separator, or remove the extra one."

    def was_unreadable(self, cells: list[str]) -> bool:
        """Our output is a rectangle with decimal points, which would hide two faults from a second run."""
        statuses = (cells[index] for index in self._statuses if index < len(cells))
        return any(_RAGGED in status or f"{AMBIGUOUS}: " in status for status in statuses)


def _has_split_number(cells: list[str]) -> bool:
    line = ",".join(cells)
    return "." not in line and re.search(r"(^|,)-?0,\d", line) is not None
