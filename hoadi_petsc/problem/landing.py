"""The times at which something happens to a problem, and on which the steps must land."""

from typing import Any, Protocol

import numpy as np

from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.market import Dividends
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.option import SAME_TIME, Option


class Dated(Protocol):
    """What the times follow from. A `Problem` is one, and asks for them while it is made."""

    @property
    def model(self) -> Model: ...
    @property
    def option(self) -> Option: ...
    @property
    def dividends(self) -> Dividends: ...
    @property
    def follows_forward(self) -> bool: ...
    def time_dependent(self) -> dict[str, piecewise.Parameter]: ...


def exercise_dates(problem: Dated) -> list[float]:
    """The Bermudan dates before maturity, latest first."""
    option = problem.option
    return distinct(list(option.exercise_times or ()), option.maturity)


def event_dates(problem: Dated) -> list[float]:
    """Those before maturity on which the spot drops on the mesh, or a barrier is watched; latest first."""
    drops = [drop.time for drop in problem.dividends.drops if drop.cash or not problem.follows_forward]
    return distinct([*drops, *(problem.option.barrier_times or ())], problem.option.maturity)


def restart_dates(problem: Dated) -> list[float]:
    """Those before maturity that may leave a kink or a jump, latest first."""
    option = problem.option
    dates = [*exercise_dates(problem), *event_dates(problem), *option.rule_times, option.exercise_from or 0.0]
    return distinct(dates, option.maturity)


def landing_times(problem: Dated) -> list[float]:
    """Those on which the steps must end, from maturity down to 0."""
    option, leverage = problem.option, problem.model.local
    parameters = problem.time_dependent()
    if problem.follows_forward:
        del parameters["rate"], parameters["dividend"]
    changes = [time for value in parameters.values() for time in piecewise.changes(value, option.maturity)]
    changes += leverage.changes(option.maturity) if leverage else []
    return [option.maturity, *distinct(restart_dates(problem) + changes, option.maturity), 0.0]


def next_watches(option: Option, times: Any) -> Any:
    """The barriers' first date after each of these times, or inf."""
    dates = np.array([*(option.barrier_times or ()), np.inf])
    return dates[np.searchsorted(dates, times + SAME_TIME * option.maturity, side="right")]


def just_before(time: float, maturity: float) -> float:
    """A time at which what happens at `time` is still to come."""
    return time - 3 * SAME_TIME * maturity


def distinct(times: list[float], maturity: float) -> list[float]:
    """Those strictly between 0 and maturity, latest first, and each once."""
    kept = [maturity]
    for time in sorted(times, reverse=True):
        if min(kept[-1] - time, time) > SAME_TIME * maturity:
            kept.append(time)
    return kept[1:]
