"""`hoadi batch`."""

import os
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import all_ranks, check_outputs, flag_values
from hoadi_petsc.cli.ledger import Ledger
from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs.book import read_book
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.problem import checks
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import overridden
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.signals import STOP_SIGNALS, noting

if TYPE_CHECKING:
    from hoadi_petsc.solver.batch.dealing import Outcomes


def batch(arguments: Namespace) -> int:
    with all_ranks(arguments) as comm, Progress(comm.rank == 0) as progress:
        from hoadi_petsc.solver.batch.dealing import check_group_size, quote_all

        check_group_size(checks.whole("ranks_per_solve", arguments.ranks_per_solve, 1), comm.size)
        if arguments.resume and not arguments.out:
            raise InputError("--resume needs the --out file of the run to go on with.")
        if str(arguments.out).lower().endswith((".xlsx", ".xls", ".xlsm", ".ods")):
            raise InputError(f"--out is written as CSV, not as a workbook like '{arguments.out}'. End it in .csv.")
        advice = {"--out": "If it is of an interrupted run, go on with --resume."}
        check_outputs(comm, arguments.force or arguments.resume, {"--out": arguments.out}, arguments.book, advice)
        opened: list[tuple[Ledger, dict[int, Problem]]] = []
        on_first_rank(comm, lambda: opened.append(_open(arguments)))
        signals: list[int] = []

        def deliver(outcomes: "Outcomes") -> None:
            ledger = opened[0][0]
            ledger.enter(outcomes)
            progress.advance(len(outcomes))
            if signals:
                _stop(ledger, comm)

        problems = opened[0][1] if opened else {}
        progress.begin(f"{len(problems)} row{'s' * (len(problems) != 1)}", len(problems))
        with noting(STOP_SIGNALS, signals):
            quote_all(problems, comm, arguments.ranks_per_solve, deliver)
        return on_first_rank(comm, lambda: opened[0][0].close())


def _open(arguments: Namespace) -> tuple[Ledger, dict[int, Problem]]:
    """The ledger, with the bad rows entered, and the problems that remain to be priced."""
    flags, book = flag_values(arguments), read_book(arguments.book)
    for note in book.notes:
        console.note(f"note: {note}")
    if shadowed := [name for name in flags if name in book.terms]:
        console.note(f"note: the book has {', '.join(shadowed)} too. Its cells win; flags fill only empty ones.")
    ledger = Ledger(book, arguments.out, flags)
    if arguments.resume and os.path.exists(arguments.out):
        ledger.keep_earlier_rows()
    problems: dict[int, Problem] = {}
    faults: Outcomes = {}
    for index in ledger.pending():
        row = book.rows[index]
        try:
            if row.fault:
                raise InputError(row.fault)
            problems[index] = Problem.from_dict(overridden(flags, row.values))
        except InputError as fault:
            faults[index] = fault.with_traceback(None)
            continue
        for warning in problems[index].warnings():
            ledger.remark(index, f"warning: {warning}")
    ledger.enter(faults)
    return ledger, problems


def _stop(ledger: Ledger, comm: Any) -> None:
    """On rank 0, in the middle of a solve that is not worth waiting for."""
    ledger.close()
    advice = " Run the same command with --resume to go on." if ledger.path else ""
    console.note(f"interrupted; the finished rows are written, and the others are marked pending.{advice}")
    code = console.STOPPED if ledger.path else console.FAILED
    if comm.size > 1:
        comm.Abort(code)
    sys.exit(code)
