"""Early exercise, barriers, digitals and piecewise parameters."""

import math

import numpy as np
import pytest
import QuantLib as ql
from known_prices import exact_price
from random_cases import KINDS, MODELS, contract
from support import parts, price, problem

import hoadi_petsc as hp
from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.parallel.implicit import ImplicitStage
from hoadi_petsc.solver.api import price_problem

ROUGH = {"xi": 0.5, "dividend": 0.02}


def assert_same(first, second):
    assert first.converged and second.converged
    assert abs(first.price - second.price) <= first.error + second.error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1000, 1001, 1002])
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_honest_on_each_kind(kind, seed):
    case = contract(kind, seed)
    result = price_problem(case.with_settings(tol=10 * case.tolerance))
    truth, doubt = exact_price(case), 1e-9
    if truth is None:
        finer = price_problem(case.with_settings(tol=result.error / 10, max_nodes=100_000))
        truth, doubt = finer.price, finer.error
        assert doubt <= result.error / 3
    assert result.converged
    assert abs(result.price - truth) <= result.error + doubt


def test_piecewise_heston_agrees_with_quantlib():
    ends, today = [0.25, 0.5, 1.0], ql.Date(1, 1, 2020)
    pieces = {"theta": [0.04, 0.09, 0.06], "kappa": [2.0, 0.7, 3.0], "xi": [0.3, 0.8, 0.5], "rho": [-0.7, 0.1, -0.4]}
    rates = [0.05, -0.01, 0.03]
    ql.Settings.instance().evaluationDate = today
    dates = [today + round(360 * time) for time in (0, *ends)]
    curve = ql.YieldTermStructureHandle(ql.ForwardCurve(dates, [rates[0], *rates], ql.Actual360()))
    dividends = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, ql.Actual360()))
    parameters = [ql.PiecewiseConstantParameter(ends[:-1], ql.NoConstraint()) for _ in pieces]
    for parameter, values in zip(parameters, pieces.values()):
        for k, value in enumerate(values):
            parameter.setParam(k, value)
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    model = ql.PiecewiseTimeDependentHestonModel(curve, dividends, spot, 0.1, *parameters, ql.TimeGrid(ends))
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(dates[-1]))
    put.setPricingEngine(ql.AnalyticPTDHestonEngine(model, 1e-10, 100000))

    ours = {name: list(zip(ends, values)) for name, values in (pieces | {"rate": rates}).items()}
    ours |= {"dividend": 0.02, "maturity": 1}
    assert abs(price(**ours, tol=1e-5).price - put.NPV()) <= 1e-5
    # A barrier out of reach takes the solve through log-spot, where the rates are in the equation.
    assert abs(price(**ours, upper_barrier=1e4).price - put.NPV()) <= 1e-3


@pytest.mark.parametrize("payoff", [{"payoff": "call"}, {"payoff": "cash", "strike": None}], ids=str)
def test_a_knock_in_is_the_fourier_price_less_the_sine_series(payoff):
    plain = {"xi": 0.5, "rho": 0, "dividend": 0.05} | payoff
    barriers = {"lower_barrier": 80, "upper_barrier": 130}
    exact = exact_price(problem(**plain)) - exact_price(problem(**plain, **barriers))
    result = price(**plain, **barriers, knock="in")
    assert result.converged and abs(result.price - exact) <= result.error < 1e-3 * exact


@pytest.mark.parametrize("model", MODELS)
def test_more_rights_are_worth_more(model):
    european, bermudan, american = (
        price(**ROUGH, model=model, tol=2e-3, **rights).price
        for rights in ({}, {"exercise": "bermudan", "exercise_times": [0.1, 0.25, 0.4]}, {"exercise": "american"})
    )
    assert european + 0.02 < bermudan < american - 0.02


@pytest.mark.parametrize("rate", [0, 0.06])
def test_an_american_call_without_dividends_is_the_european(rate):
    assert_same(*(price(payoff="call", xi=0.5, rate=rate, exercise=kind) for kind in ("american", "european")))


@pytest.mark.parametrize("rate", [0, -0.02])
def test_an_american_put_is_the_european_at_rates_of_zero_or_less(rate):
    american = price(xi=0.5, rate=rate, exercise="american")
    assert_same(american, price(xi=0.5, rate=rate))
    assert np.isnan(american.surface.exercise_boundary).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff, rate, dividend", [("put", 0.08, 0.0), ("call", 0.02, 0.1), ("put", -0.01, -0.06), ("call", -0.05, 0.0)]
)
def test_american_without_vol_of_vol_agrees_with_a_binomial_tree(payoff, rate, dividend):
    def tree(n):
        up, dt = math.exp(math.sqrt(0.1 * 0.5 / n)), 0.5 / n
        p, sign = (math.exp((rate - dividend) * dt) - 1 / up) / (up - 1 / up), 1 if payoff == "call" else -1
        values = np.zeros(n + 2)
        for k in range(n, -1, -1):
            held = math.exp(-rate * dt) * (p * values[1:] + (1 - p) * values[:-1])
            values = np.maximum(held, sign * (100 * up ** np.arange(-k, k + 1.0, 2) - 100))
        return values[0]

    result = price(xi=0, payoff=payoff, rate=rate, dividend=dividend, exercise="american")
    assert result.price == pytest.approx(2 * tree(4000) - tree(2000), abs=1e-3)
    assert result.price > price(xi=0, payoff=payoff, rate=rate, dividend=dividend).price + 0.02


def test_an_american_puts_nodes_are_convex_and_its_boundary_falls_with_the_variance():
    result = price(**ROUGH, exercise="american")
    surface = result.surface
    near = (surface.spot > 40) & (surface.spot < 160)
    slopes = np.diff(surface.price[(surface.variance > 0.02) & (surface.variance < 0.4)][:, near]) / np.diff(
        surface.spot[near]
    )
    assert np.diff(slopes).min() > -1e-10
    boundary = np.interp([0.03, 0.1, 0.25], surface.variance, surface.exercise_boundary)
    assert 100 > boundary[0] > boundary[1] > boundary[2] > 30
    assert result.at(0.97 * boundary[1]) == pytest.approx(100 - 0.97 * boundary[1], abs=1e-9)
    assert result.at(1.05 * boundary[1]) > 100 - 1.05 * boundary[1] + 1e-3


def test_deep_in_the_money_an_american_put_is_its_payoff():
    result = price(spot=50, exercise="american")
    assert (result.price, *result.greeks) == (50, -1, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(
    "changes",
    [{"lower_barrier": 1e-3}, {"upper_barrier": 1e9, "payoff": "call"}, {"upper_barrier": 700, "payoff": "call"}],
)
def test_a_far_barrier_gives_the_plain_price(changes):
    assert_same(price(**changes), price(payoff=changes.get("payoff", "put")))
    assert price(**changes, knock="in").price < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff, barrier, changes",
    [
        ("put", 15, {"v0": 0.02, "kappa": 10, "theta": 0.02, "xi": 2, "rho": -0.9, "maturity": 1}),
        ("put", 24, {"v0": 0.01, "kappa": 10, "theta": 0.01, "xi": 1, "rho": -0.8, "maturity": 2}),
        ("call", 3e4, {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 1, "rho": 0.8, "maturity": 3}),
    ],
)
def test_a_far_barrier_that_a_long_tail_reaches_is_felt(payoff, barrier, changes):
    # A path that ends past the barrier has hit it, so the knock-in is worth at least what those paths pay.
    past, digital = (
        fourier_price(*parts(problem(**changes, payoff=name, strike=barrier))) for name in (payoff, f"digital-{payoff}")
    )
    least = past + abs(100 - barrier) * digital
    side = "lower_barrier" if payoff == "put" else "upper_barrier"
    result = price(**changes, payoff=payoff, knock="in", **{side: barrier})
    assert result.error < least < result.price < 5 * least


def test_equal_pieces_give_the_plain_price_and_only_changes_cost_a_factorisation(monkeypatch):
    calls, factorise = [], ImplicitStage.factorise
    monkeypatch.setattr(ImplicitStage, "factorise", lambda *arguments: calls.append(1) or factorise(*arguments))

    def solve(**changes):
        calls.clear()
        return price(**changes, grid=(40, 20), steps=20).price, len(calls) // 2

    assert solve(kappa=[[0.1, 2], [0.3, 2], [9, 2]]) == solve() == (pytest.approx(7.603, abs=1e-3), 1)
    assert solve(rate=[[0.1, 0.02], [0.5, 0.06]])[1] == 1
    assert solve(kappa=[[0.1, 2], [0.3, 1], [0.4, 1], [9, 2]])[1] == 3


def test_steps_land_on_the_exercise_dates():
    # Deep in the money and without variance, the best is to exercise at the first date.
    case = {"spot": 50, "v0": 0, "theta": 0, "exercise": "bermudan", "exercise_times": [0.123, 0.2, 0.31]}
    assert price(**case).price == pytest.approx(100 * math.exp(-0.05 * 0.123) - 50, abs=1e-3)
    with pytest.raises(hp.InputError, match="takes 4 steps or more"):
        price(**case, grid=(40, 20), steps=3)


def test_a_spot_past_the_barrier_gets_the_contracts_value():
    out, knocked_in = (price(lower_barrier=105, rebate=2, knock=knock) for knock in ("out", "in"))
    assert (out.price, out.converged, out.greeks.delta) == (2, True, 0)
    assert "knocked out" in out.notes[0] and "knocked in" in knocked_in.notes[0]
    assert knocked_in.price == price().price
    with pytest.raises(hp.InputError, match="no surface"):
        out.at(100)


def test_a_barrier_is_the_edge_of_the_mesh():
    surface = price(lower_barrier=80, upper_barrier=120, rebate=1.5, grid=(40, 20)).surface
    assert surface.spot[[0, -1]] == pytest.approx([80, 120], rel=1e-14)
    assert surface.price[:, [0, -1]] == pytest.approx(1.5, abs=1e-10)
