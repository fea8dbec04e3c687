"""Numbers and lists of numbers, as people and spreadsheets write them."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.checks import shown

AMBIGUOUS = "is ambiguous"
_MAX_LENGTH = 400
# In the price's units, where 95% would mean a share of something else.
AMOUNTS = ("spot", "forward", "strike", "lower_barrier", "upper_barrier", "rebate", "tol", "price", "bid", "ask")
# What R, pandas, databases and brokers write for nothing. A spreadsheet's #N/A is a failure instead.
_MISSING = {"", "-", "--", "---", "na", "n/a", "n.a.", "<na>", "nan", "nat", "none", "null", "\\n", "<empty>"}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63", "-")
    | dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\ufeff", "")
    | {"\u2019": "'"}
    # Full-width forms. Unicode's own normalisation would also turn 10² into 102.
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)
_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?(?P<digits>[0-9.,](?:[0-9.,_'\xa0\u2009\u202f]*[0-9.,])?)"
    r"(?:[eE](?P<exponent>[+-]?[0-9]+))?\s*(?P<percent>%?)"
)
# Not a plain space: '90 100' is more likely two numbers than one.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,'\xa0\u2009\u202f])[0-9]{3}(?:\1[0-9]{3})*")
_DIGITS = re.compile(r"(?:[0-9]+(?:_[0-9]+)*)?")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_DOTTED_DATE = re.compile(r"[0-9]+\.[0-9]{1,2}\.[0-9]+")
_CURRENCIES = "$€£¥₹"
_DECIMAL_COMMA = re.compile(r"[^,%]*,[0-9][^,]*")


def tidy(text: str) -> str:
    """Without outer spaces, invisible characters, and the apostrophe that marks text in a spreadsheet."""
    text = (text if text.isascii() else text.translate(_LOOKALIKES)).strip()
    if text.startswith('="'):  # how some exports keep a spreadsheet from changing a cell
        text = text[1:]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1].strip()
    return text.removeprefix("'").strip()


def is_empty(text: str) -> bool:
    return tidy(text).lower() in _MISSING


def parse_number(name: str, text: str, decimal_comma: bool = False) -> float:
    """`decimal_comma` settles only what could be read two ways: '0,05' and '0.05' are always 0.05."""
    match = _match(text, with_currency=name in AMOUNTS)
    if not match:
        raise _not_a_number(name, text)
    digits = match["digits"]
    mark = _mark_in(match)
    if mark is None:
        mark = "," if decimal_comma else "."
        if mark not in digits:
            whole, rest = digits[:-4], digits[-3:]
            raise InputError(
                f"{name} {shown(text.strip())} {AMBIGUOUS}: '{digits[-4]}' may mark thousands or decimals. "
                f"Write {whole}{rest}, or {whole}.{rest}0 with a fourth decimal."
            )
    whole, _, fraction = digits.partition(mark) if mark else (digits, "", "")
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    if not (_DIGITS.fullmatch(whole) and _DIGITS.fullmatch(fraction) and whole + fraction):
        raise _not_a_number(name, text)
    if match["percent"] and name in AMOUNTS:
        raise InputError(f"{name} is {shown(text.strip())}, but cannot be a percentage. Give it in the price's units.")
    # Shifting the exponent makes 1.1% the same double as 0.011; dividing by 100 does not.
    exponent = int(match["exponent"] or 0) - (2 if match["percent"] else 0)
    value = float(f"{match['sign']}{whole}.{fraction}e{exponent}")
    if not math.isfinite(value):
        raise InputError(f"{name} is {shown(text.strip())}, which is too large. Check the exponent.")
    return value


def decimal_mark(text: str) -> str:
    """'.' or ',' if this number shows it beyond doubt, else ''."""
    match = _match(text, with_currency=True)
    if match and (grouped := _GROUPED.fullmatch(match["digits"])) and _mark_in(match) == "":
        return {",": ".", ".": ","}.get(grouped[1], "")  # 1,250,000
    return (_mark_in(match) or "") if match else ""


def shows_decimal_comma(numbers: Iterable[tuple[str, str]], otherwise: bool | None) -> bool | None:
    """What a file's (name, text) pairs show: None if both marks occur, `otherwise` if neither does."""
    marks: set[str] = set()
    for name, text in numbers:
        if (mark := decimal_mark(text)) not in marks:
            # A cell that is no number, such as '1.20.0,5', has no say.
            with suppress(InputError):
                parse_number(name, text)
                marks.update(mark)
    if not marks:
        return otherwise
    return None if len(marks) == 2 else "," in marks


def with_either_mark(parse: Callable[[str, str, bool], Any], name: str, text: str, decimal_comma: bool | None) -> Any:
    """Where the file's decimal mark is in doubt (None), a value must read the same with either."""
    value = parse(name, text, bool(decimal_comma))
    if decimal_comma is None and parse(name, text, True) != value:
        raise unclear_commas(name, text)
    return value


def is_number(text: str) -> bool:
    match = _match(text, with_currency=False)
    return match is not None and bool(match["digits"].strip(".,")) and not _DOTTED_DATE.fullmatch(match["digits"])


def shows_grouping(text: str) -> bool:
    """Whether a point or a comma groups thousands beyond doubt, as in 1,250.5 and 1.250.000."""
    match = text.count(".") + text.count(",") > 1 and _match(text, with_currency=True)
    if not match or (mark := _mark_in(match)) is None:
        return False
    grouped = _GROUPED.fullmatch(match["digits"].partition(mark)[0] if mark else match["digits"])
    return grouped is not None and grouped[1] in ".,"


def ungrouped(text: str, decimal_comma: bool) -> str:
    """A number that could be read two ways, without its mark if that is known to group thousands."""
    is_unclear = _EITHER_WAY.fullmatch(tidy(text).strip(_CURRENCIES).strip())
    return text.replace("." if decimal_comma else ",", "") if is_unclear else text


def _match(text: str, with_currency: bool) -> re.Match[str] | None:
    text = tidy(text)
    if with_currency:
        text = text.strip(_CURRENCIES).strip()
    return _NUMBER.fullmatch(text) if len(text) <= _MAX_LENGTH else None


def _mark_in(match: re.Match[str]) -> str | None:
    """'.' or ',', or '' for a whole number, or None if the only mark may as well group thousands."""
    digits = match["digits"]
    if _EITHER_WAY.fullmatch(digits) and not (match["exponent"] or match["percent"]):
        return None
    last = digits[max(digits.rfind("."), digits.rfind(","))]
    return last if last in ".," and digits.count(last) == 1 else ""


def _not_a_number(name: str, text: str) -> InputError:
    word = tidy(text).lower()
    if word in _MISSING:
        remedy = "Give a number, or nothing at all if there is none."
    elif word.startswith("(") and is_number(word.strip("()")):
        remedy = "Write a negative number with a minus sign, not in brackets."
    elif is_number(word.replace(" ", "")):
        remedy = "Give one number, with no spaces or thousands marks."
    else:
        remedy = "Write it like 100, 0.05 or 1e-3."
    return InputError(f"{name} must be a number, but is {shown(text.strip())}. {remedy}")


def unbracketed(text: str) -> str:
    text = tidy(text)
    return text[1:-1] if text[0] + text[-1] in ("[]", "()", "{}") else text


def items_of(name: str, text: str, decimal_comma: bool, is_pair: bool) -> list[str]:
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
        raise unclear_commas(name, text)
    if len(loose) == 1 or ("." in spaced and len(spaced.split(", ")) == len(loose) and not decimal_comma):
        return tight
    raise unclear_commas(name, text)


def unclear_commas(name: str, text: str) -> InputError:
    return InputError(
        f"{name} {shown(text.strip())} {AMBIGUOUS}: a comma may part two numbers or mark decimals. "
        "Use decimal points, and spaces between the numbers."
    )
