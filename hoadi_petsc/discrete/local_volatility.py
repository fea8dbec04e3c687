"""The leverage on the mesh."""

import numpy as np

from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.transfer import averaging
from hoadi_petsc.problem.leverage import Leverage


def leverage_at_nodes(leverage: Leverage, piece: int, x: Axis, reference_spot: float) -> Array:
    """It has a kink where the table ends, so there its logarithm is averaged."""
    spots, _ = leverage.pieces[piece]
    origin = np.log(reference_spot)
    points, averages = averaging(x, np.log([spots[0], spots[-1]]) - origin)
    return np.exp(averages @ leverage.log_at(piece, points + origin))
