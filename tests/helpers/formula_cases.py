"""Problems written as formulas, with prices from other methods."""

import math

from hoadi_petsc.problem.problem import Problem

HESTON = {"v0": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.4, "rho": -0.7}
BASE = HESTON | {"spot": 100, "rate": 0.03, "dividend": 0.01, "maturity": 1}
PUT = {"payoff": "put", "strike": 100}
SABR = {"variance_drift": "nu**2 * variance", "variance_vol": "2 * nu * variance"}
EXPRESS = {
    "payoff": "where(spot > 100, 108, where(spot < 75, spot, 100))",
    "date_rules": [[time, "where(spot > 100, 108, value)"] for time in (1 / 3, 2 / 3)],
}
SNOWBALL = {
    "payoff": "where(spot > 103, 112, min(spot, 100))",
    **{"lower_barrier": 75, "knock": "in", "rebate": 112},
    "date_rules": [[k / 4, f"where(spot > 103, {100 + 3 * k}, value)"] for k in (1, 2, 3)],
}
INVERSE_GAMMA = {
    "variance_drift": "2 * kappa * (theta * sqrt(variance) - variance) + nu**2 * variance",
    "variance_vol": "2 * nu * variance",
    **{"kappa": 3, "theta": 0.22, "rho": -0.6, "parameters": {"nu": 0.9}},
}


def case(**changes):
    return Problem.from_dict(BASE | changes)


def _sabr(forward, sigma, nu, rho, maturity, prices, margin):
    model = SABR | {"leverage": "spot ** (b - 1)", "parameters": {"nu": nu, "b": 0.5}, "v0": sigma**2, "rho": rho}
    for side, price in zip((-1, 0, 1), prices):
        call = {"payoff": "call", "strike": forward * math.exp(0.1 * side * maturity**0.5), "maturity": maturity}
        yield (
            f"sabr-{maturity}y{side:+}",
            (Problem.from_dict(model | call | {"spot": forward, "tol": 1e-7}), price, margin),
        )


def _lognormal_sabr(maturity):
    put = {"payoff": "put", "strike": 1000, "spot": 1000, "maturity": maturity, "tol": 1e-3}
    return Problem.from_dict(SABR | put | {"parameters": {"nu": 1}, "v0": 0.04, "rho": -0.75})


# Name -> the problem, its price and that price's own error.
REFERENCES = {
    # Three Fourier puts, and the mean variance.
    "butterfly": (case(payoff="max(10 - abs(spot - 100), 0)", tol=1e-7), 1.8029114728, 1e-10),
    "log-contract": (case(payoff="-log(spot / 100)", tol=1e-7), 0.0027544526, 1e-10),
    # A sparse solver with no ADI.
    "call-on-put": (case(**PUT, date_rules=[[0.5, "max(value - 5, 0)"]], tol=1e-5), 3.656451, 1e-6),
    "express": (case(**EXPRESS, tol=1e-5), 101.175325, 3e-6),
    "snowball": (case(**SNOWBALL, tol=1e-4), 98.860130, 3e-6),
    # A Fourier solve in log-variance. Lognormal SABR has the parameters of Lewis (2016).
    "inverse-gamma": (case(**PUT, **INVERSE_GAMMA, tol=1e-7), 7.52891324, 1e-8),
    **{
        f"lognormal-sabr-{years}y": (_lognormal_sabr(years), price, 1e-5)
        for years, price in ((1, 77.069102), (5, 135.857741), (10, 149.92532), (50, 155.53504))
    },
    # The two SABR cases of BENCHOP-SLV (von Sydow et al. 2019).
    **dict(_sabr(0.5, 0.5, 0.4, 0, 2, (0.221383196831, 0.193836689414, 0.166240814653), 1e-12)),
    **dict(_sabr(0.07, 0.4, 0.8, -0.6, 10, (0.0524503, 0.0465858, 0.0392915), 4e-6)),
}


def as_formulas(problem):
    """A put under a named model, with the payoff and the dynamics written out."""
    alpha, beta = problem.model.alpha, problem.model.beta
    written = {
        "payoff": f"max({problem.option.strike!r} - spot, 0)",
        "variance_drift": "kappa * " + "variance * " * int(alpha) + "(theta - variance)",
        "variance_vol": {0.5: "xi * sqrt(variance)", 1: "xi * variance", 1.5: "xi * variance**1.5"}[beta],
    }
    return Problem.from_dict(problem.to_dict() | dict.fromkeys(("model", "alpha", "beta", "strike")) | written)
