"""The units of the quotes: whether bids are prices or volatilities, and whether the table agrees with itself.

Where a check of a sample fails, other units are tried on it. A flag is offered only if the sample then passes them all.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from statistics import median, median_low
from typing import NamedTuple

from hoadi_petsc.books.columns import Basis, Column
from hoadi_petsc.books.units import (
    DAYS,
    FARTHEST_STRIKE,
    HUNDRED,
    HUNDREDTH,
    POWERS,
    SHARES,
    TIME_UNITS,
    Unit,
    is_confirmed,
    is_throughout,
    offers,
    strike_units,
)
from hoadi_petsc.errors import InputError
from hoadi_petsc.quotes.columns import LOWEST_PERCENT, VOLATILITIES, QuoteTable
from hoadi_petsc.quotes.listing import Listing
from hoadi_petsc.quotes.matrix import CELLS
from hoadi_petsc.quotes.sample import (
    Point,
    Sample,
    disagreement,
    implausibility,
    parity_slope,
    sample_of,
    scatter,
    with_both,
)

# Above this, volatilities that are read as fractions get a note.
_HIGHEST_FRACTION = 1.5
_LONGEST_MATURITY = 50
_NOUNS = {"strike": "strikes", "maturity": "maturities", "price": "prices", "implied_vol": "volatilities"}
# Those that markets use, the most usual first.
_PRICE_UNITS = (
    Unit("in units of the asset, as in coin", SHARES[0].factor),
    Unit("in cents, or for a contract of 100", HUNDREDTH.factor),
    SHARES[1],
    Unit("in pounds, say, where the strikes are in pence", HUNDRED.factor),
)
_ANY_PRICE_UNIT = [("price", unit) for unit in (*_PRICE_UNITS, *POWERS)]
_ANY_FACTOR = " For another unit, give --unit price=FACTOR; a factor of 1 confirms them as they are."
Change = tuple[str, Unit]


class _Conflict(NamedTuple):
    """Of the `changes`, those that bring the `misfit` lowest, and below 1, may explain it."""

    text: str
    changes: Sequence[Change] = ()
    misfit: Callable[[Sample], float] = lambda _: 0.0
    otherwise: str = "Check the units of the prices, the strikes and the spot."
    after: str = ""


def with_units(listings: list[Listing], table: QuoteTable, notes: list[str]) -> list[Listing]:
    """Volatilities become fractions, and bids that are volatilities become `bid_vol`. Conflicts are refused."""
    columns = dict(table.columns)
    bids = [each for each in listings if each.part == "bid" and each.bid]
    if bids and _are_vols(bids, columns["bid"], columns["ask"]):
        notes.append("the bids and asks were read as volatilities, not as prices.")
        listings = [replace(each, part="bid_vol", other=None) if each.part == "bid" else each for each in listings]
        columns["bid_vol"] = columns.pop("bid")
    if table.is_matrix and columns.get("implied_vol"):
        _check_matrix(listings, columns["implied_vol"])
    for part in ("implied_vol", "bid_vol"):
        if part in columns and not (columns[part].unit or columns[part].factor):
            listings = _as_fractions(listings, part, columns[part], notes)
    if points := sample_of([each for each in listings if each.bid]):
        _Checks(columns, listings).run(points, notes)
    return listings


def _as_fractions(listings: list[Listing], part: str, column: Column, notes: list[str]) -> list[Listing]:
    used = [each.mid for each in listings if each.part == part and each.bid]
    usual = median(used or [each.other[1] for each in listings if each.other and each.other[0] == part] or [0.0])
    if usual <= LOWEST_PERCENT:
        if used and usual > _HIGHEST_FRACTION:
            notes.append(f"the volatilities were read as about {usual:.0%}. If they are in per cent, write 2% for 2.")
        return listings
    notes += [f"the volatilities are about {usual:.3g}, and were read as per cent."] * bool(used)
    column.factor = HUNDREDTH.factor

    def converted(each: Listing) -> Listing:
        if each.part == part:
            return replace(each, bid=each.bid / 100, ask=each.ask / 100)
        return replace(each, other=(part, each.other[1] / 100)) if each.other and each.other[0] == part else each

    return list(map(converted, listings))


def _are_vols(bids: list[Listing], bid: Column, ask: Column) -> bool:
    """Volatilities differ far less among options than prices do, so the reading with the flatter ones is right."""
    if bid.unit:
        return True
    if all(each.has_payoff for each in bids):
        return False
    if _look_like_prices(sample_of(bids), margin=1):
        raise InputError(
            f"{bid} and {ask} look like prices, and a price needs a payoff. Give --payoff, or a column of them. "
            f"If they are volatilities, give {_as_vols(bid, ask)}."
        )
    return True


def _check_matrix(listings: list[Listing], column: Column) -> None:
    points = sample_of([replace(each, part="price") for each in listings if each.bid])
    if column.basis != Basis.DECLARED and not column.unit and points and _look_like_prices(points, margin=2):
        raise InputError(
            f"the matrix looks like prices, not like volatilities. If it holds prices, give --column price={CELLS} "
            f"and --payoff. If it holds volatilities, give --column implied_vol={CELLS}."
        )


def _look_like_prices(points: Sample, margin: float) -> bool:
    as_prices = (
        scatter([each._replace(is_call=side).vol_of_price() for each in points]) for side in (True, False, None)
    )
    return margin * min(as_prices) < scatter([each.price for each in points])


def _as_vols(bid: Column, ask: Column) -> str:
    return f"--column bid_vol={bid.as_argument} --column ask_vol={ask.as_argument}"


class _Checks:
    def __init__(self, columns: Mapping[str, Column], listings: list[Listing]) -> None:
        parts = {each.other[0] in VOLATILITIES: each.other[0] for each in listings if each.other}
        fitted = {each.is_vol: each.part for each in listings}
        parts |= fitted
        named = {"price": parts.get(False), "implied_vol": parts.get(True), "strike": "strike", "maturity": "maturity"}
        self._columns = {name: columns[str(part)] for name, part in named.items() if part in columns}
        self._ask = columns.get("ask") if parts.get(False) == "bid" else None
        self._spot = str(columns.get("spot") or columns.get("forward") or "--spot")
        self._has_spot = "spot" in listings[0].market
        self._has_level = self._has_spot or "forward" in listings[0].market
        # The kind of quote that only checks the other.
        self._unused = "" if len(fitted) > 1 else "price" if True in fitted else "implied_vol"

    def run(self, points: Sample, notes: list[str]) -> None:
        if conflict := self._conflict(points, notes):
            ways = [self._offer(way) for way in self._ways(conflict, points, ())[:2]]
            raise InputError(f"{conflict.text} {offers(ways) or conflict.otherwise}{conflict.after}")

    def _offer(self, way: Sequence[Change]) -> tuple[str, str]:
        case = " and ".join(f"the {_NOUNS[name]} are {unit.meaning}" for name, unit in way)
        flags = " ".join(unit.flag(name, self._columns[name]) for name, unit in way)
        return case, flags + " and --spot" * (not self._has_spot and any(unit.factor.of for _, unit in way))

    def _conflict(self, points: Sample, notes: list[str]) -> _Conflict | None:
        found = self._strikes(points) or self._both_kinds(points, notes) or self._maturities(points)
        priced = [each for each in points if each.price and each.is_call is not None]
        if found or not priced or self._unused == "price" or is_confirmed(self._columns["price"]):
            return found
        return self._vols_as_prices(priced) or self._parity(priced) or self._prices(priced)

    def _ways(self, conflict: _Conflict, points: Sample, made: tuple[Change, ...]) -> list[tuple[Change, ...]]:
        """The shortest lists of changes that leave no conflict."""
        ways = []
        for change in self._best(conflict, points):
            if change[0] not in dict(made):
                changed = _changed(points, change)
                rest = self._conflict(changed, [])
                ways += self._ways(rest, changed, (*made, change)) if rest else [(*made, change)]
        return [way for way in ways if len(way) == min(map(len, ways))]

    def _best(self, conflict: _Conflict, points: Sample) -> list[Change]:
        misfits: dict[tuple[str, float], tuple[float, Change]] = {}
        for name, unit in conflict.changes:
            column = self._columns.get(name)
            if column and not column.unit and not (unit.factor.of and column.factor and column.factor.of):
                size = points[0].size_of(unit.factor)  # with a spot of 100, two units are one
                misfits.setdefault((name, size), (conflict.misfit(_changed(points, (name, unit))), (name, unit)))
        ranked = sorted(misfits.values(), key=lambda pair: pair[0])
        return [change for misfit, change in ranked if misfit < min(1, 1.5 * ranked[0][0] + 0.02)]

    def _strikes(self, points: Sample) -> _Conflict | None:
        column, ratios = self._columns.get("strike"), [each.strike / each.spot for each in points]
        middle = points[ratios.index(ratio := median_low(ratios))]
        is_far = not 1 / FARTHEST_STRIKE < ratio < FARTHEST_STRIKE or min(ratios) > 5 or max(ratios) < 1 / 5
        if not is_far or is_confirmed(column) or not self._has_level:
            return None
        # Prices tell near units apart better than the middle strike does.
        has_prices = self._unused != "price" and middle.price and middle.is_call is not None
        units = strike_units(middle.strike, middle.spot, slack=1 if has_prices else 0.1)
        return _Conflict(
            f"the strikes are about {ratio:.4g} times the spot: {column or 'a row'} has {middle.strike:g} where "
            f"{self._spot} has {middle.spot:g}.",
            [("strike", unit) for unit in units if self._has_spot or not unit.factor.of],
            lambda changed: min(disagreement(changed), implausibility(changed), 0.9) if has_prices else 0.0,
            "Give both in the price's units, if need be with --unit NAME=FACTOR.",
        )

    def _maturities(self, points: Sample) -> _Conflict | None:
        column, longest = self._columns.get("maturity"), max(each.maturity for each in points)
        if not column or longest <= _LONGEST_MATURITY or column.basis == Basis.DECLARED or is_confirmed(column):
            return None
        text = f"{column} runs to {longest:g} years, which is too long for a quote."
        return _Conflict(text, [("maturity", DAYS)] if column.numbers and not column.holds_dates else [])

    def _both_kinds(self, points: Sample, notes: list[str]) -> _Conflict | None:
        """A price and a volatility in one row."""
        both, price, vol = with_both(points), self._columns.get("price"), self._columns.get("implied_vol")
        if not (price and vol) or is_confirmed(price) or not is_throughout(each.disagrees() for each in both):
            return None
        ratios = [(each.price or 0) / (each.implied_vol or 1) for each in both]
        if any(is_throughout(math.isclose(ratio, size, rel_tol=0.1) for ratio in ratios) for size in (1, 100)):
            return None  # the prices are volatilities too
        near = min(filter(Point.disagrees, both), key=lambda each: abs(math.log(each.strike / each.spot)))
        others = [("implied_vol", unit) for unit in (HUNDREDTH, HUNDRED)]
        others += [("maturity", unit) for unit in TIME_UNITS if max(each.maturity for each in points) >= 1]
        choices = [
            ("the volatilities are right", f"--column {vol.quote or vol.check}={vol.as_argument}"),
            ("the prices are", f"--unit price=1 --ignore {vol.as_argument}"),
        ]
        text = (
            f"{price} conflicts with {vol}: at strike {near.strike:g} the price is {near.price:.4g}, "
            f"but the volatility gives {near.black(near.implied_vol or 0):.4g}."
        )
        conflict = _Conflict(text, _ANY_PRICE_UNIT + others, disagreement, offers(choices))
        # A column that is not fitted does no harm, if the fault is plainly its own or the user has chosen the other.
        blamed = {name for name, _ in self._best(conflict, points)}
        is_chosen = vol.basis == Basis.DECLARED and "maturity" not in blamed
        are_no_prices = not blamed and is_throughout(not each.vol_of_price() for each in both)
        if blamed == {self._unused} or (self._unused == "price" and (is_chosen or are_no_prices)):
            notes.append(f"{text} The {_NOUNS[self._unused]} are not used.")
            return None
        return conflict

    def _vols_as_prices(self, points: Sample) -> _Conflict | None:
        bid, ask = self._columns["price"], self._ask
        if not ask or Basis.DECLARED in (bid.basis, ask.basis) or bid.factor:
            return None
        as_vols = scatter([each.price for each in points])
        if 2 * as_vols >= scatter([each.vol_of_price() for each in points]):
            return None
        return self._in_other_unit(points, min(as_vols, 0.45)) or _Conflict(
            f"{bid} and {ask} look like volatilities, not like prices.",
            otherwise=f"If they are, give {_as_vols(bid, ask)}. "
            f"If they are prices, check the spot and give --column bid={bid.as_argument}.",
        )

    def _parity(self, points: Sample) -> _Conflict | None:
        if (slope := parity_slope(points)) is None or 0.2 < slope < 1.5:
            return None
        return _Conflict(
            f"the prices are far from put-call parity: in {self._columns['price']}, put less call grows by "
            f"{slope:.2g} for each unit of strike, not by about 1.",
            [*_ANY_PRICE_UNIT, ("maturity", DAYS), *(("strike", unit) for unit in POWERS if not self._has_level)],
            lambda changed: abs(math.log(max(parity_slope(changed) or 0, 1e-300))) / 0.3,
            "Check which are the calls, and that prices and strikes are in one unit.",
        )

    def _prices(self, points: Sample) -> _Conflict | None:
        """Prices that are tiny or impossible beside the spot, and that nothing else in the table bears out."""
        both, vols = with_both(points), [each.vol_of_price() for each in points]
        if parity_slope(points) or (both and not is_throughout(each.disagrees() for each in both)):
            return None
        is_impossible = 3 * sum(not vol or vol > LOWEST_PERCENT for vol in vols) >= len(vols)
        dearest = max((each.price or 0) / each.spot for each in points)
        if not is_impossible and dearest > 5e-3:
            return None
        gain = 0.75 if is_impossible or dearest < 2e-4 else 0.5
        return self._in_other_unit(points, min(gain * implausibility(points), 0.45))

    def _in_other_unit(self, points: Sample, limit: float) -> _Conflict | None:
        """If the prices then make a plainer smile. That cannot tell near units apart, so the most usual is named."""
        far = (unit for unit in _PRICE_UNITS if not 1 / 5 < points[0].size_of(unit.factor) < 5)
        misfits = {unit: implausibility(_changed(points, ("price", unit))) for unit in far}
        if min(misfits.values()) >= limit:
            return None
        unit = next(unit for unit, misfit in misfits.items() if misfit < min(misfits.values()) + 0.15)
        vols = [vol for each in points if (vol := each.vol_of_price())]
        outcome = f"volatilities of {min(vols):.1%} to {max(vols):.1%}" if vols else "no volatility"
        text = (
            f"the prices of {self._columns['price']} seem to be in another unit: they reach "
            f"{max(each.price or 0 for each in points):.4g} beside strikes of about "
            f"{median(each.strike for each in points):g}, and give {outcome}."
        )
        return self._parity(points) or _Conflict(text, [("price", unit)], after=_ANY_FACTOR)


def _changed(points: Sample, change: Change) -> Sample:
    return [each.scaled(change[0], change[1].factor) for each in points]
