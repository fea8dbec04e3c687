"""Which term a key or a column stands for, or may be a slip for. Case, spaces and punctuation do not matter."""

import difflib
import re
from collections.abc import Collection

from hoadi_petsc.problem.vocabulary import FORMULA_TERMS, SPELLINGS, SURFACE_TERMS, TERMS
from hoadi_petsc.text.tables import key_of, words_of

# What a column may hold in place of a term: its name -> the term, and the term's values for true and false.
INDIRECT = {
    "is_call": ("payoff", "call", "put"),
    "is_put": ("payoff", "put", "call"),
    "is_american": ("exercise", "american", "european"),
    "is_european": ("exercise", "european", "american"),
}

# Names in downloads, the best first. They count only if the values fit, and give way to the names above and to flags.
LIKELY = {
    "spot": "underlying_last underlying_last_price stock_price underlying_value underlying_close undrlyg_pric "
    "und_price stk_px active_underlying_price active_underlying_price_1545 asset_price underlying_spot underlying",
    "rate": "zero_rate risk_free rfr int_rate rf_rate",
    "forward": "fwd forward_price fwd_price fwd_px forward_level implied_forward futures_price future_price F",
    "valuation_date": "val_date pricing_date evaluation_date eval_date as_of_date as_of quote_date data_date "
    "snapshot_date trad_dt quote_datetime today",
    "day_count": "day_count_convention daycounter dcc",
    "payoff": "opt_type option_typ optn_tp contract_type put_or_call call_or_put put_call_flag call_put_flag "
    "put_call_indicator option_right right pc kind flag side option",
    "strike": "strike_pr strk_pric strike_px strikes",
    "maturity": "texp tau tte time_to_expiration years_to_expiry years_to_maturity yte year_fraction "
    "expiration_date expiry_date expire_date exp_date maturity_date expiration expiry_dt exp_dt xpry_dt expir_date "
    "expires exp last_trade_date_or_contract_month expiration_timestamp expiry_time expire_unix exdate tenor term",
    "days": "dte days_to_expiry days_to_expiration days_to_maturity days_to_exp days_to_expire calendar_days dtm",
    "exercise": "option_style exercise_kind",
    "is_call": "is_call call_flag call",
    "is_put": "is_put put_flag put",
    "is_american": "is_american american_flag american early_exercise",
    "is_european": "is_european european_flag european",
}

# Columns of market data, which tell a download from a book of model parameters.
QUOTE_WORDS = {"bid", "ask", "mid", "last", "ltp", "mark", "iv", "implied", "impl", "volume", "oi", "settle"}
GREEK_WORDS = {"delta", "gamma", "vega"}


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
    **dict.fromkeys(("tau", "tenor", "expiration"), ("maturity",)),
    **dict.fromkeys(("foward", "forwrd", "froward", "forwad", "fwrd"), ("forward",)),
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
_SUFFIXES = {
    **{"percent": "%", "pct": "%", "bp": "bp", "bps": "bp"},
    **{"days": "d", "dte": "d", "weeks": "w", "months": "m", "years": "y", "yrs": "y"},
}


_LIKELY = {key_of(spelling): name for name, spellings in LIKELY.items() for spelling in spellings.split()}
# Everyday words, which longer names use for other things, as in days_held or forward_points.
_EVERYDAY = ("days", "forward", "valuation_date", "day_count", "sensitivities", *SURFACE_TERMS, *FORMULA_TERMS)
_TELLING = {key: name for key, name in SPELLINGS.items() if name not in _EVERYDAY}
_TIME_WITH_UNIT = re.compile("(.+?)(?:in)?(years|yrs|days|weeks|months)")


def term_of(written: str) -> str | None:
    """The term that a key or a column names."""
    key = key_of(written)
    if (timed := _TIME_WITH_UNIT.fullmatch(key)) and timed[2][0] == "y" and SPELLINGS.get(timed[1]) == "maturity":
        return "maturity"
    return SPELLINGS.get(key)


def likely_term(written: str) -> str | None:
    """What exchanges and brokers mean by this name, though others may not. It may be one of `aliases.INDIRECT`."""
    key = key_of(written)
    if (timed := _TIME_WITH_UNIT.fullmatch(key)) and "maturity" in (SPELLINGS.get(timed[1]), _LIKELY.get(timed[1])):
        return "days" if timed[2] == "days" else "maturity"
    return _LIKELY.get(key)


def likelihood(written: str) -> int:
    """Lower for the better of two likely names for one term."""
    return next((place for place, key in enumerate(_LIKELY) if key == key_of(written)), -1)


def unit_of(written: str) -> str:
    """The unit that a header names, as it would follow a number: '%', 'bp', 'd', 'w', 'm', 'y' or ''."""
    return next((_SUFFIXES[word] for word in reversed(words_of(written)) if word in _SUFFIXES), "")


def suspected_terms(written: str, given: Collection[str] = ()) -> tuple[str, ...]:
    """The terms that an unknown name was probably meant for, beside the terms that are `given`."""
    key, words = key_of(written), words_of(written)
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


def is_slip_for(written: str, term: str) -> bool:
    return _slip_for(key_of(written)) == term


def suggestion(terms: Collection[str]) -> str:
    return "Did you mean " + " or ".join(f"'{term}'" for term in terms) + "?"


def _mentioned_by(word: str) -> tuple[str, ...]:
    """The terms of the contract, the market or the model that one word of a longer name points to."""
    if word in ("american", "bermudan", "ko", "ki", "yield"):
        return _HINTS[word]
    # Alone, 'type' and 'style' are aliases; in 'client_type' they are plain words.
    if word in ("type", "style") or _INNOCENT.fullmatch(word):
        return ()
    term = _TELLING.get(word) or _slip_for(word)
    return (term,) if term and TERMS[term].group in ("model", "market", "option") else ()


def _lacking(terms: tuple[str, ...], given: Collection[str]) -> tuple[str, ...]:
    return tuple(term for term in terms if term not in given)


def _slip_for(key: str, likeness: float = 0.8) -> str | None:
    # Nearly any short word is one slip from 'xi' or 'div'.
    spellings = [known for known, term in _TELLING.items() if len(known) > 3 or (len(known), known) == (3, term)]
    close = difflib.get_close_matches(key, spellings, n=1, cutoff=likeness)
    close = close or [known for known in spellings if _is_mistyped(key, known)]
    return SPELLINGS[close[0]] if close else None


def _is_mistyped(key: str, known: str) -> bool:
    """One wrong letter or two swapped, which difflib scores low in a short word."""
    if len(key) != len(known):
        return False
    wrong = [index for index, (one, other) in enumerate(zip(key, known)) if one != other]
    return len(wrong) == 1 or (len(wrong) == 2 and wrong[1] == wrong[0] + 1 and sorted(key) == sorted(known))
