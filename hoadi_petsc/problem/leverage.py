"""The leverage function of a local-stochastic volatility model, from a table or a formula."""

import math
import os
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.curve import Curve, curve
from hoadi_petsc.problem.vocabulary import words_in
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar
from hoadi_petsc.text.formula import formula_text, parse
from hoadi_petsc.text.leverage_file import leverage_text, parse_leverage

MAX_VALUES = 1_000_000
# Between two spots the spline may pass the table's range by this factor. More is ringing, not data.
_MOST_OVERSHOOT = 2.0


@dataclass(frozen=True, init=False)
class Leverage:
    """L in dS = ... + L(S, t) sqrt(v) S dW1. Log L is a cubic spline in log-spot, and flat beyond the table.

    With `times`, `values` has a row for each, which holds until that time; `spots` may have a row for each too.
    With a `valuation_date`, the times may be dates.
    """

    spots: tuple
    values: tuple
    times: tuple[float, ...] | None

    def __init__(
        self, spots: Any, values: Any, times: Any = None, *, valuation_date: Any = None, day_count: str | None = None
    ) -> None:
        if times is None:
            checks.assign(self, spots=_rising("spots", spots), values=_row("values", values), times=None)
        else:
            calendar, label = Calendar.of(valuation_date, day_count), "each of the leverage's times"
            times = [calendar.years(label, time) for time in checks.sequence("the leverage's times", times, "[0.5, 1]")]
            rows = _rows("values", values, len(times))
            has_rows = np.ndim(checks.sequence("the leverage's spots", spots, "[80, 100, 120]")[0]) > 0
            checks.assign(
                self,
                spots=tuple(_rising("spots", row) for row in _rows("spots", spots, len(times)))
                if has_rows
                else _rising("spots", spots),
                values=tuple(_row("values", row) for row in rows),
                times=_rising("times", times),
            )
        self._check_pieces()

    def _check_pieces(self) -> None:
        if sum(len(values) for _, values in self.pieces) > MAX_VALUES:
            raise InputError(f"the leverage has more than the limit of {MAX_VALUES:,} values. Thin the table.")
        for piece, (spots, values) in enumerate(self.pieces):
            if len(spots) != len(values):
                raise InputError(f"the leverage has {len(spots)} spots but {len(values)} values. Give one for each.")
            if len(spots) < 2:
                raise InputError("the leverage's table is too short: a spline needs two spots or more. Add some.")
            middles = np.log(spots[:-1]) + 0.5 * np.diff(np.log(spots))
            between, margin = self.log_at(piece, middles), math.log(_MOST_OVERSHOOT)
            is_wild = (between > math.log(max(values)) + margin) | (between < math.log(min(values)) - margin)
            if is_wild.any():
                raise InputError(
                    f"the leverage's spline swings far outside the table's values near spot "
                    f"{math.exp(middles[is_wild][0]):.6g}. Smooth the table, or space its spots more evenly."
                )

    @classmethod
    def of(cls, value: Any) -> "Leverage | None":
        """From a table, its stored form, or the path of a CSV file."""
        if value is None or isinstance(value, Leverage):
            return value
        if isinstance(value, Mapping) and {"spots", "values"} <= value.keys() <= {"spots", "values", "times"}:
            return cls(**value)
        if isinstance(value, str | os.PathLike):
            return read_leverage(value)
        raise InputError(
            "leverage must be a Leverage(spots, values), the path of a CSV file or a formula in spot, "
            f"but is {checks.shown(value)}."
        )

    def __getstate__(self) -> dict[str, Any]:
        """Without SciPy's splines, which another SciPy may not be able to read."""
        return {name: value for name, value in vars(self).items() if name != "_splines"}

    @cached_property
    def pieces(self) -> list[tuple[tuple[float, ...], tuple[float, ...]]]:
        """The spots and the values of each period."""
        if self.times is None:
            return [(self.spots, self.values)]
        return list(
            zip(self.spots if isinstance(self.spots[0], tuple) else [self.spots] * len(self.times), self.values)
        )

    @cached_property
    def is_one(self) -> bool:
        return all(set(values) == {1.0} for _, values in self.pieces)

    @cached_property
    def _splines(self) -> list[Any]:
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        return [CubicSpline(np.log(s), np.log(v)) if len(s) == len(v) > 1 else None for s, v in self.pieces]

    def piece_at(self, time: float) -> int:
        """The one that holds just after `time`."""
        return min(bisect_right(self.times, time), len(self.times) - 1) if self.times else 0

    def changes(self, maturity: float) -> list[float]:
        """The times before maturity at which the function really changes."""
        steps = zip(self.times or (), self.pieces, self.pieces[1:])
        return [time for time, now, then in steps if now != then and time < maturity]

    def log_at(self, piece: int, log_spot: Any) -> Any:
        spline = self._splines[piece]
        return spline(np.clip(log_spot, spline.x[0], spline.x[-1]))

    def __call__(self, spot: Any, time: float = 0.0) -> Any:
        return np.exp(self.log_at(self.piece_at(time), np.log(spot)))

    def largest(self, spot: Any, maturity: float) -> Any:
        """At each spot, over the time until maturity."""
        return np.max([self(spot, time) for time in (0.0, *self.changes(maturity))], axis=0)

    def kinks(self, piece: int) -> Any:
        """The spots at which it is not smooth: the table's ends."""
        spots, _ = self.pieces[piece]
        return np.array([spots[0], spots[-1]])

    @cached_property
    def highest(self) -> float:
        return max(max(values) for _, values in self.pieces)


class LeverageFormula:
    """It answers as a `Leverage` of one piece does."""

    times, highest = None, math.inf

    def __init__(self, text: str, parameters: Mapping[str, float] | None) -> None:
        self._curve = curve("the leverage", parse("leverage", text).given(**parameters or {}), "spot", 1e-18, 1e22)

    def require_sound(self, spot: float) -> None:
        """The message names the faulty point that is nearest to this spot."""
        self._curve.require_finite(spot)
        samples, values = self._curve.samples, self._curve.values
        # Far from the spot, a zero may be only underflow.
        if (faults := samples[(values < 0) | ((values == 0) & (np.abs(np.log(samples / spot)) < 1))]).size:
            place = Curve.nearest(faults, spot)
            raise InputError(
                f"the leverage is {self._curve(place):.6g} at spot {place:.6g}, but must be above zero. "
                "Floor it, as in max(..., 0.01)."
            )

    @property
    def reaches_zero(self) -> bool:
        """Whether the spot can. It does if the leverage grows as a power on the way, by Feller's test."""
        near, nearer = self(np.array([1e-12, 1e-18]))
        return bool(nearer > 1.001 * near)

    def piece_at(self, time: float) -> int:
        return 0

    def changes(self, maturity: float) -> list[float]:
        return []

    def log_at(self, piece: int, log_spot: Any) -> Any:
        return np.log(self(np.exp(log_spot)))

    def __call__(self, spot: Any, time: float = 0.0) -> Any:
        return np.maximum(self._curve(spot), 1e-100)

    def largest(self, spot: Any, maturity: float) -> Any:
        return self(spot)

    def kinks(self, piece: int) -> Any:
        return self._curve.knots


leverage_formula = lru_cache(maxsize=64)(LeverageFormula)


def leverage_of(value: Any) -> Leverage | str | None:
    """Text is a path if that file exists, and else a formula if it mentions the spot."""
    is_text = isinstance(value, str) and not os.path.isfile(value) and not value.strip().lower().endswith(".csv")
    if (is_text and "spot" in words_in(value)) or (callable(value) and not isinstance(value, Leverage)):
        return formula_text("leverage", value)
    return Leverage.of(value)


def read_leverage(path: str | os.PathLike) -> Leverage:
    return _parsed(os.fspath(path), leverage_text(os.fspath(path)))


@lru_cache(maxsize=8)  # every row of a book may name the same file
def _parsed(path: str, text: str) -> Leverage:
    table = parse_leverage(path, text)
    try:
        return Leverage(**table)
    except InputError as fault:
        raise InputError(f"{path}: {fault}") from None


def _row(name: str, values: Any) -> tuple[float, ...]:
    items = checks.sequence(f"the leverage's {name}", values, "a list of numbers")
    limits = (1e-4, 1e4) if name == "values" else ()
    return tuple(checks.positive(f"each of the leverage's {name}", item, *limits) for item in items)


def _rising(name: str, values: Any) -> tuple[float, ...]:
    row = _row(name, values)
    for before, now in zip(row, row[1:]):
        if now <= before * (1 + 1e-12):
            raise InputError(f"the leverage's {name} must rise, but {now:g} follows {before:g}. Sort the table.")
    return row


def _rows(name: str, values: Any, count: int) -> list[Any]:
    values = values.to_numpy() if hasattr(values, "columns") else values
    return checks.sequence(f"the leverage's {name}", values, f"a row for each of its {count} times", length=count)
