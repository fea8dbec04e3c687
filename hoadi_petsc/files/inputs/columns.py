"""What a book's header means: the term of each column, and the columns that only pass through."""

import re
from pathlib import Path

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.numerals import is_number
from hoadi_petsc.files.inputs.table import HEADER_LINES, Record, Table
from hoadi_petsc.problem.checks import shown

RESULT_COLUMNS = ("price", "error", "delta", "gamma", "time_decay", "vega", "vanna", "volga", "status")
_RESULTS = {names.key_of(column): column for column in RESULT_COLUMNS}


def result_of(column: str) -> str | None:
    """The result that a column of an earlier output held, such as 'price' for 'input_2_price'."""
    return _RESULTS.get(re.sub(r"^input\d*", "", names.key_of(column)))


def terms_of(path: str | Path, table: Table) -> list[str | None]:
    """The term of each of the header's cells, or None where the column passes through."""
    columns = table.header.cells
    place = f"{path}, line {table.header.line}"
    terms = [names.term_of(column) for column in columns]
    given: dict[str, str] = {}
    for column, term in zip(columns, terms):
        if term in given:
            raise InputError(
                f"{place}: the columns {shown(given[term])} and {shown(column)} both give {term}. "
                "Remove or rename one of them."
            )
        if term:
            given[term] = column
    if not given and (len(columns) == 1 and re.search(r"[=,;]|\S\s+\S+\s+\S", columns[0])):
        raise _no_header(path, table)
    for column, term in zip(columns, terms):
        if not term and not result_of(column) and (meant := names.suspected_terms(column, given)):
            raise InputError(
                f"{place}: unknown column {shown(column)}. {names.suggestion(meant)} Rename it, with values "
                "in that name's units; if it is only to be copied, put 'note_' before its name."
            )
    if not given:
        raise _no_header(path, table)
    for title in table.titles:
        _check_title(path, title, given)
    return terms


def column_notes(columns: list[str], terms: list[str | None]) -> list[str]:
    aliases = [
        f"{column.strip()!r} as {term}"
        for column, term in zip(columns, terms)
        if term and names.key_of(column) != names.key_of(term)
    ]
    copied = [
        " ".join(column.split()) or f"column {number} (no name)"
        for number, (column, term) in enumerate(zip(columns, terms), 1)
        if not term
    ]
    notes = [f"read {', '.join(aliases)}."] if aliases else []
    if copied:
        notes.append(f"copied to the output, and not used in pricing: {', '.join(copied)}.")
    if clashing := [column.strip() for column in columns if names.key_of(column) in _RESULTS]:
        notes.append(f"copied under names that start with 'input_', beside the results: {', '.join(clashing)}.")
    return notes


def output_names(columns: list[str]) -> list[str]:
    """The copied columns' names. A result's name always means the new result, so a copy gives way."""
    taken = {names.key_of(column) for column in columns}
    renamed = []
    for column in columns:
        if result := _RESULTS.get(names.key_of(column)):
            prefixes = ("input_" if count == 1 else f"input_{count}_" for count in range(1, len(taken) + 2))
            bare = result.replace("_", "")
            column = next(prefix for prefix in prefixes if prefix.replace("_", "") + bare not in taken) + result
            taken.add(names.key_of(column))
        renamed.append(column)
    return renamed


def second_header(path: str | Path, record: Record) -> InputError:
    return InputError(
        f"{path}, line {record.line}: {shown(','.join(record.cells))} is a second header, with other "
        "columns. Keep one table in each file."
    )


def _check_title(path: str | Path, title: Record, given: dict[str, str]) -> None:
    """Lines above the header are skipped, so they must not hold what the price depends on."""
    if title.starts_with_hash:
        return
    if sum(names.term_of(cell) is not None for cell in title.cells) > 1:
        raise second_header(path, title)
    parts = [part.strip() for cell in title.cells for part in re.split("[=:]", cell) if part.strip()]
    for key, value in zip(parts[:20], parts[1:]):
        term = names.term_of(key)
        if term and term not in given and (is_number(value) or (term in ("model", "exercise") and " " not in value)):
            raise InputError(
                f"{path}, line {title.line}: {term} is given as {shown(value)} above the header, where it "
                "would be ignored. Make it a column or a flag, or start the line with #."
            )


def _no_header(path: str | Path, table: Table) -> InputError:
    return InputError(
        f"{path} has no header in its first {HEADER_LINES} lines; line {table.header.line} is "
        f"{shown(table.delimiter.join(table.header.cells))}. Name the columns, like payoff,strike,maturity, "
        "with commas, semicolons or tabs between them."
    )
