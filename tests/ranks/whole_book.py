"""price_book gives every rank the same book, or the same error."""

import pytest
from book_reading import FLAGS

import hoadi_petsc as hp
from hoadi_petsc.parallel.runtime import MPI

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
