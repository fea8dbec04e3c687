"""The coefficients of the pricing equation on a mesh.

    u_tau = F(u) = F0 + F1 + F2
    F0 = L rho xi v^(beta + 1/2) u_xv
    F1 = L^2 v/2 (u_xx - u_x) + carry u_x
    F2 = xi^2 v^(2 beta)/2 u_vv + drift(v) u_v

These are the paper's equations (5) and (7) with v in place of its y. L is the leverage. `carry` is rate -
dividend plus the drift between jumps, or zero where x follows the forward. All derivatives are taken by the node's
index, with the map's metric terms inside the coefficients.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.transfer import Averaging, averaging
from hoadi_petsc.problem.dynamics import Dynamics
from hoadi_petsc.problem.leverage import Leverage, LeverageFormula

# By order: the second difference and the first.
_DIFFERENCES = {
    4: np.array([[-1, 16, -30, 16, -1], [1, -8, 0, 8, -1]]) / 12,
    2: np.array([[0, 2, -4, 2, 0], [0, -1, 0, 1, 0]]) / 2,
}
# The nearer and the farther ghost, from the five nodes at an end.
_BEYOND = np.array([[5.0, -10, 10, -5, 1], [15, -40, 45, -24, 5]])
# Up to this many intervals, an upwind-biased difference is the whole third-order one.
_FULL_UPWIND_INTERVALS = 16
_MOST_LEVERAGE = 1e4


@dataclass(frozen=True)
class Coefficients:
    """F on the whole mesh, as one-dimensional arrays."""

    variance: Array
    carry: float
    x_diffusion: Array  # F1 = v x_diffusion u'' + (v x_convection + carry x_metric) u'
    x_convection: Array
    x_metric: Array
    v_diffusion: Array  # F2 = v_diffusion u'' + v_convection u'
    v_convection: Array
    mixed: Array  # F0 = mixed[j] x_metric[i] u_ij
    upwind: tuple[float, float | Array]  # in x and in v, the weight of the fourth difference in upwinding
    leverage: Array | None = None  # F0 is times this too; F1 holds it already


def coefficients(
    x: Axis,
    v: Axis,
    dynamics: Dynamics,
    carry: float,
    opening: float = 0.0,
    leverage: Array | None = None,
    *,
    closed_ends: bool,
    order: int = 4,
    full_upwind: tuple[bool, bool] = (False, False),
    sponge: float = 0.0,
    is_fixed: np.ndarray | None = None,
    jumps_at_zero: bool = False,
) -> Coefficients:
    """With `closed_ends`, the two end rows in v keep only a drift that points into the domain.

    They then need no boundary condition. At v = 0 this is the equation itself, and the solution is even in the index.

    `opening` is the length of a first step from a payoff that does not depend on v. In such a step
    the drift acts only by changing the variance that F1 sees, so F1 gets that variance's mean and F2
    no drift, at no cost in order. The kink then diffuses at v = 0 too. Left there, it is stiff in
    both directions, which no ADI step damps, and each solve in v spreads it into gamma.

    The columns that are fixed get no terms in x, so that they can be given their values as the edges are.
    """
    diffusion, drift, covariance = _variance_terms(dynamics, v, closed_ends)
    variance = v.nodes
    if opening:
        reversion = np.maximum(-np.gradient(drift, variance), 0.0)
        variance = variance + drift * opening / (2 + reversion * opening)
        drift[:] = 0.0
    if closed_ends:
        # The drift of log v. That of v itself may vanish, and would hold a path that the noise brings straight down.
        drift[-1] = min(drift[-1] - diffusion[-1] / v.nodes[-1], 0.0)
        diffusion[-1] = covariance[-1] = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        (v_diffusion, v_convection), mixed = v.in_index(diffusion, drift), covariance / v.slope
    if closed_ends:  # v goes as the index squared, so u_v is u_ss / v_ss
        # A drift like sqrt(v) is zero there, but leaves: at the speed that it has in the middle of the first cell.
        lift = drift[0] or (drift[1] / 2 if dynamics.leaves_zero else 0.0)
        v_diffusion[0], v_convection[0], mixed[0] = max(lift, 0.0) / v.curvature[0], 0.0, 0.0
        if jumps_at_zero:  # at a cell Péclet number of 2, the next row does not read this one
            v_diffusion[1] = max(v_diffusion[1], v_convection[1] / 2)
    half_square = 0.5 if leverage is None else 0.5 * leverage**2
    x_diffusion, x_convection = x.in_index(half_square, -half_square)
    is_free = 1.0 if is_fixed is None else ~is_fixed
    x_diffusion *= is_free
    return Coefficients(
        variance,
        carry,
        x_diffusion,
        x_diffusion * _martingale_ratio(x, order) if closed_ends else x_convection * is_free,
        is_free / x.slope,
        v_diffusion,
        v_convection,
        mixed,
        (_upwind(x, full_upwind[0]), _upwind_in_sponge(v, sponge) if sponge else _upwind(v, full_upwind[1])),
        leverage,
    )


def _variance_terms(dynamics: Dynamics, v: Axis, is_squared: bool) -> tuple[Array, Array, Array]:
    """Diffusion, drift and covariance at the nodes, averaged near the kinks and jumps of a user's formulas."""
    low, points, kinks = v.nodes[0], v.nodes, dynamics.kinks[dynamics.kinks > v.nodes[0]]
    if kinks.size:
        roots = replace(v, nodes=np.sqrt(v.nodes - low))
        averages = averaging(roots, np.sqrt(kinks - low)) if is_squared else averaging(v, kinks)
        points = low + averages.points**2 if is_squared else averages.points
    volatility = dynamics.volatility(points)
    terms = 0.5 * volatility**2, dynamics.drift(points), dynamics.rho * points**0.5 * volatility
    if not kinks.size:
        return terms
    if not terms[0][points > 0].all():
        diffusion, drift, covariance = map(averages.of, terms)
        return np.maximum(diffusion, covariance**2 / (2 * v.nodes + 1e-300)), drift, covariance
    weights = np.where(points > 0, terms[0], 1.0)
    mean = _harmonic_mean(averages, weights)
    diffusion, drift, covariance = (mean * averages.of(term / weights) for term in terms)
    return diffusion, drift, covariance


def _harmonic_mean(averages: Averaging, diffusion: Array) -> Array:
    """The second derivative is the other terms over the diffusion, and jumps with it. So its inverse is averaged."""
    inverse = 1 / diffusion
    # The weights have negative lobes, which a large jump would carry below zero.
    least = 0.1 / averages._replace(weights=np.abs(averages.weights)).of(diffusion)
    return 1 / np.maximum(averages.of(inverse), least)


@lru_cache(maxsize=32)
def _martingale_ratio(x: Axis, order: int) -> Array:
    """Convection over diffusion in F1, by the index, such that the differences themselves make F1 of the spot zero.

    Far from the strike the price is linear in the spot. So the wide cells there, and the extrapolation past the ends,
    then add no error. Cells too wide for any difference of the spot keep the plain ratio.
    """
    plain = -(x.slope + x.curvature / x.slope)
    spot = np.exp(x.nodes)
    padded = np.concatenate([_BEYOND[::-1] @ spot[:5], spot, _BEYOND @ spot[:-6:-1]])
    # From the centre, since the weights add up to zero only to rounding, and that over h^2 would be a drift.
    second, first = _DIFFERENCES[order] @ (np.array([padded[k : k + spot.size] for k in range(5)]) - spot)
    with np.errstate(all="ignore"):
        change = -second / first - plain
        change[~np.isfinite(change)] = 0.0
        return plain + change / (1 + (change / 0.1) ** 4 + x.slope**8)


def _upwind(axis: Axis, is_full: bool) -> float:
    """1/12 makes the first difference third order. On a smooth solution it shrinks with the step, to keep order four.

    A jump feeds a sawtooth that needs all of it: at a barrier, or at v = 0 if the drift vanishes there.
    """
    return (1.0 if is_full else min(1.0, _FULL_UPWIND_INTERVALS / axis.intervals)) / 12


def _upwind_in_sponge(v: Axis, start: float) -> Array:
    """Hardly any up to the variance `start`, and all of it from twice that on.

    The bias ends where diffusion takes over. That place moves from level to level, so no fit removes its error, which
    is large where the drift is strong. But the bias must damp the sawtooth that comes down from the mesh's top. Up
    there it does no harm, since the drift carries its error away.
    """
    rise = np.clip(np.log2(np.maximum(v.nodes / start, 1.0)), 0.0, 1.0)
    return np.maximum(rise**3 * (10 - 15 * rise + 6 * rise**2), (12 * _upwind(v, False)) ** 3) / 12


def leverage_at_nodes(leverage: Leverage | LeverageFormula, piece: int, x: Axis, reference_spot: float) -> Array:
    """It is averaged near its kinks, such as those where a table ends."""
    origin = np.log(reference_spot)
    averages = averaging(x, np.log(leverage.kinks(piece)) - origin)
    logs = leverage.log_at(piece, averages.points + origin)
    if isinstance(leverage, Leverage):
        return np.exp(averages.of(logs))
    # Where a formula is this much larger than at the strike, the spot spends no time, and only rounding would grow.
    most = leverage.log_at(piece, origin) + np.log(_MOST_LEVERAGE)
    return np.sqrt(_harmonic_mean(averages, np.exp(2 * np.minimum(logs, most))))
