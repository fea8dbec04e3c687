"""What a contract does to the solution around each step: at its edges, on its dates, and for jumps past the mesh."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import takewhile
from operator import neg

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.events import Event
from hoadi_petsc.discrete.jump_weights import beyond
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.schedule import Block
from hoadi_petsc.kernels import pointwise
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.row_product import RowProduct, inner_columns
from hoadi_petsc.problem.landing import event_dates, next_watches
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Problem


class Rule:
    """Acts on this rank's nodes only. `state` is what a checkpoint must keep."""

    def __init__(self) -> None:
        self.state: dict[str, Array] = {}

    def begin(self, times: Array, dt: float) -> None:
        """Equal steps follow. Step k will end at calendar time times[k]."""

    def drive(self, k: int, u: Array, residual: Array) -> None:
        """Add to the step's explicit change of u."""

    def constrain(self, k: int, u: Array) -> None:
        """Complete the step. u is then what a solve with this time as its today would end with."""

    def settle(self, k: int, u: Array) -> None:
        """Act on u after that, for the steps to come."""


def date_reached(dates: Sequence[float], times: Array, maturity: float) -> float | None:
    """Which of these falling dates the equal steps end on, if any."""
    index = bisect_left(dates, -times[-1] - SAME_TIME * maturity, key=neg)
    return dates[index] if index < len(dates) and times[-1] - dates[index] <= SAME_TIME * maturity else None


class DirichletEdges(Rule):
    """With the `schedule`, it tabulates across barrier dates, which are often only a few steps apart."""

    def __init__(self, claim: Claim, x: Axis, grid: Grid, schedule: Sequence[Block] = ()) -> None:
        super().__init__()
        self._claim, self._x = claim, x
        self._sides = (not grid.x_lines.has_before, not grid.x_lines.has_after)
        option, self._table = claim.problem.option, None
        if schedule and option.barrier_times and option.exercise == "european" and not option.date_rules:
            times = np.concatenate([block.step_ends(0, block.count) for block in schedule])
            self._rising_times = times[::-1].copy()
            self._table = np.concatenate([claim.edge_values(x, part) for part in _between_drops(claim.problem, times)])

    def begin(self, times: Array, dt: float) -> None:
        if self._table is None:
            self._targets = self._claim.edge_values(self._x, times)
        else:
            self._targets = self._table[-1 - self._rising_times.searchsorted(times[0]) :]

    def drive(self, k: int, u: Array, residual: Array) -> None:
        pointwise.aim_edges(u, self._targets, k, *self._sides, residual)


def _between_drops(problem: Problem, times: Array) -> list[Array]:
    """Split wherever a time, or the barriers' next date, passes a dividend or the end of the dates."""
    option = problem.option
    marks = [*(drop.time for drop in problem.dividends.drops), np.inf]
    both = np.array([times, next_watches(option, times)]) + SAME_TIME * option.maturity
    return np.split(times, 1 + np.flatnonzero(np.diff(np.searchsorted(marks, both, side="right").sum(axis=0))))


_DATES_AT_ONCE = 64


class DateEvents(Rule):
    """Takes u from a date to just before it, where `then` may act on it. Collective."""

    def __init__(self, claim: Claim, x: Axis, grid: Grid, then: Callable[[float, Array], None] | None) -> None:
        super().__init__()
        self._claim, self._x, self._grid, self._then = claim, x, grid, then
        self._dates = event_dates(claim.problem)
        self._moved = np.empty(grid.shape)
        self._watch: tuple[Event, RowProduct] | None = None
        self._watch_sources: dict[float, Array] = {}

    def begin(self, times: Array, dt: float) -> None:
        self._date = date_reached(self._dates, times, self._claim.problem.option.maturity)
        self._last_step = times.size - 1

    def settle(self, k: int, u: Array) -> None:
        if k != self._last_step or (date := self._date) is None:
            return
        dividends = self._claim.problem.dividends
        if dividends.at(date):
            event, product = self._prepared(date)
            source = event.source(date)
        else:
            event, product = self._watch = self._watch or self._prepared(date)
            if date not in self._watch_sources:
                coming = self._dates[self._dates.index(date) :][:_DATES_AT_ONCE]
                dates = list(takewhile(lambda each: not dividends.at(each), coming))
                self._watch_sources = dict(zip(dates, event.source(np.array(dates)[:, None])))
            source = self._watch_sources[date]
        product.apply(u, self._moved)
        np.add(self._moved, source[self._grid.columns], out=u)
        if self._then:
            self._then(date, u)

    def _prepared(self, date: float) -> tuple[Event, RowProduct]:
        event, columns = Event(self._claim, self._x, date), self._grid.columns
        return event, RowProduct(self._grid.x_lines, event.matrix(), columns, columns)


class JumpsBeyond(Rule):
    """The jump integral's part past the mesh's ends, where the value is known, and linear in the spot.

    It is a source, taken at the middle of each step.
    """

    def __init__(self, claim: Claim, x: Axis, grid: Grid) -> None:
        super().__init__()
        jumps = claim.problem.model.jumps
        assert jumps
        self._claim, self._x = claim, x
        sides = [beyond(x.nodes[side], side, x.nodes[grid.columns], jumps) for side in (0, -1)]
        self._parts = jumps.intensity * np.concatenate(sides)
        self._inner_parts = self._parts * inner_columns(grid)

    def source(self, time: float) -> Array:
        """On this rank's columns."""
        return self._weights_at(np.array([time]))[0] @ self._parts

    def _weights_at(self, times: Array) -> Array:
        """[time, 4]: for each side, the value at the edge, and its rise for each multiple of the edge's spot."""
        claim, weights = self._claim, []
        for side, farther in ((0, 0.5), (-1, 2.0)):
            value = claim.dead_values if claim.domain.barriers[side] else claim.far_values
            spots = np.outer([1.0, farther], claim.spot(np.full_like(times, self._x.nodes[side]), times))
            near, far = np.broadcast_to(value(spots, times), spots.shape)
            weights += [near, (far - near) / (farther - 1)]
        return np.column_stack(weights)

    def begin(self, times: Array, dt: float) -> None:
        self._weights = dt * self._weights_at(times + dt / 2)

    def drive(self, k: int, u: Array, residual: Array) -> None:
        pointwise.add_to_rows(self._weights[k] @ self._inner_parts, residual)
