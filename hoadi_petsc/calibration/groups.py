"""The quotes' prices by as few solves as can be shared, at one model and around it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.problem.problem import Bumps, Problem
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.sensitivities import by_variance
from hoadi_petsc.solver.sharing import SharedSolve, coarsest_fit, fit_of, sharing_groups

# The optimiser's levels may be this many times the tolerance off. That error is taken out, and only its change stays.
_SLACK = 10.0


class Refined(NamedTuple):
    """Arrays are by problem."""

    prices: Array
    errors: Array
    shortfall: str | None


class Nearby(NamedTuple):
    prices: Array
    by_v0: Array


class _Outcome(NamedTuple):
    values: Array
    errors: Array
    shortfall: str | None
    levels: tuple[Level, ...]  # the coarsest three that will do for models nearby
    samples: Array  # their fit


class Groups:
    """Methods are collective."""

    def __init__(self, problems: Sequence[Problem], workers: Workers, needs_v0: bool = True) -> None:
        """`needs_v0` is for `Nearby.by_v0`, which costs a forward march of its own."""
        self._needs_v0 = needs_v0
        self._members = sharing_groups(dict(enumerate(problems)))
        self._shared = [SharedSolve.of([problems[index] for index in members]) for members in self._members]
        self._order, self._workers = np.argsort(np.concatenate(self._members)), workers

    def refine(self, tolerances: Array) -> Refined:
        """An infinite tolerance takes the fewest levels that give an error."""
        self._runs = []
        for shared, members in zip(self._shared, self._members):
            # A fit moves each piece of a parameter by itself, also where two start out equal.
            stops = tuple(
                end for value in vars(shared.problem.model).values() if isinstance(value, tuple) for end, _ in value
            )
            points = shared.points._replace(
                tolerances=np.minimum(tolerances[members] / shared.sizes, 1e100), stops=stops
            )
            self._runs.append(shared._replace(points=points).run(MPI.COMM_SELF, self._workers.monitor, self._needs_v0))
        tasks = [partial(_refined, shared, run) for shared, run in zip(self._shared, self._runs)]
        outcomes = self._workers.run(tasks, [1.0] * len(tasks))
        self._levels = [outcome.levels for outcome in outcomes]
        self._defects = [outcome.values - outcome.samples for outcome in outcomes]
        self._known: dict[Bumps, Nearby] = {(): self._nearby([outcome.values for outcome in outcomes], ())}
        errors = self._joined([shared.sizes * outcome.errors for shared, outcome in zip(self._shared, outcomes)])
        shortfall = next(filter(None, (outcome.shortfall for outcome in outcomes)), None)
        return Refined(self._known[()].prices, errors, shortfall)

    def around(self, changes: Sequence[Bumps]) -> list[Nearby]:
        """After `refine`: on its meshes and fewer levels, less the error that those had there."""
        wanted = [bumps for bumps in changes if bumps not in self._known]
        groups = list(zip(self._runs, self._levels))
        solves = [(run, replace(level, bumps=bumps)) for bumps in wanted for run, levels in groups for level in levels]
        tasks = [partial(run.samples, level) for run, level in solves]
        samples = iter(self._workers.run(tasks, [run.work(level) for run, level in solves]))
        for bumps in wanted:
            fits = [fit_of(run, levels, [next(samples) for _ in levels]) for run, levels in groups]
            self._known[bumps] = self._nearby([fit + defect for fit, defect in zip(fits, self._defects)], bumps)
        return [self._known[bumps] for bumps in changes]

    def _nearby(self, samples: Sequence[Array], bumps: Bumps) -> Nearby:
        pairs, rise = list(zip(self._shared, samples)), dict(bumps).get("v0", 0.0)
        by_v0 = [shared.sizes * by_variance(each, shared.points.variances + rise) for shared, each in pairs]
        return Nearby(self._joined([shared.prices(each) for shared, each in pairs]), self._joined(by_v0))

    def _joined(self, parts: Sequence[Array]) -> Array:
        return np.concatenate(parts)[self._order]


def _refined(shared: SharedSolve, run: Run) -> _Outcome:
    estimate, values = shared.refined(run)
    errors = estimate.errors[:, 0]
    levels, samples = coarsest_fit(run, estimate, _SLACK * np.maximum(run.points.tolerances, errors))
    run.history.kept.clear()
    return _Outcome(values, errors, estimate.shortfall, levels, samples)
