"""Spot, interest and dividends."""

from dataclasses import dataclass
from typing import Any

from hoadi_petsc.problem import checks, piecewise
from hoadi_petsc.problem.piecewise import Parameter


@dataclass(frozen=True)
class Market:
    """Rates are continuously compounded fractions, constant or as [[end time, value], ...]."""

    spot: float = None  # type: ignore[assignment]  # so that leaving it out is an InputError
    rate: Parameter = 0.0
    dividend: Parameter = 0.0

    def __post_init__(self) -> None:
        checks.assign(
            self,
            spot=checks.positive("spot", self.spot),
            rate=piecewise.checked("rate", self.rate, -100, 100),
            dividend=piecewise.checked("dividend", self.dividend, -100, 100),
        )

    def interest(self, start: Any, end: float) -> Any:
        """The integral of the rate."""
        return piecewise.integral(self.rate, start, end)

    def carry(self, start: Any, end: float) -> Any:
        """The integral of rate - dividend: the log of forward over spot."""
        return self.interest(start, end) - piecewise.integral(self.dividend, start, end)

    def carry_rate(self, time: float) -> float:
        return piecewise.value_at(self.rate, time) - piecewise.value_at(self.dividend, time)
