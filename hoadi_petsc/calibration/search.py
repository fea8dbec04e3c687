"""The search for the best parameters: Levenberg and Marquardt's method within bounds, on ever dearer prices.

1. By the Fourier price. For Heston and Bates with European quotes that finds the fit, and for the others a start.
2. By the solver, in rounds, each on the meshes of its first model: the coarsest, and then as fine as the misfit asks.
3. The solver prices the result to the tolerance. If that shows a gain beyond its own error, the rounds go on.

SciPy solves each step's bounded linear problem. Its `least_squares` would not do for the whole: it stops on one short
step or one small gain, which beside a bound or in a bent valley says nothing of what is left to gain.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from hoadi_petsc.calibration.objective import FourierPrices, Objective, Point, SolverPrices, Target
from hoadi_petsc.calibration.parameters import Parameters
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import SolveError
from hoadi_petsc.exact.heston import has_fourier_price

# A gain in the rmse is negligible below this share of the rmse, or that of vol_tol.
_OF_MISFIT, _OF_TOLERANCE = 2e-5, 1e-3
# That is multiplied by these where prices are cheap and exact, and where they only lead the way.
_EXACT, _ROUGH = 0.01, 10.0
# The floor of a valley is reached when this many steps together gain less than that many negligible gains.
_LAST_STEPS, _CREEP = 3, 30.0
# While the search goes on, volatilities are priced to this share of the rmse.
_SEARCH_ACCURACY = 0.05
# How far a coordinate may move in one step, and at most on one round's meshes: a factor of 2.7, or 1 in rho.
_REACH = 1.0
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-10
# Shares of its promised gain, by which a step is taken, keeps the damping, or lowers it.
_POOR, _FAIR, _GOOD = 0.01, 0.25, 0.75
_ITERATIONS_FOR_A_GUESS = 30
_SAME_GUESS = 0.1  # in every coordinate
_SILENCE_SECONDS = 5.0


class _OutOfIterations(Exception):
    pass


class Descent:
    """The way down from one start. Its fields are up to date however it ends."""

    def __init__(self, point: Point, max_iterations: int) -> None:
        self.point, self.iterations, self._max_iterations = point, 0, max_iterations
        self.jacobian: Array | None = None  # from near the point
        self.is_settled = False  # whether there is no more to gain by the last prices
        self._damping = _FIRST_DAMPING  # a step of length 1 costs this share of the mean square
        self._curvature = np.zeros((point.coordinates.size,) * 2)  # the mean of residual x its second derivatives

    def steps(self, objective: Objective, vol_tol: float, slack: float) -> Iterator[None]:
        """Go down from the objective's centre until settled, or half out of its reach. Yields after each step."""
        self.point, self.is_settled, gains = objective.centre, False, list[float]()
        # What the last meshes' roughness has added to the damping says nothing of these.
        before, self._damping = self.point, min(self._damping, _FIRST_DAMPING)
        while np.abs(self.point.coordinates - objective.centre.coordinates).max() < objective.reach / 2:
            if self.iterations >= self._max_iterations:
                raise _OutOfIterations
            jacobian = objective.jacobian(self.point)
            if gains:
                self._learn_curvature(objective.target, before, jacobian)
            self.jacobian, self.iterations = jacobian, self.iterations + 1
            before, damping, enough = self.point, self._damping, slack * _negligible(self.point, vol_tol)
            if _gain_in_sight(objective, jacobian, before) > enough:
                self._step(objective, jacobian, enough / 10)
            gains = [*gains, before.rmse - self.point.rmse][-_LAST_STEPS:]
            # While gains grow, or the damping falls, longer steps are still to come.
            is_fading = len(gains) == _LAST_STEPS and gains[-1] <= gains[0] and self._damping >= damping
            if self.point is before or (is_fading and sum(gains) < _CREEP * enough):
                if not self._leaps(objective, jacobian, _CREEP * enough):
                    self.is_settled = True
                    return
                gains.clear()
            yield

    def _leaps(self, objective: Objective, jacobian: Array, enough: float) -> bool:
        """Whether a long step gains enough where short ones do not, as when they are lost in the prices' roughness."""
        before = self.point
        if _gain_in_sight(objective, jacobian, before) > enough:
            self._damping, self._curvature = _LEAST_DAMPING, np.zeros_like(self._curvature)
            self._step(objective, jacobian, enough)
        return before.rmse - self.point.rmse > enough

    def _step(self, objective: Objective, jacobian: Array, least_gain: float) -> None:
        """Move to a better point, unless all steps fail down to those that promise less than the least gain."""
        point, target, here, has_failed = self.point, objective.target, self.point.coordinates, False
        low, high = np.maximum(objective.low - here, -_REACH), np.minimum(objective.high - here, _REACH)
        sizes, directions = np.linalg.eigh(self._curvature)
        bend = np.sqrt(np.maximum(sizes, 0))[:, None] * directions.T

        def best_for(residuals: Array) -> Array:
            costs = np.vstack([bend, np.sqrt(self._damping) * point.rmse * np.eye(here.size)])
            return _best_step(target, jacobian, residuals, low, high, costs)

        def at(step: Array) -> Point:
            return objective.at(np.clip(here + step, objective.low, objective.high))

        while True:
            step = best_for(point.residuals)
            promised = point.rmse - np.hypot(target.rms(point.residuals + jacobian @ step), np.linalg.norm(bend @ step))
            if promised < least_gain:
                if has_failed or (self._damping <= _LEAST_DAMPING and not bend.any()):
                    return
                self._damping, bend = max(self._damping / 10, _LEAST_DAMPING), bend * (self._damping > _LEAST_DAMPING)
                continue
            trial = at(step)
            if point.rmse - trial.rmse < _GOOD * promised:
                # The trial shows how the valley bends, so aim again with that bend taken as given.
                bent = trial.residuals - jacobian @ step
                again = best_for(bent)
                if target.rms(bent + jacobian @ again) < min(trial.rmse - promised / 10, point.rmse):
                    trial = min(trial, at(again), key=lambda each: each.rmse)
            share = (point.rmse - trial.rmse) / promised
            self._damping = max(self._damping * (0.2 if share > _GOOD else 1 if share > _FAIR else 4), _LEAST_DAMPING)
            if share > _POOR:
                self.point = trial
                return
            # Much less damping than this would give the same step again.
            self._damping, has_failed = max(self._damping, promised / point.rmse / (step @ step) / 4), True

    def _learn_curvature(self, target: Target, before: Point, jacobian: Array) -> None:
        """Dennis, Gay and Welsch's secant update. Without this term, steps zigzag where the misfit is large."""
        assert self.jacobian is not None
        step = self.point.coordinates - before.coordinates
        old, new = (target.weights * point.residuals / point.residuals.size for point in (before, self.point))
        seen, rise = new @ (jacobian - self.jacobian), new @ jacobian - old @ self.jacobian
        if (expected := abs(step @ self._curvature @ step)) > abs(step @ seen):
            self._curvature *= abs(step @ seen) / expected
        if rise @ step > 0:
            miss, along = seen - self._curvature @ step, rise / (rise @ step)
            self._curvature += np.outer(miss, along) + np.outer(along, miss) - miss @ step * np.outer(along, along)


def _negligible(point: Point, vol_tol: float) -> float:
    """A gain in the rmse. Even a creep must stay well below the solver's noise."""
    return min(max(_OF_MISFIT * point.rmse, _OF_TOLERANCE * vol_tol), vol_tol / _CREEP / 3)


def _best_step(target: Target, jacobian: Array, residuals: Array, low: Array, high: Array, costs: Array) -> Array:
    """Minimise rms(residuals + jacobian step)^2 + |costs step|^2 within the bounds."""
    roots, size = np.sqrt(target.weights / residuals.size), max(target.rms(residuals), 1e-14)
    matrix, wanted = np.vstack([roots[:, None] * jacobian, costs]), np.append(-roots * residuals, np.zeros(len(costs)))
    # BVLS's tolerance is absolute, and by default it gives up after as many changes of bounds as there are unknowns.
    return lsq_linear(matrix / size, wanted / size, (low, high), "bvls", tol=1e-14, max_iter=10 * low.size).x


def _gain_in_sight(objective: Objective, jacobian: Array, point: Point) -> float:
    """What the best step within the parameters' bounds would take off the rmse, if the residuals were linear."""
    parameters, target = objective.parameters, objective.target
    low, high = parameters.low - point.coordinates, parameters.high - point.coordinates
    # Linear in the values. In its logarithm, a parameter near zero would seem to have no effect.
    low, high = (np.where(parameters.is_linear, room, np.expm1(room * ~parameters.is_linear)) for room in (low, high))
    step = _best_step(target, jacobian, point.residuals, low, high, np.empty((0, low.size)))
    return point.rmse - target.rms(point.residuals + jacobian @ step)


class Search:
    """Collective."""

    def __init__(
        self, target: Target, parameters: Parameters, workers: Workers, max_iterations: int, vol_tol: float
    ) -> None:
        self._target, self._parameters, self._workers = target, parameters, workers
        self._max_iterations, self._vol_tol, self._told = max_iterations, vol_tol, time.monotonic()
        self._descents: list[Descent] = []
        self.is_priced = False  # whether the best point has its own prices to the tolerance

    @property
    def best(self) -> Descent | None:
        """So far, however `run` ends. Of those that fit alike, the first is the nearest to the given start."""
        least = min((descent.point.rmse for descent in self._descents), default=0.0)
        alike = (each for each in self._descents if each.point.rmse <= least + _negligible(each.point, self._vol_tol))
        return next(alike, None)

    def run(self) -> str | None:
        """Return why the fit did not converge, if it did not."""
        is_exact = self._try_starts()
        best = self.best
        assert best
        self._descents = [best]
        with suppress(_OutOfIterations):
            if best.is_settled:
                shortfall = self._finish(best, is_exact)
                self.is_priced = True
                self._tell(best, "priced to the tolerance")
                return shortfall and f"the fit's prices are not within their tolerance: {shortfall}"
        return (
            f"the fit still moved at iteration {best.iterations}. This is the best so far. "
            "Start from it again, or raise max_iterations."
        )

    def _try_starts(self) -> bool:
        """Settle from each. Return whether that was by the model's own Fourier price."""
        parameters, european = self._parameters, self._target.as_european()
        if not parameters.has_nearest_heston:
            for start in parameters.starts:
                with suppress(_OutOfIterations):
                    self._settle_roughly(start, start)
            return False
        is_exact = all(has_fourier_price(replace(each, model=parameters.start)) for each in self._target.problems)
        fourier = FourierPrices(european, parameters, self._workers)
        starts, guesses = list(parameters.starts), list[Array]()
        for start in starts:
            objective = Objective(european, parameters, fourier, start, np.inf)
            is_exact = is_exact and bool(np.isfinite(objective.centre.rmse))
            with suppress(_OutOfIterations):
                if is_exact:
                    end = self._descend(self._begin(objective), objective, _EXACT, "by the Fourier price")
                else:
                    end = self._guess(objective)
                # Where the model gives a quote no time value, nothing may tell the search which way to go.
                is_lost = european.map.is_on_line(end.prices) & ~european.map.is_on_line(european.prices)
                if is_lost.any() or (is_exact and parameters.is_on_bound(end.coordinates).any()):
                    spare = parameters.spare_starts[: None if is_exact else 1]
                    starts += [new for new in spare if not any(np.array_equal(new, old) for old in starts)]
                if not is_exact and all(np.abs(end.coordinates - other).max() > _SAME_GUESS for other in guesses):
                    guesses.append(end.coordinates)
                    self._settle_roughly(start, end.coordinates)
        return is_exact

    def _guess(self, objective: Objective) -> Point:
        """The fit of a model that is only like ours, which is neither reported nor counted."""
        descent = Descent(objective.centre, _ITERATIONS_FOR_A_GUESS)
        with suppress(_OutOfIterations, SolveError):
            list(descent.steps(objective, self._vol_tol, _ROUGH))
        return descent.point

    def _settle_roughly(self, start: Array, guess: Array) -> None:
        """On the coarsest meshes, from whichever of the two fits better."""
        objective = self._on_meshes(start)
        descent = self._begin(objective)
        with suppress(SolveError):
            if guess is not start:
                objective = min(objective, self._on_meshes(guess), key=lambda each: each.centre.rmse)
        while True:
            self._descend(descent, objective, _ROUGH, "on coarse grids")
            if descent.is_settled:
                return
            before, objective = objective.centre, self._on_meshes(descent.point.coordinates)
            # A gain that new meshes do not bear out was their error.
            if objective.centre.rmse >= before.rmse:
                descent.point, descent.is_settled = before, True
                return

    def _finish(self, descent: Descent, is_exact: bool) -> str | None:
        """End at a minimum that has its own prices. Return why they are not within their tolerance, if they are not."""
        is_minimum, reach, last_rmse = is_exact, _REACH, np.inf
        while True:
            end = descent.point
            final = self._target.tolerances(end.prices, self._vol_tol, self._vol_tol)
            loose = self._target.tolerances(end.prices, max(self._vol_tol, _SEARCH_ACCURACY * end.rmse), self._vol_tol)
            objective = self._on_meshes(end.coordinates, final if is_minimum else loose, reach)
            descent.point, prices = objective.centre, objective.prices
            if (
                is_exact
                and not prices.shortfall
                and (np.abs(descent.point.prices - end.prices) > final + 1e-9 * self._target.map.strikes).any()
            ):
                return "the solver's differ from the Fourier prices by more than that. Try a smaller vol_tol."
            if is_minimum and (prices.shortfall or self._confirms(objective, descent, end)):
                return prices.shortfall
            # Meshes whose gain the next ones do not bear out were trusted too far.
            reach = min(reach * (2 if descent.point.rmse < last_rmse else 0.25), _REACH)
            last_rmse = descent.point.rmse
            self._descend(descent, objective, 1.0, "on fine grids")
            if descent.point is objective.centre and (prices.shortfall or (prices.errors <= final).all()):
                return prices.shortfall
            is_minimum, is_exact = descent.is_settled, False

    def _confirms(self, objective: Objective, descent: Descent, end: Point) -> bool:
        """Whether the new prices at the end of a descent show no more gain than the old did, but for their error."""
        assert descent.jacobian is not None
        old, new = (_gain_in_sight(objective, descent.jacobian, point) for point in (end, objective.centre))
        return new - old <= max(self._target.rms(objective.centre.vol_errors), _negligible(end, self._vol_tol))

    def _on_meshes(self, centre: Array, tolerances: Array | float = np.inf, reach: float = _REACH) -> Objective:
        tolerances = np.broadcast_to(tolerances, len(self._target.problems))
        prices = SolverPrices(self._target, self._parameters, centre, tolerances, self._workers)
        return Objective(self._target, self._parameters, prices, centre, reach)

    def _begin(self, objective: Objective) -> Descent:
        self._descents.append(Descent(objective.centre, self._max_iterations))
        return self._descents[-1]

    def _descend(self, descent: Descent, objective: Objective, slack: float, how: str) -> Point:
        descent.point = objective.centre
        self._tell(descent, how)
        for _ in descent.steps(objective, self._vol_tol, slack):
            if time.monotonic() > self._told + _SILENCE_SECONDS:
                self._tell(descent, "so far")
        return descent.point

    def _tell(self, descent: Descent, how: str) -> None:
        self._told, values = time.monotonic(), self._parameters.describe(descent.point.coordinates)
        self._workers.progress.say(f"iteration {descent.iterations}: rmse {descent.point.rmse:.3%} {how}; {values}")
