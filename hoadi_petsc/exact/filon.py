"""Fourier integrals over the half-line, at a cost that does not grow with the frequency.

Filon's method on panels that double in width. On each, the integrand's own mean frequency is moved into
the oscillating factor, the rest is expanded in Legendre polynomials, and these are integrated exactly:

    integral of P_n(s) exp(i t s) over [-1, 1] = 2 i^n j_n(t)                     (DLMF 10.54.2)

Panels are halved until their last coefficients are negligible.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.special import spherical_jn

from hoadi_petsc.errors import SolveError

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
# u -> factors[row, *u.shape] and exponent[*u.shape]: the integrands are factors exp(exponent).
# The factors must not oscillate, and the exponent must be continuous.
Integrand = Callable[[Real], tuple[Complex, Complex]]

_TERMS = 24
_MAX_PANELS = 2000
_MAX_HALVINGS = 20
# The share of the tolerance that one panel, or the tail, may use.
_PANEL_SHARE = 0.02
# Beyond this, a phase that is linear in u has no digits left.
_FARTHEST = 1e15
# Radians across a panel above which the tail can be summed from that panel alone.
_FAST_PHASE = 200.0
# The polynomials resolve half this many radians to rounding.
_TURN_STEP = 8.0
_MAX_KEPT_WEIGHTS = 4_000_000

_NODES = legendre.leggauss(_TERMS)[0]
# Inverting gives cleaner last coefficients than the Gauss weights do, and the error estimate reads those.
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _TERMS - 1)).T


def fourier_integrals(integrand: Integrand, x: Real, first_width: float, tolerance: float) -> Real:
    """[row, x]: the real part of the integral of exp(i u x) integrand(u) over u > 0.

    `first_width` is the distance from u = 0 to the nearest singularity. The tolerance is absolute, or
    relative to the largest panel's integral if that is above 1. Raises SolveError if it is not met.
    """
    edges = _first_edges(integrand, x, first_width, _PANEL_SHARE * tolerance)
    left, right = edges[:-1], edges[1:]
    parts, errors = _integrate_panels(integrand, x, left, right, right == edges[-1])
    allowed = tolerance * np.maximum(1, abs(parts).max(axis=1))
    total, total_error, count = np.zeros_like(allowed), np.zeros_like(allowed), left.size
    for _ in range(_MAX_HALVINGS):
        is_done = (errors <= _PANEL_SHARE * allowed[:, None]).all(axis=(0, 2))
        if (total_error + errors.sum(axis=1) <= allowed).all():
            return total + parts.real.sum(axis=1)
        total += parts[:, is_done].real.sum(axis=1)
        total_error += errors[:, is_done].sum(axis=1)
        left, right = left[~is_done], right[~is_done]
        count += left.size
        if not left.size or count > _MAX_PANELS:
            break
        middle = (left + right) / 2
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
        parts, errors = _integrate_panels(integrand, x, left, right, right == edges[-1])
    raise SolveError(
        "the Fourier integral does not reach its accuracy. The spot at maturity is too close to certain, "
        "or its density is singular at the strike. Move the strike, or keep |rho| below 1 and v0 above 0."
    )


class Transform:
    """Such integrals for one integrand after another at the same x, as a fit needs them.

    A panel's weights are dear, so they are kept. To that end the integrand's own turn is taken out in whole steps.
    """

    def __init__(self, x: Real, curves: NDArray[np.intp], first_width: float, tolerance: float) -> None:
        """An integrand has several curves, and `curves` says which belongs to each x."""
        self._x, self._curves, self._allowed = x, curves, _PANEL_SHARE * tolerance
        self._edges = first_width * 2.0 ** np.arange(np.log2(_FARTHEST / first_width))
        self._weights = lru_cache(_MAX_KEPT_WEIGHTS // (_TERMS * x.size))(self._weights_on)

    def __call__(self, integrand: Integrand) -> Real:
        """[row, x], for an exponent[curve, panel, node], and integrands that fall at least as 1 / u^2.

        The first row chooses the panels, so the others must be like it. NaN if the tolerance cannot be met.
        """
        factors, exponent = integrand(self._edges[:, None])
        matters = self._edges * (abs(factors[0]) * np.exp(exponent.real)).max(axis=(0, 2)) > self._allowed
        right = self._edges[: np.flatnonzero(matters).max(initial=0) + 2]
        left, total, count = np.append(0.0, right[:-1]), np.zeros((len(factors), self._x.size)), 0
        while left.size:
            if (count := count + left.size) > _MAX_PANELS:
                return total * np.nan
            middle, half = (left + right) / 2, (right - left) / 2
            factors, exponent = integrand(middle[:, None] + half[:, None] * _NODES)
            turns = _TURN_STEP * np.round(_own_turn(exponent) / _TURN_STEP)
            samples = factors * np.exp(exponent - 1j * turns * _NODES)
            remainders = abs(samples[0] @ _TO_COEFFICIENTS[:, -2:]).sum(axis=2).max(axis=0)
            is_rough = half * remainders > self._allowed
            for k in np.flatnonzero(~is_rough):
                weights = self._weights(middle[k], half[k], tuple(turns[:, k, 0]))
                total += np.einsum("rxn,xn->rx", samples[:, self._curves, k], weights).real
            left, right = np.append(left[is_rough], middle[is_rough]), np.append(middle[is_rough], right[is_rough])
        return total

    def _weights_on(self, middle: float, half: float, turns: tuple[float, ...]) -> Complex:
        """[x, node]."""
        moments = _moments(np.array(turns)[self._curves] + half * self._x, np.zeros(self._x.size, bool))
        return half * np.exp(1j * middle * self._x)[:, None] * (moments @ _TO_COEFFICIENTS.T)


def _own_turn(exponent: Complex) -> Real:
    """The mean change of phase over half a panel."""
    return (exponent[..., -1:] - exponent[..., :1]).imag / (_NODES[-1] - _NODES[0])


def _first_edges(integrand: Integrand, x: Real, first_width: float, negligible: float) -> Real:
    """Doubling edges, up to where the integrand stays either negligible or fast in one direction."""
    u = first_width * 2.0 ** np.arange(np.log2(_FARTHEST / first_width))
    factors, exponent = _evaluate(integrand, u)
    matters = u * abs(factors).max(axis=0) * np.exp(exponent.real) > negligible
    reach = min(np.flatnonzero(matters).max(initial=0) + 2, u.size)
    u, phase = u[:reach], exponent.imag[:reach]
    turn = np.diff(u)[:, None] * x + np.diff(phase)[:, None]
    # The second term keeps the rounding of a large phase from passing for oscillation.
    is_fast = turn * np.sign(turn[-1]) > _FAST_PHASE + 1e-13 * abs(phase[1:, None])
    last_slow = np.flatnonzero(~is_fast.all(axis=1)).max(initial=0)
    return np.concatenate([[0.0], u[: last_slow + 3]])


def _evaluate(integrand: Integrand, u: Real) -> tuple[Complex, Complex]:
    with np.errstate(all="ignore"):
        factors, exponent = integrand(u)
    if not (np.isfinite(factors).all() and np.isfinite(exponent).all()):
        raise SolveError("the Fourier integrand overflows. Raise lambda0, or shorten the maturity.")
    return factors, exponent


def _integrate_panels(
    integrand: Integrand, x: Real, left: Real, right: Real, is_last: NDArray[np.bool_]
) -> tuple[Complex, Real]:
    """Integrals and their error estimates, each [row, panel, x]. The last panel includes the tail."""
    middle, half = (left + right)[:, None] / 2, (right - left)[:, None] / 2
    factors, exponent = _evaluate(integrand, middle + half * _NODES)
    own_turn = _own_turn(exponent)
    samples = factors * np.exp(exponent - 1j * own_turn * _NODES)
    coefficients = samples @ _TO_COEFFICIENTS
    turn = own_turn + half * x
    is_open = is_last[:, None] & (abs(turn) > _TERMS)
    sums = np.einsum("rpn,pxn->rpx", coefficients, _moments(turn, is_open))

    size = abs(samples).max(axis=2, keepdims=True)
    remainder = abs(coefficients[..., -2:]).sum(axis=2, keepdims=True)
    # Oscillation damps the remainder, but only a resolved panel is known to hide no stationary point.
    damping = np.where(remainder < 1e-3 * size, 4 / np.maximum(abs(turn), 2), 2)
    lost_tail = (is_last[:, None] & ~is_open) * right[:, None] * abs(samples[..., -1:])
    rounding = np.finfo(float).eps * abs(middle * x * sums)
    return half * np.exp(1j * middle * x) * sums, half * (remainder * damping + rounding) + lost_tail


def _moments(turn: Real, is_open: NDArray[np.bool_]) -> Complex:
    """[..., n]: the integral of P_n(s) exp(i turn s) from -1 to 1, or to infinity where `is_open`.

    The latter drops the upper end's terms, which is Abel's sum of a tail that oscillates without decaying.
    """
    moments = np.empty((*turn.shape, _TERMS), complex)
    # The upward recurrence is stable only while n is below |turn|.
    is_slow = abs(turn) <= _TERMS
    orders, slow = np.arange(_TERMS), turn[is_slow][:, None]
    moments[is_slow] = 2 * np.where(slow < 0, -1j, 1j) ** orders * spherical_jn(orders, abs(slow))

    rate = 1j * turn[~is_slow]
    if rate.size:
        lower, upper = np.exp(-rate), np.where(is_open[~is_slow], 0, np.exp(rate))
        fast = [(upper - lower) / rate]
        fast.append((upper + lower - fast[0]) / rate)
        for n in range(1, _TERMS - 1):
            fast.append(fast[n - 1] - (2 * n + 1) / rate * fast[n])
        moments[~is_slow] = np.transpose(fast)
    return moments
