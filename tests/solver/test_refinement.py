"""Pricing to a tolerance, and the honesty of its error."""

import pickle
import re
import signal
import sys

import numpy as np
import psutil
import pytest
from fine_references import FINE
from known_prices import sparse_price
from random_cases import barrier_outside_feller, european, heston_values
from support import LEWIS, ROOT, messages, parts, price, problem, started

from hoadi_petsc.exact.heston import fourier_greeks, fourier_price, fourier_surface
from hoadi_petsc.parallel import capacity
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.pricing import solve
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.refinement import sequence

LEWIS_PUT = 17.05527096127011


@pytest.mark.parametrize("seed", range(1000, 1014))
def test_the_estimate_covers_the_true_error(seed):
    case = european(seed)
    result, exact = price_problem(case), fourier_greeks(*parts(case))
    assert result.converged
    assert abs(result.price - fourier_price(*parts(case))) <= result.error <= case.tolerance
    assert result.greeks.delta == pytest.approx(exact["delta"], abs=1e-4)
    assert result.greeks.gamma == pytest.approx(exact["gamma"], rel=2e-3)


@pytest.mark.parametrize("changes", [{"payoff": "call", "lambda0": 0.7}, {"payoff": "digital-put", "rate": -0.02}])
def test_every_greek_is_within_its_own_error(changes):
    case = problem(**LEWIS | changes)
    result, exact = price_problem(case), fourier_greeks(*parts(case))
    for name, value, error in zip(result.greeks._fields, result.greeks, result.greek_errors):
        assert abs(value - exact[name]) <= error <= 2e-2 * abs(value), name


@pytest.mark.parametrize(
    "changes",
    [
        {"payoff": "call", "strike": 103, "maturity": 0.1, "v0": 0.004, "kappa": 4, "xi": 1, "rho": -0.9},
        {"maturity": 15.7, "v0": 0.66, "kappa": 18.6, "theta": 0.61, "xi": 2, "rho": -0.14, "strike": 127},
    ],
    ids=["coarse levels far outside Feller", "steps longer than the mean reversion"],
)
def test_levels_that_only_seem_to_converge_are_not_believed(changes):
    case = problem(**{"theta": 0.04, "rate": 0.03} | changes)
    result = price_problem(case)
    assert abs(result.price - fourier_price(*parts(case))) <= result.error <= case.tolerance


@pytest.mark.parametrize("seed", [124, 184])
def test_where_the_drift_dominates_an_error_in_time_is_not_taken_for_one_in_variance(seed):
    values = heston_values(seed)
    case = problem(**values | {"xi": values["xi"] / 5, "tol": 1e-6, "max_nodes": 150_000})
    result = price_problem(case)
    assert abs(result.price - fourier_price(*parts(case))) <= result.error <= 1e-6


@pytest.mark.parametrize("seed", [10358, 11668])
def test_nor_is_what_a_coarse_mesh_reflects_at_its_edge_taken_for_truncation(seed):
    case = european(seed).with_settings(max_nodes=40_000)
    result = price_problem(case)
    assert abs(result.price - fourier_price(*parts(case))) <= result.error <= case.tolerance


def test_eight_digits():
    result = price(**LEWIS, tol=1e-8)
    assert result.converged
    assert abs(result.price - LEWIS_PUT) <= result.error <= 1e-8


@pytest.mark.parametrize(
    "name, tol",
    [(name, None) for name in FINE] + [("it-american", 1e-6), ("mild-bermudan", 1e-6), ("benchop-no-touch", 1e-6)],
)
def test_prices_with_no_formula_are_within_their_estimate(name, tol):
    case, reference, trust = FINE[name]
    result = price_problem(case.with_settings(tol=tol))
    assert result.converged
    assert abs(result.price - reference) <= result.error + trust


@pytest.mark.parametrize("seed", [0, 2])
def test_a_barrier_outside_the_feller_condition_agrees_with_an_independent_solver(seed):
    case = barrier_outside_feller(seed)
    result, (reference, trust) = price_problem(case), sparse_price(case, (64, 96))
    assert abs(result.price - reference) <= result.error + trust < 2 * case.tolerance


def test_the_whole_surface_is_extrapolated_and_within_its_error():
    result = pickle.loads(pickle.dumps(price(**LEWIS, payoff="call")))
    surface, spots, variances = result.surface, np.linspace(70, 140, 15), np.array([0, 0.02, 0.04, 0.3])
    errors = np.abs(result.at(spots, variances[:, None]) - fourier_surface(*parts(result.problem), spots, variances))
    assert (errors <= result.at(spots, variances[:, None], "error")).all()
    nx, nv, steps = result.grid
    plain = price(**LEWIS, payoff="call", grid=(nx, nv), steps=steps).at(spots, 0.04)
    assert errors[2].max() < 0.1 * np.abs(plain - result.at(spots, 0.04)).max()

    exact = fourier_surface(*parts(result.problem), surface.spot[::4], surface.variance[::4])
    assert np.mean(np.abs(surface.price[::4, ::4] - exact) <= surface.price_error[::4, ::4] + 1e-9) > 0.98


def test_the_second_order_scheme_reaches_a_tolerance_too():
    result = price(**LEWIS, tol=1e-3, order=2)
    assert abs(result.price - LEWIS_PUT) <= result.error <= 1e-3


def test_implied_volatility_is_the_volatility_when_there_is_no_other():
    assert price(xi=0, payoff="call", strike=110).implied_vol == pytest.approx(0.1**0.5, abs=5e-6)
    assert price(strike=10).implied_vol is None
    assert price(payoff="digital-put").implied_vol is None


@pytest.mark.parametrize("max_nodes", [625, 2000, 10_000])
def test_max_nodes_gives_the_best_price_with_an_honest_error(max_nodes):
    result = price(**LEWIS, tol=1e-9, max_nodes=max_nodes)
    assert result.converged is False
    assert (result.grid.nx + 1) * (result.grid.nv + 1) <= max_nodes
    assert abs(result.price - LEWIS_PUT) <= result.error < 1
    assert "max_nodes" in result.notes[0]


def test_the_note_says_what_the_tolerance_would_take():
    (note,) = price(**LEWIS, tol=1e-6, max_nodes=3000).notes
    times, max_nodes = (int(n.replace(",", "")) for n in re.search(r"about (\S+) times.*= (\S+)\.$", note).groups())
    assert 2 < times < 1000
    assert price(**LEWIS, tol=1e-6, max_nodes=max_nodes).converged


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 2])
def test_ctrl_c_prints_the_best_price_so_far(ranks):
    talkative = (
        "from hoadi_petsc.solver import progress; progress._FIRST_LINE_SECONDS = 1; "
        "from hoadi_petsc.cli.main import start; raise SystemExit(start())"
    )
    command = (sys.executable, "-c", talkative, "price", ROOT / "examples" / "american.toml", "--tol", 1e-10)
    with started(*command, ranks=ranks) as job:
        # Which line comes first depends on the machine's speed. Both of these follow a first estimate.
        assert any("error so far" in line or "other proportions" in line for line in iter(job.stderr.readline, ""))
        # A launcher gives its ranks only a second, which a busy machine may not leave them.
        (psutil.Process(job.pid).children(recursive=True)[-1] if ranks else job).send_signal(signal.SIGINT)
        stdout, stderr = job.communicate(timeout=60)
    assert job.returncode == 3 and any("interrupted" in line for line in messages(stderr))
    assert float(stdout.split()[1]) == pytest.approx(FINE["it-american"].price, abs=1e-5)


def test_one_progress_bar_covers_the_run():
    fractions = []

    class Noting(Progress):
        def begin(self, label, work):
            assert not fractions
            super().begin(label, work)

        def advance(self, work):
            super().advance(work)
            fractions.append(self._fraction())

    ends = []
    for tol in np.geomspace(1e-5, 1e-8, 13).tolist():
        fractions.clear()
        solve(problem(**LEWIS, tol=tol), MPI.COMM_SELF, Monitor(progress=Noting(False)))
        assert fractions[0] < 0.1 and len(fractions) >= 5
        ends.append(fractions[-1])
    # A run may end a level sooner than it foresaw, and that level would have been two thirds of the work.
    assert min(ends) > 0.3 and np.median(ends) > 0.5


def test_running_out_of_memory_does_the_same(monkeypatch):
    monkeypatch.setattr(capacity, "_free_on_host", lambda: 1e6)
    result = price(**LEWIS, tol=1e-10)
    assert result.converged is False
    assert abs(result.price - LEWIS_PUT) <= result.error
    assert "memory" in result.notes[0]


def test_a_tolerance_below_rounding_is_not_claimed():
    result = price(payoff="cash", strike=None, tol=1e-17)
    assert result.converged is False
    assert "rounding" in result.notes[0]


@pytest.mark.parametrize("ranges", [{"x_range": (-0.3, 0.3)}, {"v_range": (0, 0.3)}])
def test_a_fixed_domain_that_is_too_small_shows_in_the_error(ranges):
    result = price(**LEWIS, **ranges, tol=1e-3)
    assert result.converged is False
    assert 1e-2 < abs(result.price - LEWIS_PUT) <= result.error
    assert "Widen" in result.notes[0]


def test_the_uniform_mesh_reaches_a_tolerance_where_its_domain_allows():
    result = price(mesh="uniform", tol=1e-3)
    assert abs(result.price - fourier_price(*parts(problem()))) <= result.error <= 1e-3


def test_a_chosen_domain_that_is_too_small_is_widened(monkeypatch):
    monkeypatch.setattr(sequence, "first_depth", lambda accuracy: 1.0)
    result = price(**LEWIS)
    assert abs(result.price - LEWIS_PUT) <= result.error <= 1e-4


@pytest.mark.parametrize(
    "changes",
    [
        {"v0": 0},
        {"v0": 0, "theta": 0, "strike": 110},
        {"kappa": 0, "xi": 0},
        {"rho": -1},
        {"lambda0": -4},
        {"maturity": 1 / 8760},
        {"maturity": 30, "rate": -0.05},
        {"spot": 1e-6, "strike": 1e-6},
        {"spot": 1e4},
    ],
    ids=str,
)
def test_corners_of_the_model(changes):
    case = problem(**changes)
    result = price_problem(case)
    assert abs(result.price - fourier_price(*parts(case))) <= result.error + 1e-11 * case.price_scale <= case.tolerance
