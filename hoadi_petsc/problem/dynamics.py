"""The variance process over a period in which no parameter changes. The named models are formulas too."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.curve import Curve
from hoadi_petsc.text.formula import parse

DRIFT, VOLATILITY = "kappa * variance**alpha * (theta - variance)", "xi * variance**beta"
# The variances between which a user's formulas are checked. The mesh is chosen within them.
_LOWEST, _HIGHEST = 1e-24, 1e9
_ALL_BUT_ZERO = 1e-200


@dataclass(frozen=True)
class Dynamics:
    """`v` is a number or an array."""

    alpha: float
    beta: float
    lambda0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    variance_drift: str | None = None
    variance_vol: str | None = None
    parameters: Mapping[str, float] | None = None

    @cached_property
    def _numbers(self) -> dict[str, float]:
        named = {name: getattr(self, name) for name in ("alpha", "beta", "kappa", "theta", "xi")}
        return {**named, **(self.parameters or {})}

    @cached_property
    def _own(self) -> dict[str, Curve]:
        texts = {"variance_drift": self.variance_drift, "variance_vol": self.variance_vol}
        return {
            name: Curve(name, parse(name, text).given(**self._numbers), "variance", _LOWEST, _HIGHEST)
            for name, text in texts.items()
            if text
        }

    def _evaluate(self, name: str, otherwise: str, v: Any) -> Any:
        if name not in self._own:
            return parse(name, otherwise)({"variance": v, **self._numbers})
        return np.where(v > 0, self._own[name](v), self._at_zero[name])[()]

    @cached_property
    def _at_zero(self) -> dict[str, float]:
        """The limits, which a formula like v log(v) does not give itself. An infinite one is cut off."""
        found = {}
        for name, curve in self._own.items():
            limit = abs(float(curve.formula({"variance": _ALL_BUT_ZERO})))
            found[name] = 0.0 if limit < 1e-12 else float(curve(_LOWEST if limit < 1e6 else 1e-12))
        return found

    def drift(self, v: Any) -> Any:
        return self._evaluate("variance_drift", DRIFT, v) - self.lambda0 * v

    def volatility(self, v: Any) -> Any:
        # The last factor keeps the variance from diffusing below zero, as it would with beta = 0.
        return self._evaluate("variance_vol", VOLATILITY, v) * (v > 0)

    def covariance(self, v: Any) -> Any:
        """Of log-spot and variance, per unit of time."""
        return self.rho * v**0.5 * self.volatility(v)

    @cached_property
    def kinks(self) -> Any:
        """The variances at which the drift or the volatility is not smooth."""
        return np.array(sorted({each.place for curve in self._own.values() for each in curve.breaks}))

    @cached_property
    def lift(self) -> float:
        """The drift at zero."""
        return float(self.drift(0.0))

    @cached_property
    def leaves_zero(self) -> bool:
        """Whether the drift lifts the variance from there in a finite time, as sqrt(v) does and v does not."""
        if self.lift > 0 or not self.variance_drift:
            return self.lift > 0
        low, high = self.drift(np.array([_LOWEST, 1e4 * _LOWEST]))
        return bool(0 < high < 1e4**0.9 * low)

    @cached_property
    def escape_rate(self) -> float:
        """If it stays at zero: how fast its logarithm rises from just above."""
        v = 1e-12
        return 0.0 if self.leaves_zero else float(self.drift(v) / v - 0.5 * (self.volatility(v) / v) ** 2)

    @cached_property
    def feller_ratio(self) -> float:
        """2 kappa theta / xi^2 for Heston: near zero, the variance's density goes as v to this power, less one.

        It is infinite if the noise fades faster than Heston's.
        """
        least = _LOWEST if self.variance_vol else _ALL_BUT_ZERO
        square = float(self.volatility(least)) ** 2 / least
        return 2 * self.lift / square if square > 1e-9 else math.inf

    @property
    def reaches_zero(self) -> bool:
        """Whether the variance can: for Heston, whether Feller's condition fails."""
        return self.feller_ratio < 1

    @property
    def rebounds_from_zero(self) -> bool:
        return self.reaches_zero and self.lift > 0

    def require_sound(self, near: float, when: str) -> None:
        """The message names the faulty variance that is nearest to `near`, and adds `when`."""
        near = near or _LOWEST
        for curve in self._own.values():
            curve.require_finite(near, when)
        if (vol := self._own.get("variance_vol")) and (faults := vol.samples[vol.values < 0]).size:
            place = Curve.nearest(faults, near)
            raise InputError(
                f"variance_vol is {vol(place):.3g} at variance {place:.6g}{when}, but cannot be negative. "
                "Guard it with max(..., 0), or turn the sign of rho instead."
            )
        if self.lift < 0:
            raise InputError(
                f"variance_drift is {self.lift:.6g} at variance 0{when}, which leads below zero. "
                "Give a drift that is zero or more there."
            )


dynamics_of = lru_cache(maxsize=256)(Dynamics)
