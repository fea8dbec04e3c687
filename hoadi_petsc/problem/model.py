"""The dynamics: the paper's class of variance processes, with jumps of the spot and a leverage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.dynamics import DRIFT, VOLATILITY, Dynamics, dynamics_of
from hoadi_petsc.problem.leverage import Leverage, LeverageFormula, leverage_formula, leverage_of
from hoadi_petsc.problem.parameters import checked_parameters
from hoadi_petsc.problem.piecewise import Parameter
from hoadi_petsc.problem.vocabulary import words_in
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar
from hoadi_petsc.text.formula import formula_text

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
    `leverage` multiplies the spot's volatility. It is a `Leverage`, the path of a CSV file, or a formula in spot.

    `variance_drift` and `variance_vol`, formulas in variance, kappa, theta and xi, stand in place of
    kappa v^alpha (theta - v) and xi v^beta. `parameters` are the formulas' own numbers.
    """

    alpha: float
    beta: float
    v0: float
    kappa: Parameter  # None if it is not given and the formulas do not use it, like theta and xi
    theta: Parameter
    xi: Parameter
    rho: Parameter
    lambda0: float
    jump_intensity: float | None = None
    jump_mean: float | None = None
    jump_std: float | None = None
    leverage: Leverage | str | None = None
    variance_drift: str | None = None
    variance_vol: str | None = None
    parameters: Mapping[str, float] | None = None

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
        variance_drift: str | None = None,
        variance_vol: str | None = None,
        parameters: Mapping[str, float] | None = None,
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
        own = {"variance_drift": variance_drift, "variance_vol": variance_vol}
        own = {name: None if checks.is_missing(text) else formula_text(name, text) for name, text in own.items()}
        checks.assign(self, **own, leverage=leverage_of(leverage))
        formulas = [(name, text) for name in (*own, "leverage") if isinstance(text := getattr(self, name), str)]
        checks.assign(self, parameters=checked_parameters("model", parameters, formulas))

        def optional(name: str, value: Any, high: float) -> Parameter | None:
            is_needless = name not in self._used_numbers and checks.is_missing(value)
            return None if is_needless else piecewise.checked(name, value, 0, high, calendar)

        # The upper limits are far beyond any market, and keep the coefficients inside a double.
        checks.assign(
            self,
            alpha=checks.number("alpha", alpha, 0, 5),
            beta=checks.number("beta", beta, 0, 5),
            v0=checks.number("v0", v0, 0, 1e4),
            kappa=optional("kappa", kappa, 1e6),
            theta=optional("theta", theta, 1e4),
            xi=optional("xi", xi, 1e4),
            rho=piecewise.checked("rho", rho, -1, 1, calendar),
            lambda0=checks.number("lambda0", lambda0, -1e6, 1e6),
            **_checked_jumps(jump_intensity, jump_mean, jump_std),
        )
        for time in (0.0, *self.changes(math.inf)) if self.has_own_dynamics else ():
            self.at(time).require_sound(self.v0, f", from time {time:g} on" * (time > 0))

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
        exponents = None if self.has_own_dynamics else (self.alpha, self.beta)
        return next((name for name, pair in NAMED_MODELS.items() if pair == exponents), None)

    @property
    def title(self) -> str:
        """For reports and figures."""
        return "own dynamics" if self.has_own_dynamics else self.name or f"alpha {self.alpha:g}, beta {self.beta:g}"

    @property
    def has_own_dynamics(self) -> bool:
        return bool(self.variance_drift or self.variance_vol)

    @property
    def _used_numbers(self) -> frozenset[str]:
        return words_in(self.variance_drift or DRIFT) | words_in(self.variance_vol or VOLATILITY)

    @property
    def varied(self) -> tuple[str, ...]:
        """Those of kappa, theta and xi that the dynamics use, and the parameters."""
        return *(name for name in ("kappa", "theta", "xi") if name in self._used_numbers), *(self.parameters or ())

    def scaled_volatility(self, factor: float) -> "Model":
        """With the variance's volatility times this."""
        if self.variance_vol is None and "xi" not in words_in(self.variance_drift or ""):
            pieces = [(end, factor * value) for end, value in piecewise.pieces_of(self.xi)]
            return replace(self, xi=pieces[0][1] if isinstance(self.xi, float) else pieces)
        return replace(
            self, variance_vol=f"{float(factor)!r} * ({self.variance_vol or f'xi * variance**{self.beta!r}'})"
        )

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
    def local(self) -> Leverage | LeverageFormula | None:
        """The leverage as a function, unless it is 1 throughout."""
        if isinstance(self.leverage, str):
            return leverage_formula(self.leverage, self.parameters)
        return None if self.leverage is None or self.leverage.is_one else self.leverage

    def changes(self, maturity: float) -> list[float]:
        """The times before maturity at which the variance's dynamics really change."""
        parameters = (value for value in (self.kappa, self.theta, self.xi, self.rho) if value is not None)
        return sorted({time for value in parameters for time in piecewise.changes(value, maturity)})

    def at(self, time: float) -> Dynamics:
        """The constant parameters that hold just after `time`."""
        now = (piecewise.value_at(value or 0.0, time) for value in (self.kappa, self.theta, self.xi, self.rho))
        own = self.variance_drift, self.variance_vol, self.parameters
        return dynamics_of(self.alpha, self.beta, self.lambda0, *now, *own)
