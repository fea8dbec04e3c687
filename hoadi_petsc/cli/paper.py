"""`hoadi paper`."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import all_ranks
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.studies import error_figures
from hoadi_petsc.studies.surface_figure import draw_surface, sample_surface
from hoadi_petsc.text import checks
from hoadi_petsc.text.figures import can_draw
from hoadi_petsc.text.output import check_writable, write_text

_FILES = ("orders.txt", "results.json", "surface.png", "convergence.png", "stability.png")
_SCHEMES = {4: "high-order", 2: "standard"}


def paper(arguments: Namespace) -> int:
    count = checks.whole("levels", 5 if arguments.levels is None else arguments.levels, 2, 7)
    folder = Path(arguments.out)
    with all_ranks(arguments) as comm:
        from hoadi_petsc.studies.paper import reproduce

        on_first_rank(comm, lambda: _prepare(folder, arguments.force))
        with Progress(comm.rank == 0) as progress:
            report = reproduce(count, comm, progress)
        console.show(_orders_text(report))
        on_first_rank(comm, lambda: _write(report, folder))
    return console.DONE


def _prepare(folder: Path, force: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        raise InputError(f"cannot create the folder '{folder}': {failure.strerror}. Choose another.") from None
    for name in _FILES:
        check_writable(folder / name, force)


def _write(report: Mapping[str, Any], folder: Path) -> None:
    from hoadi_petsc.studies.paper import Experiment

    surface = Experiment(nx=80).solve(Progress(False))
    sample = sample_surface(surface, "price", (np.linspace(20, 200, 46), surface.variance[::2]))
    prices = {"spot": sample.spots.tolist(), "variance": sample.variances.tolist(), "price": sample.values.tolist()}
    table, numbers, relief, convergence, stability = (folder / name for name in _FILES)
    write_text(table, _orders_text(report) + "\n")
    write_text(numbers, console.as_json({**report, "surface": prices}) + "\n")
    if can_draw():
        draw_surface(sample, relief)
        error_figures.draw_paper_convergence(report["convergence"], convergence)
        panels = {f"The paper's put, ρ = {panel['rho']:g}": panel for panel in report["stability"]}
        error_figures.draw_stability(panels, "share of the strike", stability)
        console.note(f"the figures and numbers are in {folder}")
    else:
        console.note(f"the numbers are in {folder}. For the figures too: pip install matplotlib")


def _orders_text(report: Mapping[str, Any]) -> str:
    widths = ", ".join(f"{h:g}" for h in report["orders"][0]["h"])
    rows = [("gamma = dt/h^2", *(f"{row['gamma']:g}" for row in report["orders"] if row["order"] == 4))]
    for norm in ("l2", "max"):
        for order, scheme in _SCHEMES.items():
            entries = [row for row in report["orders"] if row["order"] == order]
            measured = (f"{row[f'{norm}_order']:.4f} ({row['printed'][norm]:.4f})" for row in entries)
            rows.append((f"{scheme}, {norm}", *measured))
    unsmoothed = [
        f"No smoothing, strike {row['strike']}: {row['l2_order']:.2f} in l2, {row['max_order']:.2f} in max."
        for row in report["unsmoothed"]
    ]
    heading = f"Order in space, fitted over h = {widths}. The paper's value is in brackets."
    return "\n".join([heading, "", console.table(rows), "", *unsmoothed])
