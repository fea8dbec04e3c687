"""A row of a book is the same option priced alone, in every column and whatever features it combines."""

from itertools import combinations

import numpy as np
import pytest
from known_prices import fourier_sensitivity
from support import ROOT

import hoadi_petsc as hp
from hoadi_petsc.discrete.discretisation import Discretiser, Level, Points
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.api import price_problem

# Each draws its terms. Some draw a neutral value, which only a bump brings to life.
FEATURES = {
    "jumps": lambda rng: {"jump_intensity": rng.choice([0, 0.6]), "jump_mean": rng.uniform(-0.2, 0), "jump_std": 0.15},
    "pieces": lambda rng: {"theta": [[0.15, 0.05], [1, rng.choice([0.05, 0.08])]], "rate": [[0.3, 0.01], [1, 0.04]]},
    "dividends": lambda rng: [{"cash_dividends": [[0.2, 2]]}, {"proportional_dividends": [[0.2, 0.02]]}][
        rng.integers(2)
    ],
    "leverage": lambda rng: {"leverage": hp.Leverage([50, 100, 200], [rng.uniform(1, 1.4), 1, 0.9])},
    "dates": lambda rng: {"barrier_times": [0.1, 0.22], "lower_barrier": rng.uniform(75, 90)},
    "exercise": lambda rng: [{"exercise": "american"}, {"exercise": "bermudan", "exercise_times": [0.12]}][
        rng.integers(2)
    ],
    "sensitivities": lambda rng: {"sensitivities": True},
    "rules": lambda rng: {"date_rules": [[0.2, ("max(value - 1, 0)", "value + 2 * (spot > 103)")[rng.integers(2)]]]},
    "dynamics": lambda rng: {"variance_vol": "xi * variance**power", "parameters": {"power": rng.uniform(0.6, 0.9)}},
}
PAIRS = sorted(combinations(FEATURES, 2), key=lambda pair: pair[1] in ("rules", "dynamics"))


def assert_rows_are_priced_as_alone(rows):
    book = hp.price_book(rows)
    for k, row in enumerate(rows):
        alone = price_problem(Problem.from_dict(row))
        assert book["status"][k] == "ok" and alone.converged
        # The book has no errors for its Greeks. It is held to the same tolerance, so they are at most about these.
        allowed = alone.problem.tolerance / alone.error
        assert abs(book["price"][k] - alone.price) <= book["error"][k] + alone.error
        for name, value, error in zip(alone.greeks._fields, alone.greeks, alone.greek_errors):
            miss = abs(book["time_decay" if name == "theta" else name][k] - value)
            assert miss <= min((1 + allowed) * error, 0.02 * max(abs(value), 1)), name
        assert np.nan_to_num(book["model_vol"][k]) == pytest.approx(alone.implied_vol or 0, abs=2e-3)
        for name, value in (alone.sensitivities or {}).items():
            error = book[f"d_{name}_error"][k] + alone.sensitivity_errors[name]
            assert abs(book[f"d_{name}"][k] - value) <= min(error, 0.02 * max(abs(value), 1)), name
    return book


def drawn_rows(pair, seed):
    rng = np.random.default_rng([seed, PAIRS.index(pair)])
    terms = {"v0": 0.04, "kappa": rng.uniform(1, 4), "theta": 0.05, "xi": rng.uniform(0.2, 0.8), "spot": 100}
    terms |= {"rho": rng.uniform(-0.8, 0), "rate": 0.03, "tol": 0.01}
    for name in pair:
        terms |= FEATURES[name](rng)
    contracts = (("put", 100, 0.25), ("put", 106, 0.25), ("call", 95, 0.7))
    return [terms | dict(zip(("payoff", "strike", "maturity"), contract)) for contract in contracts]


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_row_of_a_book_is_the_option_priced_alone(pair):
    assert_rows_are_priced_as_alone(drawn_rows(pair, seed=0))


def test_a_shorter_maturity_has_its_own_sensitivity_to_jumps_that_only_a_bump_brings():
    terms = {"spot": 100, "strike": 100, "payoff": "put", "v0": 0.04, "theta": 0.04, "kappa": 2, "xi": 0.3, "rho": -0.5}
    terms |= {"jump_intensity": 0, "jump_mean": -0.1, "jump_std": 0.15, "sensitivities": True}
    rows = [terms | {"maturity": maturity} for maturity in (0.25, 1)]
    book = assert_rows_are_priced_as_alone(rows)
    exact, margin = fourier_sensitivity(Problem.from_dict(rows[0]), "jump_intensity")
    assert abs(book["d_jump_intensity"][0] - exact) <= book["d_jump_intensity_error"][0] + margin < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("model", ["heston", "garch"])
def test_a_fit_parts_pieces_that_start_out_equal(model):
    fit = hp.calibrate(
        ROOT / "examples" / "quotes.csv", model=model, spot=100, theta=[["3m", 0.05], ["6m", 0.05], ["1y", 0.05]]
    )
    assert fit.converged and len({value for _, value in fit.model.theta}) == 3


def test_a_bump_keeps_the_mesh_and_the_steps_and_may_not_change_a_parameter_within_a_step():
    case = Problem.from_dict(drawn_rows(PAIRS[0], 0)[0] | {"theta": [[0.15, 0.05], [1, 0.05]]})
    level, bumps = Level(20, 10, 8), (("theta[0]", 0.01),)
    plain = Discretiser(case, Points.of(case)._replace(stops=(0.15,)))(level)
    moved = plain.bumped(bumps)
    assert (moved.x, moved.v, moved.schedule, moved.method) == (plain.x, plain.v, plain.schedule, plain.method)
    assert moved.claim.problem.model.theta[0][1] == pytest.approx(0.06)
    with pytest.raises(ValueError, match="within a step"):
        Discretiser(case, Points.of(case))(level).bumped(bumps)
