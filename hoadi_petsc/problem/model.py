"""The dynamics: the paper's class of variance processes, with jumps of the spot and a leverage."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.piecewise import Parameter
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar

# The limits are far beyond any market.
_JUMP_RANGES = {"jump_intensity": (0, 1000), "jump_mean": (-5, 5), "jump_std": (0, 3)}
_POWERS = np.geomspace(1e-2, 1e4, 200)


def _checked_jumps(*values: Any) -> dict[str, float | None]:
    """From the intensity, the mean and the deviation."""
    found = {
        name: None if value is None else checks.number(name, value, *limits)
        for (name, limits), value in zip(_JUMP_RANGES.items(), values)
    }
    missing = [name for name, value in found.items() if value is None]
    if missing and any(found.values()) and found["jump_intensity"] != 0:
        raise InputError(f"jumps need {' and '.join(missing)} too. Give all of {', '.join(_JUMP_RANGES)}, or none.")
    return found


class Jumps(NamedTuple):
    """`intensity` times a year, log-spot moves by a normal amount, as in Merton (1976) and Bates (1996)."""

    intensity: float
    mean: float
    std: float

    @property
    def drift(self) -> float:
        """Of log-spot between jumps, which makes up for their mean."""
        return -self.intensity * math.expm1(self.mean + 0.5 * self.std**2)

    def exponent(self, z: Any) -> Any:
        """What a year of jumps and their drift adds to log E (S / forward)^z."""
        return self.intensity * np.expm1(z * self.mean + 0.5 * (z * self.std) ** 2) + z * self.drift

    def reach(self, time: float, depth: float) -> float:
        """Jumps and drift move log-spot farther, up or down, with a chance below exp(-depth), by Chernoff's bound."""
        with np.errstate(over="ignore"):
            return max(float(((depth + time * self.exponent(sign * _POWERS)) / _POWERS).min()) for sign in (-1, 1))


# Name -> (alpha, beta). The first name of a pair of exponents is the one we print.
NAMED_MODELS = {
    "heston": (0.0, 0.5),
    "sqr": (0.0, 0.5),
    "garch": (0.0, 1.0),
    "var": (0.0, 1.0),
    "3/2-linear": (0.0, 1.5),
    "sqrn": (1.0, 0.5),
    "varn": (1.0, 1.0),
    "3/2-n": (1.0, 1.5),
}
_ALL_BUT_ZERO = 1e-200
XI_ALIASES = ("sigma", "vol_of_vol")


def exponents_of(name: Any) -> tuple[float, float]:
    if isinstance(name, str) and name.strip() == "3/2":
        raise InputError(
            "model '3/2' is ambiguous. Choose '3/2-linear' for the drift kappa (theta - v), as in Düring "
            "and Miles, or '3/2-n' for the drift kappa v (theta - v), as in most other work."
        )
    return NAMED_MODELS[checks.choice("model", name, NAMED_MODELS)]


@dataclass(frozen=True, init=False)
class Model:
    """dv = (kappa v^alpha (theta - v) - lambda0 v) dt + xi v^beta dW2, with dW1 dW2 = rho dt.

    kappa, theta, xi and rho may be piecewise constant, as [[end time, value], ...]. With a
    `valuation_date`, the end times may be dates.
    `sigma` and `vol_of_vol` are other names for xi. The default exponents are Heston's.

    Log-spot jumps `jump_intensity` times a year, by a normal amount with `jump_mean` and `jump_std`.
    `leverage`, a `Leverage` or the path of a CSV file, multiplies the spot's volatility.
    """

    alpha: float
    beta: float
    v0: float
    kappa: Parameter
    theta: Parameter
    xi: Parameter
    rho: Parameter
    lambda0: float
    jump_intensity: float | None = None
    jump_mean: float | None = None
    jump_std: float | None = None
    leverage: Leverage | None = None

    def __init__(
        self,
        *,
        alpha: float = 0.0,
        beta: float = 0.5,
        v0: float | None = None,
        kappa: Parameter | None = None,
        theta: Parameter | None = None,
        xi: Parameter | None = None,
        rho: Parameter | None = None,
        lambda0: float = 0.0,
        valuation_date: Any = None,
        day_count: str | None = None,
        jump_intensity: float | None = None,
        jump_mean: float | None = None,
        jump_std: float | None = None,
        leverage: Any = None,
        **xi_aliases: Parameter,
    ) -> None:
        for name, value in xi_aliases.items():
            if name not in XI_ALIASES:
                known = [*self.__dataclass_fields__, *XI_ALIASES]
                raise InputError(f"unknown model parameter '{name}'.{checks.nearest(name, known)}")
            if xi is not None:
                raise InputError(f"{name} is another name for xi, which is given already. Keep one of them.")
            xi = value
        calendar = Calendar.of(valuation_date, day_count)
        # The upper limits are far beyond any market, and keep the coefficients inside a double.
        checks.assign(
            self,
            alpha=checks.number("alpha", alpha, 0, 5),
            beta=checks.number("beta", beta, 0, 5),
            v0=checks.number("v0", v0, 0, 1e4),
            kappa=piecewise.checked("kappa", kappa, 0, 1e6, calendar),
            theta=piecewise.checked("theta", theta, 0, 1e4, calendar),
            xi=piecewise.checked("xi", xi, 0, 1e4, calendar),
            rho=piecewise.checked("rho", rho, -1, 1, calendar),
            lambda0=checks.number("lambda0", lambda0, -1e6, 1e6),
            **_checked_jumps(jump_intensity, jump_mean, jump_std),
            leverage=Leverage.of(leverage),
        )

    @classmethod
    def named(cls, name: str, **parameters: Any) -> "Model":
        """One of heston (sqr), garch (var), 3/2-linear, sqrn, varn and 3/2-n."""
        alpha, beta = exponents_of(name)
        for key, fixed in (("alpha", alpha), ("beta", beta)):
            if parameters.setdefault(key, fixed) != fixed:
                raise InputError(
                    f"model '{name}' has {key} = {fixed:g}, but {key} = {parameters[key]} is given too. "
                    "Give either the model's name, or alpha and beta."
                )
        return cls(**parameters)

    @property
    def name(self) -> str | None:
        return next((name for name, pair in NAMED_MODELS.items() if pair == (self.alpha, self.beta)), None)

    @property
    def jumps(self) -> Jumps | None:
        """None if there are none, or they move nothing."""
        if not (self.jump_intensity and (self.jump_mean or self.jump_std)):
            return None
        return Jumps(self.jump_intensity, self.jump_mean or 0.0, self.jump_std or 0.0)

    @property
    def jump_drift(self) -> float:
        return self.jumps.drift if self.jumps else 0.0

    @property
    def local(self) -> Leverage | None:
        """The leverage, unless it is 1 throughout."""
        return None if self.leverage is None or self.leverage.is_one else self.leverage

    def changes(self, maturity: float) -> list[float]:
        """The times before maturity at which the variance's dynamics really change."""
        parameters = (self.kappa, self.theta, self.xi, self.rho)
        return sorted({time for value in parameters for time in piecewise.changes(value, maturity)})

    def at(self, time: float) -> "Dynamics":
        """The constant parameters that hold just after `time`."""
        now = (piecewise.value_at(value, time) for value in (self.kappa, self.theta, self.xi, self.rho))
        return Dynamics(self.alpha, self.beta, self.lambda0, *now)


@dataclass(frozen=True)
class Dynamics:
    """The variance process over a period in which no parameter changes. `v` is a number or an array."""

    alpha: float
    beta: float
    lambda0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    @property
    def feller_ratio(self) -> float:
        """2 kappa theta / xi^2 for Heston: near zero, the variance's density goes as v to this power, less one.

        It is infinite if the noise fades faster than Heston's.
        """
        square = self.volatility(_ALL_BUT_ZERO) ** 2 / _ALL_BUT_ZERO
        return 2 * self.drift(0.0) / square if square > 1e-12 else math.inf

    @property
    def reaches_zero(self) -> bool:
        """Whether the variance can: for Heston, whether Feller's condition fails."""
        return self.feller_ratio < 1

    @property
    def rebounds_from_zero(self) -> bool:
        return self.reaches_zero and self.drift(0.0) > 0

    def drift(self, v: Any) -> Any:
        return self.kappa * v**self.alpha * (self.theta - v) - self.lambda0 * v

    def volatility(self, v: Any) -> Any:
        # The last factor matters for beta = 0 only: it keeps the variance from diffusing below zero.
        return self.xi * v**self.beta * (v > 0)

    def covariance(self, v: Any) -> Any:
        """Of log-spot and variance, per unit of time."""
        return self.rho * v**0.5 * self.volatility(v)
