"""The ranks that share this rank's grid lines in one direction, and what they send each other."""

from dataclasses import dataclass

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel.runtime import LINE_EXCHANGE, MPI, Comm


@dataclass
class Traffic:
    """What this rank has sent to others."""

    messages: int = 0
    bytes: int = 0

    def add(self, messages: int, size: int) -> None:
        self.messages += messages
        self.bytes += size


class _Exchange:
    """Buffers [the rank before or the one after, ...] with requests that are made once."""

    def __init__(self, comm: Comm, neighbours: list[tuple[int, int]], shape: tuple[int, ...], traffic: Traffic) -> None:
        self.outgoing, self._incoming = np.zeros((2, 2, *shape))
        self._requests = [comm.Recv_init(self._incoming[side], rank) for side, rank in neighbours]
        self._requests += [comm.Send_init(self.outgoing[side], rank) for side, rank in neighbours]
        self._traffic, self._sent = traffic, (len(neighbours), len(neighbours) * self.outgoing[0].nbytes)

    def swap(self) -> Array:
        """The result is zero at the domain's edge, and valid until the next call."""
        if self._requests:
            with LINE_EXCHANGE:
                MPI.Prequest.Startall(self._requests)
                MPI.Request.Waitall(self._requests)
            self._traffic.add(*self._sent)
        return self._incoming

    def free(self) -> None:
        while self._requests:
            self._requests.pop().Free()


class Lines:
    """This rank's pieces of the rows (`along_x`) or of the columns. All methods are collective on `comm`."""

    def __init__(self, comm: Comm, along_x: bool, count: int, owned: slice, traffic: Traffic) -> None:
        self.comm, self.along_x, self.count, self.owned, self._traffic = comm, along_x, count, owned, traffic
        self.length = owned.stop - owned.start
        self.pieces = comm.size
        self.has_before, self.has_after = comm.rank > 0, comm.rank < comm.size - 1
        sides = ((0, comm.rank - 1), (1, comm.rank + 1))
        self._neighbours = [(side, rank) for side, rank in sides if 0 <= rank < comm.size]
        self.ends = _Exchange(comm, self._neighbours, (count,), traffic)
        self._others: dict[tuple[int, ...], _Exchange] = {}  # by shape

    def free(self) -> None:
        for exchange in (self.ends, *self._others.values()):
            exchange.free()

    def by_line(self, field: np.ndarray) -> np.ndarray:
        """A view of a [row, column] array as [line, node]."""
        return field if self.along_x else field.swapaxes(-1, -2)

    def _exchange(self, *shape: int) -> _Exchange:
        if shape not in self._others:
            self._others[shape] = _Exchange(self.comm, self._neighbours, shape, self._traffic)
        return self._others[shape]

    def halo(self, field: Array, width: int) -> Array:
        """The neighbours' nearest values, [before or after, line, node], as `_Exchange.swap` returns them."""
        exchange = self._exchange(self.count, width)
        for side, _ in self._neighbours:
            lines = self.by_line(field)
            exchange.outgoing[side] = lines[:, -width:] if side else lines[:, :width]
        return exchange.swap()

    def swap(self, outgoing: Array) -> Array:
        """What the neighbours give for this, in a new array. Both are [the rank before or the one after, ...]."""
        exchange = self._exchange(*outgoing.shape[1:])
        exchange.outgoing[:] = outgoing
        return exchange.swap().copy()

    def deal(self, outgoing: Array, incoming: Array) -> None:
        """Send an equal part of `outgoing` to each rank of the line."""
        with LINE_EXCHANGE:
            self.comm.Alltoall(outgoing, incoming)
        self._traffic.add(self.pieces - 1, outgoing.nbytes // self.pieces * (self.pieces - 1))

    def add_up(self, values: Array) -> None:
        """Sum over the ranks of the line, in place."""
        if self.pieces > 1:
            with LINE_EXCHANGE:
                self.comm.Allreduce(MPI.IN_PLACE, values)
            self._traffic.add(2, 2 * values.nbytes)
