"""From a line of a book to its rows, each term taken from the best of the columns and flags that give it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from hoadi_petsc.books.columns import SYMBOL, Basis, Column, supplied
from hoadi_petsc.books.formulas import withdraw_idle_parameters
from hoadi_petsc.books.layout import SIDES, Alignment
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import ReadSettings, flag_of
from hoadi_petsc.inputs.symbols import Contract, is_adjusted, may_be_thousandths
from hoadi_petsc.inputs.values import Typed, cell_of, path_in
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.dates import Calendar, as_typed
from hoadi_petsc.text.numerals import AMBIGUOUS, is_empty
from hoadi_petsc.text.tables import Record

_FARTHEST_STRIKE = 100  # in spots


class Source(NamedTuple):
    """A value for a term, from a column or, if that is None, from a flag."""

    name: str
    value: Any
    column: Column | None

    def __str__(self) -> str:
        value = f"{self.value:g}" if isinstance(self.value, float) else str(self.value)[:40]
        value = as_typed(self.value) if isinstance(self.value, date) else value
        return f"{self.name} {value} of {self.column}" if self.column else f"{flag_of(self.name)} {value}"


class Values(NamedTuple):
    values: dict[str, Any]
    faults: list[str]
    warnings: list[str]


class Sources:
    """Where several columns, or a column and a flag, give one term, the best is used and the others check it."""

    def __init__(
        self,
        columns: list[Column],
        reading: ReadSettings,
        decimal_comma: bool | None,
        day_first: bool | None,
        path: str | Path = "",
    ) -> None:
        self._flags, self._marks, self._path = reading.flags, (decimal_comma, day_first), path
        self._used = sorted((column for column in columns if column.name), key=_precedence)
        self._symbols = [column for column in self._used if column.name == SYMBOL]
        self._warning = [column for column in columns if column.warning]
        flags = (Source(name, value, None) for name, value in self._flags.items() if name not in reading.defaults)
        self._flag_for = {_quantity(flag.name): flag for flag in flags}
        self._known: dict[tuple[int, str, bool], list[Source] | str] = {}

    def read(self, cells: list[str], side: str | None) -> Values:
        best: dict[str, Source] = {}
        faults, others, parameters = [], [], dict[str, float]()
        for column in self._used:
            if column.side not in (None, side):
                continue
            found = self._sources(column, cells[column.index])
            if column.factor and not isinstance(found, str):
                found = self._scaled(column, found, best)
            if isinstance(found, str):
                if not all(self._is_covered(_quantity(term), column, best) for term in column.terms):
                    faults.append(found)
                continue
            if column.name == "parameters":
                for table in (source.value for source in found):
                    faults += [f"the parameter {name} is given twice. Keep one." for name in table.keys() & parameters]
                    parameters |= table
                continue
            for source in found:
                quantity = _quantity(source.name)
                if self._is_covered(quantity, column, best):
                    others.append((best.get(quantity) or self._flag_for[quantity], source))
                else:
                    best[quantity] = source
        values = {source.name: source.value for source in best.values()}
        if parameters or self._flags.get("parameters"):
            values["parameters"] = parameters
            withdraw_idle_parameters(values, self._flags, {each.parameter for each in self._used if each.parameter})
        others += [(best[key], flag) for key, flag in self._flag_for.items() if key in best and _collides(best[key])]
        warnings = [str(column.warning) for column in self._warning if not is_empty(cells[column.index])]
        warnings += [_disagreement(*pair) for pair in others if not self._agree(*pair, values)]
        read = Values(values, faults, warnings)
        if self._symbols:
            self._check_symbols(cells, side, best, read)
        return read

    def _sources(self, column: Column, cell: str) -> list[Source] | str:
        """What the cell gives, or why it cannot be read. Most cells of a book repeat the row above."""
        key = column.index, cell, isinstance(cell, Typed)
        if key not in self._known:
            try:
                text = path_in(self._path, str(column.name), cell)
                values = {} if is_empty(cell) else column.read(text, *self._marks)
                self._known[key] = [Source(name, value, column) for name, value in values.items()]
            except InputError as error:
                remedy = " Or give --decimal-mark point or comma." * (f"{AMBIGUOUS}: '" in str(error))
                if "cannot be a percentage" in str(error) and column.name not in ("spot", "tol"):
                    remedy = f" If it is a share of the spot, give --unit {column.name}=spot."
                self._known[key] = f"{error}{remedy}"
        return self._known[key]

    def _scaled(self, column: Column, found: list[Source], best: dict[str, Source]) -> list[Source] | str:
        known = {**self._flags, **{name: source.value for name, source in best.items()}}
        try:
            return [
                Source(each.name, column.scaled({each.name: each.value}, known)[each.name], column) for each in found
            ]
        except InputError as error:
            return str(error)

    def _check_symbols(self, cells: list[str], side: str | None, best: dict[str, Source], found: Values) -> None:
        strike, spot = best.get("strike"), found.values.get("spot", self._flags.get("spot", 0))
        for column in (each for each in self._symbols if each.side in (None, side)):
            cell = cells[column.index]
            if (
                strike
                and strike.column is column
                and strike.value > _FARTHEST_STRIKE * spot > 0
                and may_be_thousandths(cell)
            ):
                found.faults.append(
                    f"the strike of {shown(cell.strip())} is unclear: {strike.value:g} is far from the spot {spot:g}, "
                    "and may be in thousandths. Check the spot, or give a column strike."
                )
            with suppress(InputError):
                if is_adjusted(cell, self._marks[1]):
                    found.warnings.append(
                        f"{column} marks an adjusted contract, which may deliver other shares or cash, but it is taken "
                        "for a plain one. Check that the spot is that of what it delivers."
                    )

    def _is_covered(self, quantity: str, column: Column, best: dict[str, Source]) -> bool:
        return quantity in best or (quantity in self._flag_for and column.basis > Basis.NAMED)

    def _agree(self, used: Source, other: Source, values: dict[str, Any]) -> bool:
        if used.value == other.value and used.name == other.name:
            return True
        if used.name == "payoff":
            return used.value.endswith(other.value)  # a symbol does not tell a digital
        if _quantity(used.name) != "maturity":
            return False
        has_date = isinstance(used.value, date) or isinstance(other.value, date)
        if used.column and other.column and not has_date:
            return True  # beside years, days may count anything
        known = {**self._flags, **values}
        try:
            calendar = Calendar.of(known.get("valuation_date"), known.get("day_count"))
            first, second = (
                calendar.years_in(each.value) if each.name == "days" else calendar.years("", each.value)
                for each in (used, other)
            )
        except InputError:
            return not (isinstance(used.value, date) and isinstance(other.value, date))
        # Day counts differ, and so do the last day of trading and the day of expiry.
        return math.isclose(first, second, rel_tol=0.03 * has_date + 1e-9, abs_tol=3 / 365 * has_date)


def _quantity(name: str) -> str:
    return "maturity" if name == "days" else name


def _precedence(column: Column) -> tuple[bool, int, bool, int, int, bool]:
    """Of maturities, years come before a date, and a date before days, which may be trading days.

    The spot and the forward come first, since other columns may be shares of them.
    """
    form = 2 if column.name == "days" else int(column.name == "maturity" and column.holds_dates)
    rank = {"spot": 0, "forward": 1}.get(str(column.name), 2)
    return column.name == SYMBOL, rank, column.basis != Basis.DECLARED, form, column.basis, bool(column.side)


def _collides(source: Source) -> bool:
    """Whether a flag for this term would be lost. A word shows what it means, and a flag may be there to fill gaps."""
    column = source.column
    if column is None or column.basis == Basis.DECLARED or TERMS[source.name].kind == "word":
        return False
    return not (column.has_gaps and column.key == names.key_of(source.name))


def _disagreement(used: Source, other: Source) -> str:
    if used.column and not other.column:
        header = used.column.as_argument
        remedy = f"Drop the flag, or give --column {used.name}={header} or --ignore {header}."
    else:
        remedy = f"If that is right, give --ignore {other.column and other.column.as_argument}."
    return f"{used} is used, not {other}. {remedy}"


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
