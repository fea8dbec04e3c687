"""One direction of the mesh: a smooth map from equal steps in s to the nodes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Focus(NamedTuple):
    """Nodes gather within about `width` of `centre`."""

    centre: float
    width: float
    weight: float = 1.0


def _derivatives(focus: Focus, x: Array) -> tuple[Array, Array]:
    """The first two of weight asinh((x - centre)/width)."""
    offset = focus.centre - x
    distance = np.hypot(offset, focus.width)
    density = focus.weight / distance
    return density, density * offset / (distance * distance)


@dataclass(frozen=True)
class Span:
    """An interval with its map r(x) = sum of weight asinh((x - centre)/width); without a focus, r = x.

    The nodes are even in s = r/(1 + skew r). A little skew moves a node onto a given point.
    """

    low: float
    high: float
    foci: tuple[Focus, ...] = ()
    skew: float = 0.0

    def s(self, x: Any) -> Any:
        r = self._r(x)
        return r / (1 + self.skew * r)

    def x(self, s: Array) -> Array:
        """The inverse of `s`."""
        return self._inverse(s / (1 - self.skew * s) if self.skew else s)

    def densities(self, x: Array) -> tuple[Array, Array]:
        """The first two derivatives of s."""
        first, second = _derivatives(self.foci[0], x) if self.foci else (np.ones(x.shape), np.zeros(x.shape))
        for focus in self.foci[1:]:
            density, slope = _derivatives(focus, x)
            first, second = first + density, second + slope
        if not self.skew:
            return first, second
        shrink = 1 / (1 + self.skew * self._r(x))
        return shrink**2 * first, shrink**2 * (second - 2 * self.skew * shrink * first**2)

    def with_node_at(self, point: float, intervals: int) -> "Span | None":
        """Skewed so that `point` is a node, with this many intervals or any multiple. None if it is too near an end."""
        low, here, high = self._r(np.array([self.low, point, self.high])).tolist()
        before = round(intervals * (here - low) / (high - low))
        if not 0 < before < intervals:
            return None
        # The skew multiplies the ratio of the two parts' lengths by (1 + skew high)/(1 + skew low).
        factor = before / (intervals - before) * (high - here) / (here - low)
        return replace(self, skew=0.0 if math.isclose(factor, 1) else (factor - 1) / (high - factor * low))

    def with_nodes_at(self, points: list[float], intervals: int) -> "Span | None":
        """As `with_node_at`. Between several points, a local term of the map adds or takes the part of a cell."""
        if len(points) < 2:
            return self.with_node_at(points[0], intervals) if points else None
        ends = np.array([self.low, *sorted(points), self.high])
        r = self._r(ends)
        step, marks = (r[-1] - r[0]) / intervals, np.arange(ends.size)
        # At least one interval in each part.
        spare = np.clip(np.maximum.accumulate(np.round((r - r[0]) / step) - marks), 0, intervals - marks[-1])
        spare[-1] = intervals - marks[-1]
        middles = self._inverse(0.5 * (r[:-1] + r[1:]))
        widths = np.minimum(middles - ends[:-1], ends[1:] - middles)
        terms = [(Focus(c, w, 1.0), Focus(c, 2 * w, -1.0)) for c, w in zip(middles.tolist(), widths.tolist())]
        gains = np.diff([replace(self, foci=pair)._r(ends) for pair in terms]).T
        weights = np.linalg.solve(gains, step * np.diff(spare + marks) - np.diff(r)).tolist()
        added = tuple(focus._replace(weight=k * focus.weight) for k, pair in zip(weights, terms) for focus in pair)
        span = replace(self, foci=self.foci + added)
        return span if spare[-1] >= 0 and (span._density(span._table[1]) > 0).all() else None

    def _r(self, x: Any) -> Any:
        return sum(k * np.arcsinh((x - c) / w) for c, w, k in self.foci) if self.foci else x

    def _density(self, x: Array) -> Any:
        return sum(k / np.hypot(x - c, w) for c, w, k in self.foci) if self.foci else np.ones_like(x)

    def _inverse(self, r: Array) -> Array:
        if not self.foci:
            return r
        if len(self.foci) == 1:
            ((centre, width, weight),) = self.foci
            return centre + width * np.sinh(r / weight)
        known, places = self._table
        above = np.clip(np.searchsorted(known, r), 1, known.size - 1)
        x, low, high = np.interp(r, known, places), places[above - 1], places[above]
        for _ in range(100):
            miss = self._r(x) - r
            low, high = np.where(miss < 0, x, low), np.where(miss > 0, x, high)
            newton = x - miss / self._density(x)
            x = np.where((newton >= low) & (newton <= high), newton, 0.5 * (low + high))
            if np.abs(miss).max() < 1e-9:  # Newton's last step has squared this
                break
        return x

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        spread = np.sinh(np.linspace(-60, 60, 301))
        x = np.sort(np.concatenate([c + w * spread for c, w, _ in self.foci]))
        return self._r(x), x

    @cached_property
    def ends(self) -> tuple[float, float]:
        """In s."""
        return float(self.s(self.low)), float(self.s(self.high))


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes, with the first two derivatives of the coordinate by the node's index."""

    span: Span
    intervals: int  # within the span
    origin: float
    step: float
    nodes: Array
    slope: Array
    curvature: Array

    def at(self, index: Array) -> Array:
        """The coordinate at fractional indices."""
        return self.span.x(self.origin + self.step * index)

    def index_of(self, x: Any) -> Any:
        return (self.span.s(x) - self.origin) / self.step

    def squared(self, low: float) -> "Axis":
        """The axis of low + y^2, where this one is of y. Its `at` and `index_of` stay those of y."""
        y, slope = self.nodes, self.slope
        curvature: Array = 2.0 * (slope**2 + y * self.curvature)
        return replace(self, nodes=low + y * y, slope=2.0 * y * slope, curvature=curvature)

    def in_index(self, diffusion: Any, convection: Any) -> tuple[Array, Array]:
        """The coefficients of a u'' + b u' once the derivatives are taken by the index."""
        a = diffusion / self.slope**2
        return a, (convection - a * self.curvature) / self.slope


@lru_cache(maxsize=32)
def make_axis(span: Span, intervals: int, before: int = 0, after: int = 0) -> Axis:
    """Divide the span, and go on for `before` and `after` more intervals of the same map."""
    start, end = span.ends
    step = (end - start) / intervals
    nodes = span.x(start + step * np.arange(-before, intervals + after + 1.0))
    nodes[before], nodes[before + intervals] = span.low, span.high
    density, density_slope = span.densities(nodes)
    slope = step / density
    curvature = slope * slope * density_slope / -density
    return Axis(span, intervals, start - before * step, step, nodes, slope, curvature)
