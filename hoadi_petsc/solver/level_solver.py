"""One level of a run on one team of ranks: from its claims to its readings at the run's points."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.kernels.lagrange import compiled_weights
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.bumps import BumpedLevel, bumped
from hoadi_petsc.solver.history import Begun, History, running_at
from hoadi_petsc.solver.points import Points
from hoadi_petsc.solver.resources import Resources
from hoadi_petsc.solver.single.level import Leg, Level, Position, Watcher, choose_claims, legs_of, solve_level
from hoadi_petsc.surface.greeks import QUANTITIES
from hoadi_petsc.surface.surface import Surface


class Solved(NamedTuple):
    surface: Surface
    readings: Array


class LevelSolver:
    def __init__(self, problem: Problem, points: Points, history: History, resources: Resources) -> None:
        self._problem, self._points, self._history, self._resources = problem, points, history, resources
        self.earlier_maturities = tuple(sorted(set(points.maturities.tolist()) - {problem.option.maturity}))
        self._claims: dict[tuple, list[Claim]] = {}

    def no_readings(self) -> Array:
        return np.full((self._points.spots.size, len(QUANTITIES)), np.nan)

    def legs(self, level: Level) -> list[Leg]:
        key = (level.depth, level.base_nx, level.grading, level.unpinned)
        if key not in self._claims:
            problem = self._problem
            if level.unpinned:
                problem = problem.with_settings(mesh="stretched", x_range=None, v_range=None)
            spots, variances, *_ = self._points
            self._claims[key] = choose_claims(problem, spots, variances, *key[:3], self.earlier_maturities)
        claims = self._claims[key]
        if isinstance(level, BumpedLevel):
            claims = [
                replace(claim, problem=bumped(claim.problem, level.bumps), unbumped=self._problem.model)
                for claim in claims
            ]
        return legs_of(claims, level)

    def solve(self, team: Comm, level: Level, watcher: Watcher, pause: int | None = None) -> Solved | Begun:
        """Collective on the team. With `pause`, it goes no further than that step."""
        legs, (spots, variances, _, maturities) = self.legs(level), self._points
        readings = self._history.begun[level].readings if level in self._history.begun else self.no_readings()
        is_bumped = isinstance(level, BumpedLevel)
        variances = variances + (legs[0].claim.problem.model.v0 - self._problem.model.v0)

        def read(maturity: float, surface: Surface) -> None:
            due = maturities == maturity if self.earlier_maturities else slice(None)
            readings[due] = surface.interpolated(
                spots[due], variances[due], weights=compiled_weights, with_theta=not is_bumped
            )

        ranks = self._resources.layout(min(leg.nodes for leg in legs), team.size)
        end = solve_level(legs, level, team, ranks, watcher, self._history.first_leg(level, legs), read, pause)
        if isinstance(end, Position):
            return Begun(running_at(level, end), end.fields, readings)
        read(self._problem.option.maturity, end)
        return Solved(replace(end, landed=None), readings)
