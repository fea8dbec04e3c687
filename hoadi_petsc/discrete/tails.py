"""How far variance and log-spot can travel before maturity, for any model of the class."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.model import Model

# Stands in for a variance of zero wherever a scale is needed: a volatility of 0.001 %.
_LEAST_VARIANCE = 1e-10
_MOST_VARIANCE = 1e10
_SAMPLES, _ENERGIES = np.linspace(0, 1, 160), np.geomspace(1e-2, 1e3, 12)[:, None]


@dataclass(frozen=True)
class Tails:
    mean_variance: float  # over time, along the path without noise
    peak_variance: float  # the highest point of that path
    top_variance: float  # reached with a probability of about exp(-depth)
    high_total_variance: float  # the integral of v on a path that is half as unlikely, in the exponent
    roughness: float  # the largest xi v^(beta - 1/2) at the mean variance: Heston's xi


def estimate_tails(model: Model, v0: float, maturity: float, depth: float) -> Tails:
    starts = _period_starts(model, maturity)
    mean, peak = _path_without_noise(model, v0, maturity)

    lowest = max(v0, 1e-3 * peak)
    v = lowest * (min(peak * math.exp(depth + 1), 1e3 * _MOST_VARIANCE) / lowest) ** _SAMPLES
    periods = {model.at(time) for time in starts}
    drift = reduce(np.maximum, [period.drift(v) for period in periods])
    noise = reduce(np.maximum, [period.volatility(v) for period in periods]) + 1e-8 * v / math.sqrt(maturity)
    # The action is the exponent of the probability. The logarithm is its leading factor, which is
    # all that bounds a power-law tail: a process without upward drift reaches n times its level once in n.
    rarity = _action(v, drift, noise, maturity) + np.log(np.maximum(v / peak, 1))
    top, high = (float(v.take(np.searchsorted(rarity, level), mode="clip")) for level in (depth, depth / 2))
    stay = high / max(-float(np.interp(high, v, drift)), high / maturity)
    total = mean * maturity + 0.5 * max(high - mean, 0) * stay
    roughness = max(piecewise.values(model.xi)) * mean ** (model.beta - 0.5)
    return Tails(mean, peak, top, total, roughness)


def mean_variance(model: Model, v0: float, maturity: float) -> float:
    """Over time, along the path without noise."""
    return _path_without_noise(model, v0, maturity)[0]


def low_variance(model: Model, start: float, maturity: float, depth: float) -> float:
    """How far the variance falls from `start`, until the chance times the share of the price left is exp(-depth)."""
    # At the money the price goes as the volatility, unless noise that can reach zero makes it linear there.
    power = 0.5 if model.beta >= 1 else 1.0
    fall = np.linspace(0, depth / power, 160)
    v = start * np.exp(-fall)
    periods = {model.at(time) for time in _period_starts(model, maturity)}
    # In -log v, where the noise itself drags most paths down while rare ones keep the mean up.
    drift = np.max([0.5 * (now.volatility(v) / v) ** 2 - now.drift(v) / v for now in periods], axis=0)
    noise = np.max([now.volatility(v) / v for now in periods], axis=0) + 1e-8 / math.sqrt(maturity)
    return float(v.take(np.searchsorted(_action(fall, drift, noise, maturity) + power * fall, depth), mode="clip"))


def _period_starts(model: Model, maturity: float) -> list[float]:
    parameters = (model.kappa, model.theta, model.xi)
    return sorted({0.0}.union(*(piecewise.changes(value, maturity) for value in parameters)))


@lru_cache(maxsize=64)
def _path_without_noise(model: Model, v0: float, maturity: float) -> tuple[float, float]:
    """The mean and the peak of the variance for xi = 0, by steps that are exact for Heston."""
    starts = _period_starts(model, maturity)
    times = sorted({*starts, *(maturity * (k / 16) ** 2 for k in range(17))})
    v, peak, total = v0, v0, 0.0
    for start, end in zip(times, times[1:]):
        if start in starts:
            now = model.at(start)
        dt = end - start
        speed = now.kappa * v**now.alpha
        decay = max((speed + now.lambda0) * dt, -50.0)
        later = v * math.exp(-decay) + speed * now.theta * dt * (-math.expm1(-decay) / decay if decay else 1)
        later = min(later, _MOST_VARIANCE)
        total += 0.5 * (v + later) * dt
        v, peak = later, max(peak, later)
    return max(total / maturity, _LEAST_VARIANCE), max(peak, _LEAST_VARIANCE)


def _action(v: Array, drift: Array, noise: Array, maturity: float) -> Array:
    """The least action, integral of (v' - drift)^2 / 2 noise^2, of a path from v[0] to each v.

    By Hamilton-Jacobi it is the largest, over energies E, of the integral of the momentum
    (sqrt(drift^2 + 2 E noise^2) - drift) / noise^2 over v, less E times the time allowed.
    """
    energy = _ENERGIES / maturity
    speed = np.sqrt(drift**2 + 2 * energy * noise**2)
    momentum = np.where(drift > 0, 2 * energy / (speed + np.abs(drift)), (speed - drift) / noise**2)
    climb = np.cumsum(0.5 * (momentum[:, 1:] + momentum[:, :-1]) * np.diff(v), axis=1)
    return np.concatenate([[0.0], np.maximum((climb - energy * maturity).max(axis=0), 0)])
