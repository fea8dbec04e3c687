"""The lines of a file that are no options: titles, comments, repeated headers and footers."""

import re
from collections.abc import Collection
from pathlib import Path

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.columns import terms_of
from hoadi_petsc.files.inputs.numerals import is_empty, is_number
from hoadi_petsc.files.inputs.symbols import contract_in
from hoadi_petsc.files.inputs.table import Record, Table
from hoadi_petsc.problem.checks import shown
from hoadi_petsc.problem.vocabulary import TERMS

# An id such as #12, or a spreadsheet's failed cell.
_HASHED_CELL = re.compile(r"#(\d+|N/A|[A-Z/0]+[!?])")
_TOTAL = re.compile(r"(grand|sub|account|positions?)?totals?")


def without_remarks(path: str | Path, table: Table) -> tuple[list[Record], list[int]]:
    """The records that are options, and the lines of those that are not."""
    if not table.has_remarks:
        return table.records, []
    terms, header = terms_of(path, table), _keys(table.header)
    likely = [term or names.likely_term(cell) for term, cell in zip(terms, table.header.cells)]
    records: list[Record] = []
    skipped = [title.line for title in table.titles]

    def drop_footer() -> None:
        while records and _is_footer(records[-1], likely, len(header)):
            skipped.append(records.pop().line)

    for record in table.records:
        if _is_comment(record, len(header)):
            skipped.append(record.line)
        elif _repeats(record, table.header) or (_is_header(record, terms) and _keys(record) == header):
            drop_footer()  # or the heading of the next part
            skipped.append(record.line)
        elif _is_header(record, terms):
            raise second_header(path, record)
        else:
            records.append(record)
    drop_footer()
    return records, sorted(skipped)


def title_faults(path: str | Path, titles: list[Record], given: Collection[str]) -> list[str]:
    """Lines above the header are skipped, so they must not hold what the price depends on."""
    faults = []
    for title in titles:
        terms = list(filter(None, map(names.term_of, title.cells)))
        if title.starts_with_hash:
            continue
        if any(map(contract_in, title.cells)):
            faults.append(f"{path}, line {title.line} holds an option above the header. Keep one table in each file.")
            break
        # A broker's lines on the underlying may name its dividend and its beta.
        if len(terms) > 1 and not set(terms) <= {"dividend", "beta", "valuation_date", "day_count"}:
            faults.append(str(second_header(path, title)))
            continue
        parts = [part.strip() for cell in title.cells for part in re.split("[=:]", cell) if part.strip()]
        for key, value in zip(parts[:20], parts[1:]) if parts and not is_number(parts[0]) else ():
            term = names.term_of(key)
            is_word = term in ("model", "exercise", "day_count") and " " not in value
            if term and term not in given and TERMS[term].kind != "date" and (is_number(value) or is_word):
                faults.append(
                    f"{path}, line {title.line}: {term} is given as {shown(value)} above the header, where it "
                    "would be ignored. Make it a column or a flag, or start the line with #."
                )
    return faults


def second_header(path: str | Path, record: Record) -> InputError:
    return InputError(
        f"{path}, line {record.line}: {shown(','.join(record.cells))} is a second header, with other "
        "columns. Keep one table in each file."
    )


def filled(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _keys(record: Record) -> list[str]:
    return [names.key_of(cell) for cell in filled(record.cells)]


def _repeats(record: Record, header: Record) -> bool:
    return record.cells[0] == header.cells[0] and filled(record.cells) == filled(header.cells)


def _is_comment(record: Record, width: int) -> bool:
    """An id may start with # too, so a line that has the cells of a row is a row."""
    first = record.cells[0].strip()
    if not first.startswith(("#", "```")) or _HASHED_CELL.fullmatch(first):
        return False
    rest = [cell for cell in record.cells[1:] if cell.strip()]
    return not rest or (len(record.cells) < width and not any(map(is_number, rest)))


def _is_header(record: Record, terms: list[str | None]) -> bool:
    used = [cell for term, cell in zip(terms, record.cells) if term]
    if any(map(is_number, used)):
        return False
    return sum(names.term_of(cell) is not None for cell in used) >= min(2, max(1, len(used)))


def _is_footer(record: Record, terms: list[str | None], width: int) -> bool:
    """A line of totals, or a sentence that fills one cell of a wider table."""
    first, *rest = (cell for cell in record.cells if cell.strip())
    if _TOTAL.fullmatch(names.key_of(first)):
        # A company may be called Total too, but then its row is whole.
        needed = (cell for term, cell in zip(terms, record.cells) if term in ("payoff", "strike", "maturity"))
        return any(is_empty(cell) or cell == first for cell in needed) or len(rest) + 1 < width / 2
    return (
        not rest
        and width > 2
        and len(first.split()) > 2
        and not contract_in(first)
        and (len(record.cells) < width or "strike" in terms)
    )
