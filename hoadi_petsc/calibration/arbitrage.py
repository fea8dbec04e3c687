"""Which quotes contradict each other, so that no model can meet them all.

As a share of the forward, a call's price is convex and falling in the strike's share, and it rises with the maturity.
So none may lie above the lower convex hull of those that mature with it or later.
"""

import numpy as np

from hoadi_petsc.calibration.objective import Target
from hoadi_petsc.discrete.mesh import Array


def in_arbitrage(target: Target, slack: float) -> list[int]:
    """The places of European quotes that are dearer than a mix of others that pays as much, and of those others.

    It must be by more than `slack` in the volatility.
    """
    black, places = target.map, np.flatnonzero(target.is_informative)
    strikes, sizes = np.exp(-black.moneyness), black.discounts * black.strikes * np.exp(black.moneyness)
    calls = target.prices / sizes + ~black.is_call * (1 - strikes)
    margins = slack * black.vegas(np.maximum(target.vols, 0.01)) / sizes
    found = set[int]()
    for maturity in np.unique(black.maturities[places]):
        is_due = black.maturities[places] == maturity
        # Cash dividends do not scale with the forward, so they leave no such order among maturities.
        others = places[is_due if target.problems[0].market.cash_dividends else black.maturities[places] >= maturity]
        hull = others[_lower_hull(strikes[others], calls[others] + margins[others])]
        due, corners = places[is_due], np.append(0.0, strikes[hull])
        for place in due[
            calls[due] - margins[due] > np.interp(strikes[due], corners, np.append(1, (calls + margins)[hull]))
        ]:
            right = int(np.searchsorted(strikes[hull], strikes[place] * (1 - 1e-12)))
            is_on_corner = right < hull.size and strikes[hull[right]] < strikes[place] * (1 + 1e-12)
            found |= {int(place), *hull[right if is_on_corner else max(right - 1, 0) : right + 1].tolist()}
    return sorted(found)


def _lower_hull(x: Array, y: Array) -> np.ndarray:
    """The places of its corners, from the point (0, 1), which is left out, to the lowest."""
    xs, ys, hull = [*x.tolist(), 0.0], [*y.tolist(), 1.0], [-1]
    for new in np.lexsort((y, x)).tolist():
        if ys[new] >= ys[hull[-1]]:
            continue
        while len(hull) > 1:
            a, b = hull[-2:]
            if (ys[b] - ys[a]) * (xs[new] - xs[a]) < (ys[new] - ys[a]) * (xs[b] - xs[a]):
                break
            hull.pop()
        hull.append(new)
    return np.array(hull[1:], dtype=int)
