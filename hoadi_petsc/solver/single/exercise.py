"""Early exercise: by projection, on dates or after every step, or by operator splitting."""

from collections.abc import Sequence

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.schedule import Block, exercise_dates
from hoadi_petsc.kernels import pointwise, projection
from hoadi_petsc.kernels.projection import HALO
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.solver.single.boundary_record import BoundaryRecord, spots_with_halo
from hoadi_petsc.solver.single.rules import DirichletEdges, Rule


class _Exercise(Rule):
    """The obstacle g is the payoff's linear part. A price is never negative, so the payoff's kink adds nothing."""

    def __init__(self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__()
        self._claim, self._lines, self._record = claim, grid.x_lines, record
        option, spot = claim.problem.option, spots_with_halo(claim, x, grid)
        gain = (spot - claim.problem.reference_spot) * (1 if option.payoff == "call" else -1)
        self._parts = np.array([gain, spot, np.ones_like(spot)])
        self._gain = np.empty(spot.size)
        self._halo = np.zeros((2, grid.shape[0], HALO))
        self._edges = (HALO - grid.columns.start, HALO + x.nodes.size - 1 - grid.columns.start)

    def begin(self, times: Array, dt: float) -> None:
        self._times, self._dt, self._weights = times, dt, self._claim.exercise_weights(times)
        self._recorded = self._record.entries_at(times, dt) if self._record else {}

    def _obstacle(self, k: int, u: Array, is_projected: bool = False) -> Array:
        """g after step k. On the way it fills the halo, and records the boundary if that is due."""
        obstacle = self._weights[k] @ self._parts
        self._lines.fill_halo(u, self._halo)
        if self._record and k in self._recorded:
            self._record.enter(self._recorded[k], obstacle, self._halo, u, is_projected)
        return obstacle

    def _project(self, obstacle: Array, u: Array) -> None:
        projection.project(obstacle, self._halo, *self._edges, self._claim.problem.settings.smoothing, self._gain, u)


class ProjectedExercise(_Exercise):
    """American exercise as Bermudan exercise after every step, whose error goes as dt and dt^1.5.

    Today's projection is left out, so that what is interpolated and extrapolated has no kink. So are those of
    the first two steps, which would turn the ripples around the payoff's fresh kink into value.
    """

    def __init__(self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None, first_block: Block) -> None:
        super().__init__(claim, x, grid, record)
        whole_step = first_block.dt * (first_block.count if first_block.opens else 1)
        self._latest = first_block.start - 2.5 * whole_step

    def settle(self, k: int, u: Array) -> None:
        obstacle = self._obstacle(k, u)
        if 0 < self._times[k] < self._latest:
            self._project(obstacle, u)


class BermudanExercise(_Exercise):
    def __init__(self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__(claim, x, grid, record)
        self._dates = np.array(exercise_dates(claim.problem))
        # On a barrier the option is already dead.
        inside = (grid.x_lines.has_before, grid.x_lines.has_after)
        self._live_edges = [side for side in (0, -1) if not inside[side] and not claim.domain.barriers[side]]

    def begin(self, times: Array, dt: float) -> None:
        super().begin(times, dt)
        gaps = np.abs(self._dates - times[-1])
        is_date = times[-1] > 0 and (gaps <= SAME_TIME * self._claim.problem.option.maturity).any()
        self._exercise_step = times.size - 1 if is_date else None

    def settle(self, k: int, u: Array) -> None:
        if k == self._exercise_step:
            obstacle = self._obstacle(k, u)
            self._project(obstacle, u)
            for side in self._live_edges:
                np.maximum(u[:, side], obstacle[HALO:-HALO][side], out=u[:, side])


class AmericanExercise(_Exercise):
    """The operator splitting of Ikonen and Toivanen (2004): more accurate on one grid, but it extrapolates badly.

    The step takes the last multiplier of the constraint as a source, and is then projected.
    """

    def __init__(self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__(claim, x, grid, record)
        gain, spot, _ = self._parts[:, HALO:-HALO]
        self._own_parts = np.array([np.maximum(gain, 0.0), spot, np.ones_like(spot)])
        self._multiplier = self.state["multiplier"] = np.zeros(grid.shape)

    def drive(self, k: int, u: Array, residual: Array) -> None:
        pointwise.add_scaled(self._dt, self._multiplier, residual)

    def settle(self, k: int, u: Array) -> None:
        pointwise.exercise_continuously(self._weights[k] @ self._own_parts, self._dt, self._multiplier, u)
        if k in self._recorded:
            self._obstacle(k, u, is_projected=True)


def rules_for(
    claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None, extrapolated: Sequence[Block] = ()
) -> Sequence[Rule]:
    """`extrapolated` is the schedule of a solve that will be. The edges come last, to have the last word."""
    rules: list[Rule] = []
    if claim.problem.option.exercise == "bermudan":
        rules.append(BermudanExercise(claim, x, grid, record))
    elif claim.problem.option.exercise == "american" and extrapolated:
        rules.append(ProjectedExercise(claim, x, grid, record, extrapolated[0]))
    elif claim.problem.option.exercise == "american":
        rules.append(AmericanExercise(claim, x, grid, record))
    # Where x follows the forward, the edges keep their values.
    return rules if claim.domain.follows_forward else [*rules, DirichletEdges(claim, x, grid)]
