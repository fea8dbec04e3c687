"""From a table to the quotes that are fitted, with a count of the others."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

from hoadi_petsc.books.book import read_table
from hoadi_petsc.errors import InputError, SolveError
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.problem import USUAL_LIMITS
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.quotes.columns import quote_table
from hoadi_petsc.quotes.listing import NO_BID, OUT_OF_BOUNDS, Listing, listings_of
from hoadi_petsc.quotes.markets import MarketQuote, forward_of, market_terms, markets_of
from hoadi_petsc.quotes.units import with_units
from hoadi_petsc.text.dates import as_typed, plain_date
from hoadi_petsc.text.tables import Table

IN_THE_MONEY, NO_TIME_VALUE, STRAY = "in the money", "no time value", "implausible volatility"
# The ratio beyond which a volatility is not in the units of the others.
_FARTHEST_VOL = 30


@dataclass(frozen=True)
class Quotes:
    used: tuple[MarketQuote, ...]
    left_out: Mapping[str, int] = field(default_factory=dict)  # by reason
    notes: tuple[str, ...] = ()
    # For a case file: the spot, the curves of all maturities and the calendar, by the names of `vocabulary.TERMS`.
    market: Mapping[str, Any] = field(default_factory=dict)


def counted(left_out: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in Counter(left_out).most_common() if count)


@contextmanager
def keeping_notes(notes: Sequence[str]) -> Iterator[None]:
    """How the quotes were read often explains why they, or their fit, fail."""
    try:
        yield
    except (InputError, SolveError) as fault:
        raise type(fault)("\n  note: ".join([str(fault), *notes])) from None


def read_quotes(source: str | os.PathLike[str] | Table, reading: ReadSettings) -> Quotes:
    """From a file, or from `frames.table_of`. Of `reading.given`, only the market's and the option's terms count."""
    given = {name: value for name, value in reading.flags.items() if TERMS[name].group in ("market", "option")}
    reading = replace(reading, given=given)
    path = "quotes" if isinstance(source, Table) else os.fspath(source)
    table, notes = (source, []) if isinstance(source, Table) else read_table(path, reading)
    place = "row" if isinstance(source, Table) else f"{path}, line"
    left_out: Counter[str] = Counter()
    with keeping_notes(notes):
        found = quote_table(path, table, reading, notes)
        listings = listings_of(found.rows, place, left_out)
        calendar = _calendar(listings)
        listings = with_units(listings, found, notes)
        if bare := next((each for each in listings if not (each.is_vol or each.has_payoff)), None):
            raise InputError(
                f"{place} {bare.line}: a price needs a payoff. Give --payoff, or a column of call and put."
            )
        used = _chosen(listings, markets_of(listings, notes), left_out) if listings else []
        if not used:
            raise InputError(f"{path} has no quote that can be used. Left out: {counted(left_out)}.")
    if left_out[OUT_OF_BOUNDS] > len(used) / 4:
        notes.append("many prices are outside their no-arbitrage bounds. Check the spot, the rates and the payoffs.")
    return Quotes(tuple(used), dict(left_out), (*notes, *_market_notes(used)), market_terms(used) | calendar)


def _calendar(listings: list[Listing]) -> dict[str, Any]:
    found = {
        name: {each.market[name] for each in listings if name in each.market}
        for name in ("valuation_date", "day_count")
    }
    if len(days := found["valuation_date"]) > 1:
        raise InputError(
            f"the quotes are of {len(days)} days, from {as_typed(min(days))} to {as_typed(max(days))}, "
            "but v0 is the variance of one. Fit each day on its own."
        )
    found["valuation_date"] = set(map(plain_date, days))
    return {name: values.pop() for name, values in found.items() if len(values) == 1}


def _chosen(listings: list[Listing], markets: list[Market], left_out: Counter[str]) -> list[MarketQuote]:
    """Of a call and a put at one strike, the one out of the money: its price is all time value, and tighter."""
    usual_vol = median([each.mid for each in listings if each.is_vol and each.bid] or [1.0])
    judged, covered = [], set()
    for listing, market in zip(listings, markets):
        option = listing.option
        forward = forward_of(market, option.maturity)
        outside = "put" if float(option.strike or 0) < forward else "call"
        option = option if listing.has_payoff else replace(option, payoff=outside)
        flaw = _flaw(listing, market, forward, usual_vol)
        twin = replace(option, payoff=outside), market
        if option.payoff == outside and flaw in (None, NO_BID):
            covered.add(twin)
        price, vol = (None, listing.mid) if listing.is_vol else (listing.mid, None)
        quote = MarketQuote(listing.line, option, market, price, vol, listing.weight)
        judged.append((quote, flaw, twin if option.payoff != outside else None))
    used = []
    for quote, flaw, other in judged:
        if other in covered and flaw in (None, NO_TIME_VALUE):
            flaw = IN_THE_MONEY
        if flaw:
            left_out[flaw] += 1
        else:
            used.append(quote)
    return used


def _flaw(listing: Listing, market: Market, forward: float, usual_vol: float) -> str | None:
    """A bid without time value says only that the volatility is below the ask's, so the mid would mislead."""
    if not listing.bid:
        return NO_BID
    if listing.is_vol:
        return None if 1 / _FARTHEST_VOL < listing.mid / usual_vol < _FARTHEST_VOL else STRAY
    option = listing.option
    discount = math.exp(-market.interest(0, option.maturity))
    strike = float(option.strike or 0)
    low, high = discount * option.pays(forward), discount * (forward if option.payoff == "call" else strike)
    if option.exercise == "american":
        low, high = max(low, option.pays(market.spot)), max(high, market.spot if option.payoff == "call" else strike)
    if listing.ask < low or listing.mid >= high:
        return OUT_OF_BOUNDS
    return NO_TIME_VALUE if listing.bid <= low else None


def _market_notes(quotes: list[MarketQuote]) -> list[str]:
    notes = []
    low, high = (extreme(quote.market.spot for quote in quotes) for extreme in (min, max))
    if high > 1.02 * low:
        notes.append(f"the spots range from {low:g} to {high:g}. One model is fitted to them all.")
    sizes = {"maturity": [quote.option.maturity for quote in quotes]}
    for name in ("rate", "dividend"):
        sizes[name] = [level for quote in quotes if isinstance(level := getattr(quote.market, name), float)]
    for name, values in sizes.items():
        limit, unit = USUAL_LIMITS[name]
        if abs(usual := median(values or [0.0])) > limit:
            notes.append(f"{name} is about {usual:.3g}, which is unusually large. It is {unit}.")
    return notes
