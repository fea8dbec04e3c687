"""The limit of the levels' values, and how far it can be trusted. One rule serves single points and whole fields.

Arrays are [..., quantity], with the price and its Greeks.
"""

import math
import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array

# Three fits: the newest, and two to judge it by.
MOST_LEVELS = 5
# On the sum of the changes to come, whose order is only seen roughly.
_SAFETY = 1.5
# From the slowest that is allowed for, and none of them whole, since a fit removes those.
_ORDERS = np.arange(0.8, 8, 0.25)


class Neighbourhood(NamedTuple):
    """How far around a point the error is looked at."""

    spot: Array
    volatility: Array


class Caution(NamedTuple):
    """What is taken for granted about the changes from fit to fit."""

    unseen_order: float = 1.4  # assumed while there are only four levels; this is the worst that barriers show
    slowest: float = 0.0  # an order that the levels are known to have
    fastest: float = 2.0  # the error is at least what the last change leaves at this order
    # And what the change before leaves at this many orders above the last power removed, with four levels and five.
    # With four, that change is from a fit that has removed one power less, and is that much larger.
    faster: tuple[int, int] = (0, 0)
    reach: tuple[float, float] = (1.0, 1.0)  # times the neighbourhood
    growth: float = math.sqrt(2)  # of k from level to level


WARY = Caution()
# A European price whose mesh follows the forward has a clean series in h.
SMOOTH = Caution(unseen_order=3.0, fastest=3.0, faster=(4, 2))
# The same with three levels to a doubling. What their fits miss lies in v, and what they overstate in x.
CLOSE = Caution(unseen_order=3.5, fastest=3.0, faster=(10, 2), reach=(0.5, 1.5), growth=2 ** (1 / 3))


class Limit(NamedTuple):
    values: Array
    change: Array  # of each quantity, from the fit before
    error: Array  # of the price; inf if a level blew up


@lru_cache
def weights(factors: tuple[int, ...], powers: tuple[int, ...]) -> Array:
    """Of levels with these factors k, in the sum that has no error terms k^-power (Richardson extrapolation)."""
    widths = factors[-1] / np.array(factors, dtype=float)
    return np.linalg.inv(widths[:, None] ** np.array([0, *powers]))[0]


def fit(values: Sequence[Array], factors: Sequence[int], powers: tuple[int, ...]) -> Array:
    """Through the last levels. Written in differences, so that a constant stays exact."""
    count = len(powers) + 1
    coarser = zip(weights(tuple(factors[-count:]), powers), values[-count:-1])
    return values[-1] + sum(weight * (value - values[-1]) for weight, value in coarser)


def change_size(change: Array, levels: Sequence[Array], around: Neighbourhood, noise: Array | float = 0.0) -> Array:
    """The largest change of the price around each point, by Taylor's formula.

    Two fits often cross at one point, but seldom agree all around it. `noise` is what rounding puts into the Greeks.
    """
    price, delta, gamma, _, vega, _, volga = np.abs(change).transpose(-1, *range(change.ndim - 1))
    spot, volatility = around
    nearby = spot * (delta + 0.5 * spot * gamma) + volatility * (vega + 0.5 * volatility * volga)
    # Beside an exercise boundary gamma does not converge, but the price does, as the last three `levels` show.
    coarse, middle, fine = (level[..., 0] for level in levels[-3:])
    most = 0.5 * np.maximum(np.abs(middle - coarse), np.abs(fine - middle))
    return price + np.minimum(np.maximum(nearby - noise, 0.0), most)


def limit(
    values: Sequence[Array],
    factors: Sequence[int],
    powers: tuple[int, int],
    around: Neighbourhood,
    noise: Array | float = 0.0,
    caution: Caution = WARY,
) -> Limit:
    """From four or five levels, the coarsest first.

    The error is the sum of the changes still to come, at the order that they show. It is at least a share of the last
    change, and of the one before, because a change can be small by chance.
    """
    count, around = len(values), Neighbourhood(*(share * size for share, size in zip(caution.reach, around)))
    fits = last_fits(values, factors, powers)
    earlier, last = (change_size(fits[k + 1] - fits[k], values[: count - 1 + k], around, noise) for k in range(2))
    to_come = changes_to_come(earlier, last, factors, powers, caution)
    order = powers[-1] + caution.faster[count == MOST_LEVELS]
    growth = caution.growth
    error = np.fmax(last * np.maximum(to_come, 1 / (growth**caution.fastest - 1)), earlier / growth**order)
    return Limit(fits[-1], fits[-1] - fits[-2], np.where(np.isfinite(last), error, math.inf))


def growth_of(factors: Sequence[int]) -> float:
    """Of k from level to level, as a geometric mean."""
    return float((factors[-1] / factors[0]) ** (1 / (len(factors) - 1)))


def changes_to_come(
    earlier: Array, last: Array, factors: Sequence[int], powers: tuple[int, ...], caution: Caution
) -> Array:
    """Their sum, as a multiple of the `last`, at the order that these two show."""
    shrinkages, remainders = _single_powers(tuple(factors), powers)
    to_come: Array | float = np.interp(caution.unseen_order, _ORDERS, remainders)
    if len(factors) == MOST_LEVELS:
        seen = np.interp(earlier / (last + sys.float_info.min), shrinkages, remainders)
        to_come = np.where(np.isnan(earlier), to_come, seen)
    return _SAFETY * np.minimum(to_come, np.interp(caution.slowest, _ORDERS, remainders))


@lru_cache
def _single_powers(factors: tuple[int, ...], powers: tuple[int, ...]) -> tuple[Array, Array]:
    """If the error were h^order, for each of _ORDERS: the earlier change, and what is left, over the last change."""
    first, second, third = last_fits([float(k) ** -_ORDERS for k in factors], factors, powers)
    return (first - second) / (second - third), third / (second - third)


def last_fits(values: Sequence[Array], factors: Sequence[int], powers: tuple[int, ...]) -> list[Array]:
    """Before the first fit of three levels comes one of two."""
    return [fit(values[:stop], factors[:stop], powers[: stop - 1]) for stop in range(len(values) - 2, len(values) + 1)]


def rounding(size: Array, operations: int, factors: Sequence[int], powers: tuple[int, int]) -> Array:
    """What double precision leaves of values of this size, after so many steps and nodes along a line."""
    magnified = np.abs(weights(tuple(factors[-3:]), powers)).sum()
    return 4 * sys.float_info.epsilon * magnified * math.sqrt(operations) * size
