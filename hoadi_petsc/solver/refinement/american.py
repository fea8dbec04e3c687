"""An American option today: from the value of holding it for one more step, which the levels give, to its price."""

from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.refinement.extrapolation import Limit
from hoadi_petsc.surface.boundary import may_pay_to_exercise

# The share of its loss by which a level may misjudge it, from where the boundary lies in its cell.
_RIPPLE = 0.03


class Decision(NamedTuple):
    is_exercised: np.ndarray
    error: Array  # of the price, in place of the fit's


def decide(
    problem: Problem, spots: Array, held: list[Array], factors: list[int], limit: Limit, line: Array | float = 0.0
) -> Decision:
    """`held` has each level's prices. They and the limit lack `line`, which a call's surface keeps apart.

    Where the option is exercised, holding loses a step's interest, which goes as k^-2. Beyond the boundary, the
    loss fades faster. So a point whose loss does not is exercised, or has less time value than the ripple.

    Beside the boundary, the coarse levels spoil the fit's error. But the fit is never further off than it has
    moved, plus the step from one level to the next, since the levels themselves converge at second order.
    """
    pays, price = problem.option.pays(spots) - line, limit.values[..., 0]
    coarse, fine = ((pays - values) * k**2 for values, k in zip(held[-2:], factors[-2:]))
    is_exercised = (fine > 0) & (fine > (1 - _RIPPLE) * coarse) & (price - pays <= limit.error)
    is_exercised &= may_pay_to_exercise(problem, spots)

    earlier = np.abs(held[-2] - held[-3]) * (factors[-3] / factors[-2]) ** 2  # the last step may be small by chance
    error = np.fmin(limit.error, np.maximum(np.abs(held[-1] - held[-2]), earlier) + np.abs(limit.change[..., 0]))
    if problem.option.has_barrier:  # whose corner can slow the levels down
        error = limit.error
    # No price is below the payoff, so only a move down to it can cost anything.
    if_exercised = np.minimum(error + np.maximum(price - pays, 0.0), _RIPPLE * (pays - held[-1]))
    return Decision(is_exercised, np.where(is_exercised & np.isfinite(error), if_exercised, error))
