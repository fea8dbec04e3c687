"""The library's entry points. Importing this starts neither MPI nor PETSc; calling them does."""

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
from hoadi_petsc.solver.checkpointing import Checkpointing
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
    the parameters. With a `checkpoint` file, the run is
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
    return price_problem(problem, comm, progress, Checkpointing(checkpoint, checkpoint_every, wall_limit), force)


def resume(
    checkpoint: PathLike,
    *,
    comm: Any = None,
    progress: bool = False,
    checkpoint_every: float | None = None,
    wall_limit: float | None = None,
) -> "Result":
    """Go on from a checkpoint, on any number of ranks, and keep it up to date. Collective."""
    return resume_problem(checkpoint, comm, progress, Checkpointing(checkpoint, checkpoint_every, wall_limit))


def price_problem(
    problem: Problem,
    comm: Any = None,
    progress: bool = False,
    checkpointing: Checkpointing | None = None,
    force: bool = False,
) -> "Result":
    checkpointing = checkpointing or Checkpointing(None)
    with _running(comm, progress, checkpointing) as (comm, shown):
        if not is_same_on_all_ranks(comm, problem):
            raise InputError(
                "the ranks were given different problems, but a solve is collective. "
                "To price one option on each rank, pass comm=MPI.COMM_SELF."
            )
        if (path := checkpointing.path) is not None:
            on_first_rank(comm, lambda: check_writable(path, force))
        from hoadi_petsc.solver.pricing import solve

        return solve(problem, comm, shown, checkpointing)


def resume_problem(
    source: PathLike, comm: Any, progress: bool, checkpointing: Checkpointing, layout: Any = None
) -> "Result":
    from hoadi_petsc.files.stored.checkpoint_file import read_checkpoint

    with _running(comm, progress, checkpointing) as (comm, shown):
        checkpoint = on_first_rank(comm, lambda: read_checkpoint(source))
        # The layout belonged to the ranks of the run that stopped.
        problem = checkpoint.problem.with_settings(layout=layout)
        checkpointing.has_good_file = checkpointing.path == source
        from hoadi_petsc.solver.pricing import solve

        return solve(problem, comm, shown, checkpointing, (checkpoint, source))


@contextmanager
def _running(comm: Any, progress: bool, checkpointing: Checkpointing) -> Iterator[tuple[Any, Progress]]:
    with checkpointing.catching_signals():
        comm = start_on(comm)  # before the import below, which would start PETSc on all ranks
        from hoadi_petsc.parallel.runtime import all_or_abort

        with all_or_abort(comm), Progress(progress and comm.rank == 0) as shown:
            yield comm, shown
