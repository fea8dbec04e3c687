"""Parameters that are constant, or piecewise constant in calendar time.

Pieces are (end, value) pairs: ((0.5, 2.0), (1.0, 1.5)) is 2.0 until 0.5 years, then 1.5 until 1.0.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar

Parameter = float | Sequence[Sequence[float]]

MAX_PIECES = 10_000
_EXAMPLE = "[[0.5, 2.0], [1.0, 1.5]], pairs of end time and value"


def checked(name: str, value: Any, low: float, high: float, calendar: Calendar | None = None) -> Parameter:
    if hasattr(value, "columns"):  # a DataFrame of ends and values
        value = value.to_numpy(dtype=object)
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "shape", None) == ():
        return checks.number(name, value, low, high)
    pairs = checks.sequence(name, value, _EXAMPLE)
    if len(pairs) > MAX_PIECES:
        raise InputError(f"{name} has {len(pairs):,} pieces; the limit is {MAX_PIECES:,}. Merge some.")
    pieces: list[tuple[float, float]] = []
    for pair in pairs:
        end, level = checks.sequence(f"each piece of {name}", pair, "[end time, value]", length=2)
        label = f"the end time of a piece of {name}"
        end = checks.positive(label, (calendar or Calendar()).years(label, end))
        if pieces and end <= pieces[-1][0]:
            raise InputError(
                f"the pieces of {name} must end at rising times, but {end:g} follows {pieces[-1][0]:g}. "
                f"Write them like {_EXAMPLE}."
            )
        pieces.append((end, checks.number(name, level, low, high)))
    return tuple(pieces)


def pieces_of(parameter: Parameter) -> Sequence[Sequence[float]]:
    return ((math.inf, parameter),) if isinstance(parameter, float | int) else parameter


def values(parameter: Parameter) -> list[float]:
    return [value for _, value in pieces_of(parameter)]


def value_at(parameter: Parameter, time: float) -> float:
    """The value just after `time`."""
    if isinstance(parameter, float | int):
        return parameter
    index = bisect.bisect_right(parameter, time, key=lambda piece: piece[0])
    return parameter[min(index, len(parameter) - 1)][1]


def changes(parameter: Parameter, maturity: float) -> list[float]:
    """The times before maturity at which the value really changes."""
    pieces = pieces_of(parameter)
    return [now[0] for now, then in zip(pieces, pieces[1:]) if now[1] != then[1] and now[0] < maturity]


def integral(parameter: Parameter, start: Any, end: Any) -> Any:
    """The integral from `start` to `end`, which are times or arrays of times."""
    if isinstance(parameter, float | int):
        return parameter * (end - start)
    ends, levels = np.array(parameter).T
    knots = np.concatenate([[0.0], ends])
    running = np.concatenate([[0.0], np.cumsum(levels * np.diff(knots))])
    return np.interp(end, knots, running) - np.interp(start, knots, running)
