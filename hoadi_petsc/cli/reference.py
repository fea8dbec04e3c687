"""`hoadi export` and `hoadi compare`. They need neither MPI nor PETSc, unless there is a case file to solve."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from hoadi_petsc.cli import console
from hoadi_petsc.cli.flags import is_case_file
from hoadi_petsc.cli.inputs import (
    all_ranks,
    check_outputs,
    flag_values,
    named_values,
    number_list,
    read_problem,
    time_list,
)
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.points import PointTable, read_points
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.studies.verdict import Verdict, mesh_widths
from hoadi_petsc.surface.comparison import region_notes
from hoadi_petsc.surface.export import AXES, csv_parts, files_of, write_export
from hoadi_petsc.surface.file import load
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text import checks
from hoadi_petsc.text.numerals import parse_number

_MOST_EXPORTED = 20_000_000


def export(arguments: Namespace) -> int:
    for path in files_of(arguments.out) if arguments.out is not None else ():
        for kept in (arguments.file, arguments.points):
            check_outputs(None, arguments.force, {"--out": path}, kept)
    surface = load(arguments.file)
    times = None if arguments.times is None else _kept_times(surface, arguments.times)
    points = _grid(arguments, surface, times) if arguments.points is None else _listed_points(arguments, times)
    columns = dict(zip(AXES, points)) | surface.columns(*points, arguments.greeks)
    for note in region_notes(surface.problem, *np.broadcast_arrays(*points)[:2]):
        console.note(f"warning: {note}")
    if surface.errors is None:
        console.note("note: the surface has no error estimate, so the column error is NaN. Price it with a tol.")
    if arguments.greeks and np.isnan(columns["theta"]).any():
        console.note("note: the surface of a knock-in with jumps has no theta, so that column is NaN.")
    if arguments.out is None:
        for text in csv_parts(columns):
            console.show(text, end="")
    else:
        write_export(arguments.out, columns, surface.problem)
    return console.DONE


def _kept_times(surface: Surface, text: str) -> Array:
    times = _axis("times", text, 0.0) if ":" in text else np.array(time_list("--times", text))
    return surface.times[surface.time_indices(times)]


def _grid(arguments: Namespace, surface: Surface, times: Array | None) -> tuple[Array, Array, Array]:
    """Spots, variances and times that broadcast to [time, variance, spot]."""
    problem = surface.problem
    spot_ends, variance_ends = problem.region or ((problem.market.spot,) * 2, (problem.model.v0,) * 2)
    spots = _axis("spots", arguments.spots, np.unique(np.linspace(*spot_ends, 101)))
    variances = _axis("variances", arguments.variances, np.unique(np.linspace(*variance_ends, 21)))
    times = surface.times if times is None else times
    _check_count(spots.size * variances.size * times.size)
    return spots[None, None, :], variances[None, :, None], times[:, None, None]


def _axis(name: str, text: str | None, default: Any) -> Array:
    if text is None:
        return np.atleast_1d(default)
    if ":" not in text:
        return np.array(number_list(name, text))
    parts = [parse_number(f"each part of --{name}", part) for part in text.split(":")]
    if len(parts) != 3 or not parts[2].is_integer() or parts[2] < 1 + (parts[0] != parts[1]):
        raise InputError(
            f"--{name} must be first:last:count, like 50:150:101, or a list, but is {checks.shown(text)}. "
            "The count comes last, and takes in both ends."
        )
    _check_count(int(parts[2]))
    return np.linspace(parts[0], parts[1], int(parts[2]))


def _listed_points(arguments: Namespace, times: Array | None) -> tuple[Array, Array, Array]:
    if arguments.spots is not None or arguments.variances is not None:
        raise InputError("--points takes the place of a grid. Leave out either it, or --spots and --variances.")
    table = _read(arguments, arguments.points, with_prices=False)
    if table.time is not None:
        if times is not None:
            raise InputError(f"{table.path} has a column time. Leave out --times, or give --ignore time.")
        return table.spot, table.variance, table.time
    times = np.zeros(1) if times is None else times
    _check_count(times.size * table.spot.size)
    return np.tile(table.spot, times.size), np.tile(table.variance, times.size), np.repeat(times, table.spot.size)


def _check_count(points: int) -> None:
    if points > _MOST_EXPORTED:
        raise InputError(f"that makes {points:,} points; the limit is {_MOST_EXPORTED:,}. Export them in parts.")


def _read(arguments: Namespace, path: str, with_prices: bool) -> PointTable:
    columns = named_values("--column", arguments.column, "NAME=HEADER, as in price=u")
    reading = ReadSettings(None, columns, arguments.ignore, arguments.sheet, decimal_mark=arguments.decimal_mark)
    table = read_points(path, with_prices, reading)
    for note in table.notes:
        console.note(f"note: {note}")
    return table


def compare(arguments: Namespace) -> int:
    if is_case_file(arguments.reference):
        with all_ranks(arguments) as comm:
            return _compare_with_case(arguments, comm)
    if given := list(flag_values(arguments)):
        raise InputError(
            f"--{given[0].replace('_', '-')} is for a case file, but '{arguments.reference}' is solved already. "
            "Leave it out, or give the case file in its place."
        )
    surface = load(arguments.reference)
    _report(Verdict.of(surface, *_other_prices(arguments)), arguments, None)
    return console.DONE


def _compare_with_case(arguments: Namespace, comm: Any) -> int:
    """Over the smallest rectangle that holds all points, at all their times. Collective."""
    tables, widths = on_first_rank(comm, lambda: _other_prices(arguments))
    spots, variances = (np.concatenate([getattr(table, name) for table in tables]) for name in AXES[:2])
    times = np.unique(np.concatenate([[0.0], *(table.time for table in tables if table.time is not None)]))
    covering = {
        "region_spots": (spots.min(), spots.max()),
        "region_variances": (variances.min(), variances.max()),
        "surface_times": times[1:],
    }
    for name in flag_values(arguments).keys() & {*covering, "grid", "steps"}:
        raise InputError(
            f"the reference is solved over the files' points, to --tol. Leave out --{name.replace('_', '-')}."
        )
    arguments.case = arguments.reference
    result = price_problem(read_problem(arguments, comm, ("sensitivities",), covering), comm, True)
    _report(Verdict.of(result.surface, tables, widths), arguments, comm)
    for note in result.notes:
        console.note(f"note: {note}")
    return console.DONE if result.converged else console.NOT_CONVERGED


def _other_prices(arguments: Namespace) -> tuple[Sequence[PointTable], Sequence[float]]:
    """The files, and their mesh widths."""
    for kept in (arguments.reference, *arguments.files):
        check_outputs(None, arguments.force, {"--plot": arguments.plot}, kept)
    widths = None if arguments.widths is None else number_list("widths", arguments.widths)
    tables = [_read(arguments, path, with_prices=True) for path in arguments.files]
    return tables, mesh_widths(tables, widths)


def _report(verdict: Verdict, arguments: Namespace, comm: Any) -> None:
    console.show(console.as_json(verdict.to_dict()) if arguments.json else verdict.describe())
    for table, comparison in zip(verdict.tables, verdict.comparisons):
        for note in comparison.notes:
            console.note(f"warning: {table.path}: {note}")
    if arguments.plot:
        on_first_rank(comm, lambda: verdict.draw(arguments.plot))
