"""A contract as the equation sees it: initial values, boundary values and exercise values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hoadi_petsc.discrete.domain import Domain
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.smoothing import corrected_on_node, smoothed
from hoadi_petsc.problem.landing import exercise_dates
from hoadi_petsc.problem.problem import Problem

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
    earlier_maturities: tuple[float, ...] = ()  # rising; the mesh and the steps serve these too

    @property
    def is_hedged(self) -> bool:
        return self.problem.option.payoff == "call" and not (self.domain.barriers[1] and self.domain.x.high < _FAR)

    def growth(self, time: Any) -> Any:
        """What 1 at `time` grows to by maturity."""
        return np.exp(self.problem.market.interest(time, self.problem.option.maturity))

    def carry(self, time: Any) -> Any:
        """Forward over spot."""
        return np.exp(self.problem.market.carry(time, self.problem.option.maturity))

    def spot(self, x: Any, time: Any) -> Any:
        level = self.problem.reference_spot * np.exp(x)
        return level / self.carry(time) if self.domain.follows_forward else level

    def _hedge(self, spot: Any, time: Any) -> Any:
        return spot * self.carry(time) - self.problem.reference_spot if self.is_hedged else 0.0

    def _final(self, spot: Any) -> Any:
        option = self.problem.option
        paid = np.maximum(self.problem.reference_spot - spot, 0) if self.is_hedged else option.pays(spot)
        return paid - self.deduction

    def initial_values(self, x: Axis) -> Array:
        def payoff(points: Array) -> Array:
            return self._final(self.problem.reference_spot * np.exp(points))

        option = self.problem.option
        if not self.problem.settings.smoothing:
            values = payoff(x.nodes)
        elif self.domain.strike_is_node:
            node = round(x.index_of(0.0))
            points = x.nodes.copy()
            points[node] = 0.0
            values = payoff(points)
            jump = {"digital-call": 1.0, "digital-put": -1.0}.get(option.payoff, 0.0)
            slope_jump = self.problem.reference_spot * x.slope[node] * option.is_put_or_call
            ends = values[0], values[-1]
            values = corrected_on_node(values, node, jump, slope_jump)
            values[0], values[-1] = ends
        else:
            values = smoothed(payoff, x, 0.0)
        for side in () if self.domain.follows_forward else (0, -1):
            values[side] = self.edge_values(side, x, np.array([option.maturity]))[0]
        return values

    def edge_values(self, side: int, x: Axis, times: Array) -> Array:
        """Dirichlet values at the low (0) or high (-1) end, at falling times within one period.

        Far from the strike, the value is that of a spot without volatility.
        """
        option, spot = self.problem.option, self.spot(x.nodes[side], times)
        if self.domain.barriers[side]:
            values = self.rebate * self.growth(times) - self._hedge(spot, times)
        else:
            values = self._final(spot * self.carry(times))
            coming = [date for date in exercise_dates(self.problem) if date > times[-1]]
            if coming:
                then = spot * self.carry(times) / self.carry(coming[-1])
                values = np.maximum(values, self.exercise_value(then, coming[-1]))
        if option.exercise == "american":
            values = np.maximum(values, self.exercise_value(spot, times))
        return values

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
            size = problem.reference_spot + spot * max(1.0, float(self.carry(times).max()))
        else:
            size = np.full_like(spot, problem.reference_spot)
        size = growth * (size + self.rebate + self.deduction)
        return -(2.0 if self.is_hedged and option.has_barrier or self.deduction else 1.0) * size, 2.0 * size

    def to_market(self, u: Array) -> float:
        """Turn today's u, in place, into price - slope spot, and return the slope."""
        discount = 1 / float(self.growth(0.0))
        u -= self.problem.reference_spot * self.is_hedged
        u *= discount
        return discount * float(self.carry(0.0)) * self.is_hedged
