"""A picture of a price surface, or of one of its Greeks."""

from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.files.output import PathLike
from hoadi_petsc.problem import checks
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.studies.figures import new_figure, save_figure
from hoadi_petsc.studies.window import window
from hoadi_petsc.surface.surface import Surface

_UNITS = {
    "price": "currency",
    "delta": "per unit of spot",
    "gamma": "per unit of spot²",
    "theta": "currency per year",
    "vega": "currency per unit of √v",
    "vanna": "per unit of spot and of √v",
    "volga": "currency per unit of √v, squared",
}
_SPOT, _VARIANCE = "spot (currency)", "variance (per year)"


class Sample(NamedTuple):
    problem: Problem
    quantity: str
    spots: Array
    variances: Array
    values: Array
    exercise_boundary: Array | None


def sample_surface(surface: Surface, quantity: str, points: tuple[Array, Array] | None = None) -> Sample:
    """Small enough for one rank to draw. Collective."""
    quantity = checks.choice("quantity", quantity, _UNITS)
    spots, variances = points or window(surface.problem, surface.spot, surface.variance, 161, 41)
    boundary = surface.exercise_boundary
    if boundary is not None:
        boundary = np.interp(variances, surface.variance, boundary)
        # Widened to show the boundary, unless that would squeeze the rest into a corner.
        near = boundary[(boundary > spots[0] / 2) & (boundary < 2 * spots[-1])]
        ends = np.clip(
            [np.min(0.95 * near, initial=spots[0]), np.max(1.05 * near, initial=spots[-1])], *surface.spot[[0, -1]]
        )
        spots = np.linspace(ends[0], ends[1], spots.size)
    return Sample(
        surface.problem, quantity, spots, variances, surface.at(spots, variances[:, None], quantity), boundary
    )


def draw_surface(sample: Sample, path: PathLike) -> None:
    problem, quantity, spots, variances, values, boundary = sample
    label = f"{quantity} ({_UNITS[quantity]})"
    figure = new_figure(panels=2)
    figure.suptitle(title_of(problem))

    relief = figure.add_subplot(1, 2, 1, projection="3d")
    relief.plot_surface(*np.meshgrid(spots, variances), values, cmap="viridis", linewidth=0)
    relief.set(xlabel=_SPOT, zlabel=label)
    relief.set_ylabel(_VARIANCE, labelpad=12)
    relief.locator_params(nbins=5)
    relief.set_box_aspect(None, zoom=0.88)

    chart = figure.add_subplot(1, 2, 2)
    figure.colorbar(chart.contourf(spots, variances, values, levels=16, cmap="viridis"), label=label)
    chart.plot(problem.market.spot, problem.model.v0, "o", color="white", mec="black", label="spot and v0")
    if boundary is not None and np.isfinite(boundary).any():
        chart.plot(boundary, variances, color="red", label="exercise boundary today")
    chart.set(xlabel=_SPOT, ylabel=_VARIANCE, xlim=spots[[0, -1]])
    chart.legend(loc="upper right")
    save_figure(figure, path)


def title_of(problem: Problem) -> str:
    model, option = problem.model, problem.option
    knock = f"knock-{option.knock} " if option.has_barrier else ""
    strike = f", strike {option.strike:g}" if option.strike else ""
    name = model.name or f"alpha {model.alpha:g}, beta {model.beta:g}"
    contract = f"{option.exercise.capitalize()} {knock}{option.payoff}{strike}"
    return f"{contract}, maturity {option.maturity:g} y, model {name}"
