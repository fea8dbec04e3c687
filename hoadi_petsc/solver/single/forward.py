"""The forward march: the transpose of a solve, which prices every European payoff at once.

A solve's price is a weighted sum of today's values on a few nodes. The transposed steps carry those weights forward,
until at some maturity they weigh its payoff. Weights that start from a derivative by spot or variance give that Greek.

The march needs no boundary condition of its own. Where a solve takes a value from outside its mesh, at the edges and
after a jump or a dividend, that weight leaves the mesh. It goes on without volatility, as `Claim.far_values` has it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.discretisation import Discretisation, Level
from hoadi_petsc.discrete.events import Event
from hoadi_petsc.discrete.jump_weights import beyond
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.operator import Coefficients
from hoadi_petsc.discrete.schedule import Block
from hoadi_petsc.discrete.tails import usual_leverage
from hoadi_petsc.discrete.transfer import averaging
from hoadi_petsc.discrete.variance import typical_variance
from hoadi_petsc.kernels.lagrange import compiled_weights
from hoadi_petsc.kernels.transposed import take_edges
from hoadi_petsc.parallel.grid import Field
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.row_product import JumpIntegral, RowProduct, inner_columns
from hoadi_petsc.parallel.runtime import MPI, SETUP, Comm
from hoadi_petsc.parallel.workspace import Workspace, workspace
from hoadi_petsc.problem.landing import event_dates
from hoadi_petsc.problem.market import Drop
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.single.hundsdorfer_verwer import transposed_step
from hoadi_petsc.solver.single.rules import date_reached
from hoadi_petsc.solver.single.solve import BlowUp, Solved, State, equations, steps_between_looks
from hoadi_petsc.surface.greeks import mean_after_jump, samples_from
from hoadi_petsc.surface.interpolation import POINTS, stretched_weights
from hoadi_petsc.surface.share import Share

# What a march starts from: how often the price is differentiated by log-spot and by variance.
Order = tuple[int, int]
PRICE = (0, 0)
ALL_ORDERS = (PRICE, (1, 0), (2, 0), (0, 1), (1, 1), (0, 2))

# A value beyond the mesh is linear in the spot. So a jump's weight is shared between the edge and this multiple of it.
_FARTHER = np.array([0.5, 2.0])
# A sound march's weights add up to 1, and their sizes to little more.
_MOST_WEIGHT = 100.0


class _Drop(NamedTuple):
    """The transpose of a dividend's `Event`."""

    moved: RowProduct
    leaving: Array  # [column, slot]


class Stretch(NamedTuple):
    """A block of steps, and the dividend at its start if there is one. Each has slots for the weight that leaves."""

    block: Block
    drop: _Drop | None
    drop_slots: slice
    step_slots: slice


class ForwardMarch:
    """Carries weights through the `stretches` of a discretisation, from today on. All methods are collective.

    An array of weights has a row for each march: this rank's nodes, and then its part of the slots. A slot holds weight
    that has left the mesh at one spot and time, or else the mean of the cash that a dividend took off the spot.
    """

    def __init__(self, leg: Discretisation, space: Workspace) -> None:
        self._leg, self._space, self._grid = leg, space, space.grid
        claim, x, grid, jumps = leg.claim, leg.x, space.grid, leg.claim.problem.model.jumps
        self._nodes = math.prod(grid.shape)
        self._sides = (not grid.x_lines.has_before, not grid.x_lines.has_after)
        self._jumps = JumpIntegral(jumps, x, grid, is_transposed=True) if jumps else None
        # Where weight leaves in each step, and how many steps after that step's start.
        exits, delays = ([], []) if claim.has_still_edges else ([*x.nodes[[0, -1]]], [0.0, 0.0])
        if jumps:
            exits += [*x.nodes[[0, -1]], *(x.nodes[[0, -1]] + np.log(_FARTHER))]
            delays += [0.5] * 4
            chance, excess = np.stack([beyond(x.nodes[s], s, x.nodes[grid.columns], jumps) for s in (0, -1)], axis=1)
            farther = excess / (_FARTHER[:, None] - 1)
            self._jumps_out = (jumps.intensity * inner_columns(grid) * np.concatenate([chance - farther, farther])).T

        self.stretches: list[Stretch] = []
        dates, places, times, count = event_dates(claim.problem), [], [], 0
        for block in reversed(leg.schedule):
            drop, first = None, count
            if date := date_reached(dates, np.array([block.end]), claim.problem.option.maturity):
                drop, landings = self._drop_at(date)
                places.append(np.append(np.nan, landings))
                times.append(np.full(places[-1].size, date))
                count += places[-1].size
            places.append(np.tile(exits, block.count))
            times.append(block.end + block.dt * np.add.outer(np.arange(block.count), delays).ravel())
            self.stretches.append(Stretch(block, drop, slice(first, count), slice(count, count + places[-1].size)))
            count += places[-1].size
        self._places, self._times = np.concatenate(places), np.concatenate(times)

    def _drop_at(self, date: float) -> tuple[_Drop, Array]:
        """With the places of the weight that it drops off the mesh."""
        claim, columns = self._leg.claim, self._grid.columns
        event, dividend = Event(claim, self._leg.x, date), claim.problem.dividends.at(date)
        assert dividend
        averages, spots, is_far = event.origins()
        own, dropped = averages[columns], dividend.after(spots)
        leaving = np.column_stack([own @ (dividend.kept * spots - dropped), own[:, is_far].toarray()])
        moved = RowProduct(self._grid.x_lines, event.matrix().T.tocsr(), columns, columns, self._grid.traffic)
        return _Drop(moved, leaving), claim.position(dropped[is_far], date)

    def start(self, orders: Sequence[Order], after_jump: bool = False) -> Array:
        """The weights that read a surface at today's spot and v0, and if asked, those of its mean after a jump."""
        leg, grid, problem = self._leg, self._grid, self._leg.claim.problem
        spot, v0 = np.array([problem.market.spot]), np.array([problem.model.v0])
        by_x, by_v = np.zeros((4, grid.nodes[0])), np.zeros((3, grid.nodes[1]))
        columns, found = compiled_weights(leg.x.nodes, leg.claim.position(spot, 0.0), POINTS)
        by_x[:3, columns[0]] = found[:, 0]
        rows, found = stretched_weights(
            leg.v.nodes, v0, leg.variance_scale, POINTS, compiled_weights, jumps_at_first=leg.method.jumps_at_zero
        )
        by_v[:, rows[0]] = found[:, 0]
        if after_jump:
            nodes, each = leg.claim.spot(leg.x.nodes, 0.0), np.arange(grid.nodes[0])[None]
            by_x[3] = mean_after_jump(problem, nodes, Share.whole(np.eye(each.size)), 0.0, spot, each, compiled_weights)
        weights = np.zeros((len(orders) + after_jump, self._nodes + self._times.size))
        for row, (m, n) in zip(weights, [*orders, (3, 0)]):
            row[: self._nodes] = np.outer(by_v[n, grid.rows], by_x[m, grid.columns]).ravel()
        return weights

    def through(self, stretch: Stretch, equation: Coefficients, weights: Array) -> Iterator[None]:
        """Carry the weights through it in place. It yields after each step of each march."""
        space, (block, drop, drop_slots, step_slots) = self._space, stretch
        p, dt = space.u.values, block.dt
        space.operator.prepare(equation, block.phi * dt, self._jumps, is_transposed=True)

        def collect(r: Field) -> None:
            if leaving.size:
                take_edges(r.values, *self._sides, p, leaving)
            if self._jumps:
                leaving[2:] = dt * r.values.sum(axis=0) @ self._jumps_out

        for row in weights:
            on_mesh, slots = row[: self._nodes].reshape(p.shape), row[self._nodes :]
            if drop:
                slots[drop_slots] = on_mesh.sum(axis=0) @ drop.leaving
                drop.moved.apply(on_mesh, p)
            else:
                p[:] = on_mesh
            for leaving in slots[step_slots].reshape(block.count, -1):  # noqa: B007
                transposed_step(space, dt, collect)
                yield
            on_mesh[:] = p

    def marginals(self, weights: Array, stretch: Stretch) -> Array:
        """After this stretch, on every rank: [march, the sums over each column and then the slots so far]."""
        grid, width = self._grid, self._grid.nodes[0]
        found = np.zeros((len(weights), width + stretch.step_slots.stop))
        found[:, grid.columns] = weights[:, : self._nodes].reshape(-1, *grid.shape).sum(axis=1)
        found[:, width:] = weights[:, self._nodes : self._nodes + stretch.step_slots.stop]
        if grid.comm.size > 1:
            grid.comm.Allreduce(MPI.IN_PLACE, found)
        return found

    def payoffs(self, claims: "Claims", stretch: Stretch, shifts: Sequence[float] = (0.0,)) -> Array:
        """What the `marginals` weigh, [shift, column or slot, claim], for claims that mature as this stretch ends.

        These are a solve's `initial_values`, for all claims at once. A shift moves log-spot at maturity.
        """
        host, maturity, factors = self._leg.claim, claims.maturity, np.exp(shifts)[:, None]
        drop = host.problem.dividends.at(maturity) or Drop(maturity, 1.0, 0.0)
        origin = host.spot(0.0, maturity) / (drop.kept if host.domain.follows_forward else 1.0)  # before the drop
        is_event = drop.cash or (drop.kept < 1 and not host.domain.follows_forward)
        breaks = drop.before(np.append(claims.breaks / factors, 0.0)) if is_event or self._leg.method.smoothing else []
        averages = averaging(self._leg.x, np.log(np.maximum(breaks, 1e-300) / origin))
        before = origin * np.exp(averages.points)
        spots, cash, is_spot = self._slots_at(maturity, stretch.step_slots.stop)
        spots, cash = np.append(drop.after(before), spots), np.append(drop.kept * before - drop.after(before), cash)
        spots = factors * spots
        values = np.stack([claim.payoff(spots) for claim in claims.each], axis=-1)
        values[:, before.size + np.flatnonzero(~is_spot)] = 0.0
        if cash.any():
            values -= np.outer(cash, claims.hedges)
        matrix = averages.matrix()
        return np.array([np.concatenate([matrix @ each[: before.size], each[before.size :]]) for each in values])

    def _slots_at(self, maturity: float, count: int) -> tuple[Array, Array, np.ndarray]:
        """For the first slots: the spot at this maturity, the cash that is off it by then, and which hold a spot."""
        claim, dividends = self._leg.claim, self._leg.claim.problem.dividends
        is_spot, times = ~np.isnan(self._places[:count]), self._times[:count]
        places, spots, cash = np.nan_to_num(self._places[:count]), np.empty(count), np.empty(count)
        slack = SAME_TIME * claim.problem.option.maturity
        periods = np.searchsorted([drop.time for drop in dividends.drops], times + slack, side="right")
        for own in (periods == period for period in np.unique(periods)):
            then, growth = claim.spot(places[own], times[own]), np.exp(dividends.carry(times[own], maturity))
            spots[own] = dividends.forward(then, times[own], maturity)
            cash[own] = np.where(is_spot[own], then * growth - spots[own], growth)
        return spots, cash, is_spot


class Claims:
    """European options of one maturity, on the mesh of a `host` with the same model and market. Arrays are by claim."""

    def __init__(self, problems: Sequence[Problem], host: Claim) -> None:
        self.each, self.maturity = [Claim(problem, host.domain) for problem in problems], problems[0].option.maturity
        first, self.breaks = self.each[0], np.unique(np.concatenate([each.contract.final_knots for each in problems]))
        self._discount, self._offsets = 1 / float(first.growth(0.0)), np.zeros((len(problems), 1))
        self.slopes = np.array([claim.to_market(offset) for claim, offset in zip(self.each, self._offsets)])
        # A third of the spot's standard deviation.
        deviation = usual_leverage(problems[0]) * math.sqrt(
            typical_variance(host.problem.model, self.maturity) * self.maturity
        )
        self.reach = min(deviation, 1.0) / 3
        self.hedges = np.array([claim.hedge for claim in self.each])

    def in_market_units(self, sums: Array, is_mean: Any = True) -> Array:
        """Price less slope times spot, or its derivative, from [march, claim]. A mean's weights add up to 1."""
        return self._discount * sums + np.reshape(is_mean, (-1, 1)) * self._offsets.T


class ForwardSolve(ExitStack):
    """As `Solve`, for several `Claims` at once. It has no surface, and cannot be paused. Collective on the team.

    The `orders` start with the price's. Without their own marches, delta and gamma are differences between shifted
    payoffs, which show an error just as well, and the other Greeks mean nothing.
    """

    def __init__(
        self,
        level: Level,
        leg: Discretisation,
        claims: Sequence[Claims],
        orders: Sequence[Order],
        finish: Callable[[Array], Array],
        team: Comm,
        layout: Pair,
    ) -> None:
        """`finish` makes the solve's samples from those of the claims, in their order."""
        super().__init__()
        self.level, self._leg, self._claims, self._orders, self._finish = level, leg, claims, orders, finish
        self._team, self._layout = team, layout
        self._after_jump = bool(leg.claim.problem.model.jumps) and orders == ALL_ORDERS
        self.done, self.steps = 0, leg.steps * (len(orders) + self._after_jump)
        self._interval = steps_between_looks(math.prod(leg.nodes) / team.size, leg.method.solver)
        self._samples: list[Array] = []

    def start(self, state: State | None) -> None:
        leg = self._leg
        space = self.enter_context(workspace(self._team, leg.nodes, self._layout, leg.method))
        with SETUP:
            march = ForwardMarch(leg, space)
        self._steps = self._march(march)
        self.callback(self._steps.close)

    def _march(self, march: ForwardMarch) -> Any:
        weights, equation_in = march.start(self._orders, self._after_jump), equations(self._leg)
        due = last_stretches(march.stretches, [claims.maturity for claims in self._claims])
        for index, stretch in enumerate(march.stretches):
            yield from march.through(stretch, equation_in(stretch.block), weights)
            for claims in (claims for claims, last in zip(self._claims, due) if last == index):
                marginals = march.marginals(weights, stretch)
                if not np.abs(marginals[0, : self._leg.x.nodes.size]).sum() < _MOST_WEIGHT:
                    raise BlowUp(f"the forward march on {self.level} blew up. Use a finer grid or more steps.")
                shifts = (0.0,) if self._orders == ALL_ORDERS else (0.0, -claims.reach, claims.reach)
                self._samples.append(self._read(claims, marginals, march.payoffs(claims, stretch, shifts)))

    def advance(self, last: int) -> None:
        """Go on for about a tenth of a second."""
        for _ in self._steps:
            self.done += 1
            if self.done % self._interval == 0 and self.done < self.steps:
                return

    def _read(self, claims: Claims, marginals: Array, payoffs: Array) -> Array:
        """[claim, quantity]."""
        problem, orders, d = self._leg.claim.problem, self._orders, np.zeros((len(claims.each), 3, 3))
        if len(payoffs) > 1:
            here, down, up = claims.in_market_units(marginals[0] @ payoffs)
            d[:, 1, 0], d[:, 2, 0] = (up - down) / (2 * claims.reach), (up + down - 2 * here) / claims.reach**2
        is_mean = [order == PRICE for order in orders] + [True] * self._after_jump
        values = claims.in_market_units(marginals @ payoffs[0], is_mean)
        for (m, n), value in zip(orders, values):
            d[:, m, n] = value
        spots, variances = (np.full(len(d), value) for value in (problem.market.spot, problem.model.v0))
        slopes: Any = claims.slopes.squeeze()
        return samples_from(problem, spots, variances, d, slopes, values[-1] if self._after_jump else None)

    def state(self) -> State:
        """It tells other teams that this one is at work, and holds no fields."""
        return State(self.level, 0, self.done, self._leg.x.nodes, self._leg.v.nodes, {})

    def result(self) -> Solved:
        return Solved(None, self._finish(np.concatenate(self._samples)))


def last_stretches(stretches: Sequence[Stretch], maturities: Sequence[float]) -> list[int]:
    """The places of those that end on these maturities."""
    ends = np.array([stretch.block.start for stretch in stretches])
    return [int(np.abs(ends - maturity).argmin()) for maturity in maturities]
