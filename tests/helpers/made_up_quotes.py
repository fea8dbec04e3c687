"""Quotes that a known model gives, for the tests and benchmarks of calibration."""

import math

import numpy as np
from random_cases import log_uniform

import hoadi_petsc as hp

MARKET = {"spot": 100, "rate": 0.04, "dividend": 0.01}


def random_model(name, seed, has_jumps=False):
    """About what equity markets show. kappa and xi are Heston's, scaled to the model's exponents."""
    rng, plain = np.random.default_rng([seed, 9]), hp.Model.named(name, v0=1, kappa=1, theta=1, xi=1, rho=0)
    v0, theta = log_uniform(rng, 0.015, 0.15), log_uniform(rng, 0.025, 0.12)
    kappa, xi = log_uniform(rng, 0.7, 6) / theta**plain.alpha, rng.uniform(0.25, 1) * theta ** (0.5 - plain.beta)
    jumps = {
        "jump_intensity": rng.uniform(0.2, 1),
        "jump_mean": rng.uniform(-0.2, 0),
        "jump_std": rng.uniform(0.05, 0.2),
    }
    rho = rng.uniform(-0.85, 0.2)
    return hp.Model.named(name, v0=v0, kappa=kappa, theta=theta, xi=xi, rho=rho, **(jumps if has_jumps else {}))


def quotes_of(model, maturities=(0.1, 0.25, 0.5, 1, 2), deviations=(-1.5, -0.75, 0, 0.6, 1.2), tol=1e-5, **terms):
    """Prices as columns: of options out of the money, or of puts if they are American."""
    maturity, deviation = (each.ravel() for each in np.meshgrid(maturities, deviations, indexing="ij"))
    strike = np.round(100 * np.exp(deviation * math.sqrt((model.v0 + model.at(0).theta) / 2) * np.sqrt(maturity)), 2)
    payoff = np.where((deviation > 0) & (terms.get("exercise") != "american"), "call", "put")
    rows = {"payoff": payoff, "strike": strike, "maturity": maturity} | terms
    return rows | {"price": hp.price_book(rows, model=model, tol=tol, max_nodes=60_000, **MARKET)["price"]}
