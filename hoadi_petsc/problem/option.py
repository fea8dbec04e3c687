"""The contract."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, replace
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import checks
from hoadi_petsc.problem.calendar import Calendar

PAYOFFS = ("put", "call", "digital-put", "digital-call", "cash")
EXERCISES = ("european", "american", "bermudan")
KNOCKS = ("out", "in")
MAX_EXERCISE_TIMES = 10_000
# Two times closer than this share of the maturity are one time, written twice with rounding.
SAME_TIME = 1e-12


@dataclass(frozen=True)
class Option:
    """A contract on the spot. Times are kept as years from today.

    They may be given as durations, as tenors such as "6m", or, with a `valuation_date`, as dates.
    `days` is the maturity in days.

    Digitals and cash pay 1. Barriers are watched continuously; a knock-out's rebate is paid at the
    hit, a knock-in's at maturity. A Bermudan option can always be exercised at maturity.
    """

    payoff: str = None  # type: ignore[assignment]  # so that leaving it out is an InputError
    strike: float | None = None
    maturity: float = None  # type: ignore[assignment]
    exercise: str = "european"
    exercise_times: Sequence[float] | None = None
    lower_barrier: float | None = None
    upper_barrier: float | None = None
    knock: str = "out"
    rebate: float = 0.0
    days: InitVar[float | None] = None
    valuation_date: InitVar[Any] = None
    day_count: InitVar[str | None] = None

    def __post_init__(self, days: float | None, valuation_date: Any, day_count: str | None) -> None:
        self._drop_missing()
        calendar = Calendar.of(valuation_date, day_count)
        if checks.is_missing(days):
            maturity = calendar.years("maturity", self.maturity)
        elif checks.is_missing(self.maturity):
            maturity = calendar.years_in(checks.positive("days", days, high=1e6))
        else:
            raise InputError("days and maturity both give the maturity. Keep one of them.")
        checks.assign(
            self,
            payoff=checks.choice("payoff", self.payoff, PAYOFFS),
            maturity=checks.positive("maturity", maturity, 1e-10, 1e4),
            exercise=checks.choice("exercise", self.exercise, EXERCISES),
            knock=checks.choice("knock", self.knock, KNOCKS),
            rebate=checks.number("rebate", self.rebate, 0, 1e100),
        )
        if self.payoff != "cash":
            checks.assign(self, strike=checks.positive("strike", self.strike))
        elif self.strike is not None:
            raise InputError("a cash payoff has no strike. Leave it out, or choose a digital payoff.")
        self._check_barriers()
        self._check_exercise_times(calendar)
        self._refuse_unsupported()

    def _drop_missing(self) -> None:
        """A table of several kinds of option has NaN for the terms that one kind lacks."""
        for name in ("strike", "exercise_times", "lower_barrier", "upper_barrier"):
            if checks.is_missing(getattr(self, name)):
                checks.assign(self, **{name: None})
        for name, default in (("knock", "out"), ("rebate", 0.0)):
            if not self.has_barrier and checks.is_missing(getattr(self, name)):
                checks.assign(self, **{name: default})

    def _check_barriers(self) -> None:
        for name in ("lower_barrier", "upper_barrier"):
            if getattr(self, name) is not None:
                checks.assign(self, **{name: checks.positive(name, getattr(self, name))})
        if self.lower_barrier and self.upper_barrier and self.lower_barrier >= self.upper_barrier:
            raise InputError(
                f"the barriers are crossed: lower_barrier {self.lower_barrier:g} must be below "
                f"upper_barrier {self.upper_barrier:g}."
            )
        if not self.has_barrier and (self.knock == "in" or self.rebate):
            needy = "knock = in" if self.knock == "in" else "a rebate"
            raise InputError(f"{needy} needs a barrier. Give lower_barrier or upper_barrier, or drop it.")

    def _check_exercise_times(self, calendar: Calendar) -> None:
        if self.exercise != "bermudan":
            if self.exercise_times is not None:
                raise InputError(
                    f"exercise_times are given, but exercise is {self.exercise}. "
                    "Set exercise to bermudan, or leave the times out."
                )
            return
        if self.exercise_times is None:
            raise InputError("bermudan exercise needs exercise_times, such as [0.25, 0.5, 0.75].")
        given = checks.sequence("exercise_times", self.exercise_times, "[0.25, 0.5, 0.75]")
        if len(given) > MAX_EXERCISE_TIMES:
            raise InputError(
                f"there are {len(given):,} exercise_times; the limit is {MAX_EXERCISE_TIMES:,}. "
                "Use american exercise instead."
            )
        label = "each of exercise_times"
        times = sorted({checks.positive(label, calendar.years(label, time)) for time in given})
        if times[-1] > self.maturity * (1 + SAME_TIME):
            raise InputError(
                f"exercise_times holds {times[-1]!r}, which is past the maturity {self.maturity!r}. "
                "Give times in years from today, up to the maturity."
            )
        checks.assign(self, exercise_times=tuple(times))

    def _refuse_unsupported(self) -> None:
        if self.exercise == "european":
            return
        if self.knock == "in":
            raise InputError(
                f"a knock-in with {self.exercise} exercise is not supported. "
                "Knock-ins are european; knock-outs take any exercise."
            )
        if not self.is_put_or_call:
            raise InputError(
                f"a {self.payoff} payoff with {self.exercise} exercise is not supported. For 1 paid at "
                "the first touch, price a knock-out with rebate 1 whose payoff is out of reach."
            )

    @property
    def has_barrier(self) -> bool:
        return self.lower_barrier is not None or self.upper_barrier is not None

    @property
    def is_put_or_call(self) -> bool:
        return self.payoff in ("put", "call")

    @property
    def is_path_dependent(self) -> bool:
        return self.has_barrier or self.exercise != "european"

    def without_barriers(self) -> "Option":
        return replace(self, lower_barrier=None, upper_barrier=None, knock="out", rebate=0.0)

    def is_breached_at(self, spot: float) -> bool:
        return not (self.lower_barrier or 0) < spot < (self.upper_barrier or np.inf)

    def pays(self, spot: Any) -> Any:
        """What exercise pays at these spots."""
        if self.strike is None:
            return np.ones_like(spot)
        gain = spot - self.strike if self.payoff.endswith("call") else self.strike - spot
        return np.maximum(gain, 0.0) if self.is_put_or_call else np.heaviside(gain, 0.5)
