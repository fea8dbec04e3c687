"""The exercise boundary of an American or Bermudan option."""

from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.share import Share


class ExerciseBoundary(NamedTuple):
    """spot[time, variance] is the spot nearest the strike at which the holder exercises, or NaN if there is none."""

    time: Array  # rising, in years from today
    spot: Array

    def without_repeats(self) -> "ExerciseBoundary":
        """A solve with few steps notes some of them twice."""
        times, first = np.unique(self.time, return_index=True)
        return ExerciseBoundary(times, self.spot[first])


def may_pay_to_exercise(problem: Problem, spots: Array, time: float = 0.0, next_chance: float = 0.0) -> np.ndarray:
    """Whether exercise can beat waiting for the next chance. Elsewhere a time value of zero is only rounding."""
    option, market, contract = problem.option, problem.market, problem.contract
    if option.exercise == "american" and not option.is_american_at(time):
        return np.zeros(spots.shape, bool)
    pays = contract.pays(spots)
    is_paid = (pays > 0) | (not contract.is_never_negative)
    if option.date_rules or not contract.is_convex:
        return is_paid  # waiting can lose in many ways
    if problem.dividends.between(time, next_chance) or (option.has_continuous_barrier and problem.model.jumps):
        return is_paid  # waiting forgoes the dividend, or risks a jump past the barrier
    if next_chance <= time:
        on_cash, on_spot = (piecewise.value_at(rate, time) for rate in (market.rate, market.dividend))
    elif option.has_barrier:  # waiting risks the knock-out
        return is_paid
    else:
        on_cash, on_spot = (
            -np.expm1(-piecewise.integral(rate, time, next_chance)) for rate in (market.rate, market.dividend)
        )
    # Exercise gives cash and shares, and each earns its yield.
    shares = contract.payoff.slope(spots) * spots
    return (on_cash * (pays - shares) + on_spot * shares > 0) & is_paid


def outward(problem: Problem) -> int:
    """Whether the boundary is the highest spot that is exercised (1), as a put's, or the lowest (-1)."""
    return 1 if problem.contract.falls else -1


def on_recorded_side(problem: Problem, spots: Array) -> np.ndarray:
    """A payoff that both falls and rises has two boundaries or more. The one kept is where it does not rise."""
    contract = problem.contract
    return contract.payoff.slope(spots) <= 0 if contract.falls and contract.rises else np.ones(spots.shape, bool)


def may_be_a_band(problem: Problem) -> bool:
    """Whether exercise can stop again deep in the money: both yields are negative, the received one less so."""
    option, market = problem.option, problem.market
    received, given = (market.rate, market.dividend) if option.payoff == "put" else (market.dividend, market.rate)
    lowest = min(piecewise.values(given))
    is_early = option.is_put_or_call and option.exercise != "european"
    return is_early and any(lowest < earned < 0 for earned in piecewise.values(received))


def _time_value(problem: Problem, values: Array, slope: float, spots: Array) -> Array:
    return values + slope * spots - problem.contract.pays(spots)


def is_worth_exercising(problem: Problem, values: Array, slope: float, spots: Array, time: float = 0.0) -> np.ndarray:
    """At that time, where the price is values + slope spots."""
    is_nothing = _time_value(problem, values, slope, spots) <= 1e-13 * (problem.reference_spot + spots)
    return may_pay_to_exercise(problem, spots, time, time) & is_nothing


def boundary_from_values(problem: Problem, nodes: Array, rows: int, share: Share, slope: float) -> Array:
    """Today's, for each row of a surface whose solve noted none. Collective."""
    last = nodes.size - 1
    direction = outward(problem)
    exercised = is_worth_exercising(problem, share.values, slope, nodes[share.columns])
    depth = np.arange(nodes.size)[::direction][share.columns]
    reached = np.zeros(rows, dtype=np.intp)
    reached[share.rows] = np.max(exercised * depth, axis=1, initial=0)
    if share.comm is not None:
        reached = share.comm.allreduce(reached, np.maximum)
    columns = np.arange(nodes.size)[::direction][np.minimum(reached[:, None] + [0, 1, 2], last)]
    spots = nodes[columns]
    # Past the boundary the time value grows quadratically, so its root is linear in the spot.
    values = share.gather(np.arange(rows)[:, None], columns)
    root = np.sqrt(np.maximum(_time_value(problem, values, slope, spots), 0))
    rise = root[:, 2] - root[:, 1]
    cells_back = np.clip(np.divide(root[:, 1], rise, out=np.ones_like(rise), where=rise > 0), 0, 2)
    return np.where(reached > 0, spots[:, 1] - cells_back * (spots[:, 1] - spots[:, 0]), np.nan)
