"""Checkpoint files. Nothing in them depends on the ranks. The format is in docs/file-formats.md."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import h5py
import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.files.stored import hdf5
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.boundary import ExerciseBoundary
from hoadi_petsc.surface.share import Share
from hoadi_petsc.text.output import PathLike

_BOUNDARY = ("boundary_times", "boundary_over_time")
_FIELDS_OF_VERSION_1 = ("u", "multiplier", "vanilla")


class Running(NamedTuple):
    """A solve in progress, which has taken `step` steps of its leg on the nodes x and v."""

    level: dict[str, Any]
    leg: int
    step: int
    x: Array
    v: Array
    boundary: Array | None = None  # the exercise boundary so far
    fields: tuple[str, ...] = ()


def running_group(index: int) -> str:
    """What comes before the names of a running solve's arrays."""
    return f"beside/{index}/" if index else ""


class Kept(NamedTuple):
    """A finished solve that the extrapolated surface will need. Its values are the field `kept_name(index)`."""

    level: dict[str, Any]
    spot: Array
    variance: Array
    slope: float
    boundary: ExerciseBoundary | None


def kept_name(index: int) -> str:
    return f"kept/{index}/values"


@dataclass(frozen=True)
class Checkpoint:
    problem: Problem
    revision: int  # of the discretisation; solves of two revisions must not be extrapolated together
    seconds: float = 0.0
    finished: list[tuple[dict[str, Any], Array]] = field(default_factory=list)  # each level with its readings
    unfinished: list[Running] = field(default_factory=list)
    kept: list[Kept] = field(default_factory=list)

    @property
    def running(self) -> Running | None:
        return self.unfinished[0] if self.unfinished else None


def write_checkpoint(
    path: PathLike,
    checkpoint: Checkpoint,
    fields: Mapping[str, Share],
    versions: Mapping[str, str],
    comm: Any,
) -> None:
    """Collective."""
    entries = [
        {key: getattr(solve, key) for key in ("level", "leg", "step", "fields")} for solve in checkpoint.unfinished
    ]
    attributes = {
        "problem": json.dumps(checkpoint.problem.to_dict()),
        "versions": json.dumps(versions),
        "revision": checkpoint.revision,
        "seconds": checkpoint.seconds,
    }

    progress: dict[str, Any] = {
        "finished": [level for level, _ in checkpoint.finished],
        "running": entries[0] if entries else None,
        "beside": entries[1:],
        "kept": [{"level": kept.level, "slope": kept.slope} for kept in checkpoint.kept],
    }
    arrays: dict[str, Any] = {"progress": np.frombuffer(json.dumps(progress).encode(), "u1")}
    if checkpoint.finished:
        arrays["readings"] = [values for _, values in checkpoint.finished]
    shapes: dict[str, tuple[int, int]] = {}
    for index, solve in enumerate(checkpoint.unfinished):
        arrays |= {running_group(index) + name: getattr(solve, name) for name in ("x", "v", "boundary")}
        shapes |= {running_group(index) + name: (solve.v.size, solve.x.size) for name in solve.fields}
    for index, kept in enumerate(checkpoint.kept):
        shapes[kept_name(index)] = (kept.variance.size, kept.spot.size)
        arrays |= {f"kept/{index}/spot": kept.spot, f"kept/{index}/variance": kept.variance}
        arrays |= {f"kept/{index}/{name}": values for name, values in zip(_BOUNDARY, kept.boundary or ())}

    def add_arrays(file: h5py.File) -> None:
        for name, values in arrays.items():
            if values is not None:
                hdf5.add_array(file, name, values)

    hdf5.write_file(path, "checkpoint", attributes, shapes, fields, add_arrays, comm)


def read_checkpoint(path: PathLike) -> Checkpoint:
    """All but the fields, which `read_field` deals to the ranks."""
    with hdf5.opened(path, "checkpoint") as file:
        progress = json.loads(file["progress"][()].tobytes())
        finished = list(zip(progress["finished"], file["readings"][()])) if progress["finished"] else []
        entries = filter(None, [progress["running"], *progress.get("beside", ())])
        running = [_read_running(file[f"/{running_group(index)}"], **entry) for index, entry in enumerate(entries)]
        kept = [_read_kept(file[f"kept/{index}"], **entry) for index, entry in enumerate(progress.get("kept", ()))]
        attributes = file.attrs
        return Checkpoint(
            hdf5.stored_problem(file),
            int(attributes["revision"]),
            float(attributes["seconds"]),
            finished,
            running,
            kept,
        )


def _read_running(
    group: h5py.Group, level: dict[str, Any], leg: int, step: int, fields: Sequence[str] = _FIELDS_OF_VERSION_1
) -> Running:
    boundary = group["boundary"][()] if "boundary" in group else None
    return Running(
        level, leg, step, group["x"][()], group["v"][()], boundary, tuple(filter(group.__contains__, fields))
    )


def _read_kept(group: h5py.Group, level: dict[str, Any], slope: float) -> Kept:
    boundary = ExerciseBoundary(*(group[name][()] for name in _BOUNDARY)) if _BOUNDARY[0] in group else None
    return Kept(level, group["spot"][()], group["variance"][()], slope, boundary)


def read_field(path: PathLike, name: str, share: Share) -> None:
    hdf5.read_field(path, "checkpoint", name, share)
