"""Published prices. Their sources are in data/references.csv."""

import statistics

import pytest
from support import references

from hoadi_petsc.solver.api import price_problem

ROWS = list(references())


@pytest.mark.slow
def test_european_rows_on_a_fixed_grid():
    errors = []
    for name, case, reference, trust in ROWS:
        if not case.option.is_path_dependent:
            error = abs(price_problem(case.with_settings(grid=(300, 150), steps=300)).price - reference)
            assert error <= trust + 3e-5 * case.price_scale, name
            errors.append(error / case.price_scale)
    assert len(errors) == 63
    assert statistics.median(errors) < 3e-7


@pytest.mark.slow
@pytest.mark.parametrize("case, reference, trust", [row[1:] for row in ROWS], ids=[row[0] for row in ROWS])
def test_row_to_the_default_tolerance(case, reference, trust):
    result = price_problem(case)
    assert result.converged
    assert abs(result.price - reference) <= case.tolerance + trust
