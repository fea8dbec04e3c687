"""Accuracy and method."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.vocabulary import REFINEMENT_TERMS
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar

SOLVERS = ("line", "mumps")
MESHES = ("stretched", "uniform")
# The paper's 1/2 grows under convection; this value does not.
DEFAULT_PHI = 0.5 + math.sqrt(3) / 6
# Ends a hopeless refinement within about two minutes on one core.
DEFAULT_MAX_NODES = 600_000
MAX_STEPS = 10**9
# Extrapolation across a boundary takes six nodes, and must not reach the other boundary.
MIN_INTERVALS = 6
# The smallest grid that can be halved twice, which an error estimate needs.
MIN_MAX_NODES = (4 * MIN_INTERVALS + 1) ** 2
MAX_SURFACE_TIMES = 1000


@dataclass(frozen=True)
class Settings:
    """Either `tol` with `max_nodes`, or `grid` with `steps`; with neither, the default tolerance.

    The `Problem` chooses the steps of a grid that has none, since they depend on the contract's dates.
    `x_range` bounds log(spot / strike) and `v_range` the variance. `smoothing` is of the payoff, and
    `damping` of the first step; they can be switched off to study the bare scheme. `surface_times` are in
    years from today, which is always kept. With `region_spots` or `region_variances`, `tol` holds all over that
    rectangle, at all those times.
    """

    tol: float | None = None
    max_nodes: int | None = None
    grid: tuple[int, int] | None = None
    steps: int | None = None
    solver: str = "line"
    order: int = 4
    phi: float = DEFAULT_PHI
    mesh: str = "stretched"
    x_range: tuple[float, float] | None = None
    v_range: tuple[float, float] | None = None
    layout: tuple[int, int] | None = None
    smoothing: bool = True
    damping: bool = True
    sensitivities: bool | None = None
    surface_times: tuple[float, ...] | None = None
    region_spots: tuple[float, float] | None = None
    region_variances: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        checks.assign(
            self,
            solver=checks.choice("solver", self.solver, SOLVERS),
            order=checks.whole("order", self.order, 0),
            phi=checks.positive("phi", self.phi, high=10),
            mesh=checks.choice("mesh", self.mesh, MESHES),
            x_range=_interval("x_range", self.x_range, -200, 200),
            v_range=_interval("v_range", self.v_range, 0, 1e12),
            grid=whole_pair("grid", self.grid, "400x200", MIN_INTERVALS),
            layout=whole_pair("layout", self.layout, "2x4", 1),
            smoothing=checks.switch("smoothing", self.smoothing),
            damping=checks.switch("damping", self.damping),
            sensitivities=checks.switch("sensitivities", self.sensitivities is not None and self.sensitivities) or None,
            surface_times=later_times(self.surface_times, Calendar()),
            region_spots=_extent("region_spots", self.region_spots, checks.positive),
            region_variances=_extent(
                "region_variances", self.region_variances, partial(checks.number, low=0, high=1e4)
            ),
        )
        if self.order not in (2, 4):
            raise InputError(f"order must be 4, or 2 for the standard scheme, but is {self.order}.")
        if self.mesh == "uniform" and self.v_range and self.v_range[0] == 0:
            raise InputError(
                "the uniform mesh needs a v_range that starts above zero. "
                "Raise its lower end, or use the stretched mesh."
            )
        self._check_accuracy()

    def _check_accuracy(self) -> None:
        if self.grid is None:
            if self.steps is not None:
                raise InputError("steps needs a grid. Add one, such as 400x200, or ask for a tol instead.")
            if self.tol is not None:
                checks.assign(self, tol=checks.positive("tol", self.tol))
            if self.max_nodes is not None:
                checks.assign(self, max_nodes=checks.whole("max_nodes", self.max_nodes, MIN_MAX_NODES))
            return
        for name in REFINEMENT_TERMS:
            if getattr(self, name) is not None:
                raise InputError(f"{name} is for refinement, and grid fixes the mesh. Give one of the two.")
        if self.steps is not None:
            checks.assign(self, steps=checks.whole("steps", self.steps, 1, MAX_STEPS))

    @property
    def pins_domain(self) -> bool:
        """Whether the user, not the model's tails, decides where the mesh ends."""
        return self.mesh == "uniform" or self.x_range is not None or self.v_range is not None


def whole_pair(name: str, value: Any, example: str, least: int) -> tuple[int, int] | None:
    """Two whole numbers, from a pair or from text such as '400x200'."""
    if value is None:
        return None
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d{1,30})\s*[xX×*]\s*(\d{1,30})\s*", value)):
        value = [int(part) for part in match.groups()]
    first, second = (
        checks.whole(f"each number of {name}", part, least) for part in checks.sequence(name, value, example, length=2)
    )
    return first, second


def later_times(value: Any, calendar: Calendar) -> tuple[float, ...] | None:
    """The `surface_times` in years, rising and without today. None if that leaves none."""
    if checks.is_missing(value):
        return None
    is_one = isinstance(value, str) or not hasattr(value, "__iter__") or getattr(value, "shape", None) == ()
    given, label = [value] if is_one else list(value), "each of surface_times"
    if len(given) > MAX_SURFACE_TIMES:
        raise InputError(f"there are {len(given):,} surface_times; the limit is {MAX_SURFACE_TIMES:,}. Keep fewer.")
    return tuple(sorted({checks.number(label, calendar.years(label, time), 0) for time in given} - {0.0})) or None


def _extent(name: str, value: Any, check: Callable[[str, Any], float]) -> tuple[float, float] | None:
    """The two ends may be equal."""
    if checks.is_missing(value):
        return None
    low, high = (check(f"each end of {name}", end) for end in checks.sequence(name, value, "[low, high]", length=2))
    if high < low:
        raise InputError(f"{name} must run from low to high, but is [{low:g}, {high:g}].")
    return low, high


def _interval(name: str, value: Any, least: float, most: float) -> tuple[float, float] | None:
    if value is None:
        return None
    ends = checks.sequence(name, value, "[low, high]", length=2)
    low, high = (checks.number(f"each end of {name}", end, least, most) for end in ends)
    if high - low < 1e-9:
        raise InputError(f"{name} must run from low to high, but is [{low:g}, {high:g}].")
    return low, high
