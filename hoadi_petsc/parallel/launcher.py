"""What a launcher such as mpirun or srun tells this process through its environment. Nothing here starts MPI."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

ALONE = "HOADI_ALONE"  # set by the user, for a task that is to ignore its launcher

# The variables for the rank, the number of ranks, and the number on this host.
_ANNOUNCEMENTS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE"),
    ("PALS_RANKID", "PMI_SIZE", "PALS_LOCAL_SIZE"),
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALNRANKS"),  # MPICH, Intel MPI and srun --mpi=pmi2
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS", ""),
)
# A launcher's families of variables, and the user's own settings among them.
_OF_A_LAUNCH = re.compile(r"OMPI_|ORTE_|PMIX?_|PALS_|HYDI_|MV2_COMM_|MPI_LOCAL")
_SETTINGS = re.compile(r"OMPI_ALLOW_|PMIX_MCA_|PMIX_INSTALL_|OMPI_MCA_")
_SET_BY_MPIRUN = re.compile(r"OMPI_MCA_(ess|orte_|pmix$|initial_wdir|shmem_RUNTIME|mpi_oversubscribe|num_procs)")


class Launch(NamedTuple):
    rank: int
    size: int | None  # not every launcher tells
    on_host: int

    @property
    def least_size(self) -> int:
        return self.size or max(self.rank + 1, self.on_host)


def this_launch() -> Launch | None:
    """None for a process that is on its own."""
    return None if _is_on_its_own() else _announced()


def tasks_on_host() -> int:
    """The launch's processes on this host, whether they work together or apart."""
    launch = None if _is_typed_into_slurm_shell() else _announced()
    return launch.on_host if launch else 1


def usable_cores() -> set[int]:
    """Those to which a scheduler or a launcher has bound this process."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _announced() -> Launch | None:
    for rank, size, on_host in _ANNOUNCEMENTS:
        if (own := _number(rank)) is not None:
            return Launch(own, _number(size), _number(on_host) or _slurm_tasks_on_host())
    # Whatever a task starts inherits Slurm's variables, so by themselves they count only in the task.
    if _number("SLURM_TASK_PID") == os.getpid() and (size_of_step := _number("SLURM_STEP_NUM_TASKS")):
        return Launch(_number("SLURM_PROCID") or 0, size_of_step, _slurm_tasks_on_host())
    return None


def launched() -> tuple[int, int]:
    """The number of processes, or the least that it can be, and this one's rank."""
    launch = this_launch()
    return (launch.least_size, launch.rank) if launch else (1, 0)


def may_have_peers() -> bool:
    launch = this_launch()
    return launch is not None and launch.size != 1


def all_ranks_run_this_command() -> bool:
    """Whether the launcher says that it gave every rank this very command line. Not every launcher does."""
    if "MPI_LOCALNRANKS" in os.environ:
        return _hydra_runs_this_command()
    given = "/{} {}".format(*(os.environ.get(name, "") for name in ("OMPI_COMMAND", "OMPI_ARGV")))
    return _number("OMPI_NUM_APP_CTX") == 1 and ("/" + " ".join(sys.orig_argv)).endswith(given)


def _hydra_runs_this_command() -> bool:
    """MPICH's launcher tells nothing, but on its own host a rank can read its command line, behind one proxy."""
    import psutil

    try:
        proxy, launcher = psutil.Process().parents()[:2]
        words = launcher.cmdline() if proxy.name().startswith("hydra_pmi_proxy") else []
    except (psutil.Error, ValueError):
        return False
    program, *arguments = words[-len(sys.argv) :] or [""]
    return ":" not in words and Path(program).name in ("hoadi", "hoadi_petsc") and arguments == sys.argv[1:]


def environment_outside_mpi() -> dict[str, str]:
    """An environment in which a launcher works: with the user's settings, and without this process's rank."""
    is_in_launch = any(rank in os.environ for rank, _, _ in _ANNOUNCEMENTS)
    return {name: value for name, value in os.environ.items() if not (is_in_launch and _belongs_to_launch(name))}


def bundled_launcher() -> Path | None:
    """The mpirun that conda has installed with this Python and its PETSc. It need not be on PATH."""
    prefix = Path(sys.base_prefix)
    has_petsc = any(prefix.glob("conda-meta/petsc4py-*"))
    return prefix / "bin" / "mpirun" if has_petsc and (prefix / "bin" / "mpirun").exists() else None


@contextmanager
def environment_for_mpi() -> Iterator[None]:
    """While MPI starts. In a process that is on its own, it must not wait for the ranks of someone else's launch."""
    hidden = {}
    if _is_on_its_own():
        names = [name for name in os.environ if _belongs_to_launch(name) or name.startswith("SLURM_")]
        hidden = {name: os.environ.pop(name) for name in names}
    # Alone, Open MPI would start a daemon that only process spawning needs.
    isolated = "OMPI_MCA_ess_singleton_isolated"
    if isolates := this_launch() is None and isolated not in os.environ:
        os.environ[isolated] = "1"
    try:
        yield
    finally:
        if isolates:
            del os.environ[isolated]
        os.environ.update(hidden)


def _belongs_to_launch(name: str) -> bool:
    if "OMPI_COMM_WORLD_RANK" in os.environ and _SET_BY_MPIRUN.match(name):
        return True
    return bool(_OF_A_LAUNCH.match(name)) and not _SETTINGS.match(name)


def _is_on_its_own() -> bool:
    return os.environ.get(ALONE, "0") not in ("", "0") or _is_typed_into_slurm_shell()


def _is_typed_into_slurm_shell() -> bool:
    """The shell of `srun --pty bash` is task 0 of a step whose other tasks have ended."""
    task = _number("SLURM_TASK_PID")
    has_own_launcher = any(name in os.environ for name in ("OMPI_COMM_WORLD_RANK", "MPI_LOCALNRANKS"))
    if "SLURM_PTY_PORT" not in os.environ or task is None or has_own_launcher:
        return False
    try:
        # An interactive shell gives each command a process group of its own; a wrapper script does not.
        return os.getpgid(task) != os.getpgrp()
    except OSError:
        return False


def _slurm_tasks_on_host() -> int:
    """Slurm writes 32, 32, 32 and 7 tasks as '32(x3),7'."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, hosts in runs for _ in range(int(hosts or 1))]
    return dict(enumerate(counts)).get(_number("SLURM_NODEID") or 0, 1)


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None
