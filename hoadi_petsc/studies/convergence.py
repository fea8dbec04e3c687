"""Errors and observed orders, in space and in time."""

from collections.abc import Sequence
from typing import Any

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.schedule import landing_times
from hoadi_petsc.exact.heston import has_fourier_price
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.single.level import Level
from hoadi_petsc.studies.sampling import Norms, Sampler, fitted_order, halved, norms

_FITTED_LEVELS = 3


def study_convergence(problem: Problem, count: int, comm: Comm, progress: Progress) -> dict[str, Any]:
    """The settings' grid and steps are the coarsest, and each of `count` levels halves them. Collective.

    In space, every grid takes the same many steps, extrapolated. In time, the grid is twice the finest.
    """
    nx, nv = problem.settings.grid or (32, 16)
    steps = max(problem.settings.steps or 32, len(landing_times(problem)) - 1)
    top = 2**count
    in_space = [Level(nx << k, nv << k, steps, 2 * top) for k in range(count)]
    in_time = [Level(nx * top, nv * top, steps, 2**k) for k in range(count)]
    finest = Level(nx * top, nv * top, steps, 2 * top)
    extrapolated = in_space if has_fourier_price(problem) else [*in_space, finest]
    sampler = Sampler(problem, [*extrapolated, *map(halved, extrapolated), *in_time], comm, progress)

    fourier = sampler.fourier()
    reference = sampler.without_time_error(finest) if fourier is None else fourier
    space = [sampler.without_time_error(level) - reference for level in in_space]
    time = [sampler.values(level) - reference for level in in_time]
    return {
        "reference": f"grid {finest}, extrapolated in time" if fourier is None else "fourier",
        "window": sampler.describe(),
        "space": _orders(in_space, space),
        "time": _orders(in_time, time),
        "problem": problem.to_dict(),
    }


def _orders(levels: Sequence[Level], differences: Sequence[Array]) -> dict[str, Any]:
    errors = [norms(difference) for difference in differences]

    def order(first: int, stop: int) -> dict[str, float]:
        chosen = errors[max(first, 0) : stop]
        sizes = [2.0**-k for k in range(len(chosen))]
        return {f"{name}_order": fitted_order(sizes, values) for name, values in zip(Norms._fields, zip(*chosen))}

    rows = [
        {"nx": level.nx, "nv": level.nv, "steps": level.total_steps, **error._asdict(), **order(k - 1, k + 1)}
        for k, (level, error) in enumerate(zip(levels, errors))
    ]
    return {"levels": rows, **order(len(errors) - _FITTED_LEVELS, len(errors))}
