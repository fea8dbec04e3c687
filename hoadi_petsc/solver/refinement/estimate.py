"""One round of a refinement: the extrapolated readings on a level, and their error.

It solves on the level, and again with two or three halvings in x alone, in v alone and in time alone.
That gives each direction its own order, correction and error. A solve on a wider domain measures
what the truncation costs.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.schedule import landing_times
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.refinement.extrapolation import Expectation, limit, without_order
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.level import Level

DIRECTIONS = ("nx", "nv", "subdivision")
# Below this share of the tolerance, an error is not measured again while other directions are refined.
# That in v always is: it changes with the time step, through the upwind rows.
_SETTLED_SHARES = {"domain": 0.02, "nx": 0.35}
# Refining v turns upwind rows into compact ones, which changes the error in time. Past the coarsest grids that
# would pass for an error in v that never shrinks, so the ladder in v is solved twice and extrapolated in time.
_NV_LONGER_STEPS = "nv, longer steps"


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


def estimate_on(run: Run, level: Level, free: Estimate | None, previous: Estimate | None) -> Estimate:
    expected = expectations(run.problem, level.nx, level.nv)
    ladders = _ladders(run.problem, level, expected, can_widen=free is None)
    if previous:
        ladders |= _still_good(run, previous, ladders)
    # The level itself comes last, so that its surface is the one at hand when the round is the last.
    solves = [*dict.fromkeys(step for ladder in ladders.values() for step in ladder if step != level), level]
    so_far = f", error so far {previous.errors[:, 0].max():.1e}" if previous else ""
    legs = len(run.legs(level))
    work = sum(legs * step.nodes * step.total_steps for step in solves if not run.is_finished(step))
    run.progress.begin(f"{level}{so_far}", work)
    readings = {step: run.readings(step, is_finest=step == level)[:, :-1] for step in solves}

    rungs = {name: [readings[step] for step in ladder] for name, ladder in ladders.items()}
    if _NV_LONGER_STEPS in rungs:
        rungs["nv"] = without_order(2, rungs[_NV_LONGER_STEPS], rungs["nv"])
    limits = {name: limit(rungs[name], expected[name]) for name in DIRECTIONS}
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


def _ladders(
    problem: Problem, level: Level, expected: dict[str, Expectation], can_widen: bool
) -> dict[str, list[Level]]:
    half, quarter = (scaled(level, "subdivision", -k) for k in (1, 2))
    if problem.option.is_path_dependent:
        tops = (level, level, level)
    else:  # the error in space depends little on the time step, so fewer steps will measure it
        tops = (quarter if level.total_steps > 32 and _is_smooth(problem) else half, half, level)
    ladders = {"domain": [replace(quarter, extended=True), quarter]} if can_widen else {}
    for direction, top in zip(DIRECTIONS, tops):
        ladders[direction] = [scaled(top, direction, -k) for k in reversed(range(expected[direction].solves))]
    if level.nv > 32 and _is_smooth(problem):
        ladders[_NV_LONGER_STEPS] = [scaled(step, "subdivision", -1) for step in ladders["nv"]]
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


def scaled(level: Level, direction: str, doublings: int) -> Level:
    change: dict[str, Any] = {direction: int(getattr(level, direction) * 2.0**doublings)}
    return replace(level, **change)
