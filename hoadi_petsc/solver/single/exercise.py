"""Early exercise, by projection or by operator splitting, and the boundary that is noted on the way."""

from collections.abc import Sequence

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.discretisation import Discretisation
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.schedule import Block, nearest_step_ends
from hoadi_petsc.kernels import pointwise, projection
from hoadi_petsc.kernels.projection import HALO
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.row_product import inner_columns
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.problem.landing import distinct, event_dates, exercise_dates, just_before, landing_times
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.single.date_rules import DateRules
from hoadi_petsc.solver.single.rules import DateEvents, DirichletEdges, JumpsBeyond, Rule, date_reached
from hoadi_petsc.surface.boundary import ExerciseBoundary, may_pay_to_exercise, on_recorded_side, outward

# A step that diffuses this share of a cell's square renews half of the kink that the projection before it left.
_HALF_RENEWED = 0.3
_AMERICAN_TIMES = 64
# Every rank gets the whole table in the end.
_MOST_DATES, _ENTRIES_AT_ONCE = 1000, 20_000


def spots_with_halo(claim: Claim, x: Axis, grid: Grid) -> Array:
    """Of this rank's columns and HALO more on each side. Past the domain, the edge's is repeated."""
    columns = np.arange(grid.columns.start - HALO, grid.columns.stop + HALO)
    return claim.spot(x.nodes.take(columns, mode="clip"), 0.0)


def _chances(problem: Problem, schedule: Sequence[Block]) -> tuple[Array, Array, np.ndarray]:
    """The falling times at which the boundary is noted, the next chance after each, and whether a step ends there."""
    option = problem.option
    if option.exercise != "american":
        dates = np.array([option.maturity, *exercise_dates(problem)])
        chosen = np.linspace(1, dates.size - 1, min(dates.size - 1, _MOST_DATES)).round().astype(int)
        return dates[chosen], dates[chosen - 1], np.ones(chosen.size, bool)
    # The boundary moves as the root of the time left.
    ages = (np.arange(1, _AMERICAN_TIMES + 1) / _AMERICAN_TIMES) ** 2
    pairs = [(time, time) for time in nearest_step_ends(schedule, option.maturity * (1 - ages))]
    if problem.contract.rises:  # it is exercised just before a dividend, or else after the drop
        drops = distinct([drop.time for drop in problem.dividends.drops], option.maturity)
        pairs += [(just_before(date, option.maturity), date) for date in drops]
    times, next_chances = np.array(sorted(pairs, reverse=True)).T
    return times, next_chances, times == next_chances


class BoundaryRecord:
    """table[time, variance] holds the boundary's column, as a fraction and signed to grow towards the strike.

    Each rank has its own variances, and the tables merge by their maximum. It is -inf for no exercise, and NaN for a
    time that was missed.
    """

    def __init__(self, leg: Discretisation, grid: Grid) -> None:
        claim, x, schedule = leg.claim, leg.x, leg.schedule
        self._claim, self._x, self._grid, self._schedule = claim, x, grid, schedule
        option = claim.problem.option
        self._times, self._next_chances, self._ends_step = _chances(claim.problem, schedule)
        self._outward = outward(claim.problem)
        self._spot = spots_with_halo(claim, x, grid)
        self._is_inner = inner_columns(grid, HALO) & on_recorded_side(claim.problem, self._spot)
        self._found, self._gain = np.empty(grid.shape[0]), np.empty(self._spot.size)
        self._is_steady = option.exercise == "american" and len(landing_times(claim.problem)) == 2
        self._eligible: Array | None = None
        self.table = np.full((self._times.size, grid.shape[0]), -np.inf)

    def entries_at(self, times: Array, dt: float) -> dict[int, list[int]]:
        """For equal steps that end at these times: by step, the rows of the table that are due."""
        steps = (times[0] - self._times) / dt
        entries: dict[int, list[int]] = {}
        for entry in np.flatnonzero(
            (np.abs(steps - steps.round()) < 1e-3) & (steps > -0.5) & (steps < times.size - 0.5) & self._ends_step
        ):
            entries.setdefault(round(steps[entry]), []).append(int(entry))
        return entries

    def entries_before(self, date: float) -> list[int]:
        """The row for just before a dividend."""
        return [int(np.where(self._ends_step, np.inf, np.abs(self._next_chances - date)).argmin())]

    def enter(self, entries: list[int], obstacle: Array, halo: Array, u: Array, is_projected: bool) -> None:
        time, next_chance = self._times[entries[0]], self._next_chances[entries[0]]
        if self._eligible is None or not self._is_steady:
            may_pay = may_pay_to_exercise(self._claim.problem, self._spot, time, next_chance)
            self._eligible = (self._is_inner & may_pay).astype(float)
        if is_projected or self._claim.problem.peaks:  # exercised nodes equal the obstacle only to rounding
            obstacle = obstacle + 1e-13 * self._claim.growth(time) * (self._spot + self._claim.problem.reference_spot)
        projection.find_boundary(
            obstacle, halo, self._eligible, self._outward, is_projected, u, self._gain, self._found
        )
        column = self._found + (self._grid.columns.start - HALO)
        self.table[entries[0] : entries[-1] + 1] = np.fmax(self._outward * column, -np.inf)

    def merged(self) -> Array:
        """The table of all ranks. Collective."""
        grid = self._grid
        if grid.comm.size == 1:
            return self.table
        # MPI's own maximum leaves NaN undefined, but a time is missed on all ranks or on none.
        whole, is_missed = np.full((self._times.size, grid.nodes[1]), -np.inf), np.isnan(self.table).any(axis=1)
        whole[:, grid.rows] = np.fmax(self.table, -np.inf)
        grid.comm.Allreduce(MPI.IN_PLACE, whole, MPI.MAX)
        whole[is_missed] = np.nan
        return whole

    def restore(self, table: Array | None, steps: int) -> None:
        """Go on after so many steps from a checkpoint's table. One of format version 1 has none."""
        if table is not None:
            self.table[:] = table[:, self._grid.rows]
            return
        for block in self._schedule:
            if steps > 0:
                self.table[self._times > block.start - (min(steps, block.count) + 1e-3) * block.dt] = np.nan
            steps -= block.count

    def result(self) -> ExerciseBoundary:
        """Collective."""
        table = self.merged()
        is_known = ~np.isnan(table).any(axis=1)
        spots = table[is_known][::-1]
        for part in np.array_split(spots, 1 + spots.size // _ENTRIES_AT_ONCE):
            part[:] = self._spots_at(np.where(np.isfinite(part), self._outward * part, np.nan))
        return ExerciseBoundary(self._times[is_known][::-1], spots)

    def _spots_at(self, columns: Array) -> Array:
        """A node and its slope give the coordinate within a cell to third order, without inverting the map."""
        x = self._x
        near = np.clip(np.nan_to_num(columns).round().astype(int), 0, x.nodes.size - 1)
        offset = columns - near
        return self._claim.spot(x.nodes[near] + offset * (x.slope[near] + 0.5 * offset * x.curvature[near]), 0.0)


class _Exercise(Rule):
    """The obstacle g is `Contract.obstacle`, in the units of u."""

    def __init__(self, leg: Discretisation, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__()
        claim, x = leg.claim, leg.x
        self._claim, self._lines, self._record = claim, grid.x_lines, record
        self._spread = np.full(grid.shape[0], np.inf if leg.method.smoothing else 0.0)
        self._variance = leg.v.nodes[grid.rows] * leg.method.smoothing
        self._cells = x.slope.take(np.arange(grid.columns.start - HALO, grid.columns.stop + HALO), mode="clip") ** 2
        contract, spot = claim.problem.contract, spots_with_halo(claim, x, grid)
        self._parts = np.array([contract.obstacle(spot), spot, np.ones_like(spot)])
        # The smoothing of a kink takes g to be smooth, which at a corner it is not.
        corners = x.index_of(np.log(np.array([each.place for each in contract.corners]) / claim.problem.reference_spot))
        columns = np.arange(spot.size) + grid.columns.start - HALO
        self._cells[(np.abs(columns[:, None] - corners) < HALO + 0.5).any(axis=1)] = 1e100
        self._rule_dates = [rule.time for rule in contract.rules]  # whose formulas hold the exercise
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
        projection.project(obstacle, halo, *self._edges, self._spread, self._cells, self._gain, u)

    def _project_with_edges(self, obstacle: Array, halo: Array, u: Array) -> None:
        self._project(obstacle, halo, u)
        for side in self._live_edges:
            np.maximum(u[:, side], obstacle[HALO:-HALO][side], out=u[:, side])

    def before_date(self, date: float, u: Array) -> None:
        """A payoff that rises, as a call's, may be taken just before a dividend. A put gains by waiting for it."""
        problem = self._claim.problem
        time = just_before(date, problem.option.maturity)
        if problem.contract.rises and problem.option.is_american_at(time) and problem.dividends.at(date):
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

    def __init__(self, leg: Discretisation, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__(leg, grid, record)
        problem, schedule = leg.claim.problem, leg.schedule
        maturity = problem.option.maturity
        dates = np.array([maturity, *distinct(event_dates(problem) + self._rule_dates, maturity)])
        starts = np.array([block.start for block in schedule])
        firsts = [schedule[k] for k in np.searchsorted(-starts, -dates - 2 * SAME_TIME * problem.option.maturity)]
        steps = [block.dt * (block.count if problem.settings.damping else 1) for block in firsts]
        self._quiet_from = np.array([block.start for block in firsts])
        self._quiet_until = self._quiet_from - 2.5 * np.array(steps)

    def begin(self, times: Array, dt: float) -> None:
        super().begin(times, dt)
        self._spread = self._variance * dt / _HALF_RENEWED
        latest = self._quiet_until[np.searchsorted(-self._quiet_from, -times[0]) - 1]
        self._is_due = ((times > 0) & (times < latest) & self._claim.problem.option.is_american_at(times)).tolist()
        self._is_due[-1] &= date_reached(self._rule_dates, times, self._claim.problem.option.maturity) is None

    def settle(self, k: int, u: Array) -> None:
        obstacle, halo = self._obstacle_and_halo(k, u)
        if self._is_due[k]:
            self._project(obstacle, halo, u)


class BermudanExercise(_Exercise):
    def __init__(self, leg: Discretisation, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__(leg, grid, record)
        self._dates = exercise_dates(leg.claim.problem)

    def begin(self, times: Array, dt: float) -> None:
        super().begin(times, dt)
        is_date = date_reached(self._dates, times, self._claim.problem.option.maturity) is not None
        self._exercise_step = times.size - 1 if is_date else None

    def settle(self, k: int, u: Array) -> None:
        if k == self._exercise_step:
            obstacle, halo = self._obstacle_and_halo(k, u)
            if self._claim.problem.option.is_put_or_call:  # any other's exercise is among its date rules
                self._project_with_edges(obstacle, halo, u)


class AmericanExercise(_Exercise):
    """The operator splitting of Ikonen and Toivanen (2004): more accurate on one grid, but it extrapolates badly.

    The step takes the last multiplier of the constraint as a source, and is then projected.
    """

    def __init__(self, leg: Discretisation, grid: Grid, record: BoundaryRecord | None = None) -> None:
        super().__init__(leg, grid, record)
        gain, spot, _ = self._parts[:, HALO:-HALO]
        self._own_parts = np.array([np.maximum(gain, leg.claim.problem.contract.pays(spot)), spot, np.ones_like(spot)])
        self._multiplier = self.state["multiplier"] = np.zeros(grid.shape)

    def begin(self, times: Array, dt: float) -> None:
        super().begin(times, dt)
        self._is_free = self._claim.problem.option.is_american_at(times[-1])
        if not self._is_free:
            self._multiplier[:] = 0.0
        date = date_reached(self._rule_dates, times, self._claim.problem.option.maturity)
        self._rule_step = None if date is None else times.size - 1

    def settle(self, k: int, u: Array) -> None:
        if k == self._rule_step:  # the multiplier belongs to the values after the rule
            self._multiplier[:] = 0.0

    def before_date(self, date: float, u: Array) -> None:
        super().before_date(date, u)
        if self._claim.problem.dividends.at(date):  # the multiplier belongs to the spots after the drop
            self._multiplier[:] = 0.0

    def drive(self, k: int, u: Array, residual: Array) -> None:
        pointwise.add_scaled(self._dt, self._multiplier, residual)

    def constrain(self, k: int, u: Array) -> None:
        if not self._is_free:
            return
        pointwise.exercise_continuously(self._weights[k] @ self._own_parts, self._dt, self._multiplier, u)
        if k in self._recorded:
            self._obstacle_and_halo(k, u, is_projected=True)


class SureExercise(Rule):
    """Where exercise is certain the value is known, and the step aims at it as it does on an edge.

    A projection after the step would let paths pass a peak unseen, and err by the root of the step's length.
    """

    def __init__(self, claim: Claim, x: Axis, grid: Grid) -> None:
        super().__init__()
        self._claim, spot = claim, claim.spot(x.nodes[grid.columns], 0.0)
        self._columns = np.flatnonzero(claim.problem.is_sure_to_exercise(spot))
        spot = spot[self._columns]
        self._parts = np.array([claim.problem.contract.obstacle(spot), spot, np.ones_like(spot)])

    def begin(self, times: Array, dt: float) -> None:
        self._is_free = self._claim.problem.option.is_american_at(times[-1])
        self._weights = self._claim.exercise_weights(times)

    def drive(self, k: int, u: Array, residual: Array) -> None:
        if self._is_free:
            residual[:, self._columns] = self._weights[k] @ self._parts - u[:, self._columns]


_EXERCISE = {
    "dates": BermudanExercise,
    "before dividends": _Exercise,
    "projection": ProjectedExercise,
    "splitting": AmericanExercise,
}


def rules_for(
    leg: Discretisation, grid: Grid, record: BoundaryRecord | None = None, is_vanilla: bool = False
) -> Sequence[Rule]:
    """In the order in which they act. The edges have the last word. A knock-in's first leg `is_vanilla`."""
    claim, x, kind = leg.claim, leg.x, _EXERCISE.get(leg.method.exercise)
    exercise = kind(leg, grid, record) if kind else None
    rules: list[Rule] = [exercise] if exercise else []
    if claim.problem.contract.rules:
        rules.append(DateRules(leg, grid, is_vanilla))
    if event_dates(claim.problem):
        rules.append(DateEvents(claim, x, grid, exercise.before_date if exercise else None))
    if claim.problem.model.jumps:
        rules.append(JumpsBeyond(claim, x, grid))
    if claim.problem.peaks:
        rules.append(SureExercise(claim, x, grid))
    return rules if claim.has_still_edges else [*rules, DirichletEdges(claim, x, grid, leg.schedule)]
