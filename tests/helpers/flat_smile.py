"""A volatility that is the same everywhere, and a model far from it, which breaks Feller's condition."""

import numpy as np

import hoadi_petsc as hp

VOL = 0.3
HESTON = {"v0": 0.09, "kappa": 1.0, "theta": 0.06, "xi": 0.2**0.5, "rho": -0.75}
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.02}


def options_at(maturities, deviations):
    """Columns of options out of the money, so many standard deviations from the forward."""
    maturity, deviation = (each.ravel() for each in np.meshgrid(maturities, deviations, indexing="ij"))
    logs = (MARKET["rate"] - MARKET["dividend"]) * maturity + deviation * VOL * np.sqrt(maturity)
    return {"payoff": np.where(deviation > 0, "call", "put"), "strike": 100 * np.exp(logs), "maturity": maturity}


def vol_errors(model, maturities):
    """By maturity, the largest within two deviations."""
    book = hp.price_book(options_at(maturities, np.linspace(-2, 2, 17)), model=model, tol=2e-4, **MARKET)
    return np.abs(np.array(book["model_vol"], float) - VOL).reshape(len(maturities), -1).max(axis=1)
