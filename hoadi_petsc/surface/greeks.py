"""Price and Greeks from the derivatives of a surface."""

import math
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.jump_weights import beyond, normal_weights
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.landing import landing_times
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.interpolation import POINTS, Weights
from hoadi_petsc.surface.share import Share


class Greeks(NamedTuple):
    """theta is per year of calendar time. vega, vanna and volga are per unit of sqrt(v0)."""

    delta: float
    gamma: float
    theta: float
    vega: float
    vanna: float
    volga: float


# The columns of an array of samples.
QUANTITIES = ("price", *Greeks._fields)


def samples_from(
    problem: Problem, spot: Array, v: Array, d: Array, slope: float, after_jump: Array | None = None, time: float = 0.0
) -> Array:
    """[point, quantity], where d[point, m, n] is price - slope spot, differentiated m times by
    log(spot) and n times by variance. Theta comes from the pricing equation. With jumps, that needs `after_jump`,
    the mean of price - slope spot after one; theta is NaN without it."""
    market, now = problem.market, problem.model.at(time)
    leverage = problem.model.local(spot, time) if problem.model.local else 1.0
    d = d.transpose(1, 2, 0)
    if spot.size == 1 and after_jump is None and not problem.model.local:  # numbers are far faster than arrays of one
        spot, v, d = spot[0], v[0], d[:, :, 0]
    price = d[0, 0] + slope * spot
    delta = d[1, 0] / spot + slope
    convexity, noise = d[2, 0] - d[1, 0], now.volatility(v)
    generator = (
        0.5 * v * leverage**2 * convexity
        + leverage * now.rho * v**0.5 * noise * d[1, 1]
        + 0.5 * noise**2 * d[0, 2]
        + now.drift(v) * d[0, 1]
        + market.carry_rate(time) * spot * delta
    )
    if jumps := problem.model.jumps:
        generator += np.nan if after_jump is None else jumps.intensity * (after_jump - d[0, 0]) + jumps.drift * d[1, 0]
    theta = piecewise.value_at(market.rate, time) * price - generator
    root = 2 * np.sqrt(v)
    volga = 2 * d[0, 1] + 4 * v * d[0, 2]
    samples = [price, delta, convexity / spot**2, theta, root * d[0, 1], root * d[1, 1] / spot, volga]
    return np.array(samples).reshape(len(QUANTITIES), -1).T


def exercised_samples(problem: Problem, spot: Array) -> Array:
    """The samples of an option that is exercised at once."""
    samples = np.zeros((spot.size, len(QUANTITIES)))
    payoff = problem.contract.payoff
    samples[:, 0], samples[:, 1] = problem.contract.pays(spot), payoff.slope(spot) + 0.0
    samples[:, 2] = 0.0 if payoff.is_known else payoff.curvature(spot) + 0.0
    return samples


def held_to_exercise(problem: Problem, samples: Array, spots: Array, exercised: np.ndarray, time: float = 0.0) -> Array:
    """An American option's samples, rid in place of what a polynomial invents near the exercise boundary."""
    option = problem.option
    samples[exercised] = exercised_samples(problem, spots[exercised])
    samples[:, 0] = np.maximum(samples[:, 0], problem.contract.pays(spots))
    if option.date_rules:
        return samples
    if not option.has_barrier and problem.scales_with_spot and problem.contract.is_convex:  # then the price is too
        gamma = QUANTITIES.index("gamma")
        samples[:, gamma] = np.maximum(samples[:, gamma], 0.0)
    if landing_times(problem)[1] <= time and not (problem.dividends or option.barrier_times):
        theta = QUANTITIES.index("theta")  # more time to exercise is then never worth less
        samples[:, theta] = np.minimum(samples[:, theta], 0.0)
    return samples


def _barrier_sides(problem: Problem, nodes: Array) -> list[int]:
    """Those ends of a surface, low (0) or high (-1), that are barriers."""
    option = problem.option
    levels = {0: option.lower_barrier, -1: option.upper_barrier} if option.has_continuous_barrier else {}
    return [side for side, level in levels.items() if level and math.isclose(level, nodes[side])]


def lands_off_surface(problem: Problem, nodes: Array) -> bool:
    """Whether jumps can knock the option in, to a value that its surface does not hold."""
    return bool(problem.model.jumps and problem.option.knock == "in" and _barrier_sides(problem, nodes))


def mean_after_jump(
    problem: Problem, nodes: Array, share: Share, slope: float, spots: Array, rows: np.ndarray, weights: Weights
) -> Array:
    """[point, row]: the mean of price - slope spot after a jump from each spot, on its `rows`. Collective.

    Past a barrier the price is the rebate. Past another end, it goes on in a straight line.
    """
    jumps, x = problem.model.jumps, np.log(nodes)
    assert jumps
    starts, start_of = np.unique(np.log(spots), return_inverse=True)

    def interpolate(points: Array) -> tuple[np.ndarray, Array]:
        columns, by_x = weights(x, points, POINTS)
        return columns, by_x[0]

    matrix = normal_weights(x, starts + jumps.mean, jumps.std, interpolate).toarray()
    known = np.zeros_like(starts)
    for side, inner in ((0, 1), (-1, -2)):
        chance, excess = beyond(x[side], side, starts, jumps)
        if side in _barrier_sides(problem, nodes):
            known += problem.option.rebate * chance - slope * nodes[side] * (chance + excess)
        else:
            cells = excess / (nodes[inner] / nodes[side] - 1)
            matrix[:, side] += chance - cells
            matrix[:, inner] += cells

    found, is_mine = np.zeros(rows.shape), (rows >= share.rows.start) & (rows < share.rows.stop)
    needed, row_of = np.unique(rows[is_mine] - share.rows.start, return_inverse=True)
    found[is_mine] = (matrix[:, share.columns] @ share.values[needed].T)[start_of[np.nonzero(is_mine)[0]], row_of]
    return (found if share.comm is None else share.comm.allreduce(found)) + known[start_of, None]
