"""A table of quotes: a book without a model, whose rows have a volatility, a price, or a bid and an ask."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from hoadi_petsc.books.book import named_book
from hoadi_petsc.books.columns import Basis, Column, supplied
from hoadi_petsc.books.layout import Layout
from hoadi_petsc.books.meaning import find_columns, name_columns
from hoadi_petsc.books.rows import Row
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import AS_WRITTEN, QUOTE_PARTS, Factor, ReadSettings
from hoadi_petsc.inputs.values import Typed
from hoadi_petsc.problem.vocabulary import TERMS, overridden
from hoadi_petsc.quotes.matrix import BY_DELTA, CELLS, matrix_in
from hoadi_petsc.text.checks import nearest
from hoadi_petsc.text.dates import with_iso_dates
from hoadi_petsc.text.numerals import AMBIGUOUS, is_empty, parse_number, tidy
from hoadi_petsc.text.tables import Record, Table

# Each part of a quote -> its names in downloads, the best first.
_SPELLINGS = {
    "implied_vol": "mid_iv mark_iv mid_vol implied_volatility impl_volatility impl_vol imp_vol iv ivol market_vol "
    "market_iv black_vol bs_vol implied_volatility_1545 volatility vol",
    "price": "mid mid_price midpoint mark mark_price market_price option_price premium settle settlement settle_pr "
    "settle_price settlement_price sttlm_pric last last_price last_sale ltp close close_price cls_pric",
    "bid": "bid_price best_bid bid_px px_bid best_bid_price bid_1545 bid_eod",
    "ask": "ask_price best_ask best_offer offer ask_px px_ask best_ask_price ask_1545 ask_eod",
    "bid_vol": "bid_iv iv_bid vol_bid bid_implied_vol implied_vol_bid bid_volatility bid_implied_volatility",
    "ask_vol": "ask_iv iv_ask vol_ask ask_implied_vol implied_vol_ask ask_volatility ask_implied_volatility",
    "weight": "weights",
}
_PARTS = {names.key_of(each): part for part, others in _SPELLINGS.items() for each in (part, *others.split())}
_RANKS = {key: rank for rank, key in enumerate(_PARTS)}
# The ways to give a quote. A row is read by the first that it fills.
FORMS = (("implied_vol",), ("bid", "ask"), ("bid_vol", "ask_vol"), ("price",))
# Few assets have a volatility above this as a fraction, or below it in per cent.
LOWEST_PERCENT = 3.0
VOLATILITIES = ("implied_vol", "bid_vol", "ask_vol")
# A delta, a risk reversal or a butterfly, and a point such as 25P.
_DELTA_LABEL = re.compile(r"\d\d ?d?[ _-]?(c|p|call|put|rr|bf)", re.IGNORECASE)
_DELTA_HEADER = re.compile(
    rf"delta|δ|reversal|butterfly|strangle|(?<![a-ce-z])(rr|bf|fly)(?![a-z])|^{_DELTA_LABEL.pattern}$", re.IGNORECASE
)
_LAST = re.compile(r"\b(?:last|spot)(?: price)?\s*[:=\t]\s*([\d.,]+)", re.IGNORECASE)
# Cboe's older form: the asset's name, its price, and the day's change.
_TICKER = re.compile(r"[^\t]*[A-Z][^\t]*\t([\d.,]+)\t(?:[-+][\d.,]+|0[.,0]*|pc|unch)\s*")


def name_quotes(columns: list[Column], reading: ReadSettings) -> tuple[ReadSettings, list[str]]:
    """Give the columns that are used their `quote`. Returns what is left to say of the other columns, and faults."""
    declared = {name: header for name, header in reading.columns.items() if names.key_of(name) in _PARTS}
    rest = replace(reading, columns={name: header for name, header in reading.columns.items() if name not in declared})
    spoken_for = [each for header in (*rest.columns.values(), *rest.ignore) for each in find_columns(columns, header)]
    faults = [fault for name, header in declared.items() if (fault := _declare(columns, name, header, spoken_for))]
    for column in columns:
        if not column.quote and column not in spoken_for:
            _name_by_header(column)
    found = [column for column in columns if column.quote]
    has_payoff = "payoff" in {*reading.flags, *rest.columns} or any(map(_gives_payoff, columns))
    used = _chosen(found, has_payoff)
    checks = _checks(found, used)
    for column in found:
        column.is_ignored = True
        column.check = column.quote if column in checks else None
        column.quote = column.quote if column in used else None
    places = [(column.quote, column.side) for column in used]
    faults += [
        f"several columns give {column.quote}. Keep one, as with --ignore '#{column.index + 1}'."
        for place, column in enumerate(used)
        if places.index(places[place]) < place
    ]
    faults += _give_units(used + checks, reading.units)
    rest = replace(rest, units={name: factor for name, factor in rest.units.items() if name not in QUOTE_PARTS})
    if not faults and all(column.quote == "weight" for column in used):
        faults.append(
            "there are no quotes. Give a column implied_vol, a column price, or the columns bid and ask; "
            "or name one, as in --column implied_vol=HEADER."
        )
    return rest, faults


def set_model_aside(columns: list[Column], reading: ReadSettings) -> None:
    """The model is what is fitted, so its columns, and the solver's, say nothing about a quote."""
    declared = [each for header in reading.columns.values() for each in find_columns(columns, header)]
    for column in columns:
        if column in declared or names.likely_term(column.label) or column.holds_symbols:
            continue
        terms = [term] if (term := names.term_of(column.label)) else names.suspected_terms(column.header)
        if terms and all(TERMS[each].group not in ("market", "option") for each in terms):
            column.is_ignored = True


def _give_units(columns: list[Column], units: Mapping[str, Factor]) -> list[str]:
    """That of `price` or `implied_vol` serves the bids and asks too, unless they have their own."""
    served = set()
    for column in columns:
        part = str(column.quote or column.check)
        for name in ("implied_vol" if part in VOLATILITIES else "price", part) if part != "weight" else ():
            column.factor = units.get(name, column.factor)
            served.add(name)
    return [
        f"--unit {name}={units[name]}: no column is used as {name}. Leave it out, or give --column {name}=HEADER."
        for name in QUOTE_PARTS
        if name in units and name not in served
    ]


def _declare(columns: list[Column], name: str, header: str, spoken_for: list[Column]) -> str | None:
    if not (found := find_columns(columns, header)):
        hint = nearest(header, [column.header.strip().lower() for column in columns])
        return f"--column {name}={header}: there is no such column.{hint} Give its header, or #3 for the third."
    if found[0].quote or found[0] in spoken_for:
        return f"--column {name}={header}: that column is named twice. Keep one --column or --ignore for it."
    twins = [column for column in columns if column.side and found[0].side and column.key == found[0].key]
    for column in found + twins:
        column.quote, column.basis = _PARTS[names.key_of(name)], Basis.DECLARED
    return None


def _name_by_header(column: Column) -> None:
    key = _key(column)
    if not key and column.side and column.numbers:
        column.quote, column.basis = "price", Basis.LIKELY  # under Call and Put
    elif (part := _PARTS.get(key)) and key == names.key_of(part):
        column.quote = part
    elif part and column.numbers:
        is_volume = "vol" in names.words_of(column.label) and all(number.is_integer() for number in column.numbers)
        if not is_volume or "impl" in key or names.unit_of(column.label):
            column.quote, column.basis = part, Basis.LIKELY


def _key(column: Column) -> str:
    return re.sub("(in)?(percent|pct)$", "", column.key)


def _gives_payoff(column: Column) -> bool:
    name = names.term_of(column.label) or names.likely_term(column.label)
    return bool(column.side) or name in ("is_call", "is_put") or column.holds_symbols or column.fits("payoff")


def _forms(found: list[Column]) -> list[list[Column]]:
    """The best columns for each way to give a quote that the table has."""
    best: dict[str | None, list[Column]] = {}
    for column in sorted(found, key=lambda each: (each.basis, _RANKS.get(_key(each), 0))):
        if (rivals := best.setdefault(column.quote, [])) == [] or _key(rivals[0]) == _key(column):
            rivals.append(column)
    forms = (form for form in (*FORMS, ("weight",)) if set(form) <= best.keys())
    return [[column for part in form for column in best[part]] for form in forms]


def _chosen(found: list[Column], has_payoff: bool) -> list[Column]:
    """What the user names; else the columns with our own names; else the best that a download offers."""
    forms = _forms(found)
    weights = forms.pop() if forms and forms[-1][0].quote == "weight" else []
    if not has_payoff:
        forms = [form for form in forms if form[0].quote in VOLATILITIES] or forms
    declared = [form for form in forms if any(column.basis == Basis.DECLARED for column in form)]
    # A download's own volatility rests on rates that we do not know, and its last trade may be days old.
    named = [form for form in forms if len({each.quote for each in form}) == 2 or form[0].basis == Basis.NAMED]
    return [column for form in declared or named or forms[:1] for column in form] + weights


def _checks(found: list[Column], used: list[Column]) -> list[Column]:
    """The best volatilities beside prices that are fitted, or the best prices beside volatilities."""
    kinds = {column.quote in VOLATILITIES for column in used if column.quote != "weight"}
    others = [column for column in found if column.quote != "weight" and (column.quote in VOLATILITIES) not in kinds]
    return next(iter(_forms(others)), [])


def spot_in(titles: list[Record]) -> tuple[float, int] | None:
    """With its line."""
    for title in titles:
        text = "\t".join(cell.strip() for cell in title.cells)[:1000]
        if match := _LAST.search(text) or _TICKER.fullmatch(text):
            with suppress(InputError):
                return parse_number("spot", match[1]), title.line
    return None


def date_in(titles: list[Record], day_first: bool | None) -> tuple[date, int] | None:
    """With its line, if the titles hold just one date that is no expiry."""
    found: dict[date, int] = {}
    for title in titles:
        text = ", ".join(title.cells)[:1000]
        if not re.search("exp|matur|div", text, re.IGNORECASE):
            with suppress(InputError, ValueError):
                days = re.findall(r"\d{4}-\d\d-\d\d", with_iso_dates("", text, day_first))
                found |= {date.fromisoformat(day): title.line for day in days}
    return found.popitem() if len(found) == 1 else None


class QuoteRow(NamedTuple):
    """`values` holds its terms, the flags' too. `numbers` are the parts of its quote, and `checks` those not fitted."""

    line: int
    values: dict[str, Any]
    numbers: dict[str, float]
    checks: dict[str, float]
    fault: str | None


class QuoteTable(NamedTuple):
    """`columns` has one for each term and each part of a quote, whose `unit` is '%' if the header or cells say so."""

    rows: list[QuoteRow]
    columns: dict[str, Column]
    is_matrix: bool


def quote_table(path: str | Path, table: Table, reading: ReadSettings, notes: list[str]) -> QuoteTable:
    if matrix := matrix_in(path, table, reading):
        spot = reading.flags.get("spot") or (spot_in(matrix.table.titles) or [None])[0]
        table, reading, more = matrix.unpivoted(reading, spot)
        notes += more
    layout = Layout(path, table)
    if matrix and CELLS not in reading.columns.values():
        layout.columns[2].quote = "implied_vol"
    reading, faults = name_quotes(layout.columns, reading)
    set_model_aside(layout.columns, reading)
    faults += name_columns(layout.columns, reading)
    if "strike" not in supplied(layout.columns, reading.flags) and any(map(_is_by_delta, layout.columns)):
        raise InputError(f"{path}: {BY_DELTA} If the file has one, name it with --column strike=HEADER.")
    reading, title_notes = _with_titles(layout, reading)
    book = named_book(layout, reading, faults, ("strike", "maturity"))
    quoted = [column for column in layout.columns if column.quote or column.check]
    for column in quoted:
        is_marked = names.unit_of(column.label) == "%" or any("%" in cell for cell in column.sample)
        column.unit = "%" * (is_marked and column.factor in (None, AS_WRITTEN))
    rows = [_quote_row(row, quoted, reading, book.decimal_comma) for row in book.rows]
    warnings = list(dict.fromkeys(warning for row in book.rows for warning in row.warnings))
    notes += _column_notes(layout.columns, bool(matrix)) + title_notes + book.notes + warnings[:3]
    # Of two for a term, the one with numbers.
    named = sorted((column for column in layout.columns if column.name), key=lambda column: not column.holds_dates)
    columns = {str(column.name or column.quote or column.check): column for column in named + quoted}
    return QuoteTable(rows, columns, bool(matrix))


def _is_by_delta(column: Column) -> bool:
    return bool(_DELTA_HEADER.search(column.label)) or any(
        _DELTA_LABEL.fullmatch(cell.strip()) for cell in column.sample
    )


def _with_titles(layout: Layout, reading: ReadSettings) -> tuple[ReadSettings, list[str]]:
    """What no flag and no column gives may stand above the header."""
    known, above = supplied(layout.columns, reading.flags), layout.table.titles
    found: dict[str, tuple[Any, int] | None] = {}
    if "spot" not in known:
        found["spot"] = spot_in(above)
    has_years = any(column.name in ("maturity", "days") and not column.holds_dates for column in layout.columns)
    if "valuation_date" not in known and not has_years:
        found["valuation_date"] = date_in(above, reading.date_order == "dmy" if reading.date_order else None)
    taken = {name: each for name, each in found.items() if each}
    notes = [f"took {name} {value} from line {line}." for name, (value, line) in taken.items()]
    return replace(reading, given={**reading.flags, **{name: value for name, (value, _) in taken.items()}}), notes


def _quote_row(row: Row, quoted: list[Column], reading: ReadSettings, decimal_comma: bool | None) -> QuoteRow:
    numbers: dict[str, float] = {}
    checks: dict[str, float] = {}
    faults = [row.fault] if row.fault else []
    values = overridden(reading.flags, row.values) if row.values else {}
    for column in quoted if row.values else ():
        cell, part = row.cells[column.index], str(column.quote or column.check)
        # A spreadsheet's formula fails, as with #N/A, where a price has no volatility.
        if column.side in (None, row.side) and not is_empty(cell) and not tidy(cell).startswith("#"):
            try:
                (numbers if column.quote else checks)[part] = _number(column, part, cell, decimal_comma, values)
            except InputError as fault:
                remedy = " Or give --decimal-mark point or comma." * (AMBIGUOUS in str(fault))
                faults += [f"{fault}{remedy}"] * bool(column.quote)
    return QuoteRow(row.line, values, numbers, checks, " ".join(faults) or None)


def _number(column: Column, name: str, cell: str, decimal_comma: bool | None, row: Mapping[str, Any]) -> float:
    if column.factor and column.factor != AS_WRITTEN:
        is_percent = names.unit_of(column.label) == "%" and column.factor.number == 1 and "%" not in cell
        return column.factor.scaled(name, column.unscaled(name, cell, decimal_comma) / (100 if is_percent else 1), row)
    is_percent = column.unit == "%"
    if is_percent and name in ("bid", "ask"):
        name += "_vol"  # no price is written so
    elif is_percent and name == "price":
        raise InputError(
            f"{column} is in per cent. If that is of the spot, give --unit price=spot. "
            f"If it holds volatilities, give --column implied_vol={column.as_argument}."
        )
    number = parse_number(name, cell, bool(decimal_comma) and not isinstance(cell, Typed))
    if decimal_comma is None and not isinstance(cell, Typed):
        parse_number(name, cell, True)  # refuses 1.250, where the file does not show its decimal mark
    # Among cells like 24%, a bare 21 is one too.
    is_bare = "%" not in cell and (names.unit_of(column.label) == "%" or (is_percent and number > LOWEST_PERCENT))
    return number / 100 if is_bare and name in VOLATILITIES else number


def _column_notes(columns: list[Column], is_matrix: bool) -> list[str]:
    def header(column: Column) -> str:
        return " ".join(column.header.split()) or f"column {column.index + 1}"

    renamed = dict.fromkeys(
        f"{header(column)!r} as {name}"
        for column in columns[3 * is_matrix :]
        if (name := column.name or column.quote) and names.key_of(column.header) != names.key_of(name)
    )
    unused = [column for column in columns if not (column.name or column.quote)]
    notes = [f"read {', '.join(renamed)}."] if renamed else []
    if unused:
        notes.append(f"not used: {', '.join(dict.fromkeys(map(header, unused)))}.")
    terms = {names.term_of(column.label) for column in unused}
    if any(term and TERMS[term].group == "model" for term in terms - {"theta", "rho"}):
        notes.append("the columns of a model are not used. The model to fit, and its starting values, come from flags.")
    return notes
