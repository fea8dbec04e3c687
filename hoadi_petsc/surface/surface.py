"""Today's prices over spot and variance."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import is_same_on_all_ranks
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.boundary import ExerciseBoundary, boundary_from_values, is_worth_exercising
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

    def __repr__(self) -> str:
        option, spot, variance = self.problem.option, self.spot, self.variance
        knock = f"knock-{option.knock} " if option.has_barrier else ""
        error = "no error estimate" if self.error is None else f"error {self.error:.1e} at the spot"
        return (
            f"<Surface: {option.exercise} {knock}{option.payoff}; "
            f"{spot.size} spots from {spot[0]:.4g} to {spot[-1]:.4g}, "
            f"{variance.size} variances from {variance[0]:.4g} to {variance[-1]:.4g}; "
            f"{'extrapolated, ' * self.extrapolated}{error}>"
        )

    @property
    def price(self) -> Array:
        """price[variance, spot]: all of it for a loaded surface, else this rank's block."""
        return self.share.values + self.slope * self.spot[self.share.columns]

    @property
    def price_error(self) -> Array | None:
        """The estimated error of each value in `price`, if the surface is extrapolated."""
        return self.errors.values if self.errors else None

    def at(self, spot: Any = None, variance: Any = None, quantity: str = "price") -> Any:
        """The price, its "error" or the Greek named, at points that broadcast together; by default, spot and v0."""
        require_same_on_all_ranks(self.share.comm, spot, variance, quantity)
        quantity = checks.choice("quantity", quantity, (*QUANTITIES, "error"))
        spot = self.problem.market.spot if spot is None else spot
        variance = self.problem.model.v0 if variance is None else variance
        spots, variances = checked_points(spot, variance, self.spot, self.variance)
        found = np.empty(spots.size)
        for start in range(0, spots.size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            found[part] = self._read(quantity, spots.flat[part], variances.flat[part])
        return found.reshape(spots.shape) if spots.ndim else float(found[0])

    def _read(self, quantity: str, spots: Array, variances: Array) -> Array:
        if quantity == "theta" and self._lacks_vanilla:
            raise InputError(
                "theta on the surface of a knock-in with jumps is not supported: it needs the vanilla past the "
                "barrier. Price from that point, or take the knock-out's theta from the vanilla's."
            )
        if quantity != "error":
            return self.samples(spots, variances, quantity == "theta")[:, QUANTITIES.index(quantity)]
        if self.errors is None:
            raise InputError(
                "this surface has no error at its points: it is of a fixed grid, or in format version 1. "
                "Price again with a tol."
            )
        # The largest at the cell's corners, and that of the interpolation between them.
        plain, finer = (
            self.interpolated(spots, variances, points, with_theta=False)[:, 0] for points in (POINTS, POINTS + 2)
        )
        return self.errors.gather(*self._corners(spots, variances)).max(axis=(1, 2)) + 2 * np.abs(finer - plain)

    def _corners(self, spots: Array, variances: Array) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of each point's cell, which broadcast to [point, 2, 2]."""
        return cell_ends(self.variance, variances)[:, None, :], cell_ends(self.spot, spots)[:, :, None]

    def samples(self, spots: Array, variances: Array, with_theta: bool = True) -> Array:
        """[point, quantity]. With jumps theta is dear, so it can be left out."""
        samples = self.interpolated(spots, variances, with_theta=with_theta)
        if not self.problem.option.is_american_at(0.0):
            return samples
        return held_to_exercise(self.problem, samples, spots, self.is_exercised(spots, variances))

    readings = samples  # its released name

    def interpolated(
        self,
        spots: Array,
        variances: Array,
        points: int = POINTS,
        weights: Weights = local_weights,
        with_theta: bool = True,
    ) -> Array:
        """[point, quantity], from the polynomial through the nearest nodes."""
        reference = self.problem.reference_spot
        columns, by_x = weights(np.log(self.spot / reference), np.log(spots / reference), points)
        model = self.problem.model
        if self.variance_scale is None and model.alpha == 0 and model.beta <= 0.5:  # as an earlier release read it
            rows, by_v = weights(self.variance, variances, points)
        else:  # on nodes that spread geometrically, a polynomial in the variance itself would ring
            rows, by_v = stretched_weights(self.variance, variances, self.variance_scale, points, weights)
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
        return samples_from(self.problem, spots, variances, derivatives, self.slope, after_jump)

    @property
    def _lacks_vanilla(self) -> bool:
        return self.after_jump is None and lands_off_surface(self.problem, self.spot)

    def is_exercised(self, spots: Array, variances: Array) -> np.ndarray:
        """Whether an American option is exercised at all four corners of each point's cell."""
        rows, columns = self._corners(spots, variances)
        corners = is_worth_exercising(self.problem, self.share.gather(rows, columns), self.slope, self.spot[columns])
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


def require_same_on_all_ranks(comm: Any, spot: Any, variance: Any, quantity: str) -> None:
    """Else the ranks would add up parts of different points."""
    if comm is None:
        return
    try:
        arrays = [np.asarray(part, float) for part in (spot, variance)]
        mark: Any = [(array.shape, zlib.crc32(array.tobytes())) for array in arrays], str(quantity)
    except (TypeError, ValueError):
        mark = None  # refused later, with its own message
    if not is_same_on_all_ranks(comm, mark):
        raise InputError("the ranks asked for different points, but at() is collective. Give all the same ones.")


def checked_points(spot: Any, variance: Any, spot_nodes: Array, variance_nodes: Array) -> tuple[Array, Array]:
    """As two arrays of one shape, within the nodes."""
    try:
        spots, variances = np.broadcast_arrays(np.asarray(spot, float), np.asarray(variance, float))
    except (TypeError, ValueError):
        raise InputError(
            "spot and variance must be numbers, or arrays whose shapes broadcast together; "
            f"they are {checks.shown(spot)} and {checks.shown(variance)}."
        ) from None
    for name, values, nodes in (("spot", spots, spot_nodes), ("variance", variances, variance_nodes)):
        outside = values[~((values >= nodes[0] * (1 - 1e-13)) & (values <= nodes[-1] * (1 + 1e-13)))]
        if outside.size:
            raise InputError(
                f"{name} {outside[0]:g} is outside the surface, which covers {name} from {nodes[0]:.8g} "
                f"to {nodes[-1]:.8g}. Price again from that point, or with a wider x_range or v_range."
            )
    return spots, variances


def cell_ends(nodes: Array, points: Array) -> np.ndarray:
    """The indices of the two nodes around each point, [point, 2]."""
    return np.clip(np.searchsorted(nodes, points), 1, nodes.size - 1)[:, None] - np.arange(2)
