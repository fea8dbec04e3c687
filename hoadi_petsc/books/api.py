"""`price_book` and its result. Importing this starts neither MPI nor PETSc; calling it does."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from hoadi_petsc import printing
from hoadi_petsc.books import output
from hoadi_petsc.books.book import Book, book_of, read_book
from hoadi_petsc.books.packed import Packed
from hoadi_petsc.books.run import BookRun, Results, check_ranks_per_solve, price_pending
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.arguments import ReadSettings, agreed, explaining_flags, given_terms
from hoadi_petsc.inputs.frames import index_of, object_array
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.parallel.environment import start_on
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.text.checks import nearest
from hoadi_petsc.text.output import PathLike, check_writable, write_text

_SHOWN_ROWS, _SHOWN_INPUTS, _SHOWN_LENGTH = 10, 4, 24
_DISAGREEMENT = (
    "the ranks were given different books, but price_book is collective. "
    "To price one book on each rank, pass comm=MPI.COMM_SELF."
)


class PricedBook:
    """The rows in their order, with their results. `book["price"]` is an array, with NaN where a row has none.

    The names are the columns that `hoadi batch` writes. `notes` says how the book was read.
    """

    def __init__(self, book: Book, results: Sequence[Results], notes: Sequence[str], index: Any, comm: Any) -> None:
        self._book, self._results, self._index, self._comm = book, results, index, comm
        self.notes = tuple(notes)
        self.columns = tuple(output.header_of(book))

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def keys(self) -> tuple[str, ...]:
        return self.columns

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.columns:
            raise KeyError(f"no column {name!r}.{nearest(str(name), self.columns)}")
        return self._column(self.columns.index(name))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_comm": None}  # a communicator means nothing in another process

    def to_pandas(self) -> Any:
        """A DataFrame. If one was priced, the rows keep their index."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas. Install it, or take the columns as book['price'].") from None
        whole = copy(self)  # unpacked once, and not for each column
        whole._book, whole._results = replace(self._book, rows=list(self._book.rows)), list(self._results)
        frame = pandas.DataFrame({place: whole._column(place) for place in range(len(self.columns))}).infer_objects()
        frame.columns = list(self.columns)
        if self._index is not None:
            frame.index = self._index[[row.line for row in self._book.rows]]
        return frame

    def save(self, path: PathLike, force: bool = False) -> None:
        """Write CSV, or a workbook if the name ends in .xlsx. A file is replaced only with `force`. Collective."""

        def write() -> None:
            check_writable(path, force)
            if output.is_workbook(path):
                output.check_fits(self._book)
                output.write_workbook(path, self._book, self._results)
            else:
                rows = (output.format_row(self._book, *pair) for pair in zip(self._book.rows, self._results))
                write_text(path, output.format_header(self._book) + "".join(rows))

        on_first_rank(self._comm, write)

    def _column(self, place: int) -> np.ndarray:
        inputs = len(self._book.columns)
        if place >= inputs:
            name = self._book.results[place - inputs]
            return np.array([each.get(name) for each in self._results], dtype=object if name == "status" else float)
        values = output.column_values(self._book, place)
        kinds = {type(value) for value in values}
        # Beside a gap or a fraction, a long id would become a float and lose digits.
        is_rounded = kinds != {int} and any(type(value) is int and abs(value) > 2**53 for value in values)
        if (kinds <= {int, float, type(None)} or kinds == {bool}) and not is_rounded:
            return np.array([math.nan if value is None else value for value in values])
        return object_array(values)

    def __repr__(self) -> str:
        return "\n".join([printing.table(self._excerpt()), *self._summary()])

    def _repr_html_(self) -> str:
        return printing.html_table(self._excerpt(), self._summary())

    def _excerpt(self) -> list[list[str]]:
        """The first and last rows, with the inputs that tell them apart best."""
        book, half = self._book, _SHOWN_ROWS // 2
        used = [place for place, term in enumerate(book.terms) if term]
        used.sort(key=lambda place: book.terms[place] not in ("payoff", "strike", "maturity", "days"))
        inputs = sorted(used[:_SHOWN_INPUTS])
        table = [["", *(_short(self.columns[place]) for place in inputs), "price", "error", "model_vol", "status"]]
        for index in (
            range(len(self)) if len(self) <= _SHOWN_ROWS else (*range(half), *range(len(self) - half, len(self)))
        ):
            results, cells = self._results[index], book.rows[index].cells
            price = printing.with_error(results["price"], results["error"]) if "price" in results else ("", "")
            volatility = f"{results['model_vol']:.4f}" if results.get("model_vol") else ""
            status = results["status"].partition(":")[0]
            table.append([str(index), *(_short(cells[place]) for place in inputs), *price, volatility, status])
        if len(self) > _SHOWN_ROWS:
            table.insert(half + 1, ["..."] + [""] * (len(table[0]) - 1))
        return table

    def _summary(self) -> list[str]:
        counts = Counter(results["status"].partition(":")[0] for results in self._results)
        lines = [
            f"{len(self):,} row{'s' * (len(self) != 1)}: " + ", ".join(f"{n:,} {kind}" for kind, n in counts.items())
        ]
        flawed = (
            f"row {index}: {each['status']}" for index, each in enumerate(self._results) if each["status"] != "ok"
        )
        return lines + list(filter(None, [next(flawed, None)]))


def _short(cell: str) -> str:
    value = getattr(cell, "value", None)
    text = f"{value:.6g}" if isinstance(value, float) else " ".join(cell.split())
    return text if len(text) <= _SHOWN_LENGTH else text[: _SHOWN_LENGTH - 3] + "..."


def price_book(
    rows: Any,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] | None = None,
    units: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    comm: Any = None,
    ranks_per_solve: int = 1,
    progress: bool = False,
    **terms: Any,
) -> PricedBook:
    """Price one option a row, as `hoadi batch` does. Collective on `comm`, and the same on every rank.

    `rows` is the path of a CSV file or a workbook, a table of pandas, polars, pyarrow or NumPy, a list of dicts, or a
    dict of columns that broadcast. Ranks other than 0 may pass None. `terms` fill in what rows lack, by the names of
    the flags; `model` may be a `Model`, and `market` a `Market`. A fault of the whole book raises
    `InputError`. A fault of one row goes into its status, and one warning counts those rows.
    """
    comm = start_on(comm)  # before the import below, which would start PETSc on all ranks
    from hoadi_petsc.parallel.runtime import all_or_abort

    def prepare() -> tuple[ReadSettings, int]:
        size, ignored = check_ranks_per_solve(ranks_per_solve, comm), () if ignore is None else ignore
        choices = (columns or {}, ignored, sheet, date_order, decimal_mark)
        return ReadSettings(given_terms(terms), *choices, units=units or {}), size

    runs: list[BookRun] = []
    with all_or_abort(comm), Progress(bool(progress) and comm.rank == 0) as shown:
        source, reading, size = agreed(comm, rows, prepare, _DISAGREEMENT)
        on_first_rank(comm, lambda: runs.append(BookRun(_read(source, reading), reading.flags)))
        price_pending(runs[0] if runs else None, comm, size, shown, lambda done: runs[0].enter(done))

        def gather() -> tuple[Any, ...]:
            run, unit = runs[0], "line" if isinstance(source, str) else "row"
            results = [run.results[index] for index in range(len(run.book.rows))]
            return run.book, results, run.book.notes + run.notes(unit), index_of(rows, run.book.rows[-1].line + 1)

        book, results, notes, index = _on_every_rank(comm, gather)
    if flawed := [place for place, each in enumerate(results) if each["status"] != "ok"]:
        first = f"Row {flawed[0]}: {results[flawed[0]]['status']}"
        warnings.warn(
            f"{len(flawed)} of {len(results)} rows are not ok; book['status'] says why. {first}", stacklevel=2
        )
    return PricedBook(book, results, notes, index, comm)


def _on_every_rank(comm: Any, gather: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
    """Rank 0's book, its results and the rest. As Python's objects they take kilobytes a row, so they go packed."""
    own: list[Any] = []

    def pack() -> tuple[Any, ...] | None:
        own.extend(gather())
        book, results, *rest = own
        return (replace(book, rows=Packed(book.rows)), Packed(results), *rest) if comm.size > 1 else None

    packed = on_first_rank(comm, pack)
    return tuple(own or packed or ())


def _read(source: Any, reading: ReadSettings) -> Book:
    with explaining_flags():
        return read_book(source, reading) if isinstance(source, str) else book_of("rows", source, [], reading)
