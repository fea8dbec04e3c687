"""Checks of single values, each returning the value in its plain form."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from hoadi_petsc.errors import InputError

# Other spellings of a term's words.
SHORT_WORDS: dict[str, dict[str, tuple[str, ...]]] = {
    "payoff": {
        "call": ("c", "calls", "ce", "call-option"),
        "put": ("p", "puts", "pe", "put-option"),
        "digital-call": ("digitalcall", "binary-call"),
        "digital-put": ("digitalput", "binary-put"),
    },
    "exercise": {
        "european": ("e", "eu", "eur", "euro"),
        "american": ("a", "am", "amer"),
        "bermudan": ("b", "berm", "bermuda"),
    },
    "knock": {"out": ("ko", "knock-out", "knockout"), "in": ("ki", "knock-in", "knockin")},
    "day_count": {
        "act/365": ("actual/365", "act/365f", "act/365-fixed", "actual/365-fixed", "actual365fixed", "act365", "a365"),
        "act/360": ("actual/360", "actual360", "act360", "a360"),
        "act/act": ("actual/actual", "actualactual", "actact", "act/act-isda"),
    },
}


def shown(value: object) -> str:
    """A value as a message quotes it, cut short if it is long."""
    return reprlib.repr(value)


def nearest(name: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' if a known name is close to this one, else nothing."""
    close = difflib.get_close_matches(name[:100].lower(), list(known), n=1, cutoff=0.6)
    return f" Did you mean '{close[0]}'?" if close else ""


def is_missing(value: Any) -> bool:
    """None, or what NumPy and pandas put in its place: NaN, NaT and NA."""
    if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
        return True
    return getattr(value, "shape", ()) == () and bool(value != value)


def _unwrapped(value: Any) -> Any:
    """Python's value for a NumPy scalar. A date or a duration is left, since it would become a bare count."""
    is_scalar = getattr(value, "shape", None) == () and getattr(getattr(value, "dtype", None), "kind", "") not in "mM"
    return value.item() if is_scalar else value


def require(name: str, value: object) -> None:
    if value is None:
        raise InputError(f"{name} is missing: give it a value.")


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    if type(value) is float and low <= value <= high and abs(value) < 1e300:
        return value  # a book of 100,000 rows comes here five million times
    require(name, value)
    value = float(value) if isinstance(value, Decimal) else _unwrapped(value)
    if isinstance(value, bool) or type(value).__name__ == "timedelta64" or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, but is {shown(value)}.")
    if not abs(value) < 1e300:  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number, but is {shown(value)}.")
    plain = float(value)
    if plain < low or plain > high:
        if low == 0 and plain < 0:
            raise InputError(f"{name} cannot be negative, but is {plain!r}. Give zero or more.")
        raise InputError(f"{name} must lie between {low:g} and {high:g}, but is {plain!r}.")
    return plain


def positive(name: str, value: Any, low: float = 1e-100, high: float = 1e100) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be above zero, but is {float(value)!r}.")
    return number(name, value, low, high)


def whole(name: str, value: Any, low: int, high: int = 10**18) -> int:
    if not number(name, value).is_integer():
        raise InputError(f"{name} must be a whole number, but is {shown(value)}.")
    if not low <= value <= high:
        limit = f"at least {low}" if value < low else f"at most {high:,}"
        raise InputError(f"{name} must be {limit}, but is {int(value)}.")
    return int(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value := _unwrapped(value), bool):
        raise InputError(f"{name} must be true or false, but is {shown(value)}.")
    return value


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    require(name, value)
    options = list(known)
    text = value if isinstance(value, str) else _unwrapped(value)
    word = text.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(text, str) else ""
    if word not in options:
        word = next((full for full, short in SHORT_WORDS.get(name, {}).items() if word in short), word)
    if word not in options:
        raise InputError(f"unknown {name} {shown(value)}.{nearest(word, options)} Choose from: {', '.join(options)}.")
    return word


def sequence(name: str, value: Any, example: str, length: int | None = None) -> list[Any]:
    """The items of a list, tuple or array."""
    try:
        items = None if isinstance(value, str | bytes | Mapping) else list(value)
    except TypeError:
        items = None
    if not items or length not in (None, len(items)):
        raise InputError(f"{name} must look like {example}, but is {shown(value)}.")
    return items


def assign(frozen: object, **values: object) -> None:
    """Store checked values in a frozen dataclass while it is being built."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
