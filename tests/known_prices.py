"""The exact price of a random case, where one is known."""

from barrier_formulas import black_scholes_barrier, double_knock_out

from hoadi_petsc.exact.heston import fourier_price, has_fourier_price


def exact_price(case):
    model, option, market = case.model, case.option, case.market
    if has_fourier_price(case):
        return fourier_price(model, option, market)
    if option.lower_barrier and option.upper_barrier:
        return double_knock_out(model, option, market)
    if option.has_barrier and model.xi == 0:
        return black_scholes_barrier(option, market, model.v0**0.5)
    return None
