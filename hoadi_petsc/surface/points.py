"""The points at which a surface is read."""

import zlib
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import is_same_on_all_ranks
from hoadi_petsc.text import checks


def require_same_on_all_ranks(comm: Any, spot: Any, variance: Any, quantity: str) -> None:
    """Else the ranks would add up parts of different points."""
    if comm is None:
        return
    try:
        arrays = [np.asarray(part, float) for part in (spot, variance)]
        mark: Any = [(array.shape, zlib.crc32(array.tobytes())) for array in arrays], str(quantity)
    except (TypeError, ValueError):
        mark = None  # refused later, with its own message
    if not is_same_on_all_ranks(comm, mark):
        raise InputError("the ranks asked for different points, but at() is collective. Give all the same ones.")


def checked_points(spot: Any, variance: Any, spot_nodes: Array, variance_nodes: Array) -> tuple[Array, Array]:
    """As two arrays of one shape, within the nodes."""
    try:
        spots, variances = np.broadcast_arrays(np.asarray(spot, float), np.asarray(variance, float))
    except (TypeError, ValueError):
        raise InputError(
            "spot and variance must be numbers, or arrays whose shapes broadcast together; "
            f"they are {checks.shown(spot)} and {checks.shown(variance)}."
        ) from None
    for name, values, nodes in (("spot", spots, spot_nodes), ("variance", variances, variance_nodes)):
        outside = values[~((values >= nodes[0] * (1 - 1e-13)) & (values <= nodes[-1] * (1 + 1e-13)))]
        if outside.size:
            raise InputError(
                f"{name} {outside[0]:g} is outside the surface, which covers {name} from {nodes[0]:.8g} "
                f"to {nodes[-1]:.8g}. Price again from that point, or with a wider x_range or v_range."
            )
    return spots, variances


def cell_ends(nodes: Array, points: Array) -> np.ndarray:
    """The indices of the two nodes around each point, [point, 2]."""
    return np.clip(np.searchsorted(nodes, points), 1, nodes.size - 1)[:, None] - np.arange(2)
