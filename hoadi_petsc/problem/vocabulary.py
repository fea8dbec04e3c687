"""The names a problem is written in: the same as flags, TOML keys, CSV columns and Python arguments."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from hoadi_petsc.text.checks import SHORT_WORDS
from hoadi_petsc.text.tables import key_of

Kind = Literal[
    "word", "number", "whole", "piecewise", "time", "times", "date", "range", "shape", "switch", "payments", "table",
    "formula", "rules", "numbers",
]  # fmt: skip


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
    "payoff": Term("option", "word", "put, call, digital-put, digital-call, cash, or a formula in spot and strike"),
    "strike": Term("option", "number", "strike price; none for cash, or for formulas that do not use it"),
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
        "model", "table", "multiplies the volatility: a CSV file of spot, leverage and perhaps time, or a formula"
    ),
    "sensitivities": Term("accuracy", "switch", "add the price's derivatives by the model's parameters and the rates"),
    "surface_times": Term("accuracy", "times", "keep the surface at these later times too"),
    "region_spots": Term("accuracy", "range", "hold tol over these spots, today and at the surface_times"),
    "region_variances": Term("accuracy", "range", "and over these variances; one left out is the spot, or v0"),
    "date_rules": Term("option", "rules", "[[time,formula],...]: each gives the worth then, from spot and value"),
    "variance_drift": Term("model", "formula", "drift of the variance, in variance, kappa, theta and xi"),
    "variance_vol": Term("model", "formula", "volatility of the variance, in the same names"),
    # In flags and files there is one table, for the model and the option alike.
    "parameters": Term("model", "numbers", "a number of your own for the formulas; repeat the flag for each"),
}
ALIASES = {
    "model": ("model_name",),
    "alpha": ("α",),
    "beta": ("β",),
    "v0": ("initial_variance", "var0"),
    "kappa": ("κ", "mean_reversion"),
    "theta": ("θ", "long_run_variance"),
    "xi": ("ξ", "σ", "sigma", "vol_of_vol", "volvol"),
    "rho": ("ρ", "corr", "correlation"),
    "lambda0": ("λ0",),
    "spot": ("S", "S0", "spot_price", "underlying_price"),
    "rate": ("r", "interest_rate", "risk_free_rate"),
    "dividend": ("q", "div", "div_yield", "dividend_yield"),
    "payoff": ("type", "option_type", "call_put", "put_call", "cp", "cp_flag"),
    "strike": ("K", "strike_price", "exercise_price"),
    "maturity": ("T", "expiry", "ttm", "time_to_maturity", "time_to_expiry", "maturity_years"),
    "exercise": ("style", "exercise_style", "exercise_type"),
    "exercise_times": ("exercise_dates",),
    "barrier_times": ("barrier_dates", "monitoring_times", "monitoring_dates"),
    "lower_barrier": ("down_barrier",),
    "upper_barrier": ("up_barrier",),
    "tol": ("tolerance",),
}
SPELLINGS = {key_of(spelling): name for name in TERMS for spelling in (name, *ALIASES.get(name, ()))}

# The terms that may hold formulas -> what these may use besides the parameters.
VARIABLES = {
    "payoff": ("spot", "strike"),
    "date_rules": ("spot", "strike", "value"),
    **dict.fromkeys(("variance_drift", "variance_vol"), ("variance", "kappa", "theta", "xi")),
    "leverage": ("spot",),
}
# Those that mean nothing without formulas.
FORMULA_TERMS = ("date_rules", "variance_drift", "variance_vol", "parameters")
# Name -> formula. A digital pays half on its strike.
PAYOFFS = {
    "put": "max(strike - spot, 0)",
    "call": "max(spot - strike, 0)",
    "digital-put": "((spot < strike) + (spot <= strike)) / 2",
    "digital-call": "((spot > strike) + (spot >= strike)) / 2",
    "cash": "1",
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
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


def term_named(written: str) -> str | None:
    """The term that has this name or alias, whatever the case and the punctuation."""
    return SPELLINGS.get(key_of(written))


@lru_cache
def words_in(text: str) -> frozenset[str]:
    """The names in a formula, and its functions."""
    return frozenset(_NAME.findall(text))


@lru_cache
def payoff_named(text: str) -> str | None:
    word = "-".join(re.split(r"[\s_-]+", text.strip().lower()))
    return (
        word if word in PAYOFFS else next((full for full, each in SHORT_WORDS["payoff"].items() if word in each), None)
    )


def names_used(values: Mapping[str, Any], group: str | None = None) -> set[str]:
    """By the formulas among these unchecked values, or by those of the model or the option alone."""
    texts = []
    for name in VARIABLES:
        if (value := values.get(name)) is None or group not in (None, TERMS[name].group):
            continue
        if name == "date_rules" and isinstance(value, list | tuple):
            texts += [str(rule[-1]) for rule in value if isinstance(rule, list | tuple) and rule]
        elif name == "payoff":
            texts.append(PAYOFFS.get(payoff_named(str(value)) or "", str(value)))
        elif isinstance(value, str):
            texts.append(value)
    return {word for text in texts for word in words_in(text)}


def needless_terms(values: Mapping[str, Any]) -> set[str]:
    """Those that most problems need, and these unchecked values do not."""
    wanted = names_used(values) | ({"strike"} if values.get("payoff") is None else set())
    for formula, numbers in (("variance_drift", {"kappa", "theta"}), ("variance_vol", {"xi"})):
        wanted |= numbers if values.get(formula) is None else set()
    return {"strike", "kappa", "theta", "xi"} - wanted | ({"maturity"} if values.get("days") is not None else set())


def overridden(weaker: Mapping[str, Any], stronger: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two sources of values, such as a case file and the flags that override it.

    Parameters are overridden one by one. One that is None is withdrawn, and so is one whose formulas are.
    """
    withdrawn = {"strike"} if str(stronger.get("payoff")).strip().lower() == "cash" else set()
    for one, other in _RIVALS:
        if one & stronger.keys():
            withdrawn |= other
        if other & stronger.keys():
            withdrawn |= one
    if "model" in stronger:
        withdrawn |= {"variance_drift", "variance_vol"}
    merged = {name: value for name, value in weaker.items() if name not in withdrawn} | dict(stronger)
    if merged.get("parameters") or weaker.get("parameters"):
        idle = names_used(weaker) - names_used(merged)
        table = {name: value for name, value in (weaker.get("parameters") or {}).items() if name not in idle}
        table |= stronger.get("parameters") or {}
        merged["parameters"] = {name: value for name, value in table.items() if value is not None}
    return merged
