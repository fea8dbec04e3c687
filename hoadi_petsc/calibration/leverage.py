"""Fitting a leverage to what a model leaves of the quotes.

It minimises the mean square of the errors in volatility, of the quotes and of their guides, plus the table's roughness.
That weighs in proportion to the misfit, so clean quotes are met closely, and noise or arbitrage is smoothed over.

The search is Gauss and Newton's, on rough prices, in rounds. Each but the first begins with the solver's prices under
the table as it would be stored, and takes off the rough ones the error that they have there. The round that finds
nothing to gain is the last.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import lsq_linear

from hoadi_petsc.calibration.groups import Groups
from hoadi_petsc.calibration.guides import Smiles, guides_for
from hoadi_petsc.calibration.leverage_prices import FOR_DERIVATIVES, FOR_PRICES, RoughPrices
from hoadi_petsc.calibration.leverage_spline import LeverageSpline
from hoadi_petsc.calibration.objective import Target, lasting
from hoadi_petsc.calibration.volatilities import VolatilityMap
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import SolveError
from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.problem import Problem

# The leverage stays within this factor of 1, which is a little inside 5, since the table's own spline may overshoot.
_BOUND = 4.95
# Where the quotes' volatilities are over this factor from the model's, the bounds move with them.
_USUAL_RATIO = 2.0
# The weight of all guides, against that of all quotes.
_GUIDES = 0.1
# Roughness weighs as an error of this share of the rmse, and of this volatility at least.
_SMOOTHING, _LEAST_SMOOTHING = 0.15, 5e-5
# A gain is negligible below this share of the rmse, or that of vol_tol.
_OF_MISFIT, _OF_TOLERANCE = 0.01, 0.2
# Volatilities are priced no better than this the first time, and the guides' never better than that.
_FIRST_ACCURACY, _GUIDES_ACCURACY = 1e-4, 1e-3
# Rough prices alone may be this far off in volatility, and say nothing below that many times the least time value.
_ROUGH_ERROR, _ROUGH_TIME_VALUE = 5e-4, 30.0
# How far a coefficient may move in one step, and before the derivatives are taken again.
_REACH, _STALE = 0.7, 0.15
_MOST_ROUNDS = 12
# Derivatives are too rough if a step fails that promised this share of the cost, or if they pass over as much of it.
_DOUBT = 0.05


class Trial(NamedTuple):
    """Arrays are of the quotes, and then of the guides."""

    coefficients: Array
    prices: Array
    residuals: Array
    vegas: Array


class _Slopes(NamedTuple):
    coefficients: Array  # at which they were taken
    jacobian: Array  # of the prices
    trust: Array  # near 0 for a price so far out that their mesh has it all wrong, and else near 1


class LeverageSearch:
    """Collective. `best` and `errors` are up to date however `run` ends."""

    def __init__(self, target: Target, workers: Workers, max_iterations: int, vol_tol: float) -> None:
        """The target's options are European, and share one market."""
        self.target, self._workers, self._max_iterations, self._vol_tol = target, workers, max_iterations, vol_tol
        self._smiles, self._count = Smiles.of(target), len(target.problems)
        self._spline = LeverageSpline(self._smiles.scale, self._smiles.deviations, target.map.maturities)
        self.best: Trial | None = None
        self.errors: Array | None = None  # of the best prices, if they are the solver's own
        self.iterations = 0

    def table(self, trial: Trial) -> Leverage:
        return self._spline.table(trial.coefficients)

    @property
    def is_on_bound(self) -> bool:
        return self.best is not None and np.abs(self.best.coefficients - self._centre).max() > 0.99 * math.log(_BOUND)

    def run(self, fitted: Model, mixed: Model) -> str | None:
        """Fit a leverage for the `mixed` model. Return why that did not converge, if it did not."""
        self._model, coefficients = lasting(mixed), self._prepare(lasting(fitted))
        self._slopes: _Slopes | None = None
        self._meshes = list(FOR_DERIVATIVES)  # those that have not proved too coarse
        self._begin_round(coefficients, None)
        self._descend(_ROUGH_ERROR)
        for done in range(1, _MOST_ROUNDS + 1):
            assert self.best
            is_last = done == _MOST_ROUNDS or self.iterations >= self._max_iterations
            accuracy = self._vol_tol if done > 1 or is_last else max(self._vol_tol, _FIRST_ACCURACY)
            shortfall = self._begin_round(self.best.coefficients, accuracy)
            priced = self.best, self.errors
            if is_last:
                break
            if self._descend() < 2 * self._negligible(self.best) and accuracy == self._vol_tol:
                self.best, self.errors = priced
                return shortfall and f"the fit's prices are not within their tolerance: {shortfall}"
        remedy = "Raise max_iterations." if done < _MOST_ROUNDS else "Try a smaller mixing, or a larger vol_tol."
        return f"the leverage still moved at iteration {self.iterations}. This is the best so far. {remedy}"

    def _prepare(self, fitted: Model) -> Array:
        """Find the guides and the bounds. Return the first coefficients."""
        target, spline, smiles = self.target, self._spline, self._smiles

        def model_vols(options: Sequence[Problem]) -> tuple[Array, Array]:
            problems = [replace(problem, model=fitted) for problem in (*target.problems, *options)]
            black = VolatilityMap(problems)
            refined = Groups(problems, self._workers, needs_v0=False).refine(np.full(len(problems), np.inf))
            vols = black.vols(refined.prices)[0]
            self._vols_without = vols[: self._count]
            self.rmse_without = target.rms(self._vols_without - target.map.vols(target.prices)[0])
            return vols[: self._count], vols[self._count :]

        self._workers.progress.say("fitting the leverage")
        times = spline.ends[spline.ends >= smiles.scale.maturities[0] / 2]
        guides, vols = guides_for(smiles, target.problems[0], times, model_vols)
        # Far out, the model's own volatilities are too rough to guide by.
        prices = VolatilityMap(guides).prices(vols)
        is_kept = prices > _ROUGH_TIME_VALUE * VolatilityMap(guides).least_time_values
        self._problems = [*target.problems, *compress(guides, is_kept)]
        self._map = VolatilityMap(self._problems)
        self._prices = np.append(target.prices, prices[is_kept])
        self._weights = np.append(target.weights / target.weights.sum(), np.full(is_kept.sum(), _GUIDES / len(guides)))

        near = np.argsort(np.abs(smiles.deviations))[: max(smiles.places.size // 4, 1)]
        level = float(np.median(np.log(smiles.vols[near] / np.maximum(self._vols_without[smiles.places[near]], 1e-3))))
        self._centre = level - float(np.clip(level, -math.log(_USUAL_RATIO), math.log(_USUAL_RATIO)))
        self._level = level
        # A table of ones would be no leverage, and its mesh would not stand still in the spot.
        return np.full(spline.shape, level + 1e-6 * (abs(level) < 1e-6))

    def _begin_round(self, coefficients: Array, accuracy: float | None) -> str | None:
        """Price to this accuracy in volatility, or roughly. Return why that failed, if it did."""
        model = replace(self._model, leverage=self._spline.table(coefficients))
        problems = [replace(problem, model=model) for problem in self._problems]
        self._priced, self._rough = problems, RoughPrices(problems, self._spline, self._workers, FOR_PRICES)
        prices = rough = self._rough.at(coefficients)
        if not np.isfinite(rough).all():
            raise SolveError("the coarse solves of the leverage blew up. Try a smaller mixing.")
        errors, shortfall = None, None
        if self.best and accuracy:
            tolerances = max(accuracy, _GUIDES_ACCURACY) * self.best.vegas
            tolerances[: self._count] = self.target.tolerances(self.best.prices[: self._count], accuracy, self._vol_tol)
            prices, errors, shortfall = Groups(problems, self._workers, needs_v0=False).refine(tolerances)
        self._least = 0.0 if accuracy else _ROUGH_TIME_VALUE * self._map.least_time_values
        self._market_vols, self._defect = self._map.vols(self._prices, self._least)[0], prices - rough
        self.best, self.errors = self._trial(coefficients, prices), errors
        self._tell(
            "priced to the tolerance"
            if accuracy == self._vol_tol
            else "on fine grids"
            if accuracy
            else "on a coarse grid"
        )
        return shortfall

    def _trial(self, coefficients: Array, prices: Array) -> Trial:
        vols, vegas = self._map.vols(prices, self._least)
        return Trial(coefficients, prices, vols - self._market_vols, vegas)

    def _descend(self, least_rmse: float = 0.0) -> float:
        """Step on rough prices until little is left to gain, or down to this rmse. Return the gain, in volatility."""
        assert self.best
        gains = 0.0
        while self.iterations < self._max_iterations and self._rmse(self.best) > least_rmse:
            here = self.best
            if not self._slopes or np.abs(here.coefficients - self._slopes.coefficients).max() > _STALE:
                self._slopes = self._slopes_at(here)
            smoothing = max(_SMOOTHING * self._rmse(here), _LEAST_SMOOTHING)
            trial, promised = self._step(here, self._slopes, smoothing)
            cost = self._cost(here, smoothing)
            gain = cost - self._cost(trial, smoothing)
            if trial is not here:
                self.best, self.errors, self.iterations, gains = trial, None, self.iterations + 1, gains + gain
                self._tell("on a coarse grid")
            passed_over = cost - self._cost(
                here._replace(residuals=here.residuals * self._slopes.trust**0.5), smoothing
            )
            is_stuck = gain < self._negligible(here)
            missed = promised * (gain < promised / 2) + passed_over * is_stuck
            if missed > max(_DOUBT * cost, 2 * self._negligible(here)) and self._meshes[1:]:
                self._meshes, self._slopes = self._meshes[1:], None
            elif is_stuck:
                break
        return gains

    def _slopes_at(self, here: Trial) -> _Slopes:
        jacobian, prices = RoughPrices(self._priced, self._spline, self._workers, self._meshes[0]).jacobian(
            here.coefficients
        )
        time_values = np.maximum(here.prices - self._map.lowest_prices, self._map.least_time_values)
        trust = 1 / (1 + (2 * (prices - here.prices) / time_values) ** 4)
        return _Slopes(here.coefficients, np.nan_to_num(jacobian), np.nan_to_num(trust))

    def _step(self, here: Trial, slopes: _Slopes, smoothing: float) -> tuple[Trial, float]:
        """A better trial, or the same if there is none; and the gain that the first step promised."""
        jacobian = slopes.jacobian / here.vegas[:, None]
        weighted = jacobian.T * self._weights * slopes.trust
        first, second = self._spline.roughness_near(here.coefficients - self._level)
        slope = weighted @ here.residuals + smoothing**2 * first
        curvature = weighted @ jacobian + smoothing**2 * second
        room = self._centre + math.log(_BOUND) * np.array([[-1], [1]]) - here.coefficients.ravel()
        cost, damping, promises = self._cost(here, smoothing), 0.1, []
        while True:
            # A step of 1 in all coefficients costs `damping` times the mean square.
            damped = curvature + damping * cost**2 / slope.size * np.eye(slope.size)
            step = _bounded_minimum(damped, slope, *np.clip(room, -_REACH, _REACH))
            promises.append(cost - math.sqrt(max(cost**2 + float((2 * slope + curvature @ step) @ step), 0.0)))
            if not promises[-1] > self._negligible(here) / 2:
                return here, promises[0]
            coefficients = here.coefficients + step.reshape(here.coefficients.shape)
            trial = self._trial(coefficients, self._rough.at(coefficients) + self._defect)
            if cost - self._cost(trial, smoothing) > 0.1 * promises[-1]:
                return trial, promises[0]
            damping *= 10

    def _cost(self, trial: Trial, smoothing: float) -> float:
        """What is minimised, as a volatility."""
        roughness = self._spline.roughness(trial.coefficients - self._level)
        return float(np.sqrt(self._weights @ trial.residuals**2 + smoothing**2 * roughness))

    def _rmse(self, trial: Trial) -> float:
        return self.target.rms(trial.residuals[: self._count])

    def _negligible(self, trial: Trial) -> float:
        return max(_OF_MISFIT * self._rmse(trial), _OF_TOLERANCE * self._vol_tol)

    def _tell(self, how: str) -> None:
        assert self.best
        low, high = np.exp([self.best.coefficients.min(), self.best.coefficients.max()])
        rmse = f"rmse {self._rmse(self.best):.3%}"
        self._workers.progress.say(f"leverage, iteration {self.iterations}: {rmse} {how}; from {low:.2f} to {high:.2f}")


def _bounded_minimum(curvature: Array, slope: Array, low: Array, high: Array) -> Array:
    """Of step curvature step + 2 slope step."""
    root = np.linalg.cholesky(curvature)
    step = -cho_solve((root, True), slope)
    if ((low <= step) & (step <= high)).all():
        return step
    wanted = -solve_triangular(root, slope, lower=True)
    size = np.linalg.norm(wanted)  # BVLS's tolerance is absolute
    return lsq_linear(root.T / size, wanted / size, (low, np.maximum(high, low + 1e-12)), "bvls", tol=1e-6).x
