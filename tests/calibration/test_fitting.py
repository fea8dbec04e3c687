import os
import pickle
import signal
from dataclasses import replace

import numpy as np
import pytest
from known_prices import black_scholes_american_price
from made_up_quotes import MARKET, quotes_of, random_model
from scipy.optimize import least_squares
from scipy.stats import invgamma
from support import DATA, problem

import hoadi_petsc as hp
from hoadi_petsc.calibration.groups import Groups
from hoadi_petsc.calibration.objective import FourierPrices, Objective
from hoadi_petsc.calibration.parameters import Request, choose_parameters
from hoadi_petsc.calibration.volatilities import VolatilityMap
from hoadi_petsc.exact.heston import FourierSmiles, fourier_price
from hoadi_petsc.exact.implied import implied_vol
from hoadi_petsc.problem.problem import Problem

NAMES = ("v0", "kappa", "theta", "xi", "rho")
HESTON = hp.Model(v0=0.03, kappa=3, theta=0.06, xi=0.7, rho=-0.6)
FEW = {"maturities": (0.2, 0.7, 2), "deviations": (-1.2, 0, 1)}
ROWS = [{"strike": strike, "maturity": maturity} for maturity in (0.25, 0.75, 2) for strike in (80, 90, 100, 115)]


def fourier_vols(model, rows=ROWS):
    cases = [Problem(model, hp.Option("put", **row), hp.Market(**MARKET)) for row in rows]
    return np.array([implied_vol(case, fourier_price(model, case.option, case.market)) for case in cases])


def quoted(vols, rows=ROWS):
    return [row | {"implied_vol": vol} for row, vol in zip(rows, vols)]


@pytest.fixture
def refinements(monkeypatch):
    """The least tolerance of each that a fit asks for."""
    refine, asked = Groups.refine, []
    monkeypatch.setattr(Groups, "refine", lambda self, tols: asked.append(tols.min()) or refine(self, tols))
    return asked


@pytest.mark.parametrize("name", ["garch", "3/2-n"])
def test_made_up_quotes_give_back_their_model(name):
    model = random_model(name, 3)
    fit = hp.calibrate(quotes_of(model, **FEW, tol=1e-4), name, **MARKET)
    assert fit.converged and not fit.on_bound and fit.vol_errors.max() <= 1e-4
    assert not fit.not_pinned_down and not fit.notes
    assert fit.parameters == pytest.approx({name: getattr(model, name) for name in NAMES}, rel=0.01)


def test_a_parameter_that_the_solvers_error_could_move_is_named():
    """This model reverts within weeks, so its quotes hardly tell its parameters apart."""
    quotes = quotes_of(random_model("3/2-n", 3), **FEW, tol=1e-4)
    fit = hp.calibrate(quotes, "3/2-n", **MARKET, vol_tol=0.01, order=2)
    assert fit.not_pinned_down and "vol_tol" in "".join(fit.notes)


def test_the_fit_to_noisy_quotes_and_its_standard_errors_are_those_by_the_fourier_price():
    rng = np.random.default_rng(1)
    vols, weights = fourier_vols(HESTON) + 0.002 * rng.normal(size=len(ROWS)), rng.uniform(0.5, 3, len(ROWS))
    rows = [row | {"weight": weight} for row, weight in zip(quoted(vols), weights)]
    fit = hp.calibrate(rows + [row | {"weight": 1e-9} for row in rows], **MARKET)  # which must count for nothing

    def residuals(values):
        return np.sqrt(weights) * (fourier_vols(hp.Model(**dict(zip(NAMES, values)))) - vols)

    best = least_squares(residuals, list(fit.parameters.values()), diff_step=1e-6, ftol=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (len(ROWS) - len(NAMES)))
    assert (np.abs(list(fit.parameters.values()) - best.x) < 0.02 * errors).all()
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=0.02)
    assert (np.abs(fit.model_vols - fourier_vols(fit.model, 2 * ROWS)) <= fit.vol_errors).all()


def test_pieces_are_fitted_one_by_one_and_a_fixed_parameter_stays():
    model = replace(HESTON, xi=[[0.25, 1.0], [2, 0.5], [5, 0.3]])
    fixed = {"kappa": 3, "theta": 0.06}
    fit = hp.calibrate(quoted(fourier_vols(model)), xi=[[0.25, 0.7], [2, 0.7], [5, 0.3]], fixed=fixed, **MARKET)
    assert fit.parameters == pytest.approx({"v0": 0.03, "xi[0]": 1.0, "xi[1]": 0.5, "rho": -0.6}, rel=0.01)
    assert (fit.model.kappa, fit.model.xi[2], fit.fixed) == (3, (5, 0.3), ("kappa", "theta"))


def test_jumps_are_fitted():
    jumps, rows = {"jump_intensity": 0.8, "jump_mean": -0.2}, ROWS[:4]
    fixed = {name: getattr(HESTON, name) for name in NAMES} | {"jump_std": 0.1}
    vols = fourier_vols(hp.Model(**fixed, **jumps), rows)
    assert hp.calibrate(quoted(vols, rows), fixed=fixed, **MARKET).parameters == pytest.approx(jumps, rel=0.01)


def test_american_prices_have_the_volatility_of_black_and_scholes():
    terms = {"exercise": "american", "maturity": 1, "rate": 0.08}
    cases = [problem(**terms, strike=strike, v0=0.07, theta=0.07, xi=0) for strike in (80, 100, 115)]
    rows = [terms | {"strike": case.option.strike, "price": black_scholes_american_price(case)} for case in cases]
    fit = hp.calibrate(rows, payoff="put", spot=100, fixed={"kappa": 0, "theta": 0, "xi": 0, "rho": 0}, vol_tol=1e-3)
    assert fit.market_vols == pytest.approx(0.07**0.5, abs=1e-4)
    assert fit.converged and fit.model.v0 == pytest.approx(0.07, rel=1e-3)


def test_a_quote_without_time_value_is_marked_and_does_not_pull_the_fit():
    rows = [*quoted(fourier_vols(HESTON)), {"strike": 50, "maturity": 0.02, "implied_vol": 0.6}]
    fit = hp.calibrate(rows, fixed={name: getattr(HESTON, name) for name in NAMES[:3]}, **MARKET)
    assert fit.parameters == pytest.approx({"xi": 0.7, "rho": -0.6}, rel=1e-3)
    assert np.isinf(fit.vol_errors).tolist() == [False] * len(ROWS) + [True]
    assert (fit.market_vols[-1], np.isnan(fit.model_vols[-1])) == (0.6, True)
    with pytest.raises(hp.InputError, match="4 usable quotes .* 1 with next to no time value"):
        hp.calibrate(rows[-5:], **MARKET)
    assert fit.describe().count("next to no time value") == 1 and "1 quote has" in fit.notes[0]


def test_one_maturity_does_not_pin_the_reversion_down():
    rows = [{"strike": strike, "maturity": 0.5} for strike in range(80, 125, 5)]
    fit = hp.calibrate(quoted(fourier_vols(HESTON, rows).round(3), rows), **MARKET)
    assert fit.converged and fit.rmse < 5e-4 and {"kappa", "theta"} <= set(fit.not_pinned_down)


def test_a_flat_smile_converges_and_pins_no_noise_down():
    fit = hp.calibrate({"strike": [90, 100, 110], "maturity": [["3m"], ["1y"]], "implied_vol": 0.2}, **MARKET)
    assert fit.converged and fit.rmse < 1e-5 and "xi" in fit.not_pinned_down


def test_a_parameter_that_ends_on_its_bound_is_named():
    vols = fourier_vols(replace(HESTON, rho=-0.9, xi=0.3))
    fit = hp.calibrate(quoted(vols), fixed={"kappa": 3, "xi": 0.1}, **MARKET)
    assert fit.on_bound == ("rho",) and fit.model.rho == pytest.approx(-0.99)


@pytest.mark.parametrize(
    ("name", "terms", "rmse"),
    [
        ("one-year", {"rate": 0.01}, 0.00186),
        ("one-year", {"rate": 0.01, "v0": 0.01, "kappa": 0.3, "theta": 0.01, "rho": -0.8, "xi": 0.4}, 0.00186),
        ("one-year", {"rate": 0.01, "v0": 0, "kappa": 0, "theta": 0, "rho": 1, "xi": 0}, 0.00186),
        pytest.param("same-skew", {"rate": 0.02}, 0.0044, marks=pytest.mark.slow),
        pytest.param("steep", {"rate": 0.02}, 0.0723, marks=pytest.mark.slow),
    ],
)
def test_bounds_valleys_and_large_misfits_end_at_a_minimum_that_the_solver_prices_once(name, terms, rmse, refinements):
    fit = hp.calibrate(DATA / "quotes" / f"{name}.csv", spot=100, dividend=0, **terms)
    assert fit.converged and fit.rmse <= rmse and len(refinements) == 1
    cases = [Problem(fit.model, quote.option, quote.market) for quote in fit.quotes.used]
    vols = [implied_vol(case, fourier_price(case.model, case.option, case.market)) for case in cases]
    assert fit.model_vols == pytest.approx(vols, abs=1e-4) and fit.vol_errors.max() <= 1e-4


def test_the_solver_too_leaves_a_bound_and_prices_finely_only_at_the_end(refinements, monkeypatch):
    """Without the Fourier price, and with a misfit of over a point."""
    rows = quoted(fourier_vols(HESTON) + 0.015 * (-1) ** np.arange(len(ROWS)))
    terms = MARKET | {"fixed": {"kappa": 3, "theta": 0.06}, "rho": 1, "xi": 0.1}
    exact = hp.calibrate(rows, **terms)
    monkeypatch.setattr(FourierSmiles, "puts", lambda _, models: np.full((2, len(models), len(ROWS)), np.nan))
    refinements.clear()
    fit = hp.calibrate(rows, **terms)
    assert fit.converged and fit.rmse == pytest.approx(exact.rmse, abs=1e-5) and fit.vol_errors.max() <= 1e-4
    *searching, last = refinements
    assert searching and min(searching) > 5 * last


def test_a_start_that_gives_no_quote_a_time_value_is_no_minimum():
    rows = [row for row in ROWS if row["strike"] != 100]
    fit = hp.calibrate(quoted(fourier_vols(HESTON, rows), rows), v0=0, kappa=0, theta=0, xi=0, rho=1, **MARKET)
    assert fit.converged and fit.rmse < 1e-4


@pytest.mark.parametrize(("fixed", "starts"), [({}, 1), ({"xi": 0.1}, 3)])
def test_other_starts_are_tried_only_if_the_given_one_ends_on_a_bound(fixed, starts, capsys):
    fit = hp.calibrate(quoted(fourier_vols(HESTON)), rho=-0.3, fixed=fixed, progress=True, **MARKET)
    assert bool(fit.on_bound) == (starts > 1) and capsys.readouterr().err.count("by the Fourier price") == starts


def test_another_model_starts_from_the_fit_of_the_nearest_heston_model(capsys):
    hp.calibrate(quoted(fourier_vols(HESTON)), "garch", rho=0.9, kappa=50, max_iterations=1, progress=True, **MARKET)
    first = capsys.readouterr().err.splitlines()[0]
    assert "iteration 0" in first and "kappa 3," in first and "rho -0.6" in first


def test_the_heston_model_nearest_to_three_halves_has_its_long_run_mean():
    """1 / v is a square-root process, whose law in the long run is a gamma distribution."""
    kappa, theta, xi = 20, 0.2, 9
    given = {"model": "3/2-n", "kappa": kappa, "theta": theta, "xi": xi}
    parameters = choose_parameters(Request(given), 0.04, 0.09, 1)
    heston = parameters.nearest_heston(parameters.starts[0])
    mean = invgamma(2 + 2 * kappa / xi**2, scale=2 * kappa * theta / xi**2).mean()
    assert heston.name == "heston" and heston.at(0).drift(mean) == pytest.approx(0, abs=1e-12)


def test_a_fit_that_the_solver_does_not_confirm_has_not_converged(monkeypatch):
    at = FourierPrices.at
    monkeypatch.setattr(
        FourierPrices, "at", lambda *given: [one._replace(prices=one.prices + 0.02) for one in at(*given)]
    )
    fit = hp.calibrate(quoted(fourier_vols(HESTON)), **MARKET)
    assert not fit.converged and "Fourier" in fit.notes[0]


def test_equal_pieces_are_a_start_like_any_other():
    model = replace(HESTON, theta=[[0.25, 0.03], [0.75, 0.08], [2, 0.05]])
    fit = hp.calibrate(quoted(fourier_vols(model)), theta=[[0.25, 0.05], [0.75, 0.05], [2, 0.05]], **MARKET)
    assert fit.converged and np.array(fit.model.theta) == pytest.approx(np.array(model.theta), rel=1e-3)


def test_a_refusal_keeps_the_notes_on_how_the_quotes_were_read():
    with pytest.raises(hp.InputError, match=r"(?s)cannot fix 5 parameters.*note: .*per cent"):
        hp.calibrate(quoted([20, 21, 22]), **MARKET)


def test_a_fit_that_the_first_release_pickled_still_works(tmp_path):
    fit = pickle.loads((DATA / "fit-v1.pickle").read_bytes())
    assert fit.to_dict()["rmse"] == pytest.approx(0.00152, abs=1e-5) and "garch, fitted to 6 quotes" in fit.describe()
    fit.save(tmp_path / "model.toml")
    assert fit.market.spot == 100 and repr(fit.model.xi) in (tmp_path / "model.toml").read_text()


@pytest.mark.parametrize("calls", [2, 4])
def test_ctrl_c_gives_the_best_fit_so_far(calls, monkeypatch):
    jacobian, seen = Objective.jacobian, []

    def interrupted(objective, point):
        seen.append(np.sqrt(np.mean(point.residuals**2)))
        if len(seen) == calls:
            os.kill(os.getpid(), signal.SIGINT)
        return jacobian(objective, point)

    monkeypatch.setattr(Objective, "jacobian", interrupted)
    fit = hp.calibrate(quoted(fourier_vols(HESTON)), **MARKET)
    assert not fit.converged and "interrupted" in fit.notes[0] and np.isnan(fit.vol_errors).all()
    assert fit.rmse == pytest.approx(seen[-1]) and fit.rmse < seen[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jumps": True}, "7 usable quotes cannot fix 8 parameters"),
        ({"fixed": dict.fromkeys(NAMES, 0.5)}, "nothing to fit"),
        ({"fixed": {"model": "garch"}}, "cannot fix 'model'"),
        ({"grid": "100x50"}, "takes no grid"),
        ({"rho": 2}, "rho"),
        ({"kappa": [[0.5, 2]]}, "pieces of kappa end"),
    ],
)
def test_what_cannot_be_fitted_is_refused(keywords, message):
    with pytest.raises(hp.InputError, match=message):
        hp.calibrate(quoted([0.2] * 7), **MARKET, **keywords)


def test_prices_give_back_their_volatilities_and_go_on_straight_below_the_least_time_value():
    rng = np.random.default_rng(0)
    strikes, vols = np.exp(rng.uniform(4, 5, 50)), rng.uniform(0.25, 2, 50)
    curves = VolatilityMap([problem(strike=strike, payoff=("put", "call")[k % 2]) for k, strike in enumerate(strikes)])
    assert curves.vols(curves.prices(vols))[0] == pytest.approx(vols, rel=1e-10)
    edge, below, far_below = (curves.vols(curves.lowest_prices + k * curves.least_time_values)[0] for k in (1, 0, -1))
    assert (below < edge).all() and edge - below == pytest.approx(below - far_below, rel=1e-4)
