"""What a contract does to the solution around each step."""

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.kernels import pointwise
from hoadi_petsc.parallel.grid import Grid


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


class DirichletEdges(Rule):
    def __init__(self, claim: Claim, x: Axis, grid: Grid) -> None:
        super().__init__()
        self._claim, self._x = claim, x
        inside = ((0, grid.x_lines.has_before), (-1, grid.x_lines.has_after))
        self._sides = [side for side, is_inside in inside if not is_inside]

    def begin(self, times: Array, dt: float) -> None:
        self._targets = [(side, self._claim.edge_values(side, self._x, times).tolist()) for side in self._sides]

    def drive(self, k: int, u: Array, residual: Array) -> None:
        for side, targets in self._targets:
            pointwise.aim_column(u, side, targets[k], residual)
