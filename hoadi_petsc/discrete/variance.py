"""Where the variance goes, and the mesh that follows from it. It takes the drift and the volatility as functions.

Without correlation, a put is an integral over wave numbers k of the modes (Lewis 2001)

    u_k(v, t) = E exp(-(k^2 + 1/4) / 2 * the integral of v from t to maturity).

Each solves an equation in v alone. So a dozen of them cost next to nothing on a rough grid that spans all scales,
backward for u_k and forward for the weight p_k with which an error at (v, t) reaches today's price. The scheme's error
on a mesh is then about the sum of p_k times the truncation error of u_k.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Focus
from hoadi_petsc.kernels.variance_modes import march_modes, weighted_derivatives
from hoadi_petsc.problem.model import Model

# Stands in for a variance of zero wherever a scale is needed: a volatility of 0.001 %.
_LEAST_VARIANCE = 1e-10
# The rough grid: its step in log v, its time steps, and its wave numbers, each twice the one before.
_LOG_STEP, _STEPS, _MODES = 0.35, 16, 12
# The time steps at which the error is sampled.
_SAMPLED = np.array([2, 8, 13])
# About the first cell of a fine mesh, as a share of the variance at which the nodes turn geometric.
_FIRST_CELL = 0.003
# A further term of the map changes the density of the nodes by one of these shares, and must save a part of the error.
_CHANGES, _WORTHWHILE = (-0.7, -0.4, 1.0), 0.7
# Reading a price off between the nodes errs about as diffusion does at this rate, in s, over the maturity.
_INTERPOLATION = 0.03


class VarianceLaw:
    """Until one maturity, from the lowest and the highest variance that prices are wanted at."""

    def __init__(self, model: Model, low: float, high: float, maturity: float) -> None:
        self.maturity, self._starts = maturity, (low, high)
        anchor = max(high, _LEAST_VARIANCE)
        first, last = math.log(1e-20 * min(anchor, 1) / anchor), math.log(max(1e8, 1e4 * anchor) / anchor)
        self.v = anchor * np.exp(_LOG_STEP * np.arange(first // _LOG_STEP, last // _LOG_STEP))
        self.v[0] = 0.0
        self._today = 0.5 * (_interpolation(self.v, low) + _interpolation(self.v, high))
        self._drift, self._diffusion = _coefficients(model, self.v, maturity)
        self._up, self._down = _rates(self.v, self._drift, self._diffusion, maturity / _STEPS)

        self._dwelling = self._march(np.array([0.125]), forward=True)[1:, :, 0]
        mean = max(float(self._dwelling.mean(axis=0) @ self.v), _LEAST_VARIANCE)
        self._waves = 0.5 / math.sqrt(mean * maturity) * 2.0 ** np.arange(_MODES)
        self._decays = 0.5 * (self._waves**2 + 0.25)
        self._modes = self._march(self._decays, forward=False)
        # For each mode, the constant variance that would leave as much of it today.
        left = np.minimum(_interpolation(self.v, high) @ self._modes[0], 1.0)
        self._exponents = -np.log(left)
        self._variances = np.expm1(self._exponents / _STEPS) * _STEPS / (self._decays * maturity)
        self.typical = self.variance_at(0.5)

    def variance_at(self, exponent: float) -> float:
        """The constant variance that mimics the mode of which exp(-exponent) is left. Higher ones see calmer paths."""
        return max(float(np.interp(exponent, self._exponents, self._variances)), _LEAST_VARIANCE)

    def top(self, depth: float) -> float:
        """The variance passes this about exp(-depth) times, on paths that have not lost all of the spot."""
        rarity = -np.log(self._crossings)
        return max(float(np.interp(depth, rarity, self.v)), *self._starts, self.typical)

    @cached_property
    def _crossings(self) -> Array:
        upward = (self._dwelling * self._up).sum(axis=0) + 1e-300
        return np.maximum.accumulate(upward[::-1])[::-1]

    def stay(self, variance: float) -> float:
        """How long a path lingers at a high variance."""
        return variance / max(-float(np.interp(variance, self.v, self._drift.max(axis=0))), variance / self.maturity)

    @cached_property
    def reversion(self) -> float:
        """The rate, per year, at which the drift pulls two paths together or apart, when that is fastest."""
        cells = slice(np.searchsorted(self.v, 1e-6 * self.typical), None)  # below it, differences are rounding
        slopes, weights = np.diff(self._drift[:, cells]) / np.diff(self.v[cells]), self._dwelling[:, cells][:, 1:]
        return math.sqrt(((weights * slopes**2).sum(axis=1) / weights.sum(axis=1)).max())

    @cached_property
    def noise(self) -> float:
        """The largest volatility of the variance, where that is typical."""
        return math.sqrt(2 * float(np.interp(self.typical, self.v, self._diffusion.max(axis=0))))

    def error_terms(self) -> "_Terms":
        """The weights hold the payoff's share of each mode, over the price at the money."""
        weights = self._march(self._decays, forward=True)[_SAMPLED]
        weights *= self._waves / (self._waves**2 + 0.25) * self.maturity / _SAMPLED.size
        weights /= math.sqrt(self.typical * self.maturity)
        modes, weights = (np.hstack(list(part)) for part in (self._modes[_SAMPLED], weights))
        return _Terms(self.v, modes, weights, self._drift.mean(axis=0), self._diffusion.mean(axis=0))

    def _march(self, decays: Array, forward: bool) -> Array:
        """[time, node, mode], from today to maturity."""
        u, order = np.empty((_STEPS + 1, self.v.size, decays.size)), slice(None, None, 1 if forward else -1)
        u[0] = self._today[:, None] if forward else 1.0
        up, down = (np.ascontiguousarray(rates[order]) for rates in (self._up, self._down))
        march_modes(up, down, np.outer(self.v, decays * self.maturity / _STEPS), forward, np.empty(u[:2].shape), u)
        return u[order]


variance_law = lru_cache(maxsize=64)(VarianceLaw)


def typical_variance(model: Model, maturity: float) -> float:
    """From v0: the constant variance that gives about the same price at the money."""
    return variance_law(model, model.v0, model.v0, maturity).typical


def _interpolation(v: Array, point: float) -> Array:
    """Linear weights on the nodes."""
    return np.maximum(1 - np.abs(np.arange(v.size) - np.interp(point, v, np.arange(v.size))), 0.0)


def _coefficients(model: Model, v: Array, maturity: float) -> tuple[Array, Array]:
    """Drift and diffusion, [step, node], as means over each step.

    The drift is that on the line of Lewis's integral, or the plain one if that is lower: both bound a put's error.
    """
    times, ends = np.array([0.0, *model.changes(maturity), maturity]), np.linspace(0, maturity, _STEPS + 1)[:, None]
    shares = np.maximum(np.minimum(ends[1:], times[1:]) - np.maximum(ends[:-1], times[:-1]), 0.0)
    shares /= shares.sum(axis=1, keepdims=True)
    periods = [model.at(time) for time in times[:-1].tolist()]
    drift = shares @ [now.drift(v) + 0.5 * np.minimum(now.covariance(v), 0.0) for now in periods]
    if all(now.leaves_zero for now in periods):  # also with a drift like sqrt(v), which is zero there
        drift[:, 0] = np.where(drift[:, 0] > 0, drift[:, 0], drift[:, 1])
    return drift, shares @ [0.5 * now.volatility(v) ** 2 for now in periods]


def _rates(v: Array, drift: Array, diffusion: Array, dt: float) -> tuple[Array, Array]:
    """Of jumps to the node above and below. Exponential fitting keeps them positive, and the drift exact."""
    if (drift == drift[0]).all() and (diffusion == diffusion[0]).all():
        drift, diffusion = drift[:1], diffusion[:1]
    above, below = np.diff(v, append=2 * v[-1]), np.diff(v, prepend=-v[1])
    width = 0.5 * (above + below)
    # The two flows are in the ratio exp(Péclet number), and differ by the drift.
    peclet = np.clip(drift * width / (diffusion + 1e-200), -200, 200)
    peclet[np.abs(peclet) < 1e-100] = 1e-100
    against = np.maximum(diffusion / width, np.abs(drift) / 200) * np.abs(peclet) / np.expm1(np.abs(peclet))
    up, down = (against + np.maximum(drift, 0)) * dt / above, (against + np.maximum(-drift, 0)) * dt / below
    up[:, -1] = down[:, 0] = 0.0
    return np.broadcast_to(up, (_STEPS, v.size)), np.broadcast_to(down, (_STEPS, v.size))


class _Terms(NamedTuple):
    """What the error on a mesh is made of. `modes` and `weights` are [node, mode and time]."""

    v: Array
    modes: Array
    weights: Array
    drift: Array
    diffusion: Array

    def between(self, low: float, high: float) -> "_Terms":
        """With three more nodes at each end, for the differences. The lowest takes the weight of all below it."""
        first = max(int(np.searchsorted(self.v, low)), 4)
        stop = max(int(np.searchsorted(self.v, high)), first) + 4
        cut = _Terms(*(part[first - 3 : stop] for part in self))
        weights = cut.weights.copy()
        weights[3] += self.weights[:first].sum(axis=0)
        return cut._replace(weights=weights)

    def errors(self, s: Array, slope: Array, curvature: Array, floor: float = 0.0) -> Array:
        """[map, node]: the truncation error for a step of 1 in s, from s and its first two derivatives by v.

        `floor` is added to the diffusion in s.
        """
        fifth, sixth = found = np.zeros((2, *s.shape))
        weighted_derivatives(s, self.modes, self.weights, np.empty(self.modes.shape), np.empty(self.v.size), found)
        convection = np.abs(self.drift * slope + self.diffusion * curvature)
        return convection * fifth / 30 + (self.diffusion * slope**2 + floor) * sixth / 90


class VarianceMesh(NamedTuple):
    foci: tuple[Focus, ...]  # in the root of the variance, the narrowest first
    error: float  # about that of n intervals, times n^4, as a share of the price at the money


@lru_cache(maxsize=16)
def choose_foci(laws: tuple[VarianceLaw, ...], top: float, depth: float) -> VarianceMesh:
    """The map from 0 to `top` that promises the least error for these laws, which start from the same variances.

    It is s = sum of weight asinh(sqrt(v) / width). The first term makes the nodes even in sqrt(v) below its width, and
    geometric above. Up to two more make them denser or coarser from their own widths on.
    """
    parts = [law.error_terms() for law in laws]
    terms = parts[0]._replace(modes=np.hstack([p.modes for p in parts]), weights=np.hstack([p.weights for p in parts]))
    # If the price goes as a fractional power of v, even nodes converge slowly. So what is no polynomial within the
    # first cell must be negligible.
    v = terms.v
    unresolved = np.cumsum(terms.errors(v[None], np.ones((1, v.size)), np.zeros((1, v.size)))[0] * v**4)
    smooth_below = float(v.take(np.searchsorted(unresolved, math.exp(-depth)), mode="clip"))
    widest = math.sqrt(min(smooth_below / _FIRST_CELL, 16 * min(law.typical for law in laws)))
    widths = (widest * np.exp(-_LOG_STEP * np.arange(10))).tolist()
    terms = terms.between(_FIRST_CELL * widths[-1] ** 2, top)
    y, root = np.sqrt(terms.v), math.sqrt(top)

    def best(candidates: list[tuple[Focus, ...]]) -> VarianceMesh:
        _, width, weight = np.array(candidates).transpose(2, 1, 0)[..., None]
        distance = np.hypot(y, width)
        s, slope = (weight * np.arcsinh(y / width)).sum(axis=0), (weight / distance).sum(axis=0) / (2 * y)
        curvature = -((weight / distance**3).sum(axis=0) / 2 + slope / y) / (2 * y)
        errors = terms.errors(s, slope, curvature, _INTERPOLATION / laws[0].maturity).sum(axis=1)
        errors *= (weight * np.arcsinh(root / width)).sum(axis=(0, 2)) ** 4
        return VarianceMesh(candidates[errors.argmin()], float(errors.min()))

    mesh = best([(Focus(0.0, width),) for width in widths])
    for _ in range(2):
        lowest = 2 * mesh.foci[0].width
        places = (lowest * max(root / 2 / lowest, 1) ** (np.arange(8) / 7)).tolist()
        another = best([_with_term(mesh.foci, place, change) for place in places for change in _CHANGES])
        if not another.error < _WORTHWHILE * mesh.error:
            break
        others = another.foci[1:]
        mesh = best([(Focus(0.0, width), *others) for width in widths if width < min(f.width for f in others)])
    return mesh


def _with_term(foci: tuple[Focus, ...], width: float, change: float) -> tuple[Focus, ...]:
    """The change is a share of the least density from that width on, which so stays above zero."""
    least = min(sum(f.weight for f in foci if f.width <= max(width, later.width)) for later in foci)
    return (*foci, Focus(0.0, width, change * least))
