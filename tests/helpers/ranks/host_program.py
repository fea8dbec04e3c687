"""Someone else's MPI program on three ranks, which calls us when and where it pleases."""

import os
import signal
import sys
from pathlib import Path

import psutil
import pytest
from mpi4py import MPI
from support import parts, problem

import hoadi_petsc as hp

WORLD, case, small = MPI.COMM_WORLD, parts(problem()), {"grid": (40, 20), "steps": 10}


def signal_state():
    """As the kernel has it, since Python does not see the handlers of a C library."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return [line for line in lines if line.startswith(("SigBlk", "SigIgn", "SigCgt"))]


if sys.argv[1] == "starts-petsc-alone":
    import petsc4py

    petsc4py.init(comm=MPI.COMM_SELF)  # with its handler for SIGTERM, which must survive ours
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
signals, variables = signal_state(), dict(os.environ)

# One rank prices while the others wait for it; then two; then all. PETSc starts on each at another time.
alone = hp.price(*case, **small, comm=MPI.COMM_SELF).price if WORLD.rank == 0 else None
if WORLD.rank == 2:
    rows = {"payoff": ["put"], "strike": 100, "maturity": 0.5}
    book = hp.price_book(rows, model=case[0], market=case[2], **small, comm=MPI.COMM_SELF)
    assert book["status"] == "ok"
alone = WORLD.bcast(alone)
pair = WORLD.Split(WORLD.rank // 2)
if WORLD.rank < 2:
    assert hp.price(*case, **small, comm=pair, solver="mumps").price == pytest.approx(alone, abs=1e-10)
pair.Free()
WORLD.Barrier()
together = hp.price(*case, **small, checkpoint=Path(sys.argv[2], "run.h5"))
assert (together.price, together.ranks) == (pytest.approx(alone, abs=1e-10), 3)
assert (signal_state(), dict(os.environ)) == (signals, variables)

from hoadi_petsc.parallel.capacity import free_bytes  # noqa: E402

assert 0 < WORLD.allreduce(free_bytes(MPI.COMM_SELF)) <= psutil.virtual_memory().total

if sys.argv[1] == "ends-mpi":
    MPI.Finalize()
    with pytest.raises(hp.InputError, match="has ended MPI"):
        hp.price(*case, **small)
