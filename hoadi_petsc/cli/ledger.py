"""The output of a batch as it grows: in the book's order, and safe from an interruption."""

import csv
import io
import json
import time
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

from hoadi_petsc.cli import console
from hoadi_petsc.errors import HoadiError, InputError, WriteError
from hoadi_petsc.files.book_output import RESULT_COLUMNS, format_header, format_row
from hoadi_petsc.files.inputs.book import Book
from hoadi_petsc.files.output import write_text

if TYPE_CHECKING:
    from hoadi_petsc.solver.batch.sharing import Quote

_MOST_REMARKS = 20
_AFRESH = "To start afresh, use --force instead of --resume."


class Ledger:
    """A file is rewritten whole as rows finish. Standard output gets each row once those before it are done."""

    def __init__(self, book: Book, path: str | None, flags: Mapping[str, object]) -> None:
        self.path, self._book = path, book
        # The flags are in no column, so the pending rows carry a checksum of them.
        self._pending = f"pending: flags {zlib.crc32(json.dumps(flags).encode()):08x}" if flags else "pending"
        self._lines = [format_row(book, row, {"status": self._pending}) for row in book.rows]
        self._codes: dict[int, int] = {}
        self._shown = -1  # rows on standard output; -1 before the header
        self._remarks = 0
        self._is_saved, self._next_save = False, 0.0

    def pending(self) -> list[int]:
        return [index for index in range(len(self._lines)) if index not in self._codes]

    def keep_earlier_rows(self) -> None:
        """Take over the rows that an interrupted run on this book priced well."""
        try:
            with open(str(self.path), encoding="utf-8", newline="") as file:
                earlier = list(csv.reader(file))
        except (OSError, UnicodeError, csv.Error):
            earlier = []
        ours, inputs = list(csv.reader(io.StringIO(self._text(), newline=""))), len(self._book.columns)
        if [row[:inputs] for row in earlier] != [row[:inputs] for row in ours] or earlier[0] != ours[0]:
            raise InputError(f"'{self.path}' is not the output of this book. {_AFRESH}")
        pending = {cells[-1] for cells in earlier[1:] if cells[-1].startswith("pending")}
        if pending != {self._pending}:
            reason = "was begun with other flags. Give the same ones" if pending else "is finished. Use it as it is"
            raise InputError(f"'{self.path}' {reason}. {_AFRESH}")
        for index, cells in enumerate(earlier[1:]):
            if cells[-1] == "ok":
                results = dict(zip(RESULT_COLUMNS, cells[inputs:]))
                self._lines[index] = format_row(self._book, self._book.rows[index], results)
                self._codes[index] = console.DONE

    def enter(self, outcomes: Mapping[int, "Quote | HoadiError"]) -> None:
        for index, outcome in outcomes.items():
            results: dict[str, float | str | None]
            if isinstance(outcome, HoadiError):
                results = {"status": f"error: {outcome}"}
                self._codes[index] = console.BAD_INPUT if isinstance(outcome, InputError) else console.FAILED
                self.remark(index, f"error: {outcome}")
            else:
                missed = outcome.converged is False
                status = f"not converged: {' '.join(outcome.notes)}" if missed else "ok"
                results = dict(zip(RESULT_COLUMNS, (outcome.price, outcome.error, *outcome.greeks, status)))
                self._codes[index] = console.NOT_CONVERGED if missed else console.DONE
                for note in outcome.notes:
                    self.remark(index, f"note: {note}")
            self._lines[index] = format_row(self._book, self._book.rows[index], results)
            self._is_saved = False
        if self.path is None:
            self._show(until_pending=True)
        elif not self._is_saved and time.monotonic() >= self._next_save:
            self._save_if_possible()

    def remark(self, index: int, text: str) -> None:
        self._remarks += 1
        if self._remarks <= _MOST_REMARKS:
            console.note(f"line {self._book.rows[index].line}: {text}")

    def close(self) -> int:
        """Write all that there is, and return the exit code."""
        if self._remarks > _MOST_REMARKS:
            console.note(f"{self._remarks - _MOST_REMARKS} more remarks on rows are not shown.")
        codes = list(self._codes.values())
        if faults := len(codes) - codes.count(console.DONE):
            console.note(f"{faults} of {len(self._lines)} rows are not ok; the status column says why.")
        if self.path is not None and (failure := self._save_if_possible()):
            console.note(f"error: {failure} The rows go to standard output instead.")
            self.path, codes = None, [console.FAILED]
        if self.path is None:
            self._show(until_pending=False)
        gravest_first = (console.BAD_INPUT, console.FAILED, console.NOT_CONVERGED)
        return next((code for code in gravest_first if code in codes), console.DONE)

    def _text(self) -> str:
        return format_header(self._book) + "".join(self._lines)

    def _save_if_possible(self) -> WriteError | None:
        started = time.monotonic()
        try:
            write_text(str(self.path), self._text())
        except WriteError as failure:
            return failure
        finally:
            # However long the book, saving takes at most a tenth of the time.
            self._next_save = started + 10 * (time.monotonic() - started)
        self._is_saved = True
        return None

    def _show(self, until_pending: bool) -> None:
        if self._shown < 0:
            console.show(format_header(self._book), end="")
            self._shown = 0
        while self._shown < len(self._lines) and (self._shown in self._codes or not until_pending):
            console.show(self._lines[self._shown], end="")
            self._shown += 1
