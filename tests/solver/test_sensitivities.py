import csv
import io
import json

import numpy as np
import pytest
from known_prices import black_scholes_american_sensitivity, exact_sensitivity, fourier_sensitivity
from random_cases import black_scholes_american
from support import PAPER, parts, price, problem

import hoadi_petsc as hp
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.single import solve

SEVEN = ["v0", "kappa", "theta", "xi", "rho", "rate", "dividend"]
JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"payoff": "call", "strike": 110, "dividend": 0.03, "xi": 0.9},
        {"kappa": 2, "theta": 0.0625, "xi": 0.5},  # Feller's condition holds with equality
        {"kappa": 0, "xi": 0.4},
        {"xi": 0},
        {"v0": 0, "xi": 0.4},
        {"rho": -1},
        {"rho": 1},
        {"payoff": "digital-call", "proportional_dividends": [[0.2, 0.03]]},
        {"kappa": [[0.2, 1], [1, 3]], "rate": [[0.3, 0.01], [1, 0.06]], "rho": [[0.1, 0.5], [1, -0.5]]},
        {"x_range": (-1.5, 1.5), "tol": 1e-3},
        {"order": 2, "tol": 1e-2},
        JUMPS,
        JUMPS | {"jump_intensity": 0},
        JUMPS | {"jump_std": 0},
    ],
    ids=str,
)
def test_european_sensitivities_are_those_of_the_fourier_price(changes):
    result = price(**changes, sensitivities=True)
    assert list(result.sensitivities) == SEVEN + list(JUMPS) * ("jump_std" in changes)
    for name, value in result.sensitivities.items():
        (exact, margin), error = fourier_sensitivity(result.problem, name), result.sensitivity_errors[name]
        assert abs(value - exact) <= error + margin, name
        assert error + margin < 0.02 + 0.005 * abs(exact), name


def test_a_knock_in_has_the_sensitivities_of_its_formula():
    result = price(knock="in", lower_barrier=80, xi=0, sensitivities=True, tol=0.01)
    for name in ("rate", "dividend"):
        (exact, margin), error = exact_sensitivity(result.problem, name), result.sensitivity_errors[name]
        assert abs(result.sensitivities[name] - exact) <= error + margin < 0.01, name


def test_a_variance_that_dies_out_has_a_slow_sensitivity_whose_error_says_so():
    result = price(theta=0, xi=0.4, sensitivities=True)
    miss = abs(result.sensitivities["theta"] - fourier_sensitivity(result.problem, "theta")[0])
    assert miss <= result.sensitivity_errors["theta"] < np.inf


@pytest.mark.parametrize("seed", [0, 2, 7034])  # the last has two small rates that are nearly equal
def test_american_sensitivities_without_noise_in_the_variance_are_those_of_black_and_scholes(seed):
    result = price_problem(black_scholes_american(seed).with_settings(sensitivities=True))
    for name in ("rate", "dividend"):
        exact, margin = black_scholes_american_sensitivity(result.problem, name)
        assert abs(result.sensitivities[name] - exact) <= min(
            result.sensitivity_errors[name] + margin, 0.005 * abs(exact)
        )


@pytest.mark.parametrize("changes", [{"rate": 0}, {"rate": -0.001}, {"rate": 0, "payoff": "call"}], ids=str)
def test_an_american_option_that_is_never_exercised_has_the_sensitivities_of_the_european(changes):
    result = price(**changes, xi=0.4, exercise="american", sensitivities=True, tol=0.01)
    for name in SEVEN:
        miss = abs(result.sensitivities[name] - fourier_sensitivity(problem(**changes, xi=0.4), name)[0])
        assert miss <= result.sensitivity_errors[name] < 0.1, name


def test_an_american_call_that_waits_for_its_dividend_keeps_its_method_when_bumped():
    terms = {"payoff": "call", "proportional_dividends": [[0.25, 0.04]], "rate": 0, "sensitivities": True, "tol": 0.01}
    american, bermudan = (
        price(exercise="american", **terms),
        price(exercise="bermudan", exercise_times=[0.24999], **terms),
    )
    assert american.sensitivities == pytest.approx(bermudan.sensitivities, abs=0.005)


@pytest.mark.parametrize(
    "changes",
    [
        {"exercise": "american", "spot": 40, "tol": 0.01},
        {"exercise": "american", "spot": 40, "grid": (80, 20)},
        {"lower_barrier": 100, "rebate": 2},
    ],
    ids=str,
)
def test_an_option_that_has_ended_depends_on_no_parameter(changes):
    assert price(**changes, sensitivities=True).sensitivities == dict.fromkeys(SEVEN, 0.0)


def test_a_fixed_grid_gives_sensitivities_without_errors():
    result = price(grid=(100, 40), sensitivities=True)
    exact = {name: fourier_sensitivity(result.problem, name)[0] for name in SEVEN}
    assert result.sensitivities == pytest.approx(exact, abs=2e-3) and result.sensitivity_errors is None


def test_the_command_adds_them_only_when_asked_and_leaves_the_price(hoadi):
    plain, full = (json.loads(hoadi("price", *flags, PAPER, "--json").stdout) for flags in ([], ["--sensitivities"]))
    assert list(full) == [*list(plain)[:-1], "sensitivities", "sensitivity_errors", "region_error"]
    assert full["price"] == plain["price"]
    assert list(full["sensitivities"]) == list(full["sensitivity_errors"]) == SEVEN
    assert "d_kappa" in hoadi("price", PAPER, "--sensitivities", "true").stdout
    assert "d_kappa" not in hoadi("price", PAPER, "--sensitivities", "false").stdout


def test_rows_that_share_a_solve_have_their_own_sensitivities():
    rows = {
        "payoff": ["put", "call", "call"],
        "strike": [90, 100, 120],
        "maturity": [0.25, 1, 0.5],
        "rate": [0, 0.1, 0.03],
    }
    book = hp.price_book(rows, model=problem().model, spot=100, dividend=0.02, sensitivities=True)
    for row in range(3):
        case = problem(**{name: column[row] for name, column in rows.items()}, dividend=0.02)
        for name in SEVEN:
            miss = abs(book[f"d_{name}"][row] - fourier_sensitivity(case, name)[0])
            assert miss <= book[f"d_{name}_error"][row] < 0.02


def test_a_book_gets_the_columns_after_the_old_ones_and_keeps_its_own(hoadi, tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("strike,d_xi,sensitivity,sensitivities,jump_intensity\n100,a,b,see sheet 2,0\n")
    (plain,), (full,) = (
        csv.DictReader(io.StringIO(hoadi("batch", path, PAPER, *flags).stdout)) for flags in ([], ["--sensitivities"])
    )
    assert plain["status"] == "ok" and list(plain)[-1] == "model_vol" and full.items() > plain.items()
    assert full["d_xi"] == "a" and float(full["d_xi_2"]) == pytest.approx(-0.1836, abs=1e-3)
    assert "d_jump_intensity" not in full


def test_a_column_asks_for_the_sensitivities_of_single_rows():
    terms = problem().to_dict()
    book = hp.price_book({"sensitivities": [True, False]}, **terms)
    assert np.isnan(book["d_rho"]).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"tol": 1e-3}, {"grid": (40, 20), "exercise": "american"}], ids=str)
def test_a_run_that_is_stopped_among_the_bumps_goes_on_from_there(changes, tmp_path, monkeypatch):
    monkeypatch.setattr(solve, "steps_between_looks", lambda *_: 30)
    case, path, result, stops = problem(**changes, sensitivities=True), tmp_path / "run.h5", None, 0
    with pytest.raises(hp.Stopped):
        hp.price(*parts(case), **vars(case.settings), checkpoint=path, wall_limit=0)
    while result is None:
        assert (stops := stops + 1) < 100
        try:
            result = hp.resume(path, wall_limit=0)
        except hp.Stopped:
            continue
    assert stops > 7
    assert result.sensitivities == pytest.approx(price(**changes, sensitivities=True).sensitivities, abs=1e-9)
