"""`hoadi batch`, and what it says as rows finish."""

import os
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from hoadi_petsc.books.book import Book, read_book
from hoadi_petsc.books.output import format_header, is_workbook
from hoadi_petsc.books.run import BookRun, Outcomes, OutFile, check_ranks_per_solve, price_pending
from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import all_ranks, book_reading, check_outputs
from hoadi_petsc.errors import HoadiError, InputError, Interrupted, Stopped
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.signals import STOP_SIGNALS, noting

_MOST_REMARKS = 20


class BatchOutput:
    """A file is kept up to date. Without one, standard output gets each row once those before it are done."""

    def __init__(
        self, book: Book, path: str | None, flags: Mapping[str, Any], choices: Mapping[str, Any] | None = None
    ) -> None:
        """`choices` is all that a run must repeat to go on with the file; by default, the flags."""
        self.path, self.run = path, BookRun(book, flags)
        self._file = OutFile(self.run, path, flags if choices is None else choices)
        self._codes: set[int] = set()
        self._shown = -1  # rows on standard output; -1 before the header
        self._remarks = 0
        self._said: set[str] = set()

    def pending(self) -> list[int]:
        return self.run.pending()

    def keep_earlier_rows(self) -> None:
        self._file.keep_earlier_rows()

    def enter(self, outcomes: Outcomes) -> None:
        for index, remark in self.run.enter(outcomes):
            self.remark(index, remark)
        for outcome in outcomes.values():
            if isinstance(outcome, HoadiError):
                self._codes.add(console.BAD_INPUT if isinstance(outcome, InputError) else console.FAILED)
            elif outcome.converged is False:
                self._codes.add(console.NOT_CONVERGED)
        self._file.refresh(outcomes)
        if self.path is None:
            self._show(until_pending=True)
        else:
            self._file.save_if_due()

    def remark(self, index: int, text: str) -> None:
        """A warning about a column would be the same for every row, so it is said once."""
        if text in self._said:
            return
        self._remarks += 1
        if self._remarks <= _MOST_REMARKS:
            console.note(f"line {self.run.book.rows[index].line}: {text}")
            self._said.update([text] * text.startswith("warning"))

    def close(self) -> int:
        """Write all that there is, and return the exit code."""
        if self._remarks > _MOST_REMARKS:
            console.note(f"{self._remarks - _MOST_REMARKS} more remarks on rows are not shown.")
        for note in self.run.notes("line"):
            console.note(f"note: {note}")
        if faults := sum(results["status"] != "ok" for results in self.run.results.values()):
            console.note(f"{faults} of {len(self.run.book.rows)} rows are not ok; the status column says why.")
        if self.path is not None and (failure := self._file.save()):
            console.note(f"error: {failure} The rows go to standard output instead.")
            self.path, self._codes = None, {console.FAILED}
        if self.path is None:
            self._show(until_pending=False)
        gravest_first = (console.BAD_INPUT, console.FAILED, console.NOT_CONVERGED)
        return next((code for code in gravest_first if code in self._codes), console.DONE)

    def _show(self, until_pending: bool) -> None:
        lines = [format_header(self.run.book)] if self._shown < 0 else []
        self._shown = max(self._shown, 0)
        while self._shown < len(self.run.book.rows) and (self._shown in self.run.results or not until_pending):
            lines.append(self._file.line(self._shown))
            self._shown += 1
        if lines:
            console.show("".join(lines), end="")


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
