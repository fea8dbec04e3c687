"""A PETSc preconditioner that solves a matrix of independent tridiagonal lines exactly."""

from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.kernels import partition, tridiagonal
from hoadi_petsc.kernels.tridiagonal import LANES
from hoadi_petsc.parallel.grid import Field, Grid
from hoadi_petsc.parallel.lines import Lines

# Spike values below this are far under the rounding of the solve. Where they begin depends on the
# matrix: with long steps on a fine grid, nowhere.
_NEGLIGIBLE = 1e-22


class LinePC:
    """The context of a PC of type `python`. The v-lines must all be equal, and are factorised once.

    Lines that cross ranks are joined by the partition method of `kernels.partition`. Their interface
    systems are dealt out among the ranks of the line, so a rank's traffic does not grow with their number.
    """

    def __init__(self, grid: Grid, lines: Lines, scratch: tuple[Field, Field]) -> None:
        self._lines, self._scratch = lines, scratch
        self._shape, self._arrays = grid.shape, grid.arrays
        self._distinct = lines.count if lines.along_x else 1
        self._sweep = tridiagonal.sweep_rows if lines.along_x else tridiagonal.sweep_columns
        groups = -(-self._distinct // LANES)
        self._down = np.empty((groups, lines.length, 2 * LANES))
        self._up = np.empty((groups, lines.length, LANES))

    def setUp(self, pc: Any) -> None:
        bands = self._read_bands(pc.getOperators()[1])
        tridiagonal.factor_lines(bands, self._down, self._up)
        if self._lines.pieces > 1:
            self._join_pieces(bands)

    def apply(self, pc: Any, rhs: Any, solution: Any) -> None:
        lines = self._lines
        try:  # on a coarse grid, asking a Vec for its array takes as long as the sweep
            source, out = self._arrays[rhs.handle], self._arrays[solution.handle]
        except KeyError:  # the work vectors of an iterative KSP
            source, out = rhs.array_r.reshape(self._shape), solution.array.reshape(self._shape)
        self._sweep(self._down, self._up, source, out)
        if lines.pieces > 1:
            partition.collect_ends(out, lines.along_x, self._ends)
            lines.deal(self._ends, self._dealt)
            partition.solve_interface(self._tips, self._interface, self._dealt)
            lines.deal(self._dealt, self._ends)
            partition.subtract_spikes(self._spikes, *self._gap, self._ends, lines.along_x, out)

    def view(self, pc: Any, viewer: Any) -> None:
        direction = "x" if self._lines.along_x else "v"
        viewer.printfASCII(f"line: tridiagonal LU in {direction}, each line on {self._lines.pieces} rank(s)\n")

    def _read_bands(self, matrix: Any) -> Array:
        """[lower, diagonal or upper, line, node], from products with every third node set to 1.

        A row touches exactly one such node, so each product shows one of its three entries.
        """
        lines, (comb, product) = self._lines, self._scratch
        bands = np.empty((3, self._distinct, lines.length))
        for colour in range(3):
            first = colour - lines.owned.start
            comb.values.fill(0.0)
            lines.by_line(comb.values)[:, first % 3 :: 3] = 1.0
            matrix.mult(comb.vec, product.vec)
            for band in range(3):
                nodes = slice((first + 1 - band) % 3, None, 3)
                bands[band, :, nodes] = lines.by_line(product.values)[: self._distinct, nodes]
        return bands

    def _join_pieces(self, bands: Array) -> None:
        lines = self._lines
        self._spikes = np.empty((2, self._distinct, lines.length))
        for spike, band, end in ((self._spikes[0], 0, 0), (self._spikes[1], 2, -1)):
            coupling = np.zeros_like(spike)
            coupling[:, end] = bands[band, :, end]
            tridiagonal.sweep_rows(self._down, self._up, coupling, spike)
            spike[np.abs(spike) < _NEGLIGIBLE] = 0.0
        from_before, from_after = (np.flatnonzero(spike.any(axis=0)) for spike in self._spikes)
        start = int(from_before.max(initial=-1)) + 1
        self._gap = start, max(start, int(from_after.min(initial=lines.length)))
        each = -(-lines.count // lines.pieces)
        tips = np.zeros((lines.pieces * each, 4))
        tips[: lines.count] = np.hstack(list(self._spikes[:, :, [0, -1]]))
        self._tips = np.empty((lines.pieces, each, 4))
        lines.deal(tips, self._tips)
        self._interface = np.empty((lines.pieces, each, 3))
        partition.factor_interface(self._tips, self._interface)
        self._ends = np.zeros((lines.pieces * each, 2))
        self._dealt = np.empty((lines.pieces, each, 2))
