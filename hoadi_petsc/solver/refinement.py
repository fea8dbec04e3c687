"""Pricing to a tolerance.

Each round solves on one level, and again with two or three halvings in x alone, in v alone and in
time alone. That gives each direction its own order, correction and error, and only the directions
that need it are refined. A solve on a wider domain measures what the truncation costs.

The rounds depend on nothing but the solves' readings, so a resumed run retraces them at no cost.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.schedule import landing_times
from hoadi_petsc.errors import SolveError
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES, MIN_INTERVALS
from hoadi_petsc.solver.extrapolation import Expectation, limit
from hoadi_petsc.solver.level import Level
from hoadi_petsc.solver.run import Run

DIRECTIONS = ("nx", "nv", "subdivision")
_FIRST_GRIDS = ((64, 32), (32, 32), (4 * MIN_INTERVALS, 4 * MIN_INTERVALS))
_DEEPEST = 60.0
# Below this share of the tolerance, an error is not measured again while other directions are refined.
# That in v always is: it changes with the time step, through the upwind rows.
_SETTLED_SHARES = {"domain": 0.02, "nx": 0.35}
_MOST_FIRST_STEPS = 2048


class Estimate(NamedTuple):
    """`values` and `errors` are [point, quantity]; `parts` are the price's errors by their source."""

    level: Level
    values: Array
    errors: Array
    parts: dict[str, Array]
    ratios: dict[str, Array]
    ladders: dict[str, list[Level]]  # by the source of error, the solves that measured it
    obstacle: str | None = None  # why refinement stopped short, if it did


def expectations(problem: Problem, nx: int, nv: int) -> dict[str, Expectation]:
    option, order = problem.option, problem.settings.order
    if option.exercise != "european":
        # The exercise boundary falls anywhere in its cell, so the error is second order and uneven.
        space, time = Expectation(2, 2.0), Expectation(2, 1.0)
    elif option.has_barrier:
        space, time = Expectation(min(order, 3), 1.0), Expectation(2, 0.5)
    elif _is_smooth(problem):
        space, time = Expectation(order, 0.5), Expectation(3, 2.5, known_order=2)
    else:
        # The orders are the same, but set in later, and coarse solves can show them by chance.
        in_x, in_v = (Expectation(order, 3.5 if intervals <= 64 else 0.7) for intervals in (nx, nv))
        return dict(zip(DIRECTIONS, (in_x, in_v, Expectation(3, 4.0, known_order=2))))
    return dict(zip(DIRECTIONS, (space, space, time)))


def _is_smooth(problem: Problem) -> bool:
    """Paths that dwell at zero variance keep the payoff's kink sharp."""
    periods = (problem.model.at(time) for time in landing_times(problem)[1:])
    return not problem.option.is_path_dependent and not any(period.reaches_zero for period in periods)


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
        estimate = _estimate(run, level, free, best)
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


def _estimate(run: Run, level: Level, free: Estimate | None, previous: Estimate | None) -> Estimate:
    ladders = _ladders(run.problem, level, can_widen=free is None)
    if previous:
        ladders |= _still_good(run, previous, ladders)
    # The level itself comes last, so that its surface is the one at hand when the round is the last.
    solves = [*dict.fromkeys(step for ladder in ladders.values() for step in ladder if step != level), level]
    so_far = f", error so far {previous.errors[:, 0].max():.1e}" if previous else ""
    legs = len(run.legs(level))
    work = sum(legs * step.nodes * step.total_steps for step in solves if not run.is_finished(step))
    run.progress.begin(f"{level}{so_far}", work)
    readings = {step: run.readings(step, is_finest=step == level)[:, :-1] for step in solves}

    expected = expectations(run.problem, level.nx, level.nv)
    limits = {name: limit([readings[step] for step in ladders[name]], expected[name]) for name in DIRECTIONS}
    values = readings[level] + sum(found.correction for found in limits.values())
    errors = {name: found.error for name, found in limits.items()}
    if free:
        errors["domain"] = np.abs(values - free.values) + free.errors
    else:
        # Twice the difference, since the wider domain may itself leave half of the error.
        wide, narrow = ladders["domain"]
        errors["domain"] = np.nan_to_num(2 * np.abs(readings[wide] - readings[narrow]), nan=np.inf)
    total = np.sum(list(errors.values()), axis=0)
    parts = {name: error[:, 0] for name, error in errors.items()}
    parts["interpolation"] = 2 * run.readings(level)[:, -1]
    size = np.maximum(np.abs(values[:, 0]), run.problem.price_scale)
    parts["rounding"] = 8 * np.finfo(float).eps * size * math.sqrt(level.total_steps + level.nx + level.nv)
    total[:, 0] += parts["interpolation"] + parts["rounding"]
    return Estimate(level, values, total, parts, {name: found.ratio[:, 0] for name, found in limits.items()}, ladders)


def _ladders(problem: Problem, level: Level, can_widen: bool) -> dict[str, list[Level]]:
    expected = expectations(problem, level.nx, level.nv)
    half, quarter = (_scaled(level, "subdivision", -k) for k in (1, 2))
    # A European option's error in space depends little on the time step, so fewer steps will measure it.
    tops = (quarter if level.total_steps > 32 and _is_smooth(problem) else half, half, level)
    ladders = {"domain": [replace(quarter, extended=True), quarter]} if can_widen else {}
    for direction, top in zip(DIRECTIONS, (level,) * 3 if problem.option.is_path_dependent else tops):
        ladders[direction] = [_scaled(top, direction, -k) for k in reversed(range(expected[direction].solves))]
    return ladders


def _still_good(run: Run, previous: Estimate, planned: dict[str, list[Level]]) -> dict[str, list[Level]]:
    """The last round's ladders that need not be solved again: their error was small, and its cause is as it was."""
    kept = {}
    for name, share in _SETTLED_SHARES.items():
        if name not in planned or not (previous.parts[name] <= share * run.points.tolerances).all():
            continue
        old, new = previous.ladders[name][-1], planned[name][-1]
        is_alike = name == "domain" or (
            _is_smooth(run.problem)
            and getattr(old, name) == getattr(new, name)
            and new.nodes * new.total_steps <= 4 * old.nodes * old.total_steps
        )
        if is_alike and old.depth == new.depth:
            kept[name] = previous.ladders[name]
    return kept


def _scaled(level: Level, direction: str, doublings: int) -> Level:
    change: dict[str, Any] = {direction: int(getattr(level, direction) * 2.0**doublings)}
    return replace(level, **change)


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
        trial = _scaled(following, direction, 1)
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
