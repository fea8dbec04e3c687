"""Splitting a list of values, in which a comma may part two numbers or mark decimals."""

import re

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs.numerals import AMBIGUOUS, tidy
from hoadi_petsc.problem.checks import shown

_DECIMAL_COMMA = re.compile(r"[^,%]*,[0-9][^,]*")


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
