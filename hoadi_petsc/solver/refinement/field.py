"""The extrapolated surface: the levels' fit at every node of the finest, with an error that holds in each cell.

The coarser levels are interpolated to those nodes. So the changes from fit to fit hold errors of interpolation too,
and larger ones than the finest level has between its nodes.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.solver.refinement.estimate import Estimate, factors_of, rounding_of
from hoadi_petsc.solver.refinement.extrapolation import Caution, changes_to_come, growth_of, last_fits
from hoadi_petsc.solver.refinement.sequence import caution, powers
from hoadi_petsc.solver.run import Run
from hoadi_petsc.surface.boundary import ExerciseBoundary, may_pay_to_exercise
from hoadi_petsc.surface.interpolation import local_weights, stretched_weights
from hoadi_petsc.surface.surface import Surface, cell_ends

# A node's neighbourhood reaches this share of a cell of level k = 1, so it is the same on all levels.
_REACH = 1 / 3
# The error is at least what the last change leaves at the first order, and what the change before leaves at the second
# one above the last power removed. With barriers or early exercise, the changes fall less regularly.
_SMOOTH, _ROUGH = (3, 5), (2, 3)
# The share by which a level may misjudge what holding an exercised option loses.
_RIPPLE = 0.03


class Field(NamedTuple):
    """At one time. The surface's errors are the sum of three parts, of which these are two, on this rank's nodes."""

    surface: Surface
    truncation: Array
    rounding: Array


def fields_of(run: Run, estimate: Estimate, get: Callable[[Level], Surface] | None = None) -> dict[Level, Surface]:
    """Those of its solves that did not blow up. By default, the run gives them up. Collective."""
    levels = [level for level in run.history.finished if level in estimate.solves]
    return {level: (get or run.take_surface)(level) for level in levels if np.isfinite(run.samples(level)[:, 0]).all()}


def extrapolated_surface(estimate: Estimate, solved: Mapping[Level, Surface], price: float) -> Surface:
    """`solved` holds the estimate's solves, and `price` is the one reported. Collective."""
    coarse, fine = (solved[level] for level in estimate.levels[-2:])
    today, *later = snapshots = [field_at(index, estimate, solved).surface for index in range(fine.times.size)]
    problem, factors = today.problem, factors_of(estimate.levels)
    return replace(
        today,
        error=float(estimate.errors[0, 0]) + abs(today.at() - price),
        boundary=_boundary(coarse, fine, factors) if problem.has_free_boundary else fine.boundary,
        later=tuple(later),
        region_error=float(errors_by_row(snapshots).max()) if problem.region else None,
    )


def field_at(index: int, estimate: Estimate, solved: Mapping[Level, Surface]) -> Field:
    """At the surface's time with that index. Collective."""
    # Only the coarsest level of an estimate can have blown up.
    levels = tuple(level for level in estimate.levels if level in solved)
    finest, factors = solved[levels[-1]].snapshots[index], factors_of(levels)
    problem, share, reach = finest.problem, finest.share, max(math.ceil(_REACH * factors[-1]), 2)
    own = (share.rows, share.columns)
    around = tuple(
        slice(max(part.start - 2 * reach, 0), min(part.stop + 2 * reach, nodes.size)) if share.values.size else part
        for part, nodes in zip(own, (finest.variance, finest.spot))
    )
    inner = tuple(slice(part.start - wide.start, part.stop - wide.start) for part, wide in zip(own, around))

    held = [regridded(solved[level].snapshots[index], finest, around) for level in levels]
    spots = finest.spot[around[1]]
    line = finest.slope * spots
    values, errors = _limit(finest, spots, held, factors, reach)
    del held
    if problem.jumps_at_zero and around[0].start == 0 and len(values) > 1:  # it may lie anywhere in the first cell
        errors[0] += np.abs(values[1] - values[0])
    rounding, values = rounding_of(problem, levels, (values + line)[inner]), np.ascontiguousarray(values[inner])
    truncation = _truncation(index, estimate, solved, finest, values)
    shares = [replace(share, values=each) for each in (values, errors[inner] + truncation + rounding)]
    surface = replace(finest, share=shares[0], errors=shares[1], extrapolated=True, covers_cells=True, later=())
    return Field(surface, truncation, rounding)


def _limit(finest: Surface, spots: Array, held: list[Array], factors: list[int], reach: int) -> tuple[Array, Array]:
    """The prices and their errors, from each level's prices before any exercise at this time.

    The rule is that of `extrapolation.limit`, with the largest changes within `reach` nodes in place of Taylor's
    formula. All of a neighbourhood is less often small by chance than one point, so the safeguards can be milder.
    """
    from scipy.ndimage import maximum_filter  # slow to import, and most runs want only a price

    problem, nearby = finest.problem, partial(maximum_filter, size=2 * reach + 1, mode="nearest")
    option, removed = problem.option, powers(problem)
    first, second, values = last_fits(held, factors, removed)
    earlier, last = nearby(np.abs(second - first)), nearby(np.abs(values - second))
    # The earlier change ripples on longer waves, so its height takes a wider look.
    to_come = changes_to_come(nearby(earlier), last, factors, removed, Caution(slowest=caution(problem).slowest))
    order, faster = _ROUGH if option.is_path_dependent else _SMOOTH
    share = 1 / ((factors[-1] / factors[-2]) ** order - 1)
    errors = np.maximum(last * np.maximum(to_come, share), earlier / growth_of(factors) ** (removed[-1] + faster))
    if not option.is_american_at(finest.time):
        return values, errors
    # Where the option is exercised, holding it loses a step's interest, as k^-2. Elsewhere the loss fades faster.
    pays = problem.contract.pays(spots) - finest.slope * spots
    coarse, fine = ((pays - each) * k**2 for each, k in zip(held[-2:], factors[-2:]))
    is_exercised = (fine > 0) & (fine > (1 - _RIPPLE) * coarse) & (values - pays <= errors)
    is_exercised &= may_pay_to_exercise(problem, spots, finest.time, finest.time)
    return np.where(is_exercised, pays, np.maximum(values, pays)), errors


def _truncation(
    index: int, estimate: Estimate, solved: Mapping[Level, Surface], finest: Surface, values: Array
) -> Array:
    """What the domain cuts off, node by node. Unknown, and so infinite, where the other domain does not reach."""
    here = partial(regridded, target=finest, block=(finest.share.rows, finest.share.columns))
    if estimate.truncation.free:
        free = field_at(index, estimate.truncation.free, solved).surface
        assert free.errors
        errors = np.abs(values - here(free)) + np.abs(here(replace(free, share=free.errors, slope=finest.slope)))
    else:
        # On their common nodes first. Each alone has errors of interpolation, which differ near the narrow one's ends.
        narrow, wide = (solved[level].snapshots[index] for level in estimate.truncation.levels)
        difference = narrow.share.values - regridded(wide, narrow, (narrow.share.rows, narrow.share.columns))
        errors = 2 * np.abs(here(replace(narrow, share=replace(narrow.share, values=difference), slope=finest.slope)))
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def region_nodes(surface: Surface) -> tuple[slice, ...]:
    """The rows and the columns of the cells that the problem's region touches."""
    region = surface.problem.region
    assert region
    ends = (cell_ends(surface.variance, np.array(region.variances)), cell_ends(surface.spot, np.array(region.spots)))
    return tuple(slice(int(each.min()), int(each.max()) + 1) for each in ends)


def largest_by_row(surface: Surface, values: Array) -> Array:
    """Of a field on this rank's nodes: the largest within the region on each row, and 0 outside it. Collective."""
    share, found = surface.share, np.zeros(surface.variance.size)
    rows, columns = (
        np.arange(max(own.start, wanted.start), min(own.stop, wanted.stop))
        for own, wanted in zip((share.rows, share.columns), region_nodes(surface))
    )
    found[rows] = values[np.ix_(rows - share.rows.start, columns - share.columns.start)].max(axis=1, initial=0.0)
    return found if share.comm is None else share.comm.allreduce(found, np.maximum)


def errors_by_row(snapshots: Sequence[Surface]) -> Array:
    """[time, variance]: the largest within the region. Collective."""
    return np.array([largest_by_row(each, each.errors.values) for each in snapshots if each.errors])


def _boundary(coarse: Surface, fine: Surface, factors: list[int]) -> ExerciseBoundary:
    """The boundary of exercise after every step lies nearer the strike by a multiple of sqrt(dt), and so of h."""
    assert coarse.boundary and fine.boundary
    times, table = coarse.boundary.without_repeats()
    # Each level noted it at the ends of its own steps. It is smoother in the root of the time left.
    known, wanted = (-np.sqrt(fine.problem.option.maturity - time) for time in (times, fine.boundary.time))
    in_time = np.array([np.interp(wanted, known, spots) for spots in table.T])
    rough = np.array([np.interp(fine.variance, coarse.variance, spots) for spots in in_time.T])
    shift = np.nan_to_num(np.log(fine.boundary.spot / rough)) * factors[-2] / (factors[-1] - factors[-2])
    spots, option = fine.boundary.spot * np.exp(shift), fine.problem.option
    if option.is_put_or_call:
        spots = (np.minimum if option.payoff == "put" else np.maximum)(spots, fine.problem.reference_spot)
    return fine.boundary._replace(spot=np.clip(spots, *fine.spot[[0, -1]]))


def regridded(source: Surface, target: Surface, block: tuple[slice, ...]) -> Array:
    """`source` on this block of the target's nodes, less the target's slope times the spot. NaN beyond the source.

    Collective, but each rank has its own block.
    """
    variances, spots, reference = target.variance[block[0]], target.spot[block[1]], source.problem.reference_spot
    if not (variances.size and spots.size):
        source.share.block(slice(0, 0), slice(0, 0))
        return np.empty((variances.size, spots.size))
    inside = np.clip(spots, *source.spot[[0, -1]])
    columns, by_x = local_weights(np.log(source.spot / reference), np.log(inside / reference))
    within, jumps = np.clip(variances, *source.variance[[0, -1]]), source.problem.jumps_at_zero
    rows, by_v = stretched_weights(source.variance, within, source.variance_scale, jumps_at_first=jumps)
    near = source.share.block(*(slice(int(part.min()), int(part.max()) + 1) for part in (rows, columns)))
    lines: Any = sum(weight * near[:, column] for column, weight in zip((columns - columns.min()).T, by_x[0].T))
    found = sum(weight[:, None] * lines[row] for row, weight in zip((rows - rows.min()).T, by_v[0].T))
    is_beyond = _is_outside(variances, source.variance)[:, None] | _is_outside(spots, source.spot)
    return np.where(is_beyond, np.nan, found + (source.slope - target.slope) * spots)


def _is_outside(points: Array, nodes: Array) -> np.ndarray:
    return (points < nodes[0] * (1 - 1e-12)) | (points > nodes[-1] * (1 + 1e-12))
