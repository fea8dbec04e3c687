"""The solves of one pricing run. It remembers their readings, so that a resumed run repeats none."""

import time
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError, InputError, WriteError
from hoadi_petsc.files.output import PathLike
from hoadi_petsc.files.stored.checkpoint_file import Checkpoint, Running
from hoadi_petsc.parallel import layout
from hoadi_petsc.parallel.capacity import Capacity, capacity
from hoadi_petsc.parallel.implicit import require_solver
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.checkpointing import Checkpointing
from hoadi_petsc.solver.history import REVISION, History
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.single.level import BlowUp, Leg, Level, Position, choose_claims, legs_of, solve_level
from hoadi_petsc.surface.greeks import QUANTITIES
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface

__all__ = ["REVISION", "Points", "Run"]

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
        self.history = History(problem, comm)
        self._claims: dict[tuple, list[Claim]] = {}
        self._visited: set[Level] = set()
        self._started = time.monotonic()

    @property
    def seconds(self) -> float:
        """On this rank's clock, with the runs that this one resumes."""
        return time.monotonic() - self._started

    def continue_from(self, checkpoint: Checkpoint, path: PathLike) -> None:
        if note := self.history.continue_from(checkpoint, path, is_overwritten=self.checkpointing.path == path):
            self.notes.append(note)
            self.checkpointing.fresh_start = note
        else:
            self._started -= checkpoint.seconds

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

    def work(self, level: Level) -> int:
        """Nodes times steps. A knock-in marches two fields."""
        return (1 + (self.problem.option.knock == "in")) * level.nodes * level.total_steps

    def plan(self, label: str, levels: Iterable[Level]) -> None:
        """Tell the progress bar what is still to come: those of these levels that are not solved yet."""
        self.progress.replan(label, sum(self.work(level) for level in levels if level not in self.history.readings))

    def readings(self, level: Level) -> Array:
        """[point, quantity], NaN if the solve blew up. The field stays in `history` until `keep_fields_of`."""
        history, (spots, variances, _) = self.history, self.points
        self._visited.add(level)
        if level not in history.readings:
            found = np.full((spots.size, len(QUANTITIES)), np.nan)
            with suppress(BlowUp):
                surface = history.surfaces[level] = self.surface(level)
                found = surface.interpolated(spots, variances)
            history.readings[level] = found
        return history.readings[level]

    def keep_fields_of(self, levels: Collection[Level]) -> None:
        """Drop the other fields, but not those from a checkpoint that the run has yet to come to."""
        for level in self._visited.difference(levels):
            self.history.surfaces.pop(level, None)
        self._visited.intersection_update(levels)

    def fields_of(self, levels: Collection[Level]) -> dict[Level, Surface]:
        """Of those that did not blow up. One that was dropped is solved again."""
        kept, ordered = self.history.surfaces, [level for level in self.history.readings if level in levels]
        good = (level for level in ordered if np.isfinite(self.history.readings[level][:, 0]).all())
        return {level: kept.get(level) or self.surface(level) for level in good}

    def legs(self, level: Level) -> list[Leg]:
        key = (level.depth, level.base_nx, level.grading, level.unpinned)
        if key not in self._claims:
            problem = self.problem
            if level.unpinned:
                problem = problem.with_settings(mesh="stretched", x_range=None, v_range=None)
            self._claims[key] = choose_claims(problem, self.points.spots, self.points.variances, *key[:3])
        return legs_of(self._claims[key], level)

    def surface(self, level: Level) -> Surface:
        """Solve a level, on as many ranks as it has use for."""
        comm, legs = self.comm, self.legs(level)
        ranks = self._layout(min(leg.nodes for leg in legs))
        self._level, first_leg = level, self.history.first_leg(level, legs)
        if ranks[0] * ranks[1] == comm.size:
            return solve_level(legs, level, comm, ranks, self, first_leg)

        is_active = comm.rank < ranks[0] * ranks[1]
        team = comm.Split(0 if is_active else MPI.UNDEFINED)
        share = Share.nothing()
        outcome: Surface | HoadiError
        if is_active:
            try:
                surface = solve_level(legs, level, team, ranks, self, first_leg)
                share, outcome = surface.share, replace(surface, share=Share.nothing())
            except HoadiError as failure:
                outcome = failure
            team.Free()
            outcome = comm.bcast(outcome)
        else:
            outcome = self._wait_for_team()
        self.history.running = None
        if isinstance(outcome, HoadiError):
            raise outcome
        # Idle ranks get the surface without its values, so that they can take part in reading it.
        return replace(outcome, share=replace(share, comm=comm))

    def _wait_for_team(self) -> Surface:
        """An idle rank may hold parts of earlier fields, so it joins in each checkpoint."""
        while isinstance(message := self.comm.bcast(None), tuple):
            running, names = message
            with suppress(WriteError):
                self._write(running, dict.fromkeys(names, Share.nothing()))
        return message

    def restore(self, position: Position) -> int:
        running = self.history.restore(position)
        if running is None:
            return 0
        self.progress.skip(self._level.nodes * (running.step + running.leg * self._level.total_steps))
        return running.step

    def look(self, position: Position, work: float, comm: Comm) -> None:
        self.progress.advance(work)
        self.checkpointing.consider(comm, lambda: self.write_checkpoint(position, comm))

    def write_checkpoint(self, position: Position | None, team: Comm) -> None:
        running, fields = None, {}
        if position:
            table = position.boundary.merged() if position.boundary else None
            running = Running(asdict(self._level), position.leg, position.step, position.x, position.v, table)
            fields = position.fields
        if team.size < self.comm.size:
            self.comm.bcast((running, list(fields)))
        self._write(running, fields)

    def _write(self, running: Running | None, fields: Mapping[str, Share]) -> None:
        assert self.checkpointing.path is not None
        self.history.write(self.checkpointing.path, self.seconds, running, fields)
