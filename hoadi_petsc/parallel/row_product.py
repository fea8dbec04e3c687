"""What reaches far along x: one matrix applied to every row of a field, and the jump integral that is made of such."""

from typing import Any

import numpy as np

from hoadi_petsc.discrete.jump_weights import jump_factors
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.kernels import pointwise
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.layout import shares
from hoadi_petsc.parallel.lines import Lines
from hoadi_petsc.parallel.runtime import LINE_EXCHANGE
from hoadi_petsc.problem.model import Jumps

# Columns of the result in one dense product: few enough to follow a band, and enough for BLAS.
_BLOCK = 32
# Up to this many columns, the calls cost more than the zeros.
_ONE_BLOCK = 128


class RowProduct:
    """out[row, i] = sum of matrix[i, j] values[row, j]. Collective on the ranks of a row.

    This rank holds the columns `sources` of the values and `targets` of the result. It fetches only those of other
    ranks that its part of the sparse `matrix` reaches.
    """

    def __init__(self, lines: Lines, matrix: Any, sources: slice, targets: slice) -> None:
        self._comm, own = lines.comm, matrix[targets]
        wanted = _reached(own) if lines.pieces > 1 else sources
        size = own.shape[0] if max(own.shape) <= _ONE_BLOCK else _BLOCK
        self._blocks = []
        for start in range(0, own.shape[0], size or 1):
            block = own[start : start + size]
            reached = _reached(block) if block.nnz else slice(wanted.start, wanted.start)
            dense = np.ascontiguousarray(block[:, reached].toarray().T)
            self._blocks.append((_within(reached, wanted), dense, slice(start, start + size)))
        if lines.pieces > 1:
            others = self._comm.allgather((sources, wanted))
            self._sent = [_within(_overlap(sources, theirs), sources) for _, theirs in others]
            self._received = [_within(_overlap(theirs, wanted), wanted) for theirs, _ in others]
            self._fetched = np.empty((lines.count, wanted.stop - wanted.start))

    def apply(self, values: Array, out: Array) -> None:
        """The two must not share memory."""
        if self._comm.size > 1:
            values = self._fetch(values)
        for sources, dense, targets in self._blocks:
            np.matmul(values[:, sources], dense, out=out[:, targets])

    def _fetch(self, values: Array) -> Array:
        outgoing, places = [values[:, part] for part in self._sent], [self._fetched[:, part] for part in self._received]
        counts = [place.size for place in places]
        incoming = np.empty(sum(counts))
        with LINE_EXCHANGE:
            packed = np.concatenate(outgoing, axis=None)
            self._comm.Alltoallv([packed, [part.size for part in outgoing]], [incoming, counts])
        for place, part in zip(places, np.split(incoming, np.cumsum(counts[:-1]))):
            place[:] = part.reshape(place.shape)
        return self._fetched


def _reached(matrix: Any) -> slice:
    return slice(int(matrix.indices.min()), int(matrix.indices.max()) + 1) if matrix.nnz else slice(0, 0)


def _overlap(first: slice, second: slice) -> slice:
    start = max(first.start, second.start)
    return slice(start, max(start, min(first.stop, second.stop)))


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def inner_columns(grid: Grid, halo: int = 0) -> np.ndarray:
    """Which of this rank's columns, and of `halo` more on each side, lie between the Dirichlet columns."""
    columns = np.arange(grid.columns.start - halo, grid.columns.stop + halo)
    return (columns > 0) & (columns < grid.nodes[0] - 1)


class JumpIntegral:
    """intensity (E u(x + J) - u), for jumps that land on the mesh. Düring and Pitkin (arXiv:1710.05542) too keep
    the integral explicit in a compact scheme."""

    def __init__(self, jumps: Jumps, x: Axis, grid: Grid) -> None:
        lines, factors = grid.x_lines, jump_factors(x, jumps)
        self._rates = jumps.intensity * inner_columns(grid)
        self._stages: list[tuple[RowProduct, Array]] = []
        sources = grid.columns
        for matrix in factors:
            shared = slice(*(matrix.shape[0] * rank // lines.pieces for rank in (lines.comm.rank, lines.comm.rank + 1)))
            targets = grid.columns if matrix is factors[-1] else shared
            result = np.empty((lines.count, targets.stop - targets.start))
            self._stages.append((RowProduct(lines, matrix, sources, targets), result))
            sources = targets

    def after_jump(self, u: Array) -> Array:
        """E u(x + J), valid until the next call. Collective."""
        for product, result in self._stages:
            product.apply(u, result)
            u = result
        return u

    def add(self, scale: float, u: Array, out: Array) -> None:
        pointwise.add_difference(scale, self._rates, self.after_jump(u), u, out)


def resample_x(grid: Grid, values: Array, columns: np.ndarray, weights: Array) -> Array:
    """This rank's share of the field whose column n is the sum of weights[n] values[:, columns[n]].

    The new field has the same rows and the same layout of ranks. Collective.
    """
    comm, local = grid.x_lines.comm, columns - grid.columns.start
    weights = np.where((local >= 0) & (local < grid.shape[1]), weights, 0.0)
    local = np.clip(local, 0, grid.shape[1] - 1)
    ends = np.cumsum([0, *shares(len(columns), comm.size)])
    mine = np.empty((grid.shape[0], ends[comm.rank + 1] - ends[comm.rank]))
    for rank, (start, stop) in enumerate(zip(ends, ends[1:])):
        part = np.zeros((grid.shape[0], stop - start))
        for point in range(columns.shape[1]):
            part += weights[start:stop, point] * values[:, local[start:stop, point]]
        comm.Reduce(part, mine if rank == comm.rank else None, root=rank)
    return mine
