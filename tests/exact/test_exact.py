"""The closed forms, each against something computed another way."""

import csv
import itertools
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
from barrier_formulas import black_scholes_barrier, double_knock_out
from scipy.integrate import quad, solve_ivp
from scipy.special import gamma
from scipy.stats import ncx2

from hoadi_petsc.errors import InputError, SolveError
from hoadi_petsc.exact import riccati
from hoadi_petsc.exact.black import black_price, implied_deviation
from hoadi_petsc.exact.filon import fourier_integrals
from hoadi_petsc.exact.heston import FourierSmiles, fourier_greeks, fourier_price, fourier_surface, has_fourier_price
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.option import PAYOFFS, Option
from hoadi_petsc.problem.problem import Problem

HOUR, DAY = 1 / 8760, 1 / 365
MODEL = Model(v0=0.04, kappa=1.5, theta=0.06, xi=0.7, rho=-0.6)
MARKET = Market(100, 0.03, 0.01)
PIECES = Model(
    v0=0.05,
    kappa=[[0.4, 3.0], [2.0, 0.8]],
    theta=[[1.0, 0.04], [2.0, 0.1]],
    xi=[[0.4, 0.3], [1.0, 1.1], [2.0, 0.6]],
    rho=[[1.0, -0.8], [2.0, 0.3]],
)
PIECES_MARKET = Market(100, [[0.4, -0.01], [2.0, 0.05]], [[1.0, 0.03], [2.0, 0.0]])
with open(Path(__file__).parents[1] / "data" / "references.csv", newline="") as table:
    ROWS = {row["id"]: row for row in csv.DictReader(table)}
EUROPEAN_ROWS = [
    name
    for name, row in ROWS.items()
    if (row["model"], row["exercise"], row["lower_barrier"], row["upper_barrier"]) == ("heston", "european", "", "")
]


def option_of(payoff, strike, maturity, **terms):
    return Option(payoff, None if payoff == "cash" else strike, maturity, **terms)


def case_of(row):
    def numbers(*names):
        return {name: float(row[name]) for name in names if row[name]}

    return (
        Model(**numbers("v0", "kappa", "theta", "xi", "rho")),
        Option(row["payoff"], **numbers("strike", "maturity", "lower_barrier", "upper_barrier")),
        Market(**numbers("spot", "rate", "dividend")),
    )


def accuracy(option):
    return 1e-11 * (option.strike if option.is_put_or_call else 1)


def precise_price(model, option, market, tilt, digits=20):
    """The textbook formula (Albrecher et al. 2007) in mpmath, on a ray tilted to damp the oscillation."""
    with mp.workdps(digits):
        v0, kappa, theta, xi, rho = map(mp.mpf, (model.v0, model.kappa, model.theta, model.xi, model.rho))
        time, strike = mp.mpf(option.maturity), mp.mpf(option.strike)
        x = mp.log(market.spot / strike) + (mp.mpf(market.rate) - market.dividend) * time
        direction = 1j * mp.expj(tilt)

        def integrand(r):
            z = 0.5 + direction * r
            with mp.extradps(60):
                b = kappa + model.lambda0 - rho * xi * z
                d = mp.sqrt(b**2 - xi**2 * z * (z - 1))
                g, decay = (b - d) / (b + d), mp.exp(-d * time)
                level = kappa * theta * ((b - d) * time - 2 * mp.log((1 - g * decay) / (1 - g)))
                exponent = z * x + (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
            return (mp.exp(exponent) * direction / (z * (1 - z) if option.is_put_or_call else z)).imag

        total, left, right = 0, 0, mp.mpf(1)
        while left < 16 or abs(integrand(left)) * left + abs(integrand(0.9 * left)) * left > 1e-16:
            part, error = mp.quad(integrand, [left, right], method="gauss-legendre", error=True, maxdegree=6)
            assert error < 1e-15 and abs(part) < 1e4, "this tilt does not suit the case"
            total, left, right = total + part / mp.pi, right, 2 * right
        prices = {
            "put": strike * (1 - total),
            "call": strike * (mp.exp(x) - total),
            "digital-put": 1 - total,
            "digital-call": total,
        }
        return float(mp.exp(-market.rate * time) * prices[option.payoff])


@pytest.mark.parametrize("name", EUROPEAN_ROWS)
def test_published_prices(name):
    model, option, market = case_of(ROWS[name])
    error = fourier_price(model, option, market) - float(ROWS[name]["reference"])
    assert abs(error) <= float(ROWS[name]["reference_tol"]) + accuracy(option)


# Name -> changes to MODEL, strike, maturity, tilt of the reference's contour.
CORNERS = {
    "one hour": ({}, 100.2, HOUR, 0),
    "one hour from no variance": ({"v0": 0, "xi": 3}, 100.001, HOUR, -0.4),
    "thirty years of xi 8": ({"xi": 8, "kappa": 0.1, "rho": -0.95}, 60, 30, -0.4),
    "fast reversion": ({"kappa": 20, "theta": 1, "v0": 1, "xi": 3}, 300, 30, 0),
    "rho -1": ({"rho": -1, "xi": 3}, 95, 1, 0.4),
    "rho 1": ({"rho": 1, "xi": 2, "kappa": 0.3}, 130, 10, -0.4),
    "no reversion": ({"kappa": 0, "v0": 1e-4, "xi": 3}, 110, 5, -0.4),
    "reversion cancelled": ({"lambda0": -1.5}, 100, 5, 0),
    "explosive drift": ({"lambda0": -2.0, "rho": 0.8}, 100, 10, 0),
    "explosive drift, tiny xi": ({"lambda0": -2.0, "xi": 1e-7}, 100, 3, 0),
    "tiny xi and kappa": ({"kappa": 1e-9, "xi": 1e-9}, 90, 1, 0),
    "far low strike": ({"xi": 3}, 0.01, 10, 0.4),
    "far high strike": ({"xi": 3, "rho": 0.7}, 1e6, 10, -0.4),
}


@pytest.mark.parametrize("payoff", ["put", "digital-call"])
@pytest.mark.parametrize("corner", CORNERS)
def test_hard_corners_against_mpmath(corner, payoff):
    changes, strike, maturity, tilt = CORNERS[corner]
    case = replace(MODEL, **changes), Option(payoff, strike, maturity), Market(100, -0.02, 0.01)
    assert abs(fourier_price(*case) - precise_price(*case, tilt)) <= accuracy(case[1])


@pytest.mark.parametrize("strike", [90, 95, 100, 150])
def test_transform_that_barely_decays(strike):
    """With rho = 1 and kappa = xi / 2, log(S_T / S) = (v_T - v0 - kappa theta T) / xi, a chi-square."""
    model, option = Model(v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=1), Option("digital-call", strike, 1)
    scale = (1 - math.exp(-0.5)) / 2
    law = ncx2(0.08, 0.04 * math.exp(-0.5) / scale, loc=-0.06, scale=scale)
    level = math.log(strike / 100)
    assert abs(fourier_price(model, option, Market(100)) - law.sf(level)) <= 1e-11
    assert fourier_greeks(model, option, Market(100))["delta"] == pytest.approx(law.pdf(level) / 100, abs=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_exponents_stay_on_the_branch_of_the_differential_equation(seed):
    random = np.random.default_rng(seed)
    ranges = {"kappa": (0, 2), "theta": (0, 1), "xi": (0, 3), "rho": (-1, 1)}
    values = {name: random.uniform(*ends, 3) for name, ends in ranges.items()}
    values["rho"][seed % 3] = (-1) ** seed
    values["xi"][1] *= seed % 4 > 0
    model = Model(v0=0.1, lambda0=-1, **{name: list(zip([2, 3, 8], each)) for name, each in values.items()})
    z = np.add.outer([0.05, 0.5, 0.95], 1j * np.array([0, 0.3, 1, 3, 10, 30])).ravel()

    def slope(_, state, kappa, theta, xi, rho):
        b = state[z.size :]
        change = xi**2 * b**2 / 2 - (kappa - 1 - rho * xi * z) * b + z * (z - 1) / 2
        return np.concatenate([kappa * theta * b, change])

    state = np.zeros(2 * z.size, complex)
    for length, *now in reversed(list(zip([2, 1, 5], *values.values()))):
        state = solve_ivp(slope, (0, length), state, "DOP853", args=now, rtol=1e-12, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(np.concatenate(riccati.exponents(model, 8, z)), state, rtol=1e-9)


@pytest.mark.parametrize("xi", [0, 1e-200, 1e-30, 1e-13])
@pytest.mark.parametrize("kappa, lambda0", [(0, 0), (2, 0), (20, 1), (1, -1), (1, -1.1)])
def test_vanishing_xi_gives_black(xi, kappa, lambda0):
    model, speed = replace(MODEL, xi=xi, kappa=kappa, lambda0=lambda0), kappa + lambda0

    def variance(t):
        return 0.04 * math.exp(-speed * t) + kappa * 0.06 * (-math.expm1(-speed * t) / speed if speed else t)

    for maturity, strike in [(HOUR, 100.1), (DAY, 50), (1, 120), (30, 100)]:
        deviation = math.sqrt(quad(variance, 0, maturity, epsabs=0, epsrel=1e-13)[0])
        black = black_price(100 * math.exp(0.02 * maturity), strike, deviation, True)
        price = fourier_price(model, Option("call", strike, maturity), MARKET)
        assert abs(price - math.exp(-0.03 * maturity) * black) <= 1e-11 * strike


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize("v0", [0, 1e-20])
def test_no_variance_pays_at_the_forward(payoff, v0):
    for strike in (90, 110):
        option = option_of(payoff, strike, 2)
        expected = math.exp(-0.06) * option.pays(100 * math.exp(0.04))
        assert abs(fourier_price(replace(MODEL, v0=v0, theta=0), option, MARKET) - expected) <= accuracy(option)


def flat_curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), rate, ql.Actual365Fixed()))


def quantlib_terms(option):
    kind = ql.Option.Call if option.payoff == "call" else ql.Option.Put
    expiry = ql.Settings.instance().evaluationDate + round(365 * option.maturity)
    return ql.PlainVanillaPayoff(kind, option.strike), ql.EuropeanExercise(expiry)


@pytest.mark.parametrize("payoff, strike", [("put", 70), ("call", 100), ("call", 140)])
def test_pieces_against_quantlib(payoff, strike):
    parameters = []
    for name in ("theta", "kappa", "xi", "rho"):
        parameters.append(ql.PiecewiseConstantParameter([0.4, 1.0], ql.NoConstraint()))
        for index, time in enumerate([0.2, 0.7, 1.5]):
            parameters[-1].setParam(index, next(value for end, value in getattr(PIECES, name) if time < end))
    curves = flat_curve((-0.01 * 0.4 + 0.05 * 1.6) / 2), flat_curve(0.03 / 2)
    model = ql.PiecewiseTimeDependentHestonModel(
        *curves, ql.QuoteHandle(ql.SimpleQuote(100)), PIECES.v0, *parameters, ql.TimeGrid([0.4, 1.0, 2.0])
    )
    option = Option(payoff, strike, 2)
    contract = ql.VanillaOption(*quantlib_terms(option))
    contract.setPricingEngine(ql.AnalyticPTDHestonEngine(model, 1e-13, 100_000))
    assert abs(fourier_price(PIECES, option, PIECES_MARKET) - contract.NPV()) <= accuracy(option)


def aged(value, time):
    """A model or market as it is seen `time` later."""
    pieces = {name: each for name, each in vars(value).items() if isinstance(each, tuple)}
    return replace(value, **{name: [(end - time, x) for end, x in each] for name, each in pieces.items()})


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize(
    "model, market",
    [(replace(MODEL, lambda0=0.4), MARKET), (replace(MODEL, xi=0), MARKET), (PIECES, PIECES_MARKET)],
)
def test_greeks_against_differences(payoff, model, market):
    option, steps = option_of(payoff, 105, 1.5), np.arange(-2, 3)
    first, second = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
    ds, dvol, dt = 0.1, 0.002, 0.001
    prices = fourier_surface(model, option, market, 100 + ds * steps, (model.v0**0.5 + dvol * steps) ** 2)
    later = [fourier_price(aged(model, t), replace(option, maturity=1.5 - t), aged(market, t)) for t in dt * steps]
    expected = {
        "delta": prices[2] @ first / ds,
        "gamma": prices[2] @ second / ds**2,
        "theta": later @ first / dt,
        "vega": first @ prices[:, 2] / dvol,
        "vanna": first @ prices @ first / (ds * dvol),
        "volga": second @ prices[:, 2] / dvol**2,
    }
    assert fourier_greeks(model, option, market) == pytest.approx(expected, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize("model", [MODEL, replace(MODEL, rho=-1, theta=0, xi=3)])
def test_surface_holds_the_single_prices(payoff, model):
    option, spots, variances = option_of(payoff, 100, 0.5), [0.01, 80, 100, 101, 1e5], [0, 1e-5, 0.1, 4]
    singles = [
        [fourier_price(replace(model, v0=v0), option, replace(MARKET, spot=spot)) for spot in spots] for v0 in variances
    ]
    surface = fourier_surface(model, option, MARKET, spots, variances)
    np.testing.assert_allclose(surface, singles, rtol=0, atol=accuracy(option))


@pytest.mark.parametrize("x", [-30, 0.01, 2])
def test_quadrature_sums_a_tail_that_grows(x):
    """Along Re z = c, sqrt(z) is the Laplace transform of x^(-3/2) / Gamma(-1/2) on x > 0."""
    values = fourier_integrals(lambda u: (np.sqrt(0.1 + 1j * u)[None], 0j * u), np.array([x]), 0.1, 1e-11)[0]
    expected = math.pi / gamma(-0.5) * np.exp(-0.1 * x) * abs(x) ** -1.5 * (x > 0)
    np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-10)


def test_raises_in_place_of_a_poor_number():
    at_the_money = Option("digital-call", 100, 1)
    with pytest.raises(SolveError, match="accuracy"):
        fourier_greeks(replace(MODEL, v0=0, theta=0), at_the_money, Market(100))
    with pytest.raises(SolveError, match="accuracy"):
        fourier_price(Model(v0=1e-30, kappa=0, theta=0, xi=1, rho=0.5), at_the_money, Market(100))
    with pytest.raises(SolveError, match="overflows"):
        fourier_price(replace(MODEL, xi=0, lambda0=-1000), at_the_money, Market(100))


@pytest.mark.parametrize(
    "model, option",
    [
        (replace(MODEL, beta=1), Option("put", 100, 1)),
        (replace(MODEL, alpha=1), Option("put", 100, 1)),
        (MODEL, Option("put", 100, 1, "american")),
        (MODEL, Option("put", 100, 1, lower_barrier=80)),
    ],
)
def test_other_problems_have_no_fourier_price(model, option):
    assert not has_fourier_price(Problem(model, option, MARKET))
    for function in (fourier_price, fourier_greeks):
        with pytest.raises(InputError, match="no Fourier price"):
            function(model, option, MARKET)


@pytest.mark.parametrize("spots, variances", [([0], [1]), ([1], [-1]), ([], [1]), ([1], [np.nan]), ("a", 1)])
def test_surface_refuses_bad_axes(spots, variances):
    with pytest.raises(InputError):
        fourier_surface(MODEL, Option("put", 100, 1), MARKET, spots, variances)


@pytest.mark.parametrize("deviation", [1e-4, 0.01, 0.3, 5])
@pytest.mark.parametrize("distance", [-30, -8, -1, 0, 0.2, 3, 30])
def test_black_and_its_inverse_out_of_the_money(deviation, distance):
    strike, sign = 100 * math.exp(distance * deviation), 1 if distance > 0 else -1
    with mp.workdps(50):
        d1 = mp.log(100 / mp.mpf(strike)) / deviation + mp.mpf(deviation) / 2
        price = float(sign * (100 * mp.ncdf(sign * d1) - strike * mp.ncdf(sign * (d1 - deviation))))
    # The two terms cancel by distance / deviation, and each magnifies rounding by 1 + distance^2.
    rounding = 1e-15 * (10 + abs(distance) * (1 + distance**2) / deviation)
    assert black_price(100, strike, deviation, sign > 0) == pytest.approx(price, rel=rounding, abs=0)
    assert implied_deviation(price, 100, strike, sign > 0) == pytest.approx(deviation, rel=1e-10, abs=0)


@pytest.mark.parametrize("strike, is_call", [(80, True), (120, False)])
def test_implied_deviation_in_the_money(strike, is_call):
    price = black_price(100, strike, 0.25, is_call)
    assert implied_deviation(price, 100, strike, is_call) == pytest.approx(0.25, rel=1e-13)
    assert implied_deviation(black_price(100, strike, 0, is_call), 100, strike, is_call) == 0
    for impossible in (19.999, max(100, strike), -1, math.inf, math.nan):
        assert implied_deviation(impossible, 100, strike, is_call) is None


@pytest.mark.parametrize(
    "model",
    [
        PIECES,
        replace(MODEL, xi=[[0.1, 2], [0.6, 0], [2, 0.5]], lambda0=0.5),
        Model(v0=0.01, kappa=1, theta=0.025, xi=1, rho=-0.9),  # a Feller ratio of 0.05
        Model(v0=1e-4, kappa=0.01, theta=1e-3, xi=6, rho=-0.99),
        replace(MODEL, v0=0.002, theta=0.001, rho=0.99, jump_intensity=0.8, jump_mean=-1, jump_std=0.1),
    ],
)
def test_all_smiles_at_once_have_the_prices_of_one_option_at_a_time(model):
    maturities, spots = (each.ravel() for each in np.meshgrid([2, DAY, 14 * DAY, 0.7], [0.5, 0.97, 1, 1.1, 3]))
    higher, lower = (replace(model, v0=model.v0 * factor) for factor in (1.001, 0.999))
    prices, by_v0 = FourierSmiles(np.log(spots), maturities).puts([model, higher, lower])
    for found, each in zip(prices, (model, higher)):
        expected = [fourier_price(each, Option("put", 1, time), Market(spot)) for time, spot in zip(maturities, spots)]
        assert found == pytest.approx(expected, abs=1e-10)
    assert by_v0[0] == pytest.approx((prices[1] - prices[2]) / (0.002 * model.v0), rel=1e-4, abs=1e-8)


def test_black_loads_neither_numpy_nor_scipy():
    path = sys.modules[black_price.__module__].__file__
    code = f"import runpy, sys; runpy.run_path({path!r}); print({{'numpy', 'scipy'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize("strike", [70, 95, 140])
def test_sine_series_against_images(payoff, strike):
    """With rho = 0 and no carry, reflecting the spot in both barriers gives the price from European ones."""
    model, market = replace(MODEL, rho=0, lambda0=0.3), Market(100, 0.02, 0.02)
    option = option_of(payoff, strike, 0.5, lower_barrier=80, upper_barrier=125)
    shifts = (125 / 80) ** (2.0 * np.arange(-9, 10))
    spots = np.concatenate([100 * shifts, 80**2 / 100 * shifts])

    def put(kind, level):
        return fourier_surface(model, Option(kind, level, 0.5), market, spots, [model.v0])[0]

    # Between the barriers the payoff is one straight line, cut off at `low` and `high`.
    kink = min(max(strike, 80), 125)
    low, high = (80, 125) if payoff == "cash" else (kink, 125) if "call" in payoff else (80, kink)
    inside = put("digital-put", high) - put("digital-put", low)
    if option.is_put_or_call:
        below = [put("put", level) + (strike - level) * put("digital-put", level) for level in (low, high)]
        inside = (below[1] - below[0]) * (1 if payoff == "put" else -1)
    images = np.repeat([1, -1], shifts.size) * np.sqrt(100 / spots) @ inside
    assert abs(double_knock_out(model, option, market) - images) <= 1e-9


def test_sine_series_against_a_published_price():
    row = ROWS["kaiserslautern-4"]
    assert abs(double_knock_out(*case_of(row)) - float(row["reference"])) <= float(row["reference_tol"])


@pytest.mark.parametrize("payoff, knock, barrier", list(itertools.product(["put", "call"], ["out", "in"], [90, 115])))
def test_black_scholes_barrier_against_the_killed_density(payoff, knock, barrier):
    maturity, volatility, rebate = 0.7071, 0.3, 2.0
    side = {"lower_barrier" if barrier < 100 else "upper_barrier": barrier}
    option = Option(payoff, 102, maturity, knock=knock, rebate=rebate, **side)
    drift, wall = 0.02 - volatility**2 / 2, math.log(barrier / 100)

    def free(y, t=maturity):
        return math.exp(-((y - drift * t) ** 2) / (2 * volatility**2 * t)) / (volatility * (2 * math.pi * t) ** 0.5)

    def alive(y):
        return (y / wall < 1) * (free(y) - math.exp(2 * drift * wall / volatility**2) * free(y - 2 * wall))

    def at_maturity(y):
        pays = option.pays(100 * math.exp(y))
        return pays * alive(y) if knock == "out" else pays * (free(y) - alive(y)) + rebate * alive(y)

    expected = math.exp(-0.03 * maturity) * quad(at_maturity, -4, 4, points=[wall, math.log(1.02)])[0]
    if knock == "out":
        expected += rebate * quad(lambda t: math.exp(-0.03 * t) * abs(wall) / t * free(wall, t), 0, maturity)[0]
    assert abs(black_scholes_barrier(option, MARKET, volatility) - expected) <= 1e-9
