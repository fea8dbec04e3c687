"""Numbers and tables as short text, for a terminal or a notebook."""

import html
import math
from collections.abc import Sequence


def table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
    return "\n".join(line.rstrip() for line in lines)


def with_error(value: float, error: float | None) -> tuple[str, str]:
    """A value cut to the digits that its error leaves, and that error, rounded up."""
    if not error:
        return f"{value:.9g}", ""
    if not math.isfinite(error):
        return f"{value:.1g}", "+/- unknown"
    error = max(error, 1e-15 * abs(value), 1e-15)
    exponent = math.floor(math.log10(error))
    # An error that starts with 1 or 2 keeps a second digit, or rounding would double it.
    place = exponent - (error < 3 * 10.0**exponent)
    rounded_up = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}", f"+/- {rounded_up:.{exponent - place}e}"


def html_table(rows: Sequence[Sequence[object]], caption: Sequence[str]) -> str:
    """The first row is the header. The caption's lines stand below."""
    lines = (
        "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows)
    )
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{body}</table><p>{'<br>'.join(map(html.escape, caption))}</p>"
