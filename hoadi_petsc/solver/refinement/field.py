"""The extrapolated surface: the rule for a point, applied at every node of the finest level."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.solver.refinement.estimate import (
    Estimate,
    decide_exercise,
    factors_of,
    limit_of,
    neighbourhood,
    rounding_of,
)
from hoadi_petsc.solver.run import Run
from hoadi_petsc.surface.boundary import ExerciseBoundary
from hoadi_petsc.surface.greeks import QUANTITIES
from hoadi_petsc.surface.interpolation import local_weights, stretched_weights
from hoadi_petsc.surface.surface import Surface

_NODES_AT_ONCE = 30_000


def fields_of(run: Run, estimate: Estimate) -> dict[Level, Surface]:
    """Those of its solves that did not blow up. Collective."""
    levels = [level for level in run.history.finished if level in estimate.solves]
    return {level: run.take_surface(level) for level in levels if np.isfinite(run.samples(level)[:, 0]).all()}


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
        samples = [source.samples(rows) for source in sources]
        limit = limit_of(problem, levels, samples, around)
        value, error, line = limit.values[..., 0], limit.error, finest.slope * spots
        other_errors = truncation.errors(rows, value) + rounding_of(problem, levels, value + line)
        if problem.option.is_american_at(0.0):
            exercised, _, error = decide_exercise(problem, spots, samples, levels, limit, line)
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
        first, second = (source.samples(rows)[..., 0] for source in self._pair)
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


class Regridded:
    """`source` on this rank's nodes of `target`, less the target's slope times the spot. Making one is collective."""

    def __init__(self, source: Surface, target: Surface) -> None:
        self._spots = spots = target.spot[target.share.columns]
        variances, reference = target.variance[target.share.rows], source.problem.reference_spot
        self._slope = source.slope - target.slope
        if not target.share.values.size:
            source.share.block(slice(0, 0), slice(0, 0))
            return
        self._outside = _is_outside(variances, source.variance)[:, None], _is_outside(spots, source.spot)
        inside = np.clip(spots, *source.spot[[0, -1]])
        columns, by_x = local_weights(np.log(source.spot / reference), np.log(inside / reference))
        rows, by_v = stretched_weights(
            source.variance, np.clip(variances, *source.variance[[0, -1]]), source.variance_scale
        )
        self._block = source.share.block(*(slice(int(part.min()), int(part.max()) + 1) for part in (rows, columns)))
        self._rows, self._columns = rows - rows.min(), columns - columns.min()
        v = variances[:, None]
        self._by_v = np.array([by_v[0], 2 * np.sqrt(v) * by_v[1], 2 * by_v[1] + 4 * v * by_v[2]])  # price, vega, volga
        # [column, point, quantity], from derivatives by log-spot to delta and gamma.
        by_spot = by_x[1] / spots[:, None], (by_x[2] - by_x[1]) / spots[:, None] ** 2
        self._by_x = np.stack([by_x[0], *by_spot], axis=-1)

    def samples(self, rows: slice) -> Array:
        """[row, column, quantity] for some of this rank's rows, with no theta or vanna. NaN beyond the source."""
        lines = self._by_v[:, rows].swapaxes(0, 1) @ self._block[self._rows[rows]]
        plain, *by_volatility = (line.T[self._columns].swapaxes(1, 2) for line in lines.swapaxes(0, 1))
        found = np.zeros((len(lines), self._spots.size, len(QUANTITIES)))
        found[..., :3] = (plain @ self._by_x).swapaxes(0, 1)
        for name, near in zip(("vega", "volga"), by_volatility):
            found[..., QUANTITIES.index(name)] = (near @ self._by_x[..., :1])[..., 0].T
        found[..., 0] += self._slope * self._spots
        found[..., 1] += self._slope
        found[self._outside[0][rows] | self._outside[1]] = np.nan
        return found


def _is_outside(points: Array, nodes: Array) -> np.ndarray:
    return (points < nodes[0] * (1 - 1e-12)) | (points > nodes[-1] * (1 + 1e-12))
