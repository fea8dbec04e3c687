"""One matrix applied to every row of a field, whose columns may be spread over ranks."""

from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel.lines import Lines
from hoadi_petsc.parallel.runtime import LINE_EXCHANGE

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
