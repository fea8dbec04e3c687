"""QuantLib's finite-difference Heston engine with its Hundsdorfer-Verwer scheme, on our problems."""

import time

import QuantLib as ql

from hoadi_petsc.problem.problem import Problem


def quantlib_price(problem: Problem, nx: int, nv: int, steps: int) -> tuple[float, float]:
    """The price of a European put, and the seconds it took. The maturity must be whole days of 360 a year."""
    model, market, option = problem.model, problem.market, problem.option
    today = ql.Date(1, 1, 2020)
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, value, ql.Actual360()))
        for value in (market.rate, market.dividend)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(market.spot))
    process = ql.HestonProcess(rate, dividend, spot, model.v0, model.kappa, model.theta, model.xi, model.rho)
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, option.strike), ql.EuropeanExercise(today + round(360 * option.maturity))
    )
    scheme = ql.FdmSchemeDesc.Hundsdorfer()
    put.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), steps, nx, nv, 0, scheme))
    started = time.perf_counter()
    return put.NPV(), time.perf_counter() - started
