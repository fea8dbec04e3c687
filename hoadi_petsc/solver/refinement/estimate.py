"""The extrapolated samples at a run's points, with all their errors: of the fit, of the domain and of rounding."""

import math
import sys
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.tails import usual_leverage
from hoadi_petsc.discrete.variance import variance_law
from hoadi_petsc.exact.implied import bounds_at
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.refinement import extrapolation
from hoadi_petsc.solver.refinement.extrapolation import Limit, Neighbourhood
from hoadi_petsc.solver.refinement.sequence import LevelSequence, caution, powers
from hoadi_petsc.solver.run import Run
from hoadi_petsc.surface.boundary import may_pay_to_exercise
from hoadi_petsc.surface.greeks import QUANTITIES, exercised_samples, held_to_exercise

# Below this share of the tolerance, what the domain cuts off is not measured again on a finer level.
NEGLIGIBLE_SHARE = 0.1
# On the coarsest level, the edges' own errors can cancel most of it, and no level before shows that.
_NEGLIGIBLE_AT_FIRST = 0.02
_DELTA, _THETA, _VEGA = map(QUANTITIES.index, ("delta", "theta", "vega"))


@dataclass(frozen=True)
class Truncation:
    """What the domain cuts off. It is measured on a wider one, or by a refinement that the user's ranges don't bind."""

    errors: Array
    levels: tuple[Level, ...] = ()  # the narrow and the wide solve
    is_confirmed: bool = False  # whether two levels agree on it; a coarse mesh throws errors of its own at the edges
    free: "Estimate | None" = None


@dataclass(frozen=True)
class Estimate:
    """`values` and `errors` are [point, quantity]. The price's error is the sum of three parts."""

    levels: tuple[Level, ...]
    values: Array
    errors: Array
    fit_error: Array
    rounding: Array
    truncation: Truncation
    is_exercised: np.ndarray | bool = False  # today, and beyond doubt
    shortfall: str | None = None  # why refinement ended before the tolerance, if it did

    def describe(self) -> str:
        return f"The best price so far is {self.values[0, 0]:.12g} +/- {self.errors[0, 0]:.1e}."

    @property
    def solves(self) -> set[Level]:
        """Those whose fields the surface is made from."""
        free = self.truncation.free
        return {*self.levels, *self.truncation.levels, *(free.solves if free else ())}


def within_bounds(run: Run, estimate: Estimate) -> Array:
    """Its values. The true price lies within the no-arbitrage bounds, so moving into them can only lessen the error."""
    values = estimate.values.copy()
    values[:, 0] = np.clip(values[:, 0], *bounds_at(run.problem, run.points.spots))
    return values


def factors_of(levels: tuple[Level, ...]) -> list[int]:
    return [level.factor for level in levels]


def neighbourhood(problem: Problem, spots: Array, maturities: Array | None = None) -> Neighbourhood:
    """A third of the spot's standard deviation, and as far as the volatility strays, up to a seventh of itself."""
    share, strays, _ = _scales(problem, maturities)
    return Neighbourhood(np.minimum(share * usual_leverage(problem), 1 / 3) * spots, strays)


def _scales(problem: Problem, maturities: Array | None) -> Array:
    """For each point: the neighbourhood's share of the spot, its reach in volatility, and the typical volatility."""
    each = [problem.option.maturity] if maturities is None else maturities.tolist()
    return np.array([_scales_at(problem.model, maturity) for maturity in each]).T


@lru_cache(maxsize=256)
def _scales_at(model: Model, maturity: float) -> tuple[float, float, float]:
    law = variance_law(model, model.v0, model.v0, maturity)
    volatility, memory = math.sqrt(law.typical), maturity / max(2 * law.reversion * maturity, 1.0)
    strays = law.noise / (2 * volatility) * math.sqrt(memory) + abs(volatility - math.sqrt(model.v0))
    return min(volatility * math.sqrt(maturity), 1.0) / 3, min(strays, volatility / 7), volatility


def estimate_on(run: Run, sequence: LevelSequence, finest: int, tolerances: Array, free: Estimate | None) -> Estimate:
    """From the levels up to the index `finest`. Collective."""
    problem, spots = run.problem, run.points.spots
    levels = sequence.last_levels(finest)
    around = neighbourhood(problem, spots, run.points.maturities)
    samples = [run.samples(level) for level in levels]
    if problem.option.is_american_at(0.0):
        around = _short_of_boundary(problem, spots, samples[-1], around)
    values, change, fit_error = limit = limit_of(problem, sequence, levels, samples, around)
    rounding = rounding_of(problem, levels, values[:, 0])
    if free:
        truncation = Truncation(np.abs(values - free.values) + free.errors, free=free)
    else:
        truncation = _truncation(run, sequence, finest, tolerances)

    # A Greek's own change can be small by chance, so it gets the price's error too, in its own units.
    errors = np.abs(change) + (fit_error + rounding)[:, None] * _natural_units(
        problem, around.spot, run.points.maturities
    )
    errors[:, 0] = fit_error + rounding
    errors = np.fmin(errors + truncation.errors, np.inf)  # NaN becomes inf
    if not problem.option.is_american_at(0.0):
        return Estimate(levels, values, errors, fit_error, rounding, truncation)

    exercised, is_sure, fit_error = decide_exercise(problem, spots, samples, levels, limit)
    held = held_to_exercise(problem, values.copy(), spots, exercised)
    errors[:, 0] = fit_error + rounding + truncation.errors[:, 0]
    errors[:, 1:] += np.nan_to_num(np.abs(held - values)[:, 1:])
    # The equation does not give an exercised option's theta. It grows from 0 as the root of the time value.
    reach = neighbourhood(problem, spots).spot
    errors[exercised, _THETA] = (np.sqrt(6 * reach * errors[:, 0]) / problem.option.maturity)[exercised]
    errors[is_sure] = 0.0
    errors[is_sure, 0] = rounding[is_sure] = sys.float_info.epsilon * np.maximum(spots, problem.reference_spot)[is_sure]
    return Estimate(levels, held, errors, fit_error, rounding, truncation, is_sure)


def _short_of_boundary(problem: Problem, spots: Array, samples: Array, around: Neighbourhood) -> Neighbourhood:
    """Taylor's formula does not hold across the exercise boundary, from which the time value grows as a square."""
    excess = samples - exercised_samples(problem, spots)
    value = np.where(may_pay_to_exercise(problem, spots) & (excess[:, 0] > 0), excess[:, 0], np.inf)
    slopes = np.abs(excess[:, [_DELTA, _VEGA]].T) + 1e-100
    return Neighbourhood(*np.fmin(around, np.fmax(0.25 * 2 * value / slopes, 0.25 * np.array(around))))


def limit_of(
    problem: Problem, sequence: LevelSequence, levels: tuple[Level, ...], samples: list[Array], around: Neighbourhood
) -> Limit:
    # The neighbourhood spans some nx/16 cells, and a second difference magnifies rounding by the square of that.
    noise = sys.float_info.epsilon * problem.value_size * (levels[-1].nx / 16) ** 2
    care = extrapolation.CLOSE if sequence.per_doubling > 2 else caution(problem)
    return extrapolation.limit(samples, factors_of(levels), powers(problem), around, noise, care)


def rounding_of(problem: Problem, levels: tuple[Level, ...], prices: Array) -> Array:
    finest, size = levels[-1], np.fmax(np.abs(prices), problem.value_size)
    return extrapolation.rounding(size, finest.total_steps + finest.nx + finest.nv, factors_of(levels), powers(problem))


def _natural_units(problem: Problem, radius: Array, maturity: Array) -> Array:
    """[point, quantity]: about what each Greek of a ripple in the price comes to, for each unit of its height."""
    volatility = _scales(problem, maturity)[2]
    sizes = [radius**0, radius, 0.5 * radius**2, maturity, volatility, radius * volatility, volatility**2]
    return 1 / np.array(sizes).T


def _truncation(run: Run, sequence: LevelSequence, finest: int, tolerances: Array) -> Truncation:
    """On the coarsest level that shows it to be negligible, or else on the one below the finest."""
    before, fading = np.inf, np.zeros(())
    for index in range(finest):
        narrow = sequence.level(index)
        wide = replace(narrow, extended=True)
        # Twice the difference, since the wider domain may itself leave half of the error.
        own = np.fmin(2 * np.abs(run.samples(wide) - run.samples(narrow)), np.inf)
        share = float((own[:, 0] / tolerances).max())
        is_confirmed = before / 2 < share < 2 * before
        # The difference may be passing through zero. So the one before counts too, as far as it can have faded.
        errors = np.maximum(own, fading / narrow.factor**6)
        if (errors[:, 0] / tolerances).max() <= (NEGLIGIBLE_SHARE if index else _NEGLIGIBLE_AT_FIRST):
            break
        before, fading = share, np.where(np.isfinite(own), own, 0.0) * narrow.factor**6
    return Truncation(errors, (narrow, wide), is_confirmed)


def wider_solves(sequence: LevelSequence, before: Estimate | None, tolerances: Array) -> list[Level]:
    """Those that `_truncation` is known to ask for, so that they can share the ranks with the finest level."""
    if before is None:
        return [replace(sequence.level(0), extended=True)]
    is_settled = (before.truncation.errors[:, 0] / tolerances).max() <= NEGLIGIBLE_SHARE
    return [] if is_settled else [replace(before.levels[-1], extended=True)]


def _order(problem: Problem, sequence: LevelSequence) -> float:
    """At which the estimate should fall. Only close levels come near the whole of the next power."""
    return powers(problem)[-1] + 1.0 + (sequence.per_doubling > 2)


def chance_of_two_more(problem: Problem, sequence: LevelSequence, estimate: Estimate, tolerances: Array) -> float:
    """That the next level will not reach the tolerance either. It is a half where theory says that it just does."""
    excess = float((estimate.errors[:, 0] / tolerances).max())
    return 1 / (1 + (2 ** (_order(problem, sequence) / sequence.per_doubling) / excess) ** 2) if excess > 1 else 0.0


def forecast(
    problem: Problem, sequence: LevelSequence, estimate: Estimate, before: Estimate | None, tolerances: Array
) -> int:
    """About how many more levels the tolerance takes, at the order seen so far."""
    excess, order = float((estimate.errors[:, 0] / tolerances).max()), _order(problem, sequence)
    if not math.isfinite(excess):
        return 1
    if before and 0 < (earlier := float((before.errors[:, 0] / tolerances).max())) < math.inf:
        seen = math.log(earlier / excess) / math.log(factors_of(estimate.levels)[-1] / factors_of(before.levels)[-1])
        order = min(max(seen, 1.5), order)
    return max(math.ceil(math.log2(max(excess, 1.0)) / order * sequence.per_doubling), 1)


# The share of its loss by which a level may misjudge it, from where the boundary lies in its cell.
_RIPPLE = 0.03


class Decision(NamedTuple):
    is_exercised: np.ndarray
    is_sure: np.ndarray  # exercised, and far from the boundary
    error: Array  # of the price, in place of the fit's


def decide_exercise(
    problem: Problem,
    spots: Array,
    samples: list[Array],
    levels: tuple[Level, ...],
    limit: Limit,
    line: Array | float = 0.0,
) -> Decision:
    """An American option today, from the value of holding it for one more step.

    `samples` are each level's. Their prices and the limit lack `line`, which a call's surface keeps apart.

    Where the option is exercised, holding loses a step's interest, which goes as k^-2. Beyond the boundary, the
    loss fades faster. So a point whose loss does not is exercised, or has less time value than the ripple.

    Beside the boundary, the coarse levels spoil the fit's error. But the fit is never further off than it has
    moved, plus the step from one level to the next, since the levels themselves converge at second order.
    """
    held, factors = [each[..., 0] for each in samples], factors_of(levels)
    pays, price = problem.contract.pays(spots) - line, limit.values[..., 0]
    coarse, fine = ((pays - values) * k**2 for values, k in zip(held[-2:], factors[-2:]))
    is_exercised = (fine > 0) & (fine > (1 - _RIPPLE) * coarse) & (price - pays <= limit.error)
    is_exercised &= may_pay_to_exercise(problem, spots)

    earlier = np.abs(held[-2] - held[-3]) * (factors[-3] / factors[-2]) ** 2  # the last step may be small by chance
    error = np.fmin(limit.error, np.maximum(np.abs(held[-1] - held[-2]), earlier) + np.abs(limit.change[..., 0]))
    if problem.option.has_barrier or problem.corners:  # these can slow the levels down
        error = limit.error
    # No price is below the payoff, so only a move down to it can cost anything.
    if_exercised = np.minimum(error + np.maximum(price - pays, 0.0), _RIPPLE * (pays - held[-1]))
    # On the boundary itself the loss goes as k^-2 too. But there it changes by its own size within one step's reach.
    is_sure = is_exercised & np.isfinite(error)
    for level, each in zip(levels[-2:], samples[-2:]):
        spot, volatility = _reach_of_step(problem, spots, level)
        _, delta, gamma, _, vega, _, volga = np.moveaxis(each - exercised_samples(problem, spots), -1, 0)
        change = spot * (np.abs(delta + line / spots) + spot * np.abs(gamma))
        change += volatility * (np.abs(vega) + volatility * np.abs(volga))
        is_sure &= change < _RIPPLE * (pays - each[..., 0])
    error = np.where(is_exercised & np.isfinite(error), if_exercised, error)
    is_sure |= problem.is_sure_to_exercise(spots)
    return Decision(is_exercised | is_sure, is_sure, np.where(is_sure, 0.0, error))


def _reach_of_step(problem: Problem, spots: Array, level: Level) -> Neighbourhood:
    """How far spot and volatility move in one of the level's longest steps."""
    model, maturity = problem.model, problem.option.maturity
    law, dt = variance_law(model, model.v0, model.v0, maturity), 2 * maturity / level.total_steps
    deviation = usual_leverage(problem) * math.sqrt(max(law.typical, model.v0) * dt)
    return Neighbourhood(deviation * spots, np.array(law.noise * math.sqrt(dt / law.typical) / 2))
