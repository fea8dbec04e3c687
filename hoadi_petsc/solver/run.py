"""The solves of one pricing run. It remembers their readings, so that a resumed run repeats none."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError, InputError
from hoadi_petsc.files.stored.checkpoint_file import Checkpoint
from hoadi_petsc.parallel.implicit import require_solver
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.bumps import BumpedLevel
from hoadi_petsc.solver.checkpointing import Checkpointing
from hoadi_petsc.solver.history import REVISION, Begun, History, Unfinished
from hoadi_petsc.solver.level_solver import LevelSolver, Solved
from hoadi_petsc.solver.points import Points
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.resources import Resources
from hoadi_petsc.solver.single.level import BlowUp, Leg, Level
from hoadi_petsc.solver.teams import Prospect, plan_head_start, plan_waves
from hoadi_petsc.solver.wave import Outcome, Wave
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text.output import PathLike

__all__ = ["REVISION", "Points", "Run"]


class Run:
    """All methods that may solve, or ask about memory, are collective."""

    def __init__(
        self,
        problem: Problem,
        points: Points,
        comm: Comm,
        progress: Progress,
        checkpointing: Checkpointing | None = None,
    ) -> None:
        require_solver(problem.settings.solver)
        self._resources = Resources(comm, problem.settings)
        self.problem, self.points, self.comm, self.progress = problem, points, comm, progress
        self.checkpointing = checkpointing or Checkpointing(None)
        self.notes: list[str] = []
        self.history = History(problem, comm)
        self.solver = LevelSolver(problem, points, self.history, self._resources)
        self._visited: set[Level] = set()
        self._later: Level | None = None  # the last level that was expected
        self._chance = 0.0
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

    def objection(self, nodes: int) -> str | None:
        """Why a grid of this many nodes does not fit, if it does not."""
        return self._resources.objection(nodes)

    def require_room(self, level: Level) -> None:
        """Refuse a level that the memory, the indices or the ranks cannot take, before any work."""
        if objection := self.objection(level.nodes):
            raise InputError(f"the grid {level.nx}x{level.nv} is too large: its {objection}")
        if self.problem.settings.grid:
            self._resources.layout((level.nx + 1, level.nv + 1), self.comm.size)

    def steps(self, level: Level) -> int:
        """A knock-in marches two fields."""
        return (1 + (self.problem.option.knock == "in")) * level.total_steps

    def work(self, level: Level) -> int:
        return level.nodes * self.steps(level)

    def plan(self, label: str, levels: Iterable[Level]) -> None:
        """Tell the progress bar what is still to come: those of these levels that are not solved yet."""
        self.progress.replan(label, sum(self.work(level) for level in levels if level not in self.history.readings))

    def readings(self, level: Level) -> Array:
        """[point, quantity], NaN if the solve blew up. The field stays in `history` until `keep_fields_of`."""
        self.solve([level])
        self._visited.add(level)
        return self.history.readings[level]

    def read_once(self, level: Level) -> Array:
        """As `readings`, but nothing is kept."""
        try:
            return self.solved(level).readings
        except BlowUp:
            return self.solver.no_readings()

    @contextmanager
    def expecting(self, level: Level, chance: float) -> Iterator[None]:
        """This level will be needed later, with that chance. Meanwhile, `solve` gives it a head start if that pays."""
        self._later, self._chance = level, chance
        try:
            yield
        finally:
            self._chance = 0.0

    def is_head_start(self, level: Level) -> bool:
        return level == self._later and self._chance > 0

    def drop_head_start(self) -> None:
        """The level that was expected is not needed. It may have been finished, or have come from a checkpoint."""
        self.history.begun.clear()
        if self._later:
            self.history.paused.pop(self._later, None)
            self.history.surfaces.pop(self._later, None)

    def solve(self, levels: Iterable[Level]) -> None:
        """Those not solved yet, side by side where that is faster."""

        def enter(level: Level, outcome: Outcome) -> None:
            if isinstance(outcome, Solved):
                self.history.readings[level] = outcome.readings
                if not isinstance(level, BumpedLevel):
                    self.history.surfaces[level] = outcome.surface
            elif isinstance(outcome, Begun):
                self.history.begun[level] = outcome
            elif isinstance(outcome, BlowUp):
                self.history.readings[level] = self.solver.no_readings()
            elif not self.is_head_start(level):  # which will fail again, should its level be needed
                raise outcome

        self._solve([level for level in levels if level not in self.history.readings], enter)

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
        return self.solver.legs(level)

    def surface(self, level: Level) -> Surface:
        return self.solved(level).surface

    def solved(self, level: Level) -> Solved:
        """Solve a level, on as many ranks as it has use for, and keep nothing."""
        found: dict[Level, Outcome] = {}
        self._solve([level], found.__setitem__)
        if isinstance(outcome := found[level], HoadiError):
            raise outcome
        assert isinstance(outcome, Solved)
        return outcome

    def _solve(self, levels: Sequence[Level], enter: Callable[[Level, Outcome], None]) -> None:
        def finish(level: Level, outcome: Outcome) -> None:
            self.history.forget_progress(level)
            enter(level, outcome)

        if not levels:
            return
        times = {level: self._times(level) for level in levels}
        ranks, prospect = self.comm.size, self._prospect()
        for teams in plan_head_start(times, prospect, ranks) if prospect else plan_waves(times, ranks):
            Wave(self, teams, finish).solve()

    def steps_left(self, level: Level) -> range:
        return range(self.history.steps_done(level), self.steps(level))

    def _times(self, level: Level) -> dict[int, float]:
        if self.comm.size == 1:
            return {1: self.work(level)}
        return self._resources.times(self._nodes(level), len(self.steps_left(level)))

    def _nodes(self, level: Level) -> Pair:
        return min(leg.nodes for leg in self.legs(level))

    def _prospect(self) -> Prospect | None:
        level = self._later
        if not (level and self._chance and level not in self.history.readings and (steps := self.steps_left(level))):
            return None
        nodes, times = self._nodes(level), self._resources.times
        return Prospect(level, self._chance, steps, times(nodes, 0), times(nodes, len(steps)))

    def write_checkpoint(self, running: Sequence[Unfinished] = ()) -> None:
        assert self.checkpointing.path is not None
        self.history.write(self.checkpointing.path, self.seconds, running)
