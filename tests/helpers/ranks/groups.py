"""Books on four ranks in groups of two, under a launcher that does not say who shares a host."""

import itertools
import os

import pytest
from mpi4py import MPI
from support import parts, problem

import hoadi_petsc as hp

for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"):
    os.environ.pop(name, None)
WORLD = MPI.COMM_WORLD

# PETSc starts on each half, and outlives its communicator.
half = WORLD.Split(WORLD.rank % 2)
first = hp.price(*parts(problem()), grid=(40, 20), comm=half)
half.Free()

from hoadi_petsc.parallel import capacity  # noqa: E402
from hoadi_petsc.solver.sharing import quote_all  # noqa: E402

capacity._free_on_host = lambda: 1e9
outcomes = {}
book = [problem(grid=(2000, 1000), steps=1, strike=strike) for strike in (90, 100, 110)] + [problem(grid=(40, 20))]
quote_all(dict(enumerate(book)), WORLD, 2, outcomes.update)
if WORLD.rank == 0:
    assert abs(outcomes.pop(3).price - first.price) < 1e-10
    assert ["need about 0.7 GB of memory, but 0.5 GB" in str(refusal) for refusal in outcomes.values()] == [True] * 3


def call_off(_):
    if next(calls) == 5:
        raise hp.Stopped("enough")


# Neither task would end by itself: one on both ranks of its group, and one shared refinement.
calls, hard = itertools.count(), {"exercise": "american", "tol": 1e-12, "max_nodes": 10**6}
book = [problem(grid=(200, 100), steps=10**7), problem(**hard), problem(**hard, strike=101)]
with pytest.raises(hp.Stopped, match="enough"):
    quote_all(dict(enumerate(book)), WORLD, 2, call_off)
