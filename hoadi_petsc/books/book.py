"""Books: one option on each row of a CSV file, a workbook or a table in Python. A chain has two on each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from statistics import median
from typing import Any

from hoadi_petsc.books import units
from hoadi_petsc.books.columns import RESULT_COLUMNS, SYMBOL, Basis, Column, contains, read_cell, supplied
from hoadi_petsc.books.formulas import needless_in_some_row, with_decimal_points
from hoadi_petsc.books.layout import SIDES, Layout, title_faults
from hoadi_petsc.books.meaning import column_notes, name_columns
from hoadi_petsc.books.rows import Row, RowReader, Sources
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import ReadSettings, flag_of
from hoadi_petsc.inputs.symbols import contract_in
from hoadi_petsc.inputs.values import TIMED_KINDS, Typed, uses_decimal_comma
from hoadi_petsc.inputs.workbook import is_zip, read_workbook
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.dates import UnclearOrder, dates_in, shows_day_first, with_iso_dates
from hoadi_petsc.text.numerals import shows_grouping, ungrouped
from hoadi_petsc.text.tables import HEADER_LINES, Record, Table, listed, read_bytes, split_table, text_of

MAX_BYTES = 50 * 10**6
# A quick test for the dates whose order may be in doubt.
_SLASHED = re.compile(r"(?<!\d)\d\d?[-/]\d\d?[-/]\d\d")


@dataclass(frozen=True)
class Book:
    """`terms` has what each column holds, or None where it passes through.

    After the source's own columns come the payoff, strike and maturity that only a symbol or a chain's side gave.
    """

    columns: list[str]
    terms: list[str | None]
    rows: list[Row]
    notes: list[str]
    decimal_comma: bool | None = False
    results: tuple[str, ...] = RESULT_COLUMNS  # the columns that pricing adds


def read_book(path: str | Path, reading: ReadSettings | None = None) -> Book:
    """The faults of the whole file are raised together in one InputError. A fault of one row is kept in that row."""
    reading = reading or ReadSettings()
    return book_of(path, *read_table(path, reading), reading)


def read_table(path: str | Path, reading: ReadSettings) -> tuple[Table, list[str]]:
    """With notes on how it was read."""
    data = read_bytes(path, "CSV", MAX_BYTES)
    if is_zip(data):
        return read_workbook(path, data, reading)
    if reading.sheet is not None:
        raise InputError(f"{path} is text, and has no sheets. Leave out --sheet.")
    text = text_of(path, data, "CSV")
    return split_table(path, text.content, reading.header_weight), text.notes


def book_of(path: str | Path, table: Table, notes: list[str], reading: ReadSettings) -> Book:
    from hoadi_petsc.problem.problem import REQUIRED

    layout = Layout(path, table)
    book = named_book(layout, reading, name_columns(layout.columns, reading), REQUIRED)
    if warning := units.strike_warning(layout.columns, ({**reading.flags, **row.values} for row in book.rows)):
        book.rows[:] = [replace(row, warnings=(*row.warnings, warning)) for row in book.rows]
    return replace(book, notes=notes + column_notes(book.columns, book.terms) + book.notes)


def named_book(layout: Layout, reading: ReadSettings, faults: list[str], required: Sequence[str]) -> Book:
    """Once the columns have their names. `faults` are those of naming them."""
    table, columns, alignment, is_chain = layout.table, layout.columns, layout.alignment, layout.is_chain
    day_first = _settle(layout, reading, faults, required)
    decimal_comma = _decimal_comma(table, columns, reading)
    numbers = (cell for column in columns if column.name in TERMS or column.quote for cell in column.distinct)
    if reading.decimal_mark or (decimal_comma is not None and any(map(shows_grouping, numbers))):
        _ungroup(columns, bool(decimal_comma))
    with_decimal_points(columns, decimal_comma)
    sources = Sources(columns, reading, decimal_comma, day_first, layout.path)
    reader = RowReader(columns, alignment, sources, reading.flags, is_chain)
    headers, terms = [*alignment.headers, *reader.added], [*(column.name for column in columns), *reader.added]
    notes = reader.notes()
    if greeks := [column.header.strip() for column in columns if column.is_greek and not column.side]:
        notes.append(f"taken for Greeks, not for the model's parameters: {', '.join(greeks)}.")
    if shadowed := [each.parameter or each.terms[0] for each in columns if _shadows(each, reading.flags)]:
        notes.append(f"the book has {', '.join(shadowed)} too. Its cells win; flags fill only empty ones.")
    if decimal_comma:
        notes.append("numbers were read with decimal commas.")
    if layout.skipped:
        notes.append(f"skipped as a title, a comment, a footer or a repeated header: line {listed(layout.skipped)}.")
    rows = [row for record in layout.records for row in reader.rows(record)]
    return Book(headers, terms, rows, notes, decimal_comma)


def _shadows(column: Column, flags: Mapping[str, Any]) -> bool:
    given = (flags.get("parameters") or ()) if column.parameter else flags
    return column.basis <= Basis.NAMED and (column.parameter or column.name) in given


def _settle(layout: Layout, reading: ReadSettings, faults: list[str], required: Sequence[str]) -> bool | None:
    """Whether dates have the day first. Raises all the faults at once."""
    path, table, columns, is_chain = layout.path, layout.table, layout.columns, layout.is_chain
    if table.is_file and not (is_chain or reading.columns) and _is_no_header(columns, faults):
        raise InputError(
            f"{path} has no header in its first {HEADER_LINES} lines; line {table.header.line} is "
            f"{shown((table.delimiter or ',').join(table.header.cells))}. Name the columns, like "
            "payoff,strike,maturity, with commas, semicolons or tabs between them, or use --column."
        )
    above = title_faults(path, table.titles, supplied(columns, reading.flags))
    faults += _renamed(table, columns) + units.conflicts(columns, reading)
    faults += settle_calendar(columns, table.titles, reading)
    day_first, unclear = date_order(columns, reading)
    faults += unclear + missing_terms(columns, reading, is_chain, required)
    place = f"{path}, line {table.header.line}" if table.is_file else str(path)
    if faults := above + [f"{place}: {fault}" for fault in faults]:
        raise InputError("\n  ".join([f"{path} has {len(faults)} faults."] * (len(faults) > 1) + faults))
    return day_first


def _renamed(table: Table, columns: list[Column]) -> list[str]:
    """A named tuple, as from pandas's itertuples, has _3 in place of a name like 'Upper Barrier'."""
    unused = (each for each in columns if not (table.is_file or each.name or each.is_ignored))
    return [
        f"{column} has lost its name, as in itertuples(). Pass the DataFrame itself. {column.remedies('NAME')}"
        for column in unused
        if re.fullmatch(r"_\d+", column.header)
    ]


def _is_no_header(columns: list[Column], faults: list[str]) -> bool:
    """Whether the best line names nothing, or is an option itself."""
    found = [column for column in columns if column.name and column.basis > Basis.NAMED]
    if any(contract_in(column.header) or (column.name == "payoff" and column.key in SIDES) for column in found):
        return True
    is_unsplit = len(columns) == 1 and re.search(r"[=,;]|\S\s+\S+\s+\S", columns[0].header)
    return not any(column.name for column in columns) and bool(is_unsplit or not faults)


def _decimal_comma(table: Table, columns: list[Column], reading: ReadSettings) -> bool | None:
    if reading.decimal_mark:
        return reading.decimal_mark == "comma"
    # A quote is written like any other number.
    used = (
        ("v0" if each.parameter else each.name or "v0", each) for each in columns if each.name in TERMS or each.quote
    )
    cells = ((name, cell) for name, column in used for cell in column.distinct if not isinstance(cell, Typed))
    return uses_decimal_comma(cells, otherwise=False if table.delimiter in ("", ",") else None)


def _ungroup(columns: list[Column], decimal_comma: bool) -> None:
    """In the cells themselves, since the output has decimal points, among which 1.250 would change its meaning."""
    for column in columns:
        for record in column.records if column.name in TERMS or column.quote else ():
            if (cell := column.cell(record)) and not isinstance(cell, Typed):
                record.cells[column.index] = ungrouped(cell, decimal_comma)


def settle_calendar(columns: list[Column], titles: list[Record], reading: ReadSettings) -> list[str]:
    """Set aside the dates and days that need not be read, and ask for a valuation date if others must."""
    flags = reading.flags
    expiries = [column for column in columns if column.name == "maturity" and column.holds_dates]
    spans = [column for column in columns if column.name in ("maturity", "days") and column not in expiries]
    has_span = bool(spans) or "maturity" in flags or "days" in flags
    is_complete = any(column.name == "maturity" and not column.has_gaps for column in spans)
    for column in spans:
        if column.name == "days" and is_complete:
            column.name = None
    # Beside years for every row, dates are only a check, which the flag asks for.
    has_today = "valuation_date" in (flags if is_complete else supplied(columns, flags))
    for column in expiries if has_span and not has_today else ():
        column.name = None
        if not spans and len(column.sample) > 1:
            column.warning = (
                f"{column} holds several dates, but one maturity is given for all rows. "
                f"Give --valuation-date instead, or --ignore {column.as_argument}."
            )
    symbols = [column for column in columns if column.name == SYMBOL and not is_complete]
    calendars = [column for column in columns if column.name in ("valuation_date", "day_count")]
    if calendars and not symbols and not _uses_calendar(columns, flags):
        for column in calendars:
            column.name = None
    dated = [column for column in columns if _is_timed(column) and column.holds_dates] + ([] if has_span else symbols)
    if "valuation_date" in supplied(columns, flags) or not dated or reading.given is None:
        return []
    return [f"{dated[0]} holds dates, so today's is needed. Give {_valuation_dates(columns, titles, dated)}."]


def date_order(columns: list[Column], reading: ReadSettings) -> tuple[bool | None, list[str]]:
    """Whether the day comes first, and a fault if that matters and nothing shows it."""
    if reading.date_order:
        return reading.date_order == "dmy", []
    timed = [column for column in columns if _is_timed(column) or column.name in (SYMBOL, "valuation_date")]
    slashed = [(column, cell) for column in timed for cell in column.distinct if _SLASHED.search(cell)]
    day_first = shows_day_first(cell for _, cell in slashed)
    has_today = "valuation_date" in supplied(columns, reading.flags)
    for column, cell in slashed if day_first is None and has_today else ():
        try:
            read_cell(str(column.name), cell, "", False, None)
        except UnclearOrder:
            return None, [
                f"{column} holds {cell.strip()[:60]!r}, which is ambiguous: its day or its month may come first, "
                "and no other date settles it. Give --date-order dmy or --date-order mdy."
            ]
        except InputError:
            continue
    return day_first, []


def missing_terms(columns: list[Column], reading: ReadSettings, is_chain: bool, required: Sequence[str]) -> list[str]:
    if reading.given is None:
        return []
    present = supplied(columns, reading.flags) | ({"payoff"} if is_chain else set())
    present |= needless_in_some_row(columns, reading.flags)
    if not (missing := [name for name in required if name not in present]):
        return []
    hints = "".join(
        f" The {column} was taken for the Greek; if it is not, give --column {column.key}={column.as_argument}."
        for column in columns
        if column.is_greek and not column.side and column.key in missing
    )
    for column in columns if "strike" in missing else ():
        if "moneyness" in column.key and "log" not in column.key and min(column.numbers, default=0) > 0:
            factor = "spot/100" if median(column.numbers) > 10 and names.unit_of(column.label) != "%" else "spot"
            flags = f"--column strike={column.as_argument} --unit strike={factor}"
            hints += f" If {column} is the strike over the spot, give {flags}."
    flags = ", ".join(map(flag_of, missing))
    return [
        f"missing: {', '.join(missing)}. Give {flags}, or name a column, as in --column {missing[-1]}=HEADER.{hints}"
    ]


def _is_timed(column: Column) -> bool:
    return column.name in TERMS and column.name != "valuation_date" and TERMS[column.name].kind in TIMED_KINDS


def _uses_calendar(columns: list[Column], flags: Mapping[str, Any]) -> bool:
    if "days" in flags or any(column.name == "days" for column in columns):
        return True
    times = [value for name, value in flags.items() if name != "valuation_date"]
    return contains(times + [column.values() for column in columns if _is_timed(column)], date | timedelta)


def _valuation_dates(columns: list[Column], titles: list[Record], dated: list[Column]) -> str:
    """The flag, with what the file itself offers. A trade's date is no valuation date, so none is used unasked."""
    offers = ["--valuation-date, like 2026-12-20"]
    for title in titles:
        try:
            found = re.search(r"\d{4}-\d\d-\d\d", with_iso_dates("", ", ".join(title.cells)[:1000]))
        except InputError:
            continue
        if found:
            offers = [f"--valuation-date; line {title.line} suggests {found[0]}"]
            break
    unused = (column for column in columns if not column.name and column not in dated and not column.side)
    expiries = [day for column in dated for day in dates_in(column.values(column.sample))]
    named = (column for column in unused if re.search("date|time|dt", column.key) and _may_be_today(column, expiries))
    return ", or ".join(offers + [f"--column valuation_date={column.as_argument}" for column in named][:2])


def _may_be_today(column: Column, expiries: list[date]) -> bool:
    """One day for all rows, before the last expiry. That of a last trade may lie far back."""
    days = replace(column, name="valuation_date").values()
    is_one_day = len(days) == len(column.distinct) and len(set(days)) == 1 and not column.has_gaps
    return (
        is_one_day and days[0] < max(expiries, default=date.max) and not re.search("last|creat|open|list", column.key)
    )
