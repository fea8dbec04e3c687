"""A book, a fit and sensitivities are those of one rank alone, and an error is every rank's."""

import pytest
from book_reading import FLAGS
from support import problem

import hoadi_petsc as hp
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem

world = MPI.COMM_WORLD
rows = {"strike": [[90], [110]], "maturity": [0.25, 0.5, 1]}
terms = FLAGS | {"payoff": "put", "tol": 1e-2}
alone = hp.price_book(rows, comm=MPI.COMM_SELF, **terms)
for book in (hp.price_book(rows, **terms), hp.price_book(None if world.rank else rows, ranks_per_solve=2, **terms)):
    assert book["price"] == pytest.approx(alone["price"], abs=1e-9)

for mine, cause in [
    ({"strike": 90 + world.rank, "maturity": 1}, "different books"),
    (7 if world.rank else rows, "rows must be"),
    ({"strike": 90}, "missing: maturity"),
    ("no-such-book.csv", "does not exist"),
]:
    with pytest.raises(hp.InputError, match=cause):
        hp.price_book(mine, **terms)

quotes = rows | {"implied_vol": [[0.24, 0.235, 0.23], [0.19, 0.195, 0.2]]}
choices = {"spot": 100, "fixed": {"kappa": 2, "theta": 0.05, "v0": 0.045}, "vol_tol": 1e-3}
together, apart = (hp.calibrate(quotes, comm=comm, **choices) for comm in (world, MPI.COMM_SELF))
assert together.converged and together.parameters == apart.parameters
with pytest.raises(hp.InputError, match="different quotes or choices"):
    hp.calibrate(quotes, spot=100, fixed={"kappa": 1 + world.rank})

case = problem(sensitivities=True, tol=1e-3)
together, apart = (price_problem(case, comm) for comm in (world, MPI.COMM_SELF))
assert together.sensitivities == pytest.approx(apart.sensitivities, abs=1e-7)
