"""A matrix of volatilities, with strikes along one axis and maturities along the other, as a table of quotes."""

import re
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from statistics import median
from typing import NamedTuple

from hoadi_petsc.books.columns import rough_number
from hoadi_petsc.books.layout import filled
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import AS_WRITTEN, Factor, ReadSettings
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.dates import parse_date, parse_tenor
from hoadi_petsc.text.numerals import is_empty, is_number, tidy
from hoadi_petsc.text.tables import HEADER_LINES, MAX_ROWS, Record, Table, listed

CELLS = "matrix"  # the header of the column that the cells become
BY_DELTA = (
    "these are quotes by delta, which must first be turned into strikes. That depends on the market's conventions "
    "for delta and for at the money. Give a strike for each volatility."
)
_PREFIX = re.compile(r"(?:strike|k|iv|vol|implied.vol|t|x)[ _=:]*(?=\d)", re.IGNORECASE)
_DELTA = re.compile(
    r"[-+]?[\d.]+ ?(?:[dδ](?:elta)?[ _-]?(?:c|p|call|put|rr|bf)|delta|δ|c|p|call|put|rr|bf)|(?:rr|bf|[cp])_?\d\d[dδ]?"
)
_MONEYNESS = r"moneyness|K ?/ ?[SF]0?|strikes?\W*(?:in )?(?:%|pct|percent)|% ?(?:of )?(?:the )?(?:spot|forward|fwd)"
_OF_FORWARD = r"K ?/ ?F|(?:forward|fwd).?moneyness|(?:of|%) ?(?:the )?(?:forward|fwd)"
_QUOTES = ("impliedvol", "iv", "bid", "price")
_AT_THE_MONEY = ("atm", "atms", "atmf")


class _Axis(NamedTuple):
    labels: list[str]
    name: str = ""  # the header above it

    def share(self, *kinds: str | None) -> float:
        return sum(_kind(label) in kinds for label in self.labels) / max(len(self.labels), 1)

    @property
    def numbers(self) -> list[float]:
        return [number for label in self.labels if (number := rough_number(label)) is not None]

    def lies_within(self, ratio: float, centre: float) -> bool:
        return all(centre / ratio < number < centre * ratio for number in self.numbers)

    def straddles(self, centre: float) -> bool:
        return min(self.numbers, default=centre) <= centre <= max(self.numbers, default=centre)

    def looks_like_deltas(self) -> bool:
        """Like 10, 25, 50, 75, 90, or percentages that start as low and stay below 100."""
        whole = 100 if max(self.numbers, default=0) > 1 else 1
        shares = {round(number / whole, 6) for number in self.numbers}
        is_mirrored = shares == {round(1 - share, 6) for share in shares}
        is_low = bool(self.share("percent")) and whole == 1 and 1 not in shares
        return 0 < min(shares, default=0) <= 0.25 and (is_mirrored or is_low)


class Matrix(NamedTuple):
    """`places` are the header's cells that label the axis across. `side` is the column that labels the rows."""

    path: str | Path
    table: Table
    places: list[int]
    side: int

    def unpivoted(self, reading: ReadSettings, spot: float | None) -> tuple[Table, ReadSettings, list[str]]:
        """With one row for each cell, what is then known of its columns, and notes."""
        header = self.table.header.cells
        rows, margins, skipped = self._rows()
        across = _Axis([_label(header[place]) for place in self.places])
        down = _Axis([_label(row.cells[self.side]) for row in rows], header[self.side])
        strikes = across if self._has_strikes_across(across, down, spot) else down
        self._check_kind(strikes)
        factor = reading.units.get("strike") or self._strike_factor(strikes, spot)
        strikes.labels[:] = self._strikes(strikes, factor)
        others = [place for place in range(len(header)) if place not in (*self.places, self.side)]
        self._check_others(others, rows, reading)

        axes = ["strike", _time_name(down.name)][:: 1 if strikes is across else -1]
        columns = [*axes, CELLS, *(header[place] for place in others), *(each.cells[self.side] for each in margins)]
        records = []
        for row, own in zip(rows, down.labels):
            for place, label in zip(self.places, across.labels):
                terms = [row.cells[other] for other in others] + [each.cells[place] for each in margins]
                records.append(Record(row.line, [label, own, row.cells[place], *terms]))
        unit = f", as shares of the {factor.of}" if factor and factor.of else ""
        notes = [f"read as a matrix, with the strikes {'across' if strikes is across else 'down'}{unit}."]
        notes += [f"skipped as a comment or a footer: line {listed(skipped)}."] * bool(skipped)
        table = self.table._replace(header=Record(self.table.header.line, columns), records=records)
        return table, replace(reading, units={**reading.units, "strike": factor}) if factor else reading, notes

    def _mentions(self, pattern: str) -> bool:
        """In the corner, or in a line above it."""
        cells = [self.table.header.cells[self.side], *(cell for title in self.table.titles for cell in title.cells)]
        return re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", " ".join(cells), re.IGNORECASE) is not None

    def _rows(self) -> tuple[list[Record], list[Record], list[int]]:
        """Those of volatilities, those that give a term for each column, such as its forward, and the other lines."""
        rows: list[Record] = []
        margins: list[Record] = []
        skipped, width = [], max(len(filled(self.table.header.cells)), self.side + 1)
        for record in self.table.records:
            label = record.cells[self.side] if self.side < len(record.cells) else ""
            has_numbers = any(is_number(cell) for place, cell in enumerate(record.cells) if place != self.side)
            if not has_numbers and (len(filled(record.cells)) <= 1 or not _kind(label)):
                skipped.append(record.line)
                continue
            if not len(filled(record.cells)) <= width <= len(record.cells):
                raise InputError(
                    f"{self.path}, line {record.line} has {len(record.cells)} cells, but the matrix has {width}. "
                    "Give every column a cell, even an empty one, and quote a cell that holds the separator."
                )
            record = Record(record.line, record.cells + [""] * (len(self.table.header.cells) - len(record.cells)))
            term = names.term_of(label) or names.likely_term(label)
            (margins if term in TERMS and TERMS[term].group == "market" else rows).append(record)
        if len(rows) * len(self.places) > MAX_ROWS:
            raise InputError(f"{self.path} has more than the limit of {MAX_ROWS:,} quotes. Thin the matrix.")
        return rows, margins, skipped

    def _check_others(self, places: list[int], rows: list[Record], reading: ReadSettings) -> None:
        """A column of volatilities must not drop out because its label cannot be read."""
        for place in places:
            label = self.table.header.cells[place]
            is_known = reading.header_weight(label) or label.strip() in reading.ignore or _is_strike_name(label)
            is_inside = place > min(self.side, *self.places)
            if is_inside and not is_known and _holds_numbers(rows, [place]) and (label.strip() or self.table.is_file):
                raise InputError(
                    f"{self.path}, line {self.table.header.line}: the label {shown(label)} of the matrix's column "
                    f"{place + 1} is no strike and no maturity. Mend it, or remove the column."
                )

    def _has_strikes_across(self, across: _Axis, down: _Axis, spot: float | None) -> bool:
        """By the labels' forms, then by their sizes, then by the corner, which names the rows."""
        if any(axis.share("delta") for axis in (across, down)) or min(across.share("time"), down.share("time")) > 0.5:
            raise InputError(f"{self.path}: {BY_DELTA}")  # 25d is a delta, where the other axis has the tenors
        for axis, other in ((across, down), (down, across)):
            if axis.share("percent", "atm") or other.share("time") > 0.5:
                return axis is across
        near = [axis for axis in (across, down) if spot and axis.lies_within(3, spot)]
        if len(near) == 1:
            other = down if near[0] is across else across
            if not any(other.lies_within(2, centre) and other.straddles(centre) for centre in (1, 100)):
                return near[0] is across
        first = re.split(r"\\|/(?![SF]0?\b)| vs\.? ", down.name)[0]
        if _is_time_name(first) or _is_strike_name(first):
            return _is_time_name(first)
        raise InputError(
            f"{self.path}, line {self.table.header.line}: both axes of the matrix are plain numbers, and either may be "
            "the strikes. In its corner, name what runs down: maturity, days, strike or moneyness."
        )

    def _check_kind(self, strikes: _Axis) -> None:
        if not self._mentions("strikes?|moneyness") and (self._mentions("deltas?") or strikes.looks_like_deltas()):
            raise InputError(f"{self.path}: {BY_DELTA} If they are strikes already, write strike in the corner.")
        if min(strikes.numbers, default=1) <= 0 or self._mentions(r"log.?moneyness"):
            raise InputError(
                f"{self.path}: the matrix's labels seem to give the distance from the money. "
                "Label it with strikes, or with shares of the spot like 90% and 110%."
            )
        if self._mentions(r"[SF]0? ?/ ?K"):
            raise InputError(f"{self.path}: the moneyness is the spot over the strike. Give its inverse, or strikes.")
        if self._mentions("variances?|(?<!log.)normal|bachelier"):
            raise InputError(f"{self.path}: the matrix seems to hold variances or normal volatilities. Give Black's.")

    def _strike_factor(self, strikes: _Axis, spot: float | None) -> Factor | None:
        """None for strikes in the price's units."""
        is_forward = self._mentions(_OF_FORWARD) or any(tidy(label).lower() == "atmf" for label in strikes.labels)
        of = "forward" if is_forward else "spot"
        if strikes.share("percent"):
            return Factor(of=of)
        centre = 100 if median(strikes.numbers or [1]) > 10 else 1
        factor = Factor(Fraction(1, centre), of)
        if self._mentions(_MONEYNESS) and strikes.lies_within(20, centre):
            return factor
        is_centred = strikes.straddles(centre) and strikes.lies_within(3, centre)
        if spot and is_centred and not strikes.straddles(spot) and not self._mentions("strikes?"):
            raise InputError(
                f"{self.path}: the matrix's strikes lie around {centre}, and the spot is {spot:g}. If they are shares "
                f"of the spot, give --unit strike={factor}. If they are strikes, write strike in the corner."
            )
        return None

    def _strikes(self, strikes: _Axis, factor: Factor | None) -> list[str]:
        """The labels, with a number for ATM."""
        if strikes.share("atm") and not (factor and factor.of):
            raise InputError(f"{self.path}: the label ATM stands among strikes. Write its strike instead.")
        if strikes.share("percent") and strikes.share("number"):
            raise InputError(f"{self.path}: only some of the matrix's strikes have a %. Write them all one way.")
        whole = "100%" if strikes.share("percent") else str(round(1 / (factor or AS_WRITTEN).number))
        labels = [whole if _kind(label) == "atm" else label for label in strikes.labels]
        if len(set(map(tidy, labels))) < len(labels):
            raise InputError(f"{self.path}: the matrix has a strike twice. Keep one line for each.")
        return labels


def matrix_in(path: str | Path, table: Table, reading: ReadSettings) -> Matrix | None:
    """The search for a header looks for names, so a matrix's may be any of the first lines."""
    cells = table.header.cells
    has_names = sum(reading.header_weight(cell) > 0 for cell in cells) > 1
    has_quotes = any(names.key_of(cell) in _QUOTES or names.key_of(cell) in reading.declared for cell in cells[1:])
    if has_quotes or (has_names and not any(map(_kind, cells))):
        return None
    records = [*table.titles, table.header, *table.records]
    starts = range(min(len(records), HEADER_LINES)) if table.is_file else [len(table.titles)]
    places = {start: [place for place, cell in enumerate(records[start].cells) if _kind(cell)] for start in starts}
    for start in sorted(starts, key=lambda start: -len(places[start])):
        header, below = records[start], records[start + 1 : start + 21]
        # Under a full line of names, it is a row of an ordinary table.
        widest = max((_width(records[k]) for k in starts if k < start and not places[k]), default=0)
        if len(places[start]) < 2 or widest >= max(_width(header), 3) or not _holds_numbers(below, places[start]):
            continue
        if (side := _side(header, below, places[start])) is not None:
            table = table._replace(titles=records[:start], header=header, records=records[start + 1 :])
            return Matrix(path, table, places[start], side)
    return None


def _width(record: Record) -> int:
    return len({cell.strip() for cell in record.cells} - {""})


def _side(header: Record, rows: list[Record], places: list[int]) -> int | None:
    """The column that labels the rows. Others may count them, or give their forwards."""
    merits = {}
    for place, cell in enumerate(header.cells):
        term = names.term_of(cell) or names.likely_term(cell)
        if place not in places and term in (None, "strike", "maturity", "days"):
            axis = _Axis([row.cells[place] for row in rows if place < len(row.cells) and len(filled(row.cells)) > 1])
            if axis.share(None) < 0.5 and axis.labels:
                merits[place] = _is_time_name(cell) or _is_strike_name(cell), axis.share("time", "percent")
    return max(merits, key=merits.__getitem__, default=None)


def _holds_numbers(rows: list[Record], places: list[int]) -> bool:
    cells = [
        row.cells[place]
        for row in rows
        for place in places
        if place < len(row.cells) and not is_empty(row.cells[place])
    ]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _label(cell: str) -> str:
    """Without a name before it, as in K=90. A cell that needs no change keeps its type."""
    return cell[match.end() :] if (match := _PREFIX.match(cell)) else cell


def _kind(cell: str) -> str | None:
    """What an axis's label may be."""
    text = tidy(_label(cell)).lower()
    if is_number(bare := text.strip("$€£¥ ")):
        return "percent" if "%" in text else "time" if re.fullmatch(r"20\d\d[01]\d[0-3]\d", bare) else "number"
    if text in _AT_THE_MONEY:
        return "atm"
    if _DELTA.fullmatch(text):
        return "delta"
    with suppress(InputError):
        return "time" if len(text) < 60 and (parse_tenor(text) or parse_date("", text, False)) else None
    return None


def _is_time_name(text: str) -> bool:
    term = names.term_of(text) or names.likely_term(text)
    return term in ("maturity", "days") or names.unit_of(text) in ("d", "w", "m", "y")


def _is_strike_name(text: str) -> bool:
    return bool({"strike", "strikes", "k", "moneyness"}.intersection(names.words_of(text)))


def _time_name(corner: str) -> str:
    """The header for the maturities, in the unit that the corner names."""
    unit = names.unit_of(corner.replace("%", ""))
    is_days = unit == "d" or any(names.likely_term(part) == "days" for part in re.split(r"[\\/]", corner))
    return (
        "days"
        if is_days
        else {"w": "maturity (weeks)", "m": "maturity (months)", "y": "maturity (years)"}.get(unit, "maturity")
    )
