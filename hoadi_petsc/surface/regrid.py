"""One surface on the nodes of another, with no rank holding more than its share."""

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.surface.greeks import QUANTITIES
from hoadi_petsc.surface.interpolation import local_weights, stretched_weights
from hoadi_petsc.surface.surface import Surface


class Regridded:
    """`source` on this rank's nodes of `target`, less the target's slope times the spot. Making one is collective."""

    def __init__(self, source: Surface, target: Surface) -> None:
        self._spots = spots = target.spot[target.share.columns]
        variances, reference = target.variance[target.share.rows], source.problem.reference_spot
        self._slope = source.slope - target.slope
        if not target.share.values.size:
            source.share.block(slice(0, 0), slice(0, 0))
            return
        self._outside = _is_outside(variances, source.variance)[:, None], _is_outside(spots, source.spot)
        inside = np.clip(spots, *source.spot[[0, -1]])
        columns, by_x = local_weights(np.log(source.spot / reference), np.log(inside / reference))
        rows, by_v = stretched_weights(source.variance, np.clip(variances, *source.variance[[0, -1]]))
        self._block = source.share.block(*(slice(int(part.min()), int(part.max()) + 1) for part in (rows, columns)))
        self._rows, self._columns = rows - rows.min(), columns - columns.min()
        v = variances[:, None]
        self._by_v = np.array([by_v[0], 2 * np.sqrt(v) * by_v[1], 2 * by_v[1] + 4 * v * by_v[2]])  # price, vega, volga
        # [column, point, quantity], from derivatives by log-spot to delta and gamma.
        by_spot = by_x[1] / spots[:, None], (by_x[2] - by_x[1]) / spots[:, None] ** 2
        self._by_x = np.stack([by_x[0], *by_spot], axis=-1)

    def readings(self, rows: slice) -> Array:
        """[row, column, quantity] for some of this rank's rows, with no theta or vanna. NaN beyond the source."""
        lines = self._by_v[:, rows].swapaxes(0, 1) @ self._block[self._rows[rows]]
        plain, *by_volatility = (line.T[self._columns].swapaxes(1, 2) for line in lines.swapaxes(0, 1))
        found = np.zeros((len(lines), self._spots.size, len(QUANTITIES)))
        found[..., :3] = (plain @ self._by_x).swapaxes(0, 1)
        for name, near in zip(("vega", "volga"), by_volatility):
            found[..., QUANTITIES.index(name)] = (near @ self._by_x[..., :1])[..., 0].T
        found[..., 0] += self._slope * self._spots
        found[..., 1] += self._slope
        found[self._outside[0][rows] | self._outside[1]] = np.nan
        return found


def _is_outside(points: Array, nodes: Array) -> np.ndarray:
    return (points < nodes[0] * (1 - 1e-12)) | (points > nodes[-1] * (1 + 1e-12))
