"""Dates and tenors as people and exchanges spell them, and the years from today until then.

The spellings are listed, because general date parsers guess: they fill in a missing year, and pick
an order of day and month.
"""

import re
from calendar import isleap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.text import checks
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.numerals import is_number, parse_number, tidy

_MONTH_NAMES = (
    "january jan januar", "february feb februar", "march mar märz mär mrz", "april apr", "may mai", "june jun juni",
    "july jul juli", "august aug", "september sept sep", "october oct oktober okt", "november nov",
    "december dec dezember dez",
)  # fmt: skip
_MONTHS = {name: number for number, spellings in enumerate(_MONTH_NAMES, 1) for name in spellings.split()}
_MONTH = "|".join(sorted(_MONTHS, key=len, reverse=True))
_DAY, _YEAR, _GAP = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"'?(?P<year>\d{4}|\d\d)", r"[-/.,]? ?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
_ZONE = r"(?: ?(?:z|[+-]\d\d:?\d\d|utc|[a-z]{1,3}t))?"
_CLOCK = rf"(?:(?:t|,? (?:@ |at )?)\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?{_ZONE})?"
_FORMS = [
    re.compile(rf"(?<![\d.]){_WEEKDAY}{form}{_CLOCK}(?!\d|\.\d)", re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월] ?(?P<day>\d\d?) ?[日일]",
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        rf"(?P<month>{_MONTH}){_GAP}{_DAY}(?:[-/,] ?| |(?=')){_YEAR}(?<=\d{{4}})",
        rf"{_DAY}{_GAP}(?P<month>{_MONTH}){_GAP}{_YEAR}",
        rf"(?P<year>\d{{4}}){_GAP}(?P<month>{_MONTH}){_GAP}{_DAY}",
        rf"(?P<month>{_MONTH}){_GAP}{_DAY}(?:[-/,] ?| |(?=')){_YEAR}",
    )
]
_AMOUNT = r"(\d{1,9}(?:\.\d{1,20})?|\.\d{1,20})"
TENOR_PART = re.compile(
    rf"(?<![\d.]){_AMOUNT} ?(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?)(?![a-z])", re.I
)
# Other denominators are more likely a day or a year, as in 6/18.
_FRACTION = re.compile(r"([1-9]\d{0,5}(?:\.\d{1,20})?) ?/ ?(2|4|12|52|25[0-6]|360|365|365\.25|366)(?:\.0)?")
DAY_COUNTS = ("act/365", "act/360", "act/act")


class WrittenDate(date):
    """A date that remembers its spelling, for messages."""

    written = ""


def as_typed(day: date) -> str:
    written = getattr(day, "written", "")
    return str(day) if written in ("", str(day)) else f"{written[:60]!r} ({day})"


def plain_date(day: date) -> date:
    return date(day.year, day.month, day.day)


def dates_in(value: Any) -> Iterator[date]:
    """The value itself, or those in its lists."""
    if isinstance(value, list):
        yield from (day for item in value for day in dates_in(item))
    elif isinstance(value, date):
        yield value


def parse_date(name: str, text: str, day_first: bool | None = None) -> date | None:
    """None if the text is no date. A time of day is dropped. `day_first` settles only what could be read two ways."""
    text = " ".join(text.split())
    if re.fullmatch(r"[0-9]{5,19}(\.0*)?", text):
        return numbered_date(name, float(text))
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return _date_of(name, match, day_first) if match else None


def numbered_date(name: str, number: float) -> date | None:
    """20270618, a spreadsheet's count of days, or Unix time. All are far above any maturity in years."""
    if 30_000 <= number < 80_000:
        return _written(date(1899, 12, 30) + timedelta(days=int(number)), f"{number:.15g}")
    if 19_000_101 <= number < 22_000_101 and number.is_integer():
        return checked_date(name, f"{number:.0f}", int(number) // 10_000, int(number) // 100 % 100, int(number) % 100)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 <= number / per_second < 5e9:
            return _written(date(1970, 1, 1) + timedelta(days=number / per_second // 86_400), f"{number:.0f}")
    return None


def with_iso_dates(name: str, text: str, day_first: bool | None = None, found: dict[date, date] | None = None) -> str:
    """The text with each date in it written like 2027-06-18. `found` collects them, with their first spelling."""
    text, seen = " ".join(text.split()), {} if found is None else found

    def iso(match: re.Match[str]) -> str:
        day = _date_of(name, match, day_first)
        return seen.setdefault(day, day).isoformat()

    for form in _FORMS:
        text = form.sub(iso, text)
    return text


def shows_day_first(texts: Iterable[str]) -> bool | None:
    """What dates such as 18/06/2027 show of the order. None if none shows it, or they disagree."""
    matches = (match for text in texts for match in _FORMS[2].finditer(text) if match["mark"] != ".")
    pairs = {(int(match["first"]) > 12, int(match["second"]) > 12) for match in matches}
    shown_orders = {first for first, second in pairs if first != second}
    return shown_orders.pop() if len(shown_orders) == 1 else None


def parse_tenor(text: str) -> float | timedelta | None:
    """Years for 6m, 1y6m and 197/365. Days for 30d and 2w, since those depend on the day count."""
    text = " ".join(text.split())
    if fraction := _FRACTION.fullmatch(text):
        return float(fraction[1]) / float(fraction[2])
    parts = TENOR_PART.findall(text)
    amounts = {unit[0].lower(): float(amount) for amount, unit in parts}
    if not parts or len(amounts) < len(parts) or TENOR_PART.sub("", text).strip():
        return None
    days, years = amounts.get("d", 0) + 7 * amounts.get("w", 0), amounts.get("y", 0) + amounts.get("m", 0) / 12
    return years + days / 365 if years or days > 1e7 else timedelta(days=days)


def parse_time(name: str, text: str, decimal_comma: bool) -> float | date | timedelta:
    """Years, or a date or a timedelta where the years depend on the calendar."""
    if is_number(text):
        years = parse_number(name, text, decimal_comma)
        return numbered_date(name, years) or years
    time = parse_date(name, text) or parse_tenor(text.replace(",", ".") if decimal_comma else text)
    if time is None:
        raise InputError(
            f"{name} must be years from today like 0.5, a tenor like 30d or 6m, or a whole date like 2027-06-18, "
            f"but is {shown(text.strip())}."
        )
    return time


def parse_timed(
    parse: Callable[[str, str, bool], Any], name: str, text: str, decimal_comma: bool, day_first: bool | None = None
) -> Any:
    """Parse text that may hold dates and tenors. They first lose their spaces and commas, so that a list can split."""
    if is_number(text):
        return parse(name, text, decimal_comma)
    typed: dict[date, date] = {}
    compact = TENOR_PART.sub(r"\1\2", with_iso_dates(name, tidy(text), day_first, typed))
    try:
        value = parse(name, compact, decimal_comma)
    except InputError as fault:
        raise type(fault)(str(fault).replace(shown(compact), shown(text.strip()))) from None

    def respelled(item: Any) -> Any:
        return list(map(respelled, item)) if isinstance(item, list) else typed.get(item, item)

    return respelled(value) if typed else value


def checked_date(name: str, written: str, year: int, month: int, day: int) -> date:
    if year < 100:
        year += 2000 if year < 80 else 1900
    try:
        return _written(date(year, month, day), written)
    except ValueError:
        raise InputError(f"{name} {shown(written)} is no day of the calendar. Write it like 2027-06-18.") from None


def _written(day: date, text: str) -> date:
    kept = WrittenDate(day.year, day.month, day.day)
    kept.written = text
    return kept


class UnclearOrder(InputError):
    """A date that may have its day or its month first."""


def _date_of(name: str, match: re.Match[str], day_first: bool | None) -> date:
    if "first" not in match.re.groupindex:
        month = _MONTHS.get(match["month"].lower()) or int(match["month"])
        return checked_date(name, match[0], int(match["year"]), month, int(match["day"]))
    first, second = int(match["first"]), int(match["second"])
    if max(first, second) > 12 or first == second:
        day_first = first > 12
    elif day_first is None and match["mark"] == ".":
        day_first = True  # no country writes the month first with points
    elif day_first is None:
        raise UnclearOrder(
            f"{name} {shown(match[0])} is ambiguous, since its day or its month may come first. "
            "Write it like 2027-06-18 or, for a book, give --date-order dmy or mdy."
        )
    day, month = (first, second) if day_first else (second, first)
    return checked_date(name, match[0], int(match["year"]), month, day)


class Calendar(NamedTuple):
    valuation_date: date | None = None
    day_count: str = DAY_COUNTS[0]

    @classmethod
    def of(cls, valuation_date: Any, day_count: Any) -> "Calendar":
        """From unchecked values, either of which may be None."""
        today = None if valuation_date is None else plain_time("valuation_date", valuation_date)
        if isinstance(today, int) and 0 < today < 1e20:
            today = numbered_date("valuation_date", float(today))
        if valuation_date is not None and not isinstance(today, date):
            raise InputError(f"valuation_date must be a date like 2026-12-20, but is {shown(valuation_date)}.")
        return cls(today, DAY_COUNTS[0] if day_count is None else checks.choice("day_count", day_count, DAY_COUNTS))

    def years(self, name: str, value: Any) -> Any:
        """The years until a date, or in a duration. Anything else is left for the caller to check."""
        time = plain_time(name, value)
        if isinstance(time, timedelta):
            return self.years_in(time / timedelta(days=1))
        if not isinstance(time, date):
            return time
        if self.valuation_date is None:
            raise InputError(
                f"{name} is a date, {as_typed(time)}, so a valuation_date is needed. Give one, or give years."
            )
        if time <= self.valuation_date:
            raise InputError(
                f"{name} must be after the valuation_date {as_typed(self.valuation_date)}, "
                f"but is {as_typed(time)}. Check both dates, or leave out what has expired."
            )
        return self.years_in((time - self.valuation_date).days)

    def years_in(self, days: float) -> float:
        """The years in this many days from today."""
        if self.day_count != "act/act":
            return days / (360 if self.day_count == "act/360" else 365)
        if self.valuation_date is None:
            raise InputError("the day_count act/act needs a valuation_date, to know the leap years. Give one.")
        # ISDA's rule: each day counts as a share of its own year.
        year, passed, years = self.valuation_date.year, self.valuation_date.timetuple().tm_yday - 1, 0.0
        while days > (left := 365 + isleap(year) - passed):
            years, days, year, passed = years + left / (365 + isleap(year)), days - left, year + 1, 0
        return years + days / (365 + isleap(year))


def _typed_dates(value: Any) -> Iterator[date]:
    """Those in the value or its lists, as dates or as text."""
    if isinstance(value, list | tuple):
        yield from (day for item in value for day in _typed_dates(item))
    else:
        with suppress(InputError):
            yield from dates_in(parse_date("", value) if isinstance(value, str) else value)


def with_typed_dates(fault: InputError, values: Mapping[str, Any]) -> InputError:
    """A problem holds its times as years. Where its fault names one that `values` gave as a date, show that date."""
    cause, *remedy = str(fault).split(". ", 1)
    for day in _typed_dates([value for name, value in values.items() if name != "valuation_date"]):
        with suppress(InputError):
            years = Calendar.of(values.get("valuation_date"), values.get("day_count")).years("", day)
            number = "|".join(map(re.escape, (repr(years), f"{years:g}")))
            cause = re.sub(rf"(?<= )(?:{number})(?: years)?(?=,| |$)", as_typed(day).replace("\\", ""), cause)
    return InputError(". ".join([cause, *remedy]))


def plain_time(name: str, value: Any) -> Any:
    """Python's date, timedelta or years, for text and for the dates and durations of NumPy and pandas."""
    if type(value) is float:
        return value
    if isinstance(value, str):
        tenor = parse_tenor(value)
        return tenor if tenor is not None else parse_date(name, value) or value
    kind = getattr(getattr(value, "dtype", None), "kind", None) if getattr(value, "shape", None) == () else None
    if (kind in ("m", "M") or isinstance(value, date)) and checks.is_missing(value):
        return None
    if kind == "M":
        if value.dtype.str.endswith(("[Y]", "[M]")):
            raise InputError(f"{name} is {value}, which has no day. Give the whole date.")
        return value.astype("datetime64[D]").item()
    if kind == "m":
        if "[" not in value.dtype.str:
            raise InputError(f"{name} is a timedelta64 without a unit. Give it one, such as 'D' for days.")
        if value.dtype.str.endswith(("Y]", "M]")):
            return value.astype("timedelta64[M]").item() / 12
        return value.astype("timedelta64[us]").item()
    if kind in ("i", "u"):
        return value.item()
    return value.date() if isinstance(value, datetime) else value
