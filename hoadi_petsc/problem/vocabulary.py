"""The names a problem is written in: the same as flags, TOML keys, CSV columns and Python arguments."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

Kind = Literal["word", "number", "whole", "piecewise", "times", "range", "shape", "switch"]


class Term(NamedTuple):
    group: str
    kind: Kind
    help: str


TERMS: dict[str, Term] = {
    "model": Term("model", "word", "heston (default), garch, 3/2-linear, sqrn, varn or 3/2-n"),
    "alpha": Term("model", "number", "exponent of v in the drift; with beta, in place of a model's name"),
    "beta": Term("model", "number", "exponent of v in the volatility of the variance"),
    "v0": Term("model", "number", "variance today"),
    "kappa": Term("model", "piecewise", "speed of mean reversion"),
    "theta": Term("model", "piecewise", "long-run variance"),
    "xi": Term("model", "piecewise", "volatility of the variance"),
    "rho": Term("model", "piecewise", "correlation of spot and variance"),
    "lambda0": Term("model", "number", "market price of volatility risk (default 0)"),
    "spot": Term("market", "number", "price of the asset today"),
    "rate": Term("market", "piecewise", "interest rate, continuously compounded (default 0)"),
    "dividend": Term("market", "piecewise", "dividend yield, continuously compounded (default 0)"),
    "payoff": Term("option", "word", "put, call, digital-put, digital-call or cash"),
    "strike": Term("option", "number", "strike price; none for cash"),
    "maturity": Term("option", "number", "years from today"),
    "exercise": Term("option", "word", "european (default), american or bermudan"),
    "exercise_times": Term("option", "times", "bermudan dates, in years from today"),
    "lower_barrier": Term("option", "number", "barrier below the spot, watched continuously"),
    "upper_barrier": Term("option", "number", "barrier above the spot, watched continuously"),
    "knock": Term("option", "word", "out (default) or in"),
    "rebate": Term("option", "number", "paid at a knock-out's hit, or at a knock-in's maturity (default 0)"),
    "tol": Term("accuracy", "number", "absolute error to reach, in the price's units"),
    "max_nodes": Term("accuracy", "whole", "largest grid that refinement may use"),
    "grid": Term("accuracy", "shape", "NXxNV intervals: one solve on this grid, with no error estimate"),
    "steps": Term("accuracy", "whole", "time steps on a fixed grid (default NX)"),
    "solver": Term("method", "word", "line (default) or mumps"),
    "order": Term("method", "whole", "order in space: 4 (default) or 2"),
    "phi": Term("method", "number", "Hundsdorfer-Verwer weight (default 1/2 + sqrt(3)/6)"),
    "mesh": Term("method", "word", "stretched (default) or uniform"),
    "x_range": Term("method", "range", "ends of the mesh in log(spot / strike)"),
    "v_range": Term("method", "range", "ends of the mesh in variance"),
    "layout": Term("method", "shape", "PXxPV ranks (default: chosen for speed)"),
    "smoothing": Term("method", "switch", "smooth the payoff: true (default) or false"),
    "damping": Term("method", "switch", "damp the first step: true (default) or false"),
}

REFINEMENT_TERMS = ("tol", "max_nodes")
# Two ways to say one thing. Saying it one way withdraws what a weaker source said the other way.
_RIVALS = (({"model"}, {"alpha", "beta"}), ({*REFINEMENT_TERMS}, {"grid", "steps"}))


def pays_cash(values: Mapping[str, Any]) -> bool:
    """Whether these unchecked values name the one payoff that has no strike."""
    return str(values.get("payoff")).strip().lower() == "cash"


def overridden(weaker: Mapping[str, Any], stronger: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two sources of values, such as a case file and the flags that override it."""
    withdrawn = {"strike"} if pays_cash(stronger) else set()
    for one, other in _RIVALS:
        if one & stronger.keys():
            withdrawn |= other
        if other & stronger.keys():
            withdrawn |= one
    return {name: value for name, value in weaker.items() if name not in withdrawn} | dict(stronger)
