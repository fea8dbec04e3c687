"""`hoadi batch`."""

import os
from argparse import Namespace

from hoadi_petsc.books.run import Outcomes, check_ranks_per_solve, price_pending
from hoadi_petsc.cli import console
from hoadi_petsc.cli.batch_output import BatchOutput
from hoadi_petsc.cli.inputs import all_ranks, book_reading, check_outputs
from hoadi_petsc.errors import InputError, Interrupted, Stopped
from hoadi_petsc.files.inputs.book import read_book
from hoadi_petsc.files.workbook_output import is_workbook
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.signals import STOP_SIGNALS, noting


def batch(arguments: Namespace) -> int:
    with all_ranks(arguments) as comm, Progress(comm.rank == 0) as progress:
        ranks_per_solve = check_ranks_per_solve(arguments.ranks_per_solve, comm)
        if arguments.resume and not arguments.out:
            raise InputError("--resume needs the --out file of the run to go on with.")
        is_workbook(arguments.out)  # refuses the kinds that are not written
        advice = {"--out": "If it is of an interrupted run, go on with --resume."}
        check_outputs(comm, arguments.force or arguments.resume, {"--out": arguments.out}, arguments.book, advice)
        opened: list[BatchOutput] = []
        on_first_rank(comm, lambda: opened.append(_open(arguments)))
        signals: list[int] = []

        def enter(outcomes: Outcomes) -> None:
            opened[0].enter(outcomes)
            if signals:
                _stop(opened[0])

        with noting(STOP_SIGNALS, signals):
            price_pending(opened[0].run if opened else None, comm, ranks_per_solve, progress, enter)
        return on_first_rank(comm, lambda: opened[0].close())


def _open(arguments: Namespace) -> BatchOutput:
    reading = book_reading(arguments)
    book = read_book(arguments.book, reading)
    for note in book.notes:
        console.note(f"note: {note}")
    output = BatchOutput(book, arguments.out, reading.flags, reading.choices())
    if arguments.resume and os.path.exists(arguments.out):
        output.keep_earlier_rows()
    return output


def _stop(output: BatchOutput) -> None:
    """On rank 0, in the middle of a solve that is not worth waiting for."""
    output.close()
    advice = " Run the same command with --resume to go on." if output.path else ""
    kind = Stopped if output.path else Interrupted
    raise kind(f"interrupted; the finished rows are written, and the others are marked pending.{advice}")
