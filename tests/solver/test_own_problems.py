"""Prices of payoffs, date rules and dynamics that are given as formulas."""

import math

import numpy as np
import pytest
from fitted_models import fitted
from formula_cases import EXPRESS, INVERSE_GAMMA, PUT, REFERENCES, SNOWBALL, as_formulas, case
from known_prices import replicated_price
from random_cases import MODELS, fitted_values, piecewise_linear
from support import parts

import hoadi_petsc as hp
from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.single import solve
from hoadi_petsc.studies.convergence import fitted_order

JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
DIVIDENDS = {"cash_dividends": [[0.3, 2], [0.5, 3]]}
DATES = [0.25, 0.5, 0.75]
SPX = {name: getattr(fitted("spx").model, name) for name in ("v0", "kappa", "theta", "xi", "rho")}


def price(**changes):
    result = price_problem(case(**changes))
    assert result.converged is not False
    return result


def exact(**changes):
    return fourier_price(*parts(case(**changes)))


def assert_same(first, second):
    assert first.converged and second.converged
    assert abs(first.price - second.price) <= first.error + second.error


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_prices_by_other_methods(name):
    problem, reference, margin = REFERENCES[name]
    result = price_problem(problem)
    assert result.converged and abs(result.price - reference) <= result.error + margin


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("model", MODELS)
def test_a_named_model_and_a_put_are_their_formulas(model, exercise):
    terms = {"payoff": "put", "exercise": exercise, "maturity": 0.5, "tol": 1e-2 if exercise == "american" else 1e-4}
    named = Problem.from_dict(fitted_values(1, model) | terms)
    assert_same(price_problem(named), price_problem(as_formulas(named)))


@pytest.mark.parametrize("name", ["butterfly", "express", "call-on-put"])
def test_the_order_in_space_stays_four(name):
    problem = REFERENCES[name][0].with_settings(tol=None)
    prices = [price_problem(problem.with_settings(grid=(16 * k, 6 * k), steps=480)).price for k in (2, 4, 8, 16)]
    assert fitted_order([4, 2, 1], np.abs(np.diff(prices))) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 8, 9])
def test_a_piecewise_linear_payoff_is_its_puts_and_digitals(seed):
    problem, pieces = piecewise_linear(seed, fitted=seed > 7)
    result = price_problem(problem)
    assert result.converged and abs(result.price - replicated_price(problem, pieces)) <= result.error


@pytest.mark.parametrize(
    "payoff",
    [
        "1000 * (abs(spot - 103) < 0.001)",
        "1000 * (spot * spot - 206 * spot + 10608.999999 < 0)",
        f"{200 / math.sqrt(math.pi)} * exp(-((spot - 103) / 0.01)**2)",
        "1000 * (tanh((spot - 102.999) / 1e-4) - tanh((spot - 103.001) / 1e-4)) / 2",
    ],
)
def test_a_peak_between_two_nodes_is_not_missed(payoff):
    mass = 1000 * (exact(payoff="digital-put", strike=103.001) - exact(payoff="digital-put", strike=102.999))
    assert price(payoff=payoff, tol=1e-5).price == pytest.approx(mass, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, SPX, JUMPS | DIVIDENDS], ids=["plain", "spx", "jumps-and-dividends"])
def test_date_rules_give_bermudan_exercise_and_barriers_on_dates(more):
    more = more | {"tol": 1e-3}
    bermudan = {"exercise": "bermudan", "exercise_times": DATES}
    named = price(**PUT, **bermudan, **more)
    assert_same(named, price(**PUT, date_rules=[[time, "max(value, strike - spot)"] for time in DATES], **more))
    written = price(payoff="max(100 - spot, 0)", **bermudan, **more)
    assert_same(named, written)
    assert written.surface.boundary_over_time[-1].max() == pytest.approx(
        named.surface.boundary_over_time[-1].max(), 0.02
    )
    call = {"payoff": "call", "strike": 100} | more
    watched = price(**call, lower_barrier=90, barrier_times=DATES)
    assert_same(watched, price(**call, date_rules=[[time, "value * (spot > 90)"] for time in DATES]))


@pytest.mark.parametrize(
    "underlying",
    [{"payoff": "call", "strike": 100}, PUT | {"lower_barrier": 85, "knock": "in", "rebate": 2} | JUMPS],
    ids=["call", "knock-in"],
)
def test_options_on_an_option_keep_parity(underlying):
    rules = (None, [[0.5, "max(value - 5, 0)"]], [[0.5, "max(5 - value, 0)"]])
    whole, call, put = (price(**underlying, date_rules=rule, tol=1e-3).price for rule in rules)
    assert min(call, put) > 0.5 and call - put == pytest.approx(whole - 5 * math.exp(-0.015), abs=1e-4)


def test_coupons_are_digitals_and_rules_of_one_date_act_in_the_order_given():
    coupons = [[time, "value + 2 * (spot > 90)"] for time in (*DATES, 1)]
    worth = exact(**PUT) + sum(2 * exact(payoff="digital-call", strike=90, maturity=time) for time, _ in coupons)
    assert price(**PUT, date_rules=coupons, tol=1e-4).price == pytest.approx(worth, abs=1e-4)
    paid_first = price(payoff="0", date_rules=[[0.5, "value + 1"], [0.5, "2 * value + 3"]])
    assert paid_first.price == pytest.approx(4 * math.exp(-0.015), abs=1e-9)


def test_on_one_date_the_dividend_comes_first_then_the_barrier_then_exercise_and_the_rule_last():
    still = {"v0": 1e-6, "theta": 1e-6, "xi": 0, "rate": 0, "dividend": 0, "cash_dividends": [[0.5, 10]], "tol": 1e-3}
    assert price(payoff="0", date_rules=[[0.5, "spot"]], **still).price == pytest.approx(90, abs=1e-3)
    dead = price(payoff="0", date_rules=[[0.5, "spot"]], lower_barrier=95, barrier_times=[0.5], rebate=1, **still)
    assert dead.price == pytest.approx(1, abs=1e-3)
    chance = {"exercise": "bermudan", "exercise_times": [0.5], "date_rules": [[0.5, "value - 3"]]}
    assert price(**PUT, **chance, **still).price == pytest.approx(10, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "american, knock_out",
    [
        ({"payoff": "digital-call", "strike": 110}, {"payoff": "0", "upper_barrier": 110, "rebate": 1}),
        ({"payoff": "digital-put", "strike": 99}, {"payoff": "0", "lower_barrier": 99, "rebate": 1}),
        (
            {"payoff": "spot <= 85 or spot >= 120"},
            {"payoff": "0", "lower_barrier": 85, "upper_barrier": 120, "rebate": 1},
        ),
        (
            {"payoff": "max(1 - abs(spot / 10 - 11), 0)"},
            {"payoff": "max(spot / 10 - 10, 0)", "upper_barrier": 110, "rebate": 1},
        ),
    ],
    ids=["digital-call", "digital-put", "two-digitals", "butterfly"],
)
@pytest.mark.parametrize("more", [{}, SPX], ids=["plain", "spx"])
def test_exercise_at_the_payoffs_peak_is_a_knock_out_that_pays_it(american, knock_out, more):
    assert_same(price(**american, exercise="american", tol=1e-4, **more), price(**knock_out, tol=1e-5, **more))


@pytest.mark.slow
def test_a_corner_is_weighed_where_exercise_is_not_certain():
    """Nobody waits for the higher step, so this is the digital at the lower one."""
    stairs = price(payoff="(spot >= 110) + 0.001 * (spot >= 200)", exercise="american", tol=1e-3)
    assert stairs.problem.has_open_corners
    assert_same(stairs, price(payoff="0", upper_barrier=110, rebate=1, tol=1e-5))


def test_an_american_digital_in_the_money_is_paid_today():
    result = price(payoff="digital-call", strike=99, exercise="american", tol=1e-3)
    assert (result.price, *result.greeks) == (1, *[0] * 6)
    np.testing.assert_allclose(result.surface.exercise_boundary, 99, rtol=1e-4)


def test_a_straddle_is_exercised_on_both_sides():
    terms = {"exercise": "american", "rate": 0.08, "dividend": 0.08, "tol": 1e-3}
    straddle, (put, call) = (
        price(payoff="abs(spot - 100)", **terms),
        (price(payoff=p, strike=100, **terms) for p in ("put", "call")),
    )
    held = exact(**PUT, rate=0.08, dividend=0.08) * 2
    assert held + 0.05 < straddle.price < put.price + call.price
    np.testing.assert_allclose(
        [straddle.at(np.array([50, 200]), quantity=q) for q in ("price", "delta")], [[50, 100], [-1, 1]]
    )


def test_a_leverage_formula_is_its_table_and_a_jump_in_it_keeps_the_estimate_honest():
    spots = np.geomspace(1e-2, 1e5, 40)
    table = hp.Leverage(spots, (spots / 100) ** -0.3)
    assert_same(price(**PUT, leverage="(spot / 100) ** -0.3", tol=1e-4), price(**PUT, leverage=table, tol=1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"leverage": "where(spot < 93, 1.5, 1)"},
        {"variance_vol": "xi * sqrt(min(variance, 0.06))"},
        {"variance_drift": "where(variance < 0.05, 0.1, -0.1)"},
    ],
    ids=str,
)
def test_kinks_and_jumps_in_the_dynamics_keep_the_estimate_honest(changes):
    coarse, fine = (price(**PUT, **changes, tol=tol) for tol in (3e-3, 1e-4))
    assert abs(coarse.price - fine.price) <= coarse.error


def test_a_volatility_that_starts_at_zero_leaves_it():
    at_zero, beside = (price(**PUT, **INVERSE_GAMMA, v0=v0, tol=1e-2).price for v0 in (0, 1e-8))
    assert at_zero == pytest.approx(beside, abs=2e-2) and beside > 5


def test_a_models_own_parameter_has_a_sensitivity():
    named = price(**PUT, sensitivities=True, tol=1e-3)
    own = price(**PUT, variance_vol="nu * sqrt(variance)", parameters={"nu": 0.4}, sensitivities=True, tol=1e-3)
    assert "xi" not in own.sensitivities
    assert own.sensitivities["nu"] == pytest.approx(named.sensitivities["xi"], abs=own.sensitivity_errors["nu"])


@pytest.mark.slow
def test_a_region_holds_for_rules_and_own_dynamics():
    terms = EXPRESS | INVERSE_GAMMA
    field = price(**terms, region_spots=(80, 120), region_variances=(0.01, 0.1), surface_times=[0.5], tol=1e-2)
    assert field.at(90, 0.08) == pytest.approx(price(**terms, spot=90, v0=0.08).price, abs=1e-2)
    later = price(**terms | {"date_rules": [[1 / 6, EXPRESS["date_rules"][0][1]]], "maturity": 0.5, "spot": 101})
    assert field.at(101, 0.04, time=0.5) == pytest.approx(later.price, abs=1e-2)


def test_a_stopped_run_goes_on_with_the_vanilla_that_a_rule_needs(tmp_path, monkeypatch):
    monkeypatch.setattr(solve, "steps_between_looks", lambda *_: 7)
    rules = [[0.3, "min(value, 101)"], *SNOWBALL["date_rules"]]
    problem, path = case(**SNOWBALL | INVERSE_GAMMA | {"date_rules": rules}, grid=(40, 16)), tmp_path / "run.h5"
    with pytest.raises(hp.Stopped):
        hp.price(*parts(problem), grid=(40, 16), checkpoint=path, wall_limit=0)
    for stops in range(99):  # noqa: B007
        try:
            result = hp.resume(path, wall_limit=0)
            break
        except hp.Stopped:
            continue
    assert stops > 5 and result.price == price_problem(problem).price and result.problem == problem
    result.save(tmp_path / "surface.h5")
    assert hp.load(tmp_path / "surface.h5").at() == pytest.approx(result.price, abs=1e-12)
