"""Between node values and functions of x, as sparse matrices.

Interpolation is by the polynomial in the index through the six nearest nodes, u(s) = sum of u[i] L_i(s). Averaging is
its transpose: node i gets the integral of L_i f. Sums over such averages equal integrals of f to sixth order, however
f breaks between the nodes. So a jump or a kink leaves no error that depends on its place in the cell.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Axis

Sparse = Any  # SciPy's csr_matrix

_POINTS = 6
_REACH = _POINTS // 2
# Column n holds the coefficients of node n's polynomial, about the middle of the six.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(_POINTS) - (_POINTS - 1) / 2))
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(6)


def sparse(entries: Any, shape: tuple[int, int] | None = None) -> Sparse:
    from scipy.sparse import csr_matrix  # slow to import, and plain problems need none

    return csr_matrix(entries, shape, dtype=float)


def gauss_rule(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Points and weights, [piece, point]."""
    half = 0.5 * (ends - starts)[:, None]
    return starts[:, None] + half * (1 + _GAUSS_NODES), half * _GAUSS_WEIGHTS


def lagrange_weights(indices: Array, size: int) -> tuple[np.ndarray, Array]:
    """The nodes around these fractional indices and their weights, both [point, node]."""
    first = np.clip(np.floor(indices).astype(np.intp) + 1 - _REACH, 0, size - _POINTS)
    powers: Array = np.vander(indices - first - (_POINTS - 1) / 2, _POINTS)
    return first[:, None] + np.arange(_POINTS), powers @ _LAGRANGE


def by_rows(columns: np.ndarray, weights: Array, size: int) -> Sparse:
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    return sparse((weights.ravel(), columns.ravel(), starts), shape=(len(weights), size))


def interpolation(x: Axis, points: Array, is_wanted: np.ndarray) -> Sparse:
    """[point, node], with zeros for the points that are not wanted."""
    columns, weights = lagrange_weights(x.index_of(np.clip(points, *x.nodes[[0, -1]])), x.nodes.size)
    return by_rows(columns, weights * is_wanted[:, None], x.nodes.size)


class Averaging(NamedTuple):
    """The node values of a function f: each of `nodes` gets f at its row's point, times its weight."""

    points: Array
    nodes: np.ndarray  # [point, 6]
    weights: Array
    size: int

    def of(self, values: Array) -> Array:
        """From those of f at the points."""
        return np.bincount(self.nodes.ravel(), (self.weights * values[:, None]).ravel(), self.size).astype(
            float, copy=False
        )

    def matrix(self) -> Sparse:
        """[node, point]."""
        return by_rows(self.nodes, self.weights, self.size).T.tocsr()


def averaging(x: Axis, breaks: Sequence[float] | Array, everywhere: bool = False) -> Averaging:
    """For a function that is smooth between `breaks`. Only nodes near one are averaged, unless `everywhere`.

    The three nodes at each end never are, since their weights would reach past it.
    """
    places = np.asarray(breaks, float)
    cuts = x.index_of(places[(places > x.nodes[0]) & (places < x.nodes[-1])])
    # A strike is a node, so the small solves of a refinement come here with the same few sizes and cuts.
    in_index = _in_index if cuts.size > 1 or x.nodes.size > 1000 else _remembered
    indices, plain, nodes, weights = in_index(x.nodes.size, tuple(cuts.round(12).tolist()), everywhere)
    return Averaging(np.append(x.at(indices) if indices.size else [], x.nodes[plain]), nodes, weights, x.nodes.size)


def _in_index(size: int, cuts: tuple[float, ...], everywhere: bool) -> tuple[Array, np.ndarray, np.ndarray, Array]:
    """The fractional indices of the points, the nodes that are points too, and all points' nodes and weights."""
    nodes = np.arange(size)
    is_averaged = np.full(size, everywhere)
    for cut in () if everywhere else cuts:
        is_averaged |= np.abs(nodes - cut) < _REACH - 1e-9
    is_averaged[:_REACH] = is_averaged[-_REACH:] = False

    knots = np.union1d(nodes, cuts)
    is_needed = np.convolve(is_averaged, np.ones(_POINTS))[_REACH:][knots[:-1].astype(np.intp)] > 0
    indices, shares = (part.ravel() for part in gauss_rule(knots[:-1][is_needed], knots[1:][is_needed]))
    columns, weights = lagrange_weights(indices + _REACH, size + 2 * _REACH)
    columns = np.clip(columns - _REACH, 0, size - 1)
    weights *= shares[:, None] * is_averaged[columns]

    plain = nodes[~is_averaged]
    own, whole = np.repeat(plain[:, None], _POINTS, axis=1), np.tile(np.arange(_POINTS) == 0, (plain.size, 1))
    return indices, plain, np.vstack([columns, own]), np.vstack([weights, whole])


_remembered = lru_cache(maxsize=64)(_in_index)
