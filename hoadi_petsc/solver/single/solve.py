"""One solve: a discretisation marched from maturity to today, on one team of ranks."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from hoadi_petsc.discrete.discretisation import Discretisation, Level, Points
from hoadi_petsc.discrete.events import initial_values
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.operator import Coefficients, coefficients, leverage_at_nodes
from hoadi_petsc.discrete.schedule import Block, steps_to
from hoadi_petsc.errors import SolveError
from hoadi_petsc.kernels.lagrange import compiled_weights
from hoadi_petsc.kernels.pointwise import is_within
from hoadi_petsc.parallel.grid import Field
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.row_product import JumpIntegral, resample_x
from hoadi_petsc.parallel.runtime import SETUP, Comm
from hoadi_petsc.parallel.workspace import Workspace, workspace
from hoadi_petsc.problem.dynamics import Dynamics
from hoadi_petsc.solver.single import hundsdorfer_verwer
from hoadi_petsc.solver.single.exercise import BoundaryRecord, rules_for
from hoadi_petsc.solver.single.rules import JumpsBeyond, Rule
from hoadi_petsc.surface.greeks import QUANTITIES, lands_off_surface
from hoadi_petsc.surface.interpolation import POINTS, local_weights
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface

# Rules tabulate their values for this many steps at a time.
_STEPS_AT_ONCE = 4096


class BlowUp(SolveError):
    """The solution left the range that any price must keep."""


class Solved(NamedTuple):
    surface: Surface | None  # a forward march has none
    samples: Array  # [point, quantity], at the run's points


class State(NamedTuple):
    """A solve that has taken `step` steps of a leg, with this rank's share of all that it needs to go on."""

    level: Level
    leg: int
    step: int
    x: Array
    v: Array
    fields: Mapping[str, Share]
    boundary: Array | None = None  # the exercise boundary so far
    samples: Array | None = None  # of the earlier maturities that it has passed

    def fits(self, discretisation: Discretisation) -> bool:
        """Fields are used only on the very nodes they came from."""
        leg = discretisation.legs[self.leg]
        pairs = zip((self.x, self.v), (leg.x.nodes, leg.v.nodes))
        return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-11, atol=1e-13) for a, b in pairs)

    def steps_done(self, discretisation: Discretisation) -> int:
        return sum(leg.steps for leg in discretisation.legs[: self.leg]) + self.step


def no_samples(points: Points) -> Array:
    return np.full((points.spots.size, len(QUANTITIES)), np.nan)


def equations(leg: Discretisation) -> Callable[[Block], Coefficients]:
    """F during each block of steps."""
    problem, x, v, method = leg.claim.problem, leg.x, leg.v, leg.method
    model, local = problem.model, problem.model.local

    # The same object for the same parameters tells the operator that it need not factorise.
    @lru_cache(maxsize=1)
    def equation(dynamics: Dynamics, carry: float, opening: float, piece: int, has_peaks: bool) -> Coefficients:
        leverage = leverage_at_nodes(local, piece, x, problem.reference_spot) if local else None
        return coefficients(
            x,
            v,
            dynamics,
            carry,
            opening,
            leverage,
            closed_ends=method.closed_ends,
            order=method.order,
            full_upwind=method.full_upwind,
            sponge=method.sponge,
            jumps_at_zero=method.jumps_at_zero,
            is_fixed=problem.is_sure_to_exercise(leg.claim.spot(x.nodes, 0.0)) if has_peaks else None,
        )

    def equation_in(block: Block) -> Coefficients:
        middle = 0.5 * (block.start + block.end)
        carry = 0.0 if leg.claim.domain.follows_forward else problem.market.carry_rate(middle) + model.jump_drift
        opening, piece = (block.start - block.end) * block.opens, local.piece_at(middle) if local else 0
        has_peaks = bool(problem.peaks) and bool(problem.option.is_american_at(middle))
        return equation(model.at(middle), carry, opening, piece, has_peaks)

    return equation_in


def march(
    leg: Discretisation,
    space: Workspace,
    rules: Sequence[Rule],
    done: int = 0,
    read: Callable[[int], None] | None = None,
) -> Generator[int, None, None]:
    """Take the workspace's u through the steps after the first `done`, and yield the count after each. Collective.

    `read` gets that count too, but before the rules take u from the step's end to just before it.
    """
    model, u, equation_in = leg.claim.problem.model, space.u.values, equations(leg)
    jumps = JumpIntegral(model.jumps, leg.x, space.grid) if model.jumps else None

    def drive(residual: Field) -> None:
        for rule in rules:
            rule.drive(k, u, residual.values)

    for block, times in _remaining(leg.schedule, done):
        dt = block.dt
        space.operator.prepare(equation_in(block), block.phi * dt, jumps)
        for rule in rules:
            rule.begin(times, dt)
        for k in range(times.size):
            hundsdorfer_verwer.step(space, dt, drive)
            done += 1
            for rule in rules:
                rule.constrain(k, u)
            if read:
                read(done)
            for rule in rules:
                rule.settle(k, u)
            yield done


def _remaining(schedule: Sequence[Block], done: int) -> Iterator[tuple[Block, Array]]:
    """Runs of equal steps, each with the times at which its steps end."""
    for block in schedule:
        for first in range(max(done, 0), block.count, _STEPS_AT_ONCE):
            yield block, block.step_ends(first, first + _STEPS_AT_ONCE)
        done -= block.count


def steps_between_looks(share: float, solver: str) -> int:
    """About a tenth of a second, counted in work so that all ranks agree without a word."""
    return max(1, int(5e6 / (share + 5000) / (100 if solver == "mumps" else 1)))


class March(Protocol):
    """A `Solve`, or its transpose."""

    level: Level
    steps: int

    @property
    def done(self) -> int: ...
    def start(self, state: State | None) -> None: ...
    def advance(self, last: int) -> None: ...
    def state(self) -> State: ...
    def result(self) -> Solved: ...
    def __enter__(self) -> Any: ...
    def __exit__(self, kind: Any, failure: Any, trace: Any, /) -> Any: ...


def solve_level(
    solve: March, state: State | None, pause: int | None, watch: Callable[[March, int], None]
) -> Solved | State:
    """From maturity or from a `state`, to today or to the step `pause`. Collective.

    `watch` is called about ten times a second, with the number of steps taken since its last call.
    """
    with solve:
        solve.start(state)
        del state  # its fields are as large as the solve's own
        while (before := solve.done) < (pause or solve.steps):
            solve.advance(pause or solve.steps)
            watch(solve, solve.done - before)
        return solve.state() if pause else solve.result()


class Solve(ExitStack):
    """All methods are collective on the team. Leaving the `with` block frees the PETSc objects.

    `done` and `steps` count over all legs. A knock-in has two: the vanilla, then the knock-out that is taken from it.
    """

    def __init__(self, level: Level, discretisation: Discretisation, points: Points, team: Comm, layout: Pair) -> None:
        super().__init__()
        self.level, self._legs, self._points, self._team, self._layout = (
            level,
            discretisation.legs,
            points,
            team,
            layout,
        )
        self.steps, self._samples = sum(leg.steps for leg in self._legs), no_samples(points)
        problem, spot = discretisation.claim.problem, discretisation.claim.spot(discretisation.x.nodes, 0.0)
        # What the vanilla hands to the knock-out: its values and, if theta needs it, their mean after a jump.
        self._names = ["vanilla", "vanilla_landed"][: 1 + lands_off_surface(problem, spot)]
        # The fields that are kept on the way, by the time left. A knock-in's hold the vanilla until they are reached.
        self._kept = {problem.option.maturity - time: time for time in problem.settings.surface_times or ()}
        self._later = {left: f"later/{index}" for index, left in enumerate(self._kept, start=1)}

    def start(self, state: State | None) -> None:
        state = state if state and state.fits(self._legs[-1]) else None
        if state and state.samples is not None:
            self._samples = state.samples
        self._begin_leg(state.leg if state else 0, {}, state)

    def _begin_leg(self, index: int, vanilla: dict[str, Array], state: State | None = None) -> None:
        self._index, self._step = index, state.step if state else 0
        self._leg = leg = self._legs[index]
        self.space = space = self.enter_context(workspace(self._team, leg.nodes, self._layout, leg.method))
        with SETUP:
            space.u.values[:] = initial_values(leg.claim, leg.x, leg.method.smoothing)[space.grid.columns]
            is_recorded = leg.method.exercise != "none" and self.level.may_be_shown
            self._record = BoundaryRecord(leg, space.grid) if is_recorded else None
            rules = rules_for(leg, space.grid, self._record, is_vanilla=leg is not self._legs[-1])
        if index and not vanilla:
            vanilla = {name: np.empty(space.grid.shape) for name in self._names}
        self._of_rules = {name: values for rule in rules for name, values in rule.state.items()}
        for name in self._of_rules.keys() & vanilla.keys():
            self._of_rules[name][:] = vanilla[name]
        self._fields = {"u": space.u.values, **vanilla, **self._of_rules}
        self._fields |= {
            name: np.empty(space.grid.shape) for name in self._later.values() if state and name in state.fields
        }
        if state:
            for name, share in self._shares().items():
                share.values[:] = replace(state.fields[name], comm=share.comm).block(share.rows, share.columns)
            if self._record:
                self._record.restore(state.boundary, state.step)
        due = steps_to(leg.schedule, sorted({*self._points.earlier_maturities(leg.claim.problem), *self._kept}))
        self._march = march(
            leg, space, rules, self._step, (lambda step: self._read(due.get(step, ()))) if due else None
        )
        self.callback(self._march.close)  # it refers back to this solve, whose fields would wait for the collector
        self._interval = steps_between_looks(leg.nodes[0] * leg.nodes[1] / self._team.size, leg.method.solver)

    @property
    def done(self) -> int:
        return self._index * self._legs[0].steps + self._step

    def advance(self, last: int) -> None:
        """Go on for about a tenth of a second, but not past the step `last`."""
        if self._step == self._leg.steps:
            vanilla = self._on_last_mesh()
            self.close()
            del self.space, self._fields, self._of_rules, self._march  # so that two legs' fields are never held at once
            self._begin_leg(self._index + 1, vanilla)
        for _ in islice(self._march, min(self._interval - self._step % self._interval, last - self.done)):
            self._step += 1
        # The check is collective, so it is rare; it spares a long run that has blown up early.
        if self._step % (64 * self._interval) == 0 or self._step == self._leg.steps:
            low, high = (bound[self.space.grid.columns] for bound in self._leg.claim.bounds(self._leg.x))
            if not self.space.grid.everywhere(is_within(self.space.u.values, low, high)):
                raise BlowUp(
                    f"the solve on {self.level} blew up: its values left the range that any price must keep. "
                    "Use a finer grid or more steps, with the default phi and mesh."
                )

    def _read(self, maturities: Sequence[float]) -> None:
        """On the day when this much time is left: keep the field if it is asked for, and sample it."""
        for left in maturities:
            time = self._kept.get(left, self._leg.claim.problem.option.maturity - left)
            values = self.space.u.values.copy()
            self._leg.claim.to_market(values, time)
            if name := self._later.get(left):
                self._fields[name] = values = self._fields[name] - values if self._index else values
            if self._leg is self._legs[-1]:
                self._sample(self._surface(values, time), left)

    def state(self) -> State:
        """Its fields stay valid until the next step."""
        leg, boundary = self._leg, self._record.merged() if self._record else None
        fields = self._shares() | {"u": self._share(self.space.take_result())}
        return State(self.level, self._index, self._step, leg.x.nodes, leg.v.nodes, fields, boundary, self._samples)

    def result(self) -> Solved:
        """After the last step."""
        fields = self._in_market_units()
        if self._index:
            for name, field in zip(self._names, fields):
                np.subtract(self._fields[name], field, out=field)
        later = tuple(self._surface(self._fields[self._later[left]], time) for left, time in self._kept.items())
        boundary = self._record.result() if self._record else None
        surface = self._surface(fields[0], 0.0, boundary=boundary, later=later)
        with_jumps = replace(surface, after_jump=self._share(fields[1])) if fields[1:] else surface
        self._sample(with_jumps, surface.problem.option.maturity)
        return Solved(surface, self._samples)

    def _in_market_units(self) -> list[Array]:
        """A finished leg's price less slope times spot, in the order of `_names`."""
        claim, x, grid, fields = self._leg.claim, self._leg.x, self.space.grid, [self.space.take_result()]
        if self._names[1:] and (jumps := claim.problem.model.jumps):
            beyond = JumpsBeyond(claim, x, grid).source(0.0) / jumps.intensity
            fields.append(JumpIntegral(jumps, x, grid).after_jump(fields[0]) + beyond)
        for field in fields:
            claim.to_market(field)
        return fields

    def _on_last_mesh(self) -> dict[str, Array]:
        fields = [(name, field, 0.0) for name, field in zip(self._names, self._in_market_units())]
        fields += [(name, self._fields[name], self._kept[left]) for left, name in self._later.items()]
        fields += [(name, values, 0.0) for name, values in self._of_rules.items()]
        found = {}
        for name, field, time in fields:
            source, target = (np.log(leg.claim.spot(leg.x.nodes, time)) for leg in self._legs)
            columns, weights = local_weights(source, np.clip(target, source[0], source[-1]))
            found[name] = resample_x(self.space.grid, field, columns, weights[0])
        return found

    def _surface(self, values: Array, time: float, **more: Any) -> Surface:
        """Of the last leg's values in market units. A knock-in's slope is the vanilla's less the knock-out's."""
        leg, steps = self._leg, self.level.total_steps
        slope, *others = (each.claim.to_market(np.zeros(0), time) for each in self._legs)
        field = leg.claim.spot(leg.x.nodes, time), leg.v.nodes, self._share(values), slope - sum(others)
        return Surface(leg.claim.problem, *field, steps, variance_scale=leg.variance_scale, time=time, **more)

    def _sample(self, surface: Surface, maturity: float) -> None:
        points, bumps = self._points, self.level.bumps
        due = points.maturities == maturity
        if not due.any():
            return
        variances = points.variances[due] + dict(bumps).get("v0", 0.0)
        self._samples[due] = surface.interpolated(
            points.spots[due], variances, POINTS, compiled_weights, not bumps, self._leg.method.points_in_x
        )

    def _shares(self) -> dict[str, Share]:
        return {name: self._share(values) for name, values in self._fields.items()}

    def _share(self, values: Array) -> Share:
        grid = self.space.grid
        return Share(values, grid.rows, grid.columns, grid.comm if grid.comm.size > 1 else None)
