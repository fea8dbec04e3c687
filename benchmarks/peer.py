"""QuantLib's finite-difference Heston engines with their Hundsdorfer-Verwer scheme, on our problems."""

import time

import QuantLib as ql

from hoadi_petsc.problem.problem import Problem


def quantlib_price(problem: Problem, nx: int, nv: int, steps: int) -> tuple[float, float]:
    """A vanilla's or an up-and-out option's price, and its seconds. The maturity must be whole days of 360 a year."""
    model, market, option = problem.model, problem.market, problem.option
    today = ql.Date(1, 1, 2020)
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, value, ql.Actual360()))
        for value in (market.rate, market.dividend)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(market.spot))
    process = ql.HestonProcess(rate, dividend, spot, model.v0, model.kappa, model.theta, model.xi, model.rho)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if option.payoff == "put" else ql.Option.Call, option.strike)
    expiry = today + round(360 * option.maturity)
    exercise = ql.AmericanExercise(today, expiry) if option.exercise == "american" else ql.EuropeanExercise(expiry)
    if option.upper_barrier:
        contract = ql.BarrierOption(ql.Barrier.UpOut, option.upper_barrier, option.rebate, payoff, exercise)
    else:
        contract = ql.VanillaOption(payoff, exercise)
    engine = ql.FdHestonBarrierEngine if option.upper_barrier else ql.FdHestonVanillaEngine
    contract.setPricingEngine(engine(ql.HestonModel(process), steps, nx, nv, 0, ql.FdmSchemeDesc.Hundsdorfer()))
    started = time.perf_counter()
    return contract.NPV(), time.perf_counter() - started
