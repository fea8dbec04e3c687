"""What a run has solved so far, in memory and as a checkpoint file. The format is in docs/file-formats.md."""

import json
import os
import shutil
import time
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hoadi_petsc.discrete.discretisation import Discretiser, Level, Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel import environment
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.single.solve import State
from hoadi_petsc.surface import hdf5
from hoadi_petsc.surface.boundary import ExerciseBoundary
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text.output import PathLike, whole_file

if TYPE_CHECKING:
    import h5py

# Raise this with any change that moves a solve's numbers: solves of two revisions must not be extrapolated together.
REVISION = 5

_BOUNDARY = ("boundary_times", "boundary_over_time")
_OF_STATE = ("x", "v", "boundary", "samples")
_FIELDS_OF_VERSION_1 = ("u", "multiplier", "vanilla")


@dataclass
class Checkpoint:
    """Nothing in it depends on the ranks, but that each holds its own share of the fields."""

    problem: Problem
    revision: int = REVISION
    started: float = field(default_factory=time.monotonic)  # on this rank's clock, less the runs before
    finished: dict[Level, Array] = field(default_factory=dict)  # their samples
    kept: dict[Level, Surface] = field(default_factory=dict)  # those that the extrapolated surface may need
    paused: dict[Level, State] = field(default_factory=dict)
    # What fields have shown of the region, by the finest level among them. The fields themselves may be dropped.
    findings: dict[Level, list[float]] = field(default_factory=dict)
    old_file: tuple[PathLike, Path] | None = None  # one to copy before it is replaced, and the name for its copy

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def running(self) -> State | None:
        return next(iter(self.paused.values()), None)

    def hand_over(self, level: Level, ranks: range, comm: Comm) -> None:
        """Bring a paused solve's fields to the ranks that will go on with it. Collective."""
        if state := self.paused.get(level):
            rows, columns = _own_rows(state.v.size, comm.rank, ranks), slice(0, state.x.size)
            fields = {
                name: Share(old.block(rows, columns), rows, columns, old.comm) for name, old in state.fields.items()
            }
            self.paused[level] = state._replace(fields=fields)

    def drop_fields(self, levels: Collection[Level]) -> None:
        for level in levels:
            self.paused.pop(level, None)
            self.kept.pop(level, None)

    def write(self, path: PathLike, comm: Comm, running: Sequence[State] = ()) -> None:
        """With the solves that are `running` now. Collective."""
        if self.old_file:
            source, copy = self.old_file
            on_first_rank(comm, lambda: _copy(source, copy))
            self.old_file = None
        at_work = {state.level for state in running}
        states = [*running, *(state for level, state in self.paused.items() if level not in at_work)]
        entries = [{"level": asdict(s.level), "leg": s.leg, "step": s.step, "fields": list(s.fields)} for s in states]
        progress = {
            "finished": [asdict(level) for level in self.finished],
            "running": entries[0] if entries else None,
            "beside": entries[1:],
            "kept": [_entry(level, surface) for level, surface in self.kept.items()],
            "findings": [{"level": asdict(level), "values": values} for level, values in self.findings.items()],
        }
        arrays: dict[str, Any] = {"progress": np.frombuffer(json.dumps(progress).encode(), "u1")}
        arrays["readings"] = list(self.finished.values()) or None
        shares, shapes = {}, {}
        for index, state in enumerate(states):
            arrays |= {_group(index) + name: getattr(state, name) for name in _OF_STATE}
            for name, share in state.fields.items():
                shares[_group(index) + name], shapes[_group(index) + name] = share, (state.v.size, state.x.size)
        for index, surface in enumerate(self.kept.values()):
            groups = _kept_groups(index, self.problem)
            for group, each in zip(groups, surface.snapshots):
                shares[group + "values"], shapes[group + "values"] = each.share, (each.variance.size, each.spot.size)
                arrays[group + "spot"] = each.spot
            group = groups[0]
            arrays[group + "variance"] = surface.variance
            arrays |= {group + name: values for name, values in zip(_BOUNDARY, surface.boundary or ())}

        def add_arrays(file: "h5py.File") -> None:
            for name, values in arrays.items():
                if values is not None:
                    hdf5.add_array(file, name, values)

        attributes = {
            "problem": json.dumps(self.problem.to_dict()),
            "versions": json.dumps(environment.versions()),
            "revision": REVISION,
            "seconds": self.seconds,
        }
        hdf5.write_file(path, "checkpoint", attributes, shapes, shares, add_arrays, comm)


def read_checkpoint(path: PathLike) -> Checkpoint:
    """All but the values of the fields, which `resumed` deals to the ranks."""
    with hdf5.opened(path, "checkpoint") as file:
        progress, problem = json.loads(file["progress"][()].tobytes()), hdf5.stored_problem(file)
        found = Checkpoint(problem, int(file.attrs["revision"]), time.monotonic() - float(file.attrs["seconds"]))
        if progress["finished"]:
            found.finished = dict(zip(map(Level.from_dict, progress["finished"]), file["readings"][()]))
        for index, entry in enumerate(filter(None, [progress["running"], *progress.get("beside", ())])):
            level, group = Level.from_dict(entry["level"]), file[f"/{_group(index)}"]
            fields = {name: Share.nothing() for name in entry.get("fields", _FIELDS_OF_VERSION_1) if name in group}
            x, v, table, samples = (group[name][()] if name in group else None for name in _OF_STATE)
            if x is None or v is None:
                raise KeyError("a solve's nodes are missing")
            found.paused[level] = State(level, entry["leg"], entry["step"], x, v, fields, table, samples)
        for index, entry in enumerate(progress.get("kept", ())):
            level, group = Level.from_dict(entry["level"]), file[f"kept/{index}"]
            boundary = ExerciseBoundary(*(group[name][()] for name in _BOUNDARY)) if _BOUNDARY[0] in group else None
            nodes, scale = (group["spot"][()], group["variance"][()]), entry.get("variance_scale")
            today = Surface(problem, *nodes, Share.nothing(), entry["slope"], level.total_steps, variance_scale=scale)
            others = zip(
                _kept_groups(index, problem)[1:], entry.get("later_slopes", ()), problem.settings.surface_times or ()
            )
            later = (
                replace(today, spot=file[name + "spot"][()], slope=slope, time=time) for name, slope, time in others
            )
            found.kept[level] = replace(today, boundary=boundary, later=tuple(later))
        found.findings = {Level.from_dict(entry["level"]): entry["values"] for entry in progress.get("findings", ())}
        return found


def resumed(path: PathLike, comm: Comm, is_overwritten: bool) -> tuple[Checkpoint, str | None]:
    """A file's work, spread over the ranks. If that is of no use: its problem alone, and a note. Collective."""
    found = on_first_rank(comm, lambda: read_checkpoint(path))
    found.started = time.monotonic() - comm.bcast(found.seconds)
    if found.revision != REVISION and not _take_over(found):
        note = "the checkpoint is from a release with other meshes, so its problem is solved afresh."
        if not is_overwritten:
            return Checkpoint(found.problem), f"{note} The old file is kept."
        copy = on_first_rank(comm, lambda: _unused_name(Path(path)))
        note += f" The old file is kept: before a new checkpoint replaces it, it goes to '{copy}'."
        return Checkpoint(found.problem, old_file=(path, copy)), note

    def share(name: str, rows: int, columns: int) -> Share:
        own = _own_rows(rows, comm.rank, range(comm.size))
        block = Share(np.empty((own.stop - own.start, columns)), own, slice(0, columns), comm)
        hdf5.read_field(path, "checkpoint", name, block)
        return block if comm.size > 1 else replace(block, comm=None)

    for index, (level, state) in enumerate(found.paused.items()):
        fields = {name: share(_group(index) + name, state.v.size, state.x.size) for name in state.fields}
        found.paused[level] = state._replace(fields=fields)
    for index, (level, surface) in enumerate(found.kept.items()):
        groups, shape = _kept_groups(index, found.problem), (surface.variance.size, surface.spot.size)
        found.kept[level] = surface.with_shares([share(group + "values", *shape) for group in groups])
    return found, None


def _take_over(older: Checkpoint) -> bool:
    """An earlier revision's single solve can go on, if its nodes and its steps are those of today."""
    problem, state = older.problem, older.running
    settings, has_dates = problem.settings, problem.option.exercise_times or problem.option.barrier_times
    if older.revision > REVISION or not (settings.grid and settings.steps and state) or settings.sensitivities:
        return False
    level = Level.fixed(settings.grid, settings.steps)
    older.paused = {level: state._replace(level=level)}
    return not (has_dates and older.revision < 3) and state.fits(Discretiser(problem, Points.of(problem))(level))


def _entry(level: Level, surface: Surface) -> dict[str, Any]:
    entry = {"level": asdict(level), "slope": surface.slope, "variance_scale": surface.variance_scale}
    return entry | {"later_slopes": [each.slope for each in surface.later]}


def _kept_groups(index: int, problem: Problem) -> list[str]:
    """What comes before the names of a finished solve's arrays, for each of its times."""
    later = range(1, 1 + len(problem.settings.surface_times or ()))
    return [f"kept/{index}/", *(f"kept/{index}/later/{number}/" for number in later)]


def _group(index: int) -> str:
    """What comes before the names of a running solve's arrays."""
    return f"beside/{index}/" if index else ""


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
