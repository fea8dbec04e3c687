"""What each column of a book holds, from what the user says, its header, its neighbours and its values."""

import re
from collections.abc import Collection, Mapping
from statistics import median

from hoadi_petsc.books.ambiguous import Neighbours, resolve_names
from hoadi_petsc.books.columns import SYMBOL, Basis, Column, output_names, result_names, result_of
from hoadi_petsc.books.formulas import name_formula_columns
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import AS_WRITTEN, Factor, ReadSettings, flag_of
from hoadi_petsc.inputs.names import INDIRECT
from hoadi_petsc.problem.vocabulary import TERMS, words_in
from hoadi_petsc.text.checks import nearest, shown

NAMES = (*TERMS, *INDIRECT, SYMBOL)
_NUMBERS = ("spot", "forward", "rate", "strike", "maturity", "days")
# Market data in a form that is not read -> the terms that would stand for it.
_UNREAD = {
    **dict.fromkeys(("df", "discount", "discountfactor"), ("rate",)),
    **dict.fromkeys(("borrow", "repo", "carry", "costofcarry", "forwardpoints", "fwdpoints"), ("dividend", "forward")),
}
_FORWARD_WORDS = {"forward", "forwards", "fwd", "future", "futures", "fut"}
_STYLES = re.compile(r"\s*(american|european|bermudan)\s*", re.IGNORECASE)


def name_columns(columns: list[Column], reading: ReadSettings) -> list[str]:
    """Give each column that is used its `name`, and return the faults."""
    faults, parameters = _declare(columns, reading)
    declared = {term for column in columns for term in column.terms}
    declared |= {"maturity", "days"} if declared & {"maturity", "days"} else set()
    for column in columns:
        if not column.name and not column.is_ignored:
            _name_by_header(column)
            # What the user has placed elsewhere is not here.
            if column.name != SYMBOL and declared.intersection(column.terms):
                column.name, column.is_ignored = None, True
    faults += name_formula_columns(columns, reading.flags, parameters)
    faults += _give_units(columns, reading.units)
    near = Neighbours(columns, reading.flags)
    faults += resolve_names(near)
    faults += _keep_best(columns)
    faults += filter(None, (_unreadable(column) for column in columns if column.name))
    unused = [column for column in columns if not (column.name or column.is_ignored or column.is_greek or column.side)]
    given = {term for column in columns for term in column.terms}
    given |= {"maturity"} if "days" in given else set()
    _warn_of_units(columns)
    return faults + list(filter(None, (_check_unused(column, given, near) for column in unused)))


def column_notes(columns: list[str], terms: list[str | None]) -> list[str]:
    aliases = [
        f"{column.strip()!r} as {term}"
        for column, term in zip(columns, terms)
        if term and term != "parameters" and names.key_of(column) != names.key_of(term)
    ]
    copied = [
        " ".join(column.split()) or f"column {number} (no name)"
        for number, (column, term) in enumerate(zip(columns, terms), 1)
        if not term
    ]
    notes = [f"read {', '.join(aliases)}."] if aliases else []
    if copied:
        notes.append(f"copied to the output, and not used in pricing: {', '.join(copied)}.")
    if clashing := [column.strip() for column, name in zip(columns, output_names(columns)) if name != column]:
        notes.append(f"copied under names that start with 'input_', beside the results: {', '.join(clashing)}.")
    if numbered := [name for name in result_names(columns) if not result_of(name)]:
        notes.append(f"the book has columns of these names, so ours have a number: {', '.join(numbered)}.")
    return notes


def _declare(columns: list[Column], reading: ReadSettings) -> tuple[list[str], dict[str, Column]]:
    """The faults, and the columns that are said to hold parameters."""
    faults, parameters = [], {}
    texts = [*map(str, reading.flags.values())]
    texts += [
        cell
        for each in columns
        if reading.columns and not each.numbers
        for cell in each.sample
        if re.search("[-+*/(]", cell)
    ]
    for written, header in (*((None, header) for header in reading.ignore), *reading.columns.items()):
        flag = f"--ignore {header}" if written is None else f"--column {written}={header}"
        name = written if written in NAMES or written is None else names.term_of(written) or names.likely_term(written)
        found = find_columns(columns, header)
        if found and written and not name and any(written in words_in(each) for each in texts):
            parameters[written], found[0].is_ignored = found[0], True
        elif written is not None and not name:
            faults.append(f"{flag}: unknown name {shown(written)}.{nearest(written, NAMES)} Write it as NAME=HEADER.")
        elif not found:
            headers = {column.header.strip().lower(): column for column in columns}
            faults.append(
                f"{flag}: there is no such column.{nearest(header, headers)} Give its header, or #3 for the third."
            )
        elif name and (found[0].is_ignored or found[0].name):
            faults.append(f"{flag}: that column is named twice. Keep one --column or --ignore for it.")
        else:
            for column in found:
                column.name, column.basis, column.is_ignored = name, Basis.DECLARED, not name
                column.unit = _unit(column)
    return faults, parameters


def _give_units(columns: list[Column], units: Mapping[str, Factor]) -> list[str]:
    faults = []
    for name, factor in units.items():
        found = [column for column in columns if column.name == name and (column.numbers or name != "maturity")]
        for column in [column for column in found if not column.holds_dates] or found:
            column.factor = factor
            column.holds_dates &= factor == AS_WRITTEN
        if not found:
            faults.append(
                f"--unit {name}={factor}: no column of numbers is used as {name}. "
                f"Leave the flag out, or name the column with --column {name}=HEADER."
            )
    return faults


def find_columns(columns: list[Column], header: str) -> list[Column]:
    return (
        [column for column in columns if column.header.strip() == header.strip()]
        or [column for column in columns if header == f"#{column.index + 1}"]
        or [column for column in columns if names.key_of(column.header) == names.key_of(header) != ""]
    )


def _name_by_header(column: Column) -> None:
    if name := names.term_of(column.label):
        # What differs between a call and a put is neither the model nor the market.
        column.is_greek = bool(column.side) and TERMS[name].group != "option"
        is_switch = name == "forward" and column.fits("is_call")  # whether the trade is a forward
        column.name = None if column.is_greek or is_switch else name
    elif (name := names.likely_term(column.label)) and (column.fits(name) or (column.has_failed and name in _NUMBERS)):
        column.name, column.basis = name, Basis.LIKELY
        column.unit = _unit(column)
    elif column.holds_symbols:
        column.name, column.basis = SYMBOL, Basis.SYMBOL
    elif column.sample and all(re.fullmatch(r"\s*(call|put)s?\s*", cell, re.IGNORECASE) for cell in column.sample):
        column.name, column.basis = "payoff", Basis.LIKELY


def _unit(column: Column) -> str:
    """The header's unit, where the values need it."""
    unit = names.unit_of(column.label)
    if column.name == "maturity":
        return unit if unit in ("d", "w", "m") else ""
    return unit if unit in ("%", "bp") and column.name in TERMS else ""


def _keep_best(columns: list[Column]) -> list[str]:
    """One column for each term. A maturity in years, as a date and in days may stand side by side."""
    faults = []
    best: dict[tuple[object, ...], Column] = {}
    for column in sorted(
        columns, key=lambda each: (each.basis, each.basis == Basis.LIKELY and names.likelihood(each.label))
    ):
        if not column.name:
            continue
        form = column.name == "maturity" and column.holds_dates
        if (first := best.setdefault((column.terms, column.parameter, column.side, form), column)) is column:
            continue
        if column.basis <= Basis.NAMED:
            term = column.parameter or column.terms[0]
            drop = column.as_argument if column.header.strip() != first.header.strip() else f"'#{column.index + 1}'"
            faults.append(
                f"the columns {shown(first.header)} and {shown(column.header)} both give {term}. "
                f"Keep one, as with --ignore {drop}."
            )
        column.name, column.is_ignored = None, True
    return faults


def _warn_of_units(columns: list[Column]) -> None:
    """A column has one unit. If most of its values are too large for it, the small ones are wrong too."""
    from hoadi_petsc.problem.problem import USUAL_LIMITS

    for column in columns:
        if (
            column.name not in ("rate", "dividend", "maturity")
            or column.basis == Basis.DECLARED
            or column.warning
            or column.factor
        ):
            continue
        limit, unit = USUAL_LIMITS[column.name]
        sizes = [abs(value) for value in column.values(column.sample) if isinstance(value, float)]
        if len(sizes) > 2 * sum(size <= limit for size in sizes) > 0:
            column.warning = (
                f"most values of {column} are unusually large, so all may be in another unit. It is {unit}."
            )


def _unreadable(column: Column) -> str | None:
    """A column of other words altogether is a fault of the file. A few bad cells are faults of their rows."""
    name = str(column.name)
    is_alias = column.basis == Basis.NAMED and column.key != names.key_of(name)
    if is_alias and TERMS[name].kind == "word" and column.sample and not column.values():
        remedy = f"Correct its cells, or only copy it with --ignore {column.as_argument}."
        return f"{column} is taken for {name}, but holds {shown(column.sample[0])}. {remedy}"
    return None


def _check_unused(column: Column, given: Collection[str], near: Neighbours) -> str | None:
    """A fault, if its header is near a term's name. If only its values are suspect, it gets a warning."""
    if result_of(column.header) or "note" in names.words_of(column.header):
        return None
    meant = names.suspected_terms(column.header, given)
    is_forward = _seems_forward(column, near)
    if meant and not _is_market_data(column, meant, given, near) and not _is_coincidence(column, meant[0]):
        meant = ("forward",) if is_forward else meant
        if column.key in ("vol", "volatility"):
            return (
                f"unknown column {shown(column.header)}. The model takes v0, the square of a volatility. If it is a "
                f"variance, give --column v0={column.as_argument}; to only copy it, give --ignore {column.as_argument}."
            )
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


def _is_coincidence(column: Column, term: str) -> bool:
    """Its header is near the term's only in its letters, and its cells are of another kind altogether."""
    if not (column.sample and names.is_slip_for(column.header, term)) or TERMS[term].kind not in (
        "number",
        "piecewise",
    ):
        return False
    # A count of days from 1900 may as well be a barrier or a spot, but is no parameter of the model.
    is_dated = column.fits("valuation_date") and (not column.numbers or TERMS[term].group == "model")
    is_text = not column.has_failed and not any(re.search(r"\d", cell) for cell in column.sample)
    return is_dated or (is_text and TERMS[term].group == "model")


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
