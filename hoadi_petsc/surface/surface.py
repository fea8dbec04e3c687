"""Today's prices over spot and variance."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import is_same_on_all_ranks
from hoadi_petsc.problem import checks, piecewise
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.greeks import QUANTITIES, exercised_readings, readings_from
from hoadi_petsc.surface.interpolation import POINTS, local_weights, stretched_weights

_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Share:
    """The block of a [variance, spot] array that this rank holds. With no `comm`, it is the whole."""

    values: Array
    rows: slice
    columns: slice
    comm: Any = None

    def gather(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The values at these global indices, which broadcast together. Collective."""
        if self.comm is None:
            return self.values[rows, columns]
        rows, columns = np.broadcast_arrays(rows - self.rows.start, columns - self.columns.start)
        mine = (rows >= 0) & (rows < self.values.shape[0]) & (columns >= 0) & (columns < self.values.shape[1])
        found = np.zeros(rows.shape)
        found[mine] = self.values[rows[mine], columns[mine]]
        return self.comm.allreduce(found)


@dataclass(frozen=True, eq=False)
class Surface:
    """One solve's prices. While it is spread over ranks, its methods are collective.

    It is never extrapolated, so it has its own `error`: at the problem's spot and v0, or None if
    that was not estimated. The share holds price - slope spot, which for a call stays bounded.
    """

    problem: Problem
    spot: Array
    variance: Array
    share: Share = field(repr=False)
    slope: float
    steps: int
    error: float | None = None
    extrapolated: bool = False

    @property
    def price(self) -> Array:
        """price[variance, spot]: all of it for a loaded surface, else this rank's block."""
        return self.share.values + self.slope * self.spot[self.share.columns]

    def at(self, spot: Any = None, variance: Any = None, quantity: str = "price") -> Any:
        """The price, or the Greek named, at points that broadcast together; by default, spot and v0."""
        self._require_same_on_all_ranks(spot, variance, quantity)
        column = QUANTITIES.index(checks.choice("quantity", quantity, QUANTITIES))
        spots, variances = self._points(spot, variance)
        found = np.empty(spots.size)
        for start in range(0, spots.size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            found[part] = self.readings(spots.flat[part], variances.flat[part])[:, column]
        return found.reshape(spots.shape) if spots.ndim else float(found[0])

    def _require_same_on_all_ranks(self, spot: Any, variance: Any, quantity: str) -> None:
        """Else the ranks would add up parts of different points."""
        if self.share.comm is None:
            return
        try:
            arrays = [np.asarray(part, float) for part in (spot, variance)]
            mark: Any = [(array.shape, zlib.crc32(array.tobytes())) for array in arrays], str(quantity)
        except (TypeError, ValueError):
            mark = None  # refused later, with its own message
        if not is_same_on_all_ranks(self.share.comm, mark):
            raise InputError("the ranks asked for different points, but at() is collective. Give all the same ones.")

    def _points(self, spot: Any, variance: Any) -> tuple[Array, Array]:
        spot = self.problem.market.spot if spot is None else spot
        variance = self.problem.model.v0 if variance is None else variance
        try:
            spots, variances = np.broadcast_arrays(np.asarray(spot, float), np.asarray(variance, float))
        except (TypeError, ValueError):
            raise InputError(
                "spot and variance must be numbers, or arrays whose shapes broadcast together; "
                f"they are {checks.shown(spot)} and {checks.shown(variance)}."
            ) from None
        for name, values, nodes in (("spot", spots, self.spot), ("variance", variances, self.variance)):
            outside = values[~((values >= nodes[0] * (1 - 1e-13)) & (values <= nodes[-1] * (1 + 1e-13)))]
            if outside.size:
                raise InputError(
                    f"{name} {outside[0]:g} is outside the surface, which covers {name} from {nodes[0]:.8g} "
                    f"to {nodes[-1]:.8g}. Price again from that point, or with a wider x_range or v_range."
                )
        return spots, variances

    def readings(self, spots: Array, variances: Array) -> Array:
        """[point, quantity]."""
        return self.held_to_exercise(self.interpolated(spots, variances), spots, variances, np.inf)

    def held_to_exercise(self, readings: Array, spots: Array, variances: Array, errors: Any) -> Array:
        """An American option's readings, rid of what a polynomial invents near the exercise boundary.

        Where the surface is exercised they are the payoff's, unless the price is further off than `errors`.
        """
        option = self.problem.option
        if option.exercise != "american":
            return readings
        pays = option.pays(spots)
        exercised = self.is_exercised(spots, variances) & (np.abs(readings[:, 0] - pays) <= errors)
        readings[exercised] = exercised_readings(self.problem, spots[exercised])
        readings[:, 0] = np.maximum(readings[:, 0], pays)
        if not option.has_barrier:  # then the true price is convex in the spot
            gamma = QUANTITIES.index("gamma")
            readings[:, gamma] = np.maximum(readings[:, gamma], 0.0)
        if not any(piecewise.changes(value, option.maturity) for value in self.problem.time_dependent().values()):
            theta = QUANTITIES.index("theta")  # more time to exercise is then never worth less
            readings[:, theta] = np.minimum(readings[:, theta], 0.0)
        return readings

    def interpolated(self, spots: Array, variances: Array, points: int = POINTS) -> Array:
        """[point, quantity], from the polynomial through the nearest nodes."""
        reference = self.problem.reference_spot
        columns, by_x = local_weights(np.log(self.spot / reference), np.log(spots / reference), points)
        # Where drift or noise fade towards zero, the price goes as log v and may jump at the end. A polynomial
        # in v would magnify that, on nodes that spread geometrically.
        model = self.problem.model
        weights_in_v = stretched_weights if model.alpha > 0 or model.beta > 0.5 else local_weights
        rows, by_v = weights_in_v(self.variance, variances, points)
        patches = self.share.gather(rows[:, None, :], columns[:, :, None])
        derivatives = by_x.swapaxes(0, 1) @ patches @ by_v.transpose(1, 2, 0)
        return readings_from(self.problem, spots, variances, derivatives, self.slope)

    def is_exercised(self, spots: Array, variances: Array) -> np.ndarray:
        """Whether an American option is exercised at all four corners of each point's cell."""
        columns, rows = _cell_ends(self.spot, spots)[:, :, None], _cell_ends(self.variance, variances)[:, None, :]
        corners = self._is_worth_exercising(self.share.gather(rows, columns), self.spot[columns])
        return corners.sum(axis=(1, 2)) == 4

    def _time_value(self, values: Array, spots: Array) -> Array:
        return values + self.slope * spots - self.problem.option.pays(spots)

    def _is_worth_exercising(self, values: Array, spots: Array) -> np.ndarray:
        option, market, strike = self.problem.option, self.problem.market, self.problem.reference_spot
        # Deep in the money the time value also vanishes where exercise would gain nothing.
        earns = piecewise.value_at(market.rate, 0.0) * strike - piecewise.value_at(market.dividend, 0.0) * spots
        gains = (earns > 0 if option.payoff == "put" else earns < 0) & (option.pays(spots) > 0)
        return gains & (self._time_value(values, spots) <= 1e-13 * (strike + spots))

    @property
    def exercise_boundary(self) -> Array | None:
        """For each variance, the spot nearest the strike at which an American option is exercised today.

        NaN where there is none, and None for other options. It is good to about a cell.
        """
        if self.problem.option.exercise != "american":
            return None
        share, last = self.share, self.spot.size - 1
        outward = 1 if self.problem.option.payoff == "put" else -1
        exercised = self._is_worth_exercising(share.values, self.spot[share.columns])
        depth = np.arange(self.spot.size)[::outward][share.columns]
        reached = np.zeros(self.variance.size, dtype=np.intp)
        reached[share.rows] = np.max(exercised * depth, axis=1, initial=0)
        if share.comm is not None:
            reached = share.comm.allreduce(reached, np.maximum)
        columns = np.arange(self.spot.size)[::outward][np.minimum(reached[:, None] + [0, 1, 2], last)]
        spots = self.spot[columns]
        # Past the boundary the time value grows quadratically, so its root is linear in the spot.
        values = share.gather(np.arange(self.variance.size)[:, None], columns)
        root = np.sqrt(np.maximum(self._time_value(values, spots), 0))
        rise = root[:, 2] - root[:, 1]
        cells_back = np.clip(np.divide(root[:, 1], rise, out=np.ones_like(rise), where=rise > 0), 0, 2)
        return np.where(reached > 0, spots[:, 1] - cells_back * (spots[:, 1] - spots[:, 0]), np.nan)


def _cell_ends(nodes: Array, points: Array) -> np.ndarray:
    """The indices of the two nodes around each point, [point, 2]."""
    return np.clip(np.searchsorted(nodes, points), 1, nodes.size - 1)[:, None] - np.arange(2)
