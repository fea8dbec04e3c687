"""The verdict on another solver: its errors on each of its meshes, the orders between them, and their picture."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc import printing
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.points import PointTable
from hoadi_petsc.studies.surface_figure import title_of
from hoadi_petsc.surface.comparison import Comparison
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text.figures import plain_ticks, reference_slope, save_figure
from hoadi_petsc.text.output import PathLike

_NORMS = ("max", "l2")
# An order is the change of the error over that of the width, so nearly equal widths would give any order.
_LEAST_CHANGE = 1.02
_PANELS_IN_A_ROW, _MOST_DOTS = 3, 40_000


def mesh_widths(tables: Sequence[PointTable], given: Sequence[float] | None) -> list[float]:
    """By default, one over the square root of the points at one time."""
    if given is not None and (len(given) != len(tables) or not all(0 < width < math.inf for width in given)):
        raise InputError(f"--widths needs a number above zero for each of the {len(tables)} file(s), like 0.1,0.05.")
    times = [1 if table.time is None else np.unique(table.time).size for table in tables]
    widths = list(given or (math.sqrt(count / table.spot.size) for table, count in zip(tables, times)))
    for k, pair in enumerate(zip(widths, widths[1:])):
        if max(pair) <= (1 if given else _LEAST_CHANGE) * min(pair):
            alike = "the same width" if given else "about as many points"
            raise InputError(
                f"{tables[k].path} and {tables[k + 1].path} have {alike}, so there is no order between them. "
                "Give each file's own mesh width, as in --widths 0.1,0.05, or compare them one at a time."
            )
    return widths


class Verdict(NamedTuple):
    surface: Surface
    tables: Sequence[PointTable]
    widths: Sequence[float]
    comparisons: Sequence[Comparison]

    @classmethod
    def of(cls, surface: Surface, tables: Sequence[PointTable], widths: Sequence[float]) -> "Verdict":
        """Collective, if the surface is spread over ranks."""
        comparisons = []
        for table in tables:
            try:
                comparisons.append(surface.comparison(table.spot, table.variance, table.price, table.time))
            except InputError as fault:
                raise InputError(f"{table.path}: {fault}") from None
        return cls(surface, tables, widths, comparisons)

    def errors(self, norm: str) -> list[float]:
        return [getattr(comparison, f"{norm}_error") for comparison in self.comparisons]

    def orders(self, norm: str) -> list[float]:
        """From each file to the next. NaN where an error is zero."""
        logs = [math.log(error) if error else math.nan for error in self.errors(norm)]
        return (np.diff(logs) / np.diff(np.log(self.widths))).tolist()

    def to_dict(self) -> dict[str, Any]:
        files = [
            comparison.to_dict() | {"file": table.path, "width": width}
            for comparison, table, width in zip(self.comparisons, self.tables, self.widths)
        ]
        orders = {norm: self.orders(norm) for norm in _NORMS}
        return {"files": files, "orders": orders, "problem": self.surface.problem.to_dict()}

    def describe(self) -> str:
        columns: list[list[Any]] = [
            ["file", *(table.path for table in self.tables)],
            ["points", *(comparison.points for comparison in self.comparisons)],
        ]
        for norm in _NORMS:
            columns.append([f"{norm} error", *(f"{error:.2e}" for error in self.errors(norm))])
            columns.append(["order", "", *("" if math.isnan(order) else f"{order:.2f}" for order in self.orders(norm))])
        columns.append(["worst spot", *(f"{each.worst.spot:.6g}" for each in self.comparisons)])
        columns.append(["variance", *(f"{each.worst.variance:.4g}" for each in self.comparisons)])
        if any(table.time is not None for table in self.tables):
            columns.append(["time", *(f"{each.worst.time:.6g}" for each in self.comparisons)])
        margins = [each.reference_error for each in self.comparisons if each.reference_error is not None]
        own = f"at most {max(margins):.1e} at these points" if margins and max(margins) < math.inf else "not known"
        return f"{printing.table(list(zip(*columns)))}\nThe reference's own error is {own}."

    def draw(self, path: PathLike) -> None:
        """A map of each file's errors at the time of its worst one, and their fall from file to file."""
        from matplotlib.figure import Figure

        panels = len(self.tables) + (len(self.tables) > 1)
        rows = math.ceil(panels / _PANELS_IN_A_ROW)
        columns = math.ceil(panels / rows)
        figure = Figure(figsize=(1 + 5.4 * columns, 0.4 + 4.2 * rows), layout="constrained")
        figure.suptitle(title_of(self.surface.problem))
        for index, (table, comparison) in enumerate(zip(self.tables, self.comparisons), start=1):
            _draw_map(figure.add_subplot(rows, columns, index), table, comparison)
        if len(self.tables) > 1:
            self._draw_orders(figure.add_subplot(rows, columns, panels))
        save_figure(figure, path)

    def _draw_orders(self, axes: Any) -> None:
        coarsest_first = np.argsort(self.widths)[::-1]
        widths = np.array(self.widths)[coarsest_first]
        for norm, style in zip(_NORMS, ("s-", "o-")):
            errors = np.maximum(np.array(self.errors(norm))[coarsest_first], 1e-17)
            axes.loglog(widths, errors, style, label=f"{norm} norm")
        if math.isfinite(order := self.orders("l2")[-1]) and 0.5 < order < 12:
            reference_slope(axes, widths, errors[-1], round(order), "--")
        if 0 < (own := max(each.reference_error or 0.0 for each in self.comparisons)) < math.inf:
            axes.axhline(own, color="0.4", linestyle=":", label="the reference's own error")
        axes.set(title="convergence", xlabel="mesh width", ylabel="error (currency)")
        plain_ticks(axes.xaxis, widths)
        axes.legend()


def _draw_map(axes: Any, table: PointTable, comparison: Comparison) -> None:
    worst, limit = comparison.worst, comparison.max_error or 1e-16
    chosen = np.arange(table.spot.size) if table.time is None else np.flatnonzero(table.time == worst.time)
    spots, variances, errors = table.spot[chosen], table.variance[chosen], comparison.errors[chosen]
    (across, column), (up, row) = (np.unique(part, return_inverse=True) for part in (spots, variances))
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    if min(across.size, up.size) > 1 and across.size * up.size <= 2 * errors.size:  # a grid, perhaps with gaps
        grid = np.full((up.size, across.size), np.nan)
        grid[row, column] = errors
        picture = axes.pcolormesh(across, up, grid, shading="nearest", **colours)
    else:
        # A spread of all sizes of error, with the largest drawn last.
        dots = np.argsort(-np.abs(errors))[:: math.ceil(errors.size / _MOST_DOTS)][::-1]
        size = min(max(40_000 / dots.size, 2), 40)
        picture = axes.scatter(spots[dots], variances[dots], size, errors[dots], linewidths=0, **colours)
    axes.figure.colorbar(picture, ax=axes, label="price less the reference (currency)")
    axes.plot(worst.spot, worst.variance, "x", color="black", clip_on=False, label="worst point")
    title = table.path.replace("$", r"\$") + f", at time {worst.time:g}" * (table.time is not None)
    axes.set(title=title, xlabel="spot (currency)", ylabel="variance (per year)")
    axes.legend(loc="upper right")
