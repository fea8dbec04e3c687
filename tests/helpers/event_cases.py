"""Seeded random problems with dividends, barrier dates, jumps and leverage, and their prices by other routes."""

import math
from dataclasses import replace
from itertools import pairwise

import fourier_oracle
import numpy as np
import sparse_oracle
from random_cases import MODELS, heston_values, log_uniform

from hoadi_petsc.exact.heston import fourier_price, has_fourier_price
from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.problem import Problem

KINDS = ("jumps", "dividends", "barrier-dates", "leverage")


def random_case(kind, seed):
    """Tolerances are 1e-5 and 1e-6 of the scale, in turn. Without jumps, a third are of any model."""
    rng, values = np.random.default_rng([seed, 5]), heston_values(seed, longest=3.0)
    maturity = values["maturity"]
    deviation = math.sqrt((values["v0"] + values["theta"]) / 2 * maturity)
    lower, upper = (100 * math.exp(sign * rng.uniform(0.3, 1.8) * deviation) for sign in (-1, 1))
    # The oracle needs a bounded payoff.
    barriers = (
        {"payoff": "put", "lower_barrier": lower, "strike": max(values["strike"], math.sqrt(100 * lower))},
        {"payoff": "call", "upper_barrier": upper, "strike": min(values["strike"], math.sqrt(100 * upper))},
        {"payoff": "cash", "strike": None, "lower_barrier": lower, "upper_barrier": upper},
    )[rng.integers(3)]
    if kind != "jumps":
        values |= {"payoff": "put", "model": MODELS[rng.integers(6)] if seed % 3 == 0 else "heston"}
    if kind == "jumps":
        sizes = {"jump_mean": rng.uniform(-0.4, 0.15), "jump_std": log_uniform(rng, 0.02, 0.5)}
        values |= sizes | {"jump_intensity": log_uniform(rng, 0.05, 5)}
        values["payoff"] = "digital-" * (seed % 5 == 0) + values["payoff"]
    elif kind == "dividends":
        for time in maturity * rng.uniform(0.05, 0.95, rng.integers(1, 5)):
            name, unit = (("cash_dividends", 100), ("proportional_dividends", 1))[int(rng.random() < 0.3)]
            values.setdefault(name, []).append([time, unit * log_uniform(rng, 0.002, 0.05)])
        values |= barriers if rng.random() < 0.3 else {}
    elif kind in ("barrier-dates", "many-barrier-dates"):
        count = int(rng.integers(2, 13) if kind == "barrier-dates" else log_uniform(rng, 32, 260))
        shares = np.arange(1, count + 1) / count
        if rng.random() < 0.4:
            shares[:-1] += rng.uniform(-0.3, 0.3, count - 1) / count
        values |= barriers | {"barrier_times": maturity * shares}
    else:
        x = np.linspace(-4, 4, 41)
        skew, smile = rng.uniform(-0.6, 0.3), rng.uniform(0, 0.4)
        shape = np.exp(skew * np.tanh(1.5 * x) + smile * np.tanh(1.5 * x) ** 2)
        values |= {"leverage": Leverage(100 * np.exp(x), rng.uniform(0.7, 1.3) * shape)}
        values |= barriers if rng.random() < 0.4 else {}
    case = Problem.from_dict(values)
    return case.with_settings(tol=case.price_scale * 10.0 ** -(5 + seed // 2 % 2))


def oracle_price(case, n, **changes):
    given = replace(case, model=replace(case.model, leverage=None)).to_dict()
    names = sparse_oracle.price.__code__.co_varnames[: 1 + sparse_oracle.price.__code__.co_kwonlyargcount]
    terms = {name: value for name, value in given.items() if name in names}
    return sparse_oracle.price(n, **terms | {"leverage": case.model.leverage or np.ones_like} | changes)


def references(case):
    """Ever finer prices, each with how far it can be trusted: as far as it moved with the mesh and the domain."""
    if has_fourier_price(case):
        return [(fourier_price(case.model, case.option, case.market), 1e-11 * case.price_scale)]
    return ((fine, abs(fine - coarse)) for coarse, fine in pairwise(_oracle_prices(case)))


def _oracle_prices(case):
    model, maturity = case.model, case.option.maturity
    level = max(model.v0, model.theta)
    top = 6 * level + 12 * model.xi**2 * min(maturity, 1 / model.kappa)
    if model.beta > 0.5:
        top = level * min(2 * math.exp(5 * model.xi * level ** (model.beta - 1) * math.sqrt(maturity)), 100)
    reach = min(6 * math.sqrt(math.sqrt(level * top) * maturity), 9)
    if case.option.barrier_times:
        for modes, n, wider in ((512, 44, 1.0), (2048, 62, 1.1), (8192, 88, 1.2), (24576, 124, 1.3)):
            yield fourier_oracle.price(case.to_dict(), modes, n, reach * wider, top * wider)
    else:
        for n, wider in ((60, 1.0), (90, 1.2), (140, 1.4), (200, 1.6)):
            yield oracle_price(case, n, reach=(1 + reach) * wider, v_max=top * wider)
