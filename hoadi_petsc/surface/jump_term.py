"""What jumps add to the pricing equation at points of a surface. Theta needs it."""

import math

import numpy as np

from hoadi_petsc.discrete.jump_weights import beyond, normal_weights
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.interpolation import POINTS, Weights
from hoadi_petsc.surface.share import Share


def _barrier_sides(problem: Problem, nodes: Array) -> list[int]:
    """Those ends of a surface, low (0) or high (-1), that are barriers."""
    option = problem.option
    levels = {0: option.lower_barrier, -1: option.upper_barrier} if option.has_continuous_barrier else {}
    return [side for side, level in levels.items() if level and math.isclose(level, nodes[side])]


def lands_off_surface(problem: Problem, nodes: Array) -> bool:
    """Whether jumps can knock the option in, to a value that its surface does not hold."""
    return bool(problem.model.jumps and problem.option.knock == "in" and _barrier_sides(problem, nodes))


def after_jump(
    problem: Problem, nodes: Array, share: Share, slope: float, spots: Array, rows: np.ndarray, weights: Weights
) -> Array:
    """[point, row]: the mean of price - slope spot after a jump from each spot, on its `rows`. Collective.

    Past a barrier the price is the rebate. Past another end, it goes on in a straight line.
    """
    jumps, x = problem.model.jumps, np.log(nodes)
    assert jumps
    starts, start_of = np.unique(np.log(spots), return_inverse=True)

    def interpolate(points: Array) -> tuple[np.ndarray, Array]:
        columns, by_x = weights(x, points, POINTS)
        return columns, by_x[0]

    matrix = normal_weights(x, starts + jumps.mean, jumps.std, interpolate).toarray()
    known = np.zeros_like(starts)
    for side, inner in ((0, 1), (-1, -2)):
        chance, excess = beyond(x[side], side, starts, jumps)
        if side in _barrier_sides(problem, nodes):
            known += problem.option.rebate * chance - slope * nodes[side] * (chance + excess)
        else:
            cells = excess / (nodes[inner] / nodes[side] - 1)
            matrix[:, side] += chance - cells
            matrix[:, inner] += cells

    found, is_mine = np.zeros(rows.shape), (rows >= share.rows.start) & (rows < share.rows.stop)
    needed, row_of = np.unique(rows[is_mine] - share.rows.start, return_inverse=True)
    found[is_mine] = (matrix[:, share.columns] @ share.values[needed].T)[start_of[np.nonzero(is_mine)[0]], row_of]
    return (found if share.comm is None else share.comm.allreduce(found)) + known[start_of, None]
