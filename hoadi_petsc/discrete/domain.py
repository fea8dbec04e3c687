"""Where the mesh ends and where its nodes gather, chosen from the model and the contract."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Axis, Focus, Span, make_axis
from hoadi_petsc.discrete.tails import (
    Tails,
    date_width,
    estimate_tails,
    fall_by_cash,
    farthest_hit,
    largest_drift,
    low_variance,
    spread,
    usual_leverage,
    watching_gaps,
)
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.problem import Problem

# The variance's low tail is only resolved less well, not cut off, so this share of the depth will do for it.
_LOW_TAIL_SHARE = 0.6


@dataclass(frozen=True)
class Domain:
    """x is log(spot / reference spot), plus the `drift_to_come` if `follows_forward`."""

    x: Span
    v: Span
    follows_forward: bool
    barriers: tuple[bool, bool]  # whether the low and the high end of x is a barrier

    def axes(self, nx: int, nv: int, extended: bool = False) -> tuple[Axis, Axis]:
        """With `extended`, the same nodes and more: twice as far in x and four times in v, or farther."""
        if not extended:
            return make_axis(self.x, nx), make_axis(self.v, nv)
        x, v = self.axes(nx, nv)
        half = 0.5 * (self.x.high - self.x.low)
        before = 0 if self.barriers[0] else math.ceil(-x.index_of(self.x.low - half))
        after = 0 if self.barriers[1] else math.ceil(x.index_of(self.x.high + half) - nx)
        above = math.ceil(v.index_of(4 * self.v.high) - nv)
        return make_axis(self.x, nx, before, after), make_axis(self.v, nv, 0, above)


def drift_to_come(problem: Problem, time: Any) -> Any:
    """What carry, proportional dividends and the drift between jumps add to log-spot until maturity."""
    maturity = problem.option.maturity
    return problem.dividends.carry(time, maturity) + problem.model.jump_drift * (maturity - time)


def choose_domain(
    problem: Problem,
    spots: Array,
    variances: Array,
    depth: float,
    coarsest_nx: int,
    grading: tuple[float, float] = (1.0, 1.0),
    shortest: float | None = None,
    covering: Array | None = None,
) -> Domain:
    """A domain for prices at these points that cuts off paths rarer than about exp(-depth).

    The strike is a node of every mesh whose nx is a multiple of `coarsest_nx`. With a barrier, the cells beside it
    and those at v = 0 shrink by the two factors of `grading`. The nodes gather as the `shortest` maturity that is read
    off needs them. The domain takes in the spots of `covering` too, with no margin.
    """
    option, settings = problem.option, problem.settings
    tails = estimate_tails(problem.model, float(variances.max()), option.maturity, depth)
    follows_forward = problem.follows_forward
    shift = float(drift_to_come(problem, 0.0)) if follows_forward else 0.0
    points = np.log(spots / problem.reference_spot) + shift

    low, high, kept = _x_ends(problem, tails, points, float(variances.max()), depth)
    barriers = kept if option.has_continuous_barrier else (False, False)
    if covering is not None:
        high = max(high, float(np.abs(np.log(covering / problem.reference_spot) + shift).max()))
        low = -high
    if settings.x_range:
        low, high = (
            end if is_barrier else given + shift
            for end, is_barrier, given in zip((low, high), barriers, settings.x_range)
        )
        _require_inside("x_range", "log(spot / strike)", points - shift, low - shift, high - shift)
    v_low, v_high = settings.v_range or _v_ends(problem, tails, variances)
    _require_inside("v_range", "v0", variances, v_low, v_high)
    if settings.mesh == "uniform":
        return Domain(Span(low, high), Span(v_low, v_high), follows_forward, barriers)

    barrier_ends = [end for end, is_barrier in zip((low, high), barriers) if is_barrier]
    x_grading, v_grading = grading
    v_width = _v_width(problem, tails, float(variances.min()), v_low, depth) / (v_grading if any(kept) else 1.0)
    if shortest:
        problem = replace(problem, option=replace(option, maturity=shortest))
        tails = estimate_tails(problem.model, float(variances.max()), shortest, depth)
        v_width = min(v_width, _v_width(problem, tails, float(variances.min()), v_low, depth))
    x = Span(
        low,
        high,
        _x_foci(problem, tails, points, barrier_ends, x_grading) + _date_foci(problem, tails, kept, v_grading),
    )
    aligned = x.with_node_at(0.0, coarsest_nx) if option.strike else None
    v_width = _width_with_middle_at(float(variances.min()) - v_low, v_high - v_low, v_width)
    return Domain(aligned or x, Span(v_low, v_high, (Focus(v_low, v_width),)), follows_forward, barriers)


def _width_with_middle_at(point: float, length: float, width: float) -> float:
    """The width that makes `point` the middle node in v, if that is near the one wanted.

    A variance that hardly moves then needs no interpolation, and few nodes will do.
    """
    if not width / 1e3 < point < length / 2:
        return width
    centring = point / math.sqrt((0.5 * length / point) ** 2 - 1)
    return centring if 1 / 1.5 < centring / width < 1.5 else width


def _x_ends(
    problem: Problem, tails: Tails, points: Array, v0: float, depth: float
) -> tuple[float, float, tuple[bool, bool]]:
    """The two ends, and whether each is a barrier or lies just past one that is watched on dates."""
    option, drift = problem.option, largest_drift(problem)
    # The strike is in the middle, so it is a node of every grid with an even number of intervals.
    start = float(np.abs(points).max()) + drift
    far = start + spread(problem, start, tails.high_total_variance, option.maturity, depth)
    ends, kept = [-far, far], [False, False]
    for side, barrier in enumerate((option.lower_barrier, option.upper_barrier)):
        if barrier is None:
            continue
        position = math.log(barrier / problem.reference_spot)
        is_inside = problem.settings.x_range or abs(position) < far
        if is_inside or abs(position) < start + farthest_hit(problem, barrier, v0, depth):
            ends[side], kept[side] = position, True
        if kept[side] and option.barrier_times:  # a path has only until the next date to come back
            gap = float(watching_gaps(problem).max())
            total = min(tails.high_total_variance, tails.top_variance * gap)
            margin = drift + spread(problem, abs(position), total, gap, depth)
            ends[side] = max(position, points.max()) + margin if side else min(position, points.min()) - margin
    return ends[0], ends[1], (kept[0], kept[1])


def _v_ends(problem: Problem, tails: Tails, variances: Array) -> tuple[float, float]:
    if problem.settings.mesh == "stretched":
        return 0.0, max(tails.top_variance, 5 * tails.peak_variance)
    if variances.min() == 0:
        raise InputError("the uniform mesh lies above zero variance, but v0 is 0. Use the stretched mesh.")
    # Equal steps cannot afford a long tail.
    top = min(max(tails.top_variance, 2.2 * tails.peak_variance), 20 * tails.peak_variance)
    return 0.2 * min(float(variances.min()), tails.mean_variance), top


def _v_width(problem: Problem, tails: Tails, v0: float, v_low: float, depth: float) -> float:
    model, maturity, mean = problem.model, problem.option.maturity, tails.mean_variance
    if model.alpha > 0:
        # The drift fades towards zero, so a small v0 is remembered and must be resolved.
        usual = min(max(v0, 1e-6 * mean), mean)
        width = 0.4 * usual
    else:
        usual, width = mean, min(max(v0, 0.1 * mean), mean)
        # Strong diffusion smooths the price near zero, and nodes gathered there would only add error.
        smoothed = min(3 * mean, 0.1 * tails.roughness**2 * maturity)
        width = 0.4 * width if problem.option.is_path_dependent else max(width, smoothed)
    if model.beta <= 0.5:
        return width
    # With noise that fades faster than Heston's, paths linger far below the mean, where the price goes as a
    # fractional power of v. Nodes that are even there converge at first order, after a start that looks like fourth.
    return min(width, max(low_variance(model, usual, maturity, _LOW_TAIL_SHARE * depth), v_low))


def _x_foci(problem: Problem, tails: Tails, points: Array, barriers: list[float], grading: float) -> tuple[Focus, ...]:
    option, leverage = problem.option, usual_leverage(problem)
    total = leverage**2 * tails.mean_variance * option.maturity
    deviation = math.sqrt(total)
    # With a volatile variance most paths are calm, and the kink stays sharper than the deviation says.
    calm = 2 * total / (leverage * tails.roughness * option.maturity + 1e-300)
    width = max(min(0.7 * deviation, calm), 0.01 * deviation)
    # Seen from far away the kink's detail does not matter, and resolving it would starve the spot.
    strike_width = max(width, 0.05 * float(np.abs(points).min()))
    if problem.follows_forward and not problem.dividends.has_cash:
        return (Focus(0.0, strike_width),)
    # Carry and dividends move the kink, and the spot's way to it must be resolved too.
    spot, carry = float(np.median(points)), 0.0 if problem.follows_forward else float(drift_to_come(problem, 0.0))
    carry -= fall_by_cash(problem)
    foci = [Focus(0.0, max(strike_width, 0.1 * abs(carry)))]
    foci += [Focus(end, max(width, 0.05 * float(np.abs(points - end).min())) / grading) for end in barriers]
    if max(abs(spot), abs(carry)) > deviation:
        foci.append(Focus(spot + carry / 2, max(deviation, abs(carry) / 2), 0.5))
    return tuple(foci)


def _date_foci(problem: Problem, tails: Tails, kept: tuple[bool, bool], grading: float) -> tuple[Focus, ...]:
    """Each date leaves a jump at the barriers, which spreads only until the date before."""
    option = problem.option
    if not option.barrier_times:
        return ()
    width = date_width(problem, tails.mean_variance, grading)
    levels = (level for level, is_kept in zip((option.lower_barrier, option.upper_barrier), kept) if level and is_kept)
    return tuple(Focus(math.log(level / problem.reference_spot), width) for level in levels)


def _require_inside(name: str, what: str, values: Array, low: float, high: float) -> None:
    for value in (values.min(), values.max()):
        if not low <= value <= high:
            raise InputError(f"{what} is {value:.6g}, outside {name} [{low:g}, {high:g}]. Widen {name}.")
