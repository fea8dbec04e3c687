"""Matplotlib, which is optional, and saving what it draws."""

import importlib.util
import io
from pathlib import Path
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.output import PathLike, whole_file

_FORMATS = ("png", "pdf", "svg")


def can_draw() -> bool:
    try:
        return importlib.util.find_spec("matplotlib") is not None
    except ImportError:
        return False


def check_drawable(path: PathLike) -> None:
    if not can_draw():
        raise InputError("plots need Matplotlib. Install it with: pip install matplotlib")
    if Path(path).suffix.lower()[1:] not in _FORMATS:
        raise InputError(f"cannot draw to '{path}'. Give a name that ends in .{', .'.join(_FORMATS)}.")


def new_figure(panels: int = 1) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(0.8 + 5.6 * panels, 4.8), layout="constrained")


def save_figure(figure: Any, path: PathLike) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix.lower()[1:], dpi=110)
    with whole_file(path) as draft:
        draft.write(picture.getbuffer())


def plain_ticks(axis: Any, values: Any) -> None:
    """Label a logarithmic axis at the values measured."""
    axis.set_ticks(list(values), labels=[f"{value:.3g}" if value < 1000 else f"{value:.0f}" for value in values])
    axis.set_ticks([], minor=True)


def reference_slope(axes: Any, sizes: Any, finest_error: float, order: float, style: str) -> None:
    """A line of error proportional to size^order, a little below the last point."""
    errors = [0.3 * finest_error * (size / sizes[-1]) ** order for size in sizes]
    axes.loglog(sizes, errors, style, color="0.4", linewidth=1, label=f"order {abs(order):g}")
