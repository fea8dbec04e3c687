"""Names that mean one thing in a model and another in a download told apart by their neighbours and values.

Each rule leaves the column as it is, takes its name away, gives it a warning, or returns a fault.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hoadi_petsc.books.columns import Basis, Column, earlier_results, rough_number
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import flag_of
from hoadi_petsc.inputs.names import GREEK_WORDS, QUOTE_WORDS
from hoadi_petsc.problem.vocabulary import SURFACE_TERMS

# What brokers write under 'Type' for the kind of holding or account.
_HOLDINGS = {"option", "options", "opt", "margin", "cash", "short", "long", "equity", "stock", "index", "etf"}


class Neighbours:
    def __init__(self, columns: list[Column], flags: Mapping[str, Any]) -> None:
        self.columns, self.flags = columns, flags
        ours = earlier_results([column.header for column in columns])
        others = [column for column in columns if not column.name and column.index not in ours]
        self.greeks = [column for column in others if GREEK_WORDS.intersection(names.words_of(column.label))]
        self.quotes = [column for column in others if QUOTE_WORDS.intersection(names.words_of(column.label))]

    def named(self, *terms: str) -> list[Column]:
        return [column for column in self.columns if column.name in terms]

    def overrides_flag(self, column: Column) -> bool:
        return column.name in self.flags and column.numbers != [self.flags[str(column.name)]]

    def gap(self, column: Column, others: Sequence[Column]) -> float:
        """How many columns lie between it and the nearest of these, not counting thetas and rhos."""
        spans = (sorted((column.index, other.index)) for other in others)
        return min(sum(each.key not in _SHARED for each in self.columns[low + 1 : high]) for low, high in spans)


def resolve_names(near: Neighbours) -> list[str]:
    """The faults of the columns whose meaning stays in doubt."""
    faults = []
    for keys, rule in _RULES:
        for column in near.columns:
            is_open = (
                column.name
                and column.basis != Basis.DECLARED
                and not column.factor
                and (column.key in keys or column.name in keys)
            )
            if is_open and (fault := rule(column, near)):
                faults.append(fault)
    return faults


def _greek_or_parameter(column: Column, near: Neighbours) -> str | None:
    if column.key not in _SHARED or not column.numbers:
        return None
    judged = ("theta",) if column.name == "rho" else ()
    model = [other for other in near.named("v0", "kappa", "xi", "lambda0", *judged) if other.key not in ("sigma", "σ")]
    is_download = bool(near.greeks or near.quotes)
    is_impossible = _mostly(column, (lambda x: x < 0) if column.name == "theta" else (lambda x: abs(x) > 1))
    if (is_impossible and is_download) or (_is_among_greeks(column, near, model) and _has_greek_signs(column, near)):
        column.name, column.is_greek = None, True
        near.greeks.append(column)
        return None
    is_doubtful = (
        is_impossible
        or _follows_payoff(column, near)
        or (len(column.numbers) > 1 and (len(near.greeks) > 1 or (near.quotes and column.name == "rho")))
        or (is_download and near.overrides_flag(column))
    )
    if model or not is_doubtful:
        return None
    meaning = "long-run variance" if column.name == "theta" else "correlation"
    return f"{column} may be the Greek or the model's {meaning}. {column.remedies(str(column.name))}"


def _is_among_greeks(column: Column, near: Neighbours, model: list[Column]) -> bool:
    """Nearer to the Greeks than to the model's parameters, and changing from row to row if they do."""
    if not near.greeks or (len(column.numbers) == 1 and any(len(other.numbers) > 1 for other in near.greeks)):
        return False
    is_beside_theta = any(other.is_greek and abs(other.index - column.index) == 1 for other in near.greeks)
    return not model or is_beside_theta or near.gap(column, near.greeks) < near.gap(column, model)


def _has_greek_signs(column: Column, near: Neighbours) -> bool:
    """An option that is held has a theta below zero, and a rho with the sign of its delta."""
    if column.name == "theta":
        return min(column.numbers) <= 0
    deltas = [other for other in near.greeks if "delta" in names.words_of(other.label)]
    pairs = [[rough_number(each.cell(row)) or 0 for each in (column, *deltas[:1])] for row in column.records[:200]]
    return 10 * sum(pair[0] * pair[-1] < 0 for pair in pairs) <= len(pairs)


def _follows_payoff(column: Column, near: Neighbours) -> bool:
    """Above zero for each call and below for each put, as the Greek is and no correlation would be."""
    for payoff in near.named("payoff")[:1]:
        rows = column.records[:200]
        signs = {(payoff.cell(row).strip()[:1].lower(), (rough_number(column.cell(row)) or 0) > 0) for row in rows}
        return signs == {("c", True), ("p", False)}
    return False


def _sigma(column: Column, near: Neighbours) -> str | None:
    if near.named("v0", "kappa", "theta", "rho") or len(near.named("xi")) > 1:
        return None
    if near.overrides_flag(column) or (near.quotes + near.greeks and len(column.numbers) > 1):
        overrides = f", and would override {flag_of('xi')}" if "xi" in near.flags else ""
        return f"{column} may be an implied volatility or the model's xi{overrides}. {column.remedies('xi')}"
    return None


def _lone_exponent(column: Column, near: Neighbours) -> None:
    """A stock's beta, or a fund's alpha: the model's two come together."""
    partner = "alpha" if column.name == "beta" else "beta"
    if not near.named(partner, "model") and partner not in near.flags and (near.quotes or near.greeks):
        column.name, column.is_ignored = None, True


def _gearing(column: Column, _: Neighbours) -> None:
    """A leverage is the path of a table. Numbers under that name are a warrant's or a fund's gearing."""
    if column.numbers and not column.values(column.sample):
        column.name, column.is_ignored = None, True
        column.warning = f"{column} holds numbers, not the paths of tables, and is only copied. "
        column.warning += f"To confirm that, give --ignore {column.as_argument}."


def _risk_report(column: Column, _: Neighbours) -> None:
    """Figures or text under this name are the book's own, and no request."""
    if column.sample and not column.values(column.sample):
        column.name, column.is_ignored = None, True


def _type(column: Column, near: Neighbours) -> None:
    words = {names.key_of(cell) for cell in column.sample}
    if words and words <= _HOLDINGS and (words != {"cash"} or any(other.holds_symbols for other in near.columns)):
        column.name, column.is_ignored = None, True
    elif not column.fits("payoff") and column.fits("exercise") and min(map(len, words)) > 1:
        column.name = "exercise"


def _settlement(column: Column, _: Neighbours) -> str | None:
    """AM is short for American, but not beside PM."""
    if "pm" in map(names.key_of, column.sample):
        return f"{column} holds a time of settlement, not an exercise style. Give --ignore {column.as_argument}."
    return None


def _dividend(column: Column, near: Neighbours) -> str | None:
    if column.key == "q" and any(column.numbers) and all(number.is_integer() for number in column.numbers):
        return f"{column} holds whole numbers, so it may be a quantity. {column.remedies('dividend')}"
    has_date = any({"ex", "date"} <= set(names.words_of(other.label)) for other in near.columns)
    if "yield" not in column.key and (near.quotes or has_date) and _mostly(column, lambda x: x > 0.15):
        return f"{column} may be an amount of cash, but dividend is a yield. {column.remedies('dividend')}"
    return None


def _years_or_days(column: Column, near: Neighbours) -> str | None:
    """Whole years above five are rare, but for the round ones, and whole days are the rule."""
    if names.unit_of(column.label):
        return None
    times = [time for time in column.values() if isinstance(time, float)]
    if len(times) < len(column.distinct) / 2 or not all(time.is_integer() for time in times):
        return None
    is_plain = column.basis == Basis.NAMED and column.key != "expiry"
    largest = max((time for time in times if not (is_plain and time in (10, 15, 20))), default=0)
    doubt = f"{column} holds whole numbers up to {largest:g}, which may be days"
    if largest > 50 and not is_plain:
        return f"{doubt}, not years. {column.remedies('days', 'maturity')}"
    if largest > 5:
        header = column.as_argument
        column.warning = f"{doubt}, but were read as years. Give --column days={header} or --column maturity={header}."
    return None


def _mostly(column: Column, holds: Callable[[float], bool]) -> bool:
    return 2 * sum(map(holds, column.numbers)) > len(column.numbers)


_SHARED = ("theta", "θ", "rho", "ρ")
# In this order, because each outcome is evidence for the next.
_RULES: list[tuple[tuple[str, ...], Callable[[Column, Neighbours], str | None]]] = [
    (("theta",), _greek_or_parameter),
    (("rho",), _greek_or_parameter),
    (("sigma", "σ"), _sigma),
    (("alpha", "beta"), _lone_exponent),
    (("leverage",), _gearing),
    (("sensitivities", *SURFACE_TERMS), _risk_report),
    (("type",), _type),
    (("exercise",), _settlement),
    (("dividend",), _dividend),
    (("maturity",), _years_or_days),
]
