"""The experiments of Düring and Miles, section 8, with their parameters, uniform mesh and phi = 1/2.

The paper gives no domain. Ours is x in [-2, 2] and y = v / xi in [0.2, 2.2], with equal steps h in
both. Errors are against the Fourier price, at the nodes with |x| <= 1, in units of the strike.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Level, Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.exact.heston import fourier_surface
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.tasks import results_of
from hoadi_petsc.studies.convergence import PAPER_RATIOS, Norms, fitted_order, norms, steps_for
from hoadi_petsc.studies.paper_case import PAPER_CASE, PRINTED_ORDERS, TABLE_RATIOS
from hoadi_petsc.surface.surface import Surface

RHOS = (-0.5, 0.0, 0.5)
STABILITY_RHOS = (0.0, -0.5)
_STABILITY_INTERVALS = (20, 28, 40, 56, 80, 112, 160)
# The strike's place in its cell, for the runs without smoothing.
_OFFSETS = {"midway": 1 / 2, "a quarter of a cell off": 1 / 4}
_FITTED_LEVELS = 3


class Experiment(NamedTuple):
    nx: int
    order: int = 4
    gamma: float = 0.5
    rho: float = -0.5
    offset: float = 0.0  # of the mesh from the strike, in cells; any but 0 goes without smoothing

    @property
    def h(self) -> float:
        return 4 / self.nx

    @property
    def level(self) -> Level:
        return Level(self.nx, self.nx // 2, steps_for(PAPER_CASE["maturity"], self.gamma, self.h))

    @property
    def work(self) -> int:
        return self.level.nodes * self.level.steps

    def problem(self) -> Problem:
        shift, xi = self.offset * self.h, PAPER_CASE["xi"]
        mesh = {"mesh": "uniform", "x_range": (shift - 2, shift + 2), "v_range": (0.2 * xi, 2.2 * xi)}
        method = {"order": self.order, "phi": 0.5, "damping": False, "smoothing": self.offset == 0}
        return Problem.from_dict(PAPER_CASE | {"rho": self.rho} | mesh | method)

    def solve(self, progress: Progress) -> Surface:
        """On this rank alone."""
        problem = self.problem()
        return Run(problem, Points.of(problem), MPI.COMM_SELF, Monitor(progress=progress)).take_surface(self.level)

    def errors(self, progress: Progress) -> Norms:
        surface = self.solve(progress)
        inner = np.abs(np.log(surface.spot / PAPER_CASE["strike"])) <= 1 + 1e-9
        exact = _exact(self.rho, tuple(surface.spot[inner]), tuple(surface.variance))
        return norms((surface.price[:, inner] - exact) / PAPER_CASE["strike"])


@lru_cache(maxsize=16)
def _exact(rho: float, spots: tuple[float, ...], variances: tuple[float, ...]) -> Array:
    problem = Problem.from_dict(PAPER_CASE | {"rho": rho})
    return fourier_surface(problem.model, problem.option, problem.market, np.array(spots), np.array(variances))


def reproduce(count: int, comm: Comm, progress: Progress) -> dict[str, Any]:
    """All the numbers, on `count` meshes from h = 0.2. Collective: the solves are dealt to the ranks."""
    sizes = [20 << k for k in range(count)]
    fine = sizes[-_FITTED_LEVELS:]
    curves = {(order, rho): [Experiment(nx, order, rho=rho) for nx in sizes] for order in (4, 2) for rho in RHOS}
    table = {
        (order, gamma): [Experiment(nx, order, gamma) for nx in fine] for order in (4, 2) for gamma in TABLE_RATIOS
    }
    unsmoothed = {name: [Experiment(nx, offset=offset) for nx in sizes] for name, offset in _OFFSETS.items()}
    contour_sizes = [nx for nx in _STABILITY_INTERVALS if nx <= sizes[-1]]
    contours = {
        (rho, nx): [Experiment(nx, gamma=gamma, rho=rho) for gamma in PAPER_RATIOS]
        for rho in STABILITY_RHOS
        for nx in contour_sizes
    }
    series = [*curves.values(), *table.values(), *unsmoothed.values(), *contours.values()]
    errors = _run_all({experiment for runs in series for experiment in runs}, comm, progress)

    def summary(runs: Sequence[Experiment]) -> dict[str, Any]:
        widths, found = [run.h for run in runs], dict(zip(Norms._fields, zip(*(errors[run] for run in runs))))
        orders = {
            f"{name}_order": fitted_order(widths[-_FITTED_LEVELS:], values[-_FITTED_LEVELS:])
            for name, values in found.items()
        }
        return {"h": widths, **found, **orders}

    return {
        "orders": [
            {"order": order, "gamma": gamma, **summary(runs), "printed": PRINTED_ORDERS[order, gamma]}
            for (order, gamma), runs in table.items()
        ],
        "convergence": [{"order": order, "rho": rho, **summary(runs)} for (order, rho), runs in curves.items()],
        "unsmoothed": [{"strike": name, **summary(runs)} for name, runs in unsmoothed.items()],
        "stability": [
            {
                "rho": rho,
                "ratios": PAPER_RATIOS,
                "widths": [4 / nx for nx in contour_sizes],
                "l2": [[errors[run].l2 for run in contours[rho, nx]] for nx in contour_sizes],
            }
            for rho in STABILITY_RHOS
        ],
    }


def _run_all(experiments: set[Experiment], comm: Comm, progress: Progress) -> dict[Experiment, Norms]:
    ordered = sorted(experiments)
    costs = [experiment.work for experiment in ordered]
    progress.begin(f"{len(ordered)} solves", sum(costs) / comm.size)
    return dict(zip(ordered, results_of([partial(each.errors, progress) for each in ordered], costs, comm)))
