"""Heston's moment function: E (S_T / forward)^z = exp(A + B v0), for 0 < Re z < 1.

Backwards from maturity, where A = B = 0 (Heston 1993),

    B' = xi^2 B^2 / 2 - b B + z (z - 1) / 2,    A' = kappa theta B,    b = kappa + lambda0 - rho xi z.

Each period of constant parameters starts from the B at which the later one ended.
"""

import math

import numpy as np

from hoadi_petsc.exact.filon import Complex, Real
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.dynamics import Dynamics
from hoadi_petsc.problem.model import Model

# Below this, xi^2 nears underflow, and xi changes no digit.
_NEGLIGIBLE_XI = 1e-100
# Taylor coefficients, highest first, of (exp(x) - 1 - x) / x^2 and of (w - log(1 + w)) / w^2.
_EXP_SERIES = [1 / math.factorial(n + 2) for n in reversed(range(18))]
_LOG_SERIES = [(-1) ** n / (n + 2) for n in reversed(range(26))]


def periods(model: Model, maturity: float) -> list[tuple[Dynamics, float, float]]:
    """The periods of constant parameters, with their starts and ends, from today on."""
    parameters = (model.kappa, model.theta, model.xi, model.rho)
    starts = sorted({0.0, *(time for each in parameters for time in piecewise.changes(each, maturity))})
    return [(model.at(start), start, end) for start, end in zip(starts, [*starts[1:], maturity])]


def exponents(model: Model, maturity: float | Real, z: Complex) -> tuple[Complex, Complex]:
    """A and B, each continuous in z. An array of maturities is broadcast against z."""
    level, loading = np.zeros_like(z), np.zeros_like(z)
    for dynamics, start, end in reversed(periods(model, float(np.max(maturity)))):
        length = np.atleast_1d(np.clip(maturity, start, end) - start)
        advance = _advance_linear if dynamics.xi < _NEGLIGIBLE_XI else _advance_quadratic
        loading, area = advance(dynamics, z, loading, length)
        level = level + dynamics.kappa * dynamics.theta * area
    return level, loading


def exponent_rate(dynamics: Dynamics, z: Complex, loading: Complex, variance: float) -> Complex:
    """A' + B' variance."""
    xi, rho = dynamics.xi, dynamics.rho
    # As a completed square, because the terms in z^2 cancel as |rho| nears 1.
    diffusion = (xi * loading + rho * z) ** 2 + (1 - rho) * (1 + rho) * z**2 - z
    return variance / 2 * diffusion + dynamics.drift(variance) * loading


def _advance_linear(dynamics: Dynamics, z: Complex, start: Complex, time: Real) -> tuple[Complex, Complex]:
    """B and its integral when xi = 0."""
    growth = np.asarray(-(dynamics.kappa + dynamics.lambda0) * time, np.complex128)
    first, second = _exp_remainders(growth)
    source = z * (z - 1) * time / 2
    area = (start * first + source * second) * time
    return start * np.exp(growth) + source * first, np.asarray(area, complex)


def _advance_quadratic(dynamics: Dynamics, z: Complex, start: Complex, time: Real) -> tuple[Complex, Complex]:
    """B and its integral, as B leaves the repelling root (b + d) / xi^2 for the attracting (b - d) / xi^2.

    The period is cut where B is equally far from both. Solving each part about its nearer root keeps the
    logarithm on its principal branch, and never subtracts a root that grows as xi falls.
    """
    xi, rho, speed = dynamics.xi, dynamics.rho, dynamics.kappa + dynamics.lambda0
    b = speed - rho * xi * z
    # d^2 = b^2 - xi^2 z (z - 1), expanded because the terms in z^2 cancel as |rho| nears 1.
    d = np.sqrt(speed**2 + xi * (xi - 2 * rho * speed) * z - xi**2 * (1 - rho) * (1 + rho) * z**2)
    is_aligned = (b * d.conj()).real >= 0
    safe_sum = np.where(is_aligned, b + d, b - d)
    small, large = z * (z - 1) / safe_sum, safe_sum / xi**2
    attracting, repelling = np.where(is_aligned, small, large), np.where(is_aligned, large, small)
    with np.errstate(divide="ignore"):
        crossing = np.clip(np.log(abs(start - attracting) / abs(start - repelling)) / d.real, 0, time)
    early_area = np.zeros_like(z)
    if crossing.any():
        start, early_area = _advance_about(repelling, -d, xi, start, crossing)
    end, late_area = _advance_about(attracting, d, xi, start, time - crossing)
    return end, early_area + late_area


def _advance_about(root: Complex, d: Complex, xi: float, start: Complex, time: Real) -> tuple[Complex, Complex]:
    """With y = start - root, E = (1 - exp(-d t)) / d and w = -xi^2 y E / 2,

    B = root + y exp(-d t) / (1 + w),    its integral = root t + y E log(1 + w) / w.
    """
    gap = start - root
    first, second = _exp_remainders(-d * time)
    span = time * first
    w = -(xi**2) / 2 * gap * span
    log_ratio, log_shortfall = _log_remainders(w)
    # The same formulas are also written as changes from the start, for a root too large to subtract.
    is_root_small = abs(root) < abs(start)
    end = np.where(is_root_small, root + gap * np.exp(-d * time) / (1 + w), start - gap * (w + d * span) / (1 + w))
    area = np.where(
        is_root_small,
        root * time + gap * span * log_ratio,
        start * time - gap * (d * time**2 * second + span * log_shortfall),
    )
    return end, area


def _exp_remainders(x: Complex) -> tuple[Complex, Complex]:
    """(exp(x) - 1) / x and (exp(x) - 1 - x) / x^2."""
    is_small = abs(x) < 1
    series = _series(_EXP_SERIES, x, is_small)
    large = np.where(is_small, 1, x)
    first = (np.exp(large) - 1) / large
    return np.where(is_small, 1 + x * series, first), np.where(is_small, series, (first - 1) / large)


def _log_remainders(w: Complex) -> tuple[Complex, Complex]:
    """log(1 + w) / w, and one minus that. NumPy's log1p loses the digits of a small complex number."""
    is_small = abs(w) < 0.25
    series = w * _series(_LOG_SERIES, w, is_small)
    large = np.where(is_small, 1, w)
    ratio = np.log(1 + large) / large
    return np.where(is_small, 1 - series, ratio), np.where(is_small, series, 1 - ratio)


def _series(coefficients: list[float], x: Complex, is_wanted: np.ndarray) -> Complex:
    """The polynomial where it is wanted, and zero elsewhere."""
    values = np.zeros_like(x)
    values[is_wanted] = np.polyval(coefficients, x[is_wanted])
    return values
