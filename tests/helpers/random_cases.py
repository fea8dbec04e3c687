"""Seeded random problems, shared by the tests and the longer sweeps in benchmarks/."""

import math

import numpy as np

from hoadi_petsc.problem.model import NAMED_MODELS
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


def european(seed, fitted=False):
    """With tolerances from 1e-3 to 1e-6, in turn."""
    return Problem.from_dict((fitted_values if fitted else heston_values)(seed) | {"tol": 10.0 ** -(3 + seed // 2 % 4)})


def fitted_values(seed, model="heston", longest=5.0):
    """As calibrations return them: Feller ratios from 0.05 to 1, or as much noise in another model, and rho to -0.9."""
    rng = np.random.default_rng([seed, 5])
    values = heston_values(seed, longest)
    speed, theta = log_uniform(rng, 0.5, 20), log_uniform(rng, 0.02, 0.2)
    v0, noise = theta * log_uniform(rng, 0.2, 3), math.sqrt(2 * speed * theta / log_uniform(rng, 0.05, 1))
    alpha, beta = NAMED_MODELS[model]
    deviation = min(math.sqrt((v0 + theta) / 2 * values["maturity"]), 0.3)
    return values | {
        "model": model,
        "v0": v0,
        "theta": theta,
        "kappa": speed / theta**alpha,
        "xi": min(noise, 4) * theta ** (0.5 - beta),
        "rho": rng.uniform(-0.9, -0.3),
        "strike": 100 * math.exp(np.clip(rng.normal() * deviation, -0.7, 0.7)),
    }


def fitted_european(seed):
    """Heston. With tolerances from 1e-3 to 1e-6, in turn."""
    return Problem.from_dict(fitted_values(seed) | {"tol": 10.0 ** -(3 + seed // 2 % 4)})


def european_region(seed):
    """Half reach down to zero variance, a fifth are digitals, a third keep a later time, two in seven are fitted."""
    values = fitted_values(seed) if seed % 7 < 2 else heston_values(seed, longest=5.0)
    rng = np.random.default_rng([seed, 6])
    deviation = min(math.sqrt((values["v0"] + values["theta"]) / 2 * values["maturity"]), 0.4)
    top = log_uniform(rng, 0.05, 1)
    values |= {
        "region_spots": (100 * math.exp(-rng.uniform(0, 3) * deviation), 100 * math.exp(rng.uniform(0, 3) * deviation)),
        "region_variances": (top * rng.uniform(0, 0.5) * (rng.random() < 0.5), top),
        "surface_times": [rng.uniform(0.05, 0.8) * values["maturity"]] if seed % 3 == 0 else None,
        "tol": 10.0 ** -(3 + seed // 2 % 4),
    }
    return Problem.from_dict(values | ({"payoff": "digital-" + values["payoff"]} if seed % 5 == 4 else {}))


def calm_european(seed):
    """The variance's drift dominates its noise: Feller ratios from 30 to 10,000. In half, v0 is theta."""
    values, rng = heston_values(seed), np.random.default_rng([seed, 2])
    values["xi"] = math.sqrt(2 * values["kappa"] * values["theta"] / log_uniform(rng, 30, 1e4))
    values["v0"] = values["theta" if seed % 2 else "v0"]
    return Problem.from_dict(values | {"tol": 10.0 ** -(3 + seed // 2 % 4)})


def black_scholes_american(seed):
    """No volatility of variance, and whole days of 360 a year. Tolerances are 1e-3 and 1e-4, in turn."""
    rng = np.random.default_rng([seed, 3])
    variance, maturity = rng.uniform(0.08, 0.6) ** 2, round(360 * log_uniform(rng, 0.03, 3)) / 360
    return Problem.from_dict(
        {"v0": variance, "theta": variance, "kappa": 1, "xi": 0, "rho": 0, "spot": 100, "exercise": "american"}
        | {
            "payoff": "call" if rng.random() < 0.3 else "put",
            "strike": 100 * math.exp(rng.normal() * min(math.sqrt(variance * maturity), 0.2)),
            "maturity": maturity,
            "rate": rng.uniform(0, 0.1),
            "dividend": rng.uniform(0, 0.08) * (rng.random() < 0.7),
            "tol": 10.0 ** -(3 + seed % 2),
            "max_nodes": 100_000,  # a spot on the exercise boundary would take a minute
        }
    )


def barrier_outside_feller(seed, fitted=False):
    """A knock-out with a bounded payoff and no rebate. Tolerances are 1e-5 and 1e-6 of its scale, in turn."""
    rng, values = (
        np.random.default_rng([seed, 4]),
        (fitted_values if fitted else heston_values)(2 * seed + 1, longest=3.0),
    )
    reach = math.sqrt((values["v0"] + values["theta"]) / 2 * values["maturity"])
    lower, upper = (100 * math.exp(sign * rng.uniform(0.2, 2) * reach) for sign in (-1, 1))
    changes = (
        {"payoff": "call", "upper_barrier": upper, "strike": min(values["strike"], math.sqrt(100 * upper))},
        {"payoff": "put", "lower_barrier": lower, "strike": max(values["strike"], math.sqrt(100 * lower))},
        {"payoff": "put", "upper_barrier": upper},
        {"payoff": "cash", "strike": None, "lower_barrier": lower, "upper_barrier": upper},
    )[rng.integers(4)]
    case = Problem.from_dict(values | changes)
    return case.with_settings(tol=case.price_scale * 10.0 ** -(5 + seed % 2))


def contract(kind, seed, fitted=False):
    """One of KINDS, at its default tolerance."""
    rng = np.random.default_rng([seed, 1])
    values = (fitted_values if fitted else heston_values)(seed, longest=3.0)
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
    if fitted and (model := changes[kind].get("model")):
        values = fitted_values(seed, model, longest=3.0)
    return Problem.from_dict(values | changes[kind])


def piecewise_linear(seed, fitted=False):
    """A European formula with up to six kinks and jumps, and the (amount, payoff, strike) that add up to it."""
    rng, values = np.random.default_rng([seed, 7]), (fitted_values if fitted else heston_values)(seed, longest=5.0)
    deviation = min(math.sqrt((values["v0"] + values["theta"]) / 2 * values["maturity"]), 0.4)
    spellings = {
        "put": ("max({0} - spot, 0)", "({0} - min(spot, {0}))", "(abs(spot - {0}) + {0} - spot) / 2"),
        "call": ("max(spot - {0}, 0)", "where(spot / {0} > 1, spot - {0}, 0)"),
        "digital-put": ("(spot < {0})", "where(log(spot / {0}) >= 0, 0, 1)"),
    }
    parts = [(round(rng.normal() * 5, 3), "cash", None)]
    terms = [repr(parts[0][0])]
    for _ in range(rng.integers(1, 7)):
        name, strike = list(spellings)[rng.integers(3)], round(100 * math.exp(1.5 * rng.normal() * deviation), 4)
        amount = round(rng.normal() * (10 if name == "digital-put" else 1), 3)
        parts.append((amount, name, strike))
        terms.append(f"{amount} * {rng.choice(spellings[name]).format(strike)}")
    tol = 10.0 ** -(3 + seed // 2 % 4)
    return Problem.from_dict(values | {"payoff": " + ".join(terms), "strike": None, "tol": tol}), parts


def contract_region(kind, seed):
    """A deviation and a half around the spot, or up to the barriers. Half reach down to a variance of zero."""
    case = contract(kind, seed)
    option, v0 = case.option, case.model.v0
    reach = math.exp(1.5 * min(math.sqrt((v0 + case.model.theta) / 2 * option.maturity), 0.3))
    return case.with_settings(
        region_spots=(max(100 / reach, option.lower_barrier or 0), min(100 * reach, option.upper_barrier or math.inf)),
        region_variances=(v0 / 2 * (seed // 2 % 2), 3 * v0),
        surface_times=[0.4 * option.maturity] if seed % 3 == 1 else None,
        tol=1e-2 if option.is_path_dependent else 1e-4,
    )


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
