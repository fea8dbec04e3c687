"""The rule that turns levels into a limit and its error, on made-up levels."""

import numpy as np
import pytest

from hoadi_petsc.solver.refinement.extrapolation import Neighbourhood, fit, limit
from hoadi_petsc.solver.refinement.sequence import factor

FACTORS = [factor(index) for index in range(5)]
AROUND = Neighbourhood(np.ones(1), 0.1)


def levels(price, delta=lambda k: 0.0, factors=FACTORS):
    return [np.array([[price(k), delta(k), 0, 0, 0, 0, 0]], dtype=float) for k in factors]


def test_the_factors_grow_by_about_the_root_of_two():
    assert [factor(index) for index in range(8)] == [2, 3, 4, 6, 8, 12, 16, 24]


@pytest.mark.parametrize("powers", [(4, 6), (2, 3)])
def test_the_powers_of_theory_are_removed_from_price_and_greeks(powers):
    first, second = powers
    values = levels(lambda k: 5 + 3 / k**first - 40 / k**second, lambda k: -0.5 + 1 / k**second)
    assert fit(values, FACTORS, powers)[0, :2] == pytest.approx([5, -0.5], abs=1e-14)
    assert limit(values, FACTORS, powers, AROUND).error < 1e-13


@pytest.mark.parametrize("powers", [(4, 6), (2, 3)])
@pytest.mark.parametrize("order", [0.9, 1.4, 1.75, 2.7, 3.5, 5, 7])
def test_a_power_that_theory_missed_shows_in_the_error(order, powers):
    values = levels(lambda k: 5 + 3 / k ** powers[0] + 1 / k**order)
    found = limit(values, FACTORS, powers, AROUND)
    assert 0 < abs(found.values[0, 0] - 5) <= found.error


def test_two_fits_that_cross_at_the_point_are_not_believed():
    values = levels(lambda k: 5 + 1 / k**4, lambda k: 1 / k**3)
    assert abs(limit(values, FACTORS, (4, 6), AROUND).change[0, 0]) < 1e-14
    assert limit(values, FACTORS, (4, 6), AROUND).error > 1e-4


def test_a_level_that_blew_up_counts_only_while_a_fit_needs_it():
    values = levels(lambda k: 5 + 1 / k**4 + 1 / k**7)
    values[0][:] = np.nan
    assert limit(values[:4], FACTORS[:4], (4, 6), AROUND).error == np.inf
    assert limit(values, FACTORS, (4, 6), AROUND).error < 1e-3
