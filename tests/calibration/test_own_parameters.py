"""Fitting the numbers of a model's own formulas, and bounds."""

import json

import numpy as np
import pytest
from made_up_quotes import MARKET

import hoadi_petsc as hp
from hoadi_petsc.cli.main import main
from hoadi_petsc.inputs.case import read_case

SABR = {"variance_drift": "nu**2 * variance", "variance_vol": "2 * nu * variance", "leverage": "spot ** (b - 1)"}
ROWS = {"strike": [85, 100, 115, 70, 100, 130], "maturity": [0.3] * 3 + [1] * 3, "payoff": ["put", "put", "call"] * 2}


def quotes_of(model):
    return ROWS | {"price": hp.price_book(ROWS, model=model, tol=2e-4, **MARKET)["price"]}


@pytest.mark.slow
def test_sabr_comes_back_from_its_own_prices(tmp_path, capsys):
    quotes = quotes_of(hp.Model(**SABR, parameters={"nu": 0.6, "b": 0.5}, v0=3.6, rho=-0.35))
    path, out = tmp_path / "quotes.csv", tmp_path / "model.toml"
    path.write_text("\n".join(",".join(map(str, row)) for row in [quotes, *zip(*quotes.values())]))
    flags = [word for name, value in (SABR | MARKET).items() for word in (f"--{name.replace('_', '-')}", str(value))]
    choices = ["--parameter", "nu=0.3", "--fix", "b=0.5", "--vol-tol", "3e-4", "--json", "--out", str(out)]
    assert main(["calibrate", str(path), *flags, *choices]) == 0
    report = json.loads(capsys.readouterr().out)
    model = report["model"]
    assert [model["parameters"]["nu"], model["v0"], model["rho"]] == pytest.approx([0.6, 3.6, -0.35], rel=0.01)
    assert set(report["standard_errors"]) == {"v0", "rho", "nu"} and report["fixed"] == ["b"]
    stored = read_case(out)
    assert hp.Model(**{name: stored[name] for name in model}) == hp.Model(**model)


@pytest.mark.slow
def test_a_negative_number_keeps_its_sign_and_bounds_hold():
    own = {"variance_drift": "pull * (variance - 0.05)", "xi": 0.4, "rho": -0.5}
    quotes = quotes_of(hp.Model(**own, parameters={"pull": -2}, v0=0.09))
    choices = {"variance_drift": own["variance_drift"], "fixed": {"xi": 0.4, "rho": -0.5}, "vol_tol": 3e-4} | MARKET
    fit = hp.calibrate(quotes, parameters={"pull": -0.5}, **choices)
    assert fit.converged and fit.parameters == pytest.approx({"v0": 0.09, "pull": -2}, rel=0.01)
    assert 0 < fit.standard_errors["pull"] < 0.02 and "own dynamics, fitted" in fit.describe()
    held = hp.calibrate(quotes, bounds={"pull": (-1, 1)}, **choices)
    assert held.on_bound == ("pull",) and held.model.parameters["pull"] == pytest.approx(-1)


def test_bounds_hold_our_own_parameters_too():
    quotes = quotes_of(hp.Model(v0=0.04, kappa=3, theta=0.06, xi=0.5, rho=-0.7))
    fit = hp.calibrate(quotes, bounds={"kappa": "0:1", "rho": (-0.4, 0)}, vol_tol=1e-3, **MARKET)
    assert fit.converged and fit.model.kappa <= 1 + 1e-12 and np.isclose(fit.model.rho, -0.4) and "rho" in fit.on_bound


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"bounds": {"kappa": (2, 1)}}, "from low to high"),
        ({"bounds": {"kappa": 2}}, "bounds of kappa"),
        ({"bounds": {"rho": (-2, 0)}}, "rho must"),
        ({"bounds": {"nu": (0, 1)}}, "cannot bound 'nu'"),
        ({"bounds": {"xi": (0, 1)}, "fixed": {"xi": 1}}, "'xi', which is not fitted"),
        ({"bounds": [1]}, "bounds must look like"),
        (SABR | {"parameters": {"nu": 0, "b": 1}}, "nu starts from 0"),
        (SABR | {"parameters": {"nu": 1}}, "'b'"),
        (SABR | {"parameters": {"nu": 1, "b": 1}, "fixed": {"mu": 1}}, "cannot fix 'mu'"),
        ({"date_rules": [[0.1, "value + 1"]]}, "with a formula"),
    ],
)
def test_what_cannot_be_fitted_is_refused(keywords, message):
    with pytest.raises(hp.InputError, match=message):
        hp.calibrate(ROWS | {"implied_vol": [0.2] * 6}, **MARKET, **keywords)
