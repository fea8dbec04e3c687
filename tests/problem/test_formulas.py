"""The grammar of formulas, what is found in them, and what is refused."""

import pickle
import random
import re
from dataclasses import replace

import numpy as np
import pytest
from formula_cases import BASE, EXPRESS, INVERSE_GAMMA, PUT, SABR, case

import hoadi_petsc as hp
from hoadi_petsc.problem.curve import Curve
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.text.formula import MAX_DEPTH, MAX_LENGTH, formula_text, parse

SPOTS = np.array([50.0, 90.0, 130.0])


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-2**2 + 2**-1 + 2**3**2", [508.5] * 3),
        ("spot - 10 - 20 / 4 / 5", [39, 79, 119]),
        ("60 < spot <= 90", [0, 1, 0]),
        ("spot < 60 or spot > 100 and spot != 130", [1, 0, 0]),
        ("3 * (spot == 90) + (spot >= 130)", [0, 3, 1]),
        ("max(60, spot, 100) + min(spot, 70)", [150, 170, 200]),
        ("where(spot > 60, log(spot - 60), 0)", [0, np.log(30), np.log(70)]),
        ("spot > 60 and sqrt(spot - 60) > 6", [0, 0, 1]),
        ("max(log(spot - 60), 0) > 0", [np.nan, 1, 1]),
        ("abs(tanh(0) - exp(0)) \u2212 .5e0", [0.5] * 3),
    ],
)
def test_a_formula_means_what_it_says(text, expected):
    np.testing.assert_allclose(parse("f", formula_text("f", text))({"spot": SPOTS}) + 0 * SPOTS, expected)


@pytest.mark.parametrize(
    "text", ["spot**2.5 / (1 + spot)", "sqrt(spot) * log(spot) - exp(-spot / 99)", "tanh(spot / 80) * max(spot, 70)"]
    + ["abs(100 - spot) * min(spot**2, 9000)", "where(spot > 60, 1.01**spot, -spot)"]
)  # fmt: skip
def test_derivatives_agree_with_differences(text):
    curve, h = Curve("f", parse("f", text), "spot", 1, 1e3), 1e-2
    before, here, after = (curve(SPOTS + step) for step in (-h, 0, h))
    np.testing.assert_allclose(curve.slope(SPOTS), (after - before) / (2 * h), rtol=1e-6)
    np.testing.assert_allclose(curve.curvature(SPOTS), (after - 2 * here + before) / h**2, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    "text, breaks",
    [
        ("max(10 - abs(spot - 100), 0)", [(90, 0, 1), (100, 0, -2), (110, 0, 1)]),
        (EXPRESS["payoff"], [(75, 25, -1), (100, 8, 0)]),
        ("where(spot > 100, 1, max(spot - 120, 0))", [(100, 1, 0)]),
        ("log(spot / 7) > 1", [(7 * np.e, 1, 0)]),
        ("spot * spot - 206 * spot + 10608.99 < 0", [(102.9, 1, 0), (103.1, -1, 0)]),
        ("max(spot - 95, 0) - max(spot - 115, 0)", [(95, 0, 1), (115, 0, -1)]),
        ("spot - 100 + log(spot)", []),
    ],
)
def test_the_kinks_and_jumps_are_found_and_nothing_else(text, breaks):
    payoff = case(payoff=text).contract.payoff
    np.testing.assert_allclose(payoff.breaks, breaks, rtol=1e-10, atol=1e-9)
    np.testing.assert_allclose(payoff.knots, [place for place, *_ in breaks], rtol=1e-10)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"payoff": "max(spt - 1, 0)"}, "character 5: unknown name 'spt'. Did you mean 'spot'?"),
        ({"payoff": "max(K - spot, 0)"}, "Did you mean 'strike'?"),
        (
            {"payoff": "1 + coupn", "parameters": {"coupon": 1}},
            "character 5: unknown name 'coupn'. Did you mean 'coupon'",
        ),
        ({"payoff": "ln(spot)"}, "unknown function 'ln'. Did you mean 'log'?"),
        ({"payoff": "spot^2"}, "character 5: '^' cannot stand here. Write a power as **"),
        ({"payoff": "max(spot, 1"}, "a bracket has no partner"),
        ({"payoff": "max(spot - 1,500, 0)"}, "this comma may be part of a number"),
        ({"payoff": "max(spot)"}, "max takes 2 or more"),
        ({"payoff": "spot.real"}, "not part of a formula"),
        ({"payoff": "__import__('os').getpid()"}, "cannot stand here"),
        ({"payoff": "spot + 1e999"}, "no plain number"),
        ({"payoff": "spot" + " + 1" * MAX_LENGTH}, "limit is 2,000"),
        ({"payoff": "-" * (MAX_DEPTH + 2) + "spot"}, "limit of 40 levels"),
        ({"payoff": "(" * 900 + "spot" + ")" * 900}, "limit of 40 levels"),
        ({"payoff": "putt"}, "Did you mean 'put'?"),
        ({"payoff": lambda spot: spot}, "Python function, which cannot be stored"),
        (PUT | {"leverage": np.sqrt}, "Python function"),
        (PUT | {"date_rules": [[0.5, max]]}, "Python function"),
        ({"payoff": "max(spot - strike, 0)"}, "missing: strike"),
        ({"payoff": "sqrt(spot - 50)"}, "not a number at spot 50"),
        ({"payoff": "1 / (spot - 77.7 * 1.1)"}, "infinite at spot 85.47"),
        ({"payoff": "spot**1.001"}, "grows faster than the spot"),
        ({"payoff": "spot * log(spot)"}, "grows faster than the spot"),
        ({"payoff": "spot**2", "upper_barrier": 150, "knock": "in"}, "grows faster than the spot"),
        ({"payoff": "spot**2", "upper_barrier": 150, "barrier_times": [0.5]}, "grows faster than the spot"),
        ({"payoff": "100 / spot"}, "faster than the logarithm"),
        ({"payoff": "log(spot)", "cash_dividends": [[0.5, 1]]}, "infinite at a spot of zero"),
        ({"payoff": "log(spot)", "leverage": "(spot / 100) ** -0.1"}, "infinite at a spot of zero"),
        (PUT | {"date_rules": [[0.5, "log(value)"]]}, "time 0.5 is not finite at spot"),
        (PUT | {"payoff": "call", "date_rules": [[0.5, "value**2"]]}, "time 0.5 grows faster than the spot"),
        (PUT | {"date_rules": [[2, "value"]]}, "past the maturity"),
        (PUT | {"date_rules": [[0.5, "variance"]]}, "unknown name 'variance'"),
        (PUT | {"variance_vol": "0.1 - variance"}, "at variance 0.1, but cannot be negative"),
        (PUT | {"variance_drift": "-0.01 + variance"}, "-0.01 at variance 0, which leads below zero"),
        (PUT | {"variance_drift": "sqrt(kappa - variance)", "kappa": [[0.5, 3], [1, 2]]}, "not a number at variance 3"),
        (PUT | {"leverage": "2 - spot / 100"}, "must be above zero"),
        (PUT | {"parameters": {"nu": 1}}, "no formula uses the parameter 'nu'"),
        (SABR | {"payoff": "nu * spot", "parameters": {"nu": 1}}, "both use the parameter 'nu'"),
        ({"payoff": "spot * sigma", "parameters": {"sigma": 1}}, "since it stands for xi"),
        (
            {"payoff": "spot - 100", "exercise": "american", "knock": "in", "lower_barrier": 90},
            "knock-in with american",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_mistake_is_refused_with_its_cause(changes, message):
    with pytest.raises(hp.InputError, match=re.escape(message)):
        case(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"payoff": "spot**2", "upper_barrier": 150},
        {"payoff": "sqrt(150 - spot) / spot", "upper_barrier": 150, "lower_barrier": 50},
        {"payoff": "spot - spot**0.9 + log(spot)"},
        {"payoff": "log(max(spot, 0.01))", "cash_dividends": [[0.5, 1]]},
        {"payoff": " + ".join(f"max(spot - {strike}, 0)" for strike in range(60, 140))},
        PUT | {"date_rules": [[0.5, "sqrt(value)"]]},
        PUT | {"variance_drift": "variance * (theta - log(variance))", "kappa": None},
    ],
    ids=lambda changes: changes["payoff"][:30],
)
def test_what_has_a_price_is_taken(changes):
    assert np.isfinite(case(**changes).tolerance)


def test_any_text_gives_a_formula_or_an_input_error():
    rng, taken = random.Random(0), 0
    odd = [
        *"+-*/<>=!(),.[]{}'\"\\#:;@^%&|~ \n\0é\ud800²",
        "if",
        "not",
        "in",
        "is",
        "None",
        "True",
        "1j",
        "0x1",
        "1_0",
        "e",
    ]
    forms = ["{} + {}", "({}) - {}", "{} * {}", "{} / ({})", "({}) ** {}", "({} < {})", "({} and {})", "max({}, {})"]
    forms += ["min({}, {})", "abs({})", "where({}, {}, {})", "sqrt({})", "exp({})", "log({})", "tanh({})"]

    def drawn(depth):
        if depth == 0 or rng.random() < 0.2:
            return rng.choice(["spot", "spot", "0", "1", "100", "0.5", "1e200", "-3"])
        form = rng.choice(forms)
        return form.format(*(drawn(depth - 1) for _ in range(form.count("{}"))))

    for count in range(1500):
        text = drawn(3)
        for _ in range(count % 5):
            place = rng.randrange(len(text) + 1)
            text = text[:place] + rng.choice(odd) * rng.choice([1, 1, 1, 600]) + text[place + rng.randrange(2) :]
        try:
            taken += np.isfinite(case(payoff=text).tolerance)
        except hp.InputError as fault:
            assert len(str(fault)) < 2500
    assert 100 < taken < 600


def test_the_default_tolerance_follows_the_size_near_the_spot():
    assert case(payoff="max(10 - abs(spot - 101), 0)").tolerance == pytest.approx(1e-5)
    assert case(payoff="max(spot - 300, 0)").tolerance == 1e-6
    assert case(**EXPRESS).price_scale == 108
    assert case(payoff="0", upper_barrier=120, rebate=7).price_scale == 7


def test_formulas_are_plain_values():
    problem = case(**INVERSE_GAMMA | EXPRESS | {"xi": None})
    assert problem == Problem.from_dict(problem.to_dict()) == pickle.loads(pickle.dumps(problem))
    assert problem.model.name is None and problem.model.parameters == {"nu": 0.9}
    assert len({problem.model, replace(problem.model, parameters={"nu": 0.9}), replace(problem.model, v0=1)}) == 2
    assert problem.parameters == ("v0", "kappa", "theta", "rho", "rate", "dividend", "nu")
    with pytest.raises(TypeError):
        problem.model.parameters["nu"] = 1
    with pytest.raises(hp.InputError, match="missing: kappa, theta"):
        Problem.from_dict(BASE | PUT | {"variance_vol": "variance", "kappa": None, "theta": None, "xi": None})
