"""What a pricing run returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.output import PathLike
from hoadi_petsc.files.stored.surface_file import save_surface
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.surface.greeks import Greeks
from hoadi_petsc.surface.surface import Surface


class GridSize(NamedTuple):
    """Intervals in x and v, and time steps, of the finest solve. All zero if none was needed."""

    nx: int
    nv: int
    steps: int


@dataclass(frozen=True, eq=False)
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

    @property
    def surface(self) -> Surface:
        """Today's prices on the nodes of the finest solve, spread over the ranks. A refinement's are extrapolated."""
        if self._surface is None:
            raise InputError("there is no surface, because the option is knocked out already and nothing was solved.")
        if isinstance(self._surface, Surface):
            return self._surface
        surface = self._surface()
        object.__setattr__(self, "_surface", surface)
        return surface

    def at(self, spot: Any = None, variance: Any = None, quantity: str = "price") -> Any:
        """The surface's price, its "error" or the Greek named, at points that broadcast together. Collective."""
        return self.surface.at(spot, variance, quantity)

    def save(self, path: PathLike, force: bool = False) -> None:
        """Write the surface as HDF5. An existing file is replaced only with `force`. Collective."""

        save_surface(path, self.surface, self.to_dict(), force)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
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
        }
