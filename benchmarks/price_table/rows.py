"""From a family to its rows of the table."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from pathlib import Path

import hoadi_petsc as hp
from hoadi_petsc.printing import with_error
from price_table.family import Family
from price_table.routes import Prices

COLUMNS = """
    id reference reference_error model payoff exercise spot strike maturity rate dividend v0 kappa theta xi rho
    lower_barrier upper_barrier knock rebate exercise_times barrier_times cash_dividends proportional_dividends
    jump_intensity jump_mean jump_std leverage tol route route_value route_error published source
""".split()  # noqa: SIM905
_DEFAULTS = {"exercise": "european", "dividend": 0}


class Failure(Exception):
    """A row that must not be published."""


class Store:
    """Keeps each finished computation in a file, named after all that went into it."""

    def __init__(self, folder: Path, resume: bool) -> None:
        self._folder, self._resume = folder, resume
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, inputs: object, compute: Callable[[], Prices]) -> tuple[Prices, float]:
        """The prices, and the processor's seconds that they took."""
        path = self._folder / f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]}.json"
        if not (self._resume and path.exists()):
            start = time.process_time()
            path.write_text(json.dumps([compute(), time.process_time() - start]))
        return json.loads(path.read_text())


def rows_of(family: Family, store: Store) -> list[dict[str, str]]:
    rows = family.rows()
    cells = [{name: _cell(value) for name, value in (_DEFAULTS | row).items()} for row in rows]
    problems = [{name: value for name, value in row.items() if name != "tol"} for row in rows]
    ours, our_seconds = store.get(cells, lambda: _priced(cells))
    theirs, their_seconds = store.get((family.route, problems), lambda: family.route(problems))
    print(f"{family.name}: {our_seconds:.1f} s, and {their_seconds:.1f} s by the {family.route.name}", flush=True)
    return [
        {"id": name, "route": family.route.name}
        | cells[place]
        | stated(name, rows[place]["tol"], *ours[place], *theirs[place])
        | _published(family, place)
        for place, name in enumerate(family.ids())
    ]


def stated(name: str, tol: float, price: float, estimate: float, other: float, other_error: float) -> dict[str, str]:
    """The row's price and errors, as printed. Its error is no smaller than what either route claims, or their gap."""
    if route_is_missing := math.isnan(other_error):
        other, other_error = price, 0.0
    if not abs(price - other) <= estimate + other_error:
        raise Failure(f"{name}: {price!r} +/- {estimate:.1e}, but its route gives {other!r} +/- {other_error:.1e}")
    error = max(tol, other_error, abs(price - other))
    while True:
        reference, shown = with_error(price, error)
        error = float(shown.removeprefix("+/- "))
        # Rounding moves the price, and the error must still cover it.
        needed = max(abs(float(reference) - price) + estimate, abs(float(reference) - other))
        if needed <= error:
            break
        error = needed
    if route_is_missing:
        return {"reference": reference, "reference_error": _short(error)}
    decimals = len(reference.partition(".")[2]) + 1
    return {
        "reference": reference,
        "reference_error": _short(error),
        "route_value": f"{other:.{decimals}f}",
        "route_error": _short(float(with_error(0, max(other_error, 1e-15))[1].removeprefix("+/- "))),
    }


def _short(error: float) -> str:
    exponent = math.floor(math.log10(error) + 1e-9)
    return f"{error / 10.0**exponent:.2g}e{exponent}"


def _cell(value: object) -> str:
    if isinstance(value, list) and not isinstance(value[0], list):
        return " ".join(map(str, value))
    return str(value)


def _priced(cells: list[dict[str, str]]) -> Prices:
    book = hp.price_book(cells)
    for status in set(book["status"]) - {"ok"}:
        raise Failure(status)
    return list(zip(book["price"].tolist(), book["error"].tolist()))


def _published(family: Family, place: int) -> dict[str, str]:
    figures = {source: text.split()[place] for source, text in family.published.items() if text.split()[place] != "-"}
    return {"published": "; ".join(figures.values()), "source": "; ".join(figures)}
