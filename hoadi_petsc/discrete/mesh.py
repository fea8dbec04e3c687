"""One direction of the mesh: a smooth map from equal steps in s to the nodes."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class Span:
    """An interval with its map s(x) = sum of weight asinh((x - centre)/width); without a focus, s = x."""

    low: float
    high: float
    foci: tuple[Focus, ...] = ()

    def s(self, x: Any) -> Any:
        return sum(k * np.arcsinh((x - c) / w) for c, w, k in self.foci) if self.foci else x

    def density(self, x: Array) -> Any:
        """ds/dx."""
        return sum(k / np.hypot(x - c, w) for c, w, k in self.foci) if self.foci else np.ones_like(x)

    def density_slope(self, x: Array) -> Any:
        return sum((-k * (x - c) / np.hypot(x - c, w) ** 3 for c, w, k in self.foci), np.zeros_like(x))

    def x(self, s: Array) -> Array:
        """The inverse of `s`."""
        if not self.foci:
            return s
        total = sum(focus.weight for focus in self.foci)
        alone = np.array([c + w * np.sinh(s / total) for c, w, _ in self.foci])
        if len(alone) == 1:
            return alone[0]
        # s is a weighted mean of the maps of the single foci, so their inverses bracket ours.
        low, high = alone.min(axis=0), alone.max(axis=0)
        table = self._table
        x = np.clip(np.interp(s, self.s(table), table), low, high)
        for _ in range(100):
            miss = self.s(x) - s
            low, high = np.where(miss < 0, x, low), np.where(miss > 0, x, high)
            newton = x - miss / self.density(x)
            x = np.where((newton >= low) & (newton <= high), newton, 0.5 * (low + high))
            if np.abs(miss).max() < 1e-9:  # Newton's last step has squared this
                break
        return x

    @cached_property
    def _table(self) -> Array:
        spread = np.sinh(np.linspace(-25, 25, 201))
        return np.sort(np.concatenate([c + w * spread for c, w, _ in self.foci]))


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

    def index_of(self, x: float) -> float:
        return float(self.span.s(x) - self.origin) / self.step

    def in_index(self, diffusion: Any, convection: Any) -> tuple[Array, Array]:
        """The coefficients of a u'' + b u' once the derivatives are taken by the index."""
        a = diffusion / self.slope**2
        return a, (convection - a * self.curvature) / self.slope


@lru_cache(maxsize=32)
def make_axis(span: Span, intervals: int, before: int = 0, after: int = 0) -> Axis:
    """Divide the span, and go on for `before` and `after` more intervals of the same map."""
    start, end = float(span.s(span.low)), float(span.s(span.high))
    step = (end - start) / intervals
    nodes = span.x(start + step * np.arange(-before, intervals + after + 1))
    nodes[before], nodes[before + intervals] = span.low, span.high
    density = span.density(nodes)
    curvature = -(step**2) * span.density_slope(nodes) / density**3
    return Axis(span, intervals, start - before * step, step, nodes, step / density, curvature)
