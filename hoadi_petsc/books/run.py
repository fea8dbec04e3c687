"""Pricing a book, for `hoadi batch` and `price_book`: its problems, their results, and the file that keeps them."""

import json
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from hoadi_petsc.books import output
from hoadi_petsc.books.book import Book
from hoadi_petsc.books.columns import RESULT_COLUMNS, sensitivity_columns
from hoadi_petsc.books.rows import Row
from hoadi_petsc.errors import HoadiError, InputError, WriteError
from hoadi_petsc.exact import implied
from hoadi_petsc.inputs import names
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import SENSITIVITIES, overridden
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import with_typed_dates
from hoadi_petsc.text.output import write_text
from hoadi_petsc.text.tables import listed

# By `Book.results`. A row that failed has only its status.
Results = dict[str, Any]
Outcomes = Mapping[int, "Quote | HoadiError"]
_AFRESH = "To start afresh, use --force instead of --resume."
_STATUS = RESULT_COLUMNS.index("status")


class Problems(NamedTuple):
    """Each by the row's place in the book. A row has either a problem or a fault."""

    problems: dict[int, Problem]
    faults: dict[int, InputError]
    warnings: dict[int, list[str]]


def problems_of(book: Book, flags: Mapping[str, Any]) -> Problems:
    found = Problems({}, {}, {})
    for index, row in enumerate(book.rows):
        values = overridden(flags, row.values)
        try:
            if row.fault:
                raise InputError(row.fault)
            problem = found.problems[index] = Problem.from_dict(values)
        except InputError as fault:
            found.faults[index] = with_typed_dates(fault, {} if row.fault else values)  # a new one, without frames
            continue
        if warnings := [*row.warnings, *_forward_warnings(book, row, flags, values), *_unit_warnings(problem, values)]:
            found.warnings[index] = warnings
    return found


def _unit_warnings(problem: Problem, values: Mapping[str, Any]) -> list[str]:
    of_forward = "forward" in values and "dividend" not in values
    return [
        f"the forward implies a dividend yield of {problem.market.dividend:.3g}. Check the spot and the maturity."
        if of_forward and warning.startswith("dividend")
        else warning
        for warning in problem.warnings()
    ]


def _forward_warnings(book: Book, row: Row, flags: Mapping[str, Any], values: Mapping[str, Any]) -> list[str]:
    """A forward and a dividend yield say one thing, so a cell of one overrides a flag of the other."""
    for cell, flag in (("forward", "dividend"), ("dividend", "forward")):
        if cell in row.values and flag in flags and flag not in values:
            try:
                Problem.from_dict({**values, flag: flags[flag]})
            except InputError:
                return [
                    f"the row's {cell} is used, not --{flag}, which disagrees. Drop the flag, or --ignore the column."
                ]
    if "forward" in book.terms and values.keys().isdisjoint(("forward", "dividend")):
        return ["the row has no forward, so its dividend yield is 0. Fill it in, or give --dividend."]
    return []


if TYPE_CHECKING:
    from hoadi_petsc.solver.sharing import Quote


class BookRun:
    """A book's problems, and their results as they come in. It lives on rank 0."""

    def __init__(self, book: Book, flags: Mapping[str, Any]) -> None:
        self.problems, self.faults, self._warnings = problems_of(book, flags)
        asked = {name for each in self.problems.values() if each.settings.sensitivities for name in each.parameters}
        in_order = [name for name in SENSITIVITIES if name in asked] + sorted(asked.difference(SENSITIVITIES))
        self.book = replace(book, results=RESULT_COLUMNS + sensitivity_columns(in_order))
        self.results: dict[int, Results] = {}

    def pending(self) -> list[int]:
        return [index for index in range(len(self.book.rows)) if index not in self.results]

    def enter(self, outcomes: Outcomes) -> list[tuple[int, str]]:
        """Record them, and return what there is to remark on their rows."""
        remarks = []
        for index, outcome in outcomes.items():
            notes: list[str] = []
            if isinstance(outcome, HoadiError):
                results = {"status": f"error: {outcome}"}
            else:
                results, notes = self._results_of(index, outcome)
            self.results[index] = results
            remarks += [(index, f"note: {note}") for note in notes]
            remarks += [(index, results["status"])] * (results["status"] != "ok")
        return remarks

    def notes(self, unit: str) -> list[str]:
        """Why rows that have a price have no `model_vol`. `unit` is the word for where a row stands."""
        by_reason = defaultdict(set)
        for index, results in self.results.items():
            if "price" in results and results["model_vol"] is None:
                reason = implied.outside_black(self.problems[index]) or implied.NO_TIME_VALUE
                by_reason[reason].add(self.book.rows[index].line)
        return [
            f"no model_vol on {unit} {listed(sorted(lines))}: {reason}." for reason, lines in sorted(by_reason.items())
        ]

    def _results_of(self, index: int, quote: "Quote") -> tuple[Results, list[str]]:
        problem = self.problems[index]
        told = [note for note in quote.notes if not note.startswith(implied.NO_IMPLIED_VOL)]
        # That a barrier is hit comes first, and is a fact. Any other note casts doubt on the price.
        facts = int(problem.option.is_breached_at(problem.market.spot))
        warnings = " ".join([*told[facts:], *self._warnings.get(index, ())])
        status = (
            f"not converged: {warnings}" if quote.converged is False else f"warning: {warnings}" if warnings else "ok"
        )
        volatility = implied.implied_vol(problem, quote.price, quote.error)
        results = dict(zip(RESULT_COLUMNS, (quote.price, quote.error, *quote.greeks, status, volatility)))
        if derivatives := quote.sensitivities:
            errors = (quote.sensitivity_errors or {}).values()
            results |= zip(sensitivity_columns(derivatives), (*derivatives.values(), *errors))
        return results, told[:facts]


def check_ranks_per_solve(ranks_per_solve: Any, comm: Any) -> int:
    from hoadi_petsc.solver.tasks import check_group_size

    size = checks.whole("ranks_per_solve", ranks_per_solve, 1)
    check_group_size(size, comm.size)
    return size


def price_pending(
    run: BookRun | None, comm: Any, ranks_per_solve: int, progress: Progress, enter: Callable[[Outcomes], object]
) -> None:
    """Collective. Only rank 0 has a `run`, and there `enter` gets outcomes about ten times a second, even if none."""
    from hoadi_petsc.solver.sharing import quote_all

    def deliver(outcomes: Outcomes) -> None:
        enter(outcomes)
        progress.advance(len(outcomes))

    problems = {}
    if run:
        enter(run.faults)
        problems = {index: run.problems[index] for index in run.pending()}
    progress.begin(f"{len(problems)} row{'s' * (len(problems) != 1)}", len(problems))
    quote_all(problems, comm, ranks_per_solve, deliver)


class OutFile:
    """CSV, or a workbook if `path` ends in .xlsx. Without a path it only formats the rows."""

    def __init__(self, run: BookRun, path: str | None, choices: Mapping[str, Any]) -> None:
        self.path, self._run, self._book = path, run, run.book
        self._is_workbook = output.is_workbook(path)
        if self._is_workbook:
            output.check_fits(run.book)
        # Neither the flags nor the leverage tables that cells name are in a column, so pending rows carry checksums.
        unseen = {"flags": choices, "tables": _table_checksums(run.book)}
        marks = ", ".join(f"{name} {_checksum(value):08x}" for name, value in unseen.items() if value)
        self._pending = {"status": f"pending: {marks}" if marks else "pending"}
        self._lines: dict[int, str] = {}
        self._is_saved, self._next_save = False, 0.0

    def line(self, index: int) -> str:
        if index not in self._lines:
            results = self._run.results.get(index, self._pending)
            self._lines[index] = output.format_row(self._book, self._book.rows[index], results)
        return self._lines[index]

    def refresh(self, indices: Iterable[int]) -> None:
        """These rows have new results."""
        for index in indices:
            self._lines.pop(index, None)
            self._is_saved = False

    def save_if_due(self) -> None:
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> WriteError | None:
        if self._is_saved:
            return None
        started, places = time.monotonic(), range(len(self._book.rows))
        try:
            if self._is_workbook:
                results = [self._run.results.get(index, self._pending) for index in places]
                output.write_workbook(str(self.path), self._book, results)
            else:
                write_text(str(self.path), output.format_header(self._book) + "".join(map(self.line, places)))
        except WriteError as failure:
            return failure
        finally:
            # However long the book, saving takes at most a tenth of the time.
            self._next_save = started + 10 * (time.monotonic() - started)
        self._is_saved = True
        return None

    def keep_earlier_rows(self) -> None:
        """Take over the rows that an interrupted run on this book priced well."""
        from hoadi_petsc.solver.sharing import Quote
        from hoadi_petsc.surface.greeks import Greeks

        earlier = output.earlier_results(str(self.path), self._book)
        if earlier is None:
            raise InputError(f"'{self.path}' is not the output of this book. {_AFRESH}")
        pending = {cells[_STATUS] for cells in earlier if cells[_STATUS].startswith("pending")}
        if pending != {mark := self._pending["status"]}:
            what = "flags or leverage tables" if "tables" in mark else "flags"
            reason = f"was begun with other {what}. Give the same ones" if pending else "is finished. Use it as it is"
            raise InputError(f"'{self.path}' {reason}. {_AFRESH}")
        if len(earlier[0]) < len(RESULT_COLUMNS) and not self._is_read_by_names_alone():
            return
        for index, cells in enumerate(earlier):
            if cells[_STATUS].startswith(("ok", "warning")) and index in self._run.problems:
                try:
                    price, greeks = float(cells[0]), Greeks(*map(float, cells[2:_STATUS]))
                    later = zip(self._book.results[len(RESULT_COLUMNS) :], cells[len(RESULT_COLUMNS) :])
                    derivatives = {name: float(cell) for name, cell in later if cell}
                    self._run.enter({index: Quote(price, float(cells[1]) if cells[1] else None, None, greeks)})
                except ValueError:
                    continue
                self._run.results[index] |= derivatives
                if cells[_STATUS] != "ok":
                    self._run.results[index]["status"] = cells[_STATUS]

    def _is_read_by_names_alone(self) -> bool:
        """As the release without model_vol read it. If not, the prices in its file may be of other options."""
        return "forward" not in self._book.terms and self._book.terms == list(map(names.term_of, self._book.columns))


def _checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value, default=str).encode())


def _table_checksums(book: Book) -> list[int]:
    """One for each row that names a table. Rows that name the same file share an object, which may be large."""
    tables = [row.values["leverage"] for row in book.rows if row.values.get("leverage")]
    checksums = {key: _checksum(table) for key, table in {id(table): table for table in tables}.items()}
    return [checksums[id(table)] for table in tables]
