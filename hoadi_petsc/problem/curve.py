"""A formula in one positive variable, with the places where it breaks, is sharp, or is not finite."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.formula import Formula

Array = np.ndarray

# In the variable's logarithm: the step of the first search, and the width below which a piece counts as sharp.
_STEP, _SHARP = 0.1, 0.02
# As shares of the variable: a zero is found to the first, and its two sides are looked at from the second.
_FOUND, BESIDE = 1e-15, 1e-12
# As a share of the formula's size: less than this is no jump, kink or misfit.
_NEGLIGIBLE = 1e-9
_SECTIONS = np.linspace(0, 1, 17)
_MOST_ZEROS, _MOST_KNOTS = 1000, 2000
_GAUSS = np.polynomial.legendre.leggauss(6)[0]
# From the values at Gauss's points, those of their polynomial at both ends and in the middle.
_CHECKED = np.array([-1, 0, 1]) * (1 - 1e-9)
_PREDICT = np.vander(_CHECKED, _GAUSS.size) @ np.linalg.inv(np.vander(_GAUSS))


class Break(NamedTuple):
    """How much the value and the slope rise at a place."""

    place: float
    jump: float
    bend: float


class Curve:
    """It is looked at from `low` to `high`. `label` is for messages. Breaks that are `known` are not searched for."""

    def __init__(
        self, label: str, formula: Formula, variable: str, low: float, high: float, known: Sequence[Break] | None = None
    ) -> None:
        self.label, self.formula, self.variable, self.low, self.high = label, formula, variable, low, high
        self.is_known = known is not None
        if known is not None:
            self.breaks, self.knots = list(known), np.array([each.place for each in known])

    def __call__(self, x: Any) -> Any:
        """A formula that was searched keeps its values at the ends beyond them."""
        return self._evaluate(self.formula, x)

    def slope(self, x: Any) -> Any:
        return self._evaluate(self._slope, x)

    def curvature(self, x: Any) -> Any:
        return self._evaluate(self._curvature, x)

    def _evaluate(self, formula: Formula, x: Any) -> Any:
        found = formula({self.variable: x if self.is_known else np.clip(x, self.low, self.high)})
        return found if np.shape(found) == np.shape(x) else np.full(np.shape(x), found)

    @cached_property
    def _slope(self) -> Formula:
        return self.formula.derivative(self.variable)

    @cached_property
    def _curvature(self) -> Formula:
        return self._slope.derivative(self.variable)

    @property
    def samples(self) -> Array:
        """Rising points that take in both sides of every break."""
        return self._search[0]

    @cached_property
    def values(self) -> Array:
        """At the `samples`."""
        return self(self.samples)

    @cached_property
    def _search(self) -> tuple[Array, Array]:
        """Samples, and the zeros of the formula's sums. A zero of an inner sum may uncover two of an outer one."""
        numbers = np.abs([step[1] for step in self.formula.steps if step[0] == "number"])
        x = np.concatenate([_lattice(self.low, self.high), numbers, *(np.nextafter(numbers, to) for to in (0, np.inf))])
        x, zeros = np.unique(x[(x >= self.low) & (x <= self.high)]), np.zeros(0)
        for is_first in (True, *[False] * 50) if not self.formula.is_smooth else ():
            sums = self._sums(x)
            signs = np.nan_to_num(np.sign(sums), nan=2)
            step, cell = np.nonzero(signs[:, 1:] != signs[:, :-1])
            is_open = x[cell + 1] - x[cell] > _FOUND * x[cell]
            zeros = x[cell + (sums[step, cell + 1] == 0)][~is_open]
            # Rounding can make a sum flicker about zero without end.
            step, cell = step[is_open][:_MOST_ZEROS], cell[is_open][:_MOST_ZEROS]
            more = [*self._bisected(step, x[cell], x[cell + 1]), self._dips(x, sums) if is_first else x[:0]]
            if not sum(map(len, more)) or zeros.size > _MOST_ZEROS:
                break
            x = np.unique(np.concatenate([x, *more]))
        zeros = np.unique(zeros)
        zeros = zeros[np.diff(zeros, prepend=0) > 4 * BESIDE * zeros]
        return x, zeros[(zeros > self.low * (1 + 4 * BESIDE)) & (zeros < self.high * (1 - 4 * BESIDE))]

    def _sums(self, x: Array) -> Array:
        """[sum, ...]."""
        steps, found = (
            self.formula.every_step({self.variable: x}),
            np.empty((len(self.formula.turning_steps), *x.shape)),
        )
        for row, place in zip(found, self.formula.turning_steps):
            row[:] = steps[place]
        return found

    def _sections(self, step: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Points across each interval, and that interval's sum at them."""
        x = low[:, None] + (high - low)[:, None] * _SECTIONS
        x[:, -1] = high
        return x, self._sums(x)[step, np.arange(step.size)]

    def _bisected(self, step: Array, low: Array, high: Array) -> tuple[Array, Array]:
        rows = np.arange(step.size)
        while (high - low > _FOUND * low).any():
            x, sums = self._sections(step, low, high)
            signs = np.nan_to_num(np.sign(sums), nan=2)
            after = np.maximum((signs != signs[:, :1]).argmax(axis=1), 1)
            low, high = x[rows, after - 1], x[rows, after]
        return low, high

    def _dips(self, x: Array, sums: Array) -> Array:
        """Where a sum comes nearest to zero, if it may cross twice between two samples."""
        size = np.abs(sums)
        before, here, after = size[:, :-2], size[:, 1:-1], size[:, 2:]
        step, cell = np.nonzero((here > 0) & (here < before) & (here <= after) & (2 * here < np.maximum(before, after)))
        is_one_sided = np.sign(sums[step, cell]) == np.sign(sums[step, cell + 2])
        step, cell = step[is_one_sided][:_MOST_ZEROS], cell[is_one_sided][:_MOST_ZEROS]
        low, high, sign, rows = x[cell], x[cell + 2], np.sign(sums[step, cell])[:, None], np.arange(step.size)
        for _ in range(10 if step.size else 0):
            points, found = self._sections(step, low, high)
            least = np.clip(np.nan_to_num(sign * found).argmin(axis=1), 1, _SECTIONS.size - 2)
            low, high = points[rows, least - 1], points[rows, least + 1]
        return 0.5 * (low + high)

    def _size_near(self, x: Array) -> Array:
        """Within a factor of two."""
        return np.abs(np.nan_to_num(self(x[:, None] * [0.5, 0.9, 1 - BESIDE, 1 + BESIDE, 1.1, 2]))).max(axis=1)

    @cached_property
    def breaks(self) -> list[Break]:
        """Of the value, the slope or the curvature."""
        zeros = self._search[1]
        if not zeros.size:
            return []
        sides = zeros * np.array([[1 - BESIDE], [1 + BESIDE]])
        orders = np.nan_to_num([self(sides), self.slope(sides) * zeros, self.curvature(sides) * zeros**2])
        rises = orders[:, 1] - orders[:, 0]
        # Part of a rise is only the way from one side to the other.
        slack = 4 * BESIDE * np.abs(orders).max(axis=1)[[1, 2, 2]] + _NEGLIGIBLE * self._size_near(zeros)
        rises[np.abs(rises) <= slack] = 0.0
        found = zip(zeros.tolist(), *rises.tolist())
        return [Break(place, jump, bend / place) for place, jump, bend, other in found if jump or bend or other]

    @cached_property
    def knots(self) -> Array:
        """The breaks, and further places between which Gauss's rule is exact, where the formula is sharp."""
        x = np.union1d(_lattice(self.low, self.high), self._search[1])
        # Rounding may blur a zero more widely than `breaks` looks.
        zeros, sides = self._search[1], self._search[1] * np.array([[1 - 1e-7], [1 + 1e-7]])
        slack = 4e-7 * zeros * np.abs(self.slope(sides)).max(axis=0) + _NEGLIGIBLE * self._size_near(zeros)
        jumps = zeros[np.abs(np.diff(self(sides), axis=0)[0]) > slack]
        low, high, found = x[:-1], x[1:], [np.append(jumps, [each.place for each in self.breaks])]
        # Terms that cancel leave their rounding behind.
        terms = np.abs(np.nan_to_num(self._sums(x))).max(axis=0, initial=0.0)
        size = np.abs(np.nan_to_num(self(x)))
        size = np.maximum(size, np.median(size[size > 0]) if size.any() else 0.0) + 1e-5 * np.minimum(terms, 1e3 * x)
        size = np.maximum(size[1:], size[:-1])
        size = np.maximum(size, np.maximum(np.roll(size, 1), np.roll(size, -1)))
        while low.size and sum(map(len, found)) + low.size * (len(found) > 1) < _MOST_KNOTS:
            middle, half = 0.5 * (low + high), 0.5 * (high - low)
            values = self(middle[:, None] + half[:, None] * np.append(_GAUSS, _CHECKED))
            misfit = np.abs(values[:, : _GAUSS.size] @ _PREDICT.T - values[:, _GAUSS.size :]).max(axis=1)
            # What counts is the integral, so a narrow piece may fit less well.
            is_split = (misfit * half > _NEGLIGIBLE * _STEP * size * middle) & (half > 1e-9 * middle)
            is_sharp = is_split & (half < _SHARP * middle)
            found.append(np.concatenate([part[is_sharp] for part in (low, middle, high)]))
            low, middle, high, size = (part[is_split] for part in (low, middle, high, size))
            low, high, size = np.append(low, middle), np.append(middle, high), np.tile(size, 2)
        return np.unique(np.concatenate(found))

    def require_finite(self, near: float, context: str = "") -> None:
        """The message names the faulty point that is nearest to `near`."""
        zeros = self._search[1]
        # Towards a pole, each approach by a factor adds at least as much as the one before.
        values = self(zeros[:, None, None] * (1 + np.outer([-1, 1], [1e-6, 1e-9, 1e-12])))
        with np.errstate(invalid="ignore"):
            first, second = np.moveaxis(np.abs(np.diff(values)), -1, 0)
            is_pole = ((second > 0.9 * first) & (first > 1e-3 * np.abs(values[..., 0]) + 1e-6)).any(axis=1)
        if (faults := np.append(self.samples[~np.isfinite(self.values)], zeros[is_pole])).size:
            place = self.nearest(faults, near)
            kind = "not a number" if np.isnan(self(place)) else "infinite"
            raise InputError(
                f"{self.label} is {kind} at {self.variable} {place:.6g}{context}. It must be finite at every "
                f"{self.variable} above zero: guard it with max, min or where."
            )

    @staticmethod
    def nearest(places: Array, near: float) -> float:
        return float(places[np.abs(np.log(places / near)).argmin()])


@lru_cache(maxsize=16)
def _lattice(low: float, high: float) -> Array:
    return np.geomspace(low, high, 2 + int(np.log(high / low) / _STEP))


curve = lru_cache(maxsize=256)(Curve)
