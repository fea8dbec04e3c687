import math

import numpy as np
import pytest
from event_cases import oracle_price, random_case
from fine_references import FINE, power_leverage
from peers import quantlib_american
from support import parts, price, problem

import hoadi_petsc as hp
from hoadi_petsc.discrete.jump_weights import beyond, jump_factors
from hoadi_petsc.discrete.mesh import Focus, Span, make_axis
from hoadi_petsc.exact.heston import fourier_greeks, fourier_price
from hoadi_petsc.problem.model import Jumps
from hoadi_petsc.solver.api import price_problem

JUMPS = {"xi": 0.4, "jump_intensity": 0.8, "jump_mean": -0.15, "jump_std": 0.2}


@pytest.mark.parametrize("std, factors", [(0.3, 2), (0.004, 1), (0.0, 1)])
def test_the_weights_give_the_mean_after_a_jump(std, factors):
    x, jumps = make_axis(Span(-2, 2, (Focus(0.0, 0.2),)), 200), Jumps(1.0, -0.25, std)
    values, matrices = np.exp(x.nodes), jump_factors(x, jumps)
    for matrix in matrices:
        values = matrix @ values
    values += sum(np.exp(x.nodes[side]) * sum(beyond(x.nodes[side], side, x.nodes, jumps)) for side in (0, -1))
    assert len(matrices) == factors
    assert values == pytest.approx(np.exp(x.nodes - 0.25 + std**2 / 2), rel=1e-7)


def test_the_fourier_price_with_jumps_is_the_published_one():
    assert fourier_price(*parts(FINE["bates"].problem)) == pytest.approx(FINE["bates"].price, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_jumps_agree_with_fourier(seed):
    case = random_case("jumps", seed)
    result, greeks = price_problem(case), fourier_greeks(*parts(case))
    assert result.converged
    assert abs(result.price - fourier_price(*parts(case))) <= case.tolerance
    for name in ("delta", "theta"):
        assert abs(getattr(result.greeks, name) - greeks[name]) <= 3 * getattr(result.greek_errors, name)


def test_a_jump_past_a_barrier_is_a_hit():
    # All but no diffusion, and every jump knocks out: the rebate comes at the first one.
    calm = {"v0": 1e-3, "theta": 1e-3, "xi": 0, "rate": 0.05, "dividend": 0.05 + 0.3 * -math.expm1(-2 + 0.1**2 / 2)}
    jumps = {"jump_intensity": 0.3, "jump_mean": -2, "jump_std": 0.1}
    result = price(**calm, **jumps, payoff="cash", strike=None, lower_barrier=70, rebate=3)
    survives = math.exp(-0.35 * 0.5)
    assert result.price == pytest.approx(survives + 3 * 0.3 / 0.35 * (1 - survives), abs=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        JUMPS | {"payoff": "call", "lower_barrier": 85, "rebate": 2},
        JUMPS | {"payoff": "call", "lower_barrier": 85, "rebate": 2, "knock": "in"},
        JUMPS | {"exercise": "american"},
        {"xi": 0.4, "leverage": power_leverage(-0.7), "spot": 90},
    ],
    ids=range(4),
)
def test_theta_is_the_price_s_change_with_time(changes):
    shorter, result, longer = (price(**changes, maturity=0.5 + step, grid=(160, 30)) for step in (-0.01, 0, 0.01))
    assert result.greeks.theta == pytest.approx((shorter.price - longer.price) / 0.02, abs=5e-3)
    if changes.get("knock") == "in":
        with pytest.raises(hp.InputError, match="knock-in with jumps is not supported"):
            result.at(quantity="theta")
    else:
        assert result.at([95, result.problem.market.spot], quantity="theta")[1] == pytest.approx(result.greeks.theta)


def test_an_american_put_with_jumps_agrees_with_quantlib():
    case = problem(**JUMPS, exercise="american")
    assert price_problem(case).price == pytest.approx(quantlib_american(case, 60, 100, 20), abs=0.03)


def test_a_constant_leverage_is_heston_with_scaled_parameters():
    result = price(v0=0.04, theta=0.05, xi=0.4, leverage=hp.Leverage([90, 110], [1.5, 1.5]))
    scaled = problem(v0=0.04 * 2.25, theta=0.05 * 2.25, xi=0.4 * 1.5)
    assert result.converged
    assert result.price == pytest.approx(fourier_price(*parts(scaled)), abs=1e-4)


def test_a_leverage_holds_until_each_time():
    flat = {"v0": 0.04, "theta": 0.04, "xi": 0}
    result = price(**flat, leverage=hp.Leverage([90, 110], [[2, 2], [0.5, 0.5], [9, 9]], times=[0.1, 0.5, 1]))
    mean = 0.04 * (4 * 0.1 + 0.25 * 0.4) / 0.5
    assert result.price == pytest.approx(fourier_price(*parts(problem(v0=mean, theta=mean, xi=0))), abs=1e-4)


def test_a_leverage_whose_table_ends_near_the_spot_agrees_with_an_independent_solver():
    case = problem(model="garch", xi=0.8, leverage=power_leverage(-0.6, 70, 140), tol=1e-4)
    result = price_problem(case)
    assert result.converged
    assert result.price == pytest.approx(oracle_price(case, 90, reach=2.5, v_max=3), abs=1e-3)


def test_a_saved_surface_holds_the_whole_model(tmp_path):
    table = tmp_path / "leverage.csv"
    table.write_text("spot,leverage\n50,1.3\n100,1\n200,0.9\n")
    result = price(**JUMPS, leverage=table, cash_dividends=[[0.2, 2]], grid=(60, 16))
    result.save(tmp_path / "surface.h5")
    table.unlink()
    surface = hp.load(tmp_path / "surface.h5")
    assert surface.problem == result.problem
    assert surface.at(quantity="theta") == pytest.approx(result.greeks.theta)
