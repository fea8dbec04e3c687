"""From the text of a flag, a CSV cell or a TOML value to the plain value that `Problem.from_dict` takes.

The values of a workbook or of Python become text first, so that one set of parsers reads every source.
The modules that hold the choices and the limits load NumPy, so they are imported on first use.
"""

import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, is_dataclass
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import formulas
from hoadi_petsc.problem.vocabulary import PAYOFFS, TERMS, VARIABLES, Kind, payoff_named
from hoadi_petsc.text import checks, dates
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.dates import DAY_COUNTS, plain_time
from hoadi_petsc.text.numerals import (
    is_number,
    items_of,
    parse_number,
    shows_decimal_comma,
    tidy,
    unbracketed,
    unclear_commas,
    with_either_mark,
)

# A spreadsheet saves its truth values in its own language.
SWITCH_WORDS = {
    **dict.fromkeys(("true", "yes", "on", "y", "t", "1", "1.0", "wahr", "vrai", "verdadero", "vero", "waar"), True),
    **dict.fromkeys(("false", "no", "off", "n", "f", "0", "0.0", "falsch", "faux", "falso", "onwaar"), False),
}
# The kinds of term in which a date may stand.
TIMED_KINDS = ("date", "time", "times", "piecewise", "payments", "rules")
_PIECE = re.compile(r"[\[(]([^\[\]()]*)[\])]")


def parse_value(name: str, text: str, decimal_comma: bool = False, day_first: bool | None = None) -> Any:
    """Read `text` as the term `name`. Its source may write 1.5 as 1,5, and 2027-06-01 as 01/06/2027.

    A time comes back as years, or as a date or a timedelta where the years depend on the calendar.
    """
    if name not in TERMS:
        raise InputError(f"unknown name {shown(name)}.{checks.nearest(name, TERMS)}")
    if not tidy(text):
        raise InputError(f"{name} is empty. Give it a value, or leave it out.")
    kind = TERMS[name].kind
    if kind == "rules":
        return formulas.parse_rules(name, text, decimal_comma, day_first)
    if kind in TIMED_KINDS:
        return dates.parse_timed(_PARSERS[kind], name, text, decimal_comma, day_first)
    return _PARSERS[kind](name, text, decimal_comma)


def uses_decimal_comma(texts: Iterable[tuple[str, str]], otherwise: bool | None) -> bool | None:
    """What a file's (name, text) pairs show: None if both marks occur, `otherwise` if neither does."""
    numbers = ((name, text) for name, text in set(texts) if TERMS[name].kind in ("number", "time", "piecewise"))
    return shows_decimal_comma(numbers, otherwise)


def path_in(file: str | os.PathLike, name: str, text: str) -> str:
    """A table's path, from the folder of the file that names it if the table is there. Other text stays."""
    is_table = name in TERMS and TERMS[name].kind == "table"
    return beside if is_table and os.path.isfile(beside := os.path.join(os.path.dirname(file), text.strip())) else text


def parse_in_file(name: str, text: str, decimal_comma: bool | None, day_first: bool | None = None) -> Any:
    return with_either_mark(partial(parse_value, day_first=day_first), name, text, decimal_comma)


def _hyphenated(text: str) -> str:
    return "-".join(re.split(r"[\s_-]+", tidy(text).lower()))


def _word(name: str, text: str, _: bool) -> str:
    from hoadi_petsc.problem import model, option, settings

    word = _hyphenated(text)
    if name == "model":
        model.exponents_of(word)
        return word
    if name == "payoff":
        return payoff_named(word) or formulas.parse_payoff_formula(text)
    choices = {
        "exercise": option.EXERCISES,
        "knock": option.KNOCKS,
        "solver": settings.SOLVERS,
        "mesh": settings.MESHES,
        "day_count": DAY_COUNTS,
    }
    return checks.choice(name, word, choices[name])


def parse_payoff_name(text: str) -> str:
    """For where no formula may stand, as under an alias like cp_flag."""
    return checks.choice("payoff", _hyphenated(text), PAYOFFS)


def _switch(name: str, text: str, _: bool) -> bool:
    return checks.switch(name, SWITCH_WORDS.get(tidy(text).lower(), text))


def _whole(name: str, text: str, decimal_comma: bool) -> int:
    value = parse_number(name, text, decimal_comma)
    if not value.is_integer() or "%" in text:
        raise InputError(f"{name} must be a whole number, but is {shown(text.strip())}.")
    return int(value)


def _shape(name: str, text: str, decimal_comma: bool) -> tuple[int, int]:
    parts = re.sub(r"[xX×*,;]", " ", unbracketed(text)).split()
    if len(parts) != 2 or not all(re.fullmatch("[1-9][0-9]*|0", part) for part in parts):
        example = "400x200" if name == "grid" else "2x4"
        raise InputError(f"{name} must look like {example}, but is {shown(text.strip())}.")
    return _whole(name, parts[0], decimal_comma), _whole(name, parts[1], decimal_comma)


def _range(name: str, text: str, decimal_comma: bool) -> list[float]:
    ends = items_of(name, unbracketed(text).replace(":", ";"), decimal_comma, is_pair=True)
    if len(ends) != 2:
        raise InputError(f"{name} must be two numbers, like [-2, 2], but is {shown(text.strip())}.")
    return [parse_number(name, end, decimal_comma) for end in ends]


def _date(name: str, text: str, _: bool) -> date:
    if not (day := dates.parse_date(name, tidy(text))):
        raise InputError(f"{name} must be a date like 2026-12-20, but is {shown(text.strip())}.")
    return day


def _times(name: str, text: str, decimal_comma: bool) -> list[Any]:
    from hoadi_petsc.problem.option import check_count

    items = items_of(name, unbracketed(text), decimal_comma, is_pair=False)
    if not items:
        raise InputError(f"{name} holds no times. Give some, like [0.25, 0.5], or leave it out.")
    check_count(name, len(items))
    if decimal_comma and re.fullmatch(r"\[[1-9][0-9]*,[0-9]+\]", tidy(text)):
        raise unclear_commas(name, text)
    return [dates.parse_time(name, item, decimal_comma) for item in items]


def _piecewise(name: str, text: str, decimal_comma: bool) -> float | list[list[Any]]:
    if not tidy(text).startswith(("[", "((")):
        return parse_number(name, text, decimal_comma)
    return _pairs(name, text, decimal_comma, "a number, or pairs of end time and value like [[0.5, 2.0], [1.0, 1.5]]")


def _payments(name: str, text: str, decimal_comma: bool) -> list[list[Any]]:
    if not unbracketed(text).strip() or (is_number(text) and parse_number(name, text, decimal_comma) == 0):
        return []
    size = "amount" if name == "cash_dividends" else "fraction"
    return _pairs(name, text, decimal_comma, f"pairs of time and {size} like [[0.25, 0.02], [0.75, 0.02]]")


def _table(_: str, text: str, __: bool) -> Any:
    """A path, a formula, or the table itself as JSON."""
    from hoadi_petsc.problem.leverage import leverage_of

    text = text.strip()
    if is_number(text):
        raise InputError(
            f"leverage must be the path of a CSV file with the columns spot and leverage, or a formula in spot, but is "
            f"{shown(text)}. If a book's column means something else, --ignore it."
        )
    try:
        return leverage_of(json.loads(text) if text.startswith("{") else text)
    except (json.JSONDecodeError, RecursionError):
        raise InputError(f"leverage must be the path of a CSV file, but is {shown(text)}.") from None


def _pairs(name: str, text: str, decimal_comma: bool, form: str) -> list[list[Any]]:
    from hoadi_petsc.problem.piecewise import MAX_PIECES

    inside = unbracketed(text)
    pieces = _PIECE.findall(inside)
    if len(pieces) > MAX_PIECES:
        raise InputError(f"{name} has {len(pieces):,} pieces; the limit is {MAX_PIECES:,}. Merge some.")
    pairs = [items_of(name, piece, decimal_comma, is_pair=True) for piece in pieces]
    if {len(pair) for pair in pairs} != {2} or re.search(r"[^\s,;]", _PIECE.sub("", inside)):
        raise InputError(f"{name} must be {form}, but is {shown(text.strip())}.")
    return [
        [dates.parse_time(name, end, decimal_comma), parse_number(name, level, decimal_comma)] for end, level in pairs
    ]


_PARSERS: dict[Kind, Callable[[str, str, bool], Any]] = {
    "word": _word,
    "number": parse_number,
    "whole": _whole,
    "piecewise": _piecewise,
    "time": dates.parse_time,
    "times": _times,
    "date": _date,
    "range": _range,
    "shape": _shape,
    "switch": _switch,
    "payments": _payments,
    "table": _table,
    "formula": formulas.parse_formula,
    "numbers": formulas.parse_parameters,
}


class Typed(str):
    """The text of a `value` that was not text. Its decimal mark is a point, whatever the cells around it show."""

    value: Any
    counts_from_1904 = False  # as the dates of its workbook do


def typed(text: str, value: Any) -> Typed:
    cell = Typed(text)
    cell.value = value
    return cell


def cell_of(name: str, value: Any) -> str:
    """`name` is for messages."""
    if type(value) is str:
        return value
    if hasattr(value, "as_py"):  # pyarrow's scalars
        return cell_of(name, value.as_py())
    if checks.is_missing(value):
        return ""
    if getattr(value, "shape", None) == ():
        value = plain_time(name, value) if value.dtype.kind in "mM" else value.item()
    if isinstance(value, dates.WrittenDate):
        value = dates.plain_date(value)
    return str(value) if isinstance(value, str) else typed(_text(name, value), value)


def is_formula(cell: str) -> bool:
    """A spreadsheet's, in place of the value that it would give."""
    return cell.startswith("=") and not cell.startswith('="')


def value_of(cell: str) -> Any:
    """What the cell was made from."""
    return cell.value if isinstance(cell, Typed) else cell or None


def _text(name: str, value: Any) -> str:
    if isinstance(value, float | int):
        return str(value).upper() if isinstance(value, bool) else repr(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value / timedelta(days=1):.15f}".rstrip("0").rstrip(".") + "d"
    if is_dataclass(value) and type(value).__name__ == "Leverage":  # by name, since its module loads NumPy
        return json.dumps(asdict(value))  # type: ignore[arg-type]
    if isinstance(value, Mapping) and name == "parameters":
        return ", ".join(f"{key}={text}" for key, item in value.items() if (text := cell_of(name, item)))
    if callable(value) and name in VARIABLES:
        formulas.refuse_function(name, value)
    if hasattr(value, "__len__") and hasattr(value, "__iter__") and not isinstance(value, bytes | Mapping):
        # A gap must not close up, which would shift a pair.
        return "[" + ", ".join(cell_of(name, item) or "nan" for item in value) + "]" if len(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
