"""Where the mesh ends and where its nodes gather, chosen from the model and the contract."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Axis, Focus, Span, make_axis
from hoadi_petsc.discrete.tails import (
    date_width,
    fall_by_cash,
    farthest_hit,
    high_total_variance,
    largest_drift,
    spread,
    usual_leverage,
    watching_gaps,
)
from hoadi_petsc.discrete.variance import VarianceLaw, choose_foci, variance_law
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.problem import Problem, just_before

# Nodes gather at the strike within this share of the deviation that calm paths have: those that make up the mode
# of which exp(-_CALM) is left.
_STRIKE_WIDTH, _CALM = 0.5, 4.0
# Beyond this many, the places of a kink that dividends move get one wide focus.
_MOST_KINKS = 64


@dataclass(frozen=True)
class Domain:
    """x is log(spot / reference spot), plus the `drift_to_come` if `follows_forward`."""

    x: Span
    v: Span
    follows_forward: bool
    barriers: tuple[bool, bool]  # whether the low and the high end of x is a barrier
    v_low: float | None = None  # if given, the span `v` is of the root of the variance less this
    v_error: float = 0.0  # see `VarianceMesh`

    def axes(self, nx: int, nv: int, extended: bool = False) -> tuple[Axis, Axis]:
        """With `extended`, the same nodes and more: twice as far in x and four times in v, or farther."""
        x, v = make_axis(self.x, nx), make_axis(self.v, nv)
        if extended:
            half = 0.5 * (self.x.high - self.x.low)
            before = 0 if self.barriers[0] else math.ceil(-x.index_of(self.x.low - half))
            after = 0 if self.barriers[1] else math.ceil(x.index_of(self.x.high + half) - nx)
            above = math.ceil(v.index_of(self.v.high * (4 if self.v_low is None else 2)) - nv)
            x, v = make_axis(self.x, nx, before, after), make_axis(self.v, nv, 0, above)
        return x, v if self.v_low is None else v.squared(self.v_low)


def drift_to_come(problem: Problem, time: Any) -> Any:
    """What carry, proportional dividends and the drift between jumps add to log-spot until maturity."""
    maturity = problem.option.maturity
    return problem.dividends.carry(time, maturity) + problem.model.jump_drift * (maturity - time)


def choose_domain(
    problem: Problem,
    spots: Array,
    variances: Array,
    depth: float,
    coarsest: tuple[int, int] | None = None,
    grading: tuple[float, float] = (1.0, 1.0),
    shortest: float | None = None,
    covering: Array | None = None,
    foci: tuple[tuple[float, float, float], ...] = (),
) -> Domain:
    """A domain for prices at these points that cuts off paths rarer than about exp(-depth).

    The strike and v0 are nodes of every mesh that divides the `coarsest`. With a barrier, the cells beside it
    and those at v = 0 shrink by the two factors of `grading`. The nodes gather as the `shortest` maturity that is read
    off needs them. The domain takes in the spots of `covering` too, with no margin. `foci` add to those in x.
    """
    option, settings = problem.option, problem.settings
    starts = float(variances.min()), float(variances.max())
    law = variance_law(problem.model, *starts, option.maturity)
    follows_forward = problem.follows_forward
    shift = float(drift_to_come(problem, 0.0)) if follows_forward else 0.0
    points = np.log(spots / problem.reference_spot) + shift

    # On a mesh that follows the forward, the same spots lie elsewhere on later days.
    later = [float(drift_to_come(problem, time)) - shift for time in settings.surface_times or () if follows_forward]
    covered = np.add.outer([0.0, *later], points).ravel()

    low, high, kept = _x_ends(problem, law, covered, depth)
    barriers = kept if option.has_continuous_barrier else (False, False)
    if covering is not None:
        high = max(high, float(np.abs(np.log(covering / problem.reference_spot) + shift).max()))
        low = -high
    if settings.x_range:
        low, high = (
            end if is_barrier else given + shift
            for end, is_barrier, given in zip((low, high), barriers, settings.x_range)
        )
        _require_inside("x_range", "log(spot / strike)", covered - shift, low - shift, high - shift)
    v_low, v_high = settings.v_range or _v_ends(problem, law, starts, depth)
    _require_inside("v_range", "a variance of the region" if problem.region else "v0", variances, v_low, v_high)
    if settings.mesh == "uniform":
        return Domain(Span(low, high), Span(v_low, v_high), follows_forward, barriers)

    laws: tuple[VarianceLaw, ...] = (law,)
    if shortest:
        laws += (variance_law(problem.model, *starts, shortest),)
    barrier_ends = [end for end, is_barrier in zip((low, high), barriers) if is_barrier]
    # Over a region, the kink stays sharpest at the lowest variance.
    sharpest = variance_law(problem.model, starts[0], starts[0], laws[-1].maturity) if problem.region else laws[-1]
    x_foci = _x_foci(problem, sharpest, points, barrier_ends, grading[0]) + _date_foci(problem, law, kept, grading[1])
    x_foci += tuple(Focus(*focus) for focus in foci)
    (first, *others), v_error = choose_foci(laws, v_high, depth)
    first = first._replace(width=first.width / (math.sqrt(grading[1]) if any(kept) else 1.0))
    # What the user has cut off needs no nodes.
    v_foci = tuple(focus._replace(width=max(focus.width, 4 * math.sqrt(v_low))) for focus in (first, *others))
    x, v = Span(low, high, x_foci), Span(0.0, math.sqrt(v_high - v_low), v_foci)
    if coarsest:
        x = (option.strike and x.with_node_at(0.0, coarsest[0])) or x
        v = _with_node_near(v, math.sqrt(starts[0] - v_low), coarsest[1])
    return Domain(x, v, follows_forward, barriers, v_low, v_error)


def _with_node_near(span: Span, point: float, intervals: int) -> Span:
    """With its foci a little wider or narrower, if that puts a node on the point. A skew would spoil its symmetry.

    A variance that hardly moves then needs no interpolation, and few nodes will do.
    """
    while intervals % 2 == 0 and intervals >= 16:  # so that a fixed grid which is doubled keeps its map
        intervals //= 2
    scales = np.geomspace(1.4, 1 / 1.4, 17)
    indices = intervals * span.s(point / scales) / span.s(span.high / scales)
    node = round(float(indices[scales.size // 2]))
    if not indices[0] < node < indices[-1]:
        return span
    scale = float(np.interp(node, indices, scales))
    return replace(span, foci=tuple(focus._replace(width=scale * focus.width) for focus in span.foci))


def _x_ends(problem: Problem, law: VarianceLaw, points: Array, depth: float) -> tuple[float, float, tuple[bool, bool]]:
    """The two ends, and whether each is a barrier or lies just past one that is watched on dates."""
    option, drift = problem.option, largest_drift(problem)
    # The strike is in the middle, so it is a node of every grid with an even number of intervals.
    start = float(np.abs(points).max()) + drift
    far = start + spread(problem, start, high_total_variance(law, depth), option.maturity, depth)
    ends, kept = [-far, far], [False, False]
    for side, barrier in enumerate((option.lower_barrier, option.upper_barrier)):
        if barrier is None:
            continue
        position = math.log(barrier / problem.reference_spot)
        is_inside = problem.settings.x_range or abs(position) < far
        if is_inside or abs(position) < start + farthest_hit(problem, barrier, law, depth):
            ends[side], kept[side] = position, True
        if kept[side] and option.barrier_times:  # a path has only until the next date to come back
            gap = float(watching_gaps(problem).max())
            total = min(high_total_variance(law, depth), law.top(depth) * gap)
            margin = drift + spread(problem, abs(position), total, gap, depth)
            ends[side] = max(position, points.max()) + margin if side else min(position, points.min()) - margin
    return ends[0], ends[1], (kept[0], kept[1])


def _v_ends(problem: Problem, law: VarianceLaw, starts: tuple[float, float], depth: float) -> tuple[float, float]:
    peak = max(starts[1], law.typical)
    if problem.settings.mesh == "stretched":
        # A higher top costs few nodes, and serves a surface's higher variances too.
        return 0.0, max(law.top(1.3 * depth), 5 * peak)
    if starts[0] == 0:
        lowest = "the region reaches 0" if problem.region else "v0 is 0"
        raise InputError(f"the uniform mesh lies above zero variance, but {lowest}. Use the stretched mesh.")
    # Equal steps cannot afford a long tail.
    return 0.2 * min(starts[0], law.typical), min(max(law.top(depth), 2.2 * peak), 20 * peak)


def _x_foci(
    problem: Problem, law: VarianceLaw, points: Array, barriers: list[float], grading: float
) -> tuple[Focus, ...]:
    root = usual_leverage(problem) * math.sqrt(law.maturity)
    deviation = root * math.sqrt(law.typical)
    # With a volatile variance most paths are calm, and the kink stays sharper than the deviation says.
    width = max(_STRIKE_WIDTH * root * math.sqrt(law.variance_at(_CALM)), 0.01 * deviation)
    kinks = _kinks(problem, deviation) if problem.follows_forward else []
    # Seen from far away the kink's detail does not matter, and resolving it would starve the spot.
    strike_width = max(width, 0.15 * float(np.abs(points - (kinks or [0.0])[-1]).min()))
    if kinks:
        return tuple(Focus(kink, strike_width) for kink in kinks)

    # Carry and dividends move the kink, and the spot's way to it must be resolved too.
    spot, carry = float(np.median(points)), 0.0 if problem.follows_forward else float(drift_to_come(problem, 0.0))
    carry -= fall_by_cash(problem)
    foci = [Focus(0.0, max(strike_width, 0.1 * abs(carry)))]
    foci += [Focus(end, max(width, 0.05 * float(np.abs(points - end).min())) / grading) for end in barriers]
    if max(abs(spot), abs(carry)) > deviation:
        foci.append(Focus(spot + carry / 2, max(deviation, abs(carry) / 2), 0.5))
    return tuple(foci)


def _kinks(problem: Problem, deviation: float) -> list[float]:
    """Where the payoff's kink stands on a mesh that follows the forward, from maturity to today.

    Each cash dividend moves it. Places within a deviation count as one. None is listed if the dividends are too many,
    or all move it so little that it is as if it drifted.
    """
    maturity, dividends, kinks = problem.option.maturity, problem.dividends, [0.0]
    for drop in (drop for drop in dividends.drops[::-1] if drop.cash):
        place = math.log1p(dividends.cash(just_before(drop.time, maturity), maturity) / problem.reference_spot)
        if place > kinks[-1] + deviation:
            kinks.append(place)
    return kinks if dividends.has_cash < len(kinks) <= _MOST_KINKS else []


def _date_foci(problem: Problem, law: VarianceLaw, kept: tuple[bool, bool], grading: float) -> tuple[Focus, ...]:
    """Each date leaves a jump at the barriers, which spreads only until the date before."""
    option = problem.option
    if not option.barrier_times:
        return ()
    width = date_width(problem, law.typical, grading)
    levels = (level for level, is_kept in zip((option.lower_barrier, option.upper_barrier), kept) if level and is_kept)
    return tuple(Focus(math.log(level / problem.reference_spot), width) for level in levels)


def _require_inside(name: str, what: str, values: Array, low: float, high: float) -> None:
    for value in (values.min(), values.max()):
        if not low <= value <= high:
            raise InputError(f"{what} is {value:.6g}, outside {name} [{low:g}, {high:g}]. Widen {name}.")
