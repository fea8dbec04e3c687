"""Plots of convergence and stability, from the studies' numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hoadi_petsc.text.figures import new_figure, plain_ticks, reference_slope, save_figure
from hoadi_petsc.text.output import PathLike

Report = Mapping[str, Any]
_SCHEMES = {4: "high-order", 2: "standard"}


def draw_convergence(report: Report, title: str, path: PathLike) -> None:
    figure = new_figure(panels=2)
    figure.suptitle(title)
    panels = (
        ("space", "nx", "intervals in x (v refined alike)", report["problem"]["order"]),
        ("time", "steps", "time steps", 2),
    )
    for axes, (direction, size, label, order) in zip(figure.subplots(1, 2), panels):
        rows = report[direction]["levels"]
        sizes = [row[size] for row in rows]
        for norm, marker in (("max", "s-"), ("l2", "o-")):
            fitted = report[direction][f"{norm}_order"]
            errors = [row[norm] or np.nan for row in rows]
            axes.plot(sizes, errors, marker, label=f"{norm} norm, order {fitted:.2f}")
        reference_slope(axes, sizes, rows[-1]["l2"] if rows[-1]["l2"] > 0 else 1e-16, -order, "--")
        axes.set(title=f"in {direction}", xlabel=label, ylabel="error (currency)")
        plain_ticks(axes.xaxis, sizes)
        axes.legend()
    save_figure(figure, path)


def draw_paper_convergence(curves: Sequence[Report], path: PathLike) -> None:
    figure = new_figure()
    axes = figure.subplots()
    rhos = list(dict.fromkeys(curve["rho"] for curve in curves))
    for curve in curves:
        k = rhos.index(curve["rho"])
        style = "os^"[k] + ("-" if curve["order"] == 4 else "-.")
        label = f"{_SCHEMES[curve['order']]}, ρ = {curve['rho']:g}"
        axes.loglog(curve["h"], curve["max"], style, color=f"C{k}", fillstyle="none", label=label)
    for order, style in ((2, ":"), (4, "--")):
        least = min(curve["max"][-1] for curve in curves if curve["order"] == order)
        reference_slope(axes, curves[0]["h"], least, order, style)
    axes.set(xlabel="mesh width h (in log-spot and in v/ξ)", ylabel="maximum error (share of the strike)")
    axes.set_title("The paper's put: both schemes at γ = 0.5")
    plain_ticks(axes.xaxis, curves[0]["h"])
    axes.legend(fontsize=9)
    save_figure(figure, path)


def draw_stability(reports: Mapping[str, Report], unit: str, path: PathLike) -> None:
    """One panel for each title. A solve that blew up leaves a gap."""
    figure = new_figure(panels=len(reports))
    for axes, (title, report) in zip(np.atleast_1d(figure.subplots(1, len(reports))), reports.items()):
        exponents = np.ma.masked_invalid(np.log10(np.maximum(report["l2"], 1e-16)))
        filled = axes.contourf(report["ratios"], report["widths"], exponents, levels=10, cmap="viridis")
        if exponents.count():
            axes.contour(filled, colors="white", linewidths=0.5, linestyles="solid")
            figure.colorbar(filled, label=f"log₁₀ of the l2 error ({unit})")
        axes.set(yscale="log", xlabel="mesh ratio γ = Δt / h² (Δt in years)", ylabel="mesh width h (no unit)")
        axes.set_title(title + "\nBlank: the solve blew up" * np.ma.is_masked(exponents), fontsize=10)
        plain_ticks(axes.yaxis, report["widths"])
    save_figure(figure, path)
