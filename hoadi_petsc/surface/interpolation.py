"""Local polynomial interpolation on uneven nodes, with derivatives."""

import math
from collections.abc import Callable

import numpy as np

from hoadi_petsc.discrete.mesh import Array

# Four orders above the scheme's, so that reading a value off does not spoil extrapolation.
POINTS = 8

Weights = Callable[[Array, Array, int], tuple[np.ndarray, Array]]


def local_weights(nodes: Array, targets: Array, points: int = POINTS) -> tuple[np.ndarray, Array]:
    """The nodes around each target, [target, point], and their weights, [derivative 0..2, target, point]."""
    points = min(points, nodes.size)
    # The nudge keeps a target that lies on a node from changing cells with the last bit of rounding.
    cell = np.floor(np.interp(targets, nodes, np.arange(nodes.size)) + 1e-6).astype(np.intp)
    indices = np.clip(cell + 1 - points // 2, 0, nodes.size - points)[:, None] + np.arange(points)
    near = nodes[indices]
    # Each Lagrange polynomial is a product of linear factors; carry its first three Taylor terms.
    gaps = near[None] - near.T[:, :, None]
    own = gaps == 0
    slopes = ~own / np.where(own, 1.0, gaps)
    values = np.where(own, 1.0, (targets - near.T)[:, :, None] * slopes)
    taylor = np.zeros((3, *near.shape))
    taylor[0] = 1.0
    for value, slope in zip(values, slopes):
        raised = taylor[:2] * slope
        taylor *= value
        taylor[1:] += raised
    taylor[2] *= 2
    return indices, taylor


def stretched_weights(
    nodes: Array,
    targets: Array,
    width: float | None = None,
    points: int = POINTS,
    weights: Weights = local_weights,
    jumps_at_first: bool = False,
) -> tuple[np.ndarray, Array]:
    """As `local_weights`, for polynomials in s = asinh((node - first node)/width).

    By default, the width is the one that makes the first three nodes even in s. If the function `jumps_at_first`, that
    node serves only itself.
    """
    if width is None:
        first, second = nodes[1:3] - nodes[0]
        width = first / math.sqrt(max((0.5 * second / first) ** 2 - 1, 1e-16))  # even nodes: s is all but linear
    rise = targets - nodes[0]
    s, wanted = np.arcsinh((nodes - nodes[0]) / width), np.arcsinh(rise / width)
    if jumps_at_first:
        indices, found = weights(s[1:], np.maximum(wanted, s[1]), points)
        indices = indices + (rise > 0)[:, None]
    else:
        indices, found = weights(s, wanted, points)
    value, by_s, twice_by_s = found
    slope = 1 / np.hypot(rise, width)[:, None]
    return indices, np.array([value, slope * by_s, slope**2 * (twice_by_s - rise[:, None] * slope * by_s)])
