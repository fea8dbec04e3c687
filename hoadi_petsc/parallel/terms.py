"""Parts of F that the 5x5 stencil does not hold. They are explicit, like the mixed derivative."""

from typing import Protocol

import numpy as np

from hoadi_petsc.discrete.jump_weights import jump_factors
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.kernels import pointwise
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.row_product import RowProduct
from hoadi_petsc.problem.jumps import Jumps


class Term(Protocol):
    def add(self, scale: float, u: Array, out: Array) -> None:
        """out += scale times the term. Collective."""


def inner_columns(grid: Grid, halo: int = 0) -> np.ndarray:
    """Which of this rank's columns, and of `halo` more on each side, lie between the Dirichlet columns."""
    columns = np.arange(grid.columns.start - halo, grid.columns.stop + halo)
    return (columns > 0) & (columns < grid.nodes[0] - 1)


class JumpIntegral:
    """intensity (E u(x + J) - u), for jumps that land on the mesh. Düring and Pitkin (arXiv:1710.05542) too keep
    the integral explicit in a compact scheme."""

    def __init__(self, jumps: Jumps, x: Axis, grid: Grid) -> None:
        lines, factors = grid.x_lines, jump_factors(x, jumps)
        self._rates = jumps.intensity * inner_columns(grid)
        self._stages: list[tuple[RowProduct, Array]] = []
        sources = grid.columns
        for matrix in factors:
            shared = slice(*(matrix.shape[0] * rank // lines.pieces for rank in (lines.comm.rank, lines.comm.rank + 1)))
            targets = grid.columns if matrix is factors[-1] else shared
            result = np.empty((lines.count, targets.stop - targets.start))
            self._stages.append((RowProduct(lines, matrix, sources, targets), result))
            sources = targets

    def landed(self, u: Array) -> Array:
        """E u(x + J), valid until the next call. Collective."""
        for product, result in self._stages:
            product.apply(u, result)
            u = result
        return u

    def add(self, scale: float, u: Array, out: Array) -> None:
        pointwise.add_difference(scale, self._rates, self.landed(u), u, out)
