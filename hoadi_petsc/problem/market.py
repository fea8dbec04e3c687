"""Spot, interest and dividends."""

import math
from dataclasses import InitVar, dataclass, replace
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import dividends, piecewise
from hoadi_petsc.problem.dividends import Dividends, Payments
from hoadi_petsc.problem.piecewise import Parameter
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar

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
                checks.assign(self, **{name: dividends.checked(name, payments, calendar)})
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
