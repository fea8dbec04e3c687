"""Where the mesh ends and where its nodes gather, chosen from the model and the contract."""

import math
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Axis, Focus, Span, make_axis
from hoadi_petsc.discrete.tails import (
    date_width,
    fall_by_cash,
    farthest_hit,
    gaps_between,
    high_total_variance,
    largest_drift,
    spread,
    usual_leverage,
)
from hoadi_petsc.discrete.variance import VarianceLaw, choose_foci, variance_law
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.landing import just_before
from hoadi_petsc.problem.problem import Problem

# Nodes gather at the strike within this share of the deviation that calm paths have: those that make up the mode
# of which exp(-_CALM) is left.
_STRIKE_WIDTH, _CALM = 0.5, 4.0
# Beyond this many, the places of a kink that dividends move get one wide focus.
_MOST_KINKS = 64
_WIDENINGS = np.geomspace(1.4, 1 / 1.4, 17)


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

    The payoff's kink nearest the spot, and v0, are nodes of every mesh that divides the `coarsest`. With a barrier, the
    cells beside it and those at v = 0 shrink by the two factors of `grading`. The nodes gather as the `shortest`
    maturity that is read off needs them. The domain takes in the spots of `covering` too, with no margin. `foci` add
    to those in x.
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

    kinks = _payoff_kinks(problem, median(points.tolist()))
    low, high, kept = _x_ends(problem, law, covered, kinks, depth)
    barriers = kept if option.has_continuous_barrier else (False, False)
    if covering is not None:
        far = max(high - kinks[0], float(np.abs(np.log(covering / problem.reference_spot) + shift - kinks[0]).max()))
        low, high = kinks[0] - far, kinks[0] + far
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
    inside = [kink for kink in kinks[1:] if low < kink < high]
    x_foci = _x_foci(problem, sharpest, points, [kinks[0], *inside], barrier_ends, grading[0])
    x_foci += _date_foci(problem, law, points, kept, (low, high), grading[1])
    x_foci += tuple(Focus(*focus) for focus in foci)
    (first, *others), v_error = choose_foci(laws, v_high, depth)
    first = first._replace(
        width=first.width / (math.sqrt(grading[1]) if any(kept) or option.date_rules or problem.peaks else 1.0)
    )
    # What the user has cut off needs no nodes.
    v_foci = tuple(focus._replace(width=max(focus.width, 4 * math.sqrt(v_low))) for focus in (first, *others))
    x, v = Span(low, high, x_foci), Span(0.0, math.sqrt(v_high - v_low), v_foci)
    if coarsest:
        corners = [place for place in _corners(problem) if low + 1e-9 < place < high - 1e-9]
        nodes = corners or kinks[: problem.contract.final_knots.size > 0]
        x = x.with_nodes_at(nodes, coarsest[0]) or x
        v = _with_node_near(v, math.sqrt(starts[0] - v_low), coarsest[1])
    return Domain(x, v, follows_forward, barriers, v_low, v_error)


def _with_node_near(span: Span, point: float, intervals: int) -> Span:
    """With its foci a little wider or narrower, if that puts a node on the point. A skew would spoil its symmetry.

    A variance that hardly moves then needs no interpolation, and few nodes will do.
    """
    while intervals % 2 == 0 and intervals >= 16:  # so that a fixed grid which is doubled keeps its map
        intervals //= 2
    scales = _WIDENINGS
    indices = intervals * span.s(point / scales) / span.s(span.high / scales)
    node = round(float(indices[scales.size // 2]))
    if not indices[0] < node < indices[-1]:
        return span
    scale = float(np.interp(node, indices, scales))
    return replace(span, foci=tuple(focus._replace(width=scale * focus.width) for focus in span.foci))


def _in_x(problem: Problem, spots: Any) -> list[float]:
    return np.log(np.array(spots, float) / problem.reference_spot).tolist()


def _corners(problem: Problem) -> list[float]:
    return _in_x(problem, [each.place for each in problem.corners])


def _payoff_kinks(problem: Problem, spot: float) -> list[float]:
    """In x, where it breaks or is sharp, the nearest to `spot` first. A smooth payoff gets the reference spot."""
    contract = problem.contract
    knots = contract.final_knots
    if problem.option.date_rules and problem.option.exercise != "european":
        knots = np.union1d(knots, contract.payoff.knots)
    return sorted(_in_x(problem, knots), key=lambda kink: abs(kink - spot)) or [0.0]


def _rule_breaks(problem: Problem) -> list[float]:
    rules = problem.contract.rules if problem.option.date_rules else ()
    return _in_x(problem, sorted({place for rule in rules for place in rule.breaks}))


def _x_ends(
    problem: Problem, law: VarianceLaw, points: Array, kinks: list[float], depth: float
) -> tuple[float, float, tuple[bool, bool]]:
    """The two ends, and whether each is a barrier or lies just past one that is watched on dates."""
    option, drift, (centre, *others) = problem.option, largest_drift(problem), kinks
    # The nearest kink is in the middle, so it is a node of every grid with an even number of intervals.
    start, total = float(np.abs(points - centre).max()) + drift, high_total_variance(law, depth)
    reach = spread(problem, centre, start, total, option.maturity, depth)
    if others := [abs(place - centre) + drift for place in others + _rule_breaks(problem)]:
        # An edge must be as far from the other kinks, unless no path gets to them.
        start = max(start, *(distance * (distance < start + 2 * reach) for distance in others))
        reach = spread(problem, centre, start, total, option.maturity, depth)
    far = start + reach
    ends, kept = [centre - far, centre + far], [False, False]
    for side, barrier in enumerate((option.lower_barrier, option.upper_barrier)):
        if barrier is None:
            continue
        position = math.log(barrier / problem.reference_spot)
        distance = abs(position - centre)
        if problem.settings.x_range or distance < far or distance < start + farthest_hit(problem, barrier, law, depth):
            ends[side], kept[side] = position, True
        if kept[side] and option.barrier_times:  # a path has only until the next date to come back
            gap = float(gaps_between(option.barrier_times, option.maturity).max())
            total = min(high_total_variance(law, depth), law.top(depth) * gap)
            margin = drift + spread(problem, centre, distance, total, gap, depth)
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
    problem: Problem, law: VarianceLaw, points: Array, kinks: list[float], barriers: list[float], grading: float
) -> tuple[Focus, ...]:
    root = usual_leverage(problem) * math.sqrt(law.maturity)
    deviation = root * math.sqrt(law.typical)
    # With a volatile variance most paths are calm, and the kink stays sharper than the deviation says.
    width = max(_STRIKE_WIDTH * root * math.sqrt(law.variance_at(_CALM)), 0.01 * deviation)
    # Carry and dividends move a kink, and the spot's way to it must be resolved too.
    spot, carry = median(points.tolist()), 0.0 if problem.follows_forward else float(drift_to_come(problem, 0.0))
    carry -= fall_by_cash(problem)

    foci, kinks, is_followed = list[Focus](), _apart(kinks, width), problem.follows_forward
    for kink in kinks:
        places = _places_of(problem, kink, deviation) if problem.follows_forward else []
        is_followed &= bool(places)
        # Seen from far away a kink's detail does not matter, and resolving it would starve the spot.
        own = max(width, 0.15 * float(np.abs(points - (places or [kink])[-1]).min()), 0.1 * abs(carry) * (not places))
        # Several kinks share the nodes that one would get, though not quite, since each needs its own.
        foci += [Focus(place, own, len(kinks) ** -0.5) for place in places or [kink]]
    if is_followed:
        return tuple(foci)
    foci += [Focus(end, max(width, 0.05 * float(np.abs(points - end).min())) / grading) for end in barriers]
    if max(abs(spot - kinks[0]), abs(carry)) > deviation:
        foci.append(Focus(spot + carry / 2, max(deviation, abs(carry) / 2), 0.5))
    # The explicit stencil reaches across a peak's kink, which moves it by a part of a cell. So those cells are tiny.
    peaks = _in_x(problem, [each.place for each in problem.peaks])
    foci += [Focus(peak, width / (10 * grading), 0.5) for peak in peaks]
    # Each corner is to be a node, so the coarsest mesh needs a cell between any two.
    ends = sorted(_corners(problem) + barriers) if problem.corners else []
    foci += [Focus(0.5 * (a + b), b - a, 0.5) for a, b in zip(ends, ends[1:]) if 1e-9 < b - a < width]
    return tuple(foci)


def _apart(places: list[float], width: float) -> list[float]:
    """Without those that lie within this width of an earlier one."""
    kept: list[float] = []
    for place in places:
        kept += [place] * all(abs(place - other) > width for other in kept)
    return kept


def _places_of(problem: Problem, kink: float, deviation: float) -> list[float]:
    """Where a kink of the payoff stands on a mesh that follows the forward, from maturity to today.

    Each cash dividend moves it. Places within a deviation count as one. None is listed if the dividends are too many,
    or all move it so little that it is as if it drifted.
    """
    maturity, dividends, places = problem.option.maturity, problem.dividends, [kink]
    for drop in (drop for drop in dividends.drops[::-1] if drop.cash):
        owed = dividends.cash(just_before(drop.time, maturity), maturity)
        place = kink + math.log1p(owed / problem.reference_spot / math.exp(kink))
        if place > places[-1] + deviation:
            places.append(place)
    return places if dividends.has_cash < len(places) <= _MOST_KINKS else []


def _date_foci(
    problem: Problem,
    law: VarianceLaw,
    points: Array,
    kept: tuple[bool, bool],
    ends: tuple[float, float],
    grading: float,
) -> tuple[Focus, ...]:
    """Each date leaves a jump at the barriers, or a rule's breaks. These spread only until the date before."""
    option, foci = problem.option, list[Focus]()
    if option.barrier_times:
        width = date_width(problem, option.barrier_times, law.typical, grading)
        levels = [level for level, is_kept in zip((option.lower_barrier, option.upper_barrier), kept) if is_kept]
        foci += [Focus(place, width) for place in _in_x(problem, levels)]
    if option.date_rules and (rules := [rule for rule in problem.contract.rules[::-1] if not rule.is_smooth]):
        spot, width = median(points.tolist()), date_width(problem, [rule.time for rule in rules], law.typical, grading)
        places = sorted((x for x in _rule_breaks(problem) if ends[0] < x < ends[1]), key=lambda x: abs(x - spot))
        # A break that depends on the value lies elsewhere on each row. Its detail matters if it is near the spot.
        places = _apart(places + [spot] * any(not rule.is_linear for rule in rules), width)
        widths = (max(width, 0.15 * float(np.abs(points - place).min())) for place in places)
        foci += [Focus(place, own, len(places) ** -0.5) for place, own in zip(places, widths)]
    return tuple(foci)


def _require_inside(name: str, what: str, values: Array, low: float, high: float) -> None:
    for value in (values.min(), values.max()):
        if not low <= value <= high:
            raise InputError(f"{what} is {value:.6g}, outside {name} [{low:g}, {high:g}]. Widen {name}.")
