"""Which term a key or a column stands for, and which term it may be a slip for."""

import difflib
import re
import unicodedata
from collections.abc import Collection

from hoadi_petsc.problem.vocabulary import TERMS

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
    "lower_barrier": ("down_barrier",),
    "upper_barrier": ("up_barrier",),
    "tol": ("tolerance",),
}
_BARRIERS = ("lower_barrier", "upper_barrier")
# Words that surely bear on the price, but do not say how.
_HINTS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("barrier", "barriers", "h", "ko", "ki", "lower", "upper", "lb", "ub"), _BARRIERS),
    **dict.fromkeys(("knockin", "knockout", "inout", "barriertype"), ("knock",)),
    **dict.fromkeys(("american", "bermudan", "european"), ("exercise",)),
    **dict.fromkeys(("ir", "rd", "rfr", "interest", "riskfree"), ("rate",)),
    **dict.fromkeys(("yield", "divs", "dvd", "foreignrate"), ("dividend",)),
    **dict.fromkeys(("vo", "vol", "volatility", "variance"), ("v0",)),
    **dict.fromkeys(("eta", "ix", "xsi", "vov"), ("xi",)),
    **dict.fromkeys(("tau", "tenor", "days", "expiration"), ("maturity",)),
    "rf": ("rate", "dividend"),
    "λ": ("lambda0",),
}
# Ordinary words that are one slip from a name.
_INNOCENT = re.compile(
    "date|late|rated|ratio|mode|meta|data|zeta|slot|sort|top|col|tool|total|who|stale|tape|range|guid|rid|"
    "orders|border|expired|exercised|resolver|mapping|gid|cp(?:ty|n)|corp|curr|isin|tag|underlying|openinterest"
)
# Words that make a column a remark on a term, as in rate_source, or on something else, as in fx_rate.
_LABELS = re.compile(
    "id|date|source|note|notes|comment|name|currency|ccy|version|ref|reference|price|error|status|"
    "fx|coupon|trade|product|instrument|asset|account"
)
_UNITS = {"percent", "pct", "bp", "bps", "days", "months"}
_MAX_LENGTH = 60


def _words(written: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", written.strip()[:_MAX_LENGTH])
    # 'rate (%)' must not pass for 'rate': its numbers are a hundred times as large.
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).replace("%", " percent ")
    return re.findall(r"[^\W_]+", plain.casefold())


def key_of(written: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(_words(written))


_KNOWN = {key_of(spelling): name for name in TERMS for spelling in (name, *ALIASES.get(name, ()))}


def term_of(written: str) -> str | None:
    """The term that a key or a column names."""
    key = key_of(written)
    if key.endswith(("years", "yrs")) and _KNOWN.get(re.sub("(in)?(years|yrs)$", "", key)) == "maturity":
        return "maturity"
    return _KNOWN.get(key)


def suspected_terms(written: str, given: Collection[str] = ()) -> tuple[str, ...]:
    """The terms that an unknown name was probably meant for, beside the terms that are `given`."""
    key, words = key_of(written), _words(written)
    if _INNOCENT.fullmatch(key) or "note" in words:
        return ()
    if key in _HINTS:
        return _BARRIERS if _HINTS[key] == _BARRIERS else _lacking(_HINTS[key], given)
    is_labelled = any(_LABELS.fullmatch(word) for word in words)
    # A label adds letters on purpose: maturity_date is no slip for maturity, but strke_price is one.
    if slip := _slip_for(key, likeness=0.9 if is_labelled else 0.8):
        return (slip,)
    if "barrier" in key and not {"id", "source"} & set(words):
        return _lacking(_BARRIERS, given)
    has_unit = bool(_UNITS.intersection(words))
    for word in () if is_labelled else words:
        if (len(word) > 1 or has_unit) and (terms := _lacking(_mentioned_by(word), given)):
            return terms
    return ()


def suggestion(terms: Collection[str]) -> str:
    return "Did you mean " + " or ".join(f"'{term}'" for term in terms) + "?"


def _mentioned_by(word: str) -> tuple[str, ...]:
    """The terms of the contract, the market or the model that one word of a longer name points to."""
    if word in ("american", "bermudan", "ko", "ki", "yield"):
        return _HINTS[word]
    # Alone, 'type' and 'style' are aliases; in 'client_type' they are plain words.
    if word in ("type", "style") or _INNOCENT.fullmatch(word):
        return ()
    term = _KNOWN.get(word) or _slip_for(word)
    return (term,) if term and TERMS[term].group in ("model", "market", "option") else ()


def _lacking(terms: tuple[str, ...], given: Collection[str]) -> tuple[str, ...]:
    return tuple(term for term in terms if term not in given)


def _slip_for(key: str, likeness: float = 0.8) -> str | None:
    # Nearly any short word is one slip from 'xi' or 'div'.
    spellings = [known for known, term in _KNOWN.items() if len(known) > 3 or (len(known), known) == (3, term)]
    close = difflib.get_close_matches(key, spellings, n=1, cutoff=likeness)
    close = close or [known for known in spellings if _is_mistyped(key, known)]
    return _KNOWN[close[0]] if close else None


def _is_mistyped(key: str, known: str) -> bool:
    """One wrong letter or two swapped, which difflib scores low in a short word."""
    if len(key) != len(known):
        return False
    wrong = [index for index, (one, other) in enumerate(zip(key, known)) if one != other]
    return len(wrong) == 1 or (len(wrong) == 2 and wrong[1] == wrong[0] + 1 and sorted(key) == sorted(known))
