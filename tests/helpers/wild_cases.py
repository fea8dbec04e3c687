"""The whole parameter range, edges included, and what every solve in it must satisfy."""

import math

import numpy as np
from hypothesis import strategies as st
from random_cases import MODELS

from hoadi_petsc.exact.implied import discount_and_forward, price_bounds
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem


def _log_uniform(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


def wild_cases():
    return st.fixed_dictionaries(
        {
            "model": st.sampled_from(MODELS),
            "kappa": st.floats(0, 20),
            "theta": st.floats(0, 1),
            "v0": st.floats(0, 1),
            "xi": st.floats(0, 3),
            "rho": st.floats(-1, 1),
            "maturity": _log_uniform(1 / 8760, 30) | st.floats(1, 30),
            "rate": st.floats(-0.05, 0.25),
            "dividend": st.floats(-0.05, 0.25),
            "spot": st.just(100.0),
            "strike": st.floats(50, 200),
            "payoff": st.sampled_from(("put", "call")),
            "grid": st.tuples(st.integers(21, 131), st.integers(13, 71)),
            "steps": _log_uniform(5, 2000).map(round),
        }
    )


def check_wild_case(values):
    """Return how far the field strays from a put's range, and the price from its bounds, over their scales."""
    case = Problem.from_dict(values)
    result = price_problem(case)
    discount, forward = discount_and_forward(case)
    strike = discount * case.option.strike
    as_put = result.surface.share.values / strike + (case.option.payoff == "call")
    if case.model.alpha > 0:
        # Zero variance is absorbing, so the true solution can jump there. Every linear scheme above
        # first order overshoots next to a jump; only the solver's own blow-up guard limits that row.
        as_put = np.delete(as_put, 1, axis=0)
    stray = max(-as_put.min(), as_put.max() - 1, 0)
    assert np.isfinite([result.price, *result.greeks]).all()
    assert stray < 0.25, f"the field strays by {stray:.2f}"

    def breach(price):
        low, high = price_bounds(case)
        return max(low - price, price - high, 0) / max(strike, discount * forward)

    # A breach must be discretisation error: no larger than what refinement then changes.
    if breach(result.price) > 1e-6:
        nx, nv = values["grid"]
        finer = price_problem(case.with_settings(grid=(3 * nx, 3 * nv), steps=min(9 * values["steps"], 2000))).price
        assert breach(result.price) < 3 * abs(finer - result.price) / max(strike, discount * forward) + 1e-6
        assert breach(result.price) < 0.05
    return stray, breach(result.price)
