"""A picture of a price surface, of its error or of a Greek, with the exercise boundary over time."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.variance import typical_variance
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text import checks
from hoadi_petsc.text.figures import new_figure, save_figure
from hoadi_petsc.text.output import PathLike

_UNITS = {
    "price": "currency",
    "delta": "per unit of spot",
    "gamma": "per unit of spot²",
    "theta": "currency per year",
    "vega": "currency per unit of √v",
    "vanna": "per unit of spot and of √v",
    "volga": "currency per unit of √v, squared",
    "error": "currency",
}
_SPOT, _VARIANCE = "spot (currency)", "variance (per year)"


class Sample(NamedTuple):
    problem: Problem
    quantity: str
    spots: Array
    variances: Array
    values: Array
    exercise_boundary: Array | None
    boundary_times: Array | None = None
    boundary_over_time: dict[float, Array] | None = None  # at a few variances
    time: float = 0.0


def window(problem: Problem, spot: Array, variance: Array, spots: int, variances: int) -> tuple[Array, Array]:
    """Spots within two deviations of the spot and the strike, and variances around v0 and their mean; or the region.

    They stay within the nodes `spot` and `variance`.
    """
    v0, maturity = problem.model.v0, problem.option.maturity
    mean = typical_variance(problem.model, maturity)
    margin = math.exp(min(2 * math.sqrt(mean * maturity), 0.7))
    centres = (problem.market.spot, problem.reference_spot)
    spot_ends = np.clip([min(centres) / margin, max(centres) * margin], *spot[[0, -1]])
    variance_ends = np.clip([0.5 * min(v0, mean), 2 * max(v0, mean)], *variance[[0, -1]])
    if region := problem.region:  # it takes their place, in each direction in which it has a width
        spot_ends, variance_ends = (
            np.array(own) if own[0] < own[1] else ends for own, ends in zip(region, (spot_ends, variance_ends))
        )
    return np.linspace(spot_ends[0], spot_ends[1], spots), np.linspace(variance_ends[0], variance_ends[1], variances)


def sample_surface(
    surface: Surface, quantity: str, points: tuple[Array, Array] | None = None, time: float = 0.0
) -> Sample:
    """Small enough for one rank to draw. Collective."""
    quantity = checks.choice("quantity", quantity, _UNITS)
    shown = surface.snapshot(time)
    spots, variances = points or window(surface.problem, shown.spot, shown.variance, 161, 41)
    boundary = surface.exercise_boundary
    if boundary is not None and shown.time and surface.boundary:
        boundary = np.array([np.interp(time, surface.boundary.time, row) for row in surface.boundary.spot.T])
    if boundary is not None:
        boundary = np.interp(variances, surface.variance, boundary)
        # Widened to show the boundary, unless that would squeeze the rest into a corner.
        near = boundary[(boundary > spots[0] / 2) & (boundary < 2 * spots[-1])]
        ends = np.clip(
            [np.min(0.95 * near, initial=spots[0]), np.max(1.05 * near, initial=spots[-1])], *shown.spot[[0, -1]]
        )
        spots = np.linspace(ends[0], ends[1], spots.size)
    values, over_time = shown.at(spots, variances[:, None], quantity), None
    if (table := surface.boundary_over_time) is not None:
        chosen = sorted({float(variances[0]), surface.problem.model.v0, float(variances[-1])})
        over_time = {v: np.array([np.interp(v, surface.variance, row) for row in table]) for v in chosen}
    return Sample(
        surface.problem, quantity, spots, variances, values, boundary, surface.boundary_times, over_time, shown.time
    )


def draw_surface(sample: Sample, path: PathLike) -> None:
    save_figure(surface_figure(sample), path)


def surface_figure(sample: Sample) -> Any:
    problem, quantity, spots, variances, values, boundary, *_ = sample
    label, panels = f"{quantity} ({_UNITS[quantity]})", 3 if sample.boundary_over_time else 2
    if quantity == "error":  # it spans many decades, and is infinite where nothing is known
        label, values = f"log10 of the {label}", np.ma.log10(np.ma.masked_invalid(values)).filled(np.nan)
    figure = new_figure(panels)
    figure.suptitle(title_of(problem) + f", at time {sample.time:g} y" * (sample.time > 0))

    relief = figure.add_subplot(1, panels, 1, projection="3d")
    relief.plot_surface(*np.meshgrid(spots, variances), values, cmap="viridis", linewidth=0)
    relief.set(xlabel=_SPOT, zlabel=label)
    relief.set_ylabel(_VARIANCE, labelpad=12)
    relief.locator_params(nbins=5)
    relief.set_box_aspect(None, zoom=0.88)

    chart = figure.add_subplot(1, panels, 2)
    figure.colorbar(chart.contourf(spots, variances, values, levels=16, cmap="viridis"), label=label)
    chart.plot(problem.market.spot, problem.model.v0, "o", color="white", mec="black", label="spot and v0")
    if boundary is not None and np.isfinite(boundary).any():
        chart.plot(boundary, variances, color="red", label=f"exercise boundary {'then' if sample.time else 'today'}")
    barriers = [spot for spot in _mark_barriers(problem, chart.axvline) if spots[0] / 2 < spot < 2 * spots[-1]]
    ends = np.array([min([spots[0], *barriers]), max([spots[-1], *barriers])])
    margin = 0.02 * np.ptp(ends) * bool(barriers)  # a line on the frame would not be seen
    chart.set(xlabel=_SPOT, ylabel=_VARIANCE, xlim=ends + [-margin, margin])
    chart.legend(loc="upper right")
    if sample.boundary_over_time:
        _draw_boundary(figure.add_subplot(1, panels, 3), sample)
    return figure


def _mark_barriers(problem: Problem, line: Any) -> list[float]:
    barriers = {"lower": problem.option.lower_barrier, "upper": problem.option.upper_barrier}
    for side, barrier in barriers.items():
        if barrier is not None:
            line(barrier, color="darkorange", linestyle="--", linewidth=2, label=f"{side} barrier {barrier:g}")
    return [barrier for barrier in barriers.values() if barrier is not None]


def _draw_boundary(chart: Any, sample: Sample) -> None:
    assert sample.boundary_over_time
    option = sample.problem.option
    for variance, spots in sample.boundary_over_time.items():
        chart.plot(
            sample.boundary_times, spots, "-" if option.exercise == "american" else "o", label=f"v = {variance:.3g}"
        )
    if option.strike:
        chart.axhline(option.strike, color="0.4", linewidth=1, label="strike")
    _mark_barriers(sample.problem, chart.axhline)
    side = "below" if sample.problem.contract.falls else "above"
    ever = np.isfinite(list(sample.boundary_over_time.values())).any()
    title = f"exercise {side} this boundary" if ever else "early exercise does not pay"
    chart.set(title=title, xlabel="time (years from today)", ylabel=_SPOT, xlim=(0, option.maturity))
    chart.legend()


def title_of(problem: Problem) -> str:
    model, option = problem.model, problem.option
    knock = f"knock-{option.knock} " if option.has_barrier else ""
    strike = f", strike {option.strike:g}" if option.strike else ""
    name = model.title
    contract = f"{option.exercise.capitalize()} {knock}{textwrap.shorten(option.payoff, 50)}{strike}"
    return f"{contract}, maturity {option.maturity:g} y, model {name}"
