"""Early exercise: the smoothed projection, American prices against an integral equation, and the boundary."""

from dataclasses import replace

import numpy as np
import pytest
from fine_references import FINE
from known_prices import black_scholes_american_price
from random_cases import MODELS, black_scholes_american
from scipy.integrate import quad
from scipy.optimize import brentq
from support import price, problem

import hoadi_petsc as hp
from hoadi_petsc.kernels.pointwise import exercise_continuously
from hoadi_petsc.kernels.projection import HALO, project
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.studies.surface_figure import sample_surface, surface_figure

BLACK_SCHOLES = FINE["bs-american"].problem


def projected(obstacle, values, smooth):
    u = values[None].copy()
    project(
        np.pad(obstacle, HALO),
        np.zeros((2, 1, HALO)),
        HALO,
        HALO + obstacle.size - 1,
        np.array([np.inf if smooth else 0.0]),
        np.ones(u.size + 2 * HALO),
        np.empty(u.size + 2 * HALO),
        u,
    )
    return u[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_sums_over_a_smoothed_kink_are_its_integrals_to_fourth_order(sign):
    def weight(x):
        return np.exp(-(x**2))

    def held(x):
        return np.exp(0.4 * x) - 1

    def worst(intervals, smooth):
        x, errors = np.linspace(-7, 7, intervals + 1), []
        for level in np.linspace(0.1, 0.7, 13):
            kink = brentq(lambda y, level=level: level - y - held(y), -2, 2)
            pair = (lambda y, level=level: level - y, held)[::sign]
            exact = quad(lambda y, pair=pair: weight(y) * max(f(y) for f in pair), -7, 7, points=[kink])[0]
            errors.append(projected(pair[0](x), pair[1](x), smooth) @ weight(x) * (x[1] - x[0]) - exact)
        return np.abs(errors).max()

    assert worst(100, False) / worst(400, False) < 20
    assert worst(100, True) / worst(400, True) > 200


def test_the_plain_projection_is_the_maximum_and_keeps_nan_and_the_edges():
    obstacle, values = np.random.default_rng(1).normal(size=(2, 30))
    values[7] = np.nan
    expected = np.r_[values[0], np.maximum(obstacle, values)[1:-1], values[-1]]
    np.testing.assert_array_equal(projected(obstacle, values, smooth=False), expected)


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_covers_the_true_error(seed):
    case = black_scholes_american(seed)
    result = price_problem(case)
    assert abs(result.price - black_scholes_american_price(case)) <= result.error + 1e-7
    assert result.converged


@pytest.mark.parametrize("strike", [116, 119, 122])
def test_coarse_levels_that_agree_by_chance_are_not_believed(strike):
    values = {"strike": strike, "maturity": 0.347, "rate": 0.0639, "dividend": 0.0428, "kappa": 1, "xi": 0}
    case = problem(**values, v0=0.161604, theta=0.161604, exercise="american", tol=1e-3)
    # The engine counts whole days, so time is scaled to one year.
    year = {"maturity": 1} | {name: 0.347 * case.to_dict()[name] for name in ("rate", "dividend", "v0", "theta")}
    result = price_problem(case)
    assert abs(result.price - black_scholes_american_price(problem(**case.to_dict() | year))) <= result.error <= 1e-3


@pytest.mark.parametrize("spot", [78, 80, 80.8, 80.9])
def test_a_spot_beside_the_boundary_converges_too(spot):
    case = problem(**BLACK_SCHOLES.to_dict() | {"spot": spot, "max_nodes": 12_000 if spot < 80.87 else 80_000})
    result = price_problem(case)
    assert abs(result.price - black_scholes_american_price(case)) <= result.error + 1e-6
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_projection_and_splitting_have_one_limit_in_every_model(name):
    values = {"model": name, "xi": 0.8, "exercise": "american"}
    result = price(**values, tol=3e-5)
    assert result.converged
    coarse, fine = (price(**values, grid=(n, n // 5), steps=n * n // 64).price - result.price for n in (80, 320))
    assert abs(fine) < min(abs(coarse) / 6, 3e-4)


def test_the_error_of_the_surface_holds_across_the_boundary():
    result, spots = price_problem(BLACK_SCHOLES), np.linspace(70, 130, 31)
    cases = (replace(BLACK_SCHOLES, market=replace(BLACK_SCHOLES.market, spot=spot)) for spot in spots)
    errors = np.abs(result.at(spots) - [black_scholes_american_price(case) for case in cases])
    assert (errors <= result.at(spots, quantity="error") + 1e-6).all()
    assert errors[spots > 90].max() < 1e-4


@pytest.mark.parametrize("settings", [{"tol": 1e-4}, {"grid": (400, 12)}], ids=str)
def test_the_boundary_is_where_the_integral_equation_leaves_no_time_value(settings, tmp_path):
    price_problem(BLACK_SCHOLES.with_settings(**settings)).save(tmp_path / "put.h5")
    surface = hp.load(tmp_path / "put.h5")
    boundary = np.array([np.interp(0.04, surface.variance, spots) for spots in surface.boundary_over_time])
    assert surface.boundary_times[0] == 0 and 0.999 < surface.boundary_times[-1] < 1
    assert boundary[0] == np.interp(0.04, surface.variance, surface.exercise_boundary)
    for time in (0, 0.5, 0.9):
        spot = np.interp(time, surface.boundary_times, boundary)
        below, above = (
            black_scholes_american_price(problem(**BLACK_SCHOLES.to_dict() | {"maturity": 1 - time, "spot": near}))
            - (100 - near)
            for near in (spot - 0.15, spot + 0.15)
        )
        assert below < 1e-6 < above


def test_a_bermudan_boundary_is_where_the_rest_is_worth_the_payoff():
    surface = price(exercise="bermudan", exercise_times=[0.1, 0.3], tol=1e-4).surface
    assert surface.boundary_times.tolist() == [0.1, 0.3] and surface.exercise_boundary is None
    rest = price(maturity=0.2, tol=1e-5)
    row = np.searchsorted(surface.variance, 0.1)
    spot = brentq(lambda spot: rest.at(spot, surface.variance[row]) - (100 - spot), 70, 99)
    assert surface.boundary_over_time[1, row] == pytest.approx(spot, abs=1e-2)


def test_a_call_without_dividends_has_no_boundary():
    surface = price(exercise="american", payoff="call").surface
    assert np.isnan(surface.boundary_over_time).all()
    assert surface_figure(sample_surface(surface, "price")).axes[-1].get_title() == "early exercise does not pay"
    assert price().surface.boundary_over_time is None


def test_the_boundary_and_the_barrier_are_drawn():
    surface = price(exercise="american", upper_barrier=125).surface
    _, chart, _, over_time = surface_figure(sample_surface(surface, "error")).axes
    marks = {line.get_label(): line for axes in (over_time, chart) for line in axes.lines}
    assert list(marks["upper barrier 125"].get_xdata()) == [125, 125] and chart.get_xlim()[1] > 125
    spots = marks["v = 0.1"].get_ydata()
    assert spots[0] == pytest.approx(np.interp(0.1, surface.variance, surface.exercise_boundary))
    assert spots[0] < 80 < 95 < spots[-1] < 100


@pytest.mark.parametrize("columns", range(6, 10))
def test_the_vector_splitting_is_the_plain_one_for_every_length_of_row(columns):
    rng = np.random.default_rng(columns)
    obstacle, u, multiplier = rng.normal(size=columns), rng.normal(size=(3, columns)), rng.uniform(size=(3, columns))
    u[1, -1] = np.nan
    expected = np.maximum(u - 0.1 * multiplier, obstacle), np.maximum(multiplier + (obstacle - u) / 0.1, 0)
    exercise_continuously(obstacle, 0.1, multiplier, u)
    np.testing.assert_allclose((u, multiplier), expected, atol=1e-13)
