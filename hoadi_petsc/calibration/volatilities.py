"""Between the quotes' prices and their volatilities, for all quotes at once."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.exact.implied import discount_and_forward
from hoadi_petsc.problem.problem import Problem

# A time value below this share of the strike is under any market's tick, and dear to compute to many digits.
LEAST_TIME_VALUE = 1e-6
# An American premium is interpolated, so the time value must be this share of it to stand clear of that error.
_SHARE_OF_PREMIUM = 0.01
_LOWEST, _HIGHEST = 1e-4, 30.0
_HALVINGS = 24
_STEP = 1e-5


class VolatilityMap:
    """Black and Scholes's price of each quote as a function of volatility, and its inverse.

    Below a least time value, volatility goes on as a straight line in the price. A model's price on a coarse grid, or
    far from the fit, can lie there or below, and must still have a residual with a slope.
    """

    def __init__(self, problems: Sequence[Problem], premium: Callable[[Array], Array] | None = None) -> None:
        """`premium` is what early exercise adds to Black's price."""
        self.discounts, forwards = np.array([discount_and_forward(problem) for problem in problems]).T
        self._forwards, self._premium = np.maximum(forwards, 1e-300), premium
        self.strikes, self.maturities = np.array([(p.option.strike, p.option.maturity) for p in problems]).T
        self._roots = np.sqrt(self.maturities)
        self.is_call = np.array([problem.option.payoff == "call" for problem in problems])
        self._signs = np.where(self.is_call, 1.0, -1.0)
        self.moneyness = np.log(self._forwards / self.strikes)

        calm = np.full(len(problems), _LOWEST)
        exercise = np.array([p.option.is_american_at(0.0) * p.option.pays(p.market.spot) for p in problems])
        self.lowest_prices = np.maximum(self.prices(calm), exercise)
        self.highest_prices = self.prices(np.full_like(calm, _HIGHEST))
        self.least_time_values = LEAST_TIME_VALUE * self.strikes
        if premium:
            self.least_time_values = np.maximum(self.least_time_values, _SHARE_OF_PREMIUM * premium(calm))

    def prices(self, vols: Array) -> Array:
        deviations, signs = vols * self._roots, self._signs
        d1 = self.moneyness / deviations + deviations / 2
        black = signs * (self._forwards * ndtr(signs * d1) - self.strikes * ndtr(signs * (d1 - deviations)))
        return self.discounts * black + (self._premium(vols) if self._premium else 0.0)

    def vegas(self, vols: Array) -> Array:
        return (self.prices(vols * (1 + _STEP)) - self.prices(vols * (1 - _STEP))) / (2 * _STEP * vols)

    def vols(self, prices: Array, least_time_values: Array | float = 0.0) -> tuple[Array, Array]:
        """With the vegas there. The least time values can be raised."""
        least = self.lowest_prices + np.maximum(self.least_time_values, least_time_values)
        most = self.highest_prices - self.least_time_values
        target = np.minimum(np.maximum(prices, least), most)
        low, high = np.full_like(target, _LOWEST), np.full_like(target, _HIGHEST)
        for _ in range(_HALVINGS):
            middle = np.sqrt(low * high)
            is_below = self.prices(middle) < target
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        # One step of Newton's method gives the last digits, and the straight line.
        vegas = np.maximum(self.vegas(high), LEAST_TIME_VALUE * self.strikes / _HIGHEST)
        return high + (prices - self.prices(high)) / vegas, vegas

    def is_on_line(self, prices: Array) -> np.ndarray:
        return prices < self.lowest_prices + self.least_time_values
