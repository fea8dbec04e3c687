"""What a run has solved so far, and its way into a checkpoint and back."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import asdict
from itertools import count
from pathlib import Path

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.files.output import PathLike, whole_file
from hoadi_petsc.files.stored.checkpoint_file import Checkpoint, Kept, Running, kept_name, read_field, write_checkpoint
from hoadi_petsc.parallel import environment
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.single.level import Leg, Level, Position
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface

# Raise this with any change that moves a solve's numbers, and say in `_can_go_on` which solves it leaves alone.
REVISION = 2


def _can_go_on(checkpoint: Checkpoint) -> bool:
    problem = checkpoint.problem
    if checkpoint.revision == 1:
        return problem.settings.grid is not None and problem.option.exercise != "bermudan"
    return checkpoint.revision == REVISION


class History:
    """Methods that touch a file are collective on `comm`."""

    def __init__(self, problem: Problem, comm: Comm) -> None:
        self._problem, self._comm = problem, comm
        self.readings: dict[Level, Array] = {}
        self.surfaces: dict[Level, Surface] = {}
        self.running: Running | None = None
        self._source: PathLike = ""
        self._old_file: tuple[PathLike, Path] | None = None  # and the name for its copy

    def continue_from(self, checkpoint: Checkpoint, path: PathLike, is_overwritten: bool) -> str | None:
        """Take over a checkpoint's work. If that is of no use, return the note that says so."""
        if not _can_go_on(checkpoint):
            note = "the checkpoint is from a release with other meshes, so its problem is solved afresh."
            if not is_overwritten:
                return f"{note} The old file is kept."
            copy = on_first_rank(self._comm, lambda: _unused_name(Path(path)))
            self._old_file = path, copy
            return f"{note} The old file is kept: before a new checkpoint replaces it, it goes to '{copy}'."
        self.readings = {Level(**level): readings for level, readings in checkpoint.finished}
        self.running, self._source = checkpoint.running, path
        for index, kept in enumerate(checkpoint.kept):
            level = Level(**kept.level)
            share = self._read_by_rows(kept_name(index), kept.variance.size, kept.spot.size)
            self.surfaces[level] = Surface(
                self._problem, kept.spot, kept.variance, share, kept.slope, level.total_steps, boundary=kept.boundary
            )
        return None

    def _read_by_rows(self, name: str, rows: int, columns: int) -> Share:
        comm = self._comm
        own = slice(*(rows * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
        values = np.empty((own.stop - own.start, columns))
        read_field(self._source, name, Share(values, own, slice(0, columns), comm))
        return Share(values, own, slice(0, columns), comm if comm.size > 1 else None)

    def first_leg(self, level: Level, legs: list[Leg]) -> int:
        """Where to enter this solve. A checkpoint's fields are used only on the very nodes they came from."""
        running = self.running
        if running and Level(**running.level) == level:
            pairs = zip((running.x, running.v), (axis.nodes for axis in legs[running.leg][1:]))
            if all(a.shape == b.shape and np.allclose(a, b, rtol=1e-11, atol=1e-13) for a, b in pairs):
                return running.leg
        self.running = None
        return 0

    def restore(self, position: Position) -> Running | None:
        """Fill the fields of the solve that was running. Collective on that solve's ranks."""
        running, self.running = self.running, None
        if running:
            for name, share in position.fields.items():
                read_field(self._source, name, share)
            if position.boundary:
                position.boundary.restore(running.boundary, running.step)
        return running

    def write(self, path: PathLike, seconds: float, running: Running | None, fields: Mapping[str, Share]) -> None:
        if self._old_file:
            source, copy = self._old_file
            on_first_rank(self._comm, lambda: _copy(source, copy))
            self._old_file = None
        finished = [(asdict(level), readings) for level, readings in self.readings.items()]
        kept = [Kept(asdict(level), s.spot, s.variance, s.slope, s.boundary) for level, s in self.surfaces.items()]
        shares = {kept_name(index): surface.share for index, surface in enumerate(self.surfaces.values())}
        checkpoint = Checkpoint(self._problem, REVISION, seconds, finished, running, kept)
        write_checkpoint(path, checkpoint, {**fields, **shares}, environment.versions(), self._comm)


def _unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.old{number or ''}{path.suffix}") for number in count())
    return next(name for name in names if not os.path.lexists(name))


def _copy(source: PathLike, target: Path) -> None:
    with whole_file(target) as draft, open(source, "rb") as old:
        shutil.copyfileobj(old, draft)
