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
    option, market, strike = problem.option, problem.market, problem.reference_spot
    if option.exercise == "american" and not option.is_american_at(time):
        return np.zeros(spots.shape, bool)
    if problem.dividends.between(time, next_chance) or (option.has_continuous_barrier and problem.model.jumps):
        return option.pays(spots) > 0  # waiting forgoes the dividend, or risks a jump past the barrier
    if next_chance <= time:
        on_strike, on_spot = (piecewise.value_at(rate, time) for rate in (market.rate, market.dividend))
    elif option.has_barrier:  # waiting risks the knock-out
        return option.pays(spots) > 0
    else:
        on_strike, on_spot = (
            -np.expm1(-piecewise.integral(rate, time, next_chance)) for rate in (market.rate, market.dividend)
        )
    earns = on_strike * strike - on_spot * spots
    return (earns > 0 if option.payoff == "put" else earns < 0) & (option.pays(spots) > 0)


def may_be_a_band(problem: Problem) -> bool:
    """Whether exercise can stop again deep in the money: both yields are negative, the received one less so."""
    option, market = problem.option, problem.market
    received, given = (market.rate, market.dividend) if option.payoff == "put" else (market.dividend, market.rate)
    lowest = min(piecewise.values(given))
    return option.exercise != "european" and any(lowest < earned < 0 for earned in piecewise.values(received))


def _time_value(problem: Problem, values: Array, slope: float, spots: Array) -> Array:
    return values + slope * spots - problem.option.pays(spots)


def is_worth_exercising(problem: Problem, values: Array, slope: float, spots: Array, time: float = 0.0) -> np.ndarray:
    """At that time, where the price is values + slope spots."""
    is_nothing = _time_value(problem, values, slope, spots) <= 1e-13 * (problem.reference_spot + spots)
    return may_pay_to_exercise(problem, spots, time, time) & is_nothing


def boundary_from_values(problem: Problem, nodes: Array, rows: int, share: Share, slope: float) -> Array:
    """Today's, for each row of a surface whose solve noted none. Collective."""
    last = nodes.size - 1
    outward = 1 if problem.option.payoff == "put" else -1
    exercised = is_worth_exercising(problem, share.values, slope, nodes[share.columns])
    depth = np.arange(nodes.size)[::outward][share.columns]
    reached = np.zeros(rows, dtype=np.intp)
    reached[share.rows] = np.max(exercised * depth, axis=1, initial=0)
    if share.comm is not None:
        reached = share.comm.allreduce(reached, np.maximum)
    columns = np.arange(nodes.size)[::outward][np.minimum(reached[:, None] + [0, 1, 2], last)]
    spots = nodes[columns]
    # Past the boundary the time value grows quadratically, so its root is linear in the spot.
    values = share.gather(np.arange(rows)[:, None], columns)
    root = np.sqrt(np.maximum(_time_value(problem, values, slope, spots), 0))
    rise = root[:, 2] - root[:, 1]
    cells_back = np.clip(np.divide(root[:, 1], rise, out=np.ones_like(rise), where=rise > 0), 0, 2)
    return np.where(reached > 0, spots[:, 1] - cells_back * (spots[:, 1] - spots[:, 0]), np.nan)
