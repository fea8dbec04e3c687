"""Lognormal jumps of the spot, as in Merton (1976) and Bates (1996)."""

import math
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.text import checks

# The limits are far beyond any market.
_RANGES = {"jump_intensity": (0, 1000), "jump_mean": (-5, 5), "jump_std": (0, 3)}
_POWERS = np.geomspace(1e-2, 1e4, 200)


def checked(*values: Any) -> dict[str, float | None]:
    """From the intensity, the mean and the deviation."""
    found = {
        name: None if value is None else checks.number(name, value, *limits)
        for (name, limits), value in zip(_RANGES.items(), values)
    }
    missing = [name for name, value in found.items() if value is None]
    if missing and any(found.values()) and found["jump_intensity"] != 0:
        raise InputError(f"jumps need {' and '.join(missing)} too. Give all of {', '.join(_RANGES)}, or none.")
    return found


class Jumps(NamedTuple):
    """`intensity` times a year, log-spot moves by a normal amount."""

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
