"""From a line of a book to its rows: one, or a call and a put."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from hoadi_petsc.files.inputs.alignment import Alignment
from hoadi_petsc.files.inputs.cells import cell_of
from hoadi_petsc.files.inputs.chains import SIDES
from hoadi_petsc.files.inputs.column import SYMBOL, Column
from hoadi_petsc.files.inputs.needs import supplied
from hoadi_petsc.files.inputs.numerals import is_empty
from hoadi_petsc.files.inputs.sources import Sources
from hoadi_petsc.files.inputs.symbols import Contract
from hoadi_petsc.files.inputs.table import Record


@dataclass(frozen=True)
class Row:
    """`values` holds the cells that could be read. A row with a `fault` must not be priced."""

    line: int
    cells: list[str]
    values: dict[str, Any]
    fault: str | None
    warnings: tuple[str, ...] = ()
    # In a chain, the side whose columns are this row's.
    side: str | None = None


class RowReader:
    def __init__(
        self, columns: list[Column], alignment: Alignment, sources: Sources, flags: Mapping[str, Any], is_chain: bool
    ) -> None:
        self._alignment, self._sources, self._flags, self._is_chain = alignment, sources, flags, is_chain
        self._symbols = [column for column in columns if column.name == SYMBOL]
        plain = [column for column in columns if column.name != SYMBOL]
        self._has_exercise = "exercise" in supplied(plain, flags)
        self._is_split = is_chain and "payoff" not in supplied([each for each in columns if not each.side], flags)
        hidden = Contract._fields if self._symbols else ()
        # The output must say which option each row is.
        self.added = [
            name
            for name in Contract._fields
            if (name in hidden and name not in supplied(plain, flags)) or (name == "payoff" and self._is_split)
        ]

    def notes(self) -> list[str]:
        notes = ["each line gives two rows, its call and then its put."] if self._is_split else []
        if (self._is_chain or self._symbols) and not self._has_exercise:
            notes.append("exercise is european. Listed options on stocks and funds mostly need --exercise american.")
        return notes

    def rows(self, record: Record) -> Iterator[Row]:
        cells = self._alignment.fitted(record.cells)
        if ragged := self._alignment.fault(record.cells):
            yield Row(record.line, cells + [""] * len(self.added), {}, ragged)
            return
        for side in self._sides(cells):
            values, faults, warnings = self._sources.read(cells, side)
            if side and self._is_split:
                values.setdefault("payoff", side)
            if not faults and self._alignment.was_unreadable(cells):
                faults.append("an earlier run could not read this row. Check its cells, then clear its old status.")
            added = [cell_of(name, values.get(name)) for name in self.added]
            yield Row(
                record.line, cells + added if added else cells, values, " ".join(faults) or None, tuple(warnings), side
            )

    def _sides(self, cells: list[str]) -> tuple[str | None, ...]:
        if not self._is_chain:
            return (None,)
        if not self._is_split:
            payoff = {**self._flags, **self._sources.read(cells, None).values}.get("payoff", "")
            return ("put" if payoff.endswith("put") else "call",)
        unlisted = {column.side for column in self._symbols if is_empty(cells[column.index])}
        return tuple(side for side in SIDES if side not in unlisted) or SIDES
