"""The distributed operator that the HV step works with: apply F, or solve one direction."""

import math

from hoadi_petsc.discrete.operator import Coefficients, explicit_stencil
from hoadi_petsc.kernels import stencil
from hoadi_petsc.parallel.compact_rows import v_rows, x_rows
from hoadi_petsc.parallel.extrapolated_ends import ExtrapolatedEnds
from hoadi_petsc.parallel.grid import Field, Grid
from hoadi_petsc.parallel.implicit import ImplicitStage
from hoadi_petsc.parallel.runtime import SETUP, STENCIL
from hoadi_petsc.problem.settings import Settings


class SplitOperator:
    """All methods are collective."""

    def __init__(self, grid: Grid, settings: Settings, spare: Field) -> None:
        """`spare` is overwritten by `prepare`, and by nothing else."""
        self._grid, self._order = grid, settings.order
        self._extrapolates = settings.mesh == "uniform"
        self._scratch = (grid.scratch_field(), spare)
        self.x_stage = ImplicitStage(grid, grid.x_lines, settings.solver, self._scratch)
        self.v_stage = ImplicitStage(grid, grid.v_lines, settings.solver, self._scratch)
        self._ends: ExtrapolatedEnds | None = None
        self._coefficients: Coefficients | None = None
        self._weight = math.nan

    def prepare(self, coefficients: Coefficients, weight: float) -> None:
        """Get ready for steps with phi dt = weight. Factorises only if something has changed."""
        # Equal periods differ by rounding. The step keeps its order whatever the implicit weight is.
        weight = float(f"{weight:.11e}")
        if coefficients is self._coefficients and weight == self._weight:
            return
        grid = self._grid
        self._coefficients, self._weight = coefficients, weight
        with SETUP:
            self._stencil = explicit_stencil(coefficients, self._order, grid.rows, grid.columns)
            self.x_stage.factorise(x_rows(coefficients, self._order, grid), weight)
            self.v_stage.factorise(v_rows(coefficients, self._order, grid, self._extrapolates), weight)
            if self._extrapolates:
                self._ends = ExtrapolatedEnds(grid, self.v_stage, self._scratch)

    def apply(self, scale: float, u: Field, out: Field) -> None:
        """out = scale F(u)."""
        self._apply(scale, u, False, out)

    def correct(self, scale: float, d: Field, out: Field) -> None:
        """out += scale F(d) - d."""
        self._apply(scale, d, True, out)

    def _apply(self, scale: float, u: Field, correct: bool, out: Field) -> None:
        ghosted, tables = self._grid.with_ghosts(u), self._stencil
        with STENCIL:
            stencil.apply_operator(
                ghosted, tables.by_column, tables.by_row, tables.differences, scale, correct, out.values
            )

    def solve_x(self, source: Field, out: Field) -> None:
        self.x_stage.solve(source, out)

    def solve_v(self, source: Field, out: Field) -> None:
        self.v_stage.solve(source, out)
        if self._ends:
            self._ends.impose(out)
