"""The compact operators A and B on one rank's nodes, with their boundary rows, and the Mat that holds B - weight A."""

from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.operator import Coefficients
from hoadi_petsc.kernels import compact
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.lines import Lines
from hoadi_petsc.parallel.runtime import PETSc

_ONE_LINE = np.array([[1.0, 0.0]])


class Rows(NamedTuple):
    """A and B as in `kernels.compact`. One line may stand for all; A is then times `scale[row of the grid]`."""

    a: Array
    b: Array
    scale: Array


def x_rows(c: Coefficients, order: int, grid: Grid) -> Rows:
    """The two Dirichlet columns get the identity."""
    variance, parts = c.variance[grid.rows], (c.x_diffusion, c.x_convection, c.x_metric)
    if c.carry == 0:  # then F1 is the variance times one operator
        return Rows(*_inner_rows(grid.x_lines, parts, _ONE_LINE, order), variance)
    factors = np.column_stack([variance, np.full_like(variance, c.carry)])
    return Rows(*_inner_rows(grid.x_lines, parts, factors, order), np.ones_like(variance))


def v_rows(c: Coefficients, order: int, grid: Grid, extrapolated: bool) -> Rows:
    """One column stands for all. It leaves the constant Dirichlet columns as they are."""
    lines, drift = grid.v_lines, c.v_convection
    a, b = _inner_rows(lines, (c.v_diffusion, drift, drift), _ONE_LINE, order)
    if not extrapolated and not lines.has_before:
        a[1, 0, 0], b[1, 0, 0] = bottom_row(c, order)
    if not extrapolated and not lines.has_after:
        a[0, 0, -1] = -2 * drift[-1]  # upwind, doubled for the reason in `compact_rows`
    return Rows(a, b, np.ones(lines.length))


def bottom_row(c: Coefficients, order: int) -> tuple[float, float]:
    """The weights of A and B on the second node, in the row about which the solution is even.

    A (u1 - u0) = (1 - B) g0 + B g1 is exact for s^2 and, at fourth order, for s^4.
    """
    (here, a), b = c.v_diffusion[:2].tolist(), float(c.v_convection[1])
    share = here / max(here + 5 * a + b, 2 * here) if here and order == 4 else 0.0
    return 2 * ((1 - share) * here + share * (a + b)), share


def _inner_rows(lines: Lines, parts: tuple[Array, Array, Array], factors: Array, order: int) -> tuple[Array, Array]:
    """Compact rows, with A = 0 and B = 1 at the ends of the domain."""
    shape = (2, len(factors), lines.length)
    a, b = np.empty(shape), np.empty(shape)
    compact.compact_rows(*parts, factors, order == 4, a, b, lines.owned.start)
    return a, b


class LineMatrix:
    """The Mat works on our CSR arrays in place: three entries a row, where the DMDA's own would hold 25."""

    def __init__(self, grid: Grid, lines: Lines) -> None:
        self._grid, self._lines = grid, lines
        size = grid.shape[0] * grid.shape[1]
        own = self._own_pattern()
        self._own = np.zeros(own[1].size)
        if grid.comm.size == 1:
            self._foreign = np.zeros(0)
            csr: tuple = (*own, self._own)
        else:
            foreign = self._foreign_pattern()
            self._foreign = np.zeros(foreign[1].size)
            csr = ((*own, self._own), (*foreign, self._foreign))
        sizes = (size, grid.nodes[0] * grid.nodes[1])
        self.mat = grid.keep(PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=grid.comm))

    def assemble(self, rows: Rows, weight: float) -> None:
        """Make the matrix B - weight A. Collective."""
        lines, (a, b, scale) = self._lines, rows
        place = (lines.along_x, *self._grid.shape, lines.has_before, lines.has_after)
        compact.fill_matrix(a, b, weight, scale, *place, self._own, self._foreign)
        self.mat.assemble()

    def _own_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        shape, lines = self._grid.shape, self._lines
        stride = 1 if lines.along_x else shape[1]
        # The entries of one row of the grid, from which those of the others differ by a constant.
        first_row = np.add.outer(np.arange(shape[1]), [-stride, 0, stride]).astype(PETSc.IntType)
        offsets = np.arange(0, shape[0] * shape[1], shape[1], dtype=PETSc.IntType)[:, None]
        if lines.along_x:
            columns = (offsets + first_row.ravel()[1:-1]).ravel()
        else:
            blocks = (first_row[:, 1:], offsets[1:-1] + first_row.ravel(), offsets[-1] + first_row[:, :2])
            columns = np.concatenate(blocks, axis=None)
        counts = np.full(shape, 3, dtype=PETSc.IntType)
        lines.by_line(counts)[:, 0] = lines.by_line(counts)[:, -1] = 2
        return _row_starts(counts), columns

    def _foreign_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        lines = self._lines
        sides = np.array([lines.has_before, lines.has_after])
        counts = np.zeros(self._grid.shape, dtype=np.int8)
        lines.by_line(counts)[:, [0, -1]] = sides
        indices = self._grid.indices_beyond(lines)[:, sides]
        return _row_starts(counts), lines.by_line(indices).flatten()


def _row_starts(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(counts.size + 1, dtype=PETSc.IntType)
    np.cumsum(counts, dtype=PETSc.IntType, out=starts[1:])
    return starts
