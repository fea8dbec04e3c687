"""Fitting a leverage to what a model leaves of the quotes.

It minimises the mean square of the errors in volatility, of the quotes and of their guides, plus the table's roughness.
That weighs in proportion to the misfit, so clean quotes are met closely, and noise or arbitrage is smoothed over.

The search is Gauss and Newton's, in rounds. Each begins with the solver's prices under the table as it would be stored,
and goes on with rough prices, less the error that those have there. The round that finds nothing to gain is the last.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import lsq_linear

from hoadi_petsc.calibration.groups import Groups
from hoadi_petsc.calibration.guides import Smiles, guides_for
from hoadi_petsc.calibration.leverage_prices import RoughPrices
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
_SMOOTHING, _LEAST_SMOOTHING = 0.15, 3e-4
# A gain is negligible below this share of the rmse, or that of vol_tol.
_OF_MISFIT, _OF_TOLERANCE = 0.01, 0.2
# While the search goes on, volatilities are priced to this share of the rmse; and guides never better than this.
_SEARCH_ACCURACY, _GUIDES_ACCURACY = 0.1, 1e-3
# How far a coefficient may move in one step, and before the derivatives are taken again.
_REACH, _STALE = 0.7, 0.15
_MOST_ROUNDS = 12


class Trial(NamedTuple):
    """Arrays are of the quotes, and then of the guides."""

    coefficients: Array
    prices: Array
    residuals: Array
    vegas: Array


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

    def run(self, fitted: Model, mixed: Model) -> str | None:
        """Fit a leverage for the `mixed` model. Return why that did not converge, if it did not."""
        self._model, coefficients = lasting(mixed), self._prepare(lasting(fitted))
        self._slopes: tuple[Array, Array] | None = None  # the prices' Jacobian, and where it was taken
        accuracy = math.inf
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            is_last = not rounds_left or self.iterations >= self._max_iterations
            accuracy = self._vol_tol if is_last else accuracy
            shortfall = self._begin_round(coefficients, accuracy)
            start, errors = self.best, self.errors
            assert start
            self._tell("priced to the tolerance" if accuracy == self._vol_tol else "priced")
            if is_last:
                break
            gain = self._descend()
            assert self.best
            rmse = self._rmse(self.best)
            if accuracy == self._vol_tol and gain < 2 * self._negligible(start):
                self.best, self.errors = start, errors
                return shortfall and f"the fit's prices are not within their tolerance: {shortfall}"
            is_near = (
                gain < max(rmse / 2, self._vol_tol)
                or _SEARCH_ACCURACY * rmse < 2 * self._vol_tol
                and accuracy < math.inf
            )
            coefficients = self.best.coefficients
            accuracy = self._vol_tol if is_near else max(_SEARCH_ACCURACY * rmse, 2 * self._vol_tol)
        remedy = "Raise max_iterations." if rounds_left else "Try a smaller mixing, or a larger vol_tol."
        return f"the leverage still moved at iteration {self.iterations}. This is the best so far. {remedy}"

    def _prepare(self, fitted: Model) -> Array:
        """Find the guides and the bounds. Return the first coefficients."""
        target, spline, smiles = self.target, self._spline, self._smiles

        def model_vols(options: Sequence[Problem]) -> tuple[Array, Array]:
            problems = [replace(problem, model=fitted) for problem in (*target.problems, *options)]
            black = VolatilityMap(problems)
            refined = Groups(problems, self._workers).refine(np.full(len(problems), np.inf), needs_v0=False)
            vols = black.vols(refined.prices)[0]
            self._vols_without = vols[: self._count]
            self.rmse_without = target.rms(self._vols_without - target.map.vols(target.prices)[0])
            return vols[: self._count], vols[self._count :]

        self._workers.progress.say("fitting the leverage")
        times = spline.ends[spline.ends >= smiles.scale.maturities[0] / 2]
        guides, vols = guides_for(smiles, target.problems[0], times, model_vols)
        self._problems = [*target.problems, *guides]
        self._map = VolatilityMap(self._problems)
        self._prices = np.append(target.prices, VolatilityMap(guides).prices(vols))
        self._weights = np.append(target.weights / target.weights.sum(), np.full(len(guides), _GUIDES / len(guides)))

        near = np.argsort(np.abs(smiles.deviations))[: max(smiles.places.size // 4, 1)]
        level = float(np.median(np.log(smiles.vols[near] / np.maximum(self._vols_without[smiles.places[near]], 1e-3))))
        self._centre = level - float(np.clip(level, -math.log(_USUAL_RATIO), math.log(_USUAL_RATIO)))
        self._level, self._roughness = level, spline.roughness()
        # A table of ones would be no leverage, and its mesh would not stand still in the spot.
        return np.full(spline.shape, level + 1e-6 * (abs(level) < 1e-6))

    def _begin_round(self, coefficients: Array, accuracy: float) -> str | None:
        """Price to this accuracy in volatility. Return why that failed, if it did."""
        model = replace(self._model, leverage=self._spline.table(coefficients))
        problems = [replace(problem, model=model) for problem in self._problems]
        tolerances = np.full(len(problems), np.inf)
        if self.best and accuracy < math.inf:
            tolerances = max(accuracy, _GUIDES_ACCURACY) * self.best.vegas
            tolerances[: self._count] = self.target.tolerances(self.best.prices[: self._count], accuracy, self._vol_tol)
        prices, errors, shortfall = Groups(problems, self._workers).refine(tolerances, needs_v0=False)
        # A time value below the solver's error says nothing of the volatility.
        self._least = np.where(accuracy > self._vol_tol, np.minimum(errors, 100 * self._map.least_time_values), 0.0)
        self._market_vols = self._map.vols(self._prices, self._least)[0]
        self.best, self.errors = self._trial(coefficients, prices), errors if accuracy == self._vol_tol else None
        self._rough = RoughPrices(problems, self._spline, self._workers)
        return shortfall

    def _trial(self, coefficients: Array, prices: Array) -> Trial:
        vols, vegas = self._map.vols(prices, self._least)
        return Trial(coefficients, prices, vols - self._market_vols, vegas)

    def _descend(self) -> float:
        """Step on rough prices until little is left to gain. Return the gain, in volatility."""
        assert self.best
        defect, gains = self.best.prices - self._rough.at(self.best.coefficients), 0.0
        if not np.isfinite(defect).all():
            raise SolveError("the coarse solves of the leverage blew up. Try a smaller mixing.")
        while self.iterations < self._max_iterations:
            here = self.best
            if not self._slopes or np.abs(here.coefficients - self._slopes[1]).max() > _STALE:
                self._slopes = self._rough.jacobian(here.coefficients), here.coefficients
            smoothing = max(_SMOOTHING * self._rmse(here), _LEAST_SMOOTHING)
            trial = self._step(here, defect, smoothing)
            gain = self._cost(here, smoothing) - self._cost(trial, smoothing)
            if trial is not here:
                self.best, self.errors, self.iterations, gains = trial, None, self.iterations + 1, gains + gain
                self._tell("on a coarse grid")
            if gain < self._negligible(here):
                break
        return gains

    def _step(self, here: Trial, defect: Array, smoothing: float) -> Trial:
        """A better trial; or the same, if no step promises enough."""
        assert self._slopes
        jacobian, offset = self._slopes[0] / here.vegas[:, None], here.coefficients.ravel() - self._level
        weighted, roughness = jacobian.T * self._weights, smoothing**2 * self._roughness
        curvature, slope = weighted @ jacobian + roughness, weighted @ here.residuals + roughness @ offset
        room = self._centre + math.log(_BOUND) * np.array([[-1], [1]]) - here.coefficients.ravel()
        cost, damping = self._cost(here, smoothing), 0.1
        while True:
            # A step of 1 in all coefficients costs `damping` times the mean square.
            damped = curvature + damping * cost**2 / slope.size * np.eye(slope.size)
            step = _bounded_minimum(damped, slope, *np.clip(room, -_REACH, _REACH))
            promised = cost - math.sqrt(max(cost**2 + 2 * slope @ step + step @ curvature @ step, 0.0))
            if not promised > self._negligible(here) / 2:
                return here
            coefficients = here.coefficients + step.reshape(here.coefficients.shape)
            trial = self._trial(coefficients, self._rough.at(coefficients) + defect)
            if cost - self._cost(trial, smoothing) > 0.1 * promised:
                return trial
            damping *= 10

    def _cost(self, trial: Trial, smoothing: float) -> float:
        """What is minimised, as a volatility."""
        offset = trial.coefficients.ravel() - self._level
        return float(np.sqrt(self._weights @ trial.residuals**2 + smoothing**2 * offset @ self._roughness @ offset))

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
