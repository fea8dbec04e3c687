"""A tolerance that holds over a region, and the estimate at each of its points."""

import json

import numpy as np
import pytest
import random_cases
from fitted_models import fitted
from later_days import fourier_at, seen_from
from support import PAPER, price, problem

import hoadi_petsc as hp
from hoadi_petsc.solver.api import price_problem, resume_problem
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.single import hundsdorfer_verwer

WIDE = {"region_spots": (50, 150), "region_variances": (0, 1)}
NEAR = {"region_spots": (90, 120), "region_variances": (0.05, 0.3)}


def true_and_estimated(result):
    """At the region's edges and at random points between, at all times."""
    rng, case = np.random.default_rng(0), result.problem
    spots, variances = (np.r_[ends, rng.uniform(*ends, count)] for ends, count in zip(case.region, (40, 8)))
    times = result.surface.times
    exact = np.array([fourier_at(case, spots, variances, time) for time in times])
    found, error = (
        result.at(spots, variances[:, None], name, time=times[:, None, None]) for name in ("price", "error")
    )
    return np.abs(found - exact), error


@pytest.mark.parametrize(
    "case",
    [
        problem(tol=1e-6, **WIDE),
        problem(tol=1e-5, payoff="call", surface_times=[0.2, 0.4], **WIDE),
        problem(tol=1e-5, payoff="digital-put", region_spots=(70, 130)),
        problem(tol=1e-5, region_variances=(0, 2)),
        problem(tol=1e-5, region_spots=(150, 200), region_variances=(0.5, 0.6)),
        problem(tol=1e-4, x_range=(-3, 3), v_range=(0, 3), **WIDE),
        problem(tol=1e-4, jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15, surface_times=[0.25], **WIDE),
        # The forward takes these spots far from where they lie today.
        problem(
            tol=1e-4,
            v0=0.001,
            theta=0.001,
            xi=0.02,
            rate=0.2,
            maturity=5,
            spot=35,
            region_spots=(30, 40),
            surface_times=[4.5],
        ),
        fitted("spx", tol=1e-4, **WIDE),
        *(random_cases.european_region(seed).with_settings(tol=1e-4) for seed in range(4)),
    ],
)
def test_the_tolerance_holds_at_every_point_and_the_estimate_is_near_the_truth(case):
    result = price_problem(case)
    true, estimate = true_and_estimated(result)
    assert result.converged and (true <= estimate).all() and estimate.max() <= result.region_error <= case.tolerance
    assert result.region_error < 100 * true.max()
    assert (
        abs(result.price - fourier_at(case, case.market.spot, case.model.v0).item()) <= result.error <= case.tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {"exercise": "american", "region_spots": (60, 120), "tol": 1e-2},
        {"exercise": "bermudan", "exercise_times": [0.1, 0.3]},
        {"payoff": "call", "upper_barrier": 120},
        {"lower_barrier": 90, "knock": "in"},
        {"lower_barrier": 95, "barrier_times": [0.2, 0.4]},
        {"cash_dividends": [[0.1, 2], [0.3, 2]]},
        {"model": "garch", "xi": 1.5},
        {"model": "3/2-n", "kappa": 20, "xi": 5},
    ],
    ids=lambda terms: "+".join(terms),
)
def test_any_contract_agrees_with_single_prices(terms):
    result = price(**NEAR | {"xi": 0.4, "tol": 2e-3, "surface_times": [0.1]} | terms)
    assert result.converged
    low, high = result.problem.region.spots
    for spot, variance, time in ((low + 0.3, 0.05, 0), (high - 0.3, 0.3, 0), (0.6 * low + 0.4 * high, 0.21, 0.1)):
        alone = price_problem(seen_from(result.problem, time, spot=spot, v0=variance, tol=5e-4))
        found, error = (result.at(spot, variance, name, time=time) for name in ("price", "error"))
        assert abs(found - alone.price) <= error + alone.error


def test_the_result_its_json_and_its_file_hold_the_error(hoadi, tmp_path):
    done = hoadi("price", PAPER, "--region-spots", "80,120", "--json", "--out", tmp_path / "put.h5")
    assert 0 < json.loads(done.stdout)["region_error"] == hp.load(tmp_path / "put.h5").region_error <= 1e-4
    assert (
        "over spots 80 to 120 and variances 0.1 to 0.1: +/-" in hoadi("price", PAPER, "--region-spots", "80,120").stdout
    )
    assert price().to_dict()["region_error"] is None and price().surface.region_error is None


def test_a_miss_is_not_converged_even_if_the_price_is_and_says_where():
    result = price(exercise="american", tol=1e-3, max_nodes=5000, **WIDE)
    assert result.error < 1e-3 < result.region_error and result.converged is False
    (note,) = (note for note in result.notes if "largest at" in note)
    spot, variance = (float(note.split(name)[1].split()[0].strip(",:")) for name in ("at spot", ", variance"))
    assert result.at(spot, variance, "error") == pytest.approx(result.region_error) and "Elsewhere" in note


@pytest.mark.slow
def test_where_the_price_can_jump_at_zero_the_note_names_a_variance_that_does():
    terms = {"model": "3/2-n", "kappa": 20, "xi": 5, "tol": 1e-4, "region_spots": (80, 120)}
    result = price(**terms, region_variances=(0, 0.5))
    assert not result.converged and "can jump" in result.notes[-1]
    lowest = float(result.notes[-1].split("would do is ")[1].split()[0].rstrip("."))
    assert 0 < lowest < 0.05 and price(**terms, region_variances=(lowest, 0.5)).converged


def test_sensitivities_and_books_go_with_a_region():
    plain, wide = (price(sensitivities=True, **terms) for terms in ({}, NEAR | {"surface_times": [0.2]}))
    for name, value in plain.sensitivities.items():
        assert abs(wide.sensitivities[name] - value) <= plain.sensitivity_errors[name] + wide.sensitivity_errors[name]
    rows = [problem(strike=strike, tol=1e-4, max_nodes=2000).to_dict() for strike in (95, 100)]
    assert list(hp.price_book(rows)["status"]) == ["ok", "ok"]
    with pytest.warns(UserWarning, match="2 of 2 rows are not ok"):
        hp.price_book(rows, region_spots=(20, 500), region_variances=(0, 4))


def test_a_books_own_columns_of_these_names_are_copied(hoadi, tmp_path):
    (path := tmp_path / "book.csv").write_text("strike,surface_times,region_spots\n100,morning,EMEA\n")
    done = hoadi("batch", path, PAPER)
    assert done.returncode == 0 and "100,morning,EMEA," in done.stdout and ",ok," in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"payoff": "call", "tol": 1e-7}, {"lower_barrier": 80, "knock": "in", "tol": 1e-2}])
def test_a_run_that_stops_again_and_again_takes_no_step_twice(terms, tmp_path, monkeypatch):
    steps, take_step = [], hundsdorfer_verwer.step
    monkeypatch.setattr(hundsdorfer_verwer, "step", lambda *given: steps.append(take_step(*given)))
    case, path = problem(surface_times=[0.1, 0.4], **NEAR, **terms), tmp_path / "run.h5"
    unbroken, needed = price_problem(case), len(steps)
    with pytest.raises(hp.Stopped):
        price_problem(case, monitor=Monitor(path, wall_limit=0))
    for _ in range(200):
        try:
            result = resume_problem(path, None, False, Monitor(path, wall_limit=0))
            break
        except hp.Stopped:
            continue
    assert len(steps) == 2 * needed and result.region_error == unbroken.region_error
    assert np.array_equal(result.surface.later[1].price, unbroken.surface.later[1].price)


@pytest.mark.parametrize(
    "terms, cause",
    [
        ({"region_spots": (120, 80)}, "from low to high"),
        ({"region_spots": (0, 80)}, "above zero"),
        ({"region_variances": (-0.1, 1)}, "negative"),
        ({"region_variances": 0.5}, "must look like"),
        ({"grid": (20, 10), **NEAR}, "grid fixes the mesh"),
        ({"upper_barrier": 110, **NEAR}, "pass the barrier at 110"),
        ({"upper_barrier": 100, "region_spots": (80, 90)}, "knocked out"),
        ({"v_range": (0, 0.5), **WIDE}, "outside v_range"),
    ],
)
def test_a_region_that_cannot_be_is_refused(terms, cause):
    with pytest.raises(hp.InputError, match=cause):
        price(**terms)
