"""A book's columns: those that it has, with their cells, and those that pricing adds."""

import itertools
import re
import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from enum import IntEnum
from functools import cached_property
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import AS_WRITTEN, Factor
from hoadi_petsc.inputs.names import INDIRECT
from hoadi_petsc.inputs.symbols import Contract, contract_in, parse_symbol
from hoadi_petsc.inputs.values import SWITCH_WORDS, Typed, is_formula, parse_in_file, parse_payoff_name
from hoadi_petsc.problem.vocabulary import SENSITIVITIES, words_in
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.dates import parse_tenor
from hoadi_petsc.text.numerals import AMBIGUOUS, is_empty, is_number, parse_number, tidy, with_either_mark
from hoadi_petsc.text.tables import Record

SYMBOL = "symbol"
_SAMPLE = 200
_FAILED = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_LEADING = ("price", "error", "delta", "gamma", "time_decay", "vega", "vanna", "volga", "status")
# A book's own column keeps its name against these, which take a number instead.
_YIELDING = ("model_vol",)
RESULT_COLUMNS = (*_LEADING, *_YIELDING)


class Basis(IntEnum):
    """Why a column is taken for something, the strongest reason first. A flag stands between NAMED and LIKELY."""

    DECLARED = 0
    NAMED = 1
    LIKELY = 2
    SYMBOL = 3


@dataclass(eq=False)
class Column:
    """`name` is a term, one of `INDIRECT` or `SYMBOL`. It is None if the column is only copied."""

    index: int
    header: str
    records: list[Record] = field(repr=False)
    # In a chain, "call" or "put" if it belongs to one side. `label` is the header without that word.
    side: str | None = None
    label: str = ""
    name: str | None = None
    basis: Basis = Basis.NAMED
    unit: str = ""
    is_ignored: bool = False
    is_greek: bool = False
    # For every row that has a cell in it.
    warning: str | None = None
    # In a file of quotes, the part of a quote that it holds. It then has no `name`.
    quote: str | None = None
    # Likewise, if it is not fitted but only checks the quotes that are.
    check: str | None = None
    factor: Factor | None = None
    # The one of the user's own numbers that it holds. Its name is then "parameters".
    parameter: str | None = None

    def __str__(self) -> str:
        return f"column {shown(self.header.strip())}" if self.header.strip() else f"column {self.index + 1}"

    @property
    def key(self) -> str:
        return names.key_of(self.label)

    @property
    def terms(self) -> tuple[str, ...]:
        """The terms that its cells give."""
        if self.name == SYMBOL:
            return Contract._fields
        return (INDIRECT[self.name][0] if self.name in INDIRECT else self.name,) if self.name else ()

    @property
    def as_argument(self) -> str:
        """How --column and --ignore name it."""
        header = " ".join(self.header.split())
        return shlex.quote(header if 0 < len(header) < 60 else f"#{self.index + 1}")

    def remedies(self, *meanings: str) -> str:
        declarations = " or ".join(f"--column {name}={self.as_argument}" for name in meanings)
        return f"Say what it is with {declarations}, or only copy it with --ignore {self.as_argument}."

    def cell(self, record: Record) -> str:
        return record.cells[self.index] if self.index < len(record.cells) else ""

    @cached_property
    def distinct(self) -> list[str]:
        """Its filled cells, each once."""
        return [cell for cell in dict.fromkeys(map(self.cell, self.records)) if not is_empty(cell)]

    @cached_property
    def sample(self) -> list[str]:
        return self.distinct[:: len(self.distinct) // _SAMPLE + 1]

    @cached_property
    def has_gaps(self) -> bool:
        return any(map(is_empty, set(map(self.cell, self.records))))

    @cached_property
    def numbers(self) -> list[float]:
        """The different numbers in its sample, roughly, since the file's decimal mark is not known yet."""
        return list({number for cell in self.sample if (number := rough_number(cell)) is not None})

    @cached_property
    def holds_symbols(self) -> bool:
        return not self.numbers and any(map(contract_in, self.sample))

    @cached_property
    def holds_dates(self) -> bool:
        """Whether most of its cells are dates, or hold some. Ask only once it has a name."""
        return 2 * sum(contains(value, date) for value in self.values(self.sample)) > len(self.sample)

    @property
    def has_failed(self) -> bool:
        """Whether its cells are a spreadsheet's formulas that gave no value, and so cannot show what it holds."""
        return 2 * sum(is_formula(cell) or bool(_FAILED.fullmatch(cell)) for cell in self.sample) > len(self.sample)

    def fits(self, name: str) -> bool:
        """Whether most of its cells can be read as this."""
        count = 0
        for cell in self.sample:
            try:
                count += bool(read_cell(name, cell, "", False, False))
            except InputError as error:
                count += AMBIGUOUS in str(error) or "from 1904" in str(error)
        return count > 0 and 2 * count >= len(self.sample)

    def values(self, cells: list[str] | None = None) -> list[Any]:
        """Those of its different cells that can be read, roughly."""
        found = []
        for cell in cells or self.distinct:
            with suppress(InputError):
                found.append(self.read(cell, False, False)[self.terms[-1]])
        return found

    def read(self, cell: str, decimal_comma: bool | None, day_first: bool | None) -> dict[str, Any]:
        """The terms that a filled cell gives, before they are `scaled`."""
        if self.parameter:
            mark = False if isinstance(cell, Typed) else decimal_comma
            return {"parameters": {self.parameter: with_either_mark(parse_number, self.parameter, cell, mark)}}
        if self.name == "payoff" and (self.key == "payoff" or self.basis == Basis.DECLARED) and _is_expression(cell):
            return {"payoff": parse_in_file("payoff", cell, decimal_comma)}
        if self.factor in (None, AS_WRITTEN) or is_formula(cell):
            return read_cell(str(self.name), cell, self.unit, decimal_comma, day_first)
        return {str(self.name): self.unscaled(str(self.name), cell, decimal_comma)}

    def unscaled(self, name: str, cell: str, decimal_comma: bool | None) -> float:
        """A factor with a number stands for the unit, in place of the header's. 90% may be a share of the spot."""
        is_share = self.factor is not None and self.factor.number == 1
        if not is_share if "%" in cell else rough_number(cell, name) is None:
            raise InputError(f"{name} is {shown(cell.strip())}, but --unit {name}={self.factor} needs a plain number.")
        label = f"the share in {name}" if "%" in cell else name
        number = with_either_mark(parse_number, label, cell, False if isinstance(cell, Typed) else decimal_comma)
        return (
            float(f"{Decimal(repr(number)).scaleb(-2)}")
            if is_share and self.unit == "%" and "%" not in cell
            else number
        )

    def scaled(self, values: dict[str, Any], row: Mapping[str, Any]) -> dict[str, Any]:
        if not self.factor or self.factor == AS_WRITTEN:
            return values
        return {name: self.factor.scaled(name, value, row) for name, value in values.items()}


def _is_expression(cell: str) -> bool:
    """In a book, a bare number or name is a code for a payoff, and never a formula."""
    return bool(words_in(cell)) and not (cell.strip().isidentifier() or is_formula(cell) or is_number(cell))


def supplied(columns: list[Column], flags: Mapping[str, Any]) -> set[str]:
    """The terms that a column or a flag gives."""
    terms = {*flags, *(term for column in columns for term in column.terms)}
    return terms | {"maturity", "days"} if terms & {"maturity", "days"} else terms


def contains(value: Any, kind: Any) -> bool:
    """Whether the value is of this kind, or is a list with one in it."""
    return any(contains(item, kind) for item in value) if isinstance(value, list) else isinstance(value, kind)


def rough_number(cell: str, name: str = "") -> float | None:
    for decimal_comma in (False, True):
        with suppress(InputError):
            return parse_number(name, cell, decimal_comma)
    return None


def read_cell(name: str, cell: str, unit: str, decimal_comma: bool | None, day_first: bool | None) -> dict[str, Any]:
    """The terms that a filled cell gives. `unit` is the header's."""
    if name == SYMBOL:
        if not (contract := parse_symbol(cell, day_first)):
            raise InputError(f"{shown(cell.strip())} is no option symbol like XYZ270618C00100000.")
        return contract._asdict()
    if name in INDIRECT:
        term, if_true, if_false = INDIRECT[name]
        if (truth := (SWITCH_WORDS | {"-1": False, "-1.0": False}).get(tidy(cell).lower())) is None:
            raise InputError(f"{name} must be true or false, but is {shown(cell.strip())}.")
        return {term: if_true if truth else if_false}
    if isinstance(cell, Typed):
        decimal_comma = False
    elif is_formula(cell):
        raise InputError(f"{name} is the formula {shown(cell)}, with no value. Calculate and save it in a spreadsheet.")
    if unit and is_number(cell) and "%" not in cell:
        number = Decimal(repr(parse_number(name, cell, bool(decimal_comma))))
        cell, decimal_comma = f"{number / 100:f}%" if unit == "bp" else f"{number:f}{unit}", False
    elif name == "days" and isinstance(span := parse_tenor(cell), timedelta):
        return {name: span / timedelta(days=1)}
    value = parse_payoff_name(cell) if name == "payoff" else parse_in_file(name, cell, decimal_comma, day_first)
    if isinstance(value, date) and getattr(cell, "counts_from_1904", False) and float(cell) < 1e5:
        raise InputError(
            f"{name} is the day number {cell}, in a workbook that counts days from 1904. Format it as a date."
        )
    return {name: value}


def sensitivity_columns(parameters: Iterable[str]) -> tuple[str, ...]:
    """They follow RESULT_COLUMNS where they are asked for, and yield too."""
    values = [f"d_{name}" for name in parameters]
    return (*values, *(f"{column}_error" for column in values))


_RESULTS = {names.key_of(column): column for column in (*RESULT_COLUMNS, *sensitivity_columns(SENSITIVITIES))}


def result_of(column: str) -> str | None:
    """The result that a column of an earlier output held, such as 'price' for 'input_2_price'."""
    return _RESULTS.get(re.sub(r"^input\d*", "", names.key_of(column)))


def _own_sensitivity(column: str) -> str | None:
    """That to a parameter of the user's, such as d_nu. Only its place among the results shows that it is one."""
    return found[1] if (found := re.fullmatch(r"(?:input_(?:\d+_)?)?(d_\w+)", column.strip())) else None


def earlier_results(columns: list[str]) -> set[int]:
    """The places of the columns that an earlier run added."""
    results = tuple(result_of(column) or _own_sensitivity(column) for column in columns)
    places: set[int] = set()
    for start in range(len(results)):
        if results[start : start + len(_LEADING)] == _LEADING:
            places.update(itertools.takewhile(lambda place: results[place], range(start, len(results))))
    return places


def output_names(columns: list[str]) -> list[str]:
    """The copied columns' names. One that is named like a result gives way, so that 'price' is always ours."""
    taken, ours = {names.key_of(column) for column in columns}, earlier_results(columns)
    renamed = []
    for place, column in enumerate(columns):
        result = _RESULTS.get(names.key_of(column)) or (column if column == _own_sensitivity(column) else None)
        if result and (result in _LEADING or place in ours):
            candidates = (f"input_{count}_{result}" for count in itertools.count(2))
            column = _first_free(itertools.chain([f"input_{result}"], candidates), taken)
        renamed.append(column)
    return renamed


def result_names(columns: list[str], results: Iterable[str] = RESULT_COLUMNS) -> list[str]:
    """The names of the results beside these columns."""
    taken = {names.key_of(column) for column in output_names(columns)}
    return [
        _first_free(itertools.chain([result], (f"{result}_{count}" for count in itertools.count(2))), taken)
        for result in results
    ]


def _first_free(candidates: Iterable[str], taken: set[str]) -> str:
    name = next(candidate for candidate in candidates if names.key_of(candidate) not in taken)
    taken.add(names.key_of(name))
    return name
