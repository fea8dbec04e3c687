"""What a pricing run returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hoadi_petsc import printing
from hoadi_petsc.errors import InputError
from hoadi_petsc.exact import implied
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.file import save_surface
from hoadi_petsc.surface.greeks import Greeks
from hoadi_petsc.surface.surface import Surface
from hoadi_petsc.text.output import PathLike


class GridSize(NamedTuple):
    """Intervals in x and v, and time steps, of the finest solve. All zero if none was needed."""

    nx: int
    nv: int
    steps: int


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The same numbers on every rank. On a fixed grid, `error`, `greek_errors` and `converged` are None."""

    price: float
    error: float | None
    converged: bool | None
    greeks: Greeks
    greek_errors: Greeks | None
    implied_vol: float | None
    grid: GridSize
    ranks: int
    seconds: float
    notes: tuple[str, ...]
    problem: Problem = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    # Extrapolating a whole field is left until it is asked for, unless that would be collective.
    _surface: Surface | Callable[[], Surface] | None = field(repr=False)
    # By parameter, if they were asked for.
    sensitivities: dict[str, float] | None = None
    sensitivity_errors: dict[str, float] | None = None
    # The largest over the region, if one was given.
    region_error: float | None = None

    def __post_init__(self) -> None:
        # Only where a volatility is to be expected, so that an ordinary result has no notes.
        note = self.implied_vol_note
        if note and note not in self.notes and not implied.outside_black(self.problem):
            object.__setattr__(self, "notes", (*self.notes, note))

    def __getstate__(self) -> dict[str, Any]:
        # A surface that is still to be made would put the solver's own records into the pickle.
        return vars(self) | {"_surface": self._surface and self.surface}

    @property
    def implied_vol_error(self) -> float | None:
        if self.error is None or self.implied_vol is None:
            return None
        return implied.implied_vol_error(self.problem, self.price, self.error, self.implied_vol)

    @property
    def implied_vol_note(self) -> str | None:
        """Why `implied_vol` is None, if it is."""
        if self.implied_vol is not None:
            return None
        return f"{implied.NO_IMPLIED_VOL}: {implied.outside_black(self.problem) or implied.NO_TIME_VALUE}."

    @property
    def surface(self) -> Surface:
        """The prices on the nodes of the finest solve, spread over the ranks. A refinement's are extrapolated."""
        if self._surface is None:
            raise InputError("there is no surface, because the option is knocked out already and nothing was solved.")
        if isinstance(self._surface, Surface):
            return self._surface
        surface = self._surface()
        object.__setattr__(self, "_surface", surface)
        return surface

    def at(self, spot: Any = None, variance: Any = None, quantity: str = "price", *, time: Any = None) -> Any:
        """The surface's price, its "error" or the Greek named, at points that broadcast together. Collective."""
        return self.surface.at(spot, variance, quantity, time=time)

    def save(self, path: PathLike, force: bool = False) -> None:
        """Write the surface as HDF5. An existing file is replaced only with `force`. Collective."""

        save_surface(path, self.surface, self.to_dict(), force)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        derivatives = {"sensitivities": self.sensitivities, "sensitivity_errors": self.sensitivity_errors}
        return {
            "price": self.price,
            "error": self.error,
            "converged": self.converged,
            "greeks": self.greeks._asdict(),
            "implied_vol": self.implied_vol,
            "grid": self.grid._asdict(),
            "ranks": self.ranks,
            "seconds": self.seconds,
            "problem": self.problem.to_dict(),
            "versions": self.versions,
            "greek_errors": self.greek_errors and self.greek_errors._asdict(),
            "implied_vol_error": self.implied_vol_error,
            "implied_vol_note": self.implied_vol_note,
            "notes": list(self.notes),
            **(derivatives if self.problem.settings.sensitivities else {}),
            "region_error": self.region_error,
        }

    def describe(self) -> str:
        """The text that `hoadi price` prints."""
        rows = self._rows()
        width = max(len(value.lstrip("-")) for _, value, _ in rows) + 1
        indent = max(len(name) for name, _, _ in [*rows, ("implied vol", "", "")]) + 1
        lines = [
            f"{name:{indent}}{'' if value[0] == '-' else ' '}{value}".ljust(indent + width) + f"  {error}"
            for name, value, error in rows
        ]
        return "\n".join(line.rstrip() for line in lines + self._verdict())

    def __repr__(self) -> str:
        return "\n".join([self.describe(), *(f"note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return printing.html_table([("", "value", "error"), *self._rows()], [*self._verdict(), *self.notes])

    def _rows(self) -> list[tuple[str, str, str]]:
        entries = [("price", self.price, self.error)]
        if self.implied_vol is not None:
            entries.append(("implied vol", self.implied_vol, self.implied_vol_error))
        entries += zip(self.greeks._fields, self.greeks, self.greek_errors or [None] * len(self.greeks))
        errors = self.sensitivity_errors or {}
        entries += [(f"d_{name}", value, errors.get(name)) for name, value in (self.sensitivities or {}).items()]
        return [(name, *printing.with_error(value, error)) for name, value, error in entries]

    def _verdict(self) -> list[str]:
        """One line on the solve, or none if nothing was solved."""
        verdicts = {
            None: "fixed grid, error not estimated",
            True: f"within tol {self.problem.tolerance:.3g}",
            False: f"NOT within tol {self.problem.tolerance:.3g}",
        }
        nx, nv, steps = self.grid
        ranks = f"{self.ranks} rank{'s' * (self.ranks > 1)}"
        line = f"{verdicts[self.converged]}; grid {nx}x{nv}, {steps} steps; {ranks}, {self.seconds:.2f} s"
        if region := self.problem.region:
            times = len(self.problem.settings.surface_times or ())
            error = printing.with_error(0.0, self.region_error)[1]
            return [f"over {region}{f', at {times + 1} times' * bool(times)}: {error}", line]
        return [line] if steps else []
