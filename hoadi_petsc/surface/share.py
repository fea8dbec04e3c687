"""A field over variance and spot that may be spread over ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel.blocks import fetch_block, private


@dataclass(frozen=True)
class Share:
    """The block of a [variance, spot] array that this rank holds. With no `comm`, it is the whole."""

    values: Array
    rows: slice
    columns: slice
    comm: Any = None

    @classmethod
    def whole(cls, values: Array) -> "Share":
        return cls(values, slice(0, values.shape[0]), slice(0, values.shape[1]))

    @classmethod
    def nothing(cls, comm: Any = None) -> "Share":
        return cls(np.empty((0, 0)), slice(0, 0), slice(0, 0), comm)

    def gather(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The values at these global indices, which broadcast together. Collective."""
        if self.comm is None:
            return self.values[rows, columns]
        rows, columns = np.broadcast_arrays(rows - self.rows.start, columns - self.columns.start)
        mine = (rows >= 0) & (rows < self.values.shape[0]) & (columns >= 0) & (columns < self.values.shape[1])
        found = np.zeros(rows.shape)
        found[mine] = self.values[rows[mine], columns[mine]]
        return self.comm.allreduce(found)

    def block(self, rows: slice, columns: slice) -> Array:
        """The values in a rectangle of each rank's own choosing. Collective."""
        if self.comm is None:
            return self.values[rows, columns]
        return fetch_block(private(self.comm), self.values, (self.rows, self.columns), (rows, columns))
