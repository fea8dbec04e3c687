"""Knock-outs that are watched on dates, by a Fourier series in log-spot. It shares no code with the product.

Between two dates each mode has its own equation in v, which differences and a matrix exponential solve. On a date
the series is cut off at the barriers, exactly. So no difference in x has to carry a jump along v = 0, where no
diffusion smooths it.
"""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

# The exponential is smooth in the frequency, so in each octave it is interpolated between this many.
_SAMPLES = 14
# Nodes of a difference in v. With more, the one-sided ones at the ends amplify a strong drift.
_STENCIL = 9


def _local_weights(points, point, count, lean=0):
    """For the value and its derivatives, up to `count`, from the polynomial through the nearest nodes."""
    start = np.clip(np.searchsorted(points, point) - _STENCIL // 2 + lean, 0, points.size - _STENCIL)
    near = slice(start, start + _STENCIL)
    return BarycentricInterpolator(points[near], np.eye(points.size)[near]).derivatives(point, count)


def _generator(points, width, rate, kappa, theta, xi, rho, alpha, beta):
    """As a function of z, for the mode exp(z x), and without the carry. v is width sinh(rate points)."""
    v, slope = width * np.sinh(rate * points)[:, None], width * rate * np.cosh(rate * points)[:, None]
    _, first, second = np.stack([_local_weights(points, point, 3) for point in points], axis=1)
    first = first / slope
    second = (second - rate**2 * v * first) / slope**2
    volatility = xi * v**beta * (v < v[-1])
    # Central differences damp nothing where the drift rules.
    upwind = [_local_weights(points, point, 2, 1 if below else -1)[1] for point, below in zip(points, v[:, 0] < theta)]
    along = volatility**2 / 2 * second + kappa * v**alpha * (theta - v) * upwind / slope
    mixed = rho * volatility * np.sqrt(v) * first
    return lambda z: along + z * mixed + (z * z - z) * v / 2 * np.eye(v.size)


def _octaves(generator, z, time):
    """For runs of modes: their slice, some exponentials, and the weights of those for each mode."""
    found, start = [], 0
    while start < z.size:
        part = slice(start, min(max(2 * start, _SAMPLES), z.size))
        samples, weights = z[part], np.eye(part.stop - start) if part.stop - start <= _SAMPLES else None
        if weights is None:
            logs = np.log(z[part].imag)
            nodes = logs[0] + np.ptp(logs) * (1 + np.polynomial.chebyshev.chebpts1(_SAMPLES)) / 2
            samples, weights = 1j * np.exp(nodes), BarycentricInterpolator(nodes, np.eye(_SAMPLES))(logs).T
        found.append((part, [_exponential(time * generator(sample)) for sample in samples], weights))
        if np.abs(found[-1][1][-1]).max() < 1e-10:  # higher modes do not last until the next date
            break
        start = part.stop
    return found


def _exponential(matrix):
    """Squared here, so that entries can be dropped before they underflow, which is slow."""
    squarings = int(np.log2(1 + np.abs(matrix).sum(axis=1).max() / 2))
    result = expm(matrix / 2**squarings + 1e-40)
    for _ in range(squarings):
        result = result @ result + 1e-40
    return result


def _integral(z, low, high):
    """Of exp(z x)."""
    safe = np.where(z == 0, 1, z)
    return np.where(z == 0, high - low, (np.exp(safe * high) - np.exp(safe * low)) / safe)


def _cut_off(series, low, high, period):
    """The product with the indicator of [low, high] is a convolution, which this FFT is long enough to leave exact."""
    modes = series.shape[1]
    size = fft.next_fast_len(4 * modes, real=True)
    indicator = fft.irfft(_integral(-2j * np.pi / period * np.arange(2 * modes - 1), low, high) / period, size)
    return size * fft.rfft(fft.irfft(series, size) * indicator)[:, :modes]


def price(terms, modes, n, reach, v_max):
    """`terms` are flat, by the product's names. A side with no barrier gets one, `reach` from the spot in log-spot."""
    spot, strike, v0, maturity = terms["spot"], terms.get("strike"), terms["v0"], terms["maturity"]
    low = np.log(terms["lower_barrier"] / spot) if "lower_barrier" in terms else -reach
    high = np.log(terms["upper_barrier"] / spot) if "upper_barrier" in terms else reach
    times = [0.0, *terms["barrier_times"]]
    assert np.isclose(times[-1], maturity), "the last date must be the maturity, to bound the payoff"
    gaps = np.diff(times).round(13)
    period = high - low + reach * (gaps.max() / maturity) ** 0.25  # no path gets round by the next date
    z = 2j * np.pi / period * np.arange(modes)

    if terms["payoff"] == "cash":
        payoff = _integral(-z, low, high)
    else:
        kink = np.clip(np.log(strike / spot), low, high)
        ends = (kink, high) if terms["payoff"] == "call" else (kink, low)
        payoff = spot * _integral(1 - z, *ends) - strike * _integral(-z, *ends)

    width, points = 0.3 * min(v0, terms["theta"]), (1 + np.polynomial.chebyshev.chebpts2(n + 1)) / 2
    rate = np.arcsinh(v_max / width)
    generator = _generator(
        points, width, rate, *(terms[name] for name in ("kappa", "theta", "xi", "rho", "alpha", "beta"))
    )
    octaves = lru_cache(maxsize=1)(lambda gap: _octaves(generator, z, gap))
    series = np.tile(payoff / period, (n + 1, 1))
    for count, gap in enumerate(gaps[::-1]):
        later = _cut_off(series, low, high, period) if count else series
        series = np.zeros_like(later)
        for part, exponentials, weights in octaves(gap):
            series[:, part] = sum(matrix @ later[:, part] * weight for matrix, weight in zip(exponentials, weights))
        series = series[:, : part.stop]
        series = series * np.exp(gap * ((terms["rate"] - terms["dividend"]) * z[: part.stop] - terms["rate"]))
        series = np.pad(series, ((0, 0), (0, modes - part.stop)))
    at_spot = 2 * series.real.sum(axis=1) - series[:, 0].real
    return float(_local_weights(points, np.arcsinh(v0 / width) / rate, 1)[0] @ at_spot)
