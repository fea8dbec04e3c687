"""Seeded random problems, shared by the tests and the longer sweeps in benchmarks/."""

import math

import numpy as np

from hoadi_petsc.problem.problem import Problem

MODELS = ("heston", "garch", "3/2-linear", "sqrn", "varn", "3/2-n")


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def heston_values(seed, longest=10.0):
    """A European put or call on a spot of 100. Odd seeds break the Feller condition, down to a twentieth."""
    rng = np.random.default_rng(seed)
    kappa, theta, v0 = rng.uniform(0.3, 6), log_uniform(rng, 0.01, 0.3), log_uniform(rng, 0.005, 0.4)
    feller = log_uniform(rng, 0.05, 1) if seed % 2 else log_uniform(rng, 1, 30)
    maturity = log_uniform(rng, 0.02, longest)
    deviation = min(math.sqrt((v0 + theta) / 2 * maturity), 0.3)
    return {
        "kappa": kappa,
        "theta": theta,
        "v0": v0,
        "xi": min(math.sqrt(2 * kappa * theta / feller), 3),
        "rho": rng.uniform(-0.95, 0.6),
        "maturity": maturity,
        "rate": rng.uniform(-0.02, 0.1),
        "dividend": rng.uniform(0, 0.05),
        "spot": 100,
        "strike": 100 * math.exp(np.clip(rng.normal() * deviation, -0.7, 0.7)),
        "payoff": ("put", "call")[rng.integers(2)],
    }


def european(seed):
    """With tolerances from 1e-3 to 1e-6, in turn."""
    return Problem.from_dict(heston_values(seed) | {"tol": 10.0 ** -(3 + seed // 2 % 4)})


def contract(kind, seed):
    """One of KINDS, at its default tolerance."""
    rng = np.random.default_rng([seed, 1])
    values = heston_values(seed, longest=3.0)
    reach = math.sqrt((values["v0"] + values["theta"]) / 2 * values["maturity"])
    lower, upper = (100 * math.exp(sign * rng.uniform(0.2, 2) * reach) for sign in (-1, 1))
    one = ({"lower_barrier": lower}, {"upper_barrier": upper})[rng.integers(2)]
    knock = {"knock": ("out", "in")[rng.integers(2)], "rebate": rng.uniform(0, 3) * rng.integers(2)}
    dates = int(rng.integers(2, 13))
    times = np.sort(rng.uniform(0.05, 1, dates)) if seed % 4 > 1 else np.arange(1, dates + 1) / dates
    any_model = {"model": MODELS[rng.integers(6)] if seed % 3 == 0 else "heston"}
    payoff = ("put", "call", "digital-put", "digital-call", "cash")[rng.integers(5)]
    changes = {
        "other-model": {"model": MODELS[1 + seed % 5]},
        "digital": {"payoff": "digital-" + values["payoff"]},
        "double-barrier": {
            "lower_barrier": lower,
            "upper_barrier": upper,
            "rho": 0.0,
            "dividend": values["rate"],
            "payoff": payoff,
            "strike": None if payoff == "cash" else values["strike"],
        },
        "black-scholes-barrier": one | knock | {"xi": 0.0, "theta": values["v0"], "rate": abs(values["rate"])},
        "barrier": one | knock | any_model,
        "american": {"exercise": "american"} | any_model,
        "bermudan": {"exercise": "bermudan", "exercise_times": times * values["maturity"]} | any_model,
        "american-barrier": one | {"exercise": "american", "rebate": knock["rebate"]} | any_model,
        "piecewise": {
            name: [[end * values["maturity"], values[name] * rng.uniform(0.5, 1.05)] for end in (*times[:-1][:3], 1)]
            for name in ("kappa", "theta", "xi", "rho", "rate", "dividend")
        },
    }
    return Problem.from_dict(values | changes[kind])


KINDS = (
    "other-model",
    "digital",
    "piecewise",
    "double-barrier",
    "black-scholes-barrier",
    "barrier",
    "american",
    "bermudan",
    "american-barrier",
)
