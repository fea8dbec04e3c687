"""A table's rows as contracts with a bid and an ask, before their market is known."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.option import Option
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.quotes.columns import FORMS, VOLATILITIES, QuoteRow
from hoadi_petsc.text.dates import with_typed_dates

EMPTY, EXPIRED, CROSSED, NO_BID, NO_ASK = "empty", "expired", "crossed", "no bid", "no ask"
OUT_OF_BOUNDS, WEIGHTLESS = "outside the no-arbitrage bounds", "zero weight"
_LISTED_FAULTS = 5


@dataclass(frozen=True)
class Listing:
    """A lone price or volatility is both `bid` and `ask`. `part` names the bid's column, or that lone one."""

    line: int
    option: Option
    has_payoff: bool
    market: dict[str, Any]  # the terms that were given
    part: str
    bid: float
    ask: float
    weight: float
    other: tuple[str, float] | None = None  # the part and the middle of a volatility beside a price, or the reverse

    @property
    def mid(self) -> float:
        return (self.bid + self.ask) / 2

    @property
    def is_vol(self) -> bool:
        return self.part in VOLATILITIES


def given_market(terms: dict[str, Any]) -> Market:
    """With a spot of 1, as long as there is none."""
    return Market(terms.get("spot", 1.0), **{name: value for name, value in terms.items() if name != "spot"})


def listings_of(rows: list[QuoteRow], place: str, left_out: Counter[str]) -> list[Listing]:
    """Those with a quote, though it may lack a bid. `place` stands before a row's number in messages."""
    listings, faults = [], []
    for row in rows:
        try:
            found = _listing(row)
        except InputError as fault:
            faults.append(f"{place} {row.line}: {with_typed_dates(fault, row.values)}")
            continue
        if isinstance(found, str):
            left_out[found] += 1
        else:
            listings.append(found)
    if faults := list(dict.fromkeys(faults)):
        more = [f"and {len(faults) - _LISTED_FAULTS:,} more."] * (len(faults) > _LISTED_FAULTS)
        count = [f"{len(faults):,} quotes cannot be used."] * (len(faults) > 1)
        raise InputError("\n  ".join(count + faults[:_LISTED_FAULTS] + more))
    return listings


def _listing(row: QuoteRow) -> Listing | str:
    """Or the reason to leave it out."""
    if row.fault:
        raise InputError(row.fault)
    values, numbers = row.values, row.numbers
    if _has_expired(values):
        return EXPIRED
    # Downloads write 0 where there is no quote.
    if not (form := next((form for form in FORMS if any(map(numbers.get, form))), None)):
        return EMPTY
    if missing := [name for name in ("strike", "maturity") if name not in values and not _is_waived(name, values)]:
        raise InputError(f"missing: {', '.join(missing)}. Fill it in, or remove the row.")
    option = _option(values)
    market = {name: value for name, value in values.items() if TERMS[name].group == "market"}
    if abs(given_market(market).interest(0, option.maturity)) > 100:
        raise InputError("rate times maturity is beyond 100. Give the rate as a fraction, and the maturity in years.")
    bid, ask, weight = numbers.get(form[0], 0.0), numbers.get(form[-1], 0.0), numbers.get("weight", 1.0)
    if weight < 0:
        raise InputError(f"weight is {weight:g}, but must not be negative. Give 0 to leave a quote out.")
    for is_flawed, reason in (
        (not weight, WEIGHTLESS),
        (min(bid, ask) < 0, OUT_OF_BOUNDS),
        (not ask, NO_ASK),
        (bid > ask, CROSSED),
    ):
        if is_flawed:
            return reason
    return Listing(row.line, option, "payoff" in values, market, form[0], bid, ask, weight, _other(row, form[0]))


def _other(row: QuoteRow, part: str) -> tuple[str, float] | None:
    numbers = row.checks | row.numbers
    for form in FORMS:
        if (form[0] in VOLATILITIES) != (part in VOLATILITIES) and all(numbers.get(each, 0) > 0 for each in form):
            return form[0], (numbers[form[0]] + numbers[form[-1]]) / 2
    return None


def _is_waived(name: str, values: dict[str, Any]) -> bool:
    return "days" in values if name == "maturity" else values.get("payoff") == "cash"


def _has_expired(values: dict[str, Any]) -> bool:
    end = values.get("maturity", values.get("days"))
    if isinstance(end, date):
        return end <= values.get("valuation_date", date.min)
    return end is not None and end <= (timedelta(0) if isinstance(end, timedelta) else 0)


def _option(values: dict[str, Any]) -> Option:
    calendar = ("valuation_date", "day_count")
    terms = {name: value for name, value in values.items() if TERMS[name].group == "option" or name in calendar}
    option = Option(terms.pop("payoff", "call"), **terms)
    for is_refused, kind in (
        (option.has_barrier, "a barrier option"),
        (option.has_formula, "an option with a formula"),
        (not option.is_put_or_call, f"a {option.payoff} option"),
        (option.exercise == "bermudan", "a bermudan option"),
        (bool(option.exercise_from), "an american option with exercise_from"),
    ):
        if is_refused:
            raise InputError(f"{kind} is no quote to fit. Keep only european and american puts and calls.")
    return option
