"""Black's formula and its inverse. Prices are undiscounted; a deviation is volatility x sqrt(maturity)."""

# Every `hoadi price` runs this, and importing SciPy or NumPy costs far more than the whole inversion.
import itertools
import math

# No price that a double can tell from its bounds has a deviation outside these.
_LEAST_DEVIATION = 1e-300
_MOST_DEVIATION = 200.0
_NEWTON_STEPS = 20


def black_price(forward: float, strike: float, deviation: float, is_call: bool) -> float:
    """F N(d1) - K N(d2) for a call, with d1, d2 = log(F / K) / deviation +- deviation / 2 (Black 1976)."""
    return _intrinsic(forward, strike, is_call) + _time_value(forward, strike, deviation)


def implied_deviation(price: float, forward: float, strike: float, is_call: bool) -> float | None:
    """The deviation that gives this price: zero at the intrinsic value, None if there is none."""
    time_value = price - _intrinsic(forward, strike, is_call)
    if not (time_value >= 0 and price < (forward if is_call else strike)):
        return None
    if time_value == 0:
        return 0.0
    # Newton's method on the logarithms takes about six steps. Bisection stands in where vega underflows.
    low, high = _LEAST_DEVIATION, _MOST_DEVIATION
    distance, smaller = abs(math.log(forward) - math.log(strike)), min(forward, strike)
    depth = max(math.log(smaller) - math.log(time_value), 0.0)
    deviation = min(max(distance / math.sqrt(1 + 2 * depth) + time_value / smaller, low), high)
    for attempt in itertools.count():
        value = _time_value(forward, strike, deviation)
        low, high = (deviation, high) if value < time_value else (low, deviation)
        d1 = deviation / 2 - distance / deviation
        slope = deviation * smaller * math.exp(-d1 * d1 / 2) / math.sqrt(2 * math.pi)
        step = math.inf
        if value > 0 and slope > 0 and attempt < _NEWTON_STEPS:
            step = math.log(max(time_value / value, _LEAST_DEVIATION)) * value / slope
        if abs(step) < 1e-9:
            return deviation * math.exp(step)
        deviation *= math.exp(min(step, 700))
        if not low < deviation < high and not low < (deviation := math.sqrt(low) * math.sqrt(high)) < high:
            break
    return high


def _intrinsic(forward: float, strike: float, is_call: bool) -> float:
    return max(forward - strike if is_call else strike - forward, 0.0)


def _time_value(forward: float, strike: float, deviation: float) -> float:
    """The price of whichever of put and call is out of the money."""
    if deviation == 0:
        return 0.0
    low, high = sorted((forward, strike))
    centre = -math.log1p((high - low) / low) / deviation
    d1, d2 = centre + deviation / 2, centre - deviation / 2
    if d2 < -1:
        return max(low * _normal(d1) - high * _normal(d2), 0.0)
    # Near the money both probabilities are close to 1/2, and erf keeps the digits of their difference.
    between = (math.erf(d1 / math.sqrt(2)) - math.erf(d2 / math.sqrt(2))) / 2
    return max(low * between - (high - low) * _normal(d2), 0.0)


def _normal(d: float) -> float:
    return math.erfc(-d / math.sqrt(2)) / 2
