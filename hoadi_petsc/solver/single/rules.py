"""What a contract does to the solution around each step: boundary values and early exercise."""

from collections.abc import Sequence

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.schedule import exercise_dates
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


class AmericanExercise(Rule):
    """The operator splitting of Ikonen and Toivanen (2004).

    The step takes the last multiplier of the constraint as a source, and is then projected.
    """

    def __init__(self, claim: Claim, x: Axis, grid: Grid) -> None:
        super().__init__()
        self._claim = claim
        spot = claim.spot(x.nodes[grid.columns], 0.0)
        self._parts = np.array([claim.problem.option.pays(spot), spot])
        self._multiplier = self.state["multiplier"] = np.zeros(grid.shape)

    def begin(self, times: Array, dt: float) -> None:
        self._weights, self._dt = self._claim.exercise_weights(times), dt

    def drive(self, k: int, u: Array, residual: Array) -> None:
        pointwise.add_scaled(self._dt, self._multiplier, residual)

    def settle(self, k: int, u: Array) -> None:
        pointwise.exercise_continuously(self._parts, self._weights[k], self._dt, self._multiplier, u)


class BermudanExercise(Rule):
    def __init__(self, claim: Claim, x: Axis, grid: Grid) -> None:
        super().__init__()
        self._claim = claim
        self._spot = claim.spot(x.nodes[grid.columns], 0.0)
        self._dates = np.array(exercise_dates(claim.problem))
        # On a barrier the option is already dead.
        alive = np.ones(x.nodes.size, dtype=bool)
        alive[[0, -1]] = np.logical_not(claim.domain.barriers)
        self._alive = alive[grid.columns]

    def begin(self, times: Array, dt: float) -> None:
        self._end = float(times[-1])
        gaps = np.abs(self._dates - self._end)
        is_date = self._end > 0 and (gaps <= SAME_TIME * self._claim.problem.option.maturity).any()
        self._exercise_step = times.size - 1 if is_date else None

    def settle(self, k: int, u: Array) -> None:
        if k == self._exercise_step:
            np.maximum(u, self._claim.exercise_value(self._spot, self._end), out=u, where=self._alive)


def rules_for(claim: Claim, x: Axis, grid: Grid) -> Sequence[Rule]:
    """The edges come last, so that they have the last word on their columns."""
    exercise = {"american": AmericanExercise, "bermudan": BermudanExercise}.get(claim.problem.option.exercise)
    return [kind(claim, x, grid) for kind in (exercise, DirichletEdges) if kind]
