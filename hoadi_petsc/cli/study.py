"""`hoadi converge` and `hoadi stability`."""

import math
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import all_ranks, check_outputs, number_list, read_problem
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.problem.vocabulary import REFINEMENT_TERMS
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.studies import error_figures
from hoadi_petsc.studies.surface_figure import title_of
from hoadi_petsc.text import checks


def converge(arguments: Namespace) -> int:
    count = checks.whole("levels", 4 if arguments.levels is None else arguments.levels, 2, 12)
    with all_ranks(arguments) as comm:
        from hoadi_petsc.studies.convergence import study_convergence

        problem = read_problem(arguments, comm, without=(*REFINEMENT_TERMS, "sensitivities", "surface_times"))
        check_outputs(comm, arguments.force, {"--plot": arguments.plot}, kept=arguments.case)
        with Progress(comm.rank == 0) as progress:
            report = study_convergence(problem, count, comm, progress)
        console.show(console.as_json(report) if arguments.json else _convergence_text(report))
        if arguments.plot:
            on_first_rank(comm, lambda: error_figures.draw_convergence(report, title_of(problem), arguments.plot))
    return console.DONE


def stability(arguments: Namespace) -> int:
    count = checks.whole("levels", 5 if arguments.levels is None else arguments.levels, 2, 20)
    with all_ranks(arguments) as comm:
        from hoadi_petsc.studies.convergence import PAPER_RATIOS, study_stability

        given = number_list("ratios", arguments.ratios) if arguments.ratios else PAPER_RATIOS
        ratios = sorted({checks.positive("each of ratios", ratio, 1e-4) for ratio in given})
        if len(ratios) < 2:
            raise InputError("a contour needs two ratios or more, such as --ratios 0.5,1,2.")
        problem = read_problem(arguments, comm, without=(*REFINEMENT_TERMS, "sensitivities", "surface_times"))
        check_outputs(comm, arguments.force, {"--plot": arguments.plot}, kept=arguments.case)
        with Progress(comm.rank == 0) as progress:
            report = study_stability(problem, count, ratios, comm, progress)
        console.show(console.as_json(report) if arguments.json else _stability_text(report))
        if arguments.plot:
            panels = {title_of(problem): report}
            on_first_rank(comm, lambda: error_figures.draw_stability(panels, "currency", arguments.plot))
    return console.DONE


def _heading(report: Mapping[str, Any]) -> str:
    reference = "the Fourier price" if report["reference"] == "fourier" else report["reference"]
    spot, variance = (f"{low:.4g} to {high:.4g}" for low, high in report["window"].values())
    return f"Errors against {reference}, over spots {spot} and variances {variance}."


def _error(value: float) -> str:
    return f"{value:.2e}" if math.isfinite(value) else "blew up"


def _order(value: float) -> str:
    return f"{value:.2f}" if math.isfinite(value) else ""


def _convergence_text(report: Mapping[str, Any]) -> str:
    parts = [_heading(report)]
    for direction in ("space", "time"):
        study = report[direction]
        rows = [(f"in {direction}", "steps", "l2 error", "order", "max error", "order")]
        for row in study["levels"]:
            l2, largest = ((_error(row[norm]), _order(row[f"{norm}_order"])) for norm in ("l2", "max"))
            rows.append((f"{row['nx']}x{row['nv']}", row["steps"], *l2, *largest))
        rows.append(("fitted", "", "", _order(study["l2_order"]), "", _order(study["max_order"])))
        parts.append(console.table(rows))
    return "\n\n".join(parts)


def _stability_text(report: Mapping[str, Any]) -> str:
    rows = [("l2 error, dt/h^2 =", *(f"{ratio:g}" for ratio in report["ratios"]))]
    for (nx, nv), width, errors in zip(report["grids"], report["widths"], report["l2"]):
        rows.append((f"{nx}x{nv}, h = {width:.3g}", *map(_error, errors)))
    return f"{_heading(report)}\n\n{console.table(rows)}"
