"""Surface files. The format is in docs/file-formats.md."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.surface import hdf5
from hoadi_petsc.surface.boundary import ExerciseBoundary
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text.output import PathLike, check_writable

if TYPE_CHECKING:
    import h5py

_ERROR_NOTE = (
    "If `extrapolated`, `price_error` holds the estimated error of each price, and `error` is that at the problem's "
    "spot and v0. On a fixed grid there is no estimate. `best_error` belongs to `best_price` alone."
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
        "variance_scale": surface.variance_scale or math.nan,
        "covers_cells": int(surface.covers_cells),
    }

    if surface.region_error is not None:
        attributes["region_error"] = surface.region_error
    groups = {"" if each is surface else f"later/{index}/": each for index, each in enumerate(surface.snapshots)}
    fields, axes = {}, {}
    for group, each in groups.items():
        for name, share in (("price", replace(each.share, values=each.price)), ("price_error", each.errors)):
            if share:
                fields[group + name], axes[group + name] = share, ["variance", group + "spot"]
    arrays = {
        "exercise_boundary": (boundary, ["variance"]),
        "boundary_over_time": (surface.boundary_over_time, ["boundary_times", "variance"]),
    }

    def add_axes(file: "h5py.File") -> None:
        for name in ("variance", "spot", "boundary_times"):
            if (nodes := getattr(surface, name)) is not None:
                hdf5.add_array(file, name, nodes).make_scale(name)
        for group, each in list(groups.items())[1:]:
            hdf5.add_array(file, group + "spot", each.spot).make_scale("spot")
            file[group].attrs.update(time=each.time, slope=each.slope)
        for name, (values, scales) in arrays.items():
            if values is not None:
                hdf5.add_array(file, name, values)
                axes[name] = scales
        for name, scales in axes.items():
            for dimension, scale in zip(file[name].dims, scales):
                dimension.attach_scale(file[scale])

    shapes = dict.fromkeys(fields, (surface.variance.size, surface.spot.size))
    hdf5.write_file(path, "surface", attributes, shapes, fields, add_axes, comm)


def load(path: PathLike) -> Surface:
    """Read a saved surface. Needs neither MPI nor PETSc."""
    with hdf5.opened(path, "surface") as file:
        problem, variance, error = hdf5.stored_problem(file), file["variance"][()], float(file.attrs["error"])
        scale = float(file.attrs.get("variance_scale", math.nan))

        def snapshot(group: "h5py.Group", time: float) -> Surface:
            spot, values, slope = group["spot"][()], group["price"][()], float(group.attrs["slope"])
            errors = Share.whole(group["price_error"][()]) if "price_error" in group else None
            if {values.shape, errors.values.shape if errors else values.shape} != {(variance.size, spot.size)}:
                raise ValueError("its prices do not match its axes")
            values -= slope * spot
            return Surface(
                problem,
                spot,
                variance,
                Share.whole(values),
                slope,
                int(file.attrs["steps"]),
                extrapolated=bool(file.attrs["extrapolated"]),
                errors=errors,
                variance_scale=None if math.isnan(scale) else scale,
                time=time,
                covers_cells=bool(file.attrs.get("covers_cells")),
            )

        boundary = None
        if "boundary_times" in file:
            boundary = ExerciseBoundary(file["boundary_times"][()], file["boundary_over_time"][()])
            if boundary.spot.shape != (boundary.time.size, variance.size):
                raise ValueError("its exercise boundary does not match its axes")
        times = enumerate(problem.settings.surface_times or (), start=1)
        return replace(
            snapshot(file, 0.0),
            error=None if math.isnan(error) else error,
            boundary=boundary,
            later=tuple(snapshot(file[f"later/{index}"], time) for index, time in times),
            region_error=float(file.attrs["region_error"]) if "region_error" in file.attrs else None,
        )
