"""The names a problem is written in: the same as flags, TOML keys, CSV columns and Python arguments."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

Kind = Literal[
    "word", "number", "whole", "piecewise", "time", "times", "date", "range", "shape", "switch", "payments", "table"
]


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
    "forward": Term("market", "number", "forward price at maturity; with spot and rate, it sets the dividend yield"),
    "valuation_date": Term("market", "date", "today's date; with it, any time may be a date"),
    "day_count": Term("market", "word", "from days to years: act/365 (default), act/360 or act/act"),
    "payoff": Term("option", "word", "put, call, digital-put, digital-call or cash"),
    "strike": Term("option", "number", "strike price; none for cash"),
    "maturity": Term("option", "time", "years from today, a tenor such as 30d or 6m, or a date"),
    "days": Term("option", "number", "the maturity in days"),
    "exercise": Term("option", "word", "european (default), american or bermudan"),
    "exercise_times": Term("option", "times", "bermudan exercise times, each written like a maturity"),
    "lower_barrier": Term("option", "number", "barrier below the spot"),
    "upper_barrier": Term("option", "number", "barrier above the spot"),
    "knock": Term("option", "word", "out (default) or in"),
    "rebate": Term("option", "number", "paid at a knock-out's hit, or at a knock-in's maturity (default 0)"),
    "tol": Term("accuracy", "number", "absolute error to reach, in the price's units"),
    "max_nodes": Term("accuracy", "whole", "largest grid that refinement may use"),
    "grid": Term("accuracy", "shape", "NXxNV intervals: one solve on this grid, with no error estimate"),
    "steps": Term("accuracy", "whole", "time steps on a fixed grid (default NX, or one for each date if that is more)"),
    "solver": Term("method", "word", "line (default) or mumps"),
    "order": Term("method", "whole", "order in space: 4 (default) or 2"),
    "phi": Term("method", "number", "Hundsdorfer-Verwer weight (default 1/2 + sqrt(3)/6)"),
    "mesh": Term("method", "word", "stretched (default) or uniform"),
    "x_range": Term("method", "range", "ends of the mesh in log(spot / strike)"),
    "v_range": Term("method", "range", "ends of the mesh in variance"),
    "layout": Term("method", "shape", "PXxPV ranks (default: chosen for speed)"),
    "smoothing": Term("method", "switch", "smooth the payoff: true (default) or false"),
    "damping": Term("method", "switch", "damp the first step: true (default) or false"),
    "cash_dividends": Term("market", "payments", "[[time,amount],...]: the spot drops by each amount"),
    "proportional_dividends": Term("market", "payments", "[[time,fraction],...]: the spot drops by each fraction"),
    "barrier_times": Term("option", "times", "watch the barriers at these times only (default: continuously)"),
    "exercise_from": Term("option", "time", "first time of american exercise (default 0)"),
    "jump_intensity": Term("model", "number", "jumps a year (default: none)"),
    "jump_mean": Term("model", "number", "mean of a jump in log-spot"),
    "jump_std": Term("model", "number", "standard deviation of a jump in log-spot"),
    "leverage": Term(
        "model", "table", "CSV file of spot, leverage and, optionally, time; it multiplies the volatility"
    ),
    "sensitivities": Term("accuracy", "switch", "add the price's derivatives by the model's parameters and the rates"),
    "surface_times": Term("accuracy", "times", "keep the surface at these later times too"),
    "region_spots": Term("accuracy", "range", "hold tol over these spots, today and at the surface_times"),
    "region_variances": Term("accuracy", "range", "and over these variances; one left out is the spot, or v0"),
}
JUMP_PARAMETERS = ("jump_intensity", "jump_mean", "jump_std")
SENSITIVITIES = ("v0", "kappa", "theta", "xi", "rho", "rate", "dividend", *JUMP_PARAMETERS)


REFINEMENT_TERMS = ("tol", "max_nodes", "region_spots", "region_variances")
# They ask for more of the surface, and so mean nothing to a command that keeps none.
SURFACE_TERMS = ("surface_times", "region_spots", "region_variances")
# Two ways to say one thing. Saying it one way withdraws what a weaker source said the other way.
_RIVALS = (
    ({"model"}, {"alpha", "beta"}),
    ({*REFINEMENT_TERMS}, {"grid", "steps"}),
    ({"maturity"}, {"days"}),
    ({"dividend"}, {"forward"}),
)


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
