"""`surface_times`: the surface of a later day is that of a run which starts on that day."""

import json
import pickle

import h5py
import numpy as np
import pytest
from later_days import fourier_at, seen_from
from support import LEWIS, PAPER, price, problem

import hoadi_petsc as hp
from hoadi_petsc.solver.api import price_problem

JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
# All have the maturity 0.5, and something happens to most of them at 0.2, which is kept.
CONTRACTS = {
    "call": {"payoff": "call", "dividend": 0.02},
    "digital": {"payoff": "digital-call"},
    "pieces": {"payoff": "call", "theta": [[0.2, 0.05], [1, 0.15]], "rate": [[0.2, 0.0], [0.3, 0.1], [1, 0.04]]},
    "jumps": JUMPS | {"payoff": "call"},
    "cash-dividends": {"payoff": "call", "cash_dividends": [[0.2, 3], [0.4, 2]]},
    "proportional-dividends": {"payoff": "call", "proportional_dividends": [[0.2, 0.03], [0.4, 0.02]]},
    "leverage": {"leverage": hp.Leverage([50, 100, 200], [1.3, 1, 0.9])},
    "american": {"exercise": "american"},
    "american-from": {"exercise": "american", "exercise_from": 0.2},
    "american-call": {"exercise": "american", "payoff": "call", "cash_dividends": [[0.2, 3], [0.4, 2]]},
    "bermudan": {"exercise": "bermudan", "exercise_times": [0.1, 0.2, 0.4]},
    "knock-out": {"payoff": "call", "upper_barrier": 130, "rebate": 1},
    "knock-in": {"payoff": "call", "lower_barrier": 70, "knock": "in", "rebate": 1},
    "knock-in-jumps": JUMPS | {"lower_barrier": 70, "knock": "in"},
    "knock-in-dates": {"lower_barrier": 85, "knock": "in", "barrier_times": [0.2, 0.4], "cash_dividends": [[0.3, 2]]},
}


@pytest.fixture(scope="module")
def call():
    return price(**LEWIS, payoff="call", surface_times=[0.75, 0, 0.25], tol=1e-5)


def test_each_time_has_its_prices_and_their_errors(call):
    spots, variances = np.linspace(80, 125, 19), np.array([0.02, 0.1, 0.3])
    assert call.surface.times.tolist() == [0, 0.25, 0.75] and call.surface.price.ndim == 2
    for time in call.surface.times:
        found, error = (call.at(spots, variances[:, None], name, time=time) for name in ("price", "error"))
        assert (np.abs(found - fourier_at(call.problem, spots, variances, time)) <= error).all() and error.max() < 5e-3
    assert call.at(time=[0.75, 0]).tolist() == [call.at(time=0.75), call.at()]


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTRACTS)
def test_a_later_surface_is_that_of_a_run_from_that_day(name):
    kept = price(**CONTRACTS[name], xi=0.4, surface_times=[0.2, 0.3], tol=1e-4)
    for time, spot in ((0.2, 76), (0.2, 104), (0.3, 91)):
        alone = price_problem(seen_from(kept.problem, time, spot=spot, v0=0.12, tol=1e-3))
        found, error = (kept.at(spot, 0.12, quantity, time=time) for quantity in ("price", "error"))
        assert abs(found - alone.price) <= error + alone.error < 2e-2
        for greek in ("delta", "theta")[: 1 if name == "knock-in-jumps" else 2]:
            assert kept.at(spot, 0.12, greek, time=time) == pytest.approx(getattr(alone.greeks, greek), 0.01, 0.05)


@pytest.mark.parametrize("name", ["call", "american", "knock-in"])
def test_a_fixed_grid_keeps_them_too(name):
    kept = price(**CONTRACTS[name], surface_times=[0.2], grid=(120, 30), steps=60)
    alone = price_problem(seen_from(kept.problem, 0.2, spot=90))
    assert kept.at(90, time=0.2) == pytest.approx(alone.price, abs=3e-3)
    assert name != "american" or kept.at(50, time=0.2) == 50


def test_a_time_just_before_maturity_leaves_todays_gamma_smooth():
    plain, kept = (price(grid=(200, 20), steps=10, surface_times=times) for times in (None, [0.5 - 1e-9]))
    assert kept.greeks.gamma == pytest.approx(plain.greeks.gamma, rel=5e-3)


def test_they_are_saved_loaded_pickled_and_drawn(call, tmp_path, hoadi):
    call.save(path := tmp_path / "call.h5")
    for surface in (hp.load(path), pickle.loads(pickle.dumps(call)).surface):
        for name in ("price", "error", "theta"):
            assert surface.at(90, 0.1, name, time=0.75) == pytest.approx(call.at(90, 0.1, name, time=0.75), rel=1e-9)
    with h5py.File(path) as file:
        later = file["later/2"]
        variance, spot = (dimension[0][()] for dimension in later["price"].dims)
        assert (file.attrs["format_version"], later.attrs["time"]) == (3, 0.75)
        assert later["price"][9, 30] == pytest.approx(call.at(spot[30], variance[9], time=0.75), rel=1e-12)
    assert hoadi("plot", path, "--time", "9m").stdout.strip().endswith("call-at-0.75.png")
    assert "was not kept" in hoadi("plot", path, "--time", 0.5).stderr


def test_a_time_that_was_not_kept_is_refused(call):
    for time in (0.5, 0.7500001, -0.25, np.nan):
        with pytest.raises(hp.InputError, match="was not kept.*0, 0.25, 0.75"):
            call.at(time=time)


@pytest.mark.parametrize(
    "times, cause", [([0.5], "not before the maturity"), ([-0.1], "negative"), (["soon"], "surface_times")]
)
def test_a_bad_time_is_refused(times, cause):
    with pytest.raises(hp.InputError, match=cause):
        problem(surface_times=times)


def test_times_may_be_tenors_and_dates(hoadi):
    flags = ("--valuation-date", "2027-01-01", "--surface-times", "2027-03-15,3m", "--grid", "12x8", "--json")
    assert json.loads(hoadi("price", PAPER, *flags).stdout)["problem"]["surface_times"] == [0.2, 0.25]
