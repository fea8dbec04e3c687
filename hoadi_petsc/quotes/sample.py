"""A sample of the quotes in a rough market, before the rates are known, and measures of how well it fits together."""

import math
from collections.abc import Sequence
from statistics import fmean, median
from typing import NamedTuple

from hoadi_petsc.exact.black import black_price, implied_deviation
from hoadi_petsc.inputs.arguments import Factor
from hoadi_petsc.quotes.listing import Listing
from hoadi_petsc.quotes.markets import Expiry, expiries_of, forward_of

_SIZE = 300
# Downloads write a tiny volatility where they have none.
_PLACEHOLDER = 1e-3


class RoughMarket(NamedTuple):
    spot: float  # or, if none is given, the best guess at the forward
    rate: float
    drift: float
    doubt: float  # of the drift
    slope: float | None  # of put less call against the strike


class Point(NamedTuple):
    strike: float
    maturity: float
    is_call: bool | None
    price: float | None
    implied_vol: float | None
    market: RoughMarket

    @property
    def spot(self) -> float:
        return self.market.spot

    @property
    def forward(self) -> float:
        return self.spot * _grown(self.market.drift * self.maturity)

    @property
    def discount(self) -> float:
        return _grown(-self.market.rate * self.maturity)

    def size_of(self, factor: Factor) -> float:
        return float(factor.number) * (self.spot if factor.of else 1)

    def scaled(self, name: str, factor: Factor) -> "Point":
        size, slope = self.size_of(factor), self.market.slope
        market = self.market._replace(slope=slope and slope * {"price": size, "strike": 1 / size}.get(name, 1))
        return self._replace(market=market, **{name: getattr(self, name) and getattr(self, name) * size})

    def black(self, vol: float, shift: float = 0.0) -> float:
        """With the forward's logarithm shifted."""
        forward, deviation = self.forward * math.exp(shift), vol * math.sqrt(self.maturity)
        return self.discount * black_price(forward, self.strike, deviation, bool(self.is_call))

    def vol_of_price(self) -> float | None:
        """Without a payoff, the option is out of the money."""
        is_call = self.strike > self.forward if self.is_call is None else self.is_call
        deviation = implied_deviation((self.price or 0) / self.discount, self.forward, self.strike, is_call)
        return deviation and deviation / math.sqrt(self.maturity)

    def disagrees(self) -> bool:
        """Whether price and volatility differ by more than rates, early exercise and staleness could explain."""
        vol, shift = self.implied_vol or 0, min(self.market.doubt * self.maturity, 0.3) * (1 if self.is_call else -1)
        return not self.black(0.8 * vol, -shift) / 2 <= (self.price or 0) <= 2 * self.black(1.25 * vol, shift)


Sample = list[Point]


def sample_of(listings: list[Listing]) -> Sample:
    expiries = {place: expiry for expiry in expiries_of(listings) for place in expiry.places}
    level = median([float(each.option.strike or 0) for each in listings] or [0.0])
    # An odd step takes calls and puts alike where they alternate.
    places = range(0, len(listings), len(listings) // _SIZE | 1)
    markets = {expiry: _rough_market(expiry, level) for expiry in dict.fromkeys(expiries[place] for place in places)}
    points = []
    for each, market in ((listings[place], markets[expiries[place]]) for place in places):
        other = each.other[1] if each.other else None
        price, vol = (other, each.mid) if each.is_vol else (each.mid, other)
        is_call = each.option.payoff == "call" if each.has_payoff else None
        points.append(Point(float(each.option.strike or 0), each.option.maturity, is_call, price, vol, market))
    return points


def with_both(points: Sample) -> Sample:
    """Those with a price and a volatility. If there are enough, only those out of the money, which say most."""
    both = [
        each for each in points if each.price and each.is_call is not None and (each.implied_vol or 0) > _PLACEHOLDER
    ]
    outside = [each for each in both if each.is_call == (each.strike > each.spot)]
    return outside if len(outside) > 2 else both


def disagreement(points: Sample) -> float:
    """The usual gap between the volatilities and those of the prices. It is 1 where they differ by a quarter."""
    ratios = [(each.vol_of_price() or 0) / (each.implied_vol or 1) for each in with_both(points)]
    return median([abs(math.log(ratio)) if ratio else math.inf for ratio in ratios] or [math.inf]) / 0.25


def parity_slope(points: Sample) -> float | None:
    """Put less call rises with the strike by about the discount, so this is about 1."""
    slopes = [each.market.slope / each.discount for each in points if each.market.slope is not None]
    return median(slopes) if slopes else None


def implausibility(points: Sample) -> float:
    """The scatter of the prices' volatilities, and how far their level is outside 0.5 % to 200 %."""
    vols = [each.vol_of_price() for each in points]
    level = median([vol for vol in vols if vol] or [1.0])
    return scatter(vols) + max(math.log(0.005 / level), math.log(level / 2), 0.0)


def scatter(vols: Sequence[float | None]) -> float:
    """The mean distance of their logarithms from the middle one. One that is missing, or far off, counts as 1."""
    logs = [math.log(vol) for vol in vols if vol]
    middle = median(logs or [0.0])
    return fmean([min(abs(log - middle), 1.0) for log in logs] + [1.0] * (len(vols) - len(logs)))


def _rough_market(expiry: Expiry, level: float) -> RoughMarket:
    terms = expiry.terms
    slope, crossing = expiry.pairs.line() if expiry.pairs else (None, None)
    spot = terms.get("spot") or terms.get("forward") or crossing or level
    forward = terms.get("forward") or (forward_of(expiry.market(), expiry.maturity) if "spot" in terms else spot)
    drift = math.log(max(forward / spot, 1e-30)) / expiry.maturity
    is_known = "forward" in terms or ("rate" in terms and expiry.has_dividends)
    # Early exercise undoes the discount.
    slope = slope and slope * (_grown(-expiry.rate * expiry.maturity) if expiry.is_american else 1)
    return RoughMarket(spot, expiry.rate, drift, 0.0 if is_known else 0.08, slope)


def _grown(exponent: float) -> float:
    """Times in the wrong unit must not overflow."""
    return math.exp(min(max(exponent, -100), 100))
