"""The forward of American calls and puts, which obey parity once early exercise is taken off their prices.

A binomial tree at each strike's own volatility tells how much that is.
"""

import math
from typing import NamedTuple

import numpy as np

from hoadi_petsc.calibration.parity import Pairs
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.exact.implied import implied_deviation

_STRIKES, _STEPS, _MOST_ROUNDS = 3, 100, 30


class Forward(NamedTuple):
    value: float
    error: float


def american_forward(pairs: Pairs, spot: float, rate: float) -> Forward:
    """The premiums depend on the forward in turn, so the two are found in rounds."""
    near = Pairs(pairs.maturity, *(array[:_STRIKES] for array in pairs[1:]))
    european, growth = near, math.exp(rate * pairs.maturity)
    forward = plain = near.forward(rate)
    for _ in range(_MOST_ROUNDS):
        if forward <= 0:
            break
        deviations = [
            implied_deviation(growth * (call if strike > forward else put), forward, strike, strike > forward) or 0.0
            for strike, call, put in zip(*european[1:])
        ]
        calls, puts = _premiums(near.strikes, np.array(deviations), spot, forward, growth)
        european = near._replace(calls=near.calls - calls, puts=near.puts - puts)
        before, forward = forward, european.forward(rate)
        if abs(forward - before) < 1e-6 * before:
            break
    # A stochastic volatility may change the premiums by half, and quotes are rounded to a cent in a hundred.
    return Forward(forward, abs(forward - plain) / 2 + 1e-4 * spot)


def _premiums(strikes: Array, deviations: Array, spot: float, forward: float, growth: float) -> Array:
    """Of calls and of puts. Both styles come from one tree, so that most of its error cancels."""
    signs, jump = np.array([1.0, -1.0])[:, None, None], deviations[:, None] / math.sqrt(_STEPS)
    drift, half_discount = (forward / spot) ** (1 / _STEPS) / np.cosh(jump), 0.5 * growth ** (-1 / _STEPS)

    def payoff(step: int) -> Array:
        spots = spot * drift**step * np.exp(jump * np.arange(-step, step + 1, 2))
        return np.maximum(signs * (spots - strikes[:, None]), 0.0)

    american = european = payoff(_STEPS)
    for step in reversed(range(_STEPS)):
        european = half_discount * (european[..., 1:] + european[..., :-1])
        american = np.maximum(half_discount * (american[..., 1:] + american[..., :-1]), payoff(step))
    return (american - european)[..., 0]
