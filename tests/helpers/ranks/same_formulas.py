"""With date rules and peaks, every layout gives the field of one rank, also with very narrow shares."""

import numpy as np
from formula_cases import PUT, SNOWBALL, case
from support import on_one_rank

from hoadi_petsc.parallel.layout import all_layouts
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem

CASES = [
    PUT | {"date_rules": [[0.5, "where(value > 5, value - 4, 0)"]], "cash_dividends": [[0.5, 2]]},
    SNOWBALL | {"date_rules": [[0.3, "min(value, 101)"], *SNOWBALL["date_rules"]]},
    {"payoff": "max(10 - abs(spot - 110), 0) + (spot < 80)", "exercise": "american"},
]

for changes in CASES:
    for nx in (27, 90):
        alone = on_one_rank(case(**changes, grid=(nx, 27), steps=12)).surface.share
        for layout in all_layouts(MPI.COMM_WORLD.size):
            share = price_problem(case(**changes, grid=(nx, 27), steps=12, layout=layout)).surface.share
            assert np.abs(share.values - alone.values[share.rows, share.columns]).max() < 1e-8, (changes, layout)
