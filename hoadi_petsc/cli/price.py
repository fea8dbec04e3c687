"""`hoadi price` and `hoadi resume`."""

import os
import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import all_ranks, check_outputs, flag_values, read_problem
from hoadi_petsc.errors import InputError, Stopped
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem, resume_problem
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.text import checks

if TYPE_CHECKING:
    from hoadi_petsc.solver.result import Result

# MUMPS takes some ten seconds to set up for so many.
_SILENT_NODES = 400_000


def price(arguments: Namespace) -> int:
    if arguments.dry_run:
        return _dry_run(arguments)
    if arguments.ranks is not None:
        raise InputError("--ranks is for --dry-run. To run on several ranks, start hoadi with mpirun or srun.")
    monitor = _monitor(arguments, arguments.checkpoint)
    with all_ranks(arguments) as comm, monitor.catching_signals():
        problem = read_problem(arguments, comm)
        outputs = {"--out": arguments.out, "--plot": arguments.plot, "--checkpoint": arguments.checkpoint}
        advice = {"--checkpoint": "To go on from it, use hoadi resume."}
        check_outputs(comm, arguments.force, outputs, arguments.case, advice)
        _warn_of_silence(problem)
        with _hinting_at_outputs(arguments):
            return _report(price_problem(problem, comm, True, monitor, arguments.force), arguments, comm)


def _warn_of_silence(problem: Problem) -> None:
    nx, nv = problem.settings.grid or (0, 0)
    if problem.settings.solver == "mumps" and nx * nv > _SILENT_NODES:
        console.note(
            "note: MUMPS analyses, factorises and tries both systems before the first step, and shows no progress "
            "meanwhile. On this grid that can take minutes. Solver 'line' gives the same price far sooner."
        )


def _dry_run(arguments: Namespace) -> int:
    """It takes the flags of the run itself, and writes none of its files."""
    with all_ranks(arguments) as comm:
        from hoadi_petsc.studies.dry_run import dry_run

        ranks = comm.size if arguments.ranks is None else checks.whole("ranks", arguments.ranks, 1, 10**6)
        problem = read_problem(arguments, comm)
        found = on_first_rank(comm, lambda: dry_run(problem, ranks, console.note))
    console.show(console.as_json(found.to_dict()) if arguments.json else found.describe())
    for note in found.notes:
        console.note(f"note: {note}")
    return console.DONE


def resume(arguments: Namespace) -> int:
    is_own = arguments.checkpoint is None or os.path.realpath(arguments.checkpoint) == os.path.realpath(arguments.file)
    monitor = _monitor(arguments, arguments.file if is_own else arguments.checkpoint)
    with all_ranks(arguments) as comm, monitor.catching_signals():
        outputs = {
            "--out": arguments.out,
            "--plot": arguments.plot,
            "--checkpoint": None if is_own else arguments.checkpoint,
        }
        check_outputs(comm, arguments.force, outputs, kept=arguments.file)
        layout = flag_values(arguments).get("layout")
        with _hinting_at_outputs(arguments):
            return _report(resume_problem(arguments.file, comm, True, monitor, layout), arguments, comm)


@contextmanager
def _hinting_at_outputs(arguments: Namespace) -> Iterator[None]:
    """A checkpoint does not hold the output flags, so the command that a stop suggests must repeat them."""
    try:
        yield
    except Stopped as stop:
        flags = [f"--{name}={path}" for name in ("out", "plot") if (path := getattr(arguments, name))]
        flags += [f"--{name}" for name in ("json", "force") if getattr(arguments, name)]
        raise Stopped(f"{stop} {shlex.join(flags)}".strip()) from None


def _monitor(arguments: Namespace, path: str | None) -> Monitor:
    monitor = Monitor(path, arguments.checkpoint_every, arguments.wall_limit, reports_on_interrupt=True)
    monitor.hold_signals()
    return monitor


def _report(result: "Result", arguments: Namespace, comm: Any) -> int:
    # The price comes first, so that it is not lost if a file cannot be written.
    console.show(console.as_json(result.to_dict()) if arguments.json else describe(result))
    for note in dict.fromkeys(filter(None, (*result.notes, result.implied_vol_note))):
        console.note(f"note: {note}")
    if result.grid.steps == 0 and (arguments.out or arguments.plot):
        console.note("note: nothing was solved, so there is no surface to save or draw.")
        return console.DONE
    if arguments.out:
        result.save(arguments.out, arguments.force)
    if arguments.plot:
        from hoadi_petsc.studies.surface_figure import draw_surface, sample_surface

        sample = sample_surface(result.surface, "price")
        on_first_rank(comm, lambda: draw_surface(sample, arguments.plot))
    return console.NOT_CONVERGED if result.converged is False else console.DONE


def describe(result: "Result") -> str:
    return result.describe()
