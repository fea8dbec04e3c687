"""Each quote's spot, rate and dividend yield, as given or as put-call parity implies them, and their curves."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.market import Dividends, Market
from hoadi_petsc.problem.option import SAME_TIME, Option
from hoadi_petsc.problem.piecewise import Parameter
from hoadi_petsc.quotes.listing import Listing, given_market
from hoadi_petsc.quotes.parity import Pairs, american_forward, implied_rates, pairs_of

_DIVIDENDS = {"dividend", "cash_dividends", "proportional_dividends"}
# In years. The last piece ends here, so that any later option can be priced.
HORIZON = 100.0
# Half a day. Over a shorter piece, the rounding of two forwards would pass for a huge yield.
_SHORTEST_PIECE = 0.5 / 365


@dataclass(frozen=True)
class MarketQuote:
    """A European or American put or call, with its market's dividend yield known. It has a `price` or a `vol`."""

    line: int
    option: Option
    market: Market
    price: float | None = None
    vol: float | None = None  # Black and Scholes's, for an option with this exercise style and these dividends
    weight: float = 1.0  # of its squared error


@dataclass(eq=False)
class Expiry:
    """`places` are its listings'. `terms` holds the market that was given, and grows by what is implied."""

    maturity: float
    places: list[int]
    terms: dict[str, Any]
    pairs: Pairs | None
    is_american: bool

    def market(self) -> Market:
        market = given_market(self.terms)
        for name in ("rate", "dividend"):
            end = piecewise.pieces_of(getattr(market, name) or 0.0)[-1][0]
            if end < self.maturity * (1 - SAME_TIME):
                raise InputError(
                    f"the pieces of {name} end at {end:g} years, before the maturity {self.maturity:g}. "
                    "Extend the last piece."
                )
        return market

    @property
    def rate(self) -> float:
        return float(self.market().interest(0, self.maturity)) / self.maturity

    @property
    def has_dividends(self) -> bool:
        return not _DIVIDENDS.isdisjoint(self.terms)


def expiries_of(listings: list[Listing]) -> list[Expiry]:
    """The earliest first."""
    groups = defaultdict(list)
    for place, each in enumerate(listings):
        groups[each.option.maturity, each.option.exercise, repr(each.market)].append(place)
    expiries = []
    for (maturity, exercise, _), places in sorted(groups.items()):
        members = [listings[place] for place in places]
        expiries.append(Expiry(maturity, places, dict(members[0].market), pairs_of(members), exercise == "american"))
    return expiries


def forward_of(market: Market, maturity: float) -> float:
    return float(Dividends(market, maturity).forward(market.spot, 0, maturity))


def markets_of(listings: list[Listing], notes: list[str]) -> list[Market]:
    """One for each listing."""
    expiries = expiries_of(listings)
    _imply_rates([each for each in expiries if "rate" not in each.terms], expiries, notes)
    _imply_forwards(expiries, notes)
    markets: dict[int, Market] = {}
    for expiry in expiries:
        markets |= dict.fromkeys(expiry.places, expiry.market().without_forward(expiry.maturity))
    return [markets[place] for place in range(len(listings))]


def _imply_rates(lacking: list[Expiry], expiries: list[Expiry], notes: list[str]) -> None:
    if not lacking:
        return
    if len(lacking) < len(expiries):
        raise InputError("some quotes have a rate, and others have none. Fill in the gaps, or give --rate for them.")
    chains = [each.pairs for each in lacking if each.pairs and not each.is_american]
    rates = implied_rates(chains, [each.maturity for each in lacking])
    for expiry, rate in zip(lacking, rates or [0.0] * len(lacking)):
        expiry.terms["rate"] = rate
    # With the spot and the dividends known, the forward tells the rate, and does so better than the discount.
    carried = [each for each in lacking if each.has_dividends and "spot" in each.terms]
    known = [each for each in carried if "forward" in each.terms or (each.pairs and not each.is_american)]
    for expiry in known:
        expiry.terms["rate"] = _rate_of_forward(expiry)
    times, levels = [each.maturity for each in known], [each.rate for each in known]
    for expiry in carried:
        if known and expiry not in known:
            expiry.terms["rate"] = float(np.interp(expiry.maturity, times, levels))
    if rates or known:
        source = "put-call parity" if chains else "the forwards"
        notes.append(f"no rate is given, so it was implied by {source}: {_span([each.rate for each in lacking])}.")
    elif (guess := _american_rate(lacking)) is not None:
        for expiry in lacking:
            expiry.terms["rate"] = guess
        notes.append(
            f"no rate is given, and put-call parity tells only the forwards of american options. The rate is taken as "
            f"{_span([guess])}, from the growth of the last forward. Give --rate."
        )
    else:
        notes.append("no rate is given, and no pairs of calls and puts imply one, so it is 0. Give --rate.")


def _rate_of_forward(expiry: Expiry) -> float:
    market, rate = replace(expiry.market(), forward=None), 0.0
    for _ in range(20):  # the forward of the pairs, and that of cash dividends, depend a little on the rate
        wanted = (
            expiry.terms["forward"] if "forward" in expiry.terms or not expiry.pairs else expiry.pairs.forward(rate)
        )
        found = forward_of(replace(market, rate=rate), expiry.maturity)
        rate += _growth(found, wanted, expiry) / expiry.maturity
    return rate


def _american_rate(expiries: list[Expiry]) -> float | None:
    """The one that gives the last forward with the given dividend yield, or with none. It is not below zero."""
    last = next((each for each in reversed(expiries) if each.pairs and each.is_american), None)
    if not last or not last.pairs or "spot" not in last.terms or Dividends(last.market(), last.maturity):
        return None
    spot, rate = last.terms["spot"], 0.0
    paid = piecewise.integral(last.terms.get("dividend", 0.0), 0, last.maturity)
    for _ in range(4):
        forward = last.terms.get("forward") or american_forward(last.pairs, spot, rate).value
        rate = max(float(_growth(spot, forward, last) + paid) / last.maturity, 0.0)
    return rate


def _imply_american_forwards(expiries: list[Expiry], notes: list[str]) -> None:
    """Many stocks pay nothing, and the premiums are approximate, so a yield must stand out from their error."""
    found = [
        (each, american_forward(each.pairs, each.terms["spot"], each.rate))
        for each in expiries
        if each.pairs and "spot" in each.terms
    ]
    if any(abs(forward.value - forward_of(each.market(), each.maturity)) > forward.error for each, forward in found):
        for expiry, forward in found:
            expiry.terms["forward"] = forward.value
    elif found:
        for expiry in expiries:
            expiry.terms["dividend"] = 0.0
        notes.append("no forward or dividend is given, and put-call parity shows no dividend yield, so it is 0.")


def _imply_forwards(expiries: list[Expiry], notes: list[str]) -> None:
    lacking = [each for each in expiries if "forward" not in each.terms and not each.has_dividends]
    for expiry in lacking:
        if expiry.pairs and not expiry.is_american:
            expiry.terms["forward"] = expiry.pairs.forward(expiry.rate)
    _imply_american_forwards([each for each in lacking if each.is_american], notes)
    _supply_spot(expiries, notes)
    if not (lacking := [each for each in lacking if not each.has_dividends]):
        return
    if not (known := [each for each in expiries if "forward" in each.terms]):
        notes.append("no dividend or forward is given, and no pairs of calls and puts imply one, so it is 0.")
        return
    yields = [each.rate - _growth(each.terms["spot"], each.terms["forward"], each) / each.maturity for each in known]
    if implied := [each for each in lacking if "forward" in each.terms]:
        notes.append(
            f"no forward or dividend is given, so put-call parity implied the forwards of "
            f"{_maturities(implied)}, with dividend yields of {_span(yields)}."
        )
    if others := [each for each in lacking if "forward" not in each.terms]:
        times, paid = zip((0.0, 0.0), *((each.maturity, level * each.maturity) for each, level in zip(known, yields)))
        for expiry in others:
            time = min(expiry.maturity, times[-1])
            expiry.terms["dividend"] = float(np.interp(time, times, paid)) / time
        notes.append(f"the forwards of {_maturities(others)} were interpolated from the others.")


def _supply_spot(expiries: list[Expiry], notes: list[str]) -> None:
    """A European price depends on the spot only through the forward."""
    if not (lacking := [each for each in expiries if "spot" not in each.terms]):
        return
    nearest = next((each for each in expiries if "forward" in each.terms), None)
    if not nearest or len(lacking) < len(expiries) or any(each.is_american or each.has_dividends for each in lacking):
        raise InputError("missing: spot. Give --spot, or a column of it with no gaps, as in --column spot=HEADER.")
    spot = nearest.terms["forward"] * math.exp(-nearest.rate * nearest.maturity)
    for expiry in lacking:
        expiry.terms["spot"] = spot
    notes.append(f"no spot is given, so it is the nearest forward, discounted: {spot:.6g}. Give --spot to change it.")


def _growth(start: float, forward: float, expiry: Expiry) -> float:
    if min(start, forward) <= 0:
        raise InputError(
            f"the quotes of maturity {expiry.maturity:.4g} leave no forward above zero. "
            "Check that prices, strikes and dividends are in the spot's units, and which are the calls."
        )
    return math.log(forward / start)


def _span(rates: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{round(rate, 4) + 0.0:.2%}" for rate in (min(rates), max(rates))))


def _maturities(expiries: list[Expiry]) -> str:
    count = len({each.maturity for each in expiries})
    return f"{count} {'maturity' if count == 1 else 'maturities'}"


def market_terms(quotes: Sequence[MarketQuote]) -> dict[str, Any]:
    """By the names of `vocabulary.TERMS`."""
    longest = max(quotes, key=lambda quote: quote.option.maturity).market
    terms = {"spot": median(quote.market.spot for quote in quotes)}
    dated = {name: getattr(longest, name) for name in ("cash_dividends", "proportional_dividends")}
    curves = {name: _curve(quotes, name) for name in ("rate", "dividend")}
    return terms | curves | {name: payments for name, payments in dated.items() if payments}


def to_horizon(parameter: Parameter) -> Parameter:
    """With its last piece going on."""
    if isinstance(parameter, float | int):
        return parameter
    return [*parameter[:-1], (max(parameter[-1][0], HORIZON), parameter[-1][1])]


def _curve(quotes: Sequence[MarketQuote], name: str) -> Parameter:
    """Constant between maturities. After the last, it is the mean until then, which is steadier than a piece."""
    if len(given := {getattr(quote.market, name) for quote in quotes}) == 1:
        return to_horizon(given.pop())
    integrals = defaultdict(list)
    time = -1.0
    for quote in sorted(quotes, key=lambda quote: quote.option.maturity):
        if quote.option.maturity > time + _SHORTEST_PIECE:
            time = quote.option.maturity
        integrals[time].append(piecewise.integral(getattr(quote.market, name), 0, time))
    knots = [(0.0, 0.0), *((time, float(median(found))) for time, found in integrals.items())]
    pieces = [(end, (after - before) / (end - start)) for (start, before), (end, after) in zip(knots, knots[1:])]
    last, total = knots[-1]
    return [*pieces, (max(HORIZON, 2 * last), total / last)]
