"""American options by QuantLib's finite-difference engines. Times must be whole days of 360 a year."""

import QuantLib as ql


def quantlib_american(case, steps, nx, nv):
    """With cash dividends, jumps or exercise_from."""
    model, market, option, days = case.model, case.market, case.option, ql.Actual360()
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2020)

    def day(time):
        return today + round(360 * time)

    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (market.rate, market.dividend))
    heston = (
        *curves,
        ql.QuoteHandle(ql.SimpleQuote(market.spot)),
        model.v0,
        model.kappa,
        model.theta,
        model.xi,
        model.rho,
    )
    payments = market.cash_dividends or ()
    dividends = ql.DividendVector([day(time) for time, _ in payments], [amount for _, amount in payments])
    if model.jumps:
        engine = ql.FdBatesVanillaEngine(
            ql.BatesModel(ql.BatesProcess(*heston, *model.jumps)), dividends, steps, nx, nv
        )
    else:
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(ql.HestonProcess(*heston)), dividends, steps, nx, nv)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if option.payoff == "put" else ql.Option.Call, option.strike)
    american = ql.VanillaOption(payoff, ql.AmericanExercise(day(option.exercise_from or 0), day(option.maturity)))
    american.setPricingEngine(engine)
    return american.NPV()
