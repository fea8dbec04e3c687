"""Checkpoint files. Nothing in them depends on the ranks. The format is in docs/file-formats.md."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import h5py
import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.files.output import PathLike
from hoadi_petsc.files.stored import hdf5
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.surface import Share


class Running(NamedTuple):
    """The solve in progress, which has taken `step` steps of its leg on the nodes x and v."""

    level: dict[str, Any]
    leg: int
    step: int
    x: Array
    v: Array


@dataclass(frozen=True)
class Checkpoint:
    problem: Problem
    revision: int  # of the discretisation; solves of two revisions must not be extrapolated together
    seconds: float = 0.0
    finished: list[tuple[dict[str, Any], Array]] = field(default_factory=list)  # each level with its readings
    running: Running | None = None


def write_checkpoint(
    path: PathLike,
    checkpoint: Checkpoint,
    fields: Mapping[str, Share],
    versions: Mapping[str, str],
    comm: Any,
) -> None:
    """Collective."""
    running = checkpoint.running
    attributes = {
        "problem": json.dumps(checkpoint.problem.to_dict()),
        "versions": json.dumps(versions),
        "revision": checkpoint.revision,
        "seconds": checkpoint.seconds,
    }

    def add_progress(file: h5py.File) -> None:
        progress: dict[str, Any] = {"finished": [level for level, _ in checkpoint.finished], "running": None}
        if checkpoint.finished:
            file.create_dataset("readings", data=[values for _, values in checkpoint.finished], fletcher32=True)
        if running:
            progress["running"] = {"level": running.level, "leg": running.leg, "step": running.step}
            file.create_dataset("x", data=running.x, fletcher32=True)
            file.create_dataset("v", data=running.v, fletcher32=True)
        file.create_dataset("progress", data=np.frombuffer(json.dumps(progress).encode(), "u1"), fletcher32=True)

    shape = (running.v.size, running.x.size) if running else (0, 0)
    hdf5.write_file(path, "checkpoint", attributes, shape, fields, add_progress, comm)


def read_checkpoint(path: PathLike) -> Checkpoint:
    """All but the fields, which `read_field` deals to the ranks."""
    with hdf5.opened(path, "checkpoint") as file:
        progress = json.loads(file["progress"][()].tobytes())
        finished = list(zip(progress["finished"], file["readings"][()])) if progress["finished"] else []
        running = progress["running"] and Running(**progress["running"], x=file["x"][()], v=file["v"][()])
        attributes = file.attrs
        return Checkpoint(
            hdf5.stored_problem(file),
            int(attributes["revision"]),
            float(attributes["seconds"]),
            finished,
            running,
        )


def read_field(path: PathLike, name: str, share: Share) -> None:
    hdf5.read_field(path, "checkpoint", name, share)
