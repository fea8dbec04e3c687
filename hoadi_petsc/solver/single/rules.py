"""What a contract does to the solution around each step."""

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.kernels import pointwise
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.problem.option import SAME_TIME


class Rule:
    """Acts on this rank's nodes only. `state` is what a checkpoint must keep."""

    def __init__(self) -> None:
        self.state: dict[str, Array] = {}

    def begin(self, times: Array, dt: float) -> None:
        """Equal steps follow. Step k will end at calendar time times[k]."""

    def drive(self, k: int, u: Array, residual: Array) -> None:
        """Add to the step's explicit change of u."""

    def settle(self, k: int, u: Array) -> None:
        """Act on u after the step."""


def date_reached(dates: Array, times: Array, maturity: float) -> float | None:
    """The date on which these equal steps end, if they end on one."""
    gaps = np.abs(dates - times[-1])
    return float(dates[gaps.argmin()]) if (gaps <= SAME_TIME * maturity).any() else None


class DirichletEdges(Rule):
    def __init__(self, claim: Claim, x: Axis, grid: Grid) -> None:
        super().__init__()
        self._claim, self._x = claim, x
        self._sides = (not grid.x_lines.has_before, not grid.x_lines.has_after)

    def begin(self, times: Array, dt: float) -> None:
        self._targets = self._claim.edge_values(self._x, times)

    def drive(self, k: int, u: Array, residual: Array) -> None:
        pointwise.aim_edges(u, self._targets, k, *self._sides, residual)
