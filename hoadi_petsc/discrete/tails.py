"""How far log-spot can travel before maturity: by diffusion under the leverage, by jumps, by carry and dividends."""

import math
from collections.abc import Sequence

import numpy as np

from hoadi_petsc.discrete.variance import VarianceLaw
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.problem import Problem

# A barrier is left out only if a hit is rarer than the domain's depth by this much more, in the exponent.
_BARRIER_MARGIN = 8.0
# Cash dividends may take all of the spot. Below this share of it, the value is linear.
_LEAST_SHARE_LEFT = 0.05
# At a barrier that is watched on dates, nodes gather within this share of the spot's deviation between two.
_DATE_WIDTH = 0.4


def high_total_variance(law: VarianceLaw, depth: float) -> float:
    """The integral of v on a path whose rise is about as likely as the way out to the mesh's end in `spread`."""
    high = law.top(0.65 * depth)
    return law.typical * law.maturity + 0.5 * (high - law.typical) * law.stay(high)


def spread(problem: Problem, centre: float, start: float, total_variance: float, time: float, depth: float) -> float:
    """How far beyond `start` from its `centre` the mesh must go, for paths that last this long.

    A far edge spoils the price only by paths that get there and come back, so each way may be
    half as rare. And whatever the model, the spot grows n-fold at most once in n.
    """
    model, distance = problem.model, math.sqrt(1.3 * depth * total_variance)
    if model.local:  # paths cover equal steps in the integral of dx / L
        ways = (depth + 1) * np.linspace(0, 1, 200) ** 2
        spots = problem.reference_spot * np.exp(centre + np.outer([-1, 1], start + ways))
        slowness = 1 / model.local.largest(spots, problem.option.maturity)
        covered = np.cumsum(slowness * np.diff(ways, prepend=0), axis=1)
        distance = max(float(np.interp(distance, side, ways)) for side in covered)
    if model.jumps:
        distance = math.hypot(distance, model.jumps.reach(time, 0.65 * depth))
    return min(distance, depth + 1)


def farthest_hit(problem: Problem, barrier: float, law: VarianceLaw, depth: float) -> float:
    """A distance in log-spot beyond which this barrier cannot matter, and is left out.

    No later check sees that, so this errs far on the safe side: whatever rho is, log-spot is a Brownian
    motion on the clock of the total variance, and the variance is taken to stay at its top throughout.
    """
    option, model = problem.option, problem.model
    if problem.dividends.has_cash and barrier == option.lower_barrier:
        return math.inf  # cash can take the spot to zero
    if option.has_formula:
        return math.inf  # anything may be at stake there
    stake = option.rebate
    # A call's stake grows with the barrier. In units of the spot it does not, and with rho <= 0 the
    # variance's tail is no heavier in those units.
    if option.payoff == "call" and (max(piecewise.values(model.rho)) > 0 or model.jumps):
        stake = max(stake, barrier)
    depth += _BARRIER_MARGIN + math.log(max(stake / problem.price_scale, 1))
    total = law.top(depth) * option.maturity
    if model.local:
        total *= model.local.highest**2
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


def gaps_between(dates: Sequence[float], maturity: float) -> np.ndarray:
    """The times from today to the first date, between the dates, and from the last to maturity."""
    return np.diff([0.0, *dates, maturity])


def date_width(problem: Problem, dates: Sequence[float], variance: float, grading: float) -> float:
    """In log-spot, the detail that is left of the jump on one of these dates by the date before."""
    gaps, dynamics = gaps_between(dates, problem.option.maturity)[:-1], problem.model.at(0.0)
    gap = min(gaps[0], np.median(gaps))
    width = _DATE_WIDTH * usual_leverage(problem) * math.sqrt(variance * gap) / math.sqrt(grading)
    if not dynamics.reaches_zero or dynamics.rebounds_from_zero:
        return width
    # Where the variance sticks at zero, the jump does not spread at all. The mesh must see how far the drift moves it.
    shift = abs(problem.market.carry_rate(0.0) + problem.model.jump_drift) * gap
    return min(width, max(shift, width / math.sqrt(grading)))
