"""The distributed operator that the HV step works with: apply F, or solve one direction; or their transposes."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Method
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.operator import Coefficients
from hoadi_petsc.kernels import stencil, transposed
from hoadi_petsc.kernels.simd import WIDTH
from hoadi_petsc.parallel.compact_rows import v_rows, x_rows
from hoadi_petsc.parallel.grid import Field, Grid, aligned_zeros
from hoadi_petsc.parallel.implicit import ExtrapolatedEnds, ImplicitStage
from hoadi_petsc.parallel.row_product import JumpIntegral, inner_columns
from hoadi_petsc.parallel.runtime import SETUP, STENCIL

# By order: the weights of the second, the first and less the fourth difference, on the nodes -2, -1, +1 and +2 away.
_WEIGHTS = {
    4: np.array([[-1, 16, 16, -1], [1, -8, 8, -1], [-12, 48, 48, -12]]) / 12,
    2: np.array([[0, 2, 2, 0], [0, -1, 1, 0], [0, 0, 0, 0]]) / 2,
}


class Stencil(NamedTuple):
    """The explicit operator on one rank's nodes, as the kernels read it.

    by_column: F1's weights on the columns -2, -1, +1 and +2 away, without the variance and the carry, and F0's factor
    in x times the nearer weight of the first difference. All five are zero on the two Dirichlet columns.
    by_row: for each row, F2's weights on the rows -2, -1, +1 and +2 away; mixed times that nearer weight; the ratio
    of the farther weight to it; the carry; and the variance.
    upwinding: [row, column], the weight of the fourth difference in x, up to the last row that has any.
    convection: the carry's weights on the nearer and the farther columns, if it has its own. It shares those of F0
    unless a leverage scales them.
    """

    by_column: Array
    by_row: Array
    upwinding: Array | None
    convection: Array | None


def explicit_stencil(c: Coefficients, order: int, grid: Grid) -> Stencil:
    """Central differences. Where the cell Péclet number |b|/a passes 2 they are biased upwind, by the excess.

    Central differences alone damp nothing there, and what the boundaries reflect can grow.
    """
    weights, rows, columns = _WEIGHTS[order], grid.rows, grid.columns
    of_mixed, shared_carry = (c.x_metric, c.carry) if c.leverage is None else (c.x_metric * c.leverage, 0.0)
    by_column, by_row = np.empty(5 * WIDTH * -(-grid.shape[1] // WIDTH)), np.empty((grid.shape[0], 8))
    calm = stencil.fill_by_column(
        c.x_diffusion, c.x_convection, c.x_metric, of_mixed, weights, columns.start, by_column
    )
    upwind = np.full(c.variance.size, c.upwind[1])
    stencil.fill_by_row(
        c.v_diffusion, c.v_convection, c.mixed, c.variance, shared_carry, upwind, weights, rows.start, by_row
    )
    upwinding = convection = None
    if (
        order == 4
        and (c.carry or calm <= 0)
        and (biased := np.flatnonzero(abs(c.carry) > c.variance[rows] * calm)).size
    ):
        v = c.variance[rows][: biased[-1] + 1, None]
        drift = v * c.x_convection[columns] + c.carry * c.x_metric[columns]
        upwinding = c.upwind[0] * inner_columns(grid) * np.maximum(np.abs(drift) - 2 * v * c.x_diffusion[columns], 0.0)
    if c.carry != shared_carry:
        convection = np.outer(weights[1, 2:], c.carry * c.x_metric[columns] * inner_columns(grid))
    return Stencil(by_column, by_row, upwinding, convection)


class TransposedStencil(NamedTuple):
    """The same operator, for the kernel of its transpose, which needs it on the ghost nodes too.

    by_column: F1's diffusion, convection and metric, and F0's factor in x, on padded rows; zero on the edge columns.
    by_row: as in `Stencil`, from four rows below this rank's to four above; zero outside the domain.
    differences: the second difference's nearer and farther weight, those of the first, and the upwind bias in x.
    ghosts: for the two ghost rows below and the two above, the weights of the five rows at that end, and then 1. All
    are zero where a neighbour owns the row.
    """

    by_column: Array
    by_row: Array
    differences: Array
    ghosts: Array


# The farther and the nearer ghost row, as `kernels.stencil` makes them.
_EXTRAPOLATED = np.array([[15.0, -40, 45, -24, 5, 1], [5, -10, 10, -5, 1, 1]])
_MIRRORED = np.array([[0.0, 0, 1, 0, 0, 1], [0, 1, 0, 0, 0, 1]])


def transposed_stencil(c: Coefficients, order: int, grid: Grid, mirrors: bool) -> TransposedStencil:
    weights, rows, columns, (width, height) = _WEIGHTS[order], grid.rows, grid.columns, grid.nodes
    by_column = aligned_zeros(4, transposed.padded_size(grid.shape[1]))
    first, stop = max(columns.start - 2, 1), min(columns.stop + 2, width - 1)
    of_mixed = c.x_metric if c.leverage is None else c.x_metric * c.leverage
    for row, part in zip(by_column, (c.x_diffusion, c.x_convection, c.x_metric, of_mixed)):
        row[WIDTH + first - columns.start : WIDTH + stop - columns.start] = part[first:stop]

    by_row, first, stop = np.zeros((grid.shape[0] + 8, 8)), max(rows.start - 2, 0), min(rows.stop + 2, height)
    inside, upwind = by_row[4 + first - rows.start : 4 + stop - rows.start], np.full(height, c.upwind[1])
    stencil.fill_by_row(c.v_diffusion, c.v_convection, c.mixed, c.variance, c.carry, upwind, weights, first, inside)

    below, above = _MIRRORED if mirrors else _EXTRAPOLATED, _EXTRAPOLATED[::-1]
    ghosts = np.concatenate([below * (rows.start == 0), above * (rows.stop == height)])
    return TransposedStencil(by_column, by_row, np.append(weights[:2, 2:], c.upwind[0] * (order == 4)), ghosts)


class SplitOperator:
    """All methods are collective."""

    def __init__(self, grid: Grid, method: Method, scratch: tuple[Field, Field]) -> None:
        """`scratch` is overwritten by `prepare`, and by nothing else."""
        self._grid, self._order = grid, method.order
        self._extrapolates = not method.closed_ends
        self._scratch = scratch
        self.x_stage = ImplicitStage(grid, grid.x_lines, method.solver, self._scratch)
        self.v_stage = ImplicitStage(grid, grid.v_lines, method.solver, self._scratch)
        self._ends: ExtrapolatedEnds | None = None
        self._coefficients: Coefficients | None = None
        self._weight, self._is_transposed = math.nan, False
        self._jumps: JumpIntegral | None = None

    def prepare(
        self, coefficients: Coefficients, weight: float, jumps: JumpIntegral | None = None, is_transposed: bool = False
    ) -> None:
        """Get ready for steps with phi dt = weight, or for their transposes, which take the transposed `jumps`.

        Factorises only if something has changed.
        """
        self._jumps = jumps
        # Equal periods differ by rounding. The step keeps its order whatever the implicit weight is.
        weight = float(f"{weight:.11e}")
        grid, is_new = self._grid, coefficients is not self._coefficients or is_transposed != self._is_transposed
        if not is_new and weight == self._weight:
            return
        self._coefficients, self._weight, self._is_transposed = coefficients, weight, is_transposed
        with SETUP:
            if is_new and is_transposed:
                self._transposed = transposed_stencil(coefficients, self._order, grid, not self._extrapolates)
            elif is_new:
                self._stencil = explicit_stencil(coefficients, self._order, grid)
            if is_new:
                self._x_rows = x_rows(coefficients, self._order, grid)
                self._v_rows = v_rows(coefficients, self._order, grid, self._extrapolates)
            self.x_stage.factorise(self._x_rows, weight, is_transposed)
            if self._extrapolates:  # the ends are made of the responses of the matrix itself
                self.v_stage.factorise(self._v_rows, weight)
                self._ends = ExtrapolatedEnds(grid, self.v_stage, self._scratch)
            if is_transposed or not self._extrapolates:
                self.v_stage.factorise(self._v_rows, weight, is_transposed)

    def apply(self, scale: float, u: Field, out: Field, correct: bool = False) -> None:
        """out = scale F(u)."""
        (ends, sides), tables, values = self._grid.ghosts_of(u, not self._extrapolates), self._stencil, u.values
        with STENCIL:
            stencil.apply_operator(values, ends, sides, tables.by_column, tables.by_row, scale, correct, out.values)
            if tables.upwinding is not None:
                stencil.add_upwinding(values, sides, tables.upwinding, scale, out.values)
            if tables.convection is not None:
                stencil.add_convection(values, sides, tables.convection, scale, out.values)
        if self._jumps:
            self._jumps.add(scale, values, out.values)

    def correct(self, scale: float, d: Field, out: Field) -> None:
        """out += scale F(d) - d."""
        self.apply(scale, d, out, True)

    def solve_x(self, source: Field, out: Field) -> None:
        self.x_stage.solve(source, out)

    def solve_v(self, source: Field, out: Field) -> None:
        self.v_stage.solve(source, out)
        if self._ends:
            self._ends.impose(out)

    def add_transposed(self, scale: float, p: Field, out: Field, correct: bool = False) -> None:
        """out += scale F^T p, less p if `correct`."""
        (ends, sides), lines = self._grid.ghosts_of(p, True), self._grid.x_lines
        edges = not lines.has_before, not lines.has_after
        with STENCIL:
            transposed.add_transposed(
                p.values, ends, sides, *self._transposed, *edges, scale, correct, self._shares, out.values
            )
        if self._jumps:
            self._jumps.add(scale, p.values, out.values)

    def solve_x_transposed(self, source: Field, out: Field) -> None:
        self.x_stage.solve_transposed(source, self._between, out)

    def solve_v_transposed(self, source: Field, out: Field) -> None:
        if self._ends:
            self._ends.impose_transposed(source, out)
        self.v_stage.solve_transposed(out if self._ends else source, self._between, out)

    @cached_property
    def _between(self) -> Field:
        """Made late, so that a backward march does not pay for it."""
        return Field(self._grid)

    @cached_property
    def _shares(self) -> Array:
        return aligned_zeros(5, transposed.padded_size(self._grid.shape[1]))
