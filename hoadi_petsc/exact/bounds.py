"""What the absence of arbitrage says of a price, whatever the model."""

import math
from typing import Any

import numpy as np

from hoadi_petsc.problem.problem import Problem


def discount_and_forward(problem: Problem) -> tuple[float, float]:
    market, maturity = problem.market, problem.option.maturity
    return math.exp(-market.interest(0, maturity)), market.spot * math.exp(market.carry(0, maturity))


def price_bounds(problem: Problem) -> tuple[float, float]:
    low, high = bounds_at(problem, problem.market.spot)
    return float(low), float(high)


def bounds_at(problem: Problem, spot: Any) -> tuple[Any, Any]:
    """For another spot, or an array of them."""
    option = problem.option
    discount, forward = discount_and_forward(problem)
    forward = forward * (spot / problem.market.spot)
    low, high = 0.0, discount
    if option.is_put_or_call:
        low = 0.0 if option.has_barrier else discount * option.pays(forward)
        high = discount * (forward if option.payoff == "call" else problem.reference_spot)
    if option.exercise == "american":
        low = np.maximum(low, option.pays(spot))
    return low, math.inf if option.exercise != "european" or option.rebate else high
