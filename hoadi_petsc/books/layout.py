"""The shape of a table: which lines are options, whether their cells line up, and the two sides of a chain."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path

from hoadi_petsc.books.columns import Column, result_of
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.names import GREEK_WORDS, QUOTE_WORDS
from hoadi_petsc.inputs.symbols import contract_in
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.numerals import AMBIGUOUS, is_empty, is_number
from hoadi_petsc.text.tables import Record, Table

# An id such as #12, or a spreadsheet's failed cell.
_HASHED_CELL = re.compile(r"#(\d+|N/A|[A-Z/0]+[!?])")
_TOTAL = re.compile(r"(grand|sub|account|positions?)?totals?")
_RAGGED = "cells do not line up with the header"
SIDES = ("call", "put")
_SIDE_WORDS = dict.fromkeys(("call", "calls", "c", "ce"), "call") | dict.fromkeys(("put", "puts", "p", "pe"), "put")


class Layout:
    """A table's records and columns, before the columns are named."""

    def __init__(self, path: str | Path, table: Table) -> None:
        self.path, self.table = path, table
        self.records, self.skipped = data_records(path, table)
        if not self.records:
            raise InputError(
                f"{path} has a header on line {table.header.line}, but no rows. Add a row for each option."
            )
        self.alignment = alignment = Alignment(table, self.records)
        aligned = [record for record in self.records if not alignment.fault(record.cells)] or self.records
        sound = [record for record in aligned if not alignment.was_unreadable(record.cells)]
        self.columns = [Column(index, header, sound, label=header) for index, header in enumerate(alignment.headers)]
        self.is_chain = mark_sides(self.columns, table.titles)


def data_records(path: str | Path, table: Table) -> tuple[list[Record], list[int]]:
    """The records that are options, and the lines of those that are not."""
    if not table.is_file:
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


class Alignment:
    def __init__(self, table: Table, records: list[Record]) -> None:
        header = table.header.cells
        lengths = Counter(len(record.cells) for record in records)
        width = len(filled(header))
        if set(lengths) == {len(header)}:
            # A spreadsheet saves a rectangle, in which comments may stand under no name.
            width = max(width, *(len(filled(record.cells)) for record in records))
        self.headers = header[:width]
        # Trailing separators are harmless only if they are the rule: one more may be a split number.
        usual = lengths.most_common(1)[0][0]
        self._length = len(header) if len(header) in lengths or usual < width else usual
        self._may_split = table.delimiter == "," and self._length > len(header)
        self._statuses = [index for index, column in enumerate(self.headers) if result_of(column) == "status"]

    def fitted(self, cells: list[str]) -> list[str]:
        """One cell for each header."""
        width = len(self.headers)
        return cells if len(cells) == width else cells[:width] + [""] * (width - len(cells))

    def fault(self, cells: list[str]) -> str | None:
        width = len(self.headers)
        surplus = filled(cells[width:])
        if len(cells) == self._length and not surplus and not (self._may_split and _has_split_number(cells)):
            return None
        expected = width if len(cells) == self._length else self._length
        start = f"the {_RAGGED}: there are {len(cells)}, not {expected}"
        if len(cells) < expected:
            return f"{start}. Give every column a cell, even an empty one."
        rest = f", with {shown(' '.join(surplus))} left over" if surplus else ""
        return f"{start}{rest}. Quote a cell that holds the separator, or remove the extra one."

    def was_unreadable(self, cells: list[str]) -> bool:
        """Our output is a rectangle with decimal points, which would hide two faults from a second run."""
        statuses = (cells[index] for index in self._statuses if index < len(cells))
        return any(_RAGGED in status or f"{AMBIGUOUS}: " in status for status in statuses)


def _has_split_number(cells: list[str]) -> bool:
    line = ",".join(cells)
    return "." not in line and re.search(r"(^|,)-?0,\d", line) is not None


def mark_sides(columns: list[Column], titles: list[Record]) -> bool:
    """If the table is a chain, give each column that belongs to one side its `side`. The others serve both."""
    is_marked = _mark_named_pairs(columns)
    twins = defaultdict(list)
    for column in columns:
        if not column.side:
            # pandas and R number the second of two equal headers.
            twins[names.key_of(re.sub(r"[._]1$", "", column.header.strip()))].append(column)
    pairs = [pair for key, pair in twins.items() if key and len(pair) == 2]
    order = _order(columns, pairs, titles)
    if not is_marked and not (pairs and (order or _straddle_strike(columns, pairs))):
        return False
    for pair in pairs:
        for column, side in zip(pair, order or SIDES):
            column.side, column.label = side, pair[0].header
    return True


def _mark_named_pairs(columns: list[Column]) -> bool:
    """Calls and Puts, call_bid and put_bid, C_IV and P_IV."""
    by_label: dict[str, dict[str, Column]] = defaultdict(dict)
    for column in columns:
        words = names.words_of(column.header)
        places = [place for place, word in enumerate(words) if word in _SIDE_WORDS]
        if len(places) == 1 and not (_is_switch_name(words) and column.fits("is_call")):
            label = " ".join(word for word in words if word not in _SIDE_WORDS)
            by_label[label][_SIDE_WORDS[words[places[0]]]] = column
    pairs = {label: pair for label, pair in by_label.items() if len(pair) == 2}
    for label, pair in pairs.items():
        for side, column in pair.items():
            column.side, column.label = side, label
    return bool(pairs)


def _is_switch_name(words: tuple[str, ...]) -> bool:
    return names.likely_term(" ".join(words)) in ("is_call", "is_put")


def _straddle_strike(columns: list[Column], pairs: list[list[Column]]) -> bool:
    strikes = [each.index for each in columns if "strike" in (names.term_of(each.label), names.likely_term(each.label))]
    return any(
        left.index < strike < right.index and (QUOTE_WORDS | GREEK_WORDS).intersection(names.words_of(left.label))
        for left, right in pairs
        for strike in strikes
    )


def _order(columns: list[Column], pairs: list[list[Column]], titles: list[Record]) -> tuple[str, ...] | None:
    """The left side and the right one, if the headers, the cells or a line above the header tell."""
    told: list[list[str | None]] = [[column.side for column in columns if column.side]]
    told += ([_side_in(column) for column in pair] for pair in pairs)
    told += ([_SIDE_WORDS.get(names.key_of(cell)) for cell in title.cells] for title in titles[-2:])
    orders = (tuple(dict.fromkeys(side for side in sides if side)) for sides in told)
    return next((order for order in orders if len(order) == 2), None)


def _side_in(column: Column) -> str | None:
    """The one side that all its cells name, in a word or a symbol. A letter may be an exchange's."""
    if column.holds_symbols:
        sides = {contract.payoff for contract in map(contract_in, column.sample) if contract}
    else:
        sides = {cell.strip().lower() for cell in column.sample}
    return sides.pop() if len(sides) == 1 and sides <= set(SIDES) else None


def terms_of(path: str | Path, table: Table) -> list[str | None]:
    """The term that each of the header's cells names, before the rows have had their say."""
    return [names.term_of(column) for column in table.header.cells]
