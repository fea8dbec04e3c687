"""What the absence of arbitrage says of a price, whatever the model."""

import math

from hoadi_petsc.problem.problem import Problem


def discount_and_forward(problem: Problem) -> tuple[float, float]:
    market, maturity = problem.market, problem.option.maturity
    return math.exp(-market.interest(0, maturity)), market.spot * math.exp(market.carry(0, maturity))


def price_bounds(problem: Problem) -> tuple[float, float]:
    option = problem.option
    discount, forward = discount_and_forward(problem)
    if not option.is_put_or_call:
        low, high = 0.0, discount
    else:
        low = discount * float(option.pays(forward))
        high = discount * (forward if option.payoff == "call" else problem.reference_spot)
    if option.has_barrier:
        low = 0.0
    if option.exercise == "american":
        low = max(low, float(option.pays(problem.market.spot)))
    return low, math.inf if option.exercise != "european" or option.rebate else high
