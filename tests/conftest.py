import os
import signal
from typing import NamedTuple

import pytest

from hoadi_petsc.parallel.launcher import usable_cores

_SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MPIEXEC_TIMEOUT": "240",  # the launchers of both MPIs read it
    # Ranks stay on the cores of the worker that starts them, and take turns there.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # Each start of Open MPI would look for these networks for a fifth of a second.
    "OMPI_MCA_mtl": "^ofi,psm,psm2",
    # The ranks share a host, and hwloc's plugins would load the libraries of graphics cards.
    "OMPI_MCA_btl": "self,vader",
    "HWLOC_PLUGINS_PATH": os.devnull,
}
_MOST_WORKERS = 8

for name, value in _SETTINGS.items():
    os.environ.setdefault(name, value)
# A shell starts a job in the background with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Ranks that wait busily need a core each, and most tests start four at most."""
    from support import is_open_mpi

    return min(max(len(usable_cores()) // (1 if is_open_mpi() else 4), 1), _MOST_WORKERS)


def pytest_configure(config):
    """Give each worker cores of its own. A rank beside a busy process waits out a time slice for every message."""
    if (worker := getattr(config, "workerinput", None)) and hasattr(os, "sched_setaffinity"):
        cores, index = sorted(usable_cores()), int(worker["workerid"].removeprefix("gw"))
        os.sched_setaffinity(0, cores[index % worker["workercount"] % len(cores) :: worker["workercount"]])


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker waits for one of them at the end."""
    items.sort(key=lambda item: item.path.name != "test_parallel.py")


class Outcome(NamedTuple):
    returncode: int
    stdout: str
    stderr: str


@pytest.fixture
def hoadi(capsys):
    """The command, in this process."""
    from hoadi_petsc.cli.main import main

    def run(*arguments):
        return Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run
