"""The error over the parabolic mesh ratio dt / h^2 and the mesh width h."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hoadi_petsc.discrete.domain import FIXED_GRID_DEPTH
from hoadi_petsc.discrete.schedule import landing_times
from hoadi_petsc.exact.heston import has_fourier_price
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.run import Points
from hoadi_petsc.solver.single.level import Level, choose_claims
from hoadi_petsc.studies.sampling import Sampler, halved, norms

PAPER_RATIOS = tuple(k / 10 for k in range(2, 11))


def steps_for(maturity: float, ratio: float, width: float) -> int:
    """The fewest steps whose mesh ratio is at most `ratio`."""
    return math.ceil(maturity / (ratio * width**2) - 1e-9)


def study_stability(
    problem: Problem, count: int, ratios: Sequence[float], comm: Comm, progress: Progress
) -> dict[str, Any]:
    """The settings' grid is the coarsest, and each next is finer by the root of 2. Collective.

    h is the step in x, or on the stretched mesh in the coordinate that it divides equally.
    """
    nx, nv = problem.settings.grid or (24, 12)
    span = choose_claims(problem, *Points.of(problem)[:2], FIXED_GRID_DEPTH)[-1].domain.x
    grids = [tuple(2 * round(n * 2 ** (k / 2) / 2) for n in (nx, nv)) for k in range(count)]
    widths = [float(span.s(span.high) - span.s(span.low)) / grid[0] for grid in grids]
    fewest, maturity = len(landing_times(problem)) - 1, problem.option.maturity
    levels = [
        [Level(grid[0], grid[1], max(steps_for(maturity, ratio, width), fewest)) for ratio in ratios]
        for grid, width in zip(grids, widths)
    ]
    finest = Level(2 * grids[-1][0], 2 * grids[-1][1], max(levels[-1][0].steps, 256), 2)
    for_reference = [] if has_fourier_price(problem) else [finest, halved(finest)]
    sampler = Sampler(problem, [*(level for row in levels for level in row), *for_reference], comm, progress)

    fourier = sampler.fourier()
    reference = sampler.without_time_error(finest) if fourier is None else fourier
    errors = np.array([[norms(sampler.values(level) - reference) for level in row] for row in levels])
    return {
        "reference": f"grid {finest}, extrapolated in time" if fourier is None else "fourier",
        "window": sampler.describe(),
        "ratios": list(ratios),
        "widths": widths,
        "grids": grids,
        "steps": [[level.steps for level in row] for row in levels],
        "l2": errors[..., 0].tolist(),
        "max": errors[..., 1].tolist(),
        "problem": problem.to_dict(),
    }
