"""The one value that decides a solve: its mesh, its steps and its choices of method.

A `Level` says how fine a solve is to be, and a `Discretiser` turns that into a `Discretisation`. Nothing after that
chooses anything. So a solve with bumped parameters differs from the plain one in the parameters alone.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.domain import choose_domain
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.schedule import Block, make_schedule
from hoadi_petsc.discrete.variance import variance_law
from hoadi_petsc.problem.landing import landing_times
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Bumps, Problem, bumped
from hoadi_petsc.problem.settings import DEFAULT_PHI

# Spots and variances over a region. They guide the domain and the proportions; the whole field has the last word.
_LATTICE = (17, 7)
# A step in which the variance reverts more often than this overshoots at high variances, and is taken in parts.
_MOST_REVERSIONS, _MOST_ADDED_STEPS = 3, 256


class Points(NamedTuple):
    """Where prices are wanted, and to what tolerance.

    A maturity before the problem's is read off on the way, as the price on the day when that much time is left. For a
    European put or digital with constant parameters, that is also today's price of a shorter option. `stops` are
    further times for the steps to land on: where the surface is kept, or where a bump may part two equal pieces of
    a parameter.
    """

    spots: Array
    variances: Array
    tolerances: Array
    maturities: Array
    stops: tuple[float, ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Points":
        """Its own spot and v0 come first. A lattice over its region follows, at each time that is kept."""
        maturity, times = problem.option.maturity, problem.settings.surface_times or ()
        where = np.array([[problem.market.spot], [problem.model.v0], [maturity]])
        if region := problem.region:
            spots = np.unique(np.geomspace(*region.spots, _LATTICE[0]))
            low, high = region.variances
            variances = np.unique(np.minimum(low + (high - low) * np.linspace(0, 1, _LATTICE[1]) ** 2, high))
            lattice = np.meshgrid(spots, variances, maturity - np.array([0.0, *times]))
            where = np.hstack([where, np.reshape(lattice, (3, -1))])
        return cls(where[0], where[1], np.full_like(where[0], problem.tolerance), where[2], times)

    def earlier_maturities(self, problem: Problem) -> list[float]:
        """Rising."""
        return sorted(set(self.maturities.tolist()) - {problem.option.maturity})

    def all_stops(self, problem: Problem) -> list[float]:
        return [*self.stops, *(problem.option.maturity - maturity for maturity in self.earlier_maturities(problem))]


@dataclass(frozen=True)
class Level:
    """What is asked of a solve besides the problem. A run and its checkpoints keep each solve under its level."""

    nx: int
    nv: int
    steps: int  # shared among the periods, and then each divided by `subdivision`
    subdivision: int = 1
    depth: float = 15.0  # the domain leaves out paths rarer than exp(-depth)
    extended: bool = False  # go on past the domain's far ends
    unpinned: bool = False  # use the default mesh and domain, whatever the settings say
    factor: int = 1  # it divides the mesh with that many times fewer intervals, whose nodes it keeps
    bumps: Bumps = ()  # of the parameters; the discretisation stays that of the level without them
    # A fixed grid and a refinement's levels differ in these four, and in nothing else.
    grading: tuple[float, float] = (1.0, 1.0)  # how much the cells shrink beside a barrier, and there at v = 0
    projects: bool = False  # American exercise by projection, which extrapolates; splitting is nearer on one grid
    damping_steps: int = 2
    phi_share: float = 1.0  # of the default weight; short steps need less of it against convection
    foci: tuple[tuple[float, float, float], ...] = ()  # further ones in x, each as a `Focus`

    @classmethod
    def fixed(cls, grid: tuple[int, int], steps: int) -> "Level":
        """With few steps to follow, little else damps. A refinement must treat all its solves alike."""
        return cls(*grid, steps, damping_steps=3 if steps < 16 else 2)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Level":
        """The inverse of `asdict`, also through JSON. Another release may have had other fields."""
        known = {field.name: _as_tuples(stored[field.name]) for field in fields(cls) if field.name in stored}
        if stored.get("base_nx"):
            known["factor"] = stored["nx"] // stored["base_nx"]
        return cls(**known)

    def __setstate__(self, stored: Mapping[str, Any]) -> None:
        vars(self).update(vars(self.from_dict(stored)))

    @property
    def nodes(self) -> int:
        return (self.nx + 1) * (self.nv + 1)

    @property
    def total_steps(self) -> int:
        return self.steps * self.subdivision

    @property
    def unbumped(self) -> "Level":
        return replace(self, bumps=()) if self.bumps else self

    @property
    def may_be_shown(self) -> bool:
        """Whether its exercise boundary can reach a result, which takes that of the two finest levels."""
        return not (self.extended or self.bumps or self.factor in (2, 3))

    def __str__(self) -> str:
        return f"{self.nx}x{self.nv}, {self.total_steps} steps"


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


class Method(NamedTuple):
    order: int
    solver: str
    smoothing: bool  # of the payoff, and of the kink that exercise leaves
    closed_ends: bool  # the end rows in v hold only drift; else they are extrapolated, as in the paper
    full_upwind: tuple[bool, bool]  # in x and in v: the upwind bias does not shrink with the mesh width
    exercise: Literal["none", "dates", "before dividends", "projection", "splitting"]
    sponge: float = 0.0  # if given, the upwind bias in v acts from this variance up
    jumps_at_zero: bool = False  # the row at v = 0 is kept apart from the others
    points_in_x: int = 8  # through which the run's points are read off


@dataclass(frozen=True, eq=False)
class Discretisation:
    claim: Claim
    x: Axis
    v: Axis
    schedule: tuple[Block, ...]
    method: Method
    vanilla: "Discretisation | None" = None  # a knock-in is this less the claim

    @property
    def legs(self) -> tuple["Discretisation", ...]:
        """In the order in which they are marched."""
        return (self.vanilla, self) if self.vanilla else (self,)

    @property
    def nodes(self) -> tuple[int, int]:
        return self.x.nodes.size, self.v.nodes.size

    @property
    def variance_scale(self) -> float:
        """Where the nodes in v turn geometric."""
        foci = self.v.span.foci
        return min(focus.width for focus in foci) ** 2 if foci else 1e8 * self.v.span.high

    @cached_property
    def steps(self) -> int:
        """Of this leg, with each part of a damped step as one."""
        return sum(block.count for block in self.schedule)

    def bumped(self, bumps: Bumps) -> "Discretisation":
        """The same in all but the parameters."""
        problem, ends = bumped(self.claim.problem, bumps), np.array([block.end for block in self.schedule])
        changes = np.array(landing_times(problem)[1:])
        nearest = ends[np.searchsorted(-ends, -changes - 2 * SAME_TIME * problem.option.maturity)]
        if (changes - nearest > 2 * SAME_TIME * problem.option.maturity).any():
            raise ValueError(f"{bumps} change a parameter within a step: the run's points need stops there")
        vanilla = self.vanilla and self.vanilla.bumped(bumps)
        return replace(self, claim=replace(self.claim, problem=problem), vanilla=vanilla)


class Discretiser:
    """For prices of one problem at these points. The levels of one sequence share their domain."""

    def __init__(self, problem: Problem, points: Points) -> None:
        self._problem, self._points = problem, points
        self._earlier, self._stops = points.earlier_maturities(problem), points.all_stops(problem)
        self._claims: dict[tuple, list[Claim]] = {}
        self._chosen: dict[Level, Discretisation] = {}

    def __call__(self, level: Level) -> Discretisation:
        if level.bumps:
            return self(level.unbumped).bumped(level.bumps)
        if level not in self._chosen:
            key = (
                level.depth,
                (level.nx // level.factor, level.nv // level.factor),
                level.grading,
                level.unpinned,
                level.foci,
            )
            if key not in self._claims:
                self._claims[key] = self._choose_claims(*key)
            vanilla = None
            for claim in self._claims[key]:
                vanilla = self._chosen[level] = self._choose(claim, level, vanilla)
        return self._chosen[level]

    def _choose_claims(
        self, depth: float, coarsest: tuple[int, int], grading: tuple[float, float], unpinned: bool, foci: tuple
    ) -> list[Claim]:
        problem, option, where = self._problem, self._problem.option, self._points[:2]
        problem = problem.unpinned() if unpinned else problem
        domain = choose_domain(problem, *where, depth, coarsest, grading, min(self._earlier, default=None), foci=foci)
        if option.knock == "out":
            return [Claim(problem, domain)]
        # In plus out is the vanilla, and a rebate for never knocking in is a knock-out that pays it.
        vanilla = replace(problem, option=option.without_barriers()).with_settings(x_range=None)
        edges = problem.reference_spot * np.exp([domain.x.low, domain.x.high])
        around = replace(choose_domain(vanilla, *where, depth, coarsest, covering=edges), v=domain.v)
        return [Claim(vanilla, around), Claim(problem, domain)]

    @cached_property
    def _steps_for_reversion(self) -> float:
        variances, maturity = self._points.variances, self._problem.option.maturity
        law = variance_law(self._problem.model, float(variances.min()), float(variances.max()), maturity)
        return min(law.reversion * maturity / _MOST_REVERSIONS, _MOST_ADDED_STEPS)

    def _choose(self, claim: Claim, level: Level, vanilla: Discretisation | None) -> Discretisation:
        method = _choose_method(claim, level)
        phi = claim.problem.settings.phi
        phi *= level.phi_share if phi == DEFAULT_PHI else 1.0
        schedule = make_schedule(
            claim.problem,
            level.steps,
            max(level.subdivision, math.ceil(self._steps_for_reversion / level.steps)),
            self._stops,
            phi=phi,
            damping_steps=level.damping_steps,
            still_blocks=method.exercise == "projection",
            ages=self._earlier,
        )
        return Discretisation(claim, *claim.domain.axes(level.nx, level.nv, level.extended), schedule, method, vanilla)


def _choose_method(claim: Claim, level: Level) -> Method:
    problem, settings, option = claim.problem, claim.problem.settings, claim.problem.option
    exercise: Any = {"european": "none", "bermudan": "dates", "american": "before dividends"}[option.exercise]
    if problem.has_free_boundary:
        exercise = "projection" if level.projects else "splitting"
    # A bias of third order leaves a power of h that extrapolation does not remove, so only a jump gets all of it.
    # The price can jump at a variance of zero if the drift does not lift it from there.
    sticks = not problem.leaves_zero
    is_closed = settings.mesh == "stretched"
    full_upwind = (option.is_path_dependent, sticks)
    # A region reaches to where the drift is strong. The default domain is five times as high at least.
    has_sponge = problem.region and is_closed and not (sticks or settings.v_range)
    sponge = claim.domain.v.high**2 / 4 if has_sponge else 0.0
    choices = settings.smoothing, is_closed, full_upwind, exercise, sponge, problem.jumps_at_zero
    # What eight points leave in delta and gamma is noise to a fit. Beside a barrier or a kink, more would only ring.
    points_in_x = 10 if level.factor > 1 and problem.depends_on_forward_only else 8
    return Method(settings.order, settings.solver, *choices, points_in_x)
