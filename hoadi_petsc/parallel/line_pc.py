"""A PETSc preconditioner that solves a matrix of independent tridiagonal lines exactly."""

import math
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.kernels import partition, tridiagonal
from hoadi_petsc.kernels.simd import WIDTH
from hoadi_petsc.parallel.grid import Field, Grid, aligned_zeros
from hoadi_petsc.parallel.layout import NEGLIGIBLE, neighbour_rounds
from hoadi_petsc.parallel.lines import Lines
from hoadi_petsc.parallel.runtime import MPI


class InterfaceSystem:
    """Joins the pieces of lines that cross ranks, in the terms of `kernels.partition`. Collective on those ranks.

    Arrays are [first or last node of the piece, line].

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
        """Two neighbours solve for their interface, taking those beyond from the round before."""
        owed, amounts = self._ends, self._amounts
        at_first = owed.copy() if self.rounds > 1 else owed
        for rounds_left in reversed(range(self.rounds)):
            partition.solve_between_neighbours(self._lines.ends.swap(), self._returned, self._gain, owed, amounts)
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


class LinePC:
    """The context of a PC of type `python`, which applies M^-1 B in one sweep. It leaves B out unless `applies_b`.

    It reads the bands of M by three products with a colouring. The v-lines must all be equal, and are factorised once.

    Lines that cross ranks are joined by the partition method of `kernels.partition`.

    A march goes one way, so the PC holds one set of factors: those of M^T if it `is_transposed` when it is set up.
    """

    def __init__(self, grid: Grid, lines: Lines, scratch: tuple[Field, Field]) -> None:
        self._lines, self._scratch = lines, scratch
        self._shape, self._arrays = grid.shape, grid.arrays
        self._distinct, self._lanes = (lines.count, tridiagonal.LANES) if lines.along_x else (1, 1)
        self._solve = tridiagonal.solve_rows if lines.along_x else tridiagonal.solve_columns
        self._factors = aligned_zeros(3, -(-self._distinct // self._lanes), lines.length * self._lanes)
        self._b = self._identity = aligned_zeros(2, 1, lines.length * self._lanes)
        self._given_b: Array | None = None
        self._work = aligned_zeros((tridiagonal.LANES if lines.along_x else 3) * (grid.shape[1] // WIDTH + 1) * WIDTH)
        self.interface: InterfaceSystem | None = None
        self.applies_b = self.is_transposed = False

    def setUp(self, pc: Any) -> None:
        lines, (coloured, product), matrix = self._lines, self._scratch, pc.getOperators()[1]
        for colour in range(3):
            first = (colour - lines.owned.start) % 3
            tridiagonal.set_colour(lines.along_x, first, coloured.values)
            (matrix.multTranspose if self.is_transposed else matrix.mult)(coloured.vec, product.vec)
            tridiagonal.read_colour(product.values, lines.along_x, first, self._factors)
        couplings = self._at_ends(self._factors[0], self._factors[2]) if lines.pieces > 1 else None
        tridiagonal.factor_lines(self._lanes, self._factors)
        if couplings is not None:
            self.interface = InterfaceSystem(lines, couplings, self._spikes())

    def set_weights(self, b: Array) -> None:
        """B, as in `kernels.compact`. Collective, after the set-up."""
        if b is not self._given_b:
            shape = (2, -(-b.shape[1] // self._lanes), self._factors.shape[2])
            if self._b is self._identity or self._b.shape != shape:
                self._b = aligned_zeros(*shape)
            tridiagonal.interleave(b, self._b)
            self._given_b = b
        if self.interface:
            self.interface.set_weights(np.array([b[0, :, 0], b[1, :, -1]]))

    def apply(self, pc: Any, rhs: Any, solution: Any) -> None:
        assert not self.is_transposed
        self._sweep(rhs, solution, self.applies_b)

    def applyTranspose(self, pc: Any, rhs: Any, solution: Any) -> None:
        """M^-T alone, since B^T comes after it."""
        assert self.is_transposed
        self._sweep(rhs, solution, False)

    def _sweep(self, rhs: Any, solution: Any, applies_b: bool) -> None:
        try:  # on a coarse grid, asking a Vec for its array takes as long as the sweep
            source, out = self._arrays[rhs.handle], self._arrays[solution.handle]
        except KeyError:  # the work vectors of an iterative KSP
            source, out = rhs.array_r.reshape(self._shape), solution.array.reshape(self._shape)
        if self.interface and applies_b:
            self.interface.begin(source)
        self._solve(self._factors, self._b if applies_b else self._identity, source, self._work, out)
        if self.interface:
            self.interface.finish(out)

    def view(self, pc: Any, viewer: Any) -> None:
        direction = "x" if self._lines.along_x else "v"
        viewer.printfASCII(f"line: tridiagonal LU in {direction}, each line on {self._lines.pieces} rank(s)\n")

    @property
    def rounds(self) -> int:
        """Of messages between neighbours in a solve; 0 if there are none, or an all-to-all instead."""
        return self.interface.rounds if self.interface else 0

    def spike_length(self) -> float:
        """Over how many nodes a spike dies out, where it fades most slowly on this rank."""
        lower, _, upper = self._factors
        slowest = max(abs(extreme) for part in (lower, upper) for extreme in (part.min(), part.max()))
        return float(np.log(NEGLIGIBLE) / np.log(np.clip(slowest, NEGLIGIBLE, 1 - 1e-9)))

    def _at_ends(self, lower: Array, upper: Array) -> Array:
        """[first or last node, line] of two tables along the lines."""
        return np.array([lower[:, : self._lanes], upper[:, -self._lanes :]]).reshape(2, -1)[:, : self._distinct]

    def _spikes(self) -> Array:
        lines = self._lines
        shape = (lines.count, lines.length) if lines.along_x else (lines.length, 1)
        spikes = np.zeros((2, *shape))
        for spike, end, has_neighbour in zip(spikes, (0, -1), (lines.has_before, lines.has_after)):
            if has_neighbour:
                lines.by_line(spike)[:, end] = -1.0
                self._solve(self._factors, self._identity, spike, self._work, spike)
        return spikes.reshape(2, self._distinct, lines.length)
