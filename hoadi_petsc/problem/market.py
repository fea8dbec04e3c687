"""Spot, interest and dividends. At a dividend's own time, the spot has dropped already."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.option import SAME_TIME, SOONEST
from hoadi_petsc.problem.piecewise import Parameter
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar

Payments = Sequence[Sequence[float]]

MAX_DIVIDENDS = 1_000


def _checked_payments(name: str, value: Any, calendar: Calendar) -> Payments | None:
    """(time, amount) pairs in the order of time, or None if there are none."""
    if hasattr(value, "columns"):  # a DataFrame of times and amounts
        value = value.to_numpy(dtype=object)
    if checks.is_missing(value) or (isinstance(value, list | tuple | np.ndarray) and not _length(value)):
        return None
    size = "amount" if name == "cash_dividends" else "fraction"
    pairs = checks.sequence(name, value, f"[[0.25, 0.02], [0.75, 0.02]], pairs of time and {size}")
    if len(pairs) > MAX_DIVIDENDS:
        raise InputError(f"there are {len(pairs):,} {name}; the limit is {MAX_DIVIDENDS:,}. Use a dividend yield.")
    payments, label = [], f"the time of each of {name}"
    for pair in pairs:
        time, amount = checks.sequence(f"each of {name}", pair, f"[time, {size}]", length=2)
        time = checks.number(label, calendar.years(label, time))
        if time < SOONEST:
            raise InputError(
                f"{name} holds the time {time:g}, but a dividend must come after today. "
                "Leave it out, and give the spot without it."
            )
        amount = checks.number(f"the {size} of each of {name}", amount, 0, 1e100)
        if size == "fraction" and amount >= 1:
            raise InputError(f"{name} holds the fraction {amount:g}, which must be below 1: 3 % is 0.03.")
        payments.append((time, amount))
    return tuple(sorted(payments))


def _length(value: Any) -> int:
    return value.size if isinstance(value, np.ndarray) else len(value)


class Drop(NamedTuple):
    """All that is paid at one time. The fraction is taken first, and then the cash."""

    time: float
    kept: float
    cash: float

    def after(self, spot: Any) -> Any:
        return np.maximum(self.kept * spot - self.cash, 0.0)

    def before(self, spot: Any) -> Any:
        return (spot + self.cash) / self.kept


class Dividends:
    """Those that move the spot by a maturity. `start` and `end` may be arrays with no drop among either."""

    def __init__(self, market: "Market", maturity: float) -> None:
        self._market, self._slack = market, SAME_TIME * maturity
        paid = [Drop(time, 1.0, cash) for time, cash in market.cash_dividends or () if cash]
        paid += [Drop(time, 1 - share, 0.0) for time, share in market.proportional_dividends or () if share]
        self.drops: list[Drop] = []
        for time, kept, cash in sorted(drop for drop in paid if drop.time <= maturity + self._slack):
            if self.drops and time - self.drops[-1].time <= self._slack:
                same = self.drops.pop()
                kept, cash = kept * same.kept, cash + same.cash
            self.drops.append(Drop(time, kept, cash))
        self._times = [drop.time for drop in self.drops]
        self.has_cash = any(drop.cash for drop in self.drops)

    def __bool__(self) -> bool:
        return bool(self.drops)

    def between(self, start: Any, end: Any) -> list[Drop]:
        """After `start`, and up to `end`."""
        if not self.drops:
            return []
        first, stop = (bisect_right(self._times, time + self._slack) for time in (np.min(start), np.max(end)))
        return self.drops[first:stop]

    def at(self, time: float) -> Drop | None:
        return next(iter(self.between(time - 2 * self._slack, time)), None)

    def carry(self, start: Any, end: Any) -> Any:
        """The log of forward over spot, with the proportional dividends but not the cash."""
        carry = self._market.carry(start, end)
        return carry + np.log([drop.kept for drop in self.between(start, end)]).sum() if self.drops else carry

    def cash(self, start: Any, end: Any) -> Any:
        """What the cash dividends take off the forward, as long as the spot stays above them."""
        if not self.has_cash:
            return 0.0
        owed, later = 0.0, 1.0
        for drop in reversed(self.between(start, end)):
            owed += drop.cash * later * np.exp(self._market.carry(drop.time, end))
            later *= drop.kept
        return owed

    def forward(self, spot: Any, start: Any, end: Any) -> Any:
        """Where a spot without volatility ends."""
        forward = spot * np.exp(self.carry(start, end))
        return np.maximum(forward - self.cash(start, end), 0.0) if self.has_cash else forward


# A forward that is quoted to the cent agrees with its dividend yield to about this share.
_SAME_FORWARD = 1e-4


@dataclass(frozen=True)
class Market:
    """Rates are continuously compounded fractions, constant or as [[end time, value], ...].

    `dividend` is 0 by default. `forward`, the forward price at the option's maturity, sets it instead.
    `cash_dividends` are [[time, amount], ...] and `proportional_dividends` [[time, fraction], ...]: the spot
    drops at those times, but not below zero. With a `valuation_date`, all times may be dates.
    """

    spot: float = None  # type: ignore[assignment]  # so that leaving it out is an InputError
    rate: Parameter = 0.0
    dividend: Parameter = None  # type: ignore[assignment]  # stays None only beside a forward
    forward: float | None = None
    valuation_date: InitVar[Any] = None
    day_count: InitVar[str | None] = None
    cash_dividends: Payments | None = None
    proportional_dividends: Payments | None = None

    def __post_init__(self, valuation_date: Any, day_count: str | None) -> None:
        calendar = Calendar.of(valuation_date, day_count)
        checks.assign(
            self,
            spot=checks.positive("spot", self.spot),
            rate=piecewise.checked("rate", self.rate, -100, 100, calendar),
            forward=None if checks.is_missing(self.forward) else checks.positive("forward", self.forward),
        )
        for name in ("cash_dividends", "proportional_dividends"):
            if (payments := getattr(self, name)) is not None:
                checks.assign(self, **{name: _checked_payments(name, payments, calendar)})
        if self.dividend is not None:
            checks.assign(self, dividend=piecewise.checked("dividend", self.dividend, -100, 100, calendar))
        elif self.forward is None:
            checks.assign(self, dividend=0.0)

    def without_forward(self, maturity: float) -> "Market":
        """The same market, with the dividend yield that gives the forward at this maturity."""
        if self.forward is None:
            return self
        if Dividends(self, maturity):
            raise InputError(
                "a forward is not supported beside cash_dividends or proportional_dividends, which it holds already. "
                "Leave out one of the two; in a book, --ignore its column."
            )
        growth = math.log(self.forward / self.spot)
        if self.dividend is None:
            dividend = float(self.interest(0, maturity) - growth) / maturity
            if abs(dividend) > 100:
                raise InputError(
                    f"forward {self.forward:g} is too far from spot {self.spot:g} for a maturity of {maturity:g} "
                    "years. Give both in the same units, and the forward outright, not in points."
                )
            return replace(self, dividend=dividend, forward=None)
        if abs(self.carry(0, maturity) - growth) > _SAME_FORWARD:
            raise InputError(
                f"forward {self.forward:g} is not the one that spot, rate and dividend give. "
                "Leave out the forward or the dividend; in a book, --ignore its column."
            )
        return replace(self, forward=None)

    def interest(self, start: Any, end: Any) -> Any:
        """The integral of the rate."""
        return piecewise.integral(self.rate, start, end)

    def carry(self, start: Any, end: Any) -> Any:
        """The integral of rate - dividend: the log of forward over spot, but for dividends on dates."""
        return self.interest(start, end) - piecewise.integral(self.dividend, start, end)

    def carry_rate(self, time: float) -> float:
        return piecewise.value_at(self.rate, time) - piecewise.value_at(self.dividend, time)
