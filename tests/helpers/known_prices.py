"""The exact price of a random case, where one is known."""

from functools import cache

import numpy as np
import QuantLib as ql
import sparse_oracle
from barrier_formulas import black_scholes_barrier, double_knock_out

from hoadi_petsc.exact.heston import fourier_price, has_fourier_price
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.option import Option
from hoadi_petsc.problem.problem import bumped


def exact_price(case):
    model, option, market = case.model, case.option, case.market
    if has_fourier_price(case):
        return fourier_price(model, option, market)
    if option.lower_barrier and option.upper_barrier:
        return double_knock_out(model, option, market)
    if option.has_barrier and model.xi == 0:
        return black_scholes_barrier(option, market, model.v0**0.5)
    return None


def black_scholes_american_price(case):
    """By Andersen, Lake and Offengenden's integral equation. The maturity must be whole days of 360 a year."""
    market, option, days = case.market, case.option, ql.Actual360()
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2020)
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (market.dividend, market.rate))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), case.model.v0**0.5, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(market.spot)), *curves, volatility)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if option.payoff == "put" else ql.Option.Call, option.strike)
    american = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + round(360 * option.maturity)))
    american.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return american.NPV()


def sparse_price(case, sizes=(96, 128)):
    """A knock-out by the independent solver, and how far its two sizes differ."""
    names = [
        "payoff",
        "strike",
        "spot",
        "maturity",
        "rate",
        "dividend",
        "v0",
        "kappa",
        "theta",
        "xi",
        "rho",
        "lower_barrier",
        "upper_barrier",
    ]
    values, model = case.to_dict(), case.model
    # The variance's tail decays over xi^2 t / 2, where t is the shorter of the maturity and 1 / kappa.
    v_max = 5 * max(model.v0, model.theta) + 10 * model.xi**2 * min(case.option.maturity, 1 / model.kappa)
    domain = {"v_max": v_max, "reach": min(1 + 3 * (v_max * case.option.maturity) ** 0.5, 12)}
    coarse, fine = (sparse_oracle.price(n, **{name: values.get(name) for name in names}, **domain) for n in sizes)
    return fine, abs(fine - coarse)


def fourier_sensitivity(problem, name):
    return _slope(lambda moved: fourier_price(moved.model, moved.option, moved.market), 1e-14, problem, name)


def exact_sensitivity(problem, name):
    return _slope(exact_price, 1e-13, problem, name)


def black_scholes_american_sensitivity(problem, name):
    """For the rate or the dividend."""
    return _slope(black_scholes_american_price, 1e-10, problem, name, is_one_sided=True)


def _slope(pricer, noise, problem, name, is_one_sided=False):
    """Of a quartic through five prices, and how much it changes as their spacing doubles."""
    values = piecewise.values(problem.to_dict()[name])
    is_signed = name in ("rho", "rate", "dividend", "jump_mean")
    step = 2e-4 if is_signed else 2e-3 * (min(values) or 0.01)
    offsets = np.arange(-2, 3)
    if is_one_sided or (name == "rho" and max(map(abs, values)) > 0.999) or (min(values) == 0 and not is_signed):
        offsets = np.arange(5) * (-1 if name == "rho" and max(values) > 0 else 1)

    @cache
    def price(k):
        return pricer(bumped(problem, ((name, k * step),)))

    finer, coarser = (np.polyfit(ks, [price(k) - price(0) for k in ks], 4)[-2] / step for ks in (offsets, 2 * offsets))
    return finer, abs(finer - coarser) + noise * problem.price_scale / step


def replicated_price(case, parts):
    """The Fourier price of these (amount, payoff, strike), with the case's model, market and maturity."""
    options = [(amount, Option(payoff, strike, case.option.maturity)) for amount, payoff, strike in parts]
    return sum(amount * fourier_price(case.model, option, case.market) for amount, option in options)
