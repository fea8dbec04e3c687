"""From the text of a flag, a CSV cell or a TOML value to the plain value that `Problem.from_dict` takes.

The modules that hold the choices and the limits load NumPy, so they are imported on first use.
"""

import contextlib
import re
from collections.abc import Callable, Iterable
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs.numerals import AMBIGUOUS, decimal_mark, parse_number, tidy
from hoadi_petsc.problem import checks
from hoadi_petsc.problem.checks import shown
from hoadi_petsc.problem.vocabulary import TERMS, Kind

_SHORT_WORDS: dict[str, dict[str, tuple[str, ...]]] = {
    "payoff": {
        "call": ("c",),
        "put": ("p",),
        "digital-call": ("digitalcall", "binary-call"),
        "digital-put": ("digitalput", "binary-put"),
    },
    "exercise": {
        "european": ("e", "eu", "eur", "euro"),
        "american": ("a", "am", "amer"),
        "bermudan": ("b", "berm", "bermuda"),
    },
    "knock": {"out": ("ko", "knock-out", "knockout"), "in": ("ki", "knock-in", "knockin")},
}
_SWITCH = dict.fromkeys(("true", "yes", "on", "y", "t", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "n", "f", "0"), False
)
_DECIMAL_COMMA = re.compile(r"[^,%]*,[0-9][^,]*")
_PIECE = re.compile(r"[\[(]([^\[\]()]*)[\])]")


def parse_value(name: str, text: str, decimal_comma: bool = False) -> Any:
    """Read `text` as the term `name`. `decimal_comma` says that its source writes 1.5 as 1,5."""
    if name not in TERMS:
        raise InputError(f"unknown name {shown(name)}.{checks.nearest(name, TERMS)}")
    if not tidy(text):
        raise InputError(f"{name} is empty. Give it a value, or leave it out.")
    return _PARSERS[TERMS[name].kind](name, text, decimal_comma)


def uses_decimal_comma(texts: Iterable[tuple[str, str]], otherwise: bool | None) -> bool | None:
    """What a file's (name, text) pairs show: None if both marks occur, `otherwise` if neither does."""
    marks: set[str] = set()
    for name, text in set(texts):
        if TERMS[name].kind in ("number", "piecewise") and (mark := decimal_mark(text)) not in marks:
            # A cell that is no number, such as '1.20.0,5', has no say.
            with contextlib.suppress(InputError):
                parse_number(name, text)
                marks.update(mark)
    if not marks:
        return otherwise
    return None if len(marks) == 2 else "," in marks


def parse_in_file(name: str, text: str, decimal_comma: bool | None) -> Any:
    """Where the file's decimal mark is in doubt (None), a value must read the same with either."""
    value = parse_value(name, text, bool(decimal_comma))
    if decimal_comma is None and parse_value(name, text, True) != value:
        raise _unclear_commas(name, text)
    return value


def _word(name: str, text: str, _: bool) -> str:
    from hoadi_petsc.problem import model, option, settings

    word = "-".join(re.split(r"[\s_-]+", tidy(text).lower()))
    for full, short in _SHORT_WORDS.get(name, {}).items():
        if word in short:
            return full
    if name == "model":
        model.exponents_of(word)
        return word
    choices = {
        "payoff": option.PAYOFFS,
        "exercise": option.EXERCISES,
        "knock": option.KNOCKS,
        "solver": settings.SOLVERS,
        "mesh": settings.MESHES,
    }
    return checks.choice(name, word, choices[name])


def _switch(name: str, text: str, _: bool) -> bool:
    return checks.switch(name, _SWITCH.get(tidy(text).lower(), text))


def _whole(name: str, text: str, decimal_comma: bool) -> int:
    value = parse_number(name, text, decimal_comma)
    if not value.is_integer() or "%" in text:
        raise InputError(f"{name} must be a whole number, but is {shown(text.strip())}.")
    return int(value)


def _shape(name: str, text: str, decimal_comma: bool) -> tuple[int, int]:
    parts = re.sub(r"[xX×*,;]", " ", _unbracketed(text)).split()
    if len(parts) != 2 or not all(re.fullmatch("[1-9][0-9]*|0", part) for part in parts):
        example = "400x200" if name == "grid" else "2x4"
        raise InputError(f"{name} must look like {example}, but is {shown(text.strip())}.")
    return _whole(name, parts[0], decimal_comma), _whole(name, parts[1], decimal_comma)


def _range(name: str, text: str, decimal_comma: bool) -> list[float]:
    ends = _items(name, _unbracketed(text).replace(":", ";"), decimal_comma, is_pair=True)
    if len(ends) != 2:
        raise InputError(f"{name} must be two numbers, like [-2, 2], but is {shown(text.strip())}.")
    return [parse_number(name, end, decimal_comma) for end in ends]


def _times(name: str, text: str, decimal_comma: bool) -> list[float]:
    from hoadi_petsc.problem.option import MAX_EXERCISE_TIMES

    items = _items(name, _unbracketed(text), decimal_comma, is_pair=False)
    if not items:
        raise InputError(f"{name} holds no times. Give some, like [0.25, 0.5], or leave it out.")
    if len(items) > MAX_EXERCISE_TIMES:
        raise InputError(
            f"there are {len(items):,} {name}; the limit is {MAX_EXERCISE_TIMES:,}. Use american exercise instead."
        )
    if decimal_comma and re.fullmatch(r"\[[1-9][0-9]*,[0-9]+\]", tidy(text)):
        raise _unclear_commas(name, text)
    return [parse_number(name, item, decimal_comma) for item in items]


def _piecewise(name: str, text: str, decimal_comma: bool) -> float | list[list[float]]:
    if not tidy(text).startswith(("[", "((")):
        return parse_number(name, text, decimal_comma)
    from hoadi_petsc.problem.piecewise import MAX_PIECES

    inside = _unbracketed(text)
    pieces = _PIECE.findall(inside)
    if len(pieces) > MAX_PIECES:
        raise InputError(f"{name} has {len(pieces):,} pieces; the limit is {MAX_PIECES:,}. Merge some.")
    pairs = [_items(name, piece, decimal_comma, is_pair=True) for piece in pieces]
    if {len(pair) for pair in pairs} != {2} or re.search(r"[^\s,;]", _PIECE.sub("", inside)):
        raise InputError(
            f"{name} must be a number, or pairs of end time and value like [[0.5, 2.0], [1.0, 1.5]], "
            f"but is {shown(text.strip())}."
        )
    return [[parse_number(name, item, decimal_comma) for item in pair] for pair in pairs]


def _unbracketed(text: str) -> str:
    text = tidy(text)
    return text[1:-1] if text[0] + text[-1] in ("[]", "()", "{}") else text


def _items(name: str, text: str, decimal_comma: bool, is_pair: bool) -> list[str]:
    """Split a list, in which a comma between digits may part two numbers or mark decimals."""
    spaced = " ".join(text.split()).replace(" %", "%").replace(" ,", ", ").strip(", ")
    loose = spaced.replace(", ", " ").replace(";", " ").split()
    tight = spaced.replace(",", " ").replace(";", " ").split()
    if loose == tight or (is_pair and len(loose) == 1):
        return tight
    if "." not in spaced and (
        decimal_comma or is_pair or ";" in spaced or any(item.startswith("0,") for item in loose)
    ):
        if all("," not in item or _DECIMAL_COMMA.fullmatch(item) for item in loose):
            return loose
        raise _unclear_commas(name, text)
    if len(loose) == 1 or ("." in spaced and len(spaced.split(", ")) == len(loose) and not decimal_comma):
        return tight
    raise _unclear_commas(name, text)


def _unclear_commas(name: str, text: str) -> InputError:
    return InputError(
        f"{name} {shown(text.strip())} {AMBIGUOUS}: a comma may part two numbers or mark decimals. "
        "Use decimal points, and spaces between the numbers."
    )


_PARSERS: dict[Kind, Callable[[str, str, bool], Any]] = {
    "word": _word,
    "number": parse_number,
    "whole": _whole,
    "piecewise": _piecewise,
    "times": _times,
    "range": _range,
    "shape": _shape,
    "switch": _switch,
}
