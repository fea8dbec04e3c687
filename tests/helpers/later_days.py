"""A problem as it stands on a later day, to judge the surface that was kept for that day."""

import numpy as np

from hoadi_petsc.exact.heston import fourier_surface
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import SURFACE_TERMS, TERMS


def seen_from(case, time, **changes):
    """What happens on that day itself is over."""
    values = {name: value for name, value in case.to_dict().items() if name not in SURFACE_TERMS}
    for name, value in values.items():
        kind = TERMS[name].kind
        if kind == "time":
            values[name] = max(value - time, 0.0)
        elif kind == "times":
            values[name] = [date - time for date in value if date > time]
        elif kind in ("piecewise", "payments") and isinstance(value, tuple):
            values[name] = [(date - time, size) for date, size in value if date > time]
    return Problem.from_dict(values | changes)


def fourier_at(case, spots, variances, time=0.0):
    """[variance, spot]."""
    then = seen_from(case, time)
    return fourier_surface(then.model, then.option, then.market, np.atleast_1d(spots), np.atleast_1d(variances))
