"""From a problem to its result, on a fixed grid or to a tolerance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.schedule import make_schedule
from hoadi_petsc.errors import Interrupted
from hoadi_petsc.exact.implied import implied_vol as implied_volatility
from hoadi_petsc.exact.implied import price_bounds
from hoadi_petsc.files.stored.checkpoint_file import Checkpoint
from hoadi_petsc.parallel import environment
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver import sensitivities
from hoadi_petsc.solver.checkpointing import Checkpointing
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.refinement.estimate import within_bounds
from hoadi_petsc.solver.refinement.field import extrapolated_surface
from hoadi_petsc.solver.refinement.refine import refine
from hoadi_petsc.solver.result import GridSize, Result
from hoadi_petsc.solver.run import Points, Run
from hoadi_petsc.solver.sensitivities import Sensitivities
from hoadi_petsc.solver.single.level import Level
from hoadi_petsc.surface.greeks import QUANTITIES, Greeks
from hoadi_petsc.surface.jump_term import lands_off_surface
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text.output import PathLike


def solve(
    problem: Problem,
    comm: Comm,
    progress: Progress,
    checkpointing: Checkpointing | None = None,
    resumed: tuple[Checkpoint, PathLike] | None = None,
) -> Result:
    """Collective."""
    option, notes = problem.option, []
    live = problem
    if option.is_breached_at(problem.market.spot):
        if option.knock == "out":
            return _knocked_out(problem, comm)
        notes.append("the spot is at or past a barrier, so the option is knocked in: this is the vanilla's price.")
        live = replace(problem, option=option.without_barriers())
    run = Run(live, Points.of(live), comm, progress, checkpointing)
    if resumed:
        run.continue_from(*resumed)
    values, errors, level, surface, derivatives = answer(run, is_fresh=resumed is None)

    price = float(values[0, 0])
    error = None if errors is None else float(errors[0, 0])
    if error is None:
        notes += _arbitrage_notes(live, price)
    failures = comm.bcast(run.checkpointing.failures[-1:])
    notes += [f"a checkpoint was skipped: {failure}" for failure in failures]
    return Result(
        price,
        error,
        None if error is None else error <= problem.tolerance,
        Greeks(*values[0, 1:].tolist()),
        None if errors is None else Greeks(*errors[0, 1:].tolist()),
        implied_volatility(live, price, error),
        GridSize(level.nx, level.nv, level.total_steps),
        comm.size,
        comm.bcast(run.seconds),
        (*notes, *run.notes),
        problem,
        environment.versions(),
        surface() if comm.size > 1 else surface,
        *(derivatives.at(0) if derivatives else ()),
    )


class Answer(NamedTuple):
    """`values` and `errors` are [point, quantity]."""

    values: Array
    errors: Array | None
    finest: Level
    surface: Callable[[], Surface]  # collective
    sensitivities: Sensitivities | None = None


def answer(run: Run, is_fresh: bool = True) -> Answer:
    """The readings at the run's points. Collective."""
    problem, settings = run.problem, run.problem.settings
    if settings.grid and settings.steps:
        level = Level(*settings.grid, settings.steps)
        run.require_room(level)
        # These refuse a spot outside the ranges and too few steps, before a checkpoint is left behind.
        run.legs(level)
        make_schedule(problem, level.steps)
    if is_fresh and run.checkpointing.path is not None:
        run.checkpointing.write(run.write_checkpoint)

    if settings.grid:
        return _on_fixed_grid(run, level)

    estimate = refine(run)
    if estimate.shortfall:
        run.notes.append(f"the tolerance was not reached: {estimate.shortfall}")
    values = within_bounds(run, estimate)
    extrapolate = partial(extrapolated_surface, estimate, run.fields_of(estimate.solves), float(values[0, 0]))
    derivatives = None
    if settings.sensitivities:
        try:
            with run.checkpointing.catching_interrupts(run.comm):
                derivatives = sensitivities.extrapolated(run, estimate)
        except Interrupted:
            run.notes.append("the run was interrupted, so there are no sensitivities.")
    return Answer(values, estimate.errors, estimate.levels[-1], extrapolate, derivatives)


def _on_fixed_grid(run: Run, level: Level) -> Answer:
    problem, (spots, variances, *_) = run.problem, run.points
    derivatives = None
    if problem.settings.sensitivities:  # first, so that a checkpoint need not keep a finished field
        sensitivities.solve_bumped(run, level)
    run.progress.begin(str(level), run.work(level))
    surface, held = run.solved(level)
    # Where jumps land off the surface, only the solve knew theta.
    readings = held if lands_off_surface(problem, surface.spot) else surface.readings(spots, variances)
    if problem.settings.sensitivities:
        derivatives = sensitivities.on_fixed_grid(run, level, readings, held)
    return Answer(readings, None, level, partial(replace, surface), derivatives)


def _knocked_out(problem: Problem, comm: Comm) -> Result:
    nothing = Greeks(*[0.0] * (len(QUANTITIES) - 1))
    note = "the spot is at or past a barrier, so the option is knocked out: this is its rebate."
    versions = environment.versions()
    zeros = dict.fromkeys(problem.parameters, 0.0) if problem.settings.sensitivities else None
    return Result(
        problem.option.rebate, 0.0, True, nothing, nothing, None, GridSize(0, 0, 0), comm.size, 0.0, (note,),
        problem, versions, None, zeros, zeros,
    )  # fmt: skip


def _arbitrage_notes(problem: Problem, price: float) -> list[str]:
    low, high = price_bounds(problem)
    miss = max(low - price, price - high)
    if miss < 1e-6 * problem.price_scale:
        return []
    return [f"the price breaks its no-arbitrage bounds by {miss:.1e}, so this grid is too coarse. Ask for a tol."]
