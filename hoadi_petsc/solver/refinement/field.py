"""The extrapolated surface: the rule for a point, applied at every node of the finest level."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.solver.refinement import american
from hoadi_petsc.solver.refinement.estimate import (
    Estimate,
    factors_of,
    limit_of,
    neighbourhood,
    rounding_of,
)
from hoadi_petsc.solver.single.level import Level
from hoadi_petsc.surface.boundary import ExerciseBoundary
from hoadi_petsc.surface.regrid import Regridded
from hoadi_petsc.surface.surface import Surface

_NODES_AT_ONCE = 30_000


def extrapolated_surface(estimate: Estimate, solved: Mapping[Level, Surface], price: float) -> Surface:
    """`solved` holds the estimate's solves, and `price` is the one reported. Collective."""
    surface = _on_finest_nodes(estimate, solved)
    return replace(surface, error=float(estimate.errors[0, 0]) + abs(surface.at() - price))


def _on_finest_nodes(estimate: Estimate, solved: Mapping[Level, Surface]) -> Surface:
    # Only the coarsest level of an estimate can have blown up.
    levels = tuple(level for level in estimate.levels if level in solved)
    finest, factors = solved[levels[-1]], factors_of(levels)
    problem, share = finest.problem, finest.share
    spots = finest.spot[share.columns]
    sources = [Regridded(solved[level], finest) for level in levels]
    truncation = _Truncation(estimate, solved, finest)
    around = neighbourhood(problem, spots)

    values, errors = np.empty_like(share.values), np.empty_like(share.values)
    at_once = max(_NODES_AT_ONCE // max(spots.size, 1), 1)
    for start in range(0, values.shape[0], at_once):
        rows = slice(start, start + at_once)
        readings = [source.readings(rows) for source in sources]
        limit = limit_of(problem, levels, readings, around)
        value, error, line = limit.values[..., 0], limit.error, finest.slope * spots
        other_errors = truncation.errors(rows, value) + rounding_of(problem, levels, value + line)
        if problem.option.is_american_at(0.0):
            held = [reading[..., 0] for reading in readings]
            exercised, error = american.decide(problem, spots, held, factors, limit, line)
            pays = problem.option.pays(spots) - line
            value = np.where(exercised, pays, np.maximum(value, pays))
        values[rows], errors[rows] = value, error + other_errors

    boundary = _boundary(solved[levels[-2]], finest, factors) if problem.has_free_boundary else finest.boundary
    share, error_share = replace(share, values=values), replace(share, values=errors)
    return replace(finest, share=share, errors=error_share, extrapolated=True, boundary=boundary)


class _Truncation:
    """What the domain cuts off, node by node. Unknown, and so infinite, where the other domain does not reach."""

    def __init__(self, estimate: Estimate, solved: Mapping[Level, Surface], finest: Surface) -> None:
        self._is_pinned = estimate.truncation.free is not None
        if estimate.truncation.free:
            free = _on_finest_nodes(estimate.truncation.free, solved)
            assert free.errors
            pair = [free, replace(free, share=free.errors, slope=finest.slope)]
        else:
            pair = [solved[level] for level in estimate.truncation.levels]
        self._pair = [Regridded(surface, finest) for surface in pair]

    def errors(self, rows: slice, values: Array) -> Array:
        first, second = (source.readings(rows)[..., 0] for source in self._pair)
        errors = np.abs(values - first) + np.abs(second) if self._is_pinned else 2 * np.abs(first - second)
        return np.nan_to_num(errors, nan=np.inf)


def _boundary(coarse: Surface, fine: Surface, factors: list[int]) -> ExerciseBoundary:
    """The boundary of exercise after every step lies nearer the strike by a multiple of sqrt(dt), and so of h."""
    assert coarse.boundary and fine.boundary
    times, table = coarse.boundary.without_repeats()
    # Each level noted it at the ends of its own steps. It is smoother in the root of the time left.
    known, wanted = (-np.sqrt(fine.problem.option.maturity - time) for time in (times, fine.boundary.time))
    in_time = np.array([np.interp(wanted, known, spots) for spots in table.T])
    rough = np.array([np.interp(fine.variance, coarse.variance, spots) for spots in in_time.T])
    shift = np.nan_to_num(np.log(fine.boundary.spot / rough)) * factors[-2] / (factors[-1] - factors[-2])
    towards_strike = np.minimum if fine.problem.option.payoff == "put" else np.maximum
    spots = towards_strike(fine.boundary.spot * np.exp(shift), fine.problem.reference_spot)
    return fine.boundary._replace(spot=np.clip(spots, *fine.spot[[0, -1]]))
