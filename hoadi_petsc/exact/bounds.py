"""What the absence of arbitrage says of a price, whatever the model."""

import math
from typing import Any

import numpy as np

from hoadi_petsc.problem.problem import Problem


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
