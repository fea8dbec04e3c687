"""The form of a fitted leverage, and what makes one rough.

Log L is a cubic B-spline in the distance from the forward, counted in standard deviations, so that a short maturity's
knots lie as close as its strikes do. It has one set of coefficients at each of some times, and is linear in the root of
the time between them. The table holds it constant over thin slices of time. A B-spline stays within its coefficients,
so bounds on them bound the table.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.market import Dividends, Market
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.quotes.markets import HORIZON

# In deviations: the knots' distance near the forward, from where on it grows, and the least and most that they span.
_SPACING, _EVEN_WITHIN, _LEAST_REACH, _MOST_REACH = 0.45, 2.0, 3.0, 12.0
# Ratios of two times: the largest across a slice, and the least and the largest between two sets of coefficients.
_SLICE, _NEAREST, _FARTHEST = 2**0.25, 1.12, 1.5
# The table is fitted from this share of the first maturity on, and up to this multiple of the last.
_BEFORE, _BEYOND = 0.25, 2.0
# Against the curvature across the spot: the weights of the slope there, of the change with log-time, and of log L.
_SLOPE, _CHANGE, _SIZE = 0.3, 1.0, 0.1
# Log L over the root of this counts with its fourth power too. Quotes with arbitrage would else draw out a spike.
_MODEST = 0.2
_DIGITS = 8


def _place(deviations: Array) -> Array:
    return _EVEN_WITHIN * np.arcsinh(deviations / _EVEN_WITHIN)


class Scale:
    """The forward and the standard deviation of log-spot at each time."""

    def __init__(self, market: Market, maturities: Array, vols: Array) -> None:
        """The volatilities are those at the money of these rising maturities."""
        self._spot, self._dividends = market.spot, Dividends(market, HORIZON)
        self.maturities, self._totals = maturities, np.maximum.accumulate(vols**2 * maturities)

    def forward(self, time: float) -> float:
        """Cash dividends may leave none, but a scale needs one."""
        without_cash = self._spot * math.exp(self._dividends.carry(0.0, time))
        return max(float(self._dividends.forward(self._spot, 0.0, time)), 0.05 * without_cash)

    def deviation(self, time: float) -> float:
        within = float(np.clip(time, self.maturities[0], self.maturities[-1]))
        return math.sqrt(np.interp(within, self.maturities, self._totals) * time / within)


class LeverageSpline:
    """Coefficients are [time of a set, knot]. `ends` are the slices' last times, and include the maturities."""

    def __init__(self, scale: Scale, deviations: Array, all_maturities: Array) -> None:
        """The scale and the `deviations` from the forward are of the quotes that say something."""
        maturities, self._scale = scale.maturities.tolist(), scale
        first, last = maturities[0], maturities[-1]
        apart = [last]
        for maturity in reversed(maturities):
            apart += [maturity] * (apart[-1] > _NEAREST * maturity)
        times = [_BEFORE * first, *_divided([first / 2, *apart[::-1]], _FARTHEST), _BEYOND * last]
        self._times = np.array(times)
        sliced = _divided([first / 3, first / 2, *maturities, _BEYOND * last], _SLICE)
        ends = np.unique([_BEFORE * first, *sliced, *all_maturities])
        self.ends: Array = ends[np.diff(ends, append=np.inf) > 10 * SAME_TIME * ends[-1]]
        self._middles = 0.5 * (self.ends + np.append(0.0, self.ends[:-1]))
        # [slice, set]: the share of each set of coefficients in a slice's.
        self.shares = np.array([np.interp(self._middles**0.5, self._times**0.5, own) for own in np.eye(len(times))]).T

        reach = _place(np.clip([-deviations.min(), deviations.max()], _LEAST_REACH, _MOST_REACH))
        below, above = np.ceil(reach / _SPACING).astype(int)
        self.shape = (len(times), below + above + 1)
        # The end coefficients are repeated, so that the spline meets its flat continuation smoothly.
        repeated = np.eye(self.shape[1])[np.clip(np.arange(-3, self.shape[1] + 3), 0, self.shape[1] - 1)]
        self._basis = BSpline(_SPACING * np.arange(-below - 5, above + 6), repeated, 3)
        self._places = _SPACING * np.arange(-below - 2, above + 2.1, 0.5)

        sets, knots = (np.eye(count) for count in self.shape)
        slope, curvature = (np.diff(knots, order, axis=0) / _SPACING**order for order in (1, 2))
        across = curvature.T @ curvature + _SLOPE**2 * slope.T @ slope + _SIZE**2 * knots
        change = _CHANGE * np.diff(sets, axis=0) / np.diff(np.log(self._times))[:, None]
        self._quadratic = np.kron(sets, across) + np.kron(change.T @ change, knots)

    def basis(self, piece: int, log_spots: Array) -> Array:
        """[spot, knot]: times a slice's coefficients, it gives log L."""
        centre, width = self._centre_and_width(piece)
        return self._basis(np.clip(_place((log_spots - centre) / width), *self._places[[0, -1]]))

    def _centre_and_width(self, piece: int) -> tuple[float, float]:
        """Before half the first maturity the knots stand still, since no mesh would follow them to a point."""
        scale, time = self._scale, float(self._middles[piece])
        return math.log(scale.forward(time)), min(scale.deviation(max(time, scale.maturities[0] / 2)), 2.0)

    def table(self, coefficients: Array) -> Leverage:
        """Its last slice holds for ever."""
        values = np.exp(self.shares @ coefficients @ self._basis(self._places).T)
        centres, widths = np.array([self._centre_and_width(piece) for piece in range(self.ends.size)]).T
        spots = np.exp(centres[:, None] + np.outer(widths, _EVEN_WITHIN * np.sinh(self._places / _EVEN_WITHIN)))
        return Leverage(_rounded(spots), _rounded(values), [*self.ends[:-1], max(HORIZON, self.ends[-1])])

    def roughness(self, coefficients: Array) -> float:
        """A mean of the squares of their derivatives, and of their own powers."""
        flat = coefficients.ravel()
        return float(flat @ self._quadratic @ flat + np.sum(flat**4) / _MODEST**2) / flat.size

    def roughness_near(self, coefficients: Array) -> tuple[Array, Array]:
        """Half its first and second derivatives."""
        flat = coefficients.ravel()
        excess = (flat / _MODEST) ** 2
        return (self._quadratic @ flat + 2 * excess * flat) / flat.size, (
            self._quadratic + np.diag(6 * excess)
        ) / flat.size


def _divided(times: Sequence[float], ratio: float) -> list[float]:
    """With more between them, so that none is over this ratio times the one before."""
    found = [times[0]]
    for early, late in pairwise(times):
        parts = max(math.ceil(math.log(late / early) / math.log(ratio) - 0.01), 1)
        found += [*np.geomspace(early, late, parts + 1)[1:-1].tolist(), late]
    return found


def _rounded(table: Array) -> list[list[float]]:
    return [[float(f"{value:.{_DIGITS}g}") for value in row] for row in table.tolist()]
