"""What holds whatever the model: the no-arbitrage bounds of a price, and within them Black's implied volatility."""

import itertools
import math
from typing import Any

import numpy as np

from hoadi_petsc.problem.problem import Problem

NO_IMPLIED_VOL = "there is no implied volatility"
NO_TIME_VALUE = "the price is within its error of a no-arbitrage bound, so it fixes no volatility"
# No price that a double can tell from its bounds has a deviation outside these.
_LEAST_DEVIATION = 1e-300
_MOST_DEVIATION = 200.0
_NEWTON_STEPS = 20


def discount_and_forward(problem: Problem) -> tuple[float, float]:
    """The forward takes all cash dividends as paid in full, so it can be negative."""
    market, maturity, dividends = problem.market, problem.option.maturity, problem.dividends
    forward = market.spot * math.exp(dividends.carry(0, maturity)) - dividends.cash(0, maturity)
    return math.exp(-market.interest(0, maturity)), forward


def price_bounds(problem: Problem) -> tuple[float, float]:
    low, high = bounds_at(problem, problem.market.spot)
    return float(low), float(high)


def bounds_at(problem: Problem, spot: Any) -> tuple[Any, Any]:
    """For another spot, or an array of them."""
    option = problem.option
    discount, forward = discount_and_forward(problem)
    # The spot stops at zero, so its mean lies between the forwards with all the cash dividends and with none.
    cash = problem.dividends.cash(0, option.maturity)
    forward = (forward + cash) * (spot / problem.market.spot)
    low, high = 0.0, discount
    if option.is_put_or_call:
        low = 0.0 if option.has_barrier else discount * option.pays(forward - cash * (option.payoff == "call"))
        high = discount * (forward if option.payoff == "call" else problem.reference_spot)
    if option.is_american_at(0.0):
        low = np.maximum(low, option.pays(spot))
    return low, math.inf if option.exercise != "european" or option.rebate else high


# Every `hoadi price` runs these, and importing SciPy would cost far more than the whole inversion.
def black_price(forward: float, strike: float, deviation: float, is_call: bool) -> float:
    """F N(d1) - K N(d2) for a call, with d1, d2 = log(F / K) / deviation +- deviation / 2 (Black 1976).

    The price is undiscounted, and a deviation is volatility x sqrt(maturity).
    """
    return _intrinsic(forward, strike, is_call) + _time_value(forward, strike, deviation)


def implied_deviation(price: float, forward: float, strike: float, is_call: bool) -> float | None:
    """The deviation that gives this price: zero at the intrinsic value, None if there is none."""
    time_value = price - _intrinsic(forward, strike, is_call)
    if not (time_value >= 0 and price < (forward if is_call else strike)):
        return None
    if time_value == 0:
        return 0.0
    # Newton's method on the logarithms takes about six steps. Bisection stands in where vega underflows.
    low, high = _LEAST_DEVIATION, _MOST_DEVIATION
    distance, smaller = abs(math.log(forward) - math.log(strike)), min(forward, strike)
    depth = max(math.log(smaller) - math.log(time_value), 0.0)
    deviation = min(max(distance / math.sqrt(1 + 2 * depth) + time_value / smaller, low), high)
    for attempt in itertools.count():
        value = _time_value(forward, strike, deviation)
        low, high = (deviation, high) if value < time_value else (low, deviation)
        d1 = deviation / 2 - distance / deviation
        slope = deviation * smaller * math.exp(-d1 * d1 / 2) / math.sqrt(2 * math.pi)
        step = math.inf
        if value > 0 and slope > 0 and attempt < _NEWTON_STEPS:
            step = math.log(max(time_value / value, _LEAST_DEVIATION)) * value / slope
        if abs(step) < 1e-9:
            return deviation * math.exp(step)
        deviation *= math.exp(min(step, 700))
        if not low < deviation < high and not low < (deviation := math.sqrt(low) * math.sqrt(high)) < high:
            break
    return high


def _intrinsic(forward: float, strike: float, is_call: bool) -> float:
    return max(forward - strike if is_call else strike - forward, 0.0)


def _time_value(forward: float, strike: float, deviation: float) -> float:
    """The price of whichever of put and call is out of the money."""
    if deviation == 0:
        return 0.0
    low, high = sorted((forward, strike))
    centre = -math.log1p((high - low) / low) / deviation
    d1, d2 = centre + deviation / 2, centre - deviation / 2
    if d2 < -1:
        return max(low * _normal(d1) - high * _normal(d2), 0.0)
    # Near the money both probabilities are close to 1/2, and erf keeps the digits of their difference.
    between = (math.erf(d1 / math.sqrt(2)) - math.erf(d2 / math.sqrt(2))) / 2
    return max(low * between - (high - low) * _normal(d2), 0.0)


def _normal(d: float) -> float:
    return math.erfc(-d / math.sqrt(2)) / 2


def outside_black(problem: Problem) -> str | None:
    """Why Black's formula does not price this contract, if it does not."""
    option = problem.option
    if not option.is_put_or_call:
        return "Black's volatility is that of a put or a call"
    if option.exercise != "european":
        return "Black's formula has no early exercise"
    if problem.dividends.has_cash and discount_and_forward(problem)[1] <= 0:
        return "the cash dividends leave no forward"
    is_knocked_in = option.knock == "in" and option.is_breached_at(problem.market.spot)
    return "Black's formula has no barriers" if option.has_barrier and not is_knocked_in else None


def implied_vol(problem: Problem, price: float, error: float | None = None) -> float | None:
    """None where Black's formula does not apply, or the price cannot be told from a bound."""
    if outside_black(problem):
        return None
    discount, forward = discount_and_forward(problem)
    strike, is_call = problem.reference_spot, problem.option.payoff == "call"
    low, high = max(forward - strike if is_call else strike - forward, 0.0), forward if is_call else strike
    if min(price - discount * low, discount * high - price) <= max(2 * (error or 0.0), 1e-12 * problem.price_scale):
        return None
    deviation = implied_deviation(price / discount, forward, strike, is_call)
    return None if deviation is None else deviation / math.sqrt(problem.option.maturity)


def implied_vol_error(problem: Problem, price: float, error: float, volatility: float) -> float:
    """How far the volatility moves as the price moves by its error."""
    return max(abs((implied_vol(problem, price + sign * error) or 0.0) - volatility) for sign in (-1, 1))
