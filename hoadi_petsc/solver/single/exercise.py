"""Early exercise: by projection, on dates or after every step, or by operator splitting."""

from collections.abc import Sequence

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.schedule import Block
from hoadi_petsc.kernels import pointwise, projection
from hoadi_petsc.kernels.projection import HALO
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.problem.landing import event_dates, exercise_dates, just_before
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.solver.single.boundary_record import BoundaryRecord, spots_with_halo
from hoadi_petsc.solver.single.events import DateEvents, JumpsBeyond
from hoadi_petsc.solver.single.rules import DirichletEdges, Rule, date_reached


class _Exercise(Rule):
    """The obstacle g is the payoff's linear part. A price is never negative, so the payoff's kink adds nothing."""

    def __init__(self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__()
        self._claim, self._lines, self._record = claim, grid.x_lines, record
        option, spot = claim.problem.option, spots_with_halo(claim, x, grid)
        gain = (spot - claim.problem.reference_spot) * (1 if option.payoff == "call" else -1)
        self._parts = np.array([gain, spot, np.ones_like(spot)])
        self._gain = np.empty(spot.size)
        self._edges = (HALO - grid.columns.start, HALO + x.nodes.size - 1 - grid.columns.start)
        # On a barrier the option is already dead.
        inside = (grid.x_lines.has_before, grid.x_lines.has_after)
        self._live_edges = [side for side in (0, -1) if not inside[side] and not claim.domain.barriers[side]]

    def begin(self, times: Array, dt: float) -> None:
        self._dt, self._weights = dt, self._claim.exercise_weights(times)
        self._recorded = self._record.entries_at(times, dt) if self._record else {}

    def _obstacle_and_halo(self, k: int, u: Array, is_projected: bool = False) -> tuple[Array, Array]:
        """g after step k, and u past the ends of this rank's rows. It records the boundary if that is due."""
        obstacle, halo = self._weights[k] @ self._parts, self._lines.halo(u, HALO)
        if self._record and k in self._recorded:
            self._record.enter(self._recorded[k], obstacle, halo, u, is_projected)
        return obstacle, halo

    def _project(self, obstacle: Array, halo: Array, u: Array) -> None:
        projection.project(obstacle, halo, *self._edges, self._claim.problem.settings.smoothing, self._gain, u)

    def _project_with_edges(self, obstacle: Array, halo: Array, u: Array) -> None:
        self._project(obstacle, halo, u)
        for side in self._live_edges:
            np.maximum(u[:, side], obstacle[HALO:-HALO][side], out=u[:, side])

    def before_date(self, date: float, u: Array) -> None:
        """An American call may be exercised just before a dividend. A put gains by waiting for it."""
        problem = self._claim.problem
        time = just_before(date, problem.option.maturity)
        if problem.option.payoff == "call" and problem.option.is_american_at(time) and problem.dividends.at(date):
            obstacle = self._claim.exercise_weights(np.array([time]))[0] @ self._parts
            halo = self._lines.halo(u, HALO)
            if self._record:
                self._record.enter(self._record.entries_before(date), obstacle, halo, u, False)
            self._project_with_edges(obstacle, halo, u)


class ProjectedExercise(_Exercise):
    """American exercise as Bermudan exercise after every step, whose error goes as dt and dt^1.5.

    Today's projection is left out, so that what is interpolated and extrapolated has no kink. So are those of
    the first two steps from the payoff or a date, which would turn the ripples around a fresh kink into value.
    """

    def __init__(
        self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None, schedule: Sequence[Block]
    ) -> None:
        super().__init__(claim, x, grid, record)
        problem = claim.problem
        dates = np.array([problem.option.maturity, *event_dates(problem)])
        starts = np.array([block.start for block in schedule])
        firsts = [schedule[k] for k in np.searchsorted(-starts, -dates - 2 * SAME_TIME * problem.option.maturity)]
        steps = [block.dt * (block.count if problem.settings.damping else 1) for block in firsts]
        self._quiet_from = np.array([block.start for block in firsts])
        self._quiet_until = self._quiet_from - 2.5 * np.array(steps)

    def begin(self, times: Array, dt: float) -> None:
        super().begin(times, dt)
        latest = self._quiet_until[np.searchsorted(-self._quiet_from, -times[0]) - 1]
        self._is_due = ((times > 0) & (times < latest) & self._claim.problem.option.is_american_at(times)).tolist()

    def settle(self, k: int, u: Array) -> None:
        obstacle, halo = self._obstacle_and_halo(k, u)
        if self._is_due[k]:
            self._project(obstacle, halo, u)


class BermudanExercise(_Exercise):
    def __init__(self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__(claim, x, grid, record)
        self._dates = exercise_dates(claim.problem)

    def begin(self, times: Array, dt: float) -> None:
        super().begin(times, dt)
        is_date = date_reached(self._dates, times, self._claim.problem.option.maturity) is not None
        self._exercise_step = times.size - 1 if is_date else None

    def settle(self, k: int, u: Array) -> None:
        if k == self._exercise_step:
            self._project_with_edges(*self._obstacle_and_halo(k, u), u)


class AmericanExercise(_Exercise):
    """The operator splitting of Ikonen and Toivanen (2004): more accurate on one grid, but it extrapolates badly.

    The step takes the last multiplier of the constraint as a source, and is then projected.
    """

    def __init__(self, claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__(claim, x, grid, record)
        gain, spot, _ = self._parts[:, HALO:-HALO]
        self._own_parts = np.array([np.maximum(gain, 0.0), spot, np.ones_like(spot)])
        self._multiplier = self.state["multiplier"] = np.zeros(grid.shape)

    def begin(self, times: Array, dt: float) -> None:
        super().begin(times, dt)
        self._is_free = self._claim.problem.option.is_american_at(times[-1])
        if not self._is_free:
            self._multiplier[:] = 0.0

    def before_date(self, date: float, u: Array) -> None:
        super().before_date(date, u)
        if self._claim.problem.dividends.at(date):  # the multiplier belongs to the spots after the drop
            self._multiplier[:] = 0.0

    def drive(self, k: int, u: Array, residual: Array) -> None:
        pointwise.add_scaled(self._dt, self._multiplier, residual)

    def settle(self, k: int, u: Array) -> None:
        if not self._is_free:
            return
        pointwise.exercise_continuously(self._weights[k] @ self._own_parts, self._dt, self._multiplier, u)
        if k in self._recorded:
            self._obstacle_and_halo(k, u, is_projected=True)


def rules_for(
    claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None = None, extrapolated: Sequence[Block] = ()
) -> Sequence[Rule]:
    """`extrapolated` is the schedule of a solve that will be. The edges come last, to have the last word."""
    problem, exercise = claim.problem, _exercise_rule(claim, x, grid, record, extrapolated)
    rules: list[Rule] = [exercise] if exercise else []
    if event_dates(problem):
        rules.append(DateEvents(claim, x, grid, exercise.before_date if exercise else None))
    if problem.model.jumps:
        rules.append(JumpsBeyond(claim, x, grid))
    return rules if claim.has_still_edges else [*rules, DirichletEdges(claim, x, grid, extrapolated)]


def _exercise_rule(
    claim: Claim, x: Axis, grid: Grid, record: BoundaryRecord | None, extrapolated: Sequence[Block]
) -> _Exercise | None:
    style = claim.problem.option.exercise
    if style != "american":
        return BermudanExercise(claim, x, grid, record) if style == "bermudan" else None
    if not claim.problem.has_free_boundary:
        return _Exercise(claim, x, grid, record)  # before dividends only
    if extrapolated:
        return ProjectedExercise(claim, x, grid, record, extrapolated)
    return AmericanExercise(claim, x, grid, record)
