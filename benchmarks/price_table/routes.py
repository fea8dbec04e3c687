"""Second routes to a price. Each takes a family's rows, and gives each one's price with that price's own error."""

from dataclasses import dataclass

import mpmath as mp
import numpy as np
import QuantLib as ql
import sparse_oracle
from barrier_formulas import black_scholes_barrier, double_knock_out

from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.problem.problem import Problem
from price_table import spectral

Prices = list[tuple[float, float]]


@dataclass(frozen=True)
class NoRoute:
    """For rows that no second method reaches closely enough to confirm."""

    name = "not confirmed"

    def __call__(self, rows: list[dict]) -> Prices:
        return [(np.nan, np.nan)] * len(rows)


@dataclass(frozen=True)
class Formula:
    name: str

    def __call__(self, rows: list[dict]) -> Prices:
        return [_FORMULAS[self.name](Problem.from_dict(row)) for row in rows]


@dataclass(frozen=True)
class Spectral:
    """The rows may differ in spot and v0. Two meshes can agree by chance at one, so all get the largest change."""

    mesh: spectral.Mesh
    name = "spectral solver"

    def __call__(self, rows: list[dict]) -> Prices:
        spots, variances = np.array([(row["spot"], row["v0"]) for row in rows]).T
        fine, coarse = (
            spectral.prices(_with_exponents(rows[0]), spots, variances, mesh)
            for mesh in (self.mesh, self.mesh.coarser())
        )
        return [(float(price), float(np.abs(fine - coarse).max())) for price in fine]


@dataclass(frozen=True)
class Sparse:
    """Its error is the change from a mesh with three quarters of the nodes each way, and wider cells at a barrier."""

    n: int
    v_max: float = 4.0
    corner: float = 1e-3
    name = "sparse solver"

    def __call__(self, rows: list[dict]) -> Prices:
        return [self._price(row) for row in rows]

    def _price(self, row: dict) -> tuple[float, float]:
        terms = {name: value for name, value in _with_exponents(row).items() if name not in ("model", "exercise")}
        if "leverage" in terms:
            terms["leverage"] = Problem.from_dict(row).model.leverage
        fine = sparse_oracle.price(self.n, **terms, v_max=self.v_max, corner=self.corner)
        coarse = sparse_oracle.price(self.n * 3 // 4, **terms, v_max=0.85 * self.v_max, corner=2 * self.corner)
        return fine, abs(fine - coarse)


def _with_exponents(row: dict) -> dict:
    model = Problem.from_dict(row).model
    return row | {"alpha": model.alpha, "beta": model.beta}


def _heston(case: Problem) -> tuple[float, float]:
    return fourier_price(case.model, case.option, case.market), 1e-11 * case.price_scale


def _sine_series(case: Problem) -> tuple[float, float]:
    return double_knock_out(case.model, case.option, case.market), 1e-9


def _barrier(case: Problem) -> tuple[float, float]:
    return black_scholes_barrier(case.option, case.market, case.model.v0**0.5), 1e-12 * case.price_scale


def _three_halves(case: Problem) -> tuple[float, float]:
    """A put or call by Lewis's integral, over the transform of Carr and Sun (2007)."""
    model, option, market = case.model, case.option, case.market
    growth, forward = model.kappa * model.theta, market.spot * mp.exp((market.rate - market.dividend) * option.maturity)
    z = 2 * growth / (model.xi**2 * model.v0 * mp.expm1(growth * option.maturity))

    def integrand(u: mp.mpf) -> mp.mpf:
        p = 0.5 + (model.kappa - model.rho * model.xi * mp.mpc(0.5, u)) / model.xi**2
        a = mp.sqrt(p**2 + (u**2 + 0.25) / model.xi**2) - p
        b = 2 * (a + p) + 1
        transform = mp.gammaprod([b - a], [b]) * z**a * mp.hyp1f1(a, b, -z)
        return mp.re(mp.expj(u * mp.log(forward / option.strike)) * transform) / (u**2 + 0.25)

    ends = [0, 1, 4, 16, 32]
    while abs(integrand(ends[-1])) + abs(integrand(ends[-1] + 1)) > 1e-17:
        ends.append(ends[-1] + 32)
    integral, error = mp.quad(integrand, ends, method="gauss-legendre", error=True)
    discount, weight = mp.exp(-market.rate * option.maturity), mp.sqrt(forward * option.strike) / mp.pi
    most = forward if option.payoff == "call" else option.strike
    return float(discount * (most - weight * integral)), float(weight * error) + 1e-12 * case.price_scale


def _american(case: Problem) -> tuple[float, float]:
    """A put at a constant variance, by Andersen, Lake and Offengenden's integral equation, at two resolutions."""
    market, maturity = case.market, case.option.maturity
    # QuantLib counts whole days, so time is rescaled to make the maturity exactly one year.
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (ql.FlatForward(today, level * maturity, days) for level in (market.dividend, market.rate))
    deviation = ql.BlackConstantVol(today, ql.NullCalendar(), (case.model.v0 * maturity) ** 0.5, days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(market.spot)),
        *map(ql.YieldTermStructureHandle, curves),
        ql.BlackVolTermStructureHandle(deviation),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, case.option.strike)
    put, prices = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365)), []
    for iterations, nodes in ((32, 64), (16, 32)):
        put.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpTanhSinhIterationScheme(iterations, nodes, 1e-12)))
        prices.append(put.NPV())
    return prices[0], abs(prices[0] - prices[1])


_FORMULAS = {
    "Fourier integral": _heston,
    "3/2 transform": _three_halves,
    "sine series": _sine_series,
    "barrier formula": _barrier,
    "integral equation": _american,
}
