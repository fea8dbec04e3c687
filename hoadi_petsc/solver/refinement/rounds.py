"""Pricing to a tolerance: rounds on ever finer levels, refined only in the directions that need it.

The rounds depend on nothing but the solves' readings, so a resumed run retraces them at no cost.
"""

import math
from dataclasses import replace

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.schedule import landing_times
from hoadi_petsc.errors import SolveError
from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES, MIN_INTERVALS
from hoadi_petsc.solver.refinement.estimate import DIRECTIONS, Estimate, estimate_on, expectations, scaled
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.level import Level

_FIRST_GRIDS = ((64, 32), (32, 32), (4 * MIN_INTERVALS, 4 * MIN_INTERVALS))
_DEEPEST = 60.0
_MOST_FIRST_STEPS = 2048


def refine(run: Run) -> Estimate:
    """Collective."""
    limits = _Limits(run)
    if not run.problem.settings.pins_domain:
        return _refine(run, limits, limits.first_level(), None)
    # A domain that the user fixed cannot be widened. It is judged against a run that is free to.
    free = _refine(run, limits, replace(limits.first_level(), unpinned=True), None, share=0.25)
    return _refine(run, limits, limits.first_level(), free)


def _refine(run: Run, limits: "_Limits", level: Level, free: Estimate | None, share: float = 1.0) -> Estimate:
    tolerances = share * run.points.tolerances
    best: Estimate | None = None
    while True:
        estimate = estimate_on(run, level, free, best)
        if np.isfinite(estimate.errors[:, 0]).all():
            best = estimate
        if (estimate.errors[:, 0] <= tolerances).all():
            return estimate
        following = _next_level(estimate, tolerances, limits, can_widen=free is None)
        if isinstance(following, Level):
            level = following
        elif best is None:
            raise SolveError(f"no price: solves up to {level} blew up, and {following}")
        else:
            return best._replace(obstacle=following)


def _next_level(estimate: Estimate, tolerances: Array, limits: "_Limits", can_widen: bool) -> Level | str:
    """The level to try next, or why there is none."""
    level = estimate.level
    missed = ~(estimate.errors[:, 0] <= tolerances)
    excess = {
        name: float(np.nan_to_num(part / tolerances, nan=np.inf, posinf=np.inf)[missed].max())
        for name, part in estimate.parts.items()
    }
    largest = max(excess[direction] for direction in DIRECTIONS)
    if largest < excess["rounding"] < math.inf and excess["rounding"] > 0.5:
        return "rounding in double precision is larger than that. Ask for a larger tol."
    # A coarse mesh throws errors of its own at the edges, so the domain is blamed only when it stands out.
    if excess["domain"] > max(0.25, 2 * largest):
        if not can_widen and excess["domain"] > max(1, 8 * largest):
            return "the mesh's ends are too near. Widen x_range and v_range, or use the default mesh."
        if can_widen and level.depth < _DEEPEST:
            return replace(level, depth=1.4 * level.depth)
    for direction in ("nx", "nv"):
        excess[direction] += excess["interpolation"] / 2
    largest = max(excess[direction] for direction in DIRECTIONS)

    # One doubling at a time, always where the forecast error is largest, until the forecast is good.
    # A forecast is trusted for two doublings.
    forecast = {direction: min(excess[direction], 1e300) for direction in DIRECTIONS}
    following, doublings = level, dict.fromkeys(DIRECTIONS, 0)
    while following == level or sum(forecast.values()) > 0.7:
        direction = max(forecast, key=lambda name: forecast[name])
        trial = scaled(following, direction, 1)
        objection = limits.objection(trial)
        if objection or doublings[direction] == (2 if math.isfinite(excess[direction]) else 1):
            return following if following != level else str(objection)
        following = trial
        doublings[direction] += 1
        forecast[direction] /= 1.5 * float(np.median(estimate.ratios[direction][missed]))
    return following


def _first_depth(run: Run) -> float:
    """A domain that leaves out paths about as rare as the tolerance is small."""
    wanted = math.log(run.problem.price_scale / float(run.points.tolerances.min()))
    return float(min(max(math.ceil(wanted), 12), 36))


class _Limits:
    """How far refinement may go. Time steps are limited too, in keeping with `max_nodes`."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._max_nodes = run.problem.settings.max_nodes or DEFAULT_MAX_NODES

    def first_level(self) -> Level:
        run = self._run
        nx, nv = next(grid for grid in _FIRST_GRIDS if (grid[0] + 1) * (grid[1] + 1) <= self._max_nodes)
        subdivision = 2 ** (expectations(run.problem, nx, nv)["subdivision"].solves - 1)
        # Enough that the periods between landing times get steps in proportion to their lengths.
        periods = len(landing_times(run.problem)) - 1
        # Steps longer than the variance takes to revert converge smoothly at first, but to a wrong limit.
        reversions = run.problem.model.fastest_reversion * run.problem.option.maturity
        wanted = min(max(32, 2 * reversions), _MOST_FIRST_STEPS)
        steps = max(math.ceil(wanted / subdivision), periods * (2 if periods < 100 else 1))
        level = Level(nx, nv, steps, subdivision, _first_depth(run))
        run.require_room(level)
        return level

    def objection(self, level: Level) -> str | None:
        # The solve on the wider domain is the largest in memory.
        widest = max(leg.nodes[0] * leg.nodes[1] for leg in self._run.legs(replace(level, extended=True)))
        if level.nodes > self._max_nodes:
            return f"a finer grid would pass max_nodes = {self._max_nodes:,}. Raise it, or ask for a larger tol."
        legs = len(self._run.legs(level))
        if legs * (level.nodes + min(5000, self._max_nodes / 20)) * level.total_steps > 2 * self._max_nodes**1.5:
            return (
                f"more refinement would pass the work that max_nodes = {self._max_nodes:,} allows. "
                "Raise it, or ask for a larger tol."
            )
        objection = self._run.objection(widest)
        return objection and f"the next grid's {objection}"
