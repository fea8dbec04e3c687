"""Moving a field to other nodes in x, with no rank holding more than its share."""

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.layout import shares


def resample_x(grid: Grid, values: Array, columns: np.ndarray, weights: Array) -> Array:
    """This rank's share of the field whose column n is the sum of weights[n] values[:, columns[n]].

    The new field has the same rows and the same layout of ranks. Collective.
    """
    comm, local = grid.x_lines.comm, columns - grid.columns.start
    weights = np.where((local >= 0) & (local < grid.shape[1]), weights, 0.0)
    local = np.clip(local, 0, grid.shape[1] - 1)
    ends = np.cumsum([0, *shares(len(columns), comm.size)])
    mine = np.empty((grid.shape[0], ends[comm.rank + 1] - ends[comm.rank]))
    for rank, (start, stop) in enumerate(zip(ends, ends[1:])):
        part = np.zeros((grid.shape[0], stop - start))
        for point in range(columns.shape[1]):
            part += weights[start:stop, point] * values[:, local[start:stop, point]]
        comm.Reduce(part, mine if rank == comm.rank else None, root=rank)
    return mine
