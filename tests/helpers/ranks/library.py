"""The library on three ranks: refinement with idle ranks, sub-communicators, files and shared errors."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support import parts, problem

import hoadi_petsc as hp
from hoadi_petsc.parallel.runtime import MPI, PETSc

WORLD, folder = MPI.COMM_WORLD, Path(sys.argv[1])
case, spots = parts(problem()), np.linspace(80, 120, 9)

alone = hp.price(*case, tol=1e-9, comm=PETSc.COMM_SELF)
shared = hp.price(*case, tol=1e-9)
assert (shared.grid, shared.ranks, alone.ranks) == (alone.grid, WORLD.size, 1)
assert abs(shared.price - alone.price) < 1e-9
assert shared.surface.share.values.size < alone.surface.share.values.size
np.testing.assert_allclose(shared.at(spots, 0.07), alone.at(spots, 0.07), atol=1e-9)

for name, result in {"fine": shared, "coarse": hp.price(*case)}.items():
    result.save(folder / f"{name}.h5")
    np.testing.assert_allclose(hp.load(folder / f"{name}.h5").at(spots), result.at(spots), atol=1e-12)

half = WORLD.Split(WORLD.rank % 2)
strike = 90 + 20 * (WORLD.rank % 2)
own = parts(problem(strike=strike))
together, single = (hp.price(*own, grid=(40, 20), comm=comm).price for comm in (half, MPI.COMM_SELF))
assert abs(together - single) < 1e-8

for attempt, cause in [
    (lambda: hp.price(*own), "different problems"),
    (lambda: shared.save(folder / "fine.h5"), "exists"),
    (lambda: shared.save(folder / "missing" / "x.h5"), "no folder"),
    (lambda: shared.at([80, 120, 1e9][WORLD.rank]), "different points"),
    (lambda: shared.at(1e9), "outside the surface"),
    (lambda: hp.price(*case, grid=(200, 100), steps=60, phi=0.05), "blew up"),
    (lambda: hp.resume(folder / "fine.h5"), "is a surface, not a checkpoint"),
]:
    with pytest.raises((hp.InputError, hp.SolveError), match=cause):
        attempt()
