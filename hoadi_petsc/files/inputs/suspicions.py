"""Columns that are not used, but look as if the price depended on them."""

import re
from collections.abc import Collection
from statistics import median

from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.column import Column
from hoadi_petsc.files.inputs.homonyms import Neighbours
from hoadi_petsc.files.inputs.reading import flag_of
from hoadi_petsc.files.inputs.result_columns import result_of
from hoadi_petsc.problem.checks import shown
from hoadi_petsc.problem.vocabulary import TERMS

# Market data in a form that is not read -> the terms that would stand for it.
_UNREAD = {
    **dict.fromkeys(("df", "discount", "discountfactor"), ("rate",)),
    **dict.fromkeys(("borrow", "repo", "carry", "costofcarry", "forwardpoints", "fwdpoints"), ("dividend", "forward")),
}
_FORWARD_WORDS = {"forward", "forwards", "fwd", "future", "futures", "fut"}
_STYLES = re.compile(r"\s*(american|european|bermudan)\s*", re.IGNORECASE)


def suspicion(column: Column, given: Collection[str], near: Neighbours) -> str | None:
    """A fault, if its header is near a term's name. If only its values are suspect, it gets a warning."""
    if result_of(column.header) or "note" in names.words_of(column.header):
        return None
    meant = names.suspected_terms(column.header, given)
    is_forward = _seems_forward(column, near)
    if meant and not _is_market_data(column, meant, given, near):
        meant = ("forward",) if is_forward else meant
        return f"unknown column {shown(column.header)}. {names.suggestion(meant)} {column.remedies(*meant)}"
    supplied = {*given, *near.flags}
    terms = _UNREAD.get(column.key, ())
    if terms and column.numbers and supplied.isdisjoint(terms):
        column.warning = (
            f"{column} is not used, and {terms[0]} is 0. Give {flag_of(terms[0])}, or --ignore {column.as_argument}."
        )
    if is_forward and supplied.isdisjoint(("forward", "dividend")):
        column.warning = f"{column} is not used, and dividend is 0. {column.remedies('forward')}"
    is_style = all(map(_STYLES.fullmatch, column.sample)) and any(
        "european" not in cell.lower() for cell in column.sample
    )
    if is_style and "exercise" not in supplied:
        column.warning = f"{column} is not used, and exercise is european. {column.remedies('exercise')}"
    return None


def _seems_forward(column: Column, near: Neighbours) -> bool:
    """Named after a forward, and about as large as the spot."""
    if not _FORWARD_WORDS.intersection(names.words_of(column.header)) or not column.numbers:
        return False
    spots = [spot for other in near.named("spot") for spot in other.numbers] or [near.flags.get("spot", 0)]
    return min(spots) / 2 < median(column.numbers) < 2 * max(spots)


def _is_market_data(column: Column, meant: tuple[str, ...], given: Collection[str], near: Neighbours) -> bool:
    """In a download, Vol is a volume or an implied volatility, and theta_1545 a Greek."""
    if column.key == "vol" and all(number.is_integer() for number in column.numbers):
        return True
    words = set(names.words_of(column.header))
    if not (near.quotes or near.greeks):
        return False
    if column.key in ("vol", "volatility"):
        return True
    # Only the terms without a default, which cannot then be left out unnoticed.
    needed = {"theta", "rho", "xi", "model", "strike", "payoff", "maturity", "spot"}
    return (
        len(words) > 1
        and set(meant) <= needed
        and (meant[0] in {*given, *near.flags} or TERMS[meant[0]].group == "model")
    )
