"""Derivatives of the price by the parameters, with their errors.

Each level of the refinement is solved again on its own mesh with one parameter bumped, and the difference quotients
are extrapolated as the prices are. The bump shrinks from level to level as the leading error does. So the quotient's
own error is one more term of that power, and extrapolation removes it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.variance import typical_variance
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.problem import Problem, bumped
from hoadi_petsc.solver.refinement import extrapolation
from hoadi_petsc.solver.refinement.estimate import Estimate, factors_of, neighbourhood, rounding_of
from hoadi_petsc.solver.refinement.sequence import powers
from hoadi_petsc.solver.run import Run
from hoadi_petsc.surface.greeks import QUANTITIES

_PRICE, _DELTA, _VEGA, _VOLGA = map(QUANTITIES.index, ("price", "delta", "vega", "volga"))
# As shares of a parameter's scale: on a fixed grid, and on the coarsest level that is extrapolated. A free boundary
# makes the price ripple as it passes nodes, and a wide bump averages that.
_LONE_BUMP, _COARSEST_BUMP, _WIDE_BUMP = 1e-6, 1e-3, 3e-2


class Sensitivities(NamedTuple):
    """By name, each [point]. A fixed grid has no errors."""

    values: dict[str, Array]
    errors: dict[str, Array] | None

    def at(self, point: int) -> tuple[dict[str, float] | None, ...]:
        """The values and the errors."""
        return tuple({name: float(each[point]) for name, each in part.items()} if part else None for part in self)


def bumped_once(problem: Problem, level: Level) -> list[Level]:
    """The level with each parameter bumped that needs solves of its own."""
    names = _bumped_names(problem)
    return [replace(level, bumps=((name, _LONE_BUMP * _signed_scale(problem, name)),)) for name in names]


def solve_bumped(run: Run, level: Level) -> list[Level]:
    """What a fixed grid's sensitivities take. Collective."""
    levels = bumped_once(run.problem, level)
    run.announce("sensitivities", levels)
    run.solve(levels)
    return levels


def on_fixed_grid(run: Run, level: Level, samples: Array, held: Array) -> Sensitivities:
    """`held` are the level's samples before any exercise today. Collective."""
    values, is_held = _from_greeks(run, samples, 1.0), ~_is_exercised(run, samples)
    for moved in solve_bumped(run, level):
        ((name, size),) = moved.bumps
        values[name] = is_held * (run.samples(moved) - held)[:, _PRICE] / size
    return Sensitivities(_in_order(run.problem, values), None)


def extrapolated(run: Run, estimate: Estimate) -> Sensitivities:
    """Collective."""
    names = _bumped_names(run.problem)
    levels = [level for name in names for level in _all_levels(run.problem, estimate, name)]
    run.announce("sensitivities", levels)
    run.solve(levels)
    values, errors = _from_greeks(run, estimate.values, 1.0), _from_greeks(run, estimate.errors, -1.0)
    errors = {name: np.abs(error) for name, error in errors.items()}
    is_exercised = _is_exercised(run, estimate.values)
    for name in names:
        value, error = _limit(run, estimate, name)
        values[name], errors[name] = np.where(is_exercised, 0.0, value), error + is_exercised * np.abs(value)
    errors = {name: np.where(estimate.is_exercised, 0.0, error) for name, error in errors.items()}
    return Sensitivities(_in_order(run.problem, values), _in_order(run.problem, errors))


def by_variance(samples: Array, variances: Array) -> Array:
    """The derivative by v0. Vega is by its root, so at zero only volga has it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 0.5 * np.where(variances > 0, samples[:, _VEGA] / np.sqrt(variances), samples[:, _VOLGA])


def _from_greeks(run: Run, samples: Array, sign: float) -> dict[str, Array]:
    """Those that need no solve. With the `sign` -1, errors add up."""
    spots, variances, _, maturities, _ = run.points
    found = {"v0": by_variance(samples, variances)}
    if run.problem.depends_on_forward_only:
        by_carry = maturities * spots * samples[:, _DELTA]
        found |= {"rate": by_carry - sign * maturities * samples[:, _PRICE], "dividend": -by_carry}
    return found


def _bumped_names(problem: Problem) -> list[str]:
    free = ("v0", "rate", "dividend") if problem.depends_on_forward_only else ("v0",)
    return [name for name in problem.parameters if name not in free]


def _in_order(problem: Problem, found: dict[str, Array]) -> dict[str, Array]:
    return {name: found[name] + 0.0 for name in problem.parameters}  # the sum turns -0 into 0


def _is_exercised(run: Run, samples: Array) -> np.ndarray:
    option = run.problem.option
    pays = run.problem.contract.pays(run.points.spots)
    return option.is_american_at(0.0) & (samples[:, _PRICE] <= pays) & (pays != 0)


def _largest_bump(problem: Problem) -> float:
    return _WIDE_BUMP if problem.has_free_boundary else _COARSEST_BUMP


def _signed_scale(problem: Problem, name: str) -> float:
    """A change that moves the price by about its own size, in a direction that leaves the method as it is."""
    model, maturity = problem.model, problem.option.maturity
    variance = typical_variance(model, maturity)
    deviation = min(math.sqrt(variance * maturity), 1.0)
    least = (
        {
            "kappa": 1 / (maturity * variance**model.alpha),
            "theta": variance,
            "xi": variance ** (1 - model.beta) / math.sqrt(maturity),
            "rho": 1.0,
            "rate": deviation / maturity,
            "dividend": deviation / maturity,
            "jump_intensity": 1 / maturity,
            "jump_mean": deviation,
            "jump_std": deviation,
        }.get(name)
        or abs((model.parameters or {})[name])
        or 1.0
    )
    is_relative = name in ("kappa", "theta", "xi", "jump_intensity", "jump_std")
    scale = max(least, *piecewise.values(getattr(model, name))) if is_relative else least
    if name in ("kappa", "theta", "xi") and model.has_own_dynamics:  # which may give them any unit
        scale = max(piecewise.values(getattr(model, name))) or scale
    largest = _largest_bump(problem)
    if problem.option.exercise != "european" and name in ("rate", "dividend"):
        # Early exercise earns one of the two, and sets in sharply as that passes zero. So its bump keeps to one side.
        # The premium goes by the ratio of the two, so both bumps are small against it.
        earns = "rate" if problem.contract.falls else "dividend"
        earned = [value for value in piecewise.values(getattr(problem.market, earns)) if value > 0]
        scale = min(scale, min(earned) / (2 * largest)) if earned else -scale if name == earns else scale
    for signed in (scale, -scale, scale / 1e3, -scale / 1e3):
        try:
            if bumped(problem, ((name, largest * signed),)).has_free_boundary == problem.has_free_boundary:
                return signed
        except InputError:
            continue
    raise InputError(f"there is no sensitivity to {name}, which can move neither up nor down. Keep it off its limits.")


def _bumped_levels(problem: Problem, estimate: Estimate, name: str, levels: Sequence[Level]) -> list[Level]:
    power, coarsest = powers(problem)[0], factors_of(estimate.levels)[0]
    size = _largest_bump(problem) * _signed_scale(problem, name)
    shares = [min(coarsest / factor, 1.0) ** power for factor in factors_of(tuple(levels))]
    return [replace(level, bumps=((name, size * share),)) for level, share in zip(levels, shares)]


def _all_levels(problem: Problem, estimate: Estimate, name: str) -> list[Level]:
    free = estimate.truncation.free
    own = _bumped_levels(problem, estimate, name, [*estimate.levels, *estimate.truncation.levels])
    return list(dict.fromkeys(own + (_all_levels(problem, free, name) if free else [])))


def _quotients(run: Run, estimate: Estimate, name: str, levels: Sequence[Level]) -> list[Array]:
    pairs = zip(levels, _bumped_levels(run.problem, estimate, name, levels))
    return [(run.samples(moved) - run.samples(level)) / moved.bumps[0][1] for level, moved in pairs]


def _limit(run: Run, estimate: Estimate, name: str) -> tuple[Array, Array]:
    """The value and its error, which has the three parts of the price's."""
    problem, levels, truncation = run.problem, estimate.levels, estimate.truncation
    around = neighbourhood(problem, run.points.spots, run.points.maturities)
    limit = extrapolation.limit(_quotients(run, estimate, name, levels), factors_of(levels), powers(problem), around)
    values = limit.values[:, _PRICE]
    ((_, smallest),) = _bumped_levels(problem, estimate, name, levels)[-1].bumps
    rounding = rounding_of(problem, levels, estimate.values[:, _PRICE]) / abs(smallest)
    if truncation.free:
        free, error = _limit(run, truncation.free, name)
        cut_off = np.abs(values - free) + error
    else:
        narrow, wide = _quotients(run, estimate, name, truncation.levels)
        cut_off = 2 * np.abs(wide - narrow)[:, _PRICE]
    return values, np.nan_to_num(limit.error + rounding + cut_off, nan=np.inf, posinf=np.inf)
