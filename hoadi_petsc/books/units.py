"""What a table says twice must agree. Where it does not, throughout, a column is probably in another unit."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from fractions import Fraction
from statistics import median
from typing import Any, NamedTuple

from hoadi_petsc.books.columns import SYMBOL, Basis, Column
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.arguments import AS_WRITTEN, Factor, ReadSettings
from hoadi_petsc.text.dates import shows_day_first
from hoadi_petsc.text.tables import Record

# Beyond this ratio to the spot, the middle strike is more likely a moneyness, or in thousandths.
FARTHEST_STRIKE = 20
_LARGE_FACTOR, _SAMPLE = 5, 200


class Unit(NamedTuple):
    """One that a column may be in, and the factor that turns it into ours."""

    meaning: str
    factor: Factor

    def flag(self, name: str, column: Column) -> str:
        """The flag that reads the column so. It replaces an earlier --unit."""
        if self == DAYS and column.basis != Basis.DECLARED and not column.factor:
            return f"--column days={column.as_argument}"  # which obeys the day count
        return f"--unit {name}={self.factor.times(column.factor or AS_WRITTEN)}"


DAYS = Unit("days", Factor(Fraction(1, 365)))
TIME_UNITS = (
    DAYS,
    Unit("trading days", Factor(Fraction(1, 252))),
    Unit("weeks", Factor(Fraction(7, 365))),
    Unit("months", Factor(Fraction(1, 12))),
    Unit("hours", Factor(Fraction(1, 8760))),
)
SHARES = (
    Unit("multiples of the spot", Factor(of="spot")),
    Unit("per cent of the spot", Factor(Fraction(1, 100), "spot")),
)
POWERS = tuple(
    Unit(f"{10 ** abs(power):,} times too {'small' if power > 0 else 'large'}", Factor(Fraction(10) ** power))
    for power in (-2, 2, -3, 3, -1, 1, -4, 4)
)
HUNDREDTH, HUNDRED = POWERS[:2]


def is_throughout(conflicts: Iterable[bool]) -> bool:
    found = list(conflicts)
    return 3 * sum(found) > 2 * len(found)


def is_confirmed(column: Column | None) -> bool:
    """A factor of 1 says that the column is right as it stands."""
    return column is not None and column.factor == AS_WRITTEN


def offers(choices: Sequence[tuple[str, str]]) -> str:
    """From pairs of what may be so, and the flags for it."""
    return " ".join(f"If {case}, give {flags}." for case, flags in choices)


def strike_units(strike: float, spot: float, slack: float = 0.1) -> list[Unit]:
    """Those that bring this middle strike near the spot, and within `slack` of the nearest. Equal ones count once."""
    found: dict[float, Unit] = {}
    for unit in (*SHARES, *POWERS):
        ratio = strike * float(unit.factor.number) * (spot if unit.factor.of else 1) / spot
        if abs(math.log(ratio)) < math.log(2.5):
            found.setdefault(round(math.log(ratio), 9), unit)
    nearest = min(map(abs, found), default=0)
    return [found[distance] for distance in sorted(found, key=abs) if abs(distance) < nearest + slack]


def strike_warning(columns: list[Column], rows: Iterable[Mapping[str, Any]]) -> str | None:
    """Such a book can be priced, and may be meant."""
    column = next((each for each in columns if each.name == "strike"), None)
    pairs = [(row["strike"], row["spot"]) for row in rows if row.get("strike", 0) > 0 < row.get("spot", 0)]
    if not pairs or is_confirmed(column):
        return None
    strike, spot = sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]
    if 1 / FARTHEST_STRIKE < strike / spot < FARTHEST_STRIKE:
        return None
    units = strike_units(strike, spot) if 1e-100 < strike / spot < 1e100 else []
    ways = offers([(f"they are {unit.meaning}", unit.flag("strike", column)) for unit in units if column])
    return f"the book's strikes are about {strike / spot:.4g} times the spot. {ways or 'Give both in one unit.'}"


def conflicts(columns: list[Column], reading: ReadSettings) -> list[str]:
    """The faults of strikes and maturities that are far from those of the symbols or the dates beside them."""
    named = [column for column in columns if column.name]
    dated = [each for each in named if each.name == SYMBOL or (each.name == "maturity" and each.holds_dates)]
    faults = []
    for column in named:
        if column.name not in ("strike", "maturity", "days") or column in dated or is_confirmed(column):
            continue
        # A date is used before days, which may then count anything.
        if column.name == "days" and any(each.name == "maturity" for each in named):
            continue
        for other in dated:
            if column.name != "strike" or other.name == SYMBOL:
                rows = _rows([column, other], named, reading)
                if fault := (_strike_conflict if column.name == "strike" else _time_conflict)(column, other, rows):
                    faults.append(fault)
                    break
    return faults


def _rows(pair: list[Column], named: list[Column], reading: ReadSettings) -> list[list[dict[str, Any]]]:
    """For a sample of the lines, what each of the two gives, beside the row's spot and valuation date."""
    market = [column for column in named if column.name in ("spot", "forward", "valuation_date")]
    shown = shows_day_first(cell for column in pair + market for cell in column.sample)
    day_first = reading.date_order == "dmy" if reading.date_order else shown

    def read(column: Column, record: Record, known: Mapping[str, Any]) -> dict[str, Any]:
        with suppress(InputError):
            return column.scaled(column.read(column.cell(record), reading.decimal_mark == "comma", day_first), known)
        return {}

    rows = []
    for record in pair[0].records[:: len(pair[0].records) // _SAMPLE + 1]:
        known = {name: value for name, value in reading.flags.items() if name not in ("strike", "maturity", "days")}
        for column in market:
            known |= read(column, record, known)
        if all(found := [read(column, record, known) for column in pair]):
            rows.append([known | each for each in found])
    return rows


def _strike_conflict(column: Column, symbols: Column, rows: list[list[dict[str, Any]]]) -> str | None:
    pairs = [(ours["strike"], theirs["strike"], ours.get("spot")) for ours, theirs in rows]
    pairs = [pair for pair in pairs if min(pair[:2]) > 0]
    if not is_throughout(_is_far(ours, theirs) for ours, theirs, _ in pairs):
        return None
    ours, theirs, spot = pairs[0]
    fault = f"{column} conflicts with the strikes of {symbols}, as {ours:g} does with {theirs:g}."
    if spot and _is_far(theirs, spot) and not _is_far(ours, spot):
        return f"{fault} The spot agrees with the former, so give --unit strike=1."
    for unit in (*POWERS, *SHARES):
        sizes = (
            (ours * unit.factor.number * (spot or 0 if unit.factor.of else 1), theirs) for ours, theirs, spot in pairs
        )
        if is_throughout(math.isclose(*size, rel_tol=1e-3) for size in sizes):
            return f"{fault} The symbols show it to be {unit.meaning}. Give {unit.flag('strike', column)}."
    return f"{fault} {_either(column, symbols)}"


def _time_conflict(column: Column, dates: Column, rows: list[list[dict[str, Any]]]) -> str | None:
    # Each row's years as written, its expiry, and its valuation date.
    times = [
        (years, theirs["maturity"], theirs.get("valuation_date"))
        for ours, theirs in rows
        if (years := _years(ours)) and isinstance(theirs["maturity"], date)
    ]
    if len({end for _, end, today in times if not today}) > 1:
        # Without today's date, the numbers are days if they all count back to the same one.
        starts = [end.toordinal() - years for years, end, _ in times]
        if max(starts) - min(starts) > 1.5 or len({round(years) for years, *_ in times}) == 1:
            return None
        spans = [(years, years) for years, *_ in times]
    else:
        spans = [(years, (end - today).days) for years, end, today in times if today and (end - today).days > 3]
    if not is_throughout(_is_far(years, days / 365) for years, days in spans):
        return None
    source = "symbols" if dates.name == SYMBOL else "dates"
    fault = f"{column} conflicts with the {source} of {dates}"
    numbers = " and ".join(f"{years:g}" for years in sorted({years for years, _ in spans})[:2])
    for unit in TIME_UNITS if column.name == "maturity" and column.numbers and not column.unit else ():
        if _are_times(spans, unit.factor.number):
            return (
                f"{fault}, which show {numbers} to be {unit.meaning}, not years. Give {unit.flag('maturity', column)}."
            )
    ratio = median(365 * years / days for years, days in spans)
    return f"{fault}: its times are {ratio:.3g} times as long. Check the valuation date. {_either(column, dates)}"


def _are_times(spans: Sequence[tuple[float, float]], factor: Fraction | int) -> bool:
    """Whether these years, times the factor, are these days. A count of trading days is only roughly so."""
    return is_throughout(math.isclose(365 * years * factor, days, rel_tol=0.06, abs_tol=1.5) for years, days in spans)


def _years(values: Mapping[str, Any]) -> float | None:
    time = values["days"] / 365 if "days" in values else values["maturity"]
    years = time / timedelta(days=365) if isinstance(time, timedelta) else time
    return years if isinstance(years, float) and years > 0 else None


def _is_far(first: float, second: float) -> bool:
    return max(first, second) > _LARGE_FACTOR * min(first, second)


def _either(column: Column, other: Column) -> str:
    choices = [(other, f"--ignore {column.as_argument}"), (column, f"--unit {column.name}={column.factor or 1}")]
    return offers([(f"{right} is right", flag) for right, flag in choices[: 1 if column.factor else 2]])
