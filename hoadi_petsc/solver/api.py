"""The library's entry points. Importing this starts neither MPI nor PETSc; calling them does."""

import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import is_same_on_all_ranks, on_first_rank
from hoadi_petsc.parallel.environment import start_on
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.option import Option
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import Settings
from hoadi_petsc.solver.monitor import Monitor, adding_to_stop
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.text import checks
from hoadi_petsc.text.output import PathLike, check_writable

if TYPE_CHECKING:
    from hoadi_petsc.solver.result import Result


def price(
    model: Model,
    option: Option,
    market: Market,
    *,
    comm: Any = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    wall_limit: float | None = None,
    force: bool = False,
    **settings: Any,
) -> "Result":
    """Price an option. Collective on `comm` (by default all ranks), and the same on every rank.

    `settings` are `tol` with `max_nodes`, or `grid` with `steps`; and `solver`, `order`, `phi`, `mesh`,
    `x_range`, `v_range`, `layout`, `smoothing` and `damping`. `sensitivities=True` adds the derivatives by
    the parameters. `surface_times` keeps the surface at later times too, and `region_spots` with
    `region_variances` hold all of that rectangle to `tol`. With a `checkpoint` file, the run is
    saved every `checkpoint_every` seconds, and raises `Stopped` after `wall_limit` seconds or on
    SIGTERM or SIGUSR1. Bad input raises `InputError`, and a failed solve `SolveError`.
    """
    known = [field.name for field in fields(Settings)]
    for name in settings.keys() - known:
        raise InputError(
            f"unknown setting '{name}'.{checks.nearest(name, known)} The settings are: {', '.join(known)}."
        )
    given = {name: value for name, value in settings.items() if value is not None}
    problem = Problem(model, option, market, Settings(**given))
    for warning in problem.warnings():
        warnings.warn(warning, stacklevel=2)
    return price_problem(problem, comm, progress, Monitor(checkpoint, checkpoint_every, wall_limit), force)


def resume(
    checkpoint: PathLike,
    *,
    comm: Any = None,
    progress: bool = False,
    checkpoint_every: float | None = None,
    wall_limit: float | None = None,
) -> "Result":
    """Go on from a checkpoint, on any number of ranks, and keep it up to date. Collective."""
    return resume_problem(checkpoint, comm, progress, Monitor(checkpoint, checkpoint_every, wall_limit))


def price_problem(
    problem: Problem, comm: Any = None, progress: bool = False, monitor: Monitor | None = None, force: bool = False
) -> "Result":
    monitor = monitor or Monitor()
    with _running(comm, progress, monitor) as comm:
        if not is_same_on_all_ranks(comm, problem):
            raise InputError(
                "the ranks were given different problems, but a solve is collective. "
                "To price one option on each rank, pass comm=MPI.COMM_SELF."
            )
        if (path := monitor.path) is not None:
            on_first_rank(comm, lambda: check_writable(path, force))
        from hoadi_petsc.solver.pricing import solve

        return solve(problem, comm, monitor)


def resume_problem(source: PathLike, comm: Any, progress: bool, monitor: Monitor, layout: Any = None) -> "Result":
    with _running(comm, progress, monitor) as comm:
        from hoadi_petsc.solver.checkpoint import resumed
        from hoadi_petsc.solver.pricing import solve

        monitor.has_good_file = monitor.path == source
        history, note = resumed(source, comm, is_overwritten=monitor.has_good_file)
        with adding_to_stop(lambda: note):
            # The layout belonged to the ranks of the run that stopped.
            return solve(history.problem.with_settings(layout=layout), comm, monitor, history, [note] if note else [])


@contextmanager
def _running(comm: Any, progress: bool, monitor: Monitor) -> Iterator[Any]:
    with monitor.catching_signals():
        comm = start_on(comm)  # before the import below, which would start PETSc on all ranks
        from hoadi_petsc.parallel.runtime import all_or_abort

        monitor.progress = Progress(progress and comm.rank == 0)
        advice = f"Go on with: hoadi resume {shlex.quote(str(monitor.path))}" if monitor.path is not None else None
        with all_or_abort(comm), monitor.progress, adding_to_stop(lambda: advice):
            yield comm
