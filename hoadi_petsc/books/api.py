"""`price_book`. Importing this starts neither MPI nor PETSc; calling it does."""

import os
import warnings
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from hoadi_petsc.books.priced import PricedBook
from hoadi_petsc.books.run import BookRun, check_ranks_per_solve, price_pending
from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.book import Book, book_of, read_book
from hoadi_petsc.files.inputs.cells import cell_of
from hoadi_petsc.files.inputs.frames import is_data_frame, table_of
from hoadi_petsc.files.inputs.reading import Reading
from hoadi_petsc.files.inputs.table import Table
from hoadi_petsc.files.inputs.values import parse_value
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.parallel.environment import start_on
from hoadi_petsc.problem import checks
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.vocabulary import TERMS, overridden
from hoadi_petsc.solver.progress import Progress

_IN_PYTHON = (
    "In Python, a flag is a keyword, --column NAME=HEADER is columns={NAME: HEADER}, and --ignore is ignore=[...]."
)


def price_book(
    rows: Any,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    comm: Any = None,
    ranks_per_solve: int = 1,
    progress: bool = False,
    **terms: Any,
) -> PricedBook:
    """Price one option a row, as `hoadi batch` does. Collective on `comm`, and the same on every rank.

    `rows` is the path of a CSV file or a workbook, a DataFrame, a list of dicts, or a dict of columns
    that broadcast. Ranks other than 0 may pass None. `terms` fill in what rows lack, by the names of
    the flags; `model` may be a `Model`, and `market` a `Market`. A fault of the whole book raises
    `InputError`. A fault of one row goes into its status, and one warning counts those rows.
    """
    comm = start_on(comm)  # before the import below, which would start PETSc on all ranks
    from hoadi_petsc.parallel.runtime import all_or_abort

    def prepare() -> tuple[Any, Reading]:
        check_ranks_per_solve(ranks_per_solve, comm)
        reading = Reading(
            _given(terms), columns or {}, () if ignore is None else ignore, sheet, date_order, decimal_mark
        )
        if rows is None and comm.rank > 0:
            return None, reading
        return (os.fspath(rows) if isinstance(rows, str | os.PathLike) else table_of(rows)), reading

    runs: list[BookRun] = []
    with all_or_abort(comm), Progress(bool(progress) and comm.rank == 0) as shown:
        source, reading = _agreed(comm, prepare)
        on_first_rank(comm, lambda: runs.append(BookRun(_read(source, reading), reading.flags)))
        price_pending(runs[0] if runs else None, comm, int(ranks_per_solve), shown, lambda done: runs[0].enter(done))

        def gather() -> tuple[Any, ...]:
            run, unit = runs[0], "line" if isinstance(source, str) else "row"
            results = [run.results[index] for index in range(len(run.book.rows))]
            return run.book, results, run.book.notes + run.notes(unit), rows.index if is_data_frame(rows) else None

        book, results, notes, index = on_first_rank(comm, gather)
    if flawed := [place for place, each in enumerate(results) if each["status"] != "ok"]:
        first = f"Row {flawed[0]}: {results[flawed[0]]['status']}"
        warnings.warn(
            f"{len(flawed)} of {len(results)} rows are not ok; book['status'] says why. {first}", stacklevel=2
        )
    return PricedBook(book, results, notes, index, comm)


def _read(source: str | Table, reading: Reading) -> Book:
    try:
        return read_book(source, reading) if isinstance(source, str) else book_of("rows", source, [], reading)
    except InputError as fault:
        raise InputError(f"{fault}\n{_IN_PYTHON}" if " --" in str(fault) else str(fault)) from None


def _given(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords' values, read as flags are."""
    wholes = [value for key, value in keywords.items() if (key, type(value)) in (("model", Model), ("market", Market))]
    given: dict[str, Any] = {}
    for key, value in keywords.items():
        if any(value is whole for whole in wholes):
            continue
        if not (name := names.term_of(key)):
            raise InputError(f"unknown keyword '{key}'.{checks.nearest(key, [*TERMS, 'columns', 'ignore'])}")
        if name in given:
            raise InputError(f"{key} is another name for {name}, which is given already. Keep one of them.")
        text = cell_of(name, value)
        if text.startswith("[") and TERMS[name].kind in ("number", "time", "word", "date"):
            raise InputError(f"the keyword {key} takes one value. For one on each row, make it a column of rows.")
        # A NaN rate is a failure upstream, not a wish for the default.
        if text or (value is not None and not name.endswith("barrier")):
            given[name] = parse_value(name, text or str(value))
    parts = {name: value for whole in wholes for name, value in vars(whole).items() if value is not None}
    return overridden(parts, given)


def _agreed(comm: Any, prepare: Any) -> tuple[Any, Reading]:
    """Each rank's own rows and choices, once all are known to have the same. Collective."""
    if comm.size == 1:
        return prepare()
    try:
        source, reading = prepare()
        mine: Any = source and zlib.crc32(ascii(source).encode()), ascii(sorted(reading.choices().items()))
    except InputError as fault:
        mine = fault
    everyones = comm.allgather(mine)
    for each in everyones:
        if isinstance(each, InputError):
            raise each
    if any(rows not in (None, everyones[0][0]) or choices != everyones[0][1] for rows, choices in everyones):
        raise InputError(
            "the ranks were given different books, but price_book is collective. "
            "To price one book on each rank, pass comm=MPI.COMM_SELF."
        )
    return source, reading
