import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from support import parts, price, problem
from wild_cases import check_wild_case, wild_cases

import hoadi_petsc as hp
from hoadi_petsc.exact.black import black_price
from hoadi_petsc.exact.heston import fourier_greeks, fourier_price


@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(wild_cases())
def test_any_case_stays_bounded_and_free_of_arbitrage(values):
    check_wild_case(values)


@pytest.mark.parametrize(
    "changes",
    [
        {"model": "garch", "kappa": 6.25, "theta": 0.05, "xi": 2.67, "rho": 0.98, "maturity": 27.4, "grid": (69, 39)},
        {"model": "3/2-n", "kappa": 0, "theta": 0.15, "xi": 1, "rho": 0.24, "maturity": 8.4, "grid": (120, 13)},
    ],
    ids=["the variance reverts 28 times in a step", "no drift leads down from the top"],
)
def test_steps_of_years_keep_the_highest_variances_within_bounds(changes):
    stray, _ = check_wild_case(problem(**changes, v0=0.9, strike=135, steps=6).to_dict())
    assert stray < 0.1


@pytest.mark.parametrize("steps", [25, 35, 50, 70, 100, 140, 200, 280, 400, 800, 1600])
def test_small_vol_of_vol_is_right_at_every_step_count(steps):
    case = {"strike": 115.3, "maturity": 3.6, "rate": 0.021, "dividend": 0.011, "v0": 0.095}
    case |= {"kappa": 4.664, "theta": 0.265, "xi": 0.022, "rho": -0.154}
    error = price(**case, grid=(200, 100), steps=steps).price - fourier_price(*parts(problem(**case)))
    assert abs(error) < 2e-5 + 20 / steps**2


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sqrn", "varn", "3/2-n"])
@pytest.mark.parametrize("v0", [0.08, 1.0])
def test_the_jump_at_an_absorbing_zero_variance_does_not_spread(model, v0):
    kappa, theta, maturity = 10, 0.6, 3
    case = {"model": model, "v0": v0, "kappa": kappa, "theta": theta, "xi": 0, "maturity": maturity, "rate": 0}
    total_variance = np.log1p(v0 / theta * np.expm1(kappa * theta * maturity)) / kappa  # of the logistic path
    exact = black_price(100, 100, np.sqrt(total_variance), is_call=False)
    assert price(**case, grid=(128, 128), steps=1600).price == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("grid", [(56, 21), (100, 25)])
def test_a_long_tail_in_variance_does_not_spoil_reading_off_a_coarse_grid(grid):
    case = {"model": "3/2-n", "kappa": 1.135, "theta": 0.93, "v0": 0.21, "xi": 1.41, "rho": 0.49}
    case |= {"maturity": 21.5, "rate": -0.03, "dividend": 0.037, "strike": 50}
    assert price(**case, grid=grid, steps=200).price == pytest.approx(price(**case, tol=0.01).price, rel=0.03)


FEW_STEPS = {"payoff": "call", "maturity": 1, "rate": 0, "dividend": 0.1, "v0": 0.005, "theta": 0.005}
FEW_STEPS |= {"kappa": 1, "xi": 0.4, "rho": -0.75}


def turns(values):
    """How often the values change direction, by more than a thousandth of their peak."""
    changes = np.diff(values)
    return np.count_nonzero(np.diff(np.sign(changes[np.abs(changes) > 1e-3 * values.max()])))


@pytest.mark.parametrize("grid", [(100, 50), (200, 100), (400, 200)])
def test_gamma_does_not_oscillate_with_six_steps(grid):
    spots = np.linspace(90, 125, 141)
    gamma = price(**FEW_STEPS, grid=grid, steps=6).at(spots, quantity="gamma")
    exact = np.array([fourier_greeks(*parts(problem(**FEW_STEPS, spot=spot)))["gamma"] for spot in spots])
    assert turns(gamma) == turns(exact) == 1
    assert gamma.min() > -1e-3 * gamma.max()
    assert np.abs(gamma - exact).max() < 0.2 * exact.max()


def test_it_is_the_damping_that_stops_gamma_oscillating():
    gamma = price(**FEW_STEPS, grid=(400, 200), steps=6, damping=False).at(np.linspace(90, 125, 141), quantity="gamma")
    assert turns(gamma) > 1


def test_a_solve_that_blows_up_is_an_error():
    with pytest.raises(hp.SolveError, match="blew up"):
        price(grid=(200, 100), steps=60, phi=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {"kappa": 9.818, "theta": 0.9407, "v0": 1e-11, "strike": 96.22, "maturity": 28.53, "grid": (89, 18)},
        {"kappa": 14.4, "theta": 0.7717, "v0": 0.0565, "strike": 135.96, "maturity": 5, "grid": (116, 16)},
    ],
)
def test_a_jump_at_zero_variance_does_not_leak_into_the_price(changes):
    terms = {"model": "varn", "xi": 0, "rho": 0, "spot": 100, "payoff": "put", "steps": 29}
    stray, breach = check_wild_case(terms | changes)
    assert stray < 0.01 and breach == 0
