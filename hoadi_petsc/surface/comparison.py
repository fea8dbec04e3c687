"""Another solver's prices against a surface's, and how far that verdict can be trusted."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.text.checks import shown

# A reference that is off by this share of an error leaves its first digit, and an order to about 0.3.
_WELL_BELOW = 0.1


class Point(NamedTuple):
    spot: float
    variance: float
    time: float

    def __str__(self) -> str:
        return f"spot {self.spot:.6g}, variance {self.variance:.4g}" + f", time {self.time:.6g}" * (self.time > 0)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`l2_error` is the root mean square. `reference_error` is the surface's largest at the points, if it has any."""

    points: int
    max_error: float
    l2_error: float
    worst: Point
    reference_error: float | None
    notes: tuple[str, ...]
    errors: Array = field(repr=False)  # each price less the surface's

    def to_dict(self) -> dict[str, Any]:
        names = ("points", "max_error", "l2_error", "worst", "reference_error")
        return {name: getattr(self, name) for name in names} | {"worst": self.worst._asdict(), "notes": [*self.notes]}


def compared(
    problem: Problem, points: tuple[Array, Array, Array], price: Any, reference: Array, margins: Array | None
) -> Comparison:
    """`reference` and its estimated errors, the `margins`, are at the `points`: spots, variances and times."""
    try:
        prices = np.asarray(price, float)
    except (TypeError, ValueError):
        raise InputError(f"price must be numbers, but is {shown(price)}.") from None
    try:
        reference = np.broadcast_to(reference, prices.shape)
    except ValueError:
        raise InputError(
            f"price has the shape {prices.shape}, but the points have {reference.shape}. Give one price for each. "
            "For a grid price[variance, spot], give the variances as a column, variance[:, None]."
        ) from None
    if not prices.size:
        raise InputError("there are no prices to compare. Give one point or more.")
    errors = prices - reference
    at = int(np.abs(errors).argmax())  # the first NaN, if there is one
    worst = Point(*(float(np.broadcast_to(part, prices.shape).flat[at]) for part in points))
    if not math.isfinite(largest := abs(float(errors.flat[at]))):
        raise InputError(f"price is {prices.flat[at]} at {worst}. Give finite prices, or leave such points out.")
    l2_error = root_mean_square(errors)
    spots, variances = (np.broadcast_to(part, prices.shape) for part in points[:2])
    notes = [*region_notes(problem, spots, variances), *_doubts(margins, largest, l2_error, bool(problem.region))]
    reference_error = None if margins is None else float(margins.max())
    return Comparison(prices.size, largest, l2_error, worst, reference_error, tuple(notes), errors)


def region_notes(problem: Problem, spots: Array, variances: Array) -> list[str]:
    if not (problem.region and (count := problem.region.count_outside(spots, variances))):
        return []
    return [
        f"{count:,} of the {np.broadcast(spots, variances).size:,} points lie outside the region, {problem.region}. "
        "They are kept, but the tolerance does not hold there."
    ]


def root_mean_square(values: Array) -> float:
    """Scaled first, since the squares of a solver that blew up would overflow."""
    largest = float(np.abs(values).max())
    return largest * math.sqrt(np.mean((values / largest) ** 2)) if 0 < largest < math.inf else largest


def _doubts(margins: Array | None, max_error: float, l2_error: float, has_region: bool) -> list[str]:
    if margins is None:
        return ["the reference has no error estimate, so these errors may be its own. Price it with a tol."]
    norms = (("at most", float(margins.max()), max_error), ("in the mean square", root_mean_square(margins), l2_error))
    for norm, own, measured in norms:
        if own > _WELL_BELOW * measured:
            return [
                f"the reference's own error, {own:.1e} {norm}, is not well below the {measured:.1e} measured. "
                f"Price it with a smaller tol{'' if has_region else ', and a region that takes in the points'}."
            ]
    return []
