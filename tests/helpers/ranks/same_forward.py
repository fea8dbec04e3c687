"""On every layout and with either solver, the forward march gives a solve's samples, and those of one rank."""

import numpy as np
from forward_cases import CASES, both_ways
from support import problem

from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.sharing import quote_together

WORLD = MPI.COMM_WORLD
RUNS = [
    ("all", (2, 2), "line"),
    ("all", (4, 1), "line"),
    ("narrow jumps", (2, 2), "line"),
    ("uniform", (1, 4), "line"),
    ("leverage", (2, 2), "mumps"),
]

for name, layout, solver in RUNS:
    sizes = {"grid": (CASES[name].get("grid", (41,))[0], 24), "steps": 8 if solver == "line" else 5}
    _, alone = both_ways(name, MPI.COMM_SELF, (1, 1), **sizes)
    backward, forward = both_ways(name, WORLD, layout, solver=solver, **sizes)
    assert abs(forward[0] - backward[0]) < 1e-13, (name, layout, solver)
    assert np.abs(forward - [backward, alone]).max() < 1e-10, (name, layout, solver)

# Here the levels are marched side by side.
cases = [problem(cash_dividends=[[0.2, 3]], tol=1e-2, strike=strike) for strike in range(90, 110, 3)]
shared, single = (quote_together(cases, comm, Monitor(is_called_off=lambda: False)) for comm in (WORLD, MPI.COMM_SELF))
np.testing.assert_allclose(*([(quote.price, *quote.greeks) for quote in each] for each in (shared, single)), atol=1e-8)
