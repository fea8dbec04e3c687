"""Errors against a reference: their orders in space and in time, and their size over the mesh ratio dt / h^2."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Discretiser, Level, Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.exact.heston import fourier_surface, has_fourier_price
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.landing import landing_times
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.solve import BlowUp
from hoadi_petsc.studies.surface_figure import window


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
        self._run = Run(
            problem.with_settings(grid=None, steps=None), Points.of(problem), comm, Monitor(progress=progress)
        )
        self._run.resources.require_room(max(levels, key=lambda level: level.nodes))
        self._found: dict[Level, Array] = {}
        progress.begin("solves", sum(map(self._run.work, set(levels))))
        first = self._run.discretisation(levels[0])
        self.spots, self.variances = window(problem, first.claim.spot(first.x.nodes, 0.0), first.v.nodes, 41, 11)

    def values(self, level: Level) -> Array:
        """[variance, spot]; NaN if the solve blew up."""
        if level not in self._found:
            try:
                self._found[level] = self._run.take_surface(level).at(self.spots, self.variances[:, None])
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


_FITTED_LEVELS = 3


def study_convergence(problem: Problem, count: int, comm: Comm, progress: Progress) -> dict[str, Any]:
    """The settings' grid and steps are the coarsest, and each of `count` levels halves them. Collective.

    In space, every grid takes the same many steps, extrapolated. In time, the grid is twice the finest.
    """
    nx, nv = problem.settings.grid or (32, 16)
    steps = max(problem.settings.steps or 32, len(landing_times(problem)) - 1)
    top = 2**count
    in_space = [Level(nx << k, nv << k, steps, 2 * top, factor=1 << k) for k in range(count)]
    in_time = [Level(nx * top, nv * top, steps, 2**k, factor=top) for k in range(count)]
    finest = Level(nx * top, nv * top, steps, 2 * top, factor=top)
    extrapolated = in_space if has_fourier_price(problem) else [*in_space, finest]
    sampler = Sampler(problem, [*extrapolated, *map(halved, extrapolated), *in_time], comm, progress)

    fourier = sampler.fourier()
    reference = sampler.without_time_error(finest) if fourier is None else fourier
    space = [sampler.without_time_error(level) - reference for level in in_space]
    time = [sampler.values(level) - reference for level in in_time]
    return {
        "reference": f"grid {finest}, extrapolated in time" if fourier is None else "fourier",
        "window": sampler.describe(),
        "space": _orders(in_space, space),
        "time": _orders(in_time, time),
        "problem": problem.to_dict(),
    }


def _orders(levels: Sequence[Level], differences: Sequence[Array]) -> dict[str, Any]:
    errors = [norms(difference) for difference in differences]

    def order(first: int, stop: int) -> dict[str, float]:
        chosen = errors[max(first, 0) : stop]
        sizes = [2.0**-k for k in range(len(chosen))]
        return {f"{name}_order": fitted_order(sizes, values) for name, values in zip(Norms._fields, zip(*chosen))}

    rows = [
        {"nx": level.nx, "nv": level.nv, "steps": level.total_steps, **error._asdict(), **order(k - 1, k + 1)}
        for k, (level, error) in enumerate(zip(levels, errors))
    ]
    return {"levels": rows, **order(len(errors) - _FITTED_LEVELS, len(errors))}


PAPER_RATIOS = tuple(k / 10 for k in range(2, 11))


def steps_for(maturity: float, ratio: float, width: float) -> int:
    """The fewest steps whose mesh ratio is at most `ratio`."""
    return math.ceil(maturity / (ratio * width**2) - 1e-9)


def study_stability(
    problem: Problem, count: int, ratios: Sequence[float], comm: Comm, progress: Progress
) -> dict[str, Any]:
    """The settings' grid is the coarsest, and each next is finer by the root of 2. Collective.

    h is the step in x, or on the stretched mesh in the coordinate that it divides equally.
    """
    nx, nv = problem.settings.grid or (24, 12)
    fewest, maturity = len(landing_times(problem)) - 1, problem.option.maturity
    free = problem.with_settings(grid=None, steps=None)
    span = Discretiser(free, Points.of(problem))(Level(nx, nv, fewest)).x.span
    grids = [tuple(2 * round(n * 2 ** (k / 2) / 2) for n in (nx, nv)) for k in range(count)]
    widths = [float(span.s(span.high) - span.s(span.low)) / grid[0] for grid in grids]
    levels = [
        [Level(grid[0], grid[1], max(steps_for(maturity, ratio, width), fewest)) for ratio in ratios]
        for grid, width in zip(grids, widths)
    ]
    finest = Level(2 * grids[-1][0], 2 * grids[-1][1], max(levels[-1][0].steps, 256), 2)
    for_reference = [] if has_fourier_price(problem) else [finest, halved(finest)]
    sampler = Sampler(problem, [*(level for row in levels for level in row), *for_reference], comm, progress)

    fourier = sampler.fourier()
    reference = sampler.without_time_error(finest) if fourier is None else fourier
    errors = np.array([[norms(sampler.values(level) - reference) for level in row] for row in levels])
    return {
        "reference": f"grid {finest}, extrapolated in time" if fourier is None else "fourier",
        "window": sampler.describe(),
        "ratios": list(ratios),
        "widths": widths,
        "grids": grids,
        "steps": [[level.steps for level in row] for row in levels],
        "l2": errors[..., 0].tolist(),
        "max": errors[..., 1].tolist(),
        "problem": problem.to_dict(),
    }
