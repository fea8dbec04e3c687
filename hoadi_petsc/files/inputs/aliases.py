"""Other names for the terms. Case, spaces and punctuation do not matter in any of them."""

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
