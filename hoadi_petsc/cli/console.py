"""Results to standard output and notes to standard error, once, whatever the number of ranks.

In a task farm the ranks run different commands. None of them may then exit with 0 and silently do nothing.
"""

import io
import json
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel import launcher
from hoadi_petsc.parallel.collective import is_same_on_all_ranks
from hoadi_petsc.printing import table, with_error

__all__ = ["as_json", "is_speaker", "note", "show", "table", "with_error"]

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 1, 2, 3, 75

speaks_for_itself = False  # whatever its rank


def is_speaker() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        return mpi.COMM_WORLD.rank == 0
    launch = launcher.this_launch()
    # Where the launcher tells no size, rank 0 may not know that there are others to speak for.
    return speaks_for_itself or launch is None or launch.rank == 0 or (launch.size is None and mpi is not None)


def show(text: str, end: str = "\n") -> None:
    if not is_speaker():
        return
    try:
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
            sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, a book's text is copied through
        # In one piece: Open MPI 5 can lose a last line whose end comes apart from it.
        print(text + end, end="", flush=True)
    except BrokenPipeError:
        raise
    except OSError as failure:
        note(f"error: cannot write to standard output: {failure.strerror}.")
        raise BrokenPipeError from None


def note(text: str) -> None:
    if is_speaker():
        with suppress(OSError):  # the launcher that reads this may be gone
            print(f"hoadi: {text}\n", end="", file=sys.stderr, flush=True)


def as_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=indent)


def check_same_command(comm: Any, arguments: Namespace) -> None:
    """Collective. PETSc's options may differ, as for a log on one rank."""
    if not is_same_on_all_ranks(comm, repr(vars(arguments) | {"petsc": None})):
        raise InputError(
            f"the {comm.size} ranks were given different arguments, but they work on one command together. "
            f"For a farm of separate tasks, set {launcher.ALONE}=1."
        )


def leaves_it_to_first_rank(command: str) -> bool:
    """For a command that starts no MPI, and so cannot ask whether rank 0 has the same work."""
    global speaks_for_itself
    if is_speaker():
        return False
    if launcher.all_ranks_run_this_command():
        return True
    speaks_for_itself = True
    if command == "plot":
        return False
    note(f"note: this task leaves the work to task 0. If it has work of its own, set {launcher.ALONE}=1.")
    return True
