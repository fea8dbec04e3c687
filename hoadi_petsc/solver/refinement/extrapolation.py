"""The limit of a sequence of solves, and how far it can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array

# Differences that shrink by less than this show no convergence, and are not extrapolated.
_SLOWEST_RATIO = 1.5


class Expectation(NamedTuple):
    """What theory promises of the error in one direction."""

    order: int
    # The share of the correction that stays in doubt even when the order is seen to be right.
    doubt: float
    # An order that is removed first, which takes one more solve.
    known_order: int | None = None

    @property
    def solves(self) -> int:
        return 3 if self.known_order is None else 4


class Limit(NamedTuple):
    correction: Array  # to add to the finest value
    error: Array  # of the corrected value
    ratio: Array  # by which one more halving should divide the error


def without_order(order: int, coarse: Sequence[Array], fine: Sequence[Array]) -> list[Array]:
    """Each fine value, rid of its error of this order by the value with twice the step."""
    return [value + (value - rough) / (2**order - 1) for rough, value in zip(coarse, fine)]


def limit(values: Sequence[Array], expected: Expectation) -> Limit:
    """Richardson extrapolation of solves whose step halves, by the order observed but never above the expected.

    The error grows with the gap between the two. Where they are far apart, or the differences
    change sign, it falls back to the size of the differences themselves.
    """
    finest = values[-1]
    if expected.known_order is not None:
        values = without_order(expected.known_order, values[:-1], values[1:])
    earlier, last = values[-2] - values[-3], values[-1] - values[-2]
    hoped = 2.0**expected.order
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(last == 0, np.inf, earlier / last)
    converges = observed > _SLOWEST_RATIO
    ratio = np.where(converges, np.minimum(observed, hoped), hoped)
    correction = np.where(converges, last / (ratio - 1), 0.0)

    # The last difference can be small by chance, so the earlier one has a say in what remains.
    remaining = np.maximum(np.abs(last), np.abs(earlier) / hoped) / (hoped - 1)
    too_slow = 2 * np.abs(last) * (1 / (ratio - 1) - 1 / (hoped - 1))
    too_fast = 1.5 * remaining * np.clip(observed / hoped - 1, 0, 1)
    erratic = np.where(observed < -2, np.abs(last) + 2 * remaining, 3 * np.maximum(np.abs(last), np.abs(earlier)))
    error = np.where(converges, too_slow + too_fast, erratic) + expected.doubt * remaining

    # A coarse solve that blew up leaves the error unknown.
    known = np.isfinite(earlier + last)
    total = np.where(known, values[-1] - finest + correction, 0.0)
    return Limit(total, np.where(known, error, np.inf), ratio)
