"""European prices under Heston's model, or Bates's, by Fourier inversion, which shares nothing with the PDE.

With x = log(forward / strike), M(z) = E (S_T / forward)^z and z = c + i u for any 0 < c < 1 (Lewis 2001),

    E min(S_T / strike, 1) = 1/pi Re integral over u > 0 of exp(z x) M(z) / (z (1 - z)),
    P(S_T > strike)        = 1/pi Re integral over u > 0 of exp(z x) M(z) / z.

Prices are good to 1e-11 of the strike (of the payout, for digitals), or SolveError is raised. A price
above 1e4 strikes is limited by its own rounding instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hoadi_petsc.errors import InputError
from hoadi_petsc.exact import riccati
from hoadi_petsc.exact.filon import Complex, Real, Transform, fourier_integrals
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.market import Dividends, Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.option import Option
from hoadi_petsc.problem.problem import Problem

# Of the integrals, which are then multiplied by exp(c x) / pi, at most 2.4.
_PRICE_TOLERANCE = 1e-12
_GREEK_TOLERANCE = 1e-10
_SMILE_TOLERANCE = 1e-10
# Payoff -> its parts, in strikes for puts and calls: (cash, spot, the integral).
_PARTS = {
    "put": (1, 0, -1),
    "call": (0, 1, -1),
    "digital-put": (1, 0, -1),
    "digital-call": (0, 0, 1),
    "cash": (1, 0, 0),
}


def has_fourier_price(problem: Problem) -> bool:
    is_plain = not (problem.option.is_path_dependent or problem.option.has_formula)
    return problem.model.name == "heston" and is_plain and problem.scales_with_spot


def fourier_price(model: Model, option: Option, market: Market) -> float:
    _require_fourier_price(model, option, market)
    return float(_prices(model, option, market, np.array([market.spot]), model.v0)[0])


def fourier_surface(model: Model, option: Option, market: Market, spots: ArrayLike, variances: ArrayLike) -> Real:
    """Prices as [variance, spot]. `market.spot` and `model.v0` are not used."""
    _require_fourier_price(model, option, market)
    spot_axis, variance_axis = _axis("spots", spots), _axis("variances", variances)
    if spot_axis.min() <= 0 or variance_axis.min() < 0:
        raise InputError(
            f"spots must be above zero and variances zero or more, but the least are {spot_axis.min():g} "
            f"and {variance_axis.min():g}."
        )
    return np.array([_prices(model, option, market, spot_axis, variance) for variance in variance_axis])


def fourier_greeks(model: Model, option: Option, market: Market) -> dict[str, float]:
    """theta is per year of calendar time. vega, vanna and volga are per unit of sqrt(v0).

    Under the integral, d/dx is a factor z, d/dv0 a factor B, and d/dt follows from the Riccati equations.
    """
    _require_fourier_price(model, option, market)
    spot, v0, now = market.spot, model.v0, model.at(0.0)

    def factors(z: Complex, loading: Complex) -> list[Complex]:
        by_root = 2 * math.sqrt(v0) * loading
        ageing = -riccati.exponent_rate(now, z, loading, v0) - market.carry_rate(0.0) * z - _of_jumps(model, z)
        return [np.ones_like(z), z, z * (z - 1), ageing, by_root, z * by_root, 2 * loading + by_root**2]

    cash, asset, sign = _discounted_parts(option, market)
    integrals = np.zeros(7)
    if option.payoff != "cash":
        x = _log_moneyness(option, market, np.array([spot]))
        integrals = sign * _invert(model, option, x, v0, factors, _GREEK_TOLERANCE)[:, 0]
    level, slope, convexity, ageing, vega, vega_slope, volga = map(float, integrals)
    rate, dividend = piecewise.value_at(market.rate, 0.0), piecewise.value_at(market.dividend, 0.0)
    return {
        "delta": asset + slope / spot,
        "gamma": convexity / spot**2,
        "theta": rate * (cash + level) + dividend * asset * spot + ageing,
        "vega": vega,
        "vanna": vega_slope / spot,
        "volga": volga,
    }


class FourierSmiles:
    """Puts of many strikes and maturities at once, for one model after another. Prices are in discounted strikes."""

    def __init__(self, moneyness: Real, maturities: Real) -> None:
        """`moneyness` is log(forward / strike)."""
        self._maturities, curves = np.unique(maturities, return_inverse=True)
        self._transform = Transform(moneyness, curves, 0.5, _SMILE_TOLERANCE)
        self._sizes = np.exp(moneyness / 2) / math.pi

    def puts(self, models: Sequence[Model]) -> tuple[Real, Real]:
        """Prices and their derivatives by v0, as [model, put], or NaN. The models must be near the first."""
        maturities = self._maturities[:, None, None]

        def integrand(u: Real) -> tuple[Complex, Complex]:
            z, solved, exponents, loadings = 0.5 + 1j * u, {}, list[Any](), []
            for model in models:
                if (key := (model.kappa, model.theta, model.xi, model.rho, model.lambda0)) not in solved:
                    solved[key] = riccati.exponents(model, maturities, z)
                level, loading = solved[key]
                exponents.append(level + model.v0 * loading + maturities * _of_jumps(model, z))
                loadings.append(loading)
            ratios = np.exp(np.array(exponents) - exponents[0]) / (0.25 + u * u)
            return np.concatenate([ratios, ratios * loadings]), exponents[0]

        with np.errstate(all="ignore"):
            integrals, by_v0 = np.split(self._sizes * self._transform(integrand), 2)
        return 1 - integrals, -by_v0


def _require_fourier_price(model: Model, option: Option, market: Market) -> None:
    if not has_fourier_price(Problem(model, option, market)):
        raise InputError(
            "there is no Fourier price for this problem. It needs the heston model (alpha 0, beta 1/2), "
            "european exercise, and no barrier, formula, cash dividend or leverage."
        )


def _axis(name: str, values: ArrayLike) -> Real:
    try:
        axis = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        axis = np.empty(0)
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise InputError(f"{name} must be a flat list of one or more finite numbers.")
    return axis


def _prices(model: Model, option: Option, market: Market, spots: Real, variance: float) -> Real:
    cash, asset, sign = _discounted_parts(option, market)
    if option.payoff == "cash":
        return np.full(spots.shape, cash)
    x = _log_moneyness(option, market, spots)
    moves = variance or model.jumps or any(now.kappa * now.theta for now, *_ in riccati.periods(model, option.maturity))
    if not moves:
        # The variance stays at zero, so the spot ends at the forward.
        integral = np.exp(np.minimum(x, 0)) if option.is_put_or_call else np.heaviside(x, 0.5)
    else:
        # With negative rates, discounting magnifies the error.
        tolerance = _PRICE_TOLERANCE * min(1, 4 * math.exp(market.interest(0, option.maturity)))
        integral = _invert(model, option, x, variance, lambda z, _: [np.ones_like(z)], tolerance)[0]
    return np.maximum(cash + asset * spots + sign * integral, 0.0)


def _discounted_parts(option: Option, market: Market) -> tuple[float, float, float]:
    """The price is the first, plus the second times the spot, plus the third times the integral."""
    cash, asset, sign = _PARTS[option.payoff]
    unit = option.strike if option.strike and option.is_put_or_call else 1.0
    unit *= math.exp(-market.interest(0, option.maturity))
    return (
        cash * unit,
        asset * math.exp(_carry(option, market) - market.interest(0, option.maturity)),
        sign * unit,
    )


def _log_moneyness(option: Option, market: Market, spots: Real) -> Real:
    assert option.strike is not None
    # A digital close to expiry would magnify the rounding of spot / strike.
    distance = np.log1p(abs(spots - option.strike) / np.minimum(spots, option.strike))
    return np.copysign(distance, spots - option.strike) + _carry(option, market)


def _carry(option: Option, market: Market) -> float:
    return Dividends(market, option.maturity).carry(0, option.maturity)


def _of_jumps(model: Model, z: Complex) -> Complex:
    return model.jumps.exponent(z) if model.jumps else np.zeros_like(z)


def _invert(
    model: Model,
    option: Option,
    x: Real,
    variance: float,
    factors: Callable[[Complex, Complex], list[Complex]],
    tolerance: float,
) -> Real:
    """[factor, x]: the payoff's integral, with each of factors(z, B) under it."""
    # For far strikes, c moves towards a pole so that exp(c x) stays within e^2 of min(1, exp(x)).
    margin = 2 / max(abs(x.max()), 4)
    c = margin if x.max() > 0 else 1 - margin

    def integrand(u: Real) -> tuple[Complex, Complex]:
        z = c + 1j * u
        level, loading = riccati.exponents(model, option.maturity, z)
        poles = z * (1 - z) if option.is_put_or_call else z
        return np.array(factors(z, loading)) / poles, level + variance * loading + option.maturity * _of_jumps(model, z)

    return np.exp(c * x) / math.pi * fourier_integrals(integrand, x, margin, tolerance)
