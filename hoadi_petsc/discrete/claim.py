"""A contract as the equation sees it: initial values, boundary values and exercise values."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hoadi_petsc.discrete.domain import Domain, drift_to_come
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.problem.contract import DateRule
from hoadi_petsc.problem.landing import distinct, just_before, next_watches
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Problem

# In log-spot. Beyond it, cells grow too wide for a call's exponential payoff.
_FAR = 1.5


@dataclass(frozen=True)
class Claim:
    """A vanilla or a knock-out. The unknown u is its value carried forward to maturity, as in the paper.

    A payoff that grows like the spot, and is not capped by a near barrier, is held against short forwards, whose value
    is exact. What remains of a call has a put's bounded payoff. `time` is calendar time, a number or an array.

    For a knock-in option, this is the vanilla less the option, which a hit makes zero.
    """

    problem: Problem
    domain: Domain

    @property
    def rebate(self) -> float:
        """What is paid at the hit."""
        return 0.0 if self.knocks_in else self.problem.option.rebate

    @property
    def knocks_in(self) -> bool:
        return self.problem.option.knock == "in"

    @cached_property
    def _has_date_rules(self) -> bool:
        """Before maturity."""
        option = self.problem.option
        return bool(distinct(option.rule_times, option.maturity))

    @cached_property
    def hedge(self) -> float:
        """The number of forwards. A date rule may change the growth, so then there are none."""
        option, slope = self.problem.option, 0.0 if self._has_date_rules else self.problem.contract.far_slope
        if not (slope and option.upper_barrier):
            return slope
        caps = self.domain.barriers[1] or (self.is_watched_at(option.maturity) and option.exercise != "american")
        spot = max(self.problem.reference_spot, 0.0 if option.is_put_or_call else self.problem.market.spot)
        return 0.0 if caps and math.log(option.upper_barrier / spot) < _FAR else slope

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
        return self.hedge * (spot * self.carry(time) - self.problem.reference_spot) if self.hedge else 0.0

    def hedge_change(self, spot: Any, start: Any, end: float) -> Any:
        """From `start` to `end` on a path without volatility: what the cash dividends take off the hedge."""
        dividends = self.problem.dividends
        if not (self.hedge and dividends.has_cash):
            return 0.0
        paid = np.minimum(dividends.cash(start, end), spot * np.exp(dividends.carry(start, end)))
        return -self.hedge * self.carry(end) * paid

    def payoff(self, spot: Any) -> Any:
        """u at maturity."""
        contract, strike = self.problem.contract, self.problem.reference_spot
        if self.hedge and contract.final.is_known:  # by parity, which leaves no rounding
            paid = np.maximum(strike - spot, 0)
        elif self.hedge:
            within = spot if contract.is_capped[1] else np.minimum(spot, contract.final.high)
            paid = contract.final(spot) - self.hedge * (within - strike)
        else:
            paid = contract.final(spot)
        return paid - contract.unhit(spot) if self.knocks_in else paid

    def rule_values(self, rule: DateRule, spot: Any, u: Any, vanilla: Any = 0.0) -> list[Any]:
        """What the rule takes for `value`. A knock-in has one after a hit, from the `vanilla`'s u, and one before."""
        growth = self.growth(rule.time)
        return (
            [vanilla / growth, (vanilla - u) / growth]
            if self.knocks_in
            else [(u + self._hedge(spot, rule.time)) / growth]
        )

    def before_rule(self, rule: DateRule, spot: Any, u: Any, vanilla: Any = 0.0) -> Any:
        """u just before the rule's time, from u just after it."""
        worth, *unhit = (rule(spot, value) for value in self.rule_values(rule, spot, u, vanilla))
        return self.growth(rule.time) * (worth - sum(unhit)) - self._hedge(spot, rule.time)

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

        It looks ahead to the next rule or to maturity, and to the next date of each kind on the way. The times must lie
        within one period. Those of a European option with no rules may span barrier dates, if no dividend comes among
        them or among their next dates.
        """
        return self._far_values(spot, time, self._far_tables)

    def far_values_before_rule(self, spot: Array, time: float) -> Array:
        """As `far_values`, but a rule at this very time is still to act."""
        date = self._next(self._rule_times, just_before(time, self.problem.option.maturity))
        is_due = date is not None and date != self._next(self._rule_times, time)
        return np.interp(spot, *self._far_tables[date or 0.0]) if is_due else self.far_values(spot, time)

    @cached_property
    def _rule_times(self) -> list[float]:
        """Rising."""
        return [rule.time for rule in self.problem.contract.rules[::-1]] if self._has_date_rules else []

    @cached_property
    def _far_tables(self) -> dict[float, tuple[Array, Array]]:
        """By a rule's time: spots, and the far values just before it acts. They stand for all later rules too."""
        problem, tables = self.problem, dict[float, tuple[Array, Array]]()
        if not self._has_date_rules:
            return tables
        spots = np.append(0.0, problem.contract.final.samples)
        vanilla = replace(self, problem=replace(problem, option=problem.option.without_barriers()))
        for rule in problem.contract.rules:
            after_hit = vanilla.far_values(spots, rule.time) if self.knocks_in else 0.0
            u = self._far_values(spots, rule.time, tables)
            tables[rule.time] = spots, self.before_rule(rule, np.maximum(spots, spots[1]), u, after_hit)
        return tables

    def _far_values(self, spot: Any, time: Any, tables: Mapping[float, tuple[Array, Array]]) -> Any:
        option, dividends, now = self.problem.option, self.problem.dividends, float(np.min(time))
        maturity, watch = option.maturity, self._next(option.barrier_times or (), now)
        if horizon := self._next(self._rule_times, now):
            values = np.interp(dividends.forward(spot, time, horizon), *tables[horizon])
        else:
            values = self.payoff(dividends.forward(spot, time, maturity)) + self.hedge_change(spot, time, maturity)
        last = (horizon or maturity) + SAME_TIME * maturity
        watch = watch if watch and watch <= last else None
        if watch:
            watches = watch if np.max(time) < just_before(watch, maturity) else next_watches(option, time)
            is_hit = option.is_past_barrier(dividends.forward(spot, time, watches))
            values = np.where(is_hit, self.rebate * self.growth(watches) - self._hedge(spot, time), values)
        for date in (date for date in self._chances(now, watch) if date <= last):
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
        return self.growth(time) * self.problem.contract.pays(spot) - self._hedge(spot, time)

    def exercise_weights(self, times: Array) -> Array:
        """[time, 3], such that the exercise value is their product with (pays(spot), spot, 1)."""
        hedged = np.full_like(times, self.hedge)
        return np.column_stack([self.growth(times), -hedged * self.carry(times), hedged * self.problem.reference_spot])

    @cached_property
    def _largest_growth_and_carry(self) -> tuple[float, float]:
        option = self.problem.option
        times = option.maturity / 8 * np.arange(9)
        growth = float(self.growth(times).max()) if option.is_path_dependent else 1.0
        return growth, max(1.0, float(np.exp(self.problem.market.carry(times, option.maturity)).max()))

    def bounds(self, x: Axis) -> tuple[Array, Array]:
        """For each column, limits that only a solve gone wrong can pass: well beyond no-arbitrage."""
        problem, option = self.problem, self.problem.option
        (growth, carry), spot = self._largest_growth_and_carry, problem.reference_spot * np.exp(x.nodes)
        at_barrier = np.abs(self.payoff(spot[[0, -1]])).max() if option.has_barrier else 0.0
        size = np.full_like(spot, max(problem.price_scale, at_barrier))
        if option.has_formula:
            size += np.abs(self.payoff(spot)).max() if self.hedge else problem.contract.largest(carry * spot[-1])
        size += abs(self.hedge) * (spot * carry * option.is_path_dependent + problem.dividends.cash(0, option.maturity))
        size = growth * (size + option.rebate) * (1 + self.knocks_in * option.has_formula)
        is_signed = (self.hedge and option.has_barrier) or (self.knocks_in and option.rebate) or option.has_formula
        return -(2.0 if is_signed else 1.0) * size, 2.0 * size

    def to_market(self, u: Array, time: float = 0.0) -> float:
        """Turn u, in place, into price - slope spot in the money of its time, and return the slope."""
        discount = 1 / float(self.growth(time))
        u -= self.problem.reference_spot * self.hedge
        u *= discount
        return discount * float(self.carry(time)) * self.hedge
