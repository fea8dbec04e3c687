"""Bad input is refused, with the cause."""

import json
import math

import pytest
from support import problem

import hoadi_petsc as hp
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import overridden

HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "rho": -0.9}
BERMUDAN = {"exercise": "bermudan"}


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"rho": -1.01}, "rho must lie between -1 and 1"),
        ({"v0": -0.1}, "v0 cannot be negative"),
        ({"theta": math.nan}, "theta must be a finite number"),
        ({"spot": math.inf}, "spot must be a finite number"),
        ({"spot": 10**400}, "spot must be a finite number"),
        ({"strike": "100"}, "strike must be a number"),
        ({"xi": True}, "xi must be a number"),
        ({"maturity": 0}, "maturity must be above zero"),
        ({"kappa": None, "spot": None}, "missing: kappa, spot"),
        ({"model": "hesten"}, "Did you mean 'heston'"),
        ({"model": "3/2"}, r"kappa \(theta - v\).*kappa v \(theta - v\)"),
        ({"model": "garch", "beta": 0.5}, "has beta = 1"),
        ({"alpha": 1}, "alpha and beta go together"),
        ({"kapa": 1}, "Did you mean 'kappa'"),
        ({"payoff": "cash"}, "cash payoff has no strike"),
        ({"lower_barrier": 120, "upper_barrier": 80}, "barriers are crossed"),
        ({"knock": "in"}, "needs a barrier"),
        ({"rebate": 1}, "needs a barrier"),
        (BERMUDAN, "needs exercise_times"),
        (BERMUDAN | {"exercise_times": [0.2, 0.6]}, "0.6, which is past the maturity"),
        (BERMUDAN | {"exercise_times": [k / 30000 for k in range(1, 10002)]}, "the limit is 10,000"),
        ({"exercise_times": [0.2]}, "exercise is european"),
        ({"exercise": "american", "knock": "in", "lower_barrier": 80}, "knock-in with american exercise is not"),
        ({"kappa": [[0.2, 1], [0.4, 2]]}, "pieces of kappa end at 0.4"),
        ({"rate": [[0.6, 0.01], [0.3, 0.02]]}, "must end at rising times"),
        ({"rho": [[1, 2]]}, "rho must lie between"),
        ({"xi": [0.1, 0.2]}, "each piece of xi must look like"),
        ({"tol": 1e-4, "grid": "40x20"}, "Give one of the two"),
        ({"steps": 10}, "steps needs a grid"),
        ({"grid": (40, 2)}, "at least 6"),
        ({"grid": "40"}, "must look like 400x200"),
        ({"order": 3}, "order must be 4"),
        ({"mesh": "uniform", "v_range": (0, 1)}, "starts above zero"),
        ({"x_range": (1, -1)}, "from low to high"),
    ],
)
def test_bad_input_is_refused(changes, cause):
    with pytest.raises(hp.InputError, match=cause):
        problem(**changes)


def test_the_classes_refuse_with_input_errors_too():
    assert issubclass(hp.InputError, ValueError)
    model, option, market = hp.Model(**HESTON, xi=0.3), hp.Option("put", 100, 1), hp.Market(100)
    for attempt, cause in [
        (lambda: hp.Model.named("heston", **HESTON), "xi is missing"),
        (lambda: hp.Model(**HESTON, xi=0.3, sigma=0.3), "another name for xi"),
        (lambda: hp.Model(**HESTON, xi=0.3, lamda0=1), "Did you mean 'lambda0'"),
        (lambda: hp.Option(payoff="put", strike=100), "maturity is missing"),
        (lambda: hp.Market(rate=0.01), "spot is missing"),
        (lambda: hp.price(model, market, option), "The order is model, option, market"),
        (lambda: hp.price(model, option, market, tolerance=1e-3), "unknown setting 'tolerance'"),
        (lambda: hp.price(model, option, market, wall_limit=10), "needs a checkpoint"),
        (lambda: hp.price(model, option, market, comm=4), "comm must be a communicator"),
        (lambda: hp.price(model, option, market, x_range=(0.5, 1)), "outside x_range"),
    ]:
        with pytest.raises(hp.InputError, match=cause):
            attempt()


def test_other_names_mean_the_same():
    assert hp.Model.named("SQR", **HESTON, sigma=0.3) == hp.Model(alpha=0, beta=0.5, **HESTON, vol_of_vol=0.3)


def test_a_problem_survives_json():
    case = problem(**BERMUDAN, exercise_times=[0.1, 0.3], kappa=[[0.2, 1], [1, 2]], grid="40x20", model="varn")
    assert Problem.from_dict(json.loads(json.dumps(case.to_dict()))) == case


def test_a_stronger_source_withdraws_the_rival_way_of_saying_it():
    weaker = {"model": "garch", "tol": 1e-3, "v0": 1}
    assert overridden(weaker, {"grid": (9, 9), "beta": 2}) == {"v0": 1, "grid": (9, 9), "beta": 2}


@pytest.mark.parametrize(
    "changes, tolerance",
    [({"strike": 200}, 2e-4), ({"payoff": "digital-put"}, 1e-6), ({"exercise": "american"}, 1e-3), ({"tol": 3}, 3)],
)
def test_default_tolerance(changes, tolerance):
    assert problem(**changes).tolerance == pytest.approx(tolerance)


def test_a_slip_of_units_gets_a_warning():
    assert problem().warnings() == problem(model="3/2-n", xi=40).warnings() == []
    assert [text.split()[0] for text in problem(rate=5, v0=20).warnings()] == ["rate", "v0"]
    with pytest.warns(UserWarning, match="rate = 5"):
        hp.price(hp.Model(**HESTON, xi=0.3), hp.Option("put", 100, 1), hp.Market(100, rate=5), grid=(20, 10))
