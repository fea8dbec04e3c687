"""The plot of parallel efficiency."""

from collections.abc import Mapping, Sequence

from hoadi_petsc.studies.scaling import Record
from hoadi_petsc.text.figures import new_figure, plain_ticks, save_figure
from hoadi_petsc.text.output import PathLike


def draw_efficiency(series: Mapping[str, Sequence[Record]], forecast: Sequence[Record], path: PathLike) -> None:
    figure = new_figure()
    axes = figure.subplots()
    predicted = {
        f"{mode}: forecast, not measured": [r for r in forecast if r["mode"] == mode] for mode in ("strong", "weak")
    }
    for curves, style in ((series, "o-"), (predicted, "x--")):
        for name, rows in curves.items():
            if rows:
                axes.plot(
                    [row["ranks"] for row in rows],
                    [100 * row["efficiency"] for row in rows],
                    style,
                    label=name,
                )
    measured = [row for rows in series.values() for row in rows]
    if crowded := [row for row in measured if row["ranks"] > row["cores"]]:
        points = zip(*((row["ranks"], 100 * row["efficiency"]) for row in crowded))
        axes.plot(*points, "o", color="red", fillstyle="none", markersize=12, label="more ranks than cores")
    axes.axhline(100, color="0.4", linestyle=":", label="ideal")
    axes.set(xscale="log", xlabel="ranks", ylabel="parallel efficiency (%)", title="Scaling of one time step")
    axes.set_ylim(bottom=0)
    plain_ticks(axes.xaxis, sorted({row["ranks"] for row in (*measured, *forecast)}))
    axes.legend(fontsize=9)
    save_figure(figure, path)
