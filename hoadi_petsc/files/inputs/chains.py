"""Option chains, which hold a call and a put on each line."""

import re
from collections import defaultdict

from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.aliases import GREEK_WORDS, QUOTE_WORDS
from hoadi_petsc.files.inputs.column import Column
from hoadi_petsc.files.inputs.symbols import contract_in
from hoadi_petsc.files.inputs.table import Record

SIDES = ("call", "put")
_SIDE_WORDS = dict.fromkeys(("call", "calls", "c", "ce"), "call") | dict.fromkeys(("put", "puts", "p", "pe"), "put")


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
