"""What a run has solved so far, and its way into a checkpoint and back."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.files.stored.checkpoint_file import (
    Checkpoint,
    Kept,
    Running,
    kept_name,
    read_field,
    running_group,
    write_checkpoint,
)
from hoadi_petsc.parallel import environment
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.bumps import level_from
from hoadi_petsc.solver.single.level import Leg, Level, Position
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text.output import PathLike, whole_file

# Raise this with any change that moves a solve's numbers, and say in `_can_go_on` which solves it leaves alone.
REVISION = 3

Unfinished = tuple[Running, Mapping[str, Share]]  # a solve, with this rank's share of its fields


class Begun(NamedTuple):
    """A solve that has had a head start, and waits in memory."""

    running: Running
    fields: Mapping[str, Share]
    readings: Array  # of the earlier maturities that it has passed


def running_at(level: Level, position: Position) -> Running:
    """Collective on the solve's ranks."""
    table = position.boundary.merged() if position.boundary else None
    return Running(asdict(level), *position[:4], table, tuple(position.fields))


def steps_of(running: Running, level: Level) -> int:
    """With those of the leg before."""
    return running.leg * level.total_steps + running.step


def _can_go_on(checkpoint: Checkpoint) -> bool:
    problem = checkpoint.problem
    if checkpoint.revision == 1:
        return problem.settings.grid is not None and problem.option.exercise != "bermudan"
    return checkpoint.revision == REVISION or (checkpoint.revision == 2 and not problem.option.barrier_times)


class History:
    """Methods that touch a file are collective on `comm`."""

    def __init__(self, problem: Problem, comm: Comm) -> None:
        self._problem, self._comm = problem, comm
        self.readings: dict[Level, Array] = {}
        self.surfaces: dict[Level, Surface] = {}
        self.paused: dict[Level, tuple[Running, str]] = {}  # each with the group in `_source` that has its fields
        self.begun: dict[Level, Begun] = {}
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
        self.readings = {level_from(level): readings for level, readings in checkpoint.finished}
        self._note_paused(checkpoint.unfinished, path)
        for index, kept in enumerate(checkpoint.kept):
            level = Level(**kept.level)
            share = self._read_by_rows(kept_name(index), kept.variance.size, kept.spot.size)
            self.surfaces[level] = Surface(
                self._problem, kept.spot, kept.variance, share, kept.slope, level.total_steps, boundary=kept.boundary
            )
        return None

    def _note_paused(self, solves: Sequence[Running], path: PathLike) -> None:
        self.paused = {level_from(solve.level): (solve, running_group(index)) for index, solve in enumerate(solves)}
        self._source = path

    def _read_by_rows(self, name: str, rows: int, columns: int) -> Share:
        comm = self._comm
        own = _own_rows(rows, comm.rank, range(comm.size))
        values = np.empty((own.stop - own.start, columns))
        read_field(self._source, name, Share(values, own, slice(0, columns), comm))
        return Share(values, own, slice(0, columns), comm if comm.size > 1 else None)

    def _running(self, level: Level) -> Running | None:
        entry = self.begun.get(level) or self.paused.get(level)
        return entry[0] if entry else None

    def steps_done(self, level: Level) -> int:
        return steps_of(running, level) if (running := self._running(level)) else 0

    def forget_progress(self, level: Level) -> None:
        self.paused.pop(level, None)
        self.begun.pop(level, None)

    def hand_over(self, level: Level, ranks: range) -> None:
        """Bring the fields of a head start to the ranks that will go on with it. Collective."""
        if begun := self.begun.get(level):
            rows, columns = _own_rows(begun.running.v.size, self._comm.rank, ranks), slice(0, begun.running.x.size)
            fields = {
                name: Share(old.block(rows, columns), rows, columns, old.comm) for name, old in begun.fields.items()
            }
            self.begun[level] = begun._replace(fields=fields)

    def first_leg(self, level: Level, legs: list[Leg]) -> int:
        """Where to enter this solve. A checkpoint's fields are used only on the very nodes they came from."""
        if running := self._running(level):
            pairs = zip((running.x, running.v), (axis.nodes for axis in legs[running.leg][1:]))
            if all(a.shape == b.shape and np.allclose(a, b, rtol=1e-11, atol=1e-13) for a, b in pairs):
                return running.leg
            self.forget_progress(level)
        return 0

    def restore(self, level: Level, position: Position) -> Running | None:
        """Fill the fields of a solve that has begun, in this run or before a checkpoint. Collective on its ranks."""
        if not (running := self._running(level)):
            return None
        for name, share in position.fields.items():
            if level in self.begun:
                share.values[:] = replace(self.begun[level].fields[name], comm=share.comm).block(
                    share.rows, share.columns
                )
            else:
                read_field(self._source, self.paused[level][1] + name, share)
        self.forget_progress(level)
        if position.boundary:
            position.boundary.restore(running.boundary, running.step)
        return running

    def write(self, path: PathLike, seconds: float, running: Sequence[Unfinished]) -> None:
        """Solves that still wait for their ranks go into it too, from memory or from the last checkpoint."""
        solves, at_work = list(running), {level_from(solve.level) for solve, _ in running}
        solves += [(begun.running, begun.fields) for level, begun in self.begun.items() if level not in at_work]
        in_memory = at_work.union(self.begun)
        for solve, group in (entry for level, entry in self.paused.items() if level not in at_work):
            rows, columns = solve.v.size, solve.x.size
            solves.append((solve, {name: self._read_by_rows(group + name, rows, columns) for name in solve.fields}))
        if self._old_file:
            source, copy = self._old_file
            on_first_rank(self._comm, lambda: _copy(source, copy))
            self._old_file = None
        finished = [(asdict(level), readings) for level, readings in self.readings.items()]
        kept = [Kept(asdict(level), s.spot, s.variance, s.slope, s.boundary) for level, s in self.surfaces.items()]
        shares = {kept_name(index): surface.share for index, surface in enumerate(self.surfaces.values())}
        for index, (_, fields) in enumerate(solves):
            shares |= {running_group(index) + name: share for name, share in fields.items()}
        unfinished = [solve for solve, _ in solves]
        checkpoint = Checkpoint(self._problem, REVISION, seconds, finished, unfinished, kept)
        write_checkpoint(path, checkpoint, shares, environment.versions(), self._comm)
        self._note_paused(unfinished, path)
        for level in in_memory:
            del self.paused[level]


def _own_rows(rows: int, rank: int, ranks: range) -> slice:
    """An equal part for each of `ranks`, and none for the others."""
    if rank not in ranks:
        return slice(0, 0)
    return slice(*(rows * (end - ranks.start) // len(ranks) for end in (rank, rank + 1)))


def _unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.old{number or ''}{path.suffix}") for number in count())
    return next(name for name in names if not os.path.lexists(name))


def _copy(source: PathLike, target: Path) -> None:
    with whole_file(target) as draft, open(source, "rb") as old:
        shutil.copyfileobj(old, draft)
