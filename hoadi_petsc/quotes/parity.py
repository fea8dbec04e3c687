"""Put-call parity: at one maturity, call - put = discount x (forward - strike)."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.exact.black import implied_deviation
from hoadi_petsc.quotes.listing import Listing

_FEWEST_PAIRS, _MOST_PAIRS, _FORWARD_PAIRS = 8, 200, 5
# A maturity keeps its own rate if the standard error is below the first. All together must reach the second.
_OWN_RATE_ERROR, _COMMON_RATE_ERROR = 0.0025, 0.02


class Pairs(NamedTuple):
    """The mid prices at the strikes that have both, the nearest to the money first."""

    maturity: float
    strikes: Array
    calls: Array
    puts: Array

    def forward(self, rate: float) -> float:
        """The strikes nearest to the money have the tightest quotes, and depend least on the rate."""
        forwards = self.strikes + (self.calls - self.puts) * math.exp(rate * self.maturity)
        return float(np.median(forwards[:_FORWARD_PAIRS]))

    def line(self) -> tuple[float | None, float | None]:
        """The slope of put less call against the strike, and the strike where it is zero, whatever the units."""
        if len(self.strikes) < 3:
            return None, None
        slope, offset = np.polyfit(self.strikes, self.puts - self.calls, 1).tolist()
        return slope, -offset / slope if slope * offset < 0 else None

    def rate(self) -> tuple[float, float]:
        """With its standard error, from the slope of a line through all but the stale quotes."""
        strikes, gaps = self.strikes, self.puts - self.calls
        if len(strikes) < 2:
            return 0.0, math.inf
        if len(strikes) > 4:
            first, second = np.triu_indices(len(strikes), 1)
            slope = np.median((gaps[first] - gaps[second]) / (strikes[first] - strikes[second]))  # Theil and Sen
            misses = np.abs(gaps - slope * strikes - np.median(gaps - slope * strikes))
            is_sound = misses <= 6 * np.median(misses) + 1e-5 * strikes
            strikes, gaps = strikes[is_sound], gaps[is_sound]
        offsets = strikes - strikes.mean()
        discount = offsets @ gaps / (offsets @ offsets)
        if discount <= 0:
            return 0.0, math.inf
        misses = gaps - gaps.mean() - discount * offsets
        # A few rounded quotes may lie on a line by chance.
        noise = max(math.sqrt(misses @ misses / max(len(strikes) - 2, 1)), 1e-4 * strikes.mean() / len(strikes))
        error = float(noise / math.sqrt(offsets @ offsets) / discount / self.maturity)
        return -math.log(discount) / self.maturity, error


def pairs_of(listings: Sequence[Listing]) -> Pairs | None:
    """Of listings with one maturity and one spot: the half of the strikes that is nearer to the money."""
    mids: dict[str, dict[float, list[float]]] = {"call": defaultdict(list), "put": defaultdict(list)}
    for each in listings:
        if each.bid and not each.is_vol:
            mids[each.option.payoff][float(each.option.strike or 0)].append(each.mid)
    strikes = np.array(sorted(mids["call"].keys() & mids["put"].keys()))
    if not len(strikes):
        return None
    calls, puts = (np.array([np.median(mids[side][strike]) for strike in strikes]) for side in ("call", "put"))
    count = min(max(len(strikes) // 2, _FEWEST_PAIRS), _MOST_PAIRS)
    near = np.argsort(np.abs(strikes - np.median(strikes + calls - puts)), kind="stable")[:count]
    return Pairs(listings[0].option.maturity, strikes[near], calls[near], puts[near])


def implied_rates(chains: Sequence[Pairs], maturities: Sequence[float]) -> list[float] | None:
    """At these maturities, or None if the pairs say too little.

    A short maturity hardly feels the rate, and takes it from its neighbours.
    """
    if not chains:
        return None
    times, rates, errors = np.array(sorted((pairs.maturity, *pairs.rate()) for pairs in chains)).T
    if (is_own := errors < _OWN_RATE_ERROR).any():
        return np.interp(maturities, times[is_own], rates[is_own]).tolist()
    if (errors**-2).sum() < _COMMON_RATE_ERROR**-2:
        return None
    return [float(np.average(rates, weights=errors**-2))] * len(maturities)


_STRIKES, _STEPS, _MOST_ROUNDS = 3, 100, 30


class Forward(NamedTuple):
    value: float
    error: float


def american_forward(pairs: Pairs, spot: float, rate: float) -> Forward:
    """American options obey parity once early exercise is taken off their prices.

    A binomial tree at each strike's own volatility tells how much that is. It depends on the forward in turn,
    so the two are found in rounds.
    """
    near = Pairs(pairs.maturity, *(array[:_STRIKES] for array in pairs[1:]))
    european, growth = near, math.exp(rate * pairs.maturity)
    forward = plain = near.forward(rate)
    for _ in range(_MOST_ROUNDS):
        if forward <= 0:
            break
        deviations = [
            implied_deviation(growth * (call if strike > forward else put), forward, strike, strike > forward) or 0.0
            for strike, call, put in zip(*european[1:])
        ]
        calls, puts = _premiums(near.strikes, np.array(deviations), spot, forward, growth)
        european = near._replace(calls=near.calls - calls, puts=near.puts - puts)
        before, forward = forward, european.forward(rate)
        if abs(forward - before) < 1e-6 * before:
            break
    # A stochastic volatility may change the premiums by half, and quotes are rounded to a cent in a hundred.
    return Forward(forward, abs(forward - plain) / 2 + 1e-4 * spot)


def _premiums(strikes: Array, deviations: Array, spot: float, forward: float, growth: float) -> Array:
    """Of calls and of puts. Both styles come from one tree, so that most of its error cancels."""
    signs, jump = np.array([1.0, -1.0])[:, None, None], deviations[:, None] / math.sqrt(_STEPS)
    drift, half_discount = (forward / spot) ** (1 / _STEPS) / np.cosh(jump), 0.5 * growth ** (-1 / _STEPS)

    def payoff(step: int) -> Array:
        spots = spot * drift**step * np.exp(jump * np.arange(-step, step + 1, 2))
        return np.maximum(signs * (spots - strikes[:, None]), 0.0)

    american = european = payoff(_STEPS)
    for step in reversed(range(_STEPS)):
        european = half_discount * (european[..., 1:] + european[..., :-1])
        american = np.maximum(half_discount * (american[..., 1:] + american[..., :-1]), payoff(step))
    return (american - european)[..., 0]
