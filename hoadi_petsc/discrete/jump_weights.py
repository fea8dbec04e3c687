"""The mean of u after a jump, E u(x + J) with J normal, as weights on the nodes and on what lies beyond them."""

import math
from collections.abc import Callable

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.transfer import Sparse, by_rows, gauss_rule, lagrange_weights, sparse
from hoadi_petsc.problem.model import Jumps

Interpolation = Callable[[Array], tuple[np.ndarray, Array]]  # from points to nodes and weights, [point, node]

# In deviations. The normal distribution has 1e-15 beyond.
_TAIL = 8
# Jumps of one size are given this deviation, which changes no digit.
_LEAST_STD = 1e-9
# In deviations of a jump. On such a grid the trapezoidal rule joins the two halves of a jump to 1e-13.
_HALFWAY_STEP = 0.4
# Up to this many nodes, a second product costs more in calls than it saves.
_FEW_NODES = 128
_PIECES_AT_ONCE = 20_000


def normal_weights(nodes: Array, centres: Array, std: float, interpolate: Interpolation) -> Sparse:
    """[centre, node]: the integral of the interpolant times a normal density, between the first node and the last.

    Gauss's rule is applied between the nodes and the whole deviations, so either may be the finer.
    """
    from scipy.sparse import vstack

    std = max(std, _LEAST_STD)
    first, stop = np.searchsorted(nodes, [centres - _TAIL * std, centres + _TAIL * std])
    window, whole = np.arange((stop - first).max()), np.arange(-_TAIL, _TAIL + 1.0)
    at_once, parts = max(_PIECES_AT_ONCE // (window.size + whole.size), 1), []
    for start in range(0, centres.size, at_once):
        centre = centres[start : start + at_once, None]
        near = (nodes.take(first[start : start + at_once, None] + window, mode="clip") - centre) / std
        knots = np.sort(np.hstack([np.clip(near, -_TAIL, _TAIL), np.tile(whole, (centre.size, 1))]))
        knots = np.clip(knots, (nodes[0] - centre) / std, (nodes[-1] - centre) / std)
        row, piece = np.nonzero(np.diff(knots) > 0)
        z, shares = gauss_rule(knots[row, piece], knots[row, piece + 1])
        columns, weights = interpolate((centre[row] + std * z).ravel())
        weights = weights * (shares * _density(z)).reshape(-1, 1)
        places = np.repeat(row, z.shape[1])[:, None] * nodes.size + columns
        sums = np.bincount(places.ravel(), weights.ravel(), centre.size * nodes.size)
        parts.append(sparse(sums.reshape(centre.size, nodes.size)))
    return vstack(parts, format="csr")


def _density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def jump_factors(x: Axis, jumps: Jumps) -> list[Sparse]:
    """Matrices that, applied in turn, give the part of E u(x + J) that lands on the mesh.

    Where the nodes are much closer than a jump's deviation, one matrix would be dense. A jump is then taken as two
    with half the variance: to a coarse, even grid, and back. Each reaches about 30 points of that grid.
    """

    def interpolate(points: Array) -> tuple[np.ndarray, Array]:
        return lagrange_weights(x.index_of(points), x.nodes.size)

    centres, step, half = x.nodes + jumps.mean, _HALFWAY_STEP * jumps.std, jumps.std / math.sqrt(2)
    low, high = x.nodes[0] - _TAIL * half, x.nodes[-1] + _TAIL * half
    if x.nodes.size <= _FEW_NODES or high - low >= 2 * x.nodes.size * step:
        return [normal_weights(x.nodes, centres, jumps.std, interpolate)]
    halfway, reach = np.arange(low, high + step, step), math.ceil(_TAIL * half / step)
    near = np.round((centres - low) / step).astype(np.intp)[:, None] + np.arange(-reach, reach + 1)
    columns = np.clip(near, 0, halfway.size - 1)
    weights = (near == columns) * _density((halfway[columns] - centres[:, None]) / half) * step / half
    return [normal_weights(x.nodes, halfway, half, interpolate), by_rows(columns, weights, halfway.size)]


def beyond(edge: float, side: int, starts: Array, jumps: Jumps) -> tuple[Array, Array]:
    """For jumps from `starts` past the low (0) or high (-1) edge: their chance, and E (spot / edge's spot - 1)."""
    from scipy.special import log_ndtr

    std, distance, outward = max(jumps.std, _LEAST_STD), starts + jumps.mean - edge, 1 if side else -1
    chance = np.exp(log_ndtr(outward * distance / std))
    return chance, np.exp(distance + 0.5 * std**2 + log_ndtr(outward * (distance / std + std))) - chance
