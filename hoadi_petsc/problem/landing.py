"""The times at which something happens to a problem, so that the time steps must land on them."""

from typing import TYPE_CHECKING

from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.option import SAME_TIME

if TYPE_CHECKING:
    from hoadi_petsc.problem.problem import Problem


def exercise_dates(problem: "Problem") -> list[float]:
    """The Bermudan dates before maturity, latest first."""
    option = problem.option
    return distinct(list(option.exercise_times or ()), option.maturity)


def landing_times(problem: "Problem") -> list[float]:
    """From maturity down to 0."""
    option = problem.option
    parameters = problem.time_dependent()
    if not option.is_path_dependent and problem.settings.mesh == "stretched":
        del parameters["rate"], parameters["dividend"]  # x follows the forward
    dates = exercise_dates(problem)
    changes = [time for value in parameters.values() for time in piecewise.changes(value, option.maturity)]
    return [option.maturity, *distinct(dates + changes, option.maturity), 0.0]


def distinct(times: list[float], maturity: float) -> list[float]:
    """Those strictly between 0 and maturity, latest first, and each once."""
    kept = [maturity]
    for time in sorted(times, reverse=True):
        if min(kept[-1] - time, time) > SAME_TIME * maturity:
            kept.append(time)
    return kept[1:]
