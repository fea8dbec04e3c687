"""From a problem to its result, on a fixed grid or to a tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hoadi_petsc.discrete.discretisation import Level, Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import Interrupted
from hoadi_petsc.exact.implied import implied_vol as implied_volatility
from hoadi_petsc.exact.implied import price_bounds
from hoadi_petsc.parallel import environment
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver import sensitivities
from hoadi_petsc.solver.checkpoint import Checkpoint
from hoadi_petsc.solver.monitor import Monitor, adding_to_stop
from hoadi_petsc.solver.refinement.estimate import within_bounds
from hoadi_petsc.solver.refinement.field import extrapolated_surface, fields_of
from hoadi_petsc.solver.refinement.refine import refine
from hoadi_petsc.solver.refinement.region import where_it_falls_short
from hoadi_petsc.solver.result import GridSize, Result
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.sensitivities import Sensitivities
from hoadi_petsc.surface.boundary import may_be_a_band
from hoadi_petsc.surface.greeks import QUANTITIES, Greeks, lands_off_surface
from hoadi_petsc.surface.surface import Surface


def solve(
    problem: Problem, comm: Comm, monitor: Monitor, history: Checkpoint | None = None, notes: Sequence[str] = ()
) -> Result:
    """From the start, or from the `history` of a run that stopped. Collective."""
    option, live, notes = problem.option, problem, list(notes)
    if option.is_breached_at(problem.market.spot):
        if option.knock == "out":
            return _knocked_out(problem, comm)
        notes.append("the spot is at or past a barrier, so the option is knocked in: this is the vanilla's price.")
        live = replace(problem, option=option.without_barriers())

    run = Run(live, Points.of(live), comm, monitor, history)
    values, errors, level, make_surface, derivatives, shortfalls = answer(run, is_fresh=history is None)
    surface = make_surface() if comm.size > 1 or problem.region else None
    region_error = surface.region_error if surface else None
    if surface and region_error is not None and region_error > problem.tolerance:
        shortfalls = [*shortfalls, *where_it_falls_short(surface)]
    price = float(values[0, 0])
    error = None if errors is None else float(errors[0, 0])
    if error is None:
        notes += _arbitrage_notes(live, price)
    if may_be_a_band(live):
        notes.append("exercise may pay only in a band of spots. The surface's boundary is its edge nearest the strike.")
    notes += [f"a checkpoint was skipped: {failure}" for failure in comm.bcast(monitor.failures[-1:])]
    by_parameter, their_errors = derivatives.at(0) if derivatives else (None, None)
    return Result(
        price,
        error,
        None if error is None else max(error, region_error or 0.0) <= problem.tolerance,
        Greeks(*values[0, 1:].tolist()),
        None if errors is None else Greeks(*errors[0, 1:].tolist()),
        implied_volatility(live, price, error),
        GridSize(level.nx, level.nv, level.total_steps),
        comm.size,
        comm.bcast(run.history.seconds),
        (*notes, *shortfalls),
        problem,
        environment.versions(),
        surface or make_surface,
        by_parameter,
        their_errors,
        region_error,
    )


class Answer(NamedTuple):
    """`values` and `errors` are [point, quantity]."""

    values: Array
    errors: Array | None
    finest: Level
    surface: Callable[[], Surface]  # collective
    sensitivities: Sensitivities | None = None
    notes: Sequence[str] = ()


def answer(run: Run, is_fresh: bool = True) -> Answer:
    """The price and the Greeks at the run's points. Collective."""
    settings = run.problem.settings
    level = Level.fixed(settings.grid, settings.steps) if settings.grid and settings.steps else None
    if level:
        run.resources.require_room(level)
        run.discretisation(level)  # it refuses a spot outside the ranges and too few steps, before a file is left
    if is_fresh and run.monitor.path is not None:
        run.monitor.write(run.save)
    if level:
        return _on_fixed_grid(run, level)
    estimate = refine(run)
    notes = [f"the tolerance was not reached: {estimate.shortfall}"] if estimate.shortfall else []
    values, derivatives = within_bounds(run, estimate), None
    if settings.sensitivities:
        try:
            with run.monitor.catching_interrupts(run.comm), adding_to_stop(estimate.describe):
                derivatives = sensitivities.extrapolated(run, estimate)
        except Interrupted:
            notes.append("the run was interrupted, so there are no sensitivities.")
    extrapolate = partial(extrapolated_surface, estimate, fields_of(run, estimate), float(values[0, 0]))
    return Answer(values, estimate.errors, estimate.levels[-1], extrapolate, derivatives, notes)


def _on_fixed_grid(run: Run, level: Level) -> Answer:
    problem, (spots, variances, *_) = run.problem, run.points
    if problem.settings.sensitivities:  # first, so that a checkpoint need not keep a finished field
        sensitivities.solve_bumped(run, level)
    run.monitor.progress.begin(str(level), run.work(level))
    surface, held = run.take_surface(level), run.samples(level)
    # Where jumps land off the surface, only the solve knew theta.
    samples = held if lands_off_surface(problem, surface.spot) else surface.samples(spots, variances)
    derivatives = sensitivities.on_fixed_grid(run, level, samples, held) if problem.settings.sensitivities else None
    return Answer(samples, None, level, partial(replace, surface), derivatives)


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
