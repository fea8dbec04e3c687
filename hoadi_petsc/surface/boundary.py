"""The exercise boundary of an American or Bermudan option."""

from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.problem import Problem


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
