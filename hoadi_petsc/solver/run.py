"""The solves of one pricing run. It remembers their readings, so that a resumed run repeats none."""

import time
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.files.output import PathLike
from hoadi_petsc.files.stored.checkpoint_file import Checkpoint, Running, read_field, write_checkpoint
from hoadi_petsc.parallel import environment, layout
from hoadi_petsc.parallel.capacity import Capacity, capacity
from hoadi_petsc.parallel.collective import first_ranks_outcome
from hoadi_petsc.parallel.implicit import require_solver
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.checkpointing import Checkpointing
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.single.level import BlowUp, Leg, Level, Position, choose_claims, legs_of, solve_level
from hoadi_petsc.surface.greeks import QUANTITIES
from hoadi_petsc.surface.interpolation import POINTS
from hoadi_petsc.surface.surface import Share, Surface

# Raise this with any change that moves a solve's numbers. An older checkpoint then starts afresh.
REVISION = 1
# Asking the system for its free memory takes as long as a small solve.
_SURELY_FITS = 50_000


class Points(NamedTuple):
    """Where prices are wanted, and to what tolerance."""

    spots: Array
    variances: Array
    tolerances: Array

    @classmethod
    def of(cls, problem: Problem) -> "Points":
        return cls(*(np.array([value]) for value in (problem.market.spot, problem.model.v0, problem.tolerance)))


class Run:
    """All methods are collective."""

    def __init__(
        self,
        problem: Problem,
        points: Points,
        comm: Comm,
        progress: Progress,
        checkpointing: Checkpointing | None = None,
    ) -> None:
        require_solver(problem.settings.solver)
        layout.check_rank_count(problem.settings.layout, comm.size)
        self.problem, self.points, self.comm, self.progress = problem, points, comm, progress
        self.checkpointing = checkpointing or Checkpointing(None)
        self.notes: list[str] = []
        self._finished: dict[Level, Array] = {}
        self._claims: dict[tuple[float, bool], list[Claim]] = {}
        self._latest: tuple[Level, Surface] | None = None
        self._interrupted: Running | None = None
        self._interrupted_in: PathLike = ""
        self._started = time.monotonic()

    @property
    def seconds(self) -> float:
        """On this rank's clock, with the runs that this one resumes."""
        return time.monotonic() - self._started

    def continue_from(self, checkpoint: Checkpoint, path: PathLike) -> None:
        self._started -= checkpoint.seconds
        if checkpoint.revision != REVISION:
            self.notes.append("the checkpoint is from a release with other meshes, so its problem was solved afresh.")
            return
        self._finished = {Level(**level): readings for level, readings in checkpoint.finished}
        self._interrupted, self._interrupted_in = checkpoint.running, path

    @cached_property
    def _capacity(self) -> Capacity:
        return capacity(self.comm, self.problem.settings.solver)

    def objection(self, nodes: int) -> str | None:
        """Why a grid of this many nodes does not fit, if it does not."""
        return self._capacity.objection(nodes) if nodes > _SURELY_FITS else None

    def require_room(self, level: Level) -> None:
        """Refuse a level that the memory, the indices or the ranks cannot take, before any work."""
        if objection := self.objection(level.nodes):
            raise InputError(f"the grid {level.nx}x{level.nv} is too large: its {objection}")
        self._layout((level.nx + 1, level.nv + 1))

    def _layout(self, nodes: layout.Pair) -> layout.Pair:
        settings = self.problem.settings
        choose = layout.full_layout if settings.grid else layout.useful_layout
        return choose(nodes, self.comm.size, settings.layout)

    def is_finished(self, level: Level) -> bool:
        return level in self._finished

    def readings(self, level: Level, is_finest: bool = False) -> Array:
        """[point, quantity], NaN if the solve blew up.

        A last column holds the price's interpolation error, if the level was its round's finest.
        """
        if level not in self._finished:
            spots, variances, _ = self.points
            found = np.full((spots.size, len(QUANTITIES) + 1), np.nan)
            with suppress(BlowUp):
                surface = self.surface(level)
                found[:, :-1] = surface.interpolated(spots, variances)
                if is_finest:
                    found[:, -1] = np.abs(surface.interpolated(spots, variances, POINTS + 2)[:, 0] - found[:, 0])
            self._finished[level] = found
        return self._finished[level]

    def surface(self, level: Level) -> Surface:
        if self._latest is None or self._latest[0] != level:
            self._latest = None  # one surface at a time is enough memory
            self._latest = level, self._solve(level)
        return self._latest[1]

    def legs(self, level: Level) -> list[Leg]:
        key = (level.depth, level.unpinned)
        if key not in self._claims:
            problem = self.problem
            if level.unpinned:
                problem = problem.with_settings(mesh="stretched", x_range=None, v_range=None)
            self._claims[key] = choose_claims(problem, self.points.spots, self.points.variances, level.depth)
        return legs_of(self._claims[key], level)

    def _solve(self, level: Level) -> Surface:
        comm, legs = self.comm, self.legs(level)
        ranks = self._layout(min(leg.nodes for leg in legs))
        self._level, first_leg = level, self._first_leg(level, legs)
        if ranks[0] * ranks[1] == comm.size:
            return solve_level(legs, level, comm, ranks, self, first_leg)

        is_active = comm.rank < ranks[0] * ranks[1]
        team = comm.Split(0 if is_active else MPI.UNDEFINED)
        share = nothing = Share(np.empty((0, 0)), slice(0, 0), slice(0, 0))

        def solve() -> Surface:
            nonlocal share
            try:
                surface = solve_level(legs, level, team, ranks, self, first_leg)
            finally:
                team.Free()
            share = surface.share
            return replace(surface, share=nothing)

        # Idle ranks get the surface without its values, so that they can take part in reading it.
        outline = first_ranks_outcome(comm, solve if is_active else None)
        self._interrupted = None
        return replace(outline, share=replace(share, comm=comm))

    def _first_leg(self, level: Level, legs: list[Leg]) -> int:
        """Where to enter this solve. A checkpoint's fields are used only on the very nodes they came from."""
        running = self._interrupted
        if running and Level(**running.level) == level:
            pairs = zip((running.x, running.v), (axis.nodes for axis in legs[running.leg][1:]))
            if all(a.shape == b.shape and np.allclose(a, b, rtol=1e-11, atol=1e-13) for a, b in pairs):
                return running.leg
        self._interrupted = None
        return 0

    def restore(self, position: Position) -> int:
        running, self._interrupted = self._interrupted, None
        if running is None:
            return 0
        for name, share in position.fields.items():
            read_field(self._interrupted_in, name, share)
        self.progress.skip(self._level.nodes * (running.step + running.leg * self._level.total_steps))
        return running.step

    def look(self, position: Position, work: float, comm: Comm) -> None:
        self.progress.advance(work)
        if self.checkpointing.path is not None:
            self.checkpointing.consider(comm, lambda: self.write_checkpoint(position, comm))

    def write_checkpoint(self, position: Position | None, comm: Comm) -> None:
        assert self.checkpointing.path is not None
        running = position and Running(asdict(self._level), position.leg, position.step, position.x, position.v)
        finished = [(asdict(level), readings) for level, readings in self._finished.items()]
        checkpoint = Checkpoint(self.problem, REVISION, self.seconds, finished, running)
        fields = position.fields if position else {}
        write_checkpoint(self.checkpointing.path, checkpoint, fields, environment.versions(), comm)
