"""From dates and durations to years from today."""

from calendar import isleap
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import checks
from hoadi_petsc.problem.dates import numbered_date, parse_date, parse_tenor

DAY_COUNTS = ("act/365", "act/360", "act/act")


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
            raise InputError(f"valuation_date must be a date like 2026-12-20, but is {checks.shown(valuation_date)}.")
        return cls(today, DAY_COUNTS[0] if day_count is None else checks.choice("day_count", day_count, DAY_COUNTS))

    def years(self, name: str, value: Any) -> Any:
        """The years until a date, or in a duration. Anything else is left for the caller to check."""
        time = plain_time(name, value)
        if isinstance(time, timedelta):
            return self.years_in(time / timedelta(days=1))
        if not isinstance(time, date):
            return time
        if self.valuation_date is None:
            raise InputError(f"{name} is a date, {time}, so a valuation_date is needed. Give one, or give years.")
        if time <= self.valuation_date:
            raise InputError(
                f"{name} must be after the valuation_date {self.valuation_date}, but is {time}. "
                "Check both dates, or leave out what has expired."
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
