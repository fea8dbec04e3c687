"""Surface files. The format is in docs/file-formats.md."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import h5py

from hoadi_petsc.files.output import PathLike, check_writable
from hoadi_petsc.files.stored import hdf5
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.surface.surface import Share, Surface

_ERROR_NOTE = (
    "The surface is the finest solve, not extrapolated. `error` is its estimated error at the problem's spot "
    "and v0; it is NaN on a fixed grid. `best_error` belongs to `best_price` alone."
)


def save_surface(path: PathLike, surface: Surface, report: Mapping[str, Any], force: bool) -> None:
    """`report` is the run's JSON object. Collective."""
    comm = surface.share.comm
    on_first_rank(comm, lambda: check_writable(path, force))
    boundary = surface.exercise_boundary
    attributes = {
        "problem": json.dumps(surface.problem.to_dict()),
        "versions": json.dumps(report["versions"]),
        "extrapolated": int(surface.extrapolated),
        "error": math.nan if surface.error is None else surface.error,
        "best_price": report["price"],
        "best_error": math.nan if report["error"] is None else report["error"],
        "error_note": _ERROR_NOTE,
        "steps": surface.steps,
        "slope": surface.slope,
    }

    def add_axes(file: h5py.File) -> None:
        for dimension, name in enumerate(("variance", "spot")):
            scale = file.create_dataset(name, data=getattr(surface, name), fletcher32=True)
            scale.make_scale(name)
            file["price"].dims[dimension].attach_scale(scale)
        if boundary is not None:
            file.create_dataset("exercise_boundary", data=boundary, fletcher32=True)
            file["exercise_boundary"].dims[0].attach_scale(file["variance"])

    shape = (surface.variance.size, surface.spot.size)
    fields = {"price": replace(surface.share, values=surface.price)}
    hdf5.write_file(path, "surface", attributes, shape, fields, add_axes, comm)


def load(path: PathLike) -> Surface:
    """Read a saved surface. Needs neither MPI nor PETSc."""
    with hdf5.opened(path, "surface") as file:
        spot, variance, values = (file[name][()] for name in ("spot", "variance", "price"))
        if values.shape != (variance.size, spot.size):
            raise ValueError("its prices do not match its axes")
        slope, error = float(file.attrs["slope"]), float(file.attrs["error"])
        values -= slope * spot
        return Surface(
            hdf5.stored_problem(file),
            spot,
            variance,
            Share(values, slice(0, variance.size), slice(0, spot.size)),
            slope,
            int(file.attrs["steps"]),
            None if math.isnan(error) else error,
            bool(file.attrs["extrapolated"]),
        )
