"""`hoadi scale`."""

import time
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import all_ranks, case_values, check_outputs, number_list
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel import launcher
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import SOLVERS
from hoadi_petsc.problem.vocabulary import REFINEMENT_TERMS, TERMS
from hoadi_petsc.studies import scaling
from hoadi_petsc.studies.launching import launch
from hoadi_petsc.studies.paper_case import PAPER_CASE
from hoadi_petsc.studies.scaling import Record, read_records, records_in
from hoadi_petsc.studies.scaling_figure import draw_efficiency
from hoadi_petsc.text import checks
from hoadi_petsc.text.output import write_text

_DEFAULT_GRID, _DEFAULT_STEPS = (1024, 512), 30


def scale(arguments: Namespace) -> int:
    checks.positive("timeout", arguments.timeout, high=1e6)
    checks.number("latency", arguments.latency, 0)
    checks.positive("bandwidth", arguments.bandwidth)
    # Under a launcher there is nothing left to launch.
    if not arguments.gather and (arguments.measure or launcher.may_have_peers()):
        return _measure_here(arguments)
    check_outputs(None, arguments.force, {"--out": arguments.out, "--plot": arguments.plot}, kept=arguments.case)
    records: list[Record] = []
    gathered = [read_records(path) for path in arguments.gather or ()]
    for batch in gathered or _launched(arguments):
        records += batch
        _keep(batch, records, arguments.out)
    _report(records, arguments)
    return console.DONE


def _keep(new: Sequence[Record], records: Sequence[Record], path: str | None) -> None:
    """Saved after each run, so that a later failure loses none."""
    for ranks, cores in {(record["ranks"], record["cores"]) for record in new if record["ranks"] > record["cores"]}:
        console.note(f"warning: {ranks} ranks outnumber the {cores} cores. Their counts hold, but not their times.")
    if path:
        write_text(path, "".join(console.as_json(record, indent=None) + "\n" for record in records))


def _base_problem(arguments: Namespace) -> Problem:
    unused = (*REFINEMENT_TERMS, "surface_times")
    values = {name: value for name, value in case_values(arguments, PAPER_CASE).items() if name not in unused}
    return Problem.from_dict({"grid": _DEFAULT_GRID, "steps": _DEFAULT_STEPS} | values)


def _variants(arguments: Namespace, problem: Problem) -> Iterator[tuple[str, str, str]]:
    """Each wanted (mode, split, solver)."""
    modes = ("strong", "weak") if arguments.mode == "both" else (arguments.mode,)
    splits = [checks.choice("layout", name, ("auto", "x", "v")) for name in arguments.layouts.split(",")]
    solvers = [
        checks.choice("solver", name, SOLVERS) for name in (arguments.solvers or problem.settings.solver).split(",")
    ]
    return product(modes, splits, solvers)


def _launched(arguments: Namespace) -> Iterator[Sequence[Record]]:
    """One launch for each record, so that each has its own peak memory."""
    counts = sorted({checks.whole("each of ranks", count, 1, 10**6) for count in number_list("ranks", arguments.ranks)})
    problem = _base_problem(arguments)
    if problem.settings.layout and len(counts) > 1:
        raise InputError("one layout cannot fit several rank counts. Use --layouts x,v,auto instead.")
    given = {name: getattr(arguments, name) for name in (*TERMS, "petsc")}
    flags = [f"--{name}={text}" for name, text in given.items() if text is not None]
    for (mode, split, solver), ranks in product(_variants(arguments, problem), counts):
        console.note(f"{mode} scaling on {ranks} rank(s), solver {solver}, layout {split}")
        command = ["scale", "--measure", f"--mode={mode}", f"--layouts={split}", f"--solvers={solver}", *flags]
        output = launch(arguments.launcher, ranks, [*command, *filter(None, [arguments.case])], arguments.timeout)
        records = records_in(output, f"the output of the run on {ranks} ranks")
        if [record["ranks"] for record in records] != [ranks]:
            raise InputError(
                f"'{arguments.launcher}' did not start one job of {ranks} ranks. Name PETSc's own launcher."
            )
        yield records


def _measure_here(arguments: Namespace) -> int:
    with all_ranks(arguments) as comm:
        base = on_first_rank(comm, lambda: _base_problem(arguments))
        check_outputs(comm, arguments.force, {"--out": arguments.out}, kept=arguments.case)
        started = time.perf_counter()
        from hoadi_petsc.studies.timing import measure  # compiles the kernels, or loads them

        compilation, records = time.perf_counter() - started, []
        assert base.settings.grid
        for mode, split, solver in _variants(arguments, base):
            grid = base.settings.grid
            layout = {"auto": base.settings.layout, "x": (comm.size, 1), "v": (1, comm.size)}[split]
            if mode == "weak":
                layout = layout or scaling.fastest_weak_layout(grid, comm.size, bool(base.model.jumps))
                grid = scaling.weak_grid(grid, layout)
            problem = base.with_settings(grid=grid, layout=layout, solver=solver)
            labels = {"mode": mode, "split": split, "base_grid": base.settings.grid}
            records.append(labels | measure(problem, comm, compilation))
            console.show(console.as_json(records[-1], indent=None))
            on_first_rank(comm, lambda: _keep(records[-1:], records, arguments.out))
    return console.DONE


def _report(records: Sequence[Record], arguments: Namespace) -> None:
    series = scaling.series_of(records)
    report: dict[str, Any] = {"records": [row for rows in series.values() for row in rows]}
    parts = [_measured_table(series)]
    if arguments.forecast:
        basis = min(records, key=lambda record: (record["solver"] != "line", record["ranks"]))
        if basis["solver"] != "line":
            raise InputError("the forecast is for solver 'line', but no record is of it. Add it to --solvers.")
        rows = scaling.forecast(basis, arguments.latency, arguments.bandwidth)
        report["forecast"] = {"latency": arguments.latency, "bandwidth": arguments.bandwidth, "rows": rows}
        parts.append(
            f"FORECAST, not measured: {arguments.latency:g} s a message, {arguments.bandwidth:g} bytes/s a rank.\n"
            + console.table([("mode", *_COMMON), *((row["mode"], *_common(row)) for row in rows)])
        )
    console.show(console.as_json(report) if arguments.json else "\n\n".join(parts))
    if arguments.plot:
        draw_efficiency(series, report["forecast"]["rows"] if arguments.forecast else [], arguments.plot)


_COMMON = ("ranks", "layout", "grid", "step ms", "efficiency", "messages", "kB")


def _common(row: Record) -> tuple[object, ...]:
    counted = row["bytes_per_step"] is not None
    return (
        row["ranks"],
        "{}x{}".format(*row["layout"]),
        "{nx}x{nv}".format(**row["grid"]),
        f"{1e3 * row['seconds']['step']:.3f}",
        f"{row['efficiency']:.0%}",
        f"{row['messages_per_step']:.0f}" if counted else "-",
        f"{row['bytes_per_step'] / 1e3:.1f}" if counted else "-",
    )


def _measured_table(series: Mapping[str, Sequence[Record]]) -> str:
    rows: list[Sequence[object]] = [("series", *_COMMON, "stencil ms", "solves ms", "comm ms", "set-up s", "MB")]
    for name, records in series.items():
        for record in records:
            seconds = record["seconds"]
            parts = (f"{1e3 * seconds[part]:.3f}" for part in ("stencil", "line_solves", "communication"))
            memory = f"{record['memory_bytes']['all_ranks'] / 1e6:.0f}"
            rows.append((name, *_common(record), *parts, f"{seconds['setup']:.2f}", memory))
    return console.table(rows)
