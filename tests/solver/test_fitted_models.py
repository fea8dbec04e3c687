"""The parameters that markets give, and variances that stay near zero or fall towards it."""

from dataclasses import replace

import numpy as np
import pytest
from fitted_models import EUROPEAN_PRICES, FITTED, fitted
from known_prices import black_scholes_american_price
from random_cases import european
from support import parts, price, problem

from hoadi_petsc.discrete.discretisation import Points
from hoadi_petsc.discrete.variance import choose_foci, variance_law
from hoadi_petsc.exact.black import black_price
from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.refinement.refine import refine
from hoadi_petsc.solver.refinement.sequence import first_sequence
from hoadi_petsc.solver.run import Run

# Lognormal SABR after Lewis (2016), with prices from a Fourier solve in log-variance.
SABR = {"model": "garch", "kappa": 0, "lambda0": -1, "xi": 2, "v0": 0.04, "rho": -0.75, "rate": 0}
SABR |= {"spot": 1000, "strike": 1000}
SABR_PUTS = {1: 77.069102, 5: 135.857741, 10: 149.92532, 50: 155.53504}


@pytest.mark.parametrize("name", FITTED)
def test_european_puts_reach_eight_digits_on_small_grids(name):
    result, (reference, trust) = price_problem(fitted(name, tol=1e-6, max_nodes=100_000)), EUROPEAN_PRICES[name]
    assert result.converged and abs(result.price - reference) <= result.error + trust


@pytest.mark.parametrize(
    "name, reference, trust",
    [("spx", 5.487233, 4e-6), ("dax", 9.42906, 2e-5), ("dax-garch", 9.33140, 3e-5), ("three-halves", 9.64395, 5e-5)],
)
def test_american_puts_reach_six_digits_on_small_grids(name, reference, trust):
    """The references are commit b665ca7's, on other meshes and with other rows at a variance of zero."""
    result = price_problem(fitted(name, "american", tol=1e-4, max_nodes=50_000))
    assert result.converged and abs(result.price - reference) <= result.error + trust


@pytest.mark.parametrize("seed", range(2000, 2008))
def test_the_estimate_covers_the_true_error_with_parameters_like_fitted_ones(seed):
    case = european(seed, fitted=True)
    result = price_problem(case)
    assert abs(result.price - fourier_price(*parts(case))) <= result.error <= case.tolerance


@pytest.mark.parametrize("maturity", SABR_PUTS)
def test_a_variance_that_falls_by_orders_of_magnitude_is_followed(maturity):
    result = price(**SABR, maturity=maturity)
    assert result.converged and abs(result.price - SABR_PUTS[maturity]) <= result.error
    assert abs(result.at(990, 0) - 10) <= result.at(990, 0, "error") < 5  # a variance of zero stays zero


@pytest.mark.parametrize("max_nodes", [625, 3000])
def test_the_estimate_of_a_run_that_cannot_converge_is_not_far_too_small(max_nodes):
    result = price(**SABR, maturity=50, max_nodes=max_nodes)
    assert not result.converged and abs(result.price - SABR_PUTS[50]) <= result.error


def test_a_variance_near_zero_follows_its_kink_from_dividend_to_dividend():
    terms = {
        "strike": 94,
        "maturity": 1,
        "rate": 0.16,
        "dividend": 0.07,
        "v0": 1e-6,
        "theta": 1e-6,
        "xi": 1e-6,
        "rho": 0,
    }
    result = price(**terms, kappa=1, cash_dividends=[[7 / 12, 10], [11 / 12, 5]], max_nodes=30_000)
    # So little noise adds up as a normal one. In each period it is that of the spot, carried to maturity.
    carried = np.cumsum([100 * np.exp(0.09), -10 * np.exp(0.09 * 5 / 12), -5 * np.exp(0.09 / 12)])
    deviation = 1e-3 * np.sqrt(carried**2 @ [7 / 12, 4 / 12, 1 / 12]) / carried[-1]
    assert result.converged
    assert result.price == pytest.approx(
        np.exp(-0.16) * black_price(carried[-1], 94, deviation, is_call=False), abs=2e-6
    )


@pytest.mark.parametrize(
    "case", [fitted("spx", "american-120"), problem(payoff="call", exercise="american", dividend=0.2, spot=150)]
)
def test_an_option_that_is_exercised_today_is_worth_its_payoff_to_any_tolerance(case):
    result = price_problem(case.with_settings(tol=1e-12, sensitivities=True, max_nodes=50_000))
    assert result.converged and result.price == case.option.pays(case.market.spot)
    assert result.greeks.theta == 0 and not any(result.greek_errors) and not any(result.sensitivity_errors.values())


def test_no_spot_beside_the_boundary_is_taken_for_exercised_beyond_its_error():
    terms = {"v0": 0.04, "theta": 0.04, "xi": 0, "rho": 0, "maturity": 1, "exercise": "american", "tol": 1e-3}
    cases = [problem(**terms, spot=spot, max_nodes=20_000) for spot in (70, 80.85, 80.95)]  # it is at 80.88
    results = [price_problem(case) for case in cases]
    for result, exact in zip(results, (30.0, 100 - 80.85, black_scholes_american_price(cases[2]))):
        assert abs(result.price - exact) <= result.error
    assert results[0].error < 1e-5 < results[2].error


def test_the_law_of_a_constant_variance_is_that_variance():
    law = variance_law(problem(v0=0.3, theta=0.3, xi=0).model, 0.3, 0.3, 2.0)
    assert [law.typical, law.variance_at(4), law.reversion] == pytest.approx([0.3, 0.3, 2], rel=1e-6)
    assert law.top(20) < 0.5


def test_one_process_gets_one_mesh_however_it_is_written():
    """The same drift, once by its reversion and once by the price of volatility risk."""
    models = (problem(kappa=3, theta=0.04, xi=0.9).model, problem(kappa=1, theta=0.12, lambda0=2, xi=0.9).model)
    first, second = (choose_foci((variance_law(model, 0.1, 0.1, 1.0),), 5.0, 15).foci for model in models)
    np.testing.assert_allclose(first, second, rtol=1e-9)


@pytest.mark.parametrize("share", [2 / 3, 1 / 2])
def test_a_level_that_blows_up_under_a_strong_drift_brings_back_the_whole_weight(share):
    model = {"v0": 0.3285, "kappa": 4.177, "theta": 0.02194, "xi": 0.1404, "rho": -0.6885}
    case = problem(**model, rate=0.0713, strike=97, maturity=6.418, tol=1e-6, max_nodes=50_000)
    run = Run(case, Points.of(case), MPI.COMM_SELF)
    estimate = refine(run, sequence=replace(first_sequence(case, run.points, 50_000), phi_share=share))
    assert estimate.errors[0, 0] < 1e-6 and estimate.levels[-1].phi_share == (share if share > 0.5 else 1)
