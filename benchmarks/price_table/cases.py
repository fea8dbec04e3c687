"""The table's cases. Published figures are as public code quotes them; docs/benchmark-prices.md names the papers."""

from fitted_models import FITTED, PUTS

from price_table.family import Family
from price_table.routes import Formula, NoRoute, Sparse, Spectral
from price_table.spectral import Mesh


def _model(v0: float, kappa: float, theta: float, xi: float, rho: float, **others: object) -> dict:
    return {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho, **others}


def _constant(variance: float, **others: object) -> dict:
    return _model(variance, 1, variance, 0, 0, **others)


def _every(period: float, count: int) -> list[float]:
    return [round(period * (date + 1), 10) for date in range(count)]


def _spectral(low: float, high: float, v_max: float, nx: int, nv: int, dates: int = 0) -> Spectral:
    return Spectral(Mesh((low, high), v_max, nx, nv, dates))


PUT, CALL, NO_TOUCH = {"payoff": "put", "strike": 100}, {"payoff": "call", "strike": 100}, {"payoff": "cash"}
AMERICAN = PUT | {"exercise": "american"}
ONE, THREE = {"spot": [100]}, {"spot": [90, 100, 110]}
FOURIER = Formula("Fourier integral")

CLARKE_PARROTT = _model(0.0625, 5, 0.16, 0.9, 0.1, rate=0.1, maturity=0.25)
FANG_OOSTERLEE = _model(0.0348, 1.15, 0.0348, 0.39, -0.64, rate=0.04, maturity=0.25)
HOUT_FOULON = _model(0.04, 1.5, 0.04, 0.3, -0.9, rate=0.025, maturity=1)
QUANTLIB = _model(0.04, 2.5, 0.04, 0.66, -0.8, rate=0.05, maturity=1)
BENCHOP = _constant(0.0225, rate=0.03, maturity=1)
BENCHOP_SLV = _model(0.114, 2.58, 0.043, 1, -0.36, rate=0, maturity=1)
BATES = _model(0.04, 2, 0.04, 0.25, -0.5, rate=0.03, maturity=0.5, jump_intensity=0.2, jump_mean=-0.5, jump_std=0.4)
MERTON = _constant(0.0225, rate=0.05, maturity=0.25, jump_intensity=0.1, jump_mean=-0.9, jump_std=0.45)
MILD = _model(0.05, 2, 0.05, 0.3, -0.6, rate=0.04, maturity=1)
CORRIDOR = NO_TOUCH | {"lower_barrier": 50, "upper_barrier": 150}
LINEAR = {"leverage": '{"spots": [20, 100, 500], "values": [0.2, 1, 5]}'}
SKEW = {"leverage": '{"spots": [0.390625, 100, 25600], "values": [4, 1, 0.25]}'}

# fmt: off
AMERICANS = [
    Family("clarke-parrott", CLARKE_PARROTT | AMERICAN | {"strike": 10},
           {"v0": [0.0625] * 5 + [0.25] * 5, "spot": [8, 9, 10, 11, 12] * 2, "tol": [1e-5] + [1e-7] * 9},
           _spectral(-1.8, 1.5, 1.4, 2304, 112, 512),
           {"Ikonen and Toivanen": "2.000000 1.107629 0.520038 0.213681 0.082046 - - - - -",
            "Fang and Oosterlee": "2.000000 1.107621 0.520030 0.213677 0.082044 - - - - -"}),
    Family("fang-oosterlee-american", FANG_OOSTERLEE | AMERICAN | {"tol": 2e-6}, {"spot": [95, 100, 110]},
           _spectral(-1, 0.7, 0.4, 1536, 136, 256)),
    Family("hout-foulon-american", HOUT_FOULON | AMERICAN | {"tol": 1e-5}, THREE,
           _spectral(-1.5, 1.1, 0.5, 1536, 96, 256)),
    Family("quantlib-american", QUANTLIB | AMERICAN | {"tol": 1e-5}, ONE, _spectral(-1.8, 1.1, 1.2, 1536, 96, 256)),
    Family("benchop-american", BENCHOP | AMERICAN | {"tol": 1e-6}, THREE, Formula("integral equation"),
           {"BENCHOP": "10.726486710094511 4.820608184813253 1.828207584020458"}),
    Family("merton-american", MERTON | AMERICAN | {"tol": 1e-6}, {"spot": [100, 110]},
           _spectral(-8, 2, 0, 12288, 0, 1024), {"Surkov": "3.2412435 -"}),
    Family("bates-american", BATES | AMERICAN | {"tol": 1e-6}, THREE, _spectral(-5.5, 1.9, 0.35, 2560, 104, 256)),
]

BERMUDANS = [
    Family("fang-oosterlee-bermudan",
           FANG_OOSTERLEE | PUT | {"exercise": "bermudan", "exercise_times": _every(0.0125, 20), "tol": 1e-6}, THREE,
           _spectral(-1.2, 1, 0.6, 3072, 96), {"Fang and Oosterlee": "9.9784 3.2047 0.9274"}),
    Family("mild-bermudan", MILD | PUT | {"exercise": "bermudan", "exercise_times": _every(0.25, 4), "tol": 1e-7},
           THREE, _spectral(-5, 3, 1, 1152, 72)),
]

BARRIERS = [
    Family("benchop-no-touch", BENCHOP_SLV | CORRIDOR | {"tol": 1e-8}, {"spot": [75, 100, 125]}, Sparse(300),
           {"BENCHOP-SLV": "0.834539127387590 0.899829293208866 0.668399975738358"}),
    Family("benchop-up-out", BENCHOP | CALL | {"upper_barrier": 125, "tol": 1e-7}, THREE, Formula("barrier formula"),
           {"BENCHOP": "1.822512255945242 3.294086516281595 3.221591131246868"}),
    Family("quantlib-up-out", QUANTLIB | CALL | {"upper_barrier": 135, "tol": 1e-6}, ONE, Sparse(300, corner=1e-4)),
    Family("kaiserslautern-2",
           _model(0.09, 2, 0.09, 1, -0.3, rate=0.05, maturity=5) | CALL | {"upper_barrier": 120, "tol": 1e-6},
           ONE, Sparse(200, v_max=8), {"de Schryver et al.": "0.1028"}),
    Family("kaiserslautern-4",
           _model(0.04, 0.5, 0.04, 1, 0, rate=0, maturity=1) | CALL
           | {"lower_barrier": 90, "upper_barrier": 110, "tol": 1e-6},
           ONE, Formula("sine series"), {"de Schryver et al.": "0.7487"}),
    Family("kaiserslautern-10",
           _model(0.384, 2.75, 0.35, 0.425, -0.4644, rate=0, maturity=1) | CALL
           | {"strike": 120, "lower_barrier": 66, "upper_barrier": 150, "tol": 1e-7},
           ONE, Sparse(160, corner=0.01), {"de Schryver et al.": "0.17167"}),
    *(Family(f"rebate-down-{knock}",
             _constant(0.0625, rate=0.08, dividend=0.04, maturity=0.5) | CALL
             | {"strike": 90, "lower_barrier": 95, "knock": knock, "rebate": 3, "tol": 1e-7},
             ONE, Formula("barrier formula"))
      for knock in ("out", "in")),
]

EUROPEANS = [
    Family("lewis", _model(0.04, 4, 0.25, 1, -0.5, rate=0.01, dividend=0.02, maturity=1, spot=100, tol=1e-8) | PUT,
           {"strike": [80, 100, 120]}, FOURIER, {"Lewis": "7.958878113256768 17.05527096127011 29.811026202682473"}),
    Family("benchop-call", BENCHOP_SLV | CALL | {"tol": 1e-7}, {"spot": [75, 100, 125]}, FOURIER,
           {"BENCHOP-SLV": "0.908502728459621 9.046650119220969 28.514786399298796"}),
    Family("bates-put", BATES | PUT | {"tol": 1e-7}, THREE, FOURIER),
    Family("baldeaux", _model(1, 2, 1.5, 0.2, -0.5, model="3/2-n", rate=0.05, maturity=1, tol=1e-9) | CALL,
           {"spot": [1], "strike": [1]}, Formula("3/2 transform"), {"Baldeaux": "0.443059"}),
]

LEVERAGE = [
    Family("benchop-leverage-no-touch", BENCHOP_SLV | CORRIDOR | LINEAR | {"tol": 1e-8}, {"spot": [75, 100, 125]},
           Sparse(300), {"BENCHOP-SLV": "0.933800903110254 0.914799140676374 0.592983062889906"}),
    Family("leverage-double-out", MILD | CALL | SKEW | {"lower_barrier": 60, "upper_barrier": 150, "tol": 1e-6},
           ONE, Sparse(300)),
    Family("leverage-put", MILD | PUT | SKEW | {"tol": 1e-7}, ONE, Sparse(300)),
]

DIVIDENDS = [
    Family("cash-dividend-put", QUANTLIB | PUT | {"cash_dividends": [[0.5, 5]], "tol": 1e-7}, THREE,
           _spectral(-9, 3, 2.5, 3072, 80)),
    Family("cash-dividend-american-call",
           MILD | CALL | {"exercise": "american", "cash_dividends": [[0.25, 2], [0.75, 2]], "tol": 1e-7}, THREE,
           _spectral(-4, 4, 1, 1536, 80)),
    Family("cash-dividend-american-put", MILD | AMERICAN | {"cash_dividends": [[0.5, 2]], "tol": 2e-6}, ONE,
           _spectral(-2.4, 1.6, 0.7, 1536, 72, 256)),
    Family("benchop-dividend-call",
           BENCHOP | CALL | {"exercise": "american", "maturity": 0.5, "proportional_dividends": [[0.4, 0.03]],
                             "tol": 1e-8},
           THREE, _spectral(-2, 2, 0, 3072, 0), {"BENCHOP": "0.837358764004664 4.484034330080377 11.877216586990031"}),
]

BARRIER_DATES = [
    Family("quarterly-up-out", MILD | CALL | {"upper_barrier": 130, "barrier_times": _every(0.25, 4), "tol": 1e-7},
           THREE, _spectral(-3, 3, 1, 1536, 80)),
    Family("bates-down-out", BATES | PUT | {"lower_barrier": 80, "barrier_times": _every(0.05, 10), "tol": 1e-6},
           THREE, _spectral(-7, 3, 0.7, 4608, 64)),
]
# fmt: on


def _of_model(
    name: str, kappa: float, xi: float, v_max: float, nv: int = 96, american_tol: float = 1e-6
) -> list[Family]:
    """The same four contracts, for each model that has no standard cases."""
    model = _model(0.05, kappa, 0.06, xi, -0.6, model=name, rate=0.04, maturity=0.5)
    smooth = _spectral(-4.5, 3, v_max, 1152, nv)
    bermudan = PUT | {"exercise": "bermudan", "exercise_times": _every(0.125, 4)}
    european = Formula("3/2 transform") if name == "3/2-n" else smooth
    american = _spectral(-1.5, 1.2, min(v_max, 1), 1280, 136 if name == "varn" else 96, 256)
    # With a nonlinear drift, nothing diffuses at v = 0, and the sparse solver turns erratic on fine cells there.
    sparse = Sparse(260, v_max, corner=0.03 if name.endswith("n") else 0.01)
    return [
        Family(f"{name}-put", model | PUT | {"tol": 1e-7}, THREE, european),
        Family(f"{name}-bermudan", model | bermudan | {"tol": 1e-7}, THREE, smooth),
        Family(f"{name}-american", model | AMERICAN | {"tol": american_tol}, THREE, american),
        Family(f"{name}-up-out", model | CALL | {"upper_barrier": 130, "tol": 1e-6}, ONE, sparse),
    ]


OTHER_MODELS = [
    *_of_model("garch", kappa=2, xi=1, v_max=5),
    *_of_model("3/2-linear", kappa=2, xi=2, v_max=20),
    *_of_model("sqrn", kappa=20, xi=0.1, v_max=0.25),
    *_of_model("varn", kappa=20, xi=1, v_max=1.5, american_tol=2e-6),
    *_of_model("3/2-n", kappa=20, xi=3, v_max=3, nv=136),
]


def _of_fitted(name: str, european: object) -> list[Family]:
    terms = FITTED[name] | PUT | {"rate": 0.04, "dividend": 0.01, "maturity": 1}
    americans = (put for put in PUTS if put != "european")
    return [
        Family(f"{name}-put", terms | {"tol": 1e-8}, ONE, european),
        *(
            Family(f"{name}-{put}", terms | PUTS[put] | {"tol": 1.2e-5 if "120" in put else 1e-5}, ONE, NoRoute())
            for put in americans
        ),
    ]


FITTED_MODELS = [
    *_of_fitted("spx", FOURIER),
    *_of_fitted("dax", FOURIER),
    *_of_fitted("dax-garch", NoRoute()),  # the spectral solver is 3e-3 off the price in fitted_models
    *_of_fitted("three-halves", Formula("3/2 transform")),
]
FAMILIES = [*AMERICANS, *BERMUDANS, *BARRIERS, *EUROPEANS, *OTHER_MODELS, *LEVERAGE, *DIVIDENDS, *BARRIER_DATES]
FAMILIES += FITTED_MODELS
