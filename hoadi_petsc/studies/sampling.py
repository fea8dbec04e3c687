"""Solves on given levels, sampled at fixed points, and their errors against a reference."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.exact.heston import fourier_surface, has_fourier_price
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.run import Points, Run
from hoadi_petsc.solver.single.level import BlowUp, Level
from hoadi_petsc.studies.window import window


class Norms(NamedTuple):
    l2: float  # the root mean square over the points
    max: float


def norms(difference: Array) -> Norms:
    return Norms(float(np.sqrt(np.mean(difference**2))), float(np.abs(difference).max()))


def fitted_order(sizes: Sequence[float], errors: Sequence[float]) -> float:
    """The slope of log error over log size, by least squares. NaN if an error is zero or unknown."""
    if len(errors) < 2 or not all(error > 0 for error in errors):
        return float("nan")
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


class Sampler:
    """Collective. `levels` are all that will be solved, for the progress bar and the memory check."""

    def __init__(self, problem: Problem, levels: Sequence[Level], comm: Comm, progress: Progress) -> None:
        if problem.option.is_breached_at(problem.market.spot):
            raise InputError("the spot is at or past a barrier, so there is nothing to study. Move it inside.")
        self._run = Run(problem.with_settings(grid=None, steps=None), Points.of(problem), comm, progress)
        self._run.require_room(max(levels, key=lambda level: level.nodes))
        self._found: dict[Level, Array] = {}
        legs = self._run.legs(levels[0])
        progress.begin("solves", len(legs) * sum(level.nodes * level.total_steps for level in set(levels)))
        claim, x, v = legs[-1]
        self.spots, self.variances = window(problem, claim.spot(x.nodes, 0.0), v.nodes, 41, 11)

    def values(self, level: Level) -> Array:
        """[variance, spot]; NaN if the solve blew up."""
        if level not in self._found:
            try:
                self._found[level] = self._run.surface(level).at(self.spots, self.variances[:, None])
            except BlowUp:
                self._found[level] = np.full((self.variances.size, self.spots.size), np.nan)
        return self._found[level]

    def without_time_error(self, level: Level) -> Array:
        """Extrapolated in time from `level` and `halved(level)`."""
        return (4 * self.values(level) - self.values(halved(level))) / 3

    def fourier(self) -> Array | None:
        problem = self._run.problem
        if not has_fourier_price(problem):
            return None
        return fourier_surface(problem.model, problem.option, problem.market, self.spots, self.variances)

    def describe(self) -> dict[str, list[float]]:
        return {"spot": self.spots[[0, -1]].tolist(), "variance": self.variances[[0, -1]].tolist()}


def halved(level: Level) -> Level:
    return replace(level, subdivision=level.subdivision // 2)
