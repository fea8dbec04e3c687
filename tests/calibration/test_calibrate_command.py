import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT

import hoadi_petsc as hp
from hoadi_petsc.cli.main import main
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.problem.problem import Problem

QUOTES = str(ROOT / "examples" / "quotes.csv")
TRUTH = {"v0": 0.04, "kappa": 2, "theta": 0.06, "xi": 2, "rho": -0.7}


@pytest.fixture(scope="module")
def fit():
    start = hp.Model.named("garch", **TRUTH)
    return hp.calibrate(QUOTES, start, spot=100, fixed={"kappa": 2, "sigma": "2"}, vol_tol=1e-3)


def test_the_example_gives_back_its_model(fit):
    assert fit.converged and fit.model.name == "garch" and set(fit.fixed) == {"kappa", "xi"}
    assert [getattr(fit.model, name) for name in TRUTH] == pytest.approx(list(TRUTH.values()), rel=0.02)


def test_the_report_marks_parameters_and_lists_each_quote(fit):
    errors = fit.standard_errors | {"theta": np.inf}
    doubtful = replace(fit, standard_errors=errors, not_pinned_down=("theta",), on_bound=("rho",), converged=False)
    lines = {line.split()[0]: line for line in doubtful.describe().splitlines() if line}
    assert lines["kappa"].split() == ["kappa", "2", "fixed"]
    assert lines["theta"].split()[2:] == ["unknown", "not", "pinned", "down"]
    assert lines["rho"].endswith("on a bound") and "NOT" in lines and lines["left"] == "left out: 23 in the money"
    residuals = [float(lines[str(quote.line)].split()[-1]) for quote in fit.quotes.used]
    assert residuals == pytest.approx(fit.residuals, abs=1e-5)
    assert "put-call parity" in repr(pickle.loads(pickle.dumps(fit)))
    plain = json.loads(json.dumps(doubtful.to_dict(), allow_nan=False))
    assert list(plain)[:6] == ["model", "rmse", "quotes", "converged", "standard_errors", "seconds"]
    assert hp.Model(**plain["model"]) == fit.model and plain["standard_errors"]["theta"] is None


def test_the_table_and_the_plot_hold_the_volatilities(fit, tmp_path):
    pytest.importorskip("pandas"), pytest.importorskip("matplotlib")
    assert list(fit.to_pandas()["residual"]) == list(fit.residuals)
    panels = fit.plot().axes
    for curve, vols in enumerate((fit.market_vols, fit.model_vols)):
        assert np.concatenate([axes.lines[curve].get_ydata() for axes in panels]) == pytest.approx(100 * vols)
    with pytest.raises(hp.InputError, match="cannot draw"):
        fit.plot(tmp_path / "smiles.txt")


def test_the_case_file_holds_the_model_to_the_last_digit(fit, tmp_path):
    leverage = hp.Leverage([80, 120], [1.125, 0.9])
    model = replace(fit.model, alpha=0.25, xi=1.125, kappa=[[0.5, 2.125], [1, 3]], leverage=leverage)
    replace(fit, model=model).save(tmp_path / "model.toml")
    problem = Problem.from_dict(read_case(tmp_path / "model.toml") | {"payoff": "put", "strike": 90, "maturity": 20})
    assert (problem.model, problem.market) == (replace(model, kappa=[[0.5, 2.125], [100, 3]]), fit.market)
    with pytest.raises(hp.InputError, match="exists"):
        fit.save(tmp_path / "model.toml")


def test_batch_takes_the_case_file_under_its_columns_and_flags(fit, tmp_path, capsys):
    case, book = str(tmp_path / "model.toml"), str(tmp_path / "book.csv")
    fit.save(case)
    (tmp_path / "book.csv").write_text("payoff,strike,maturity,underlying_last\nput,95,2,101\n")
    expected = hp.price(fit.model, hp.Option("put", 95, 2), replace(fit.market, spot=101, rate=0.01), grid=(32, 16))
    for files in ([case, book], [book, case], [book, "--case", case]):
        assert main(["batch", *files, "--rate", "0.01", "--grid", "32x16"]) == 0
        row = dict(zip(*(line.split(",") for line in capsys.readouterr().out.splitlines())))
        assert (float(row["price"]), row["status"]) == (pytest.approx(expected.price), "ok")


def test_a_fit_that_stops_early_is_reported_and_saved_and_exits_with_3(tmp_path, capsys):
    flags = ["--model", "garch", "--spot", "100", "--fix", "kappa=2", "--max-iterations", "1", "--vol-tol", "0.1%"]
    assert main(["calibrate", QUOTES, *flags, "--json", "--out", str(tmp_path / "model.toml")]) == 3
    out, err = capsys.readouterr()
    report = json.loads(out)
    assert (report["converged"], report["quotes"], report["model"]["kappa"]) == (False, 23, 2)
    assert read_case(tmp_path / "model.toml")["xi"] == report["model"]["xi"]
    assert err.count("no rate is given") == 1


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--fix", "kappa"], "--fix must look like NAME=VALUE"),
        (["--fix", "kapa=2"], "Did you mean 'kappa'"),
        (["--fix", "xi=2", "--fix", "sigma=1"], "xi is fixed twice"),
        (["--vol-tol", "0"], "vol_tol must be"),
        (["--vol-tol", "2"], "vol_tol must lie between"),
        (["--max-iterations", "0"], "max_iterations must be"),
        (["--out", QUOTES, "--force"], "the same file"),
        (["--out", "nowhere/model.toml"], "there is no folder"),
    ],
)
def test_bad_flags_are_refused_before_the_fit(flags, message, capsys):
    assert main(["calibrate", QUOTES, "--spot", "100", *flags]) == 2
    assert message in capsys.readouterr().err
