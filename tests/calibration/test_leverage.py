"""Fitting a leverage."""

import json
import os
import pickle
import signal
from dataclasses import replace

import numpy as np
import pytest
from flat_smile import HESTON, MARKET, VOL, options_at, vol_errors
from support import HOADI, run

import hoadi_petsc as hp
from hoadi_petsc.calibration.arbitrage import in_arbitrage
from hoadi_petsc.calibration.leverage_prices import RoughPrices
from hoadi_petsc.calibration.objective import target_of
from hoadi_petsc.cli.main import main
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import Settings
from hoadi_petsc.quotes.reading import read_quotes

DEVIATIONS = np.linspace(-2, 2, 5)
ONE_SMILE = options_at([0.5], DEVIATIONS) | {"implied_vol": VOL - 0.02 * DEVIATIONS}
QUICK = {"fixed": HESTON, "fit_leverage": True, "vol_tol": 1e-3} | MARKET


def written(path, columns):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values())]))
    return str(path)


def backward_vols(model, fit, places):
    """Each by a solve of its own."""
    options = (replace(fit.quotes.used[place].option, exercise="european") for place in places)
    return np.array([hp.price(model, option, fit.market, tol=2e-4).implied_vol for option in options])


@pytest.fixture(scope="module")
def flat():
    quotes = options_at([0.25, 0.5, 1, 2], np.linspace(-2, 2, 9)) | {"implied_vol": VOL}
    return hp.calibrate(quotes, fixed=HESTON, fit_leverage=True, **MARKET)


@pytest.mark.slow
def test_a_flat_smile_is_met_at_between_and_beyond_its_maturities(flat):
    assert flat.converged and not flat.parameters and not flat.notes and flat.rmse_without_leverage > 0.05
    errors = vol_errors(flat.model, [0.25, 0.5, 1, 2, 0.16, 0.33, 0.77, 1.1, 1.55, 3])
    assert errors[:4].max() < 3e-4 and errors[4:].max() < 1e-3


@pytest.mark.slow
def test_the_residuals_are_those_of_the_stored_table(flat, tmp_path):
    flat.save(tmp_path / "model.toml")
    stored = Problem.from_dict(read_case(tmp_path / "model.toml") | {"payoff": "put", "strike": 90, "maturity": 30})
    assert stored.model == flat.model == pickle.loads(pickle.dumps(flat)).model and flat.vol_errors.max() <= 1e-4
    assert backward_vols(stored.model, flat, [0, 17, 31]) - VOL == pytest.approx(flat.residuals[[0, 17, 31]], abs=1e-4)
    assert hp.Model(**json.loads(json.dumps(flat.to_dict()))["model"]) == flat.model


@pytest.mark.slow
def test_quotes_to_which_the_model_alone_gives_no_time_value_are_met():
    fit = hp.calibrate(options_at([1], np.linspace(-3.5, 3.5, 8)) | {"implied_vol": VOL}, **QUICK)
    assert fit.converged and np.abs(fit.residuals).max() < 2e-3


@pytest.mark.slow
def test_the_plot_draws_the_leverage(flat):
    pytest.importorskip("matplotlib")
    spots, values = flat.plot().axes[-1].lines[-1].get_data()
    assert values == pytest.approx(flat.model.leverage(spots, 1.999)) and "at mixing 1;" in flat.describe()


@pytest.mark.slow
def test_a_models_own_quotes_need_no_leverage_and_mixing_scales_xi():
    rows = options_at([0.4, 1], DEVIATIONS)
    quotes = rows | {"price": hp.price_book(rows, model=hp.Model(**HESTON), **MARKET)["price"]}
    choices = {"fixed": {"kappa": 1}, "fit_leverage": True, "vol_tol": 3e-4} | MARKET
    assert np.abs(np.log(hp.calibrate(quotes, **choices).model.leverage.values)).max() < 0.01
    mixed = hp.calibrate(quotes, mixing=0.5, **choices)
    assert mixed.converged and mixed.rmse < 3e-4 and mixed.mixing == 0.5
    assert mixed.model.xi == mixed.parameters["xi"] == pytest.approx(0.5 * HESTON["xi"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {"model": "garch", "fixed": HESTON | {"xi": 2, "jump_intensity": 0.3, "jump_mean": -0.1, "jump_std": 0.1}},
        {"mixing": 0, "cash_dividends": [[0.2, 2], [0.5, 1]], "fixed": HESTON | {"kappa": [[0.2, 3], [0.5, 1]]}},
        {"mixing": 0.7, "variance_vol": "nu * variance", "fixed": HESTON | {"nu": 2}, "leverage": "spot ** 0.1"},
        {"exercise": "american", "payoff": "put"},
        {"fixed": HESTON | {"v0": 0.001, "theta": 0.001, "xi": 0.03}},
    ],
)
def test_any_model_and_market_takes_a_leverage(terms):
    quotes = {name: column for name, column in ONE_SMILE.items() if name not in terms}
    fit = hp.calibrate(quotes, **QUICK | terms)
    assert fit.converged and fit.rmse < 5e-4
    assert backward_vols(fit.model, fit, [1, 4]) == pytest.approx(ONE_SMILE["implied_vol"][[1, 4]], abs=1e-3)
    assert any("European volatilities" in note for note in fit.notes) == ("exercise" in terms)


@pytest.mark.slow
def test_quotes_with_arbitrage_get_a_bounded_fit_and_are_named(tmp_path, capsys):
    quotes = options_at([0.5], np.linspace(-1, 1, 9)) | {"implied_vol": VOL + 0.03 * (np.arange(9) == 3)}
    flags = [word for name, value in HESTON.items() for word in ("--fix", f"{name}={value}")]
    flags += [word for name, value in MARKET.items() for word in (f"--{name}", str(value))]
    assert main(["calibrate", written(tmp_path / "quotes.csv", quotes), *flags, "--fit-leverage", "--json"]) == 0
    out, err = capsys.readouterr()
    report = json.loads(out)
    values = np.array(report["model"]["leverage"]["values"])
    assert "lines 4, 5, 6 allow arbitrage" in err and "leverage, iteration 1" in err
    assert report["rmse"] < 0.01 and values.min() >= 0.2 and values.max() <= 5


@pytest.mark.parametrize(
    "vols, named",
    [
        ([0.3] * 10, []),
        ([0.4, 0.35, 0.3, 0.27, 0.26] * 2, []),
        ([0.3] * 7 + [0.2, 0.3, 0.3], [2, 7]),  # its total variance falls
        ([0.3] * 9 + [0.6], [8, 9]),  # a call is dearer than one with a lower strike
    ],
)
def test_arbitrage_is_found_across_strikes_and_maturities(vols, named, tmp_path):
    quotes = {"strike": [80, 90, 100, 110, 125] * 2, "maturity": [0.5] * 5 + [1] * 5, "implied_vol": vols}
    read = read_quotes(written(tmp_path / "quotes.csv", quotes), ReadSettings({"spot": 100, "rate": 0}, {}, ()))
    found = in_arbitrage(target_of(read, Settings(), None), 1e-4)
    assert set(named) <= set(found) and len(found) <= 3 * len(named)


def test_ctrl_c_gives_the_best_leverage_so_far(monkeypatch):
    jacobian, calls = RoughPrices.jacobian, []

    def interrupted(prices, coefficients):
        calls.append(os.kill(os.getpid(), signal.SIGINT) if calls else None)
        return jacobian(prices, coefficients)

    monkeypatch.setattr(RoughPrices, "jacobian", interrupted)
    fit = hp.calibrate(ONE_SMILE, **QUICK)
    assert not fit.converged and "interrupted" in fit.notes[0] and np.isnan(fit.vol_errors).all()
    assert fit.rmse < fit.rmse_without_leverage / 3
    assert backward_vols(fit.model, fit, [2]) == pytest.approx(fit.model_vols[2], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_two_ranks_find_the_same_table(tmp_path):
    flags = [word for name, value in HESTON.items() for word in ("--fix", f"{name}={value}")]
    flags += [word for name, value in MARKET.items() for word in (f"--{name}", str(value))]
    path = written(tmp_path / "quotes.csv", ONE_SMILE)
    done = run(*HOADI, "calibrate", path, *flags, "--fit-leverage", "--vol-tol", "1e-3", "--json", ranks=2)
    assert done.returncode == 0, done.stderr
    assert hp.Model(**json.loads(done.stdout)["model"]) == hp.calibrate(path, **QUICK).model


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"fit_leverage": False, "mixing": 0.5}, "Add fit_leverage"),
        ({"mixing": -0.1}, "mixing cannot be negative"),
        ({"mixing": "much"}, "mixing"),
        ({"fit_leverage": "perhaps"}, "fit_leverage"),
    ],
)
def test_bad_choices_are_refused(keywords, message):
    with pytest.raises(hp.InputError, match=message):
        hp.calibrate(ONE_SMILE, **QUICK | keywords)
