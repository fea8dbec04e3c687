"""One solve: the contract on one grid with one schedule."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.schedule import make_schedule, steps_to
from hoadi_petsc.errors import SolveError
from hoadi_petsc.kernels.pointwise import is_within
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.resample import resample_x
from hoadi_petsc.parallel.runtime import SETUP, Comm
from hoadi_petsc.parallel.terms import JumpIntegral
from hoadi_petsc.parallel.workbench import Workbench, workbench
from hoadi_petsc.solver.single.boundary_record import BoundaryRecord
from hoadi_petsc.solver.single.events import JumpsBeyond
from hoadi_petsc.solver.single.exercise import rules_for
from hoadi_petsc.solver.single.legs import Leg, Level, choose_claims, legs_of
from hoadi_petsc.solver.single.march import March
from hoadi_petsc.surface.boundary import ExerciseBoundary
from hoadi_petsc.surface.interpolation import local_weights
from hoadi_petsc.surface.jump_term import lands_off_surface
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface

__all__ = ["BlowUp", "Leg", "Level", "Position", "Watcher", "choose_claims", "legs_of", "solve_level"]

Reader = Callable[[float, Surface], None]


class BlowUp(SolveError):
    """The solution left the range that any price must keep."""


class Position(NamedTuple):
    """How far a solve has come, with this rank's share of every array that it needs to go on."""

    leg: int
    step: int
    x: Array
    v: Array
    fields: dict[str, Share]
    boundary: BoundaryRecord | None = None


class Watcher(Protocol):
    """Looks on while a solve runs. Both methods are collective on the solve's ranks."""

    def restore(self, position: Position) -> int:
        """Fill the fields of a leg that a checkpoint holds, and return the steps they have had, or 0."""

    def look(self, position: Position, work: float, comm: Comm) -> None:
        """Called about ten times a second, with the nodes times steps done since the last call."""


def solve_level(
    legs: list[Leg],
    level: Level,
    comm: Comm,
    layout: Pair,
    watcher: Watcher,
    first_leg: int = 0,
    read: Reader | None = None,
    pause: int | None = None,
) -> Surface | Position:
    """Collective. `first_leg` skips a leg whose result is in the checkpoint being resumed.

    `read` gets the surface of each earlier maturity as the march passes it, and must not keep it.
    A solve that comes to the step `pause`, counted over all legs, returns its position there.
    """
    claim, x, v = legs[-1]
    spot = claim.spot(x.nodes, 0.0)
    # What the vanilla hands to the knock-out: its values and, if theta needs it, their mean after a jump.
    names = ["vanilla", "vanilla_landed"] if lands_off_surface(claim.problem, spot) else ["vanilla"]
    carried: dict[str, Array] = {}
    for index, leg in enumerate(legs):
        if index < first_leg:
            continue
        with workbench(comm, leg.nodes, layout, claim.problem.settings) as bench:
            grid = bench.grid
            if index > 0 and not carried:
                carried = {name: np.empty(grid.shape) for name in names}
            last = pause - index * level.total_steps if pause and (pause - 1) // level.total_steps == index else None
            end = _march_leg(leg, index, level, bench, carried, watcher, read, last)
            if isinstance(end, Position):
                return end
            u, boundary = end
            fields = [u, _landed(leg, grid, u)] if "vanilla_landed" in names else [u]
            for field in fields:
                slope = leg.claim.to_market(field)
            if leg is not legs[-1]:
                source = np.log(leg.claim.spot(leg.x.nodes, 0.0))
                columns, weights = local_weights(source, np.clip(np.log(spot), source[0], source[-1]))
                carried = {name: resample_x(grid, field, columns, weights[0]) for name, field in zip(names, fields)}
    if carried:
        for name, field in zip(names, fields):
            np.subtract(carried[name], field, out=field)
        slope = legs[0].claim.to_market(np.zeros(0)) - slope
    share, landed = _share(u, grid), _share(fields[1], grid) if fields[1:] else None
    return Surface(claim.problem, spot, v.nodes, share, slope, level.total_steps, boundary=boundary, landed=landed)


def _landed(leg: Leg, grid: Grid, u: Array) -> Array:
    """The mean of today's u after a jump. Collective."""
    claim, x, _ = leg
    jumps = claim.problem.model.jumps
    assert jumps
    return JumpIntegral(jumps, x, grid).landed(u) + JumpsBeyond(claim, x, grid).source(0.0) / jumps.intensity


def _share(values: Array, grid: Grid) -> Share:
    return Share(values, grid.rows, grid.columns, grid.comm if grid.comm.size > 1 else None)


def _march_leg(
    leg: Leg,
    index: int,
    level: Level,
    bench: Workbench,
    carried: dict[str, Array],
    watcher: Watcher,
    read: Reader | None,
    last: int | None,
) -> tuple[Array, ExerciseBoundary | None] | Position:
    (claim, x, v), grid = leg, bench.grid
    with SETUP:
        schedule = make_schedule(
            claim.problem, level.steps, level.subdivision, level.is_extrapolated, claim.earlier_maturities
        )
        march = March(claim, x, v, bench, level.is_extrapolated)
        is_recorded = claim.problem.option.exercise != "european" and level.may_end_a_refinement
        record = BoundaryRecord(claim, x, grid, schedule) if is_recorded else None
        rules = rules_for(claim, x, grid, record, schedule if level.is_extrapolated else ())
    arrays = {"u": bench.u.values, **carried, **{name: a for rule in rules for name, a in rule.state.items()}}
    fields = {name: Share(array, grid.rows, grid.columns, grid.comm) for name, array in arrays.items()}
    seen = watcher.restore(Position(index, 0, x.nodes, v.nodes, fields, record))

    check = _blow_up_check(leg, level, grid, bench.u.values)
    nodes, total = grid.nodes[0] * grid.nodes[1], sum(block.count for block in schedule)
    interval = _steps_between_looks(nodes / grid.comm.size, claim.problem.settings.solver)
    maturities = steps_to(schedule, claim.earlier_maturities)
    for done in march.steps(schedule, rules, seen):
        if read and done in maturities:
            surface = Surface(claim.problem, claim.spot(x.nodes, 0.0), v.nodes, _share(bench.u.values, grid), 0.0, done)
            for maturity in maturities[done]:
                read(maturity, surface)
        # The check is collective, so it is rare; it spares a long run that has blown up early.
        if done % (64 * interval) == 0 or done == total:
            check()
        if done % interval == 0 or done in (total, last):
            work = nodes * (done - seen) * level.total_steps / total
            watcher.look(Position(index, done, x.nodes, v.nodes, fields, record), work, grid.comm)
            seen = done
        if done == last:
            fields["u"] = replace(fields["u"], values=bench.take_result())
            return Position(index, done, x.nodes, v.nodes, fields, record)
    return bench.take_result(), record.result() if record else None


def _steps_between_looks(share: float, solver: str) -> int:
    """About a tenth of a second, counted in work so that all ranks agree without a word."""
    return max(1, int(5e6 / (share + 5000) / (100 if solver == "mumps" else 1)))


def _blow_up_check(leg: Leg, level: Level, grid: Grid, u: Array) -> Callable[[], None]:
    low, high = (bound[grid.columns] for bound in leg.claim.bounds(leg.x))

    def check() -> None:
        if not grid.everywhere(is_within(u, low, high)):
            raise BlowUp(
                f"the solve on {level} blew up: its values left the range that any price must keep. "
                "Use a finer grid or more steps, with the default phi and mesh."
            )

    return check
