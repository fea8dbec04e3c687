"""Least squares in rounds. Each round chooses meshes for the model so far, and lets SciPy improve it on them.

The first rounds take the coarsest meshes. Once they have settled, each round begins with prices to the tolerance.
The search ends at such a model, when its round moves the volatilities by less than matters.
"""

import time
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from hoadi_petsc.calibration.objective import Objective, Point, Target
from hoadi_petsc.calibration.parameters import Parameters
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.mesh import Array

# How far a coordinate may move on one round's meshes: a factor of 2.7, or 1 in rho.
_REACH = 1.0
# A round that moves the volatilities by less than this share of the fit's error ends the coarse stage, or the search.
_ROUGHLY_SETTLED, _SETTLED = 0.1, 2e-3
# As a share of its least time value, no price need be more accurate than this.
_FINEST = 0.1
_SILENCE_SECONDS = 5.0
# As shares of vol_tol: a step that moves the volatilities less is the last, on coarse grids and on the final ones.
_ROUGH_STEP, _FINAL_STEP = 0.1, 1e-3


class _OutOfIterations(Exception):
    pass


class _Settled(Exception):
    pass


class Search:
    """`best`, and a `jacobian` from near it, are up to date however `run` ends. Collective."""

    def __init__(
        self, target: Target, parameters: Parameters, workers: Workers, max_iterations: int, vol_tol: float
    ) -> None:
        self._target, self._parameters, self._workers = target, parameters, workers
        self._max_iterations, self._vol_tol, self.iterations = max_iterations, vol_tol, 0
        self.best: Point | None = None
        self.jacobian: Array | None = None
        self.is_priced = False  # whether the best point has its own prices to the tolerance

    def run(self) -> str | None:
        """Return why the fit did not converge, if it did not."""
        try:
            return self._finish(self._best_of_starts())
        except _OutOfIterations:
            return (
                f"the fit still moved at iteration {self.iterations}. This is the best so far. "
                "Start from it again, or raise max_iterations."
            )

    def _best_of_starts(self) -> Point:
        for start in self._parameters.starts:
            before = self.best, self.jacobian
            try:
                self._settle_roughly(start)
            finally:
                if before[0] and self.best and self._error(before[0]) < self._error(self.best):
                    self.best, self.jacobian = before
        assert self.best
        return self.best

    def _error(self, point: Point) -> float:
        return self._target.rms(point.residuals)

    def _settle_roughly(self, coordinates: Array) -> None:
        rms = self._target.rms
        while True:
            objective = self._begin_round(coordinates, np.full(len(self._target.problems), np.inf))
            start, end = objective.centre, self._improved(objective, _ROUGHLY_SETTLED**2, _ROUGH_STEP)
            if rms(end.residuals - start.residuals) <= max(_ROUGHLY_SETTLED * rms(end.residuals), self._vol_tol):
                return
            coordinates = end.coordinates

    def _finish(self, end: Point) -> str | None:
        rms, noise_share = self._target.rms, 0.0
        while True:
            objective = self._begin_round(end.coordinates, self._tolerances(end))
            start, end = objective.centre, self._improved(objective, _SETTLED**2, _FINAL_STEP)
            enough = max(
                _SETTLED * rms(start.residuals), noise_share * rms(start.vol_errors), _FINAL_STEP * self._vol_tol
            )
            if rms(end.residuals - start.residuals) <= enough:
                self.best, self.jacobian = start, objective.jacobian(start)
                self.is_priced = True
                return objective.shortfall and f"the fit's prices are not within their tolerance: {objective.shortfall}"
            # The estimate is mostly far above the true error, so a first move within it is still worth making.
            noise_share = 0.25

    def _tolerances(self, point: Point) -> Array:
        target = self._target
        if tol := target.problems[0].settings.tol:
            return np.full(len(target.problems), tol)
        vegas = target.map.vols(point.prices)[1]
        return np.maximum(self._vol_tol * vegas, _FINEST * target.map.least_time_values)

    def _begin_round(self, coordinates: Array, tolerances: Array) -> Objective:
        objective = Objective(self._target, self._parameters, coordinates, tolerances, self._workers)
        self.best = objective.centre
        self._tell("on coarse grids" if np.isinf(tolerances).all() else "priced to the tolerance")
        return objective

    def _tell(self, how: str) -> None:
        assert self.best
        self._told = time.monotonic()
        pairs = zip(self._parameters.labels, self._parameters.values(self.best.coordinates))
        values = ", ".join(f"{label} {value:.4g}" for label, value in pairs)
        self._workers.progress.say(f"iteration {self.iterations}: rmse {self._error(self.best):.3%} {how}; {values}")

    def _improved(self, objective: Objective, least_gain: float, least_step: float) -> Point:
        """The best point within reach. It stops at a step that gains less than this share of the sum of squares."""
        target, parameters, centre = self._target, self._parameters, objective.centre.coordinates
        roots, last, visited = np.sqrt(target.weights), objective.centre, list[Point]()

        def residuals(step: Array) -> Array:
            nonlocal last
            last = objective.at(np.clip(centre + step, parameters.low, parameters.high))
            assert self.best
            if self._error(last) < self._error(self.best):
                self.best = last
            return roots * last.residuals

        def jacobian(step: Array) -> Array:
            if visited and target.rms(last.residuals - visited[-1].residuals) < least_step * self._vol_tol:
                raise _Settled
            visited.append(last)
            if self.iterations >= self._max_iterations:
                raise _OutOfIterations
            self.jacobian = objective.jacobian(last)
            self.iterations += 1
            if time.monotonic() > self._told + _SILENCE_SECONDS:
                self._tell("so far")
            return roots[:, None] * self.jacobian

        bounds = np.maximum(parameters.low - centre, -_REACH), np.minimum(parameters.high - centre, _REACH)
        # Steps often end on the edge of this box, which the default method would only creep up to.
        with suppress(_Settled):
            least_squares(residuals, 0 * centre, jacobian, bounds, "dogbox", ftol=least_gain, xtol=1e-6, gtol=None)
        assert self.best
        return self.best
