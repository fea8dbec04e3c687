"""Cases and launchers that many tests share."""

import atexit
import gc
import resource
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from fine_references import read_references

from hoadi_petsc.parallel.launcher import usable_cores
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.studies.launching import launcher_environment
from hoadi_petsc.studies.paper_case import PAPER_CASE

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
PAPER = ROOT / "examples" / "paper.toml"
HOADI = (sys.executable, "-m", "hoadi_petsc")
RANK = "${OMPI_COMM_WORLD_RANK:-$PMI_RANK}"  # for a shell, under either MPI
LEWIS = {"v0": 0.04, "kappa": 4, "theta": 0.25, "xi": 1, "rho": -0.5, "rate": 0.01, "dividend": 0.02, "maturity": 1}

# As the command does. Collecting among Numba's objects would take a third of each rank's start and end.
gc.set_threshold(100_000)
atexit.register(gc.freeze)


def problem(**changes):
    """The paper's case, with changes."""
    return Problem.from_dict(PAPER_CASE | changes)


def price(**changes):
    return price_problem(problem(**changes))


def on_one_rank(case):
    """Its result, for all ranks. They share a core here, so each working it out would take that much longer."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(price_problem(case, MPI.COMM_SELF) if MPI.COMM_WORLD.rank == 0 else None)


def parts(case):
    return case.model, case.option, case.market


def references():
    """(id, problem, published price, how far it can be trusted)."""
    return [(name, *reference) for name, reference in read_references("references.csv")]


@cache
def is_open_mpi():
    banner = subprocess.run(["mpirun", "--version"], capture_output=True, text=True, env=launcher_environment()).stdout
    return "Open MPI" in banner or "OpenRTE" in banner


def needs_cores(ranks):
    if int(ranks) > (cores := len(usable_cores())) and not is_open_mpi():
        import pytest  # not above, since every rank of every test imports this module

        pytest.skip(f"this MPI keeps a core busy while it waits, so {ranks} ranks on {cores} core(s) would crawl")


@contextmanager
def started(*command, ranks=None, env=None, **options):
    """A running process, under mpirun if `ranks` is given. It is ended on the way out."""
    needs_cores(ranks or 1)
    launcher = ("mpirun", "-n", ranks) if ranks else ()
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    process = subprocess.Popen(
        [str(word) for word in (*launcher, *command)], text=True, env=launcher_environment() | (env or {}), **pipes
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()


def run(*command, timeout=240, **options):
    with started(*command, **options) as process:
        stdout, stderr = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def run_script(name, *arguments, ranks, **options):
    """One of tests/helpers/ranks, which must succeed on every rank."""
    script = ROOT / "tests" / "helpers" / "ranks" / name
    environment = {"PYTHONPATH": str(ROOT / "tests" / "helpers")} | options.pop("env", {})
    # With `-m mpi4py`, a failed assertion on one rank ends them all.
    done = run(sys.executable, "-m", "mpi4py", script, *arguments, ranks=ranks, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def messages(stderr):
    """Our own lines, without the launcher's."""
    return [line for line in stderr.splitlines() if line.startswith("hoadi:")]


@contextmanager
def file_size_limit(size):
    """Writes past this size fail, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.001)
