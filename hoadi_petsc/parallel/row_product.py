"""What reaches far along x: one matrix applied to every row of a field, and the jump integral that is made of such."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hoadi_petsc.discrete.jump_weights import jump_factors
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.kernels import pointwise
from hoadi_petsc.parallel.blocks import exchange, fetch_block, overlap, within
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.layout import shares
from hoadi_petsc.parallel.lines import Lines, Traffic
from hoadi_petsc.parallel.runtime import LINE_EXCHANGE
from hoadi_petsc.problem.model import Jumps

# Columns of the result in one dense product: few enough to follow a band, and enough for BLAS.
_BLOCK = 32
# Up to this many columns, the calls cost more than the zeros.
_ONE_BLOCK = 128


class _Blocks:
    """A sparse matrix as dense blocks, which BLAS applies to every row of the values. These start at column `first`."""

    def __init__(self, matrix: Any, first: int = 0) -> None:
        size = matrix.shape[0] if max(matrix.shape) <= _ONE_BLOCK else _BLOCK
        self._blocks = []
        for start in range(0, matrix.shape[0], size or 1):
            block = matrix[start : start + size]
            reached = _reached(block) if block.nnz else slice(first, first)
            dense = np.ascontiguousarray(block[:, reached].toarray().T)
            self._blocks.append((slice(reached.start - first, reached.stop - first), dense, slice(start, start + size)))

    def apply(self, values: Array, out: Array) -> None:
        for sources, dense, targets in self._blocks:
            np.matmul(values[:, sources], dense, out=out[:, targets])


class RowProduct:
    """out[row, i] = sum of matrix[i, j] values[row, j]. Collective on the ranks of a row.

    This rank holds the columns `sources` of the values and `targets` of the result. It fetches only those of other
    ranks that its part of the sparse `matrix` reaches, and talks to no rank that has none.
    """

    def __init__(
        self, lines: Lines, matrix: Any, sources: slice, targets: slice, traffic: Traffic | None = None
    ) -> None:
        self._comm, self._traffic, own = lines.comm, traffic or Traffic(), matrix[targets]
        wanted = _reached(own) if lines.pieces > 1 else sources
        self._blocks = _Blocks(own, wanted.start)
        if lines.pieces > 1:
            others = list(enumerate(self._comm.allgather((sources, wanted))))
            sent = {rank: overlap(sources, theirs) for rank, (_, theirs) in others}
            received = {rank: overlap(theirs, wanted) for rank, (theirs, _) in others}
            self._fetched = np.empty((lines.count, wanted.stop - wanted.start))
            self._sent = {rank: within(part, sources) for rank, part in sent.items() if part.stop > part.start}
            self._places = {rank: self._fetched[:, within(part, wanted)] for rank, part in received.items()}
            self._places = {rank: place for rank, place in self._places.items() if place.size}

    def apply(self, values: Array, out: Array) -> None:
        """The two must not share memory."""
        if self._comm.size > 1:
            outgoing = {rank: values[:, part] for rank, part in self._sent.items()}
            with LINE_EXCHANGE:
                self._traffic.add(*exchange(self._comm, outgoing, self._places))
            values = self._fetched
        self._blocks.apply(values, out)


class RowOperator:
    """One square matrix, or two factors in turn, applied to every row of a field. Collective on the ranks of a row.

    Two factors meet on few points, which every column reaches from afar. So no rank fetches columns: each applies its
    own columns of the first factor, and the ranks add up these parts.
    """

    def __init__(self, lines: Lines, factors: Sequence[Any], traffic: Traffic | None = None) -> None:
        own, traffic = lines.owned, traffic or Traffic()
        self._result, self._sum = np.empty((lines.count, lines.length)), None
        if len(factors) == 1:
            self._last: RowProduct | _Blocks = RowProduct(lines, factors[0], own, own, traffic)
            return
        first, second = factors[0][:, own], factors[1][own]
        given, wanted = _reached(first.T.tocsr()), _reached(second)
        self._sum = _TreeSum(lines, first.shape[0], given, wanted, traffic)
        self._first, self._last = _Blocks(first[given]), _Blocks(second, wanted.start)

    def apply(self, values: Array) -> Array:
        """The result is valid until the next call."""
        if self._sum:
            self._first.apply(values, self._sum.given)
            values = self._sum.add_up()
        self._last.apply(values, self._result)
        return self._result


class _TreeSum:
    """Each rank gives its part at some of `size` points of every row, and gets the ranks' sum at some. Collective.

    Sums go up a tree and totals come down, so a rank sends three messages at most, however long the line. An edge
    carries only the points that ranks on both sides of it give or want.
    """

    def __init__(self, lines: Lines, size: int, given: slice, wanted: slice, traffic: Traffic) -> None:
        self._comm, self._traffic = lines.comm, traffic
        spans = lines.comm.allgather((given, wanted))

        def touched(ranks: Iterable[int]) -> np.ndarray:
            mask = np.zeros(size, bool)
            for span in (span for rank in ranks for span in spans[rank]):
                mask[span] = True
            return mask

        def shared(branch: list[int]) -> np.ndarray:
            return touched(branch) & touched(set(range(lines.pieces)) - set(branch))

        parent, own, branches = _place_in_tree(lines.comm.rank, lines.pieces)
        above = {} if parent is None else {parent: shared(own)}
        below = {_top(branch): shared(branch) for branch in branches}
        held = np.flatnonzero(np.any([touched([lines.comm.rank]), *above.values(), *below.values()], axis=0))
        self._sums = np.zeros((lines.count, held.size))
        self.given, self._wanted = (
            self._sums[:, slice(*held.searchsorted([span.start, span.stop]))] for span in (given, wanted)
        )
        self._not_given = np.flatnonzero((held < given.start) | (held >= given.stop))
        self._above, self._below = (
            {rank: np.flatnonzero(mask[held]) for rank, mask in edges.items() if mask.any()} for edges in (above, below)
        )

    def add_up(self) -> Array:
        """Of what `given` holds now. The result is valid until that is written again."""
        if self._comm.size == 1 and not self._not_given.size:
            return self._wanted
        self._sums[:, self._not_given] = 0.0
        with LINE_EXCHANGE:
            for points, part in self._swap({}, self._below):
                self._sums[:, points] += part
            for points, total in self._swap(self._above, self._above):
                self._sums[:, points] = total
            self._swap(self._below, {})
        return self._wanted

    def _swap(self, sent: dict[int, np.ndarray], received: dict[int, np.ndarray]) -> list[tuple[np.ndarray, Array]]:
        outgoing = {rank: self._sums.take(points, axis=1) for rank, points in sent.items()}
        incoming = {rank: np.empty((len(self._sums), points.size)) for rank, points in received.items()}
        self._traffic.add(*exchange(self._comm, outgoing, incoming))
        return list(zip(received.values(), incoming.values()))


def _top(branch: list[int]) -> int:
    return branch[len(branch) // 2]


def _place_in_tree(rank: int, ranks: int) -> tuple[int | None, list[int], list[list[int]]]:
    """Its parent, the branch that it tops, and those below it. A branch is a run of ranks, and the root has three."""
    parent, own = None, list(range(ranks))
    while True:
        rest = [other for other in own if other != _top(own)]
        branches = [part.tolist() for part in np.array_split(rest, 3 if parent is None else 2) if part.size]
        if rank == _top(own):
            return parent, own, branches
        parent, own = _top(own), next(branch for branch in branches if rank in branch)


def _reached(matrix: Any) -> slice:
    return slice(int(matrix.indices.min()), int(matrix.indices.max()) + 1) if matrix.nnz else slice(0, 0)


def inner_columns(grid: Grid, halo: int = 0) -> np.ndarray:
    """Which of this rank's columns, and of `halo` more on each side, lie between the Dirichlet columns."""
    columns = np.arange(grid.columns.start - halo, grid.columns.stop + halo)
    return (columns > 0) & (columns < grid.nodes[0] - 1)


class JumpIntegral:
    """intensity (E u(x + J) - u), for jumps that land on the mesh. Düring and Pitkin (arXiv:1710.05542) too keep
    the integral explicit in a compact scheme."""

    def __init__(self, jumps: Jumps, x: Axis, grid: Grid, is_transposed: bool = False) -> None:
        self._rates, self._is_transposed = jumps.intensity * inner_columns(grid), is_transposed
        factors = jump_factors(x, jumps)
        factors = [matrix.T.tocsr() for matrix in reversed(factors)] if is_transposed else factors
        self._mean = RowOperator(grid.x_lines, factors, grid.traffic)

    def after_jump(self, u: Array) -> Array:
        """E u(x + J), valid until the next call. Collective."""
        return self._mean.apply(u)

    def add(self, scale: float, u: Array, out: Array) -> None:
        if self._is_transposed:
            leaving = scale * self._rates * u
            out += self.after_jump(leaving)
            out -= leaving
        else:
            pointwise.add_difference(scale, self._rates, self.after_jump(u), u, out)


def resample_x(grid: Grid, values: Array, columns: np.ndarray, weights: Array) -> Array:
    """This rank's share of the field whose column n is the sum of weights[n] values[:, columns[n]].

    The new field has the same rows and the same layout of ranks. Collective.
    """
    comm, ends = grid.x_lines.comm, np.cumsum([0, *shares(len(columns), grid.layout[0])]).tolist()
    mine = slice(ends[comm.rank], ends[comm.rank + 1])
    columns, weights = columns[mine], weights[mine]
    wanted = slice(int(columns.min()), int(columns.max()) + 1)
    near = fetch_block(comm, values, (grid.rows, grid.columns), (grid.rows, wanted))
    found = np.zeros((grid.shape[0], len(columns)))
    for column, weight in zip(columns.T - wanted.start, weights.T):
        found += weight * near[:, column]
    return found
