"""The distributed operator that the HV step works with: apply F, or solve one direction."""

import math
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Method
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.operator import Coefficients
from hoadi_petsc.kernels import stencil
from hoadi_petsc.kernels.simd import WIDTH
from hoadi_petsc.parallel.compact_rows import v_rows, x_rows
from hoadi_petsc.parallel.grid import Field, Grid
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
        self._weight = math.nan
        self._jumps: JumpIntegral | None = None

    def prepare(self, coefficients: Coefficients, weight: float, jumps: JumpIntegral | None = None) -> None:
        """Get ready for steps with phi dt = weight. Factorises only if something has changed."""
        self._jumps = jumps
        # Equal periods differ by rounding. The step keeps its order whatever the implicit weight is.
        weight = float(f"{weight:.11e}")
        if coefficients is self._coefficients and weight == self._weight:
            return
        grid, is_new = self._grid, coefficients is not self._coefficients
        self._coefficients, self._weight = coefficients, weight
        with SETUP:
            if is_new:
                self._stencil = explicit_stencil(coefficients, self._order, grid)
                self._x_rows = x_rows(coefficients, self._order, grid)
                self._v_rows = v_rows(coefficients, self._order, grid, self._extrapolates)
            self.x_stage.factorise(self._x_rows, weight)
            self.v_stage.factorise(self._v_rows, weight)
            if self._extrapolates:
                self._ends = ExtrapolatedEnds(grid, self.v_stage, self._scratch)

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
