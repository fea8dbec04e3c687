"""Models as calibrations return them, and puts under each."""

from hoadi_petsc.problem.problem import Problem

_NAMES = ("model", "v0", "kappa", "theta", "xi", "rho")
FITTED = {
    "spx": dict(zip(_NAMES, ("heston", 0.025, 1.5, 0.06, 0.9, -0.75))),
    "dax": dict(zip(_NAMES, ("heston", 0.1957, 15.66, 0.0746, 3.36, -0.51))),
    "dax-garch": dict(zip(_NAMES, ("garch", 0.172, 7.5, 0.094, 7.1, -0.52))),
    "three-halves": dict(zip(_NAMES, ("3/2-n", 0.06, 22.84, 0.218, 8.56, -0.9))),
}
PUTS = {
    "european": {},
    "american": {"exercise": "american"},
    "american-120": {"exercise": "american", "strike": 120},
    "american-dividends": {
        "exercise": "american",
        "dividend": 0,
        "cash_dividends": [[time, 1] for time in (0.2, 0.45, 0.7, 0.95)],
    },
}
# By Heston's and by Carr and Sun's transform, and for GARCH by a Fourier solve in log-variance; with their own errors.
EUROPEAN_PRICES = {
    "spx": (5.2293027408, 1e-10),
    "dax": (8.9893662393, 1e-10),
    "dax-garch": (8.90968713, 2e-8),
    "three-halves": (9.2478359666, 1e-10),
}


def fitted(name, put="european", **changes):
    market = {"spot": 100, "rate": 0.04, "dividend": 0.01, "payoff": "put", "strike": 100, "maturity": 1}
    return Problem.from_dict(FITTED[name] | market | PUTS[put] | changes)
