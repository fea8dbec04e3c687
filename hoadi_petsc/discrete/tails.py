"""How far variance and log-spot can travel before maturity: by diffusion, by jumps, and by carry and dividends."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.problem import Problem

# Stands in for a variance of zero wherever a scale is needed: a volatility of 0.001 %.
_LEAST_VARIANCE = 1e-10
_MOST_VARIANCE = 1e10
_SAMPLES, _ENERGIES = np.linspace(0, 1, 160), np.geomspace(1e-2, 1e3, 12)[:, None]


@dataclass(frozen=True)
class Tails:
    mean_variance: float  # over time, along the path without noise
    peak_variance: float  # the highest point of that path
    top_variance: float  # reached with a probability of about exp(-depth)
    high_total_variance: float  # the integral of v on a path that is half as unlikely, in the exponent
    roughness: float  # the largest xi v^(beta - 1/2) at the mean variance: Heston's xi


def estimate_tails(model: Model, v0: float, maturity: float, depth: float) -> Tails:
    starts = _period_starts(model, maturity)
    mean, peak = _path_without_noise(model, v0, maturity)

    lowest = max(v0, 1e-3 * peak)
    v = lowest * (min(peak * math.exp(depth + 1), 1e3 * _MOST_VARIANCE) / lowest) ** _SAMPLES
    periods = {model.at(time) for time in starts}
    drift = reduce(np.maximum, [period.drift(v) for period in periods])
    noise = reduce(np.maximum, [period.volatility(v) for period in periods]) + 1e-8 * v / math.sqrt(maturity)
    # The action is the exponent of the probability. The logarithm is its leading factor, which is
    # all that bounds a power-law tail: a process without upward drift reaches n times its level once in n.
    rarity = _action(v, drift, noise, maturity) + np.log(np.maximum(v / peak, 1))
    top, high = (float(v.take(np.searchsorted(rarity, level), mode="clip")) for level in (depth, depth / 2))
    stay = high / max(-float(np.interp(high, v, drift)), high / maturity)
    total = mean * maturity + 0.5 * max(high - mean, 0) * stay
    roughness = max(piecewise.values(model.xi)) * mean ** (model.beta - 0.5)
    return Tails(mean, peak, top, total, roughness)


def mean_variance(model: Model, v0: float, maturity: float) -> float:
    """Over time, along the path without noise."""
    return _path_without_noise(model, v0, maturity)[0]


def low_variance(model: Model, start: float, maturity: float, depth: float) -> float:
    """How far the variance falls from `start`, until the chance times the share of the price left is exp(-depth)."""
    # At the money the price goes as the volatility, unless noise that can reach zero makes it linear there.
    power = 0.5 if model.beta >= 1 else 1.0
    fall = np.linspace(0, depth / power, 160)
    v = start * np.exp(-fall)
    periods = {model.at(time) for time in _period_starts(model, maturity)}
    # In -log v, where the noise itself drags most paths down while rare ones keep the mean up.
    drift = np.max([0.5 * (now.volatility(v) / v) ** 2 - now.drift(v) / v for now in periods], axis=0)
    noise = np.max([now.volatility(v) / v for now in periods], axis=0) + 1e-8 / math.sqrt(maturity)
    return float(v.take(np.searchsorted(_action(fall, drift, noise, maturity) + power * fall, depth), mode="clip"))


def _period_starts(model: Model, maturity: float) -> list[float]:
    parameters = (model.kappa, model.theta, model.xi)
    return sorted({0.0}.union(*(piecewise.changes(value, maturity) for value in parameters)))


@lru_cache(maxsize=64)
def _path_without_noise(model: Model, v0: float, maturity: float) -> tuple[float, float]:
    """The mean and the peak of the variance for xi = 0, by steps that are exact for Heston."""
    starts = _period_starts(model, maturity)
    times = sorted({*starts, *(maturity * (k / 16) ** 2 for k in range(17))})
    v, peak, total = v0, v0, 0.0
    for start, end in zip(times, times[1:]):
        if start in starts:
            now = model.at(start)
        dt = end - start
        speed = now.kappa * v**now.alpha
        decay = max((speed + now.lambda0) * dt, -50.0)
        later = v * math.exp(-decay) + speed * now.theta * dt * (-math.expm1(-decay) / decay if decay else 1)
        later = min(later, _MOST_VARIANCE)
        total += 0.5 * (v + later) * dt
        v, peak = later, max(peak, later)
    return max(total / maturity, _LEAST_VARIANCE), max(peak, _LEAST_VARIANCE)


def _action(v: Array, drift: Array, noise: Array, maturity: float) -> Array:
    """The least action, integral of (v' - drift)^2 / 2 noise^2, of a path from v[0] to each v.

    By Hamilton-Jacobi it is the largest, over energies E, of the integral of the momentum
    (sqrt(drift^2 + 2 E noise^2) - drift) / noise^2 over v, less E times the time allowed.
    """
    energy = _ENERGIES / maturity
    speed = np.sqrt(drift**2 + 2 * energy * noise**2)
    momentum = np.where(drift > 0, 2 * energy / (speed + np.abs(drift)), (speed - drift) / noise**2)
    climb = np.cumsum(0.5 * (momentum[:, 1:] + momentum[:, :-1]) * np.diff(v), axis=1)
    return np.concatenate([[0.0], np.maximum((climb - energy * maturity).max(axis=0), 0)])


# A barrier is left out only if a hit is rarer than the domain's depth by this much more, in the exponent.
_BARRIER_MARGIN = 8.0
# Cash dividends may take all of the spot. Below this share of it, the value is linear.
_LEAST_SHARE_LEFT = 0.05
# At a barrier that is watched on dates, nodes gather within this share of the spot's deviation between two.
_DATE_WIDTH = 0.4


def spread(problem: Problem, start: float, total_variance: float, time: float, depth: float) -> float:
    """How far beyond -start and start the mesh must go, for paths that last this long.

    A far edge spoils the price only by paths that get there and come back, so each way may be
    half as rare. And whatever the model, the spot grows n-fold at most once in n.
    """
    model, distance = problem.model, math.sqrt(1.3 * depth * total_variance)
    if model.local:  # paths cover equal steps in the integral of dx / L
        ways = (depth + 1) * np.linspace(0, 1, 200) ** 2
        spots = problem.reference_spot * np.exp(np.outer([-1, 1], start + ways))
        slowness = 1 / model.local.largest(spots, problem.option.maturity)
        covered = np.cumsum(slowness * np.diff(ways, prepend=0), axis=1)
        distance = max(float(np.interp(distance, side, ways)) for side in covered)
    if model.jumps:
        distance = math.hypot(distance, model.jumps.reach(time, 0.65 * depth))
    return min(distance, depth + 1)


def farthest_hit(problem: Problem, barrier: float, v0: float, depth: float) -> float:
    """A distance in log-spot beyond which this barrier cannot matter, and is left out.

    No later check sees that, so this errs far on the safe side: whatever rho is, log-spot is a Brownian
    motion on the clock of the total variance, and the variance is taken to stay at its top throughout.
    """
    option, model = problem.option, problem.model
    if problem.dividends.has_cash and barrier == option.lower_barrier:
        return math.inf  # cash can take the spot to zero
    stake = option.rebate
    # A call's stake grows with the barrier. In units of the spot it does not, and with rho <= 0 the
    # variance's tail is no heavier in those units.
    if option.payoff == "call" and (max(piecewise.values(model.rho)) > 0 or model.jumps):
        stake = max(stake, barrier)
    depth += _BARRIER_MARGIN + math.log(max(stake / problem.price_scale, 1))
    total = estimate_tails(model, v0, option.maturity, depth).top_variance * option.maturity
    if model.local:
        total *= max(max(values) for _, values in model.local.pieces) ** 2
    by_jumps = model.jumps.reach(option.maturity, depth) if model.jumps else 0.0
    return math.sqrt(2 * depth * total) + total / 2 + by_jumps


def largest_drift(problem: Problem) -> float:
    """How far a spot without volatility moves on the mesh."""
    market, maturity = problem.market, problem.option.maturity
    if problem.follows_forward:
        return fall_by_cash(problem)
    times = [0.0, maturity, *piecewise.changes(market.rate, maturity), *piecewise.changes(market.dividend, maturity)]
    fractions = -sum(math.log(drop.kept) for drop in problem.dividends.drops)
    return float(np.ptp(market.carry(np.array(times), maturity))) + fractions + fall_by_cash(problem)


def fall_by_cash(problem: Problem) -> float:
    """Of log-spot, from the lower of the spot and the strike."""
    cash = sum(drop.cash for drop in problem.dividends.drops)
    return -math.log(max(1 - cash / min(problem.market.spot, problem.reference_spot), _LEAST_SHARE_LEFT))


def usual_leverage(problem: Problem) -> float:
    """At the spot, as a root mean square over time."""
    leverage, maturity = problem.model.local, problem.option.maturity
    if leverage is None:
        return 1.0
    times = [0.0, *leverage.changes(maturity)]
    squares = [leverage(problem.market.spot, time) ** 2 for time in times]
    return math.sqrt(np.average(squares, weights=np.diff([*times, maturity])))


def watching_gaps(problem: Problem) -> np.ndarray:
    """The times from today to the barriers' first date, between their dates, and from the last to maturity."""
    option = problem.option
    return np.diff([0.0, *(option.barrier_times or ()), option.maturity])


def date_width(problem: Problem, mean_variance: float, grading: float) -> float:
    """In log-spot, the detail that is left of a barrier's jump by the date before."""
    gaps, dynamics = watching_gaps(problem)[:-1], problem.model.at(0.0)
    gap = min(gaps[0], np.median(gaps))
    width = _DATE_WIDTH * usual_leverage(problem) * math.sqrt(mean_variance * gap) / math.sqrt(grading)
    if not dynamics.reaches_zero or dynamics.rebounds_from_zero:
        return width
    # Where the variance sticks at zero, the jump does not spread at all. The mesh must see how far the drift moves it.
    shift = abs(problem.market.carry_rate(0.0) + problem.model.jump_drift) * gap
    return min(width, max(shift, width / math.sqrt(grading)))
