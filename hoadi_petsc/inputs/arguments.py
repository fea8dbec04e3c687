"""What the user says about a table, beside what it says itself: flags, or the keywords that stand for them."""

import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.frames import table_of
from hoadi_petsc.inputs.values import cell_of, parse_payoff_name, parse_value
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.vocabulary import TERMS, overridden
from hoadi_petsc.text import checks
from hoadi_petsc.text.numerals import AMOUNTS, parse_number
from hoadi_petsc.text.tables import Table

_T = TypeVar("_T")
_IN_PYTHON = (
    "In Python, a flag is a keyword, --column NAME=HEADER is columns={NAME: HEADER}, "
    "--unit NAME=FACTOR is units={NAME: FACTOR}, and --ignore is ignore=[...]."
)
QUOTE_PARTS = ("price", "bid", "ask", "implied_vol", "bid_vol", "ask_vol")


class Factor(NamedTuple):
    """What --unit multiplies a column by: a number, perhaps times the row's spot or forward."""

    number: Fraction = Fraction(1)
    of: str = ""

    @classmethod
    def parse(cls, name: str, value: Any) -> "Factor":
        """From a number, or from text like 0.001, 1/365, spot and spot/100."""
        if isinstance(value, Factor):
            return value
        text, number, of = cell_of(name, value), Fraction(1), ""
        try:
            for sign, part in re.findall(r"([*/])([^*/]*)", f"*{text}" if len(text) < 100 else "*"):
                if sign == "*" and not of and names.key_of(part) == part.strip().lower() in ("spot", "forward"):
                    of = names.key_of(part)
                else:
                    size = Fraction(repr(checks.positive(name, parse_number(name, part))))
                    number = number * size if sign == "*" else number / size
            checks.positive(name, number)
        except InputError:
            raise InputError(
                f"the unit of {name} must be a factor above zero, like 0.001, 1/365, spot or spot/100, "
                f"but is {checks.shown(value)}."
            ) from None
        return cls(number, of)

    def __str__(self) -> str:
        if self.number.numerator == 1 and self.number != 1 and (self.of or str(self.number.denominator).strip("10")):
            return f"{self.of or 1}/{self.number.denominator}"
        number = f"{float(self.number):.12g}" if Fraction(f"{float(self.number):.12g}") == self.number else self.number
        return self.of if self.of and self.number == 1 else f"{number}*{self.of}".rstrip("*")

    def times(self, other: "Factor") -> "Factor":
        return Factor(self.number * other.number, self.of or other.of)

    def scaled(self, name: str, value: float, terms: Mapping[str, Any]) -> float:
        """Rounded once, so that 95000 times 0.001 is 95. `terms` are the row's."""
        if self.of and not isinstance(terms.get(self.of), float | int):
            raise InputError(f"--unit {name}={self} needs the {self.of}. Give {flag_of(self.of)}, or a column of it.")
        product = Fraction(repr(value)) * self.number * Fraction(repr(terms[self.of]) if self.of else 1)
        return checks.number(name, product)


AS_WRITTEN = Factor()


@dataclass(frozen=True)
class ReadSettings:
    """`given` holds the flags' values, which fill in what rows lack. If it is None, nothing is required of a book.

    `columns` maps a name to the header that holds it, and `ignore` lists the headers that are only copied.
    """

    given: Mapping[str, Any] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    sheet: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    # The names in `given` that come from a case file, and give way to any column without a warning.
    defaults: Sequence[str] = ()
    units: Mapping[str, Any] = field(default_factory=dict)  # each becomes a `Factor`

    def __post_init__(self) -> None:
        for name, example in (("columns", {"days": "expiry"}), ("units", {"strike": 0.001})):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must look like {example}, but is {checks.shown(getattr(self, name))}.")
        units = {_scalable(str(name)): Factor.parse(str(name), factor) for name, factor in self.units.items()}
        if len(units) < len(self.units):
            raise InputError(f"--unit gives one term twice, among {', '.join(self.units)}. Keep one of them.")
        for name, factor in units.items():
            if factor.of and (name in ("spot", factor.of) or name not in AMOUNTS):
                raise InputError(f"--unit {name}={factor}: {name} cannot be a share of the {factor.of}. Give a number.")
        ignore = [self.ignore] if isinstance(self.ignore, str) or not hasattr(self.ignore, "__iter__") else self.ignore
        checks.assign(
            self,
            columns={str(name): str(header) for name, header in self.columns.items()},
            ignore=tuple(map(str, ignore)),
            units=units,
        )
        for name, known in (("date_order", ("dmy", "mdy")), ("decimal_mark", ("point", "comma"))):
            if (word := getattr(self, name)) is not None:
                checks.assign(self, **{name: checks.choice(name, {".": "point", ",": "comma"}.get(word, word), known)})

    @property
    def flags(self) -> Mapping[str, Any]:
        return self.given or {}

    @property
    def declared(self) -> set[str]:
        """The keys of the headers that are said to hold something."""
        return {names.key_of(header) for header in self.columns.values()}

    def header_weight(self, cell: str) -> float:
        key = names.key_of(cell)
        if names.term_of(cell) or key in self.declared:
            return 1
        is_usual = names.likely_term(cell) or key in names.QUOTE_WORDS or key in ("calls", "puts", "symbol")
        return 0.4 if is_usual and key not in ("call", "put", "american", "european") else 0

    def choices(self) -> dict[str, Any]:
        """All that was said, in a form that two runs can compare."""
        said = {name: value for name, value in vars(self).items() if value and name != "given"}
        return {**self.flags, **said}


def _scalable(written: str) -> str:
    known = [name for name, term in TERMS.items() if term.kind in ("number", "piecewise", "time")] + [*QUOTE_PARTS]
    name = names.term_of(written) or "_".join(names.words_of(written))
    if name not in known:
        hint = checks.nearest(written, known)
        raise InputError(f"--unit needs the name of a number, such as strike, but has {checks.shown(written)}.{hint}")
    return name


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


@contextmanager
def explaining_flags() -> Iterator[None]:
    try:
        yield
    except InputError as fault:
        raise InputError(f"{fault}\n{_IN_PYTHON}" if " --" in str(fault) else str(fault)) from None


def given_terms(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords' values, read as flags are."""
    wholes = [value for key, value in keywords.items() if (key, type(value)) in (("model", Model), ("market", Market))]
    given: dict[str, Any] = {}
    for key, value in keywords.items():
        if any(value is whole for whole in wholes):
            continue
        if not (name := names.term_of(key)):
            raise InputError(f"unknown keyword '{key}'.{checks.nearest(key, [*TERMS, 'columns', 'ignore', 'units'])}")
        if name in given:
            raise InputError(f"{key} is another name for {name}, which is given already. Keep one of them.")
        text = cell_of(name, value)
        if text.startswith("[") and TERMS[name].kind in ("number", "time", "word", "date"):
            raise InputError(f"the keyword {key} takes one value. For one on each row, make it a column of rows.")
        # A NaN rate is a failure upstream, not a wish for the default.
        if name == "payoff" and names.key_of(key) != name and value is not None:
            given[name] = parse_payoff_name(text)
        elif text or (value is not None and not name.endswith(("barrier", "date_rules", "parameters"))):
            given[name] = parse_value(name, text or str(value))
    parts = {name: value for whole in wholes for name, value in vars(whole).items() if value is not None}
    return overridden(parts, given)


def agreed(
    comm: Any, rows: Any, prepare: Callable[[], tuple[ReadSettings, _T]], disagreement: str, with_index: bool = False
) -> tuple[str | Table | None, ReadSettings, _T]:
    """This rank's rows and choices, once all ranks are known to have the same. Collective.

    Ranks after the first may have None for `rows`.
    """
    try:
        reading, more = prepare()
        is_path = isinstance(rows, str | os.PathLike)
        source = None if rows is None and comm.rank > 0 else os.fspath(rows) if is_path else table_of(rows, with_index)
        if comm.size == 1:
            return source, reading, more
        mine: Any = source and zlib.crc32(ascii(source).encode()), ascii((sorted(reading.choices().items()), more))
    except InputError as fault:
        mine = fault
    everyones = comm.allgather(mine)
    for each in everyones:
        if isinstance(each, InputError):
            raise each
    if any(table not in (None, everyones[0][0]) or choices != everyones[0][1] for table, choices in everyones):
        raise InputError(disagreement)
    return source, reading, more
