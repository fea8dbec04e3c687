"""Dividends, barriers that are watched on dates, and exercise_from."""

import math

import fourier_oracle
import numpy as np
import pytest
from event_cases import oracle_price, random_case
from fine_references import FINE
from markov_chain import chain_price, mixed_case
from peers import quantlib_american
from scipy.integrate import quad
from scipy.stats import norm
from support import parts, price, problem

import hoadi_petsc as hp
from hoadi_petsc.discrete.discretisation import Discretiser, Level, Points
from hoadi_petsc.discrete.mesh import Focus, Span, make_axis
from hoadi_petsc.discrete.transfer import averaging
from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.parallel.workspace import workspace
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.single import solve
from hoadi_petsc.solver.single.rules import DirichletEdges

FLAT = {"v0": 0.04, "theta": 0.04, "xi": 0, "rho": 0, "rate": 0.05, "maturity": 0.5}
MILD = {"v0": 0.05, "kappa": 2, "theta": 0.05, "xi": 0.3, "rho": -0.6, "rate": 0.04, "maturity": 0.5}


def black_scholes(spot, time, sign, strike=100):
    """In FLAT. `sign` is 1 for a call and -1 for a put."""
    bond, deviation = strike * math.exp(-0.05 * time), 0.2 * math.sqrt(time)
    if spot <= 0 or time == 0:
        return max(sign * (max(spot, 0) - bond), 0)
    d = math.log(spot / bond) / deviation + deviation / 2
    return sign * (spot * norm.cdf(sign * d) - bond * norm.cdf(sign * (d - deviation)))


def expected(value, time, breaks=()):
    """Today's price in FLAT of value(spot) at that time."""
    mean, deviation = math.log(100) + 0.03 * time, 0.2 * math.sqrt(time)
    points = [(math.log(spot) - mean) / deviation for spot in breaks]
    integral, _ = quad(lambda z: value(math.exp(mean + deviation * z)) * norm.pdf(z), -9, 9, points=points or None)
    return math.exp(-0.05 * time) * integral


def assert_close(result, reference, trust=1e-7):
    assert result.converged
    assert abs(result.price - reference) <= result.problem.tolerance + trust


def test_averages_integrate_a_jump_to_sixth_order():
    errors = []
    for intervals in (40, 80):
        x = make_axis(Span(-3, 3, (Focus(0.0, 1.0),)), intervals)
        averages = averaging(x, [0.317])
        total = averages.of(averages.points > 0.317) @ (norm.pdf(3 * x.nodes) * 3 * x.slope)
        errors.append(abs(total - norm.sf(3 * 0.317)))
    assert errors[1] < min(errors[0] / 30, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("payoff, sign", [("put", -1), ("call", 1)])
@pytest.mark.parametrize("time, amount", [(0.2, 4), (0.5, 4), (0.3, 90), (0.2, 400)])
def test_the_spot_drops_by_a_cash_dividend_but_not_below_zero(payoff, sign, time, amount):
    strike = 100 if amount < 50 else 15
    reference = expected(lambda s: black_scholes(s - amount, 0.5 - time, sign, strike), time, [amount, amount + strike])
    assert_close(price(**FLAT, payoff=payoff, strike=strike, cash_dividends=[[time, amount]]), reference)


@pytest.mark.parametrize("mesh", [{}, {"lower_barrier": 1e-3}], ids=["on the forward", "on the spot"])
def test_proportional_dividends_scale_the_spot(mesh):
    result = price(**MILD, payoff="call", proportional_dividends=[[0.1, 0.02], [0.5, 0.05]], tol=1e-4, **mesh)
    assert_close(result, fourier_price(*parts(problem(**MILD, payoff="call", spot=100 * 0.98 * 0.95))))


@pytest.mark.parametrize("time", [0.3, 0.5])
def test_an_american_call_is_exercised_just_before_the_drop(time):
    result = price(**FLAT, payoff="call", exercise="american", cash_dividends=[[time, 5]], tol=1e-4)
    assert_close(result, expected(lambda s: max(s - 100, black_scholes(s - 5, 0.5 - time, 1)), time, [100]), 1e-6)
    if time < 0.5:
        surface = result.surface
        boundary = np.interp(0.04, surface.variance, surface.boundary_over_time[surface.boundary_times < time][-1])
        assert boundary - 100 == pytest.approx(black_scholes(boundary - 5, 0.5 - time, 1), abs=0.01)


def test_a_large_dividend_before_expiry_makes_the_american_call_dearer():
    terms = MILD | {"payoff": "call", "spot": 500, "strike": 470, "maturity": "30d", "rate": 0}
    european, american = (price(**terms, cash_dividends=[["28d", 12]], exercise=e) for e in ("european", "american"))
    assert american.converged and american.price > european.price + 8


def test_on_an_exercise_date_the_spot_drops_first():
    result = price(**FLAT, exercise="bermudan", exercise_times=[0.25], cash_dividends=[[0.25, 5]], tol=1e-4)
    assert_close(result, expected(lambda s: max(105 - s, black_scholes(s - 5, 0.25, -1)), 0.25), 1e-6)


@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize(
    "payoff, sign, barrier", [("call", 1, 115), ("call", 1, 92), ("put", -1, 92), ("put", -1, 100)]
)
def test_one_barrier_date_with_a_dividend_and_a_rebate(knock, payoff, sign, barrier):
    def value(spot):
        is_hit = spot - 2 >= barrier if barrier > 100 else spot - 2 <= barrier
        rebate = 3 if knock == "out" else 3 * math.exp(-0.05 * 0.3)
        return rebate if is_hit == (knock == "out") else black_scholes(spot - 2, 0.3, sign)

    terms = {"upper_barrier" if barrier > 100 else "lower_barrier": barrier, "knock": knock, "rebate": 3}
    result = price(**FLAT, **terms, payoff=payoff, barrier_times=[0.2], cash_dividends=[[0.2, 2]], tol=1e-4)
    assert_close(result, expected(value, 0.2, [barrier + 2]))


def test_a_barrier_is_watched_at_maturity_only_if_that_is_listed():
    result = price(**FLAT, payoff="call", upper_barrier=99, strike=90, barrier_times=[0.5], tol=1e-4)
    assert_close(result, expected(lambda s: (90 < s < 99) * (s - 90), 0.5, [90, 99]))


def test_a_drop_through_a_continuous_barrier_is_a_hit():
    case = problem(**MILD, lower_barrier=85, cash_dividends=[[0.25, 6]], tol=1e-4)
    assert_close(price_problem(case), oracle_price(case, 80, reach=2, v_max=1, corner=0.03), 1e-4)
    sure = price(**MILD, lower_barrier=85, rebate=2, cash_dividends=[[0.001, 50]])
    assert_close(sure, 2 * math.exp(-0.04 * 0.001))


def test_the_fourier_oracle_finds_the_sparse_solver_s_price():
    known = FINE["mild-discrete-barrier"]
    assert fourier_oracle.price(known.problem.to_dict(), 512, 40, 3, 1) == pytest.approx(known.price, abs=1e-6)


def test_many_barrier_dates_agree_with_the_fourier_oracle():
    terms = MILD | {"payoff": "call", "upper_barrier": 115, "barrier_times": np.arange(1, 37) / 72}
    case = problem(**terms)
    assert_close(price_problem(case), fourier_oracle.price(case.to_dict(), 512, 32, 1.5, 0.6), 1e-4)


def test_the_error_is_honest_on_barrier_dates_where_the_variance_sticks_at_zero():
    result = price_problem(random_case("barrier-dates", 63).with_settings(tol=6e-6))
    # From the Fourier oracle with 8,192 modes, good to 3e-7.
    assert result.converged and abs(result.price - 0.9667189) <= result.error


@pytest.mark.parametrize("payoff", ["call", "put"])
def test_edge_values_across_barrier_dates_are_those_of_each_period(payoff):
    dividends = {"cash_dividends": [[0.2, 3], [0.33, 2]], "proportional_dividends": [[0.12, 0.04], [0.45, 0.02]]}
    case = problem(payoff=payoff, lower_barrier=80, rebate=2, barrier_times=np.arange(1, 9) / 20, **dividends)
    leg = Discretiser(case, Points.of(case))(Level(20, 10, 24))
    claim, x, schedule = leg.claim, leg.x, leg.schedule
    with workspace(MPI.COMM_SELF, leg.nodes, (1, 1), leg.method) as space:
        rules = [DirichletEdges(claim, x, space.grid, known) for known in (schedule, ())]
        for block in schedule:
            changes = np.zeros((2, *space.grid.shape))
            for rule, change in zip(rules, changes):
                rule.begin(block.step_ends(0, block.count), block.dt)
                rule.drive(block.count - 1, np.zeros(space.grid.shape), change)
            assert changes[0].any() and changes[0] == pytest.approx(changes[1], rel=1e-13)


def test_more_watching_lowers_a_knock_out_towards_the_continuous_one():
    terms = MILD | {"payoff": "call", "upper_barrier": 120, "maturity": 0.25, "tol": 5e-3}
    monthly, daily = (price(**terms, barrier_times=np.arange(1, n + 1) / (4 * n)) for n in (3, 63))
    assert monthly.price - 0.1 > daily.price > price(**terms).price + 0.1


def test_an_american_holder_exercises_before_a_watched_barrier_kills_the_option():
    terms = MILD | {"exercise": "american"}
    assert price(**terms, lower_barrier=70, barrier_times=[0.25, 0.5]).price == pytest.approx(
        price(**terms).price, abs=2e-3
    )


def test_exercise_from_lies_between_american_and_european():
    european, american = price(**FLAT), price(**FLAT, exercise="american")
    late, never = (price(**FLAT, exercise="american", exercise_from=start) for start in (0.3, 0.5))
    assert european.price + 0.01 < late.price < american.price - 0.01
    assert_close(never, european.price, 1e-4)
    # Deep in the money, the holder waits for the first chance, and the price is below the payoff.
    assert late.at(60) == pytest.approx(100 * math.exp(-0.05 * 0.3) - 60, abs=2e-3)
    assert np.isnan(late.surface.boundary_over_time[late.surface.boundary_times < 0.29]).all()


@pytest.mark.parametrize("changes", [{"cash_dividends": [[0.25, 3]]}, {"exercise_from": 0.25}], ids=str)
def test_american_puts_agree_with_quantlib_and_on_a_fixed_grid(changes):
    case = problem(**MILD, exercise="american", **changes)
    result = price_problem(case)
    assert_close(result, quantlib_american(case, 180, 150, 30), 6e-3)
    assert price_problem(case.with_settings(grid=(200, 40), steps=200)).price == pytest.approx(result.price, abs=2e-3)


@pytest.mark.parametrize(
    "neutral",
    [
        {"cash_dividends": [[0.2, 0], [0.7, 5]], "proportional_dividends": []},
        {"jump_intensity": 0, "jump_mean": -0.1, "jump_std": 0.2},
        {"leverage": hp.Leverage([50, 200], [1, 1])},
        {"exercise_from": 0},
    ],
    ids=str,
)
def test_neutral_values_give_the_plain_price(neutral):
    for plain in ({}, {"exercise": "american", "tol": 0.01}):
        with_them, without = price(**plain, **neutral), price(**plain)
        assert (with_them.price, with_them.greeks) == (without.price, without.greeks)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(1, 12), 16, 24, 75])
def test_mixed_contracts_agree_with_a_markov_chain(seed):
    case = mixed_case(seed)
    assert_close(price_problem(case), chain_price(case), 0.015)


def test_a_book_gives_each_row_the_price_it_has_alone():
    jumps = {"jump_intensity": 1.0, "jump_mean": -0.1, "jump_std": 0.2}
    features = [{"cash_dividends": [[0.2, 5]]}, {"proportional_dividends": [[0.3, 0.05]]}, jumps]
    features += [{"leverage": hp.Leverage([50, 100, 200], [1.3, 1, 0.8])}]
    contracts = [{"strike": 100}, {"strike": 80, "payoff": "call"}, {"strike": 100, "spot": 90}, {"maturity": 0.25}]
    terms = MILD | {"payoff": "put", "spot": 100, "strike": 100, "tol": 1e-3}
    rows = [terms | feature | contract for feature in features for contract in contracts]
    book, alone = hp.price_book(rows), [price(**row) for row in rows]
    assert book["price"] == pytest.approx([each.price for each in alone], abs=2e-3)
    assert book["model_vol"] == pytest.approx([each.implied_vol for each in alone], abs=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"exercise": "american", "payoff": "call", "dividend": 0.02, "cash_dividends": [[0.25, 4]]},
        {"knock": "in", "lower_barrier": 80, "jump_intensity": 1, "jump_mean": -0.1, "jump_std": 0.2},
        {"upper_barrier": 110, "barrier_times": [0.25, 0.5], "leverage": hp.Leverage([50, 200], [[2, 1]], [1])},
    ],
    ids=str,
)
def test_a_run_that_stops_at_every_step_ends_where_an_unbroken_one_does(changes, tmp_path, monkeypatch):
    monkeypatch.setattr(solve, "steps_between_looks", lambda *_: 1)
    path, case = tmp_path / "run.h5", problem(**changes, grid=(40, 12), steps=6)
    with pytest.raises(hp.Stopped):
        hp.price(*parts(case), grid=(40, 12), steps=6, checkpoint=path, wall_limit=0)
    result, stops = None, 0
    while result is None:
        try:
            result = hp.resume(path, wall_limit=0)
        except hp.Stopped:
            stops += 1
    unbroken = price_problem(case)
    assert stops > 3 and result.problem == case
    assert (result.price, *result.greeks) == pytest.approx((unbroken.price, *unbroken.greeks), abs=1e-11)
