"""The contract."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar, plain_time, with_typed_dates

PAYOFFS = ("put", "call", "digital-put", "digital-call", "cash")
EXERCISES = ("european", "american", "bermudan")
KNOCKS = ("out", "in")
MAX_EXERCISE_TIMES = 10_000
# Two times closer than this share of the maturity are one time, written twice with rounding.
SAME_TIME = 1e-12
# A dividend or a barrier's date that is nearer than this, three seconds, is today's.
SOONEST = 1e-7


def check_count(name: str, count: int) -> None:
    if count > MAX_EXERCISE_TIMES:
        remedies = {"exercise_times": "Use american exercise", "barrier_times": "Watch the barrier continuously"}
        remedy = remedies.get(name, "Give fewer")
        raise InputError(f"there are {count:,} {name}; the limit is {MAX_EXERCISE_TIMES:,}. {remedy} instead.")


@dataclass(frozen=True)
class Option:
    """A contract on the spot. Times are kept as years from today.

    They may be given as durations, as tenors such as "6m", or, with a `valuation_date`, as dates.
    `days` is the maturity in days.

    Digitals and cash pay 1. Barriers are watched continuously, or at `barrier_times` only; a knock-out's rebate
    is paid at the hit, a knock-in's at maturity. A Bermudan option can always be exercised at maturity, and
    an American one from `exercise_from` on.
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
    barrier_times: Sequence[float] | None = None
    exercise_from: float | None = None

    def __post_init__(self, days: float | None, valuation_date: Any, day_count: str | None) -> None:
        self._drop_missing()
        calendar = Calendar.of(valuation_date, day_count)
        typed = vars(self) | {"valuation_date": valuation_date, "day_count": day_count}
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
        try:
            self._check_exercise_times(calendar)
            self._check_barrier_times(calendar)
            self._check_exercise_from(calendar)
        except InputError as fault:
            raise with_typed_dates(fault, typed) from None
        self._refuse_unsupported()

    def _drop_missing(self) -> None:
        """A table of several kinds of option has NaN for the terms that one kind lacks."""
        for name in ("strike", "exercise_times", "lower_barrier", "upper_barrier", "barrier_times", "exercise_from"):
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
        self._check_times("exercise_times", calendar)

    def _check_barrier_times(self, calendar: Calendar) -> None:
        if self.barrier_times is None:
            return
        if not self.has_barrier:
            raise InputError("barrier_times need a barrier. Give lower_barrier or upper_barrier, or drop them.")
        self._check_times("barrier_times", calendar)
        if self.barrier_times[0] < SOONEST:
            raise InputError(f"barrier_times holds {self.barrier_times[0]:g}, which is today. Give later times only.")

    def _check_exercise_from(self, calendar: Calendar) -> None:
        if self.exercise_from is None:
            return
        start, today = plain_time("exercise_from", self.exercise_from), calendar.valuation_date
        has_begun = isinstance(start, date) and today is not None and start <= today
        start = 0.0 if has_begun else checks.number("exercise_from", calendar.years("exercise_from", start), 0)
        if start and self.exercise != "american":
            raise InputError(
                f"exercise_from is given, but exercise is {self.exercise}. Set exercise to american, or leave it out."
            )
        if start > self.maturity * (1 + SAME_TIME):
            raise InputError(
                f"exercise_from is {start!r}, which is past the maturity {self.maturity!r}. "
                "Give a time in years from today, up to the maturity."
            )
        checks.assign(self, exercise_from=start)

    def _check_times(self, name: str, calendar: Calendar) -> None:
        given = checks.sequence(name, getattr(self, name), "[0.25, 0.5, 0.75]")
        check_count(name, len(given))
        label = f"each of {name}"
        times = sorted({checks.positive(label, calendar.years(label, time)) for time in given})
        if times[-1] > self.maturity * (1 + SAME_TIME):
            raise InputError(
                f"{name} holds {times[-1]!r}, which is past the maturity {self.maturity!r}. "
                "Give times in years from today, up to the maturity."
            )
        checks.assign(self, **{name: tuple(times)})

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
    def has_continuous_barrier(self) -> bool:
        return self.has_barrier and self.barrier_times is None

    def is_american_at(self, time: Any) -> Any:
        """Whether the holder is free to exercise then, and at all later times."""
        return self.exercise == "american" and time >= (self.exercise_from or 0.0) - SAME_TIME * self.maturity

    @property
    def is_put_or_call(self) -> bool:
        return self.payoff in ("put", "call")

    @property
    def is_path_dependent(self) -> bool:
        return self.has_barrier or self.exercise != "european"

    def without_barriers(self) -> "Option":
        return replace(self, lower_barrier=None, upper_barrier=None, knock="out", rebate=0.0, barrier_times=None)

    def is_breached_at(self, spot: float) -> bool:
        """Today. A barrier that is watched on dates is not."""
        return self.barrier_times is None and bool(self.is_past_barrier(spot))

    def is_past_barrier(self, spot: Any) -> Any:
        return (spot <= (self.lower_barrier or -np.inf)) | (spot >= (self.upper_barrier or np.inf))

    def pays(self, spot: Any) -> Any:
        """What exercise pays at these spots."""
        if self.strike is None:
            return np.ones_like(spot)
        gain = spot - self.strike if self.payoff.endswith("call") else self.strike - spot
        return np.maximum(gain, 0.0) if self.is_put_or_call else np.heaviside(gain, 0.5)
