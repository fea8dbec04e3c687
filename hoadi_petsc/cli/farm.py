"""Task farms, in which a launcher's tasks run different commands. None may exit with 0 and silently do nothing."""

from argparse import Namespace
from typing import Any

from hoadi_petsc.cli import console
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel import launcher
from hoadi_petsc.parallel.collective import is_same_on_all_ranks


def check_same_command(comm: Any, arguments: Namespace) -> None:
    """Collective. PETSc's options may differ, as for a log on one rank."""
    if not is_same_on_all_ranks(comm, repr(vars(arguments) | {"petsc": None})):
        raise InputError(
            f"the {comm.size} ranks were given different arguments, but they work on one command together. "
            f"For a farm of separate tasks, set {launcher.ALONE}=1."
        )


def leaves_it_to_first_rank(command: str) -> bool:
    """For a command that starts no MPI, and so cannot ask whether rank 0 has the same work."""
    if console.is_speaker():
        return False
    if launcher.all_ranks_run_this_command():
        return True
    console.speaks_for_itself = True
    if command == "plot":
        return False
    console.note(f"note: this task leaves the work to task 0. If it has work of its own, set {launcher.ALONE}=1.")
    return True
