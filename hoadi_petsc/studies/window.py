"""The part of a surface that a user cares about."""

import math

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.tails import estimate_tails
from hoadi_petsc.problem.problem import Problem


def window(problem: Problem, spot: Array, variance: Array, spots: int, variances: int) -> tuple[Array, Array]:
    """Spots within two deviations of the spot and the strike, and variances around v0 and their mean.

    They stay within the nodes `spot` and `variance`.
    """
    v0, maturity = problem.model.v0, problem.option.maturity
    mean = estimate_tails(problem.model, v0, maturity, depth=10).mean_variance
    margin = math.exp(min(2 * math.sqrt(mean * maturity), 0.7))
    centres = (problem.market.spot, problem.reference_spot)
    spot_ends = np.clip([min(centres) / margin, max(centres) * margin], *spot[[0, -1]])
    variance_ends = np.clip([0.5 * min(v0, mean), 2 * max(v0, mean)], *variance[[0, -1]])
    return np.linspace(spot_ends[0], spot_ends[1], spots), np.linspace(variance_ends[0], variance_ends[1], variances)
