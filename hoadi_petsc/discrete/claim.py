"""A contract as the equation sees it: initial values, boundary values and exercise values."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hoadi_petsc.discrete.domain import Domain, drift_to_come
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Problem, just_before, next_watches

# In log-spot. Beyond it, cells grow too wide for a call's exponential payoff.
_FAR = 1.5


@dataclass(frozen=True)
class Claim:
    """A vanilla or a knock-out. The unknown u is its value carried forward to maturity, as in the paper.

    A call that is not capped by a near barrier is held against a short forward, whose value is exact.
    What remains has a put's bounded payoff. `time` is calendar time, a number or an array.
    """

    problem: Problem
    domain: Domain
    rebate: float = 0.0  # paid at the hit
    deduction: float = 0.0  # taken off the payoff

    @cached_property
    def is_hedged(self) -> bool:
        option = self.problem.option
        if option.payoff != "call" or not option.upper_barrier:
            return option.payoff == "call"
        caps = self.domain.barriers[1] or (self.is_watched_at(option.maturity) and option.exercise != "american")
        return not (caps and math.log(option.upper_barrier / self.problem.reference_spot) < _FAR)

    @property
    def has_still_edges(self) -> bool:
        return self.domain.follows_forward and not (self.problem.dividends.has_cash or self.problem.model.jumps)

    def growth(self, time: Any) -> Any:
        """What 1 at `time` grows to by maturity."""
        return np.exp(self.problem.market.interest(time, self.problem.option.maturity))

    def carry(self, time: Any) -> Any:
        """Forward over spot, but for cash dividends."""
        return np.exp(self.problem.dividends.carry(time, self.problem.option.maturity))

    def spot(self, x: Any, time: Any) -> Any:
        level = self.problem.reference_spot * np.exp(x)
        return level / np.exp(drift_to_come(self.problem, time)) if self.domain.follows_forward else level

    def position(self, spot: Array, time: float) -> Array:
        """The inverse of `spot`. Zero and below are far off any mesh."""
        return np.log(np.maximum(spot / self.spot(0.0, time), 1e-300))

    def _hedge(self, spot: Any, time: Any) -> Any:
        return spot * self.carry(time) - self.problem.reference_spot if self.is_hedged else 0.0

    def hedge_change(self, spot: Any, start: Any, end: float) -> Any:
        """From `start` to `end` on a path without volatility: what the cash dividends take off the hedge."""
        dividends = self.problem.dividends
        if not (self.is_hedged and dividends.has_cash):
            return 0.0
        return -self.carry(end) * np.minimum(dividends.cash(start, end), spot * np.exp(dividends.carry(start, end)))

    def payoff(self, spot: Any) -> Any:
        """u at maturity."""
        option = self.problem.option
        paid = np.maximum(self.problem.reference_spot - spot, 0) if self.is_hedged else option.pays(spot)
        return paid - self.deduction

    def edge_values(self, x: Axis, times: Array) -> Array:
        """[time, low or high end]: the Dirichlet values, at falling times as for `far_values`."""
        barriers, times = self.domain.barriers, times[:, None]
        spot, values = self.spot(x.nodes[:: x.nodes.size - 1], times), np.empty((times.size, 2))
        if not all(barriers):
            values[:] = self.far_values(spot, times)
        if any(barriers):
            np.copyto(values, self._or_exercised(self.dead_values(spot, times), spot, times), where=barriers)
        return values

    def dead_values(self, spot: Any, time: Any) -> Any:
        """At a hit."""
        return self.rebate * self.growth(time) - self._hedge(spot, time)

    def far_values(self, spot: Any, time: Any) -> Any:
        """Far from the strike and the barriers, the value is that of a spot without volatility.

        It looks ahead to maturity, and to the next date of each kind. The times must lie within one period. Those of
        a European option may span barrier dates, if no dividend comes among them or among their next dates.
        """
        option, dividends, now = self.problem.option, self.problem.dividends, float(np.min(time))
        maturity, watch = option.maturity, self._next(option.barrier_times or (), now)
        values = self.payoff(dividends.forward(spot, time, maturity)) + self.hedge_change(spot, time, maturity)
        if watch:
            watches = watch if np.max(time) < just_before(watch, maturity) else next_watches(option, time)
            is_hit = option.is_past_barrier(dividends.forward(spot, time, watches))
            values = np.where(is_hit, self.rebate * self.growth(watches) - self._hedge(spot, time), values)
        for date in self._chances(now, watch):
            then = dividends.forward(spot, time, date)
            exercised = np.maximum(values, self.exercise_value(then, date) + self.hedge_change(spot, time, date))
            values = np.where(is_hit, values, exercised) if watch and watch <= date else exercised
        return self._or_exercised(values, spot, time)

    def _or_exercised(self, values: Any, spot: Any, time: Any) -> Any:
        option = self.problem.option
        if option.exercise != "american":
            return values
        return np.where(option.is_american_at(time), np.maximum(values, self.exercise_value(spot, time)), values)

    def _chances(self, now: float, watch: float | None) -> list[float]:
        """The coming times at which exercise may be best."""
        option = self.problem.option
        if option.exercise != "american":
            return [date] if (date := self._next(option.exercise_times or (), now)) else []
        drops = [drop.time for drop in self.problem.dividends.between(now, option.maturity)]
        dates = [date for date in (*drops[:1], *drops[1:][-1:], watch) if date]
        dates += [just_before(date, option.maturity) for date in dates] + [option.exercise_from or 0.0]
        return [date for date in dates if date > now and option.is_american_at(date)]

    def _next(self, dates: Sequence[float], now: float) -> float | None:
        index = bisect_right(dates, now + SAME_TIME * self.problem.option.maturity)
        return dates[index] if index < len(dates) else None

    def is_watched_at(self, time: float) -> bool:
        """Whether this is one of the barriers' dates."""
        option = self.problem.option
        date = self._next(option.barrier_times or (), just_before(time, option.maturity))
        return date is not None and date <= time + SAME_TIME * option.maturity

    def exercise_value(self, spot: Any, time: Any) -> Any:
        return self.growth(time) * self.problem.option.pays(spot) - self._hedge(spot, time)

    def exercise_weights(self, times: Array) -> Array:
        """[time, 3], such that the exercise value is their product with (pays(spot), spot, 1)."""
        hedged = np.full_like(times, self.is_hedged)
        return np.column_stack([self.growth(times), -hedged * self.carry(times), hedged * self.problem.reference_spot])

    def bounds(self, x: Axis) -> tuple[Array, Array]:
        """For each column, limits that only a solve gone wrong can pass: well beyond no-arbitrage."""
        problem, option = self.problem, self.problem.option
        times = option.maturity / 8 * np.arange(9)
        growth = float(self.growth(times).max()) if option.exercise != "european" or self.rebate else 1.0
        spot = problem.reference_spot * np.exp(x.nodes)
        if not option.is_put_or_call:
            size = np.ones_like(spot)
        elif not self.is_hedged:
            size = np.full_like(spot, max(problem.reference_spot, option.pays(spot[-1])))
        elif option.is_path_dependent:
            size = problem.reference_spot + spot * max(
                1.0, float(np.exp(problem.market.carry(times, option.maturity)).max())
            )
        else:
            size = np.full_like(spot, problem.reference_spot)
        size = growth * (
            size + self.rebate + self.deduction + self.is_hedged * problem.dividends.cash(0, option.maturity)
        )
        return -(2.0 if self.is_hedged and option.has_barrier or self.deduction else 1.0) * size, 2.0 * size

    def to_market(self, u: Array, time: float = 0.0) -> float:
        """Turn u, in place, into price - slope spot in the money of its time, and return the slope."""
        discount = 1 / float(self.growth(time))
        u -= self.problem.reference_spot * self.is_hedged
        u *= discount
        return discount * float(self.carry(time)) * self.is_hedged
