"""The verdict on a region, which the whole field gives, and what to say when it is not within the tolerance."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Focus
from hoadi_petsc.discrete.variance import variance_law
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES
from hoadi_petsc.solver.refinement.estimate import NEGLIGIBLE_SHARE, Estimate
from hoadi_petsc.solver.refinement.field import errors_by_row, field_at, fields_of, largest_by_row, region_nodes
from hoadi_petsc.solver.refinement.sequence import FEWEST_LEVELS, LevelSequence
from hoadi_petsc.solver.run import Run
from hoadi_petsc.surface.comparison import Point
from hoadi_petsc.surface.surface import Surface

_SAMPLES = 41
# The index of the level that shows the exercise boundary, and the weight of a focus there.
_PILOT, _WEIGHT = 2, 0.4
# Above this share of the typical variance, the kink is wide enough for the usual mesh.
_LOW = 0.1
# At first order, an error of this many tolerances takes a million times the work.
_HOPELESS = 30


class Verdict(NamedTuple):
    """The largest errors over the region at all times: in all, and of each part. Then the field at the spot and v0."""

    error: float
    fit_error: float
    truncation: float
    rounding: float
    price: float
    price_error: float
    lowest_variance: float  # from which on the region is within the tolerance; inf if there is none
    truncation_factor: float  # of the level on which that was measured; 0 if it was on none


def focused(run: Run, sequence: LevelSequence) -> LevelSequence:
    """With nodes gathered where an exercise boundary leaves the region at a low variance. Collective.

    Without variance the price has all but a kink there, so its error goes as the cell's width. A coarse solve shows
    the place, for each time that is kept.
    """
    problem, pilot = run.problem, sequence.level(_PILOT)
    if not (problem.region and problem.has_free_boundary):
        return sequence
    law = variance_law(problem.model, problem.model.v0, problem.model.v0, problem.option.maturity)
    mesh = run.discretisation(pilot).x.span
    if problem.region.variances[0] > _LOW * law.typical or not mesh.foci or np.isnan(run.samples(pilot)[:, 0]).any():
        return sequence
    if pilot not in run.history.findings:
        run.history.findings[pilot] = _kinks(run.surface(pilot))
    places = np.array(run.history.findings[pilot])
    if not places.size:
        return sequence
    widths = (mesh.ends[1] - mesh.ends[0]) / pilot.nx / mesh.densities(places)[0]  # of the pilot's cells
    # Several share the nodes that one would get, though not quite, since each needs its own.
    foci = tuple(Focus(*each, _WEIGHT / places.size**0.5) for each in zip(places.tolist(), widths.tolist()))
    longer = replace(mesh, foci=mesh.foci + foci)
    nx = 2 * round(sequence.nx * (longer.ends[1] - longer.ends[0]) / (mesh.ends[1] - mesh.ends[0]) / 2)
    another = replace(sequence, nx=nx, foci=tuple((focus.centre, focus.width, focus.weight) for focus in foci))
    if another.level(FEWEST_LEVELS).nodes > (problem.settings.max_nodes or DEFAULT_MAX_NODES):
        return sequence
    run.history.drop_fields([pilot])
    return another


def _kinks(surface: Surface) -> list[float]:
    """In x: the exercise boundary at the region's lowest variance, at those times at which it lies in the region."""
    region, boundary = surface.problem.region, surface.boundary
    assert region and boundary
    over_time = [np.interp(region.variances[0], surface.variance, row) for row in boundary.spot]
    spots = np.interp(surface.times, boundary.time, over_time)
    inside = spots[(spots > 0.99 * region.spots[0]) & (spots < 1.01 * region.spots[1])]
    return np.log(inside / surface.problem.reference_spot).tolist()


def over_region(run: Run, estimate: Estimate) -> Estimate:
    """With the region's largest errors in place of those at its lattice of points. Collective.

    The run remembers them, since one that is resumed no longer has the fields that it has gone past.
    """
    if not np.isfinite(estimate.errors[:, 0]).all():
        return estimate
    findings, finest = run.history.findings, estimate.levels[-1]
    if finest not in findings:
        verdict, at_lattice = _verdict(run, estimate), float(estimate.truncation.errors[:, 0].max())
        for level in estimate.levels[:-1] if estimate.truncation.levels else ():
            # The lattice chose a level on which to measure the truncation, and may have missed its ripples.
            is_unforeseen = verdict.truncation > max(2 * at_lattice, NEGLIGIBLE_SHARE * run.problem.tolerance)
            # A coarse level's own errors pass for truncation. It is worth a cheap solve to be rid of them.
            is_large = verdict.truncation > verdict.fit_error / 2 and 2 * level.factor <= finest.factor
            if (is_unforeseen or is_large) and level.factor > verdict.truncation_factor:
                verdict = _verdict(run, _with_truncation_on(run, estimate, level.factor))
        findings[finest] = list(verdict)
    verdict = Verdict(*findings[finest])
    estimate = _with_truncation_on(run, estimate, verdict.truncation_factor)
    errors, fit_error, cut_off, rounding = (
        each.copy() for each in (estimate.errors, estimate.fit_error, estimate.truncation.errors, estimate.rounding)
    )
    errors[1:, 0], fit_error[1:], cut_off[1:, 0], rounding[1:] = verdict[:4]
    # The field's rule sees more than a point's, and must be the less wary for it.
    errors[0, 0] = min(errors[0, 0], verdict.price_error + abs(verdict.price - estimate.values[0, 0]))
    fit_error[0] = min(fit_error[0], errors[0, 0])
    truncation = replace(estimate.truncation, errors=cut_off)
    return replace(estimate, errors=errors, fit_error=fit_error, rounding=rounding, truncation=truncation)


def _verdict(run: Run, estimate: Estimate) -> Verdict:
    solved, own = fields_of(run, estimate, run.surface), (0.0, 0.0)
    by_row = np.zeros((4, solved[estimate.levels[-1]].variance.size))
    for index in range(solved[estimate.levels[-1]].times.size):
        surface, truncation, rounding = field_at(index, estimate, solved)
        assert surface.errors
        errors = surface.errors.values
        of_fit = np.subtract(errors, truncation + rounding, out=np.zeros_like(errors), where=np.isfinite(truncation))
        by_row = np.maximum(by_row, [largest_by_row(surface, part) for part in (errors, of_fit, truncation, rounding)])
        own = own if index else (surface.at(), surface.at(quantity="error"))
    factor = max((level.factor for level in estimate.truncation.levels), default=0)
    return Verdict._make([*by_row.max(axis=1).tolist(), *own, lowest_variance(surface, by_row[0]), factor])


def _with_truncation_on(run: Run, estimate: Estimate, factor: float) -> Estimate:
    """On its level with this factor, unless it has none, or the wider solve blows up. Collective."""
    for level in estimate.levels:
        wide = replace(level, extended=True)
        if level.factor == factor and np.isfinite([run.samples(each)[:, 0] for each in (level, wide)]).all():
            return replace(estimate, truncation=replace(estimate.truncation, levels=(level, wide)))
    return estimate


def why_stuck(run: Run, estimate: Estimate, before: Estimate | None) -> str | None:
    """Where the variance can stay at zero, the payoff's kink stays too. Finer levels gain only first order there."""
    region, findings = run.problem.region, run.history.findings
    if not (region and before and _sticks(run.problem)):
        return None
    if not {estimate.levels[-1], before.levels[-1]} <= findings.keys():
        return None
    now, earlier = (Verdict(*findings[each.levels[-1]]) for each in (estimate, before))
    is_slow = now.error > max(earlier.error / 3, _HOPELESS * run.problem.tolerance)
    if is_slow and now.lowest_variance < _LOW * region.variances[1]:
        return "the price is not smooth at a variance of 0, so finer grids hardly help there."
    return None


def where_it_falls_short(surface: Surface) -> list[str]:
    """Notes for a surface whose region is not within the tolerance. Collective."""
    problem, region = surface.problem, surface.problem.region
    assert region
    by_row = errors_by_row(surface.snapshots)
    index, row = np.unravel_index(by_row.argmax(), by_row.shape)
    snapshot = surface.snapshots[index]
    assert snapshot.errors
    columns = np.arange(snapshot.spot.size)[region_nodes(snapshot)[1]]
    column = columns[snapshot.errors.gather(np.array([row]), columns).argmax()]
    place = np.clip(snapshot.spot[column], *region.spots), np.clip(snapshot.variance[row], *region.variances)
    # At the middles of equal cells, so that each stands for the same share of the region.
    spots, variances = (low + (high - low) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES for low, high in region)
    errors = np.sort(surface.at(spots, variances[:, None], "error", time=surface.times[:, None, None]), axis=None)
    notes = [
        f"over the region, the error is largest at {Point(*place, snapshot.time)}: {by_row.max():.1e}. Elsewhere it "
        f"is below {errors[int(0.9 * errors.size)]:.1e} on nine tenths of the region, and below "
        f"{errors[errors.size // 2]:.1e} on half of it."
    ]
    if (lowest := lowest_variance(surface, by_row.max(axis=0))) < region.variances[1]:
        cause = "with alpha above 0 the price can jump at a variance of 0, and " * (
            problem.model.alpha > 0 and not problem.model.variance_drift and _sticks(problem)
        )
        notes.append(
            f"{cause}the lowest variance that would do is {lowest:g}. "
            f"Give region_variances {lowest:g},{region.variances[1]:g}."
        )
    return notes


def lowest_variance(surface: Surface, errors: Array) -> float:
    """From which on the region would be within the tolerance, by these `errors` of its rows; rounded up."""
    problem, allowed, margin = surface.problem, surface.problem.tolerance, 1.0
    assert problem.region
    if _sticks(problem):
        # Most nodes went to the kink at zero. A run without it has them for the rest, but another mesh.
        upper = errors[surface.variance >= _LOW * problem.region.variances[1]]
        allowed, margin = max(allowed, 2 * float(upper.max(initial=0.0))), 4.0
    beyond = np.flatnonzero(errors > allowed)
    if not beyond.size or beyond[-1] + 2 >= region_nodes(surface)[0].stop:
        return math.inf
    lowest = margin * surface.variance[beyond[-1] + 1]
    unit = 10.0 ** (math.floor(math.log10(lowest)) - 1)
    return float(f"{math.floor(lowest / unit + 1) * unit:.2g}")


def _sticks(problem: Problem) -> bool:
    """Whether the region reaches a variance of zero, and the variance would stay there."""
    is_at_zero = problem.region is not None and problem.region.variances[0] == 0
    return is_at_zero and not problem.leaves_zero
