"""Where a run reads its prices."""

from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem.problem import Problem


class Points(NamedTuple):
    """Where prices are wanted, and to what tolerance.

    A maturity before the problem's is read off on the way. That is right for a European put or digital with
    constant parameters and no rates.
    """

    spots: Array
    variances: Array
    tolerances: Array
    maturities: Array

    @classmethod
    def of(cls, problem: Problem) -> "Points":
        values = (problem.market.spot, problem.model.v0, problem.tolerance, problem.option.maturity)
        return cls(*np.array(values)[:, None])
