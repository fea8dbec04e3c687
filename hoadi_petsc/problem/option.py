"""The contract."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, replace
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.parameters import checked_parameters
from hoadi_petsc.problem.vocabulary import PAYOFFS, payoff_named, words_in
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar, plain_time, with_typed_dates
from hoadi_petsc.text.formula import Formula, formula_text, parse

EXERCISES = ("european", "american", "bermudan")
KNOCKS = ("out", "in")
MAX_EXERCISE_TIMES = 10_000
# Two times closer than this share of the maturity are one time, written twice with rounding.
SAME_TIME = 1e-12
# A dividend or a barrier's date that is nearer than this, three seconds, is today's.
SOONEST = 1e-7
_LATER_TERMS = ("barrier_times", "exercise_from", "date_rules")


def check_count(name: str, count: int) -> None:
    if count > MAX_EXERCISE_TIMES:
        remedies = {"exercise_times": "Use american exercise", "barrier_times": "Watch the barrier continuously"}
        remedy = remedies.get(name, "Give fewer")
        raise InputError(f"there are {count:,} {name}; the limit is {MAX_EXERCISE_TIMES:,}. {remedy} instead.")


def payoff_text(text: Any, parameters: Any = ()) -> str:
    """A payoff's name, or else a formula. Mere words are a slip in a name, unless they are all known to formulas."""
    if isinstance(text, str) and (name := payoff_named(text)):
        return name
    known = {"spot", "strike", *(parameters if isinstance(parameters, Mapping) else ())}
    if isinstance(text, str) and (not re.fullmatch(r"[^\W\d][\w\s-]*|\s*", text) or words_in(text) & known):
        return formula_text("payoff", text)
    if callable(text):
        return formula_text("payoff", text)
    try:
        return checks.choice("payoff", text, PAYOFFS)
    except InputError as fault:
        raise InputError(f"{fault}{' Or give a formula in spot.' * (text is not None)}") from None


@dataclass(frozen=True)
class Option:
    """A contract on the spot. Times are kept as years from today.

    They may be given as durations, as tenors such as "6m", or, with a `valuation_date`, as dates.
    `days` is the maturity in days.

    Digitals and cash pay 1. Barriers are watched continuously, or at `barrier_times` only; a knock-out's rebate
    is paid at the hit, a knock-in's at maturity. A Bermudan option can always be exercised at maturity, and
    an American one from `exercise_from` on.

    `payoff` may be a formula in spot and strike. `date_rules` are [[time, formula], ...]: at that time the contract
    becomes worth the formula, in which `value` is its worth if it goes on. `parameters` are the formulas' own numbers.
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
    date_rules: Sequence[tuple[float, str]] | None = None
    parameters: Mapping[str, float] | None = None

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
            payoff=payoff_text(self.payoff, self.parameters),
            maturity=checks.positive("maturity", maturity, 1e-10, 1e4),
            exercise=checks.choice("exercise", self.exercise, EXERCISES),
            knock=checks.choice("knock", self.knock, KNOCKS),
            rebate=checks.number("rebate", self.rebate, 0, 1e100),
        )
        self._check_barriers()
        try:
            self._check_exercise_times(calendar)
            self._check_barrier_times(calendar)
            self._check_exercise_from(calendar)
            self._check_date_rules(calendar)
        except InputError as fault:
            raise with_typed_dates(fault, typed) from None
        self._check_formulas()
        self._refuse_unsupported()

    def _drop_missing(self) -> None:
        """A table of several kinds of option has NaN for the terms that one kind lacks."""
        for name in ("strike", "exercise_times", "lower_barrier", "upper_barrier", *_LATER_TERMS):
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

    def _check_date_rules(self, calendar: Calendar) -> None:
        if self.date_rules is None or (isinstance(self.date_rules, list | tuple) and not self.date_rules):
            return checks.assign(self, date_rules=None)
        given = checks.sequence("date_rules", self.date_rules, '[[0.5, "max(value - 5, 0)"]]')
        check_count("date_rules", len(given))
        rules, label = [], "the time of a date rule"
        for rule in given:
            time, text = checks.sequence("each of date_rules", rule, '[0.5, "max(value - 5, 0)"]', length=2)
            rules.append((checks.positive(label, calendar.years(label, time)), formula_text("date_rules", text)))
        rules.sort(key=lambda rule: rule[0])
        if rules[0][0] < SOONEST:
            raise InputError(f"date_rules holds the time {rules[0][0]:g}, which is today. Give later times only.")
        if rules[-1][0] > self.maturity * (1 + SAME_TIME):
            raise InputError(
                f"date_rules holds the time {rules[-1][0]!r}, which is past the maturity {self.maturity!r}. "
                "Give times in years from today, up to the maturity."
            )
        checks.assign(self, date_rules=tuple(rules))

    def _check_formulas(self) -> None:
        formulas = [("payoff", self.payoff)] * (self.payoff not in PAYOFFS)
        formulas += dict.fromkeys(("date_rules", text) for _, text in self.date_rules or ())
        checks.assign(self, parameters=checked_parameters("option", self.parameters, formulas))
        if "strike" in words_in(PAYOFFS.get(self.payoff, "")) or any(
            "strike" in words_in(text) for _, text in formulas
        ):
            checks.require("strike", self.strike)
        elif self.payoff == "cash" and self.strike is not None:
            raise InputError("a cash payoff has no strike. Leave it out, or choose a digital payoff.")
        if self.strike is not None:
            checks.assign(self, strike=checks.positive("strike", self.strike))

    def _refuse_unsupported(self) -> None:
        if self.exercise != "european" and self.knock == "in":
            raise InputError(
                f"a knock-in with {self.exercise} exercise is not supported. "
                "Knock-ins are european; knock-outs take any exercise."
            )

    @property
    def has_formula(self) -> bool:
        """Of the user's own, as its payoff or on a date."""
        return self.payoff not in PAYOFFS or self.date_rules is not None

    @property
    def numbers(self) -> dict[str, float]:
        """What the names in its formulas stand for, but for spot and value."""
        return {**(self.parameters or {}), **({"strike": self.strike} if self.strike else {})}

    @property
    def payoff_formula(self) -> Formula:
        """In the spot alone."""
        return _with_numbers(PAYOFFS.get(self.payoff, self.payoff), tuple(self.numbers.items()))

    @property
    def rule_times(self) -> list[float]:
        return [time for time, _ in self.date_rules or ()]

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
        return self.payoff in ("put", "call") and self.date_rules is None

    @property
    def is_path_dependent(self) -> bool:
        return self.has_barrier or self.exercise != "european" or self.date_rules is not None

    def without_barriers(self) -> "Option":
        return replace(self, lower_barrier=None, upper_barrier=None, knock="out", rebate=0.0, barrier_times=None)

    def is_breached_at(self, spot: float) -> bool:
        """Today. A barrier that is watched on dates is not."""
        return self.barrier_times is None and bool(self.is_past_barrier(spot))

    def is_past_barrier(self, spot: Any) -> Any:
        return (spot <= (self.lower_barrier or -np.inf)) | (spot >= (self.upper_barrier or np.inf))

    def pays(self, spot: Any) -> Any:
        """What exercise pays at these spots."""
        found = parse("payoff", PAYOFFS.get(self.payoff, self.payoff))({"spot": spot, **self.numbers})
        return found if np.shape(found) == np.shape(spot) else np.full(np.shape(spot), found)


@lru_cache(maxsize=64)
def _with_numbers(text: str, numbers: tuple[tuple[str, float], ...]) -> Formula:
    return parse("payoff", text).given(**dict(numbers))
