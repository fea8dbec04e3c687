"""Prices over spot and variance, today and at the later times that were kept."""

import json
import warnings
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import is_same_on_all_ranks
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.boundary import ExerciseBoundary, boundary_from_values, is_worth_exercising
from hoadi_petsc.surface.comparison import Comparison, compared
from hoadi_petsc.surface.greeks import QUANTITIES, held_to_exercise, lands_off_surface, mean_after_jump, samples_from
from hoadi_petsc.surface.interpolation import POINTS, Weights, local_weights, stretched_weights
from hoadi_petsc.surface.share import Share
from hoadi_petsc.text import checks

_POINTS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Today's prices. While they are spread over ranks, the methods are collective.

    A refinement's surface is `extrapolated`, and has an error at every node. `error` is that at the problem's
    spot and v0, or None if it was not estimated. The share holds price - slope spot, which for a call stays bounded.

    Each of the `later` surfaces has its own `time`, spots and slope, and is in that day's money.
    """

    problem: Problem
    spot: Array
    variance: Array
    share: Share
    slope: float
    steps: int
    error: float | None = None
    extrapolated: bool = False
    errors: Share | None = None
    boundary: ExerciseBoundary | None = None
    # The mean of the share after a jump. A knock-in's needs the vanilla past the barrier, which only its solve has.
    after_jump: Share | None = None
    # Interpolation is in asinh(variance / this). None for a surface of an earlier release.
    variance_scale: float | None = None
    time: float = 0.0
    later: tuple["Surface", ...] = ()
    region_error: float | None = None  # the largest over the problem's region, at all times
    # Whether the errors at a cell's corners hold within it too. Earlier releases left out those of interpolation.
    covers_cells: bool = False

    def __repr__(self) -> str:
        option, spot, variance = self.problem.option, self.spot, self.variance
        knock = f"knock-{option.knock} " if option.has_barrier else ""
        error = "no error estimate" if self.error is None else f"error {self.error:.1e} at the spot"
        return (
            f"<Surface: {option.exercise} {knock}{option.payoff}; "
            f"{spot.size} spots from {spot[0]:.4g} to {spot[-1]:.4g}, "
            f"{variance.size} variances from {variance[0]:.4g} to {variance[-1]:.4g}; "
            f"{'extrapolated, ' * self.extrapolated}{error}{f'; {self.times.size} times' * bool(self.later)}>"
        )

    @property
    def times(self) -> Array:
        """Today and the `surface_times`, in years from today."""
        return np.array([each.time for each in self.snapshots])

    @property
    def snapshots(self) -> tuple["Surface", ...]:
        """One for each of the `times`."""
        return (self, *self.later)

    def with_shares(self, shares: Iterable[Share]) -> "Surface":
        """With other values at each of its times."""
        today, *later = (replace(each, share=share) for each, share in zip(self.snapshots, shares))
        return replace(today, later=tuple(later))

    def snapshot(self, time: Any) -> "Surface":
        """The one that was kept at this time."""
        return self.snapshots[int(self.time_indices(np.array(checks.number("time", time))))]

    def time_indices(self, times: Array) -> np.ndarray:
        """Their places among the `times`. Prices are not interpolated in time, so any other is refused."""
        kept = self.times
        nearest = np.searchsorted(0.5 * (kept[1:] + kept[:-1]), times)
        others = times[~(np.abs(kept[nearest] - times) <= 2 * SAME_TIME * self.problem.option.maturity)]
        if others.size:
            listed = ", ".join(f"{time:.15g}" for time in kept[:12]) + ", ..." * (kept.size > 12)
            raise InputError(
                f"time {others[0]:.15g} was not kept: the surface's times are {listed}. "
                "Price again with it among the surface_times."
            )
        return nearest

    @property
    def price(self) -> Array:
        """price[variance, spot]: all of it for a loaded surface, else this rank's block."""
        return self.share.values + self.slope * self.spot[self.share.columns]

    @property
    def price_error(self) -> Array | None:
        """The estimated error of each value in `price`, if the surface is extrapolated."""
        return self.errors.values if self.errors else None

    def at(self, spot: Any = None, variance: Any = None, quantity: str = "price", *, time: Any = None) -> Any:
        """The price, its "error" or the Greek named, at points that broadcast together.

        By default they are the problem's spot and v0, today.
        """
        require_same_on_all_ranks(self.share.comm, (spot, variance, time), quantity)
        quantity = checks.choice("quantity", quantity, (*QUANTITIES, "error"))
        found = self.table(spot, variance, time, [quantity])[quantity]
        return found if found.ndim else float(found)

    def table(self, spot: Any, variance: Any, time: Any, quantities: Sequence[str]) -> dict[str, Array]:
        """As `at`, for several quantities at the cost of one."""
        spots, variances, times = self._points(spot, variance, time)
        indices, found = self.time_indices(times).ravel(), {name: np.empty(spots.shape) for name in quantities}
        for index in np.unique(indices):
            snapshot, chosen = self.snapshots[index], np.flatnonzero(indices == index)
            for part in np.split(chosen, range(_POINTS_AT_ONCE, chosen.size, _POINTS_AT_ONCE)):
                for name, values in snapshot._read(quantities, spots.flat[part], variances.flat[part]).items():
                    found[name].flat[part] = values
        return found

    def compare(self, spot: Any, variance: Any, price: Any, *, time: Any = None) -> Comparison:
        """The errors of another solver's prices. The points must broadcast to the shape of `price`."""
        require_same_on_all_ranks(self.share.comm, (spot, variance, price, time), "compare")
        comparison = self.comparison(spot, variance, price, time)
        for note in comparison.notes:
            warnings.warn(note, stacklevel=2)
        return comparison

    def comparison(self, spot: Any, variance: Any, price: Any, time: Any) -> Comparison:
        """As `compare`, for a caller that reports the notes itself."""
        points = self._points(spot, variance, time)
        found = self.table(*points, ["price", "error"] if self.errors else ["price"])
        return compared(self.problem, points, price, found["price"], found.get("error"))

    def to_xarray(self, spot: Any = None, variance: Any = None, greeks: bool = False) -> Any:
        """A Dataset of `price` and `error` over time, variance and spot.

        By default it is on today's nodes, as far as the surface reaches at all its times.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray. Install it with: pip install xarray") from None
        require_same_on_all_ranks(self.share.comm, (spot, variance), str(greeks))
        if spot is None:
            spot = self.spot[~np.any([is_outside(self.spot, each.spot) for each in self.snapshots], axis=0)]
        axes = {"time": self.times, "variance": self.variance if variance is None else variance, "spot": spot}
        axes = {name: np.atleast_1d(_numbers(name, values)) for name, values in axes.items()}
        if any(axis.ndim > 1 for axis in axes.values()):
            raise InputError("spot and variance are the axes of a grid here. Give a list of numbers for each.")
        times, variances, spots = np.ix_(*axes.values())
        fields = {name: (list(axes), a) for name, a in self.columns(spots, variances, times, greeks).items()}
        return xarray.Dataset(fields, axes, {"problem": json.dumps(self.problem.to_dict())})

    def columns(self, spot: Any, variance: Any, time: Any, greeks: bool) -> dict[str, Array]:
        """What an export holds at these points. An error or a theta that the surface lacks is NaN."""
        names = ["price", "error", *(QUANTITIES[1:] if greeks else ())]
        lacking = {"error": self.errors is None, "theta": self._lacks_vanilla}
        found = self.table(spot, variance, time, [name for name in names if not lacking.get(name)])
        return {name: found[name] if name in found else np.full_like(found["price"], np.nan) for name in names}

    def _points(self, spot: Any, variance: Any, time: Any) -> tuple[Array, Array, Array]:
        """As arrays of one shape."""
        given = {"spot": spot, "variance": variance, "time": time}
        own = (self.problem.market.spot, self.problem.model.v0, self.time)
        parts = [_numbers(name, mine if part is None else part) for (name, part), mine in zip(given.items(), own)]
        try:
            spots, variances, times = np.broadcast_arrays(*parts)
        except ValueError:
            shapes = ", ".join(f"{name} {part.shape}" for name, part in zip(given, parts) if part.ndim)
            raise InputError(f"the points must be arrays whose shapes broadcast together, but are: {shapes}.") from None
        return spots, variances, times

    def _read(self, quantities: Sequence[str], spots: Array, variances: Array) -> dict[str, Array]:
        for name, values, nodes in (("spot", spots, self.spot), ("variance", variances, self.variance)):
            if (outside := values[is_outside(values, nodes)]).size:
                raise InputError(
                    f"{name} {outside[0]:g} is outside the surface, which covers {name} from {nodes[0]:.8g} to "
                    f"{nodes[-1]:.8g}. Price again with a region that takes it in; on a fixed grid, with a wider "
                    "x_range or v_range."
                )
        if "theta" in quantities and self._lacks_vanilla:
            raise InputError(
                "theta on the surface of a knock-in with jumps is not supported: it needs the vanilla past the "
                "barrier. Price from that point, or take the knock-out's theta from the vanilla's."
            )
        found = {"error": self._error_at(spots, variances)} if "error" in quantities else {}
        if names := [name for name in quantities if name != "error"]:
            samples = self.samples(spots, variances, "theta" in names)
            found |= {name: samples[:, QUANTITIES.index(name)] for name in names}
        return found

    def _error_at(self, spots: Array, variances: Array) -> Array:
        if self.errors is None:
            raise InputError(
                "this surface has no error at its points: it is of a fixed grid, or in format version 1. "
                "Price again with a tol."
            )
        errors = self.errors.gather(*self._corners(spots, variances)).max(axis=(1, 2))
        if self.covers_cells:
            return errors
        plain, finer = (
            self.interpolated(spots, variances, points, with_theta=False)[:, 0] for points in (POINTS, POINTS + 2)
        )
        return errors + 2 * np.abs(finer - plain)

    def _corners(self, spots: Array, variances: Array) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of each point's cell, which broadcast to [point, 2, 2]."""
        return cell_ends(self.variance, variances)[:, None, :], cell_ends(self.spot, spots)[:, :, None]

    def samples(self, spots: Array, variances: Array, with_theta: bool = True) -> Array:
        """[point, quantity]. With jumps theta is dear, so it can be left out."""
        samples = self.interpolated(spots, variances, with_theta=with_theta)
        if not self.problem.option.is_american_at(self.time):
            return samples
        return held_to_exercise(self.problem, samples, spots, self.is_exercised(spots, variances), self.time)

    readings = samples  # its released name

    def interpolated(
        self,
        spots: Array,
        variances: Array,
        points: int = POINTS,
        weights: Weights = local_weights,
        with_theta: bool = True,
        points_in_x: int | None = None,
    ) -> Array:
        """[point, quantity], from the polynomial through the nearest nodes."""
        reference = self.problem.reference_spot
        columns, by_x = weights(np.log(self.spot / reference), np.log(spots / reference), points_in_x or points)
        model = self.problem.model
        if self.variance_scale is None and model.alpha == 0 and model.beta <= 0.5:  # as an earlier release read it
            rows, by_v = weights(self.variance, variances, points)
        else:  # on nodes that spread geometrically, a polynomial in the variance itself would ring
            jumps = bool(self.variance_scale) and self.problem.jumps_at_zero
            rows, by_v = stretched_weights(
                self.variance, variances, self.variance_scale, points, weights, jumps_at_first=jumps
            )
        patches = self.share.gather(rows[:, None, :], columns[:, :, None])
        derivatives = by_x.swapaxes(0, 1) @ patches @ by_v.transpose(1, 2, 0)
        after_jump = None
        if self.after_jump:
            after_jump = np.einsum(
                "pc,pcr,pr->p", by_x[0], self.after_jump.gather(rows[:, None], columns[..., None]), by_v[0]
            )
        elif model.jumps and with_theta and not self._lacks_vanilla:
            on_rows = mean_after_jump(self.problem, self.spot, self.share, self.slope, spots, rows, weights)
            after_jump = (on_rows * by_v[0]).sum(axis=1)
        return samples_from(self.problem, spots, variances, derivatives, self.slope, after_jump, self.time)

    @property
    def _lacks_vanilla(self) -> bool:
        return self.after_jump is None and lands_off_surface(self.problem, self.spot)

    def is_exercised(self, spots: Array, variances: Array) -> np.ndarray:
        """Whether an American option is exercised at all four corners of each point's cell."""
        rows, columns = self._corners(spots, variances)
        corners = is_worth_exercising(
            self.problem, self.share.gather(rows, columns), self.slope, self.spot[columns], self.time
        )
        return corners.sum(axis=(1, 2)) == 4

    @property
    def boundary_times(self) -> Array | None:
        """The times of `boundary_over_time`, in years from today."""
        return self.boundary.without_repeats().time if self.boundary else None

    @property
    def boundary_over_time(self) -> Array | None:
        """[time, variance]: the spot nearest the strike at which an American or Bermudan option is exercised.

        NaN where there is none. None for other options, and in format version 1.
        """
        return self.boundary.without_repeats().spot if self.boundary else None

    @property
    def exercise_boundary(self) -> Array | None:
        """For each variance, the spot nearest the strike at which an American option is exercised today.

        NaN where there is none, and None for other options.
        """
        if self.problem.option.exercise != "american":
            return None
        if self.boundary:
            return self.boundary.spot[0]
        return boundary_from_values(self.problem, self.spot, self.variance.size, self.share, self.slope)


def require_same_on_all_ranks(comm: Any, points: Sequence[Any], quantity: str) -> None:
    """Else the ranks would add up parts of different points."""
    if comm is None:
        return
    try:
        arrays = [np.asarray(part, float) for part in points]
        mark: Any = [(array.shape, zlib.crc32(array.tobytes())) for array in arrays], str(quantity)
    except (TypeError, ValueError):
        mark = None  # refused later, with its own message
    if not is_same_on_all_ranks(comm, mark):
        raise InputError("the ranks asked for different points, but at() is collective. Give all the same ones.")


def _numbers(name: str, values: Any) -> Array:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(
            f"the points must be numbers, or arrays of them, but {name} is {checks.shown(values)}."
        ) from None


def is_outside(points: Array, nodes: Array) -> np.ndarray:
    """By more than rounding. So is NaN."""
    return ~((points >= nodes[0] * (1 - 1e-13)) & (points <= nodes[-1] * (1 + 1e-13)))


def cell_ends(nodes: Array, points: Array) -> np.ndarray:
    """The indices of the two nodes around each point, [point, 2]."""
    return np.clip(np.searchsorted(nodes, points), 1, nodes.size - 1)[:, None] - np.arange(2)
