"""What holds whatever the model: the no-arbitrage bounds of a price, and within them Black's implied volatility."""

import math
from typing import Any

import numpy as np

from hoadi_petsc.exact.black import implied_deviation
from hoadi_petsc.problem.problem import Problem

NO_IMPLIED_VOL = "there is no implied volatility"
NO_TIME_VALUE = "the price is within its error of a no-arbitrage bound, so it fixes no volatility"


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
    if option.has_formula:
        low, high = 0.0 if problem.contract.is_never_negative else -math.inf, math.inf
    if option.is_put_or_call:
        low = 0.0 if option.has_barrier else discount * option.pays(forward - cash * (option.payoff == "call"))
        high = discount * (forward if option.payoff == "call" else problem.reference_spot)
    if option.is_american_at(0.0):
        low = np.maximum(low, problem.contract.pays(spot))
    return low, math.inf if option.exercise != "european" or option.rebate else high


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
