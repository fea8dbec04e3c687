"""Joining the pieces of tridiagonal lines that cross ranks. The terms are those of `kernels.partition`."""

import math

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.kernels import partition
from hoadi_petsc.parallel.layout import NEGLIGIBLE, neighbour_rounds
from hoadi_petsc.parallel.lines import Lines
from hoadi_petsc.parallel.runtime import MPI


class Joints:
    """Collective on the ranks of the lines. Arrays are [first or last node of the piece, line].

    Each round of messages between neighbours carries a piece's influence one rank further. That is exact once it
    has faded below rounding. Where it fades too slowly, the interface systems are dealt out among the ranks.
    """

    def __init__(self, lines: Lines, couplings: Array, spikes: Array) -> None:
        """`couplings` are the entries of M on the neighbours' nodes, and `spikes` is [2, line, node]."""
        self._lines, self._spikes = lines, spikes
        sizes = np.maximum(np.abs(couplings), 1.0)[:, :, None] * np.abs(spikes)
        spikes[sizes < NEGLIGIBLE] = 0.0
        from_before, from_after = (spikes[0] != 0)[:, ::-1], spikes[1] != 0
        start = np.where(from_before.any(axis=1), lines.length - from_before.argmax(axis=1), 0)
        stop = np.where(from_after.any(axis=1), from_after.argmax(axis=1), lines.length)
        self._spans = np.array([start, stop], dtype=np.intp)

        self._on_y = lines.swap(-couplings)
        self._on_g = np.zeros_like(self._on_y)
        self._ends, self._amounts = lines.ends.outgoing, np.zeros((2, lines.count))
        tips = self._on_y[None] * spikes[:, :, [0, -1]].swapaxes(1, 2)  # [spike, end, line]
        self._crossing, returning = tips[[1, 0], [0, 1]], tips[[0, 1], [0, 1]]
        self._returned = lines.swap(returning)
        self._gain = np.ascontiguousarray(1 / (1 - self._returned * returning))

        is_inner = lines.has_before and lines.has_after
        passed = float((sizes[[1, 0], :, [0, -1]] * np.abs(self._gain)).max()) * is_inner
        fading = lines.comm.allreduce(math.inf if math.isnan(passed) else 2 * passed, MPI.MAX)
        self.rounds = neighbour_rounds(fading, lines.pieces)
        if not self.rounds:
            self._deal_tips(tips)

    def set_weights(self, weights: Array) -> None:
        """The entries of B on the neighbours' nodes. One line may stand for all."""
        self._on_g = self._lines.swap(weights)

    def begin(self, g: Array) -> None:
        """Before a solve that applies B."""
        partition.add_ends(g, self._lines.along_x, self._on_g, self._ends)

    def finish(self, y: Array) -> None:
        """Turn the solution of this rank's pieces into that of the whole lines."""
        partition.add_ends(y, self._lines.along_x, self._on_y, self._ends)
        amounts = self._from_neighbours() if self.rounds else self._from_all()
        partition.subtract_spikes(self._spikes, self._spans, amounts, self._lines.along_x, y)
        self._ends.fill(0.0)

    def _from_neighbours(self) -> Array:
        """Two neighbours solve for their joint, taking the joints beyond from the round before."""
        owed, amounts = self._ends, self._amounts
        at_first = owed.copy() if self.rounds > 1 else owed
        for rounds_left in reversed(range(self.rounds)):
            partition.solve_joints(self._lines.ends.swap(), self._returned, self._gain, owed, amounts)
            if rounds_left:
                np.subtract(at_first, self._crossing * amounts[::-1], out=owed)
        return amounts

    def _deal_tips(self, tips: Array) -> None:
        """Each rank gets an equal part of the lines, so that its traffic does not grow with the ranks."""
        lines = self._lines
        each = -(-lines.count // lines.pieces)
        outgoing = np.zeros((lines.pieces * each, 4))
        outgoing[: lines.count] = tips.reshape(4, -1).T
        self._tips, self._interface = np.empty((lines.pieces, each, 4)), np.empty((lines.pieces, each, 3))
        lines.deal(outgoing, self._tips)
        partition.factor_interface(self._tips, self._interface)
        self._by_line, self._dealt = np.zeros((lines.pieces * each, 2)), np.empty((lines.pieces, each, 2))

    def _from_all(self) -> Array:
        lines = self._lines
        self._by_line[: lines.count] = self._ends.T
        lines.deal(self._by_line, self._dealt)
        partition.solve_interface(self._tips, self._interface, self._dealt)
        lines.deal(self._dealt, self._by_line)
        return self._by_line[: lines.count].T.copy()
