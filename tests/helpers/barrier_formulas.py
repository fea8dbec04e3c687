"""Barrier prices known in closed form, for tests of the solver."""

import math

import numpy as np
import QuantLib as ql

from hoadi_petsc.exact import riccati
from hoadi_petsc.problem import piecewise

MAX_TERMS = 2**21


def double_knock_out(model, option, market):
    """Heston's price for rho = 0, rate = dividend and no rebate, to 1e-9 (Lipton 2001).

    The log-spot is then a Brownian motion with drift -1/2, on the clock I of the integrated variance.
    With y = log(spot / lower barrier), the barriers a width w apart, and k = n pi / w,

        price = discount exp(y / 2) sum over n of c_n sin(k y) E exp(-(k^2 + 1/4) I / 2),

    where c_n are the sine coefficients of exp(-y / 2) payoff. Parameters may be piecewise constant.
    """
    if model.name != "heston" or any(piecewise.values(model.rho)) or market.rate != market.dividend:
        raise ValueError("the sine series needs the heston model with rho = 0 and rate = dividend.")
    if not (option.lower_barrier and option.upper_barrier) or option.knock != "out":
        raise ValueError("the sine series needs a knock-out with two barriers.")
    if option.rebate or option.exercise != "european":
        raise ValueError("the sine series needs european exercise and no rebate.")
    if option.is_breached_at(market.spot):
        return 0.0

    def decay(k):
        level, loading = riccati.exponents(model, option.maturity, 0.5 + 1j * k)
        return np.exp((level + model.v0 * loading).real)

    width = math.log(option.upper_barrier / option.lower_barrier)
    counts = 2 ** np.arange(4, MAX_TERMS.bit_length())
    enough = counts[decay(counts * math.pi / width) < 1e-16]
    if not enough.size:
        raise ValueError(f"the variance is too small for a sine series of {MAX_TERMS:,} terms.")
    k = np.arange(1, enough[0] + 1) * math.pi / width
    y = math.log(market.spot / option.lower_barrier)
    series = np.sum(_sine_coefficients(option, width, k) * np.sin(k * y) * decay(k))
    return math.exp(y / 2 - market.interest(0, option.maturity)) * float(series)


def _sine_coefficients(option, width, k):
    start, end = 0.0, width
    if option.payoff != "cash":
        kink = min(max(math.log(option.strike / option.lower_barrier), 0.0), width)
        start, end = (kink, width) if option.payoff.endswith("call") else (0.0, kink)

    def of_exponential(power):
        rate = power + 1j * k
        return 2 / width * ((np.exp(rate * end) - np.exp(rate * start)) / rate).imag

    if not option.is_put_or_call:
        return of_exponential(-0.5)
    call = option.lower_barrier * of_exponential(0.5) - option.strike * of_exponential(-0.5)
    return call if option.payoff == "call" else -call


def black_scholes_barrier(option, market, volatility):
    """A put or call with one barrier and constant rates, by QuantLib's AnalyticBarrierEngine.

    A knock-out's rebate is paid at the hit, a knock-in's at maturity.
    """
    if (option.lower_barrier is None) == (option.upper_barrier is None):
        raise ValueError("the formula needs exactly one barrier.")
    if not option.is_put_or_call or option.exercise != "european":
        raise ValueError("the formula needs a european put or call.")
    is_breached = option.is_breached_at(market.spot)
    if is_breached and option.knock == "out":
        return option.rebate

    # QuantLib counts whole days, so time is rescaled to make the maturity exactly one year.
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level * option.maturity, days))
        for level in (market.dividend, market.rate)
    )
    deviation = ql.BlackConstantVol(today, ql.NullCalendar(), volatility * math.sqrt(option.maturity), days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(market.spot)), dividend, rate, ql.BlackVolTermStructureHandle(deviation)
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if option.payoff == "call" else ql.Option.Put, option.strike)
    exercise = ql.EuropeanExercise(today + 365)
    if is_breached:
        contract = ql.VanillaOption(payoff, exercise)
        contract.setPricingEngine(ql.AnalyticEuropeanEngine(process))
        return contract.NPV()
    kind = getattr(ql.Barrier, ("Down" if option.lower_barrier else "Up") + option.knock.title())
    barrier = option.lower_barrier or option.upper_barrier
    contract = ql.BarrierOption(kind, barrier, option.rebate, payoff, exercise)
    contract.setPricingEngine(ql.AnalyticBarrierEngine(process))
    if math.isnan(contract.NPV()):
        raise ValueError("QuantLib's formula has no real value here, as for a rebate at too negative a rate.")
    return contract.NPV()
