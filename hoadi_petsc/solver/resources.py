"""What a run's ranks and their memory can do for a grid. Every rank reaches the same verdict."""

from functools import cached_property

from hoadi_petsc.parallel import layout
from hoadi_petsc.parallel.capacity import Capacity, capacity
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.settings import Settings
from hoadi_petsc.solver.teams import team_sizes

# Asking the system for its free memory takes as long as a small solve.
_SURELY_FITS = 50_000


class Resources:
    """Methods that may ask about memory are collective."""

    def __init__(self, comm: Comm, settings: Settings) -> None:
        layout.check_rank_count(settings.layout, comm.size)
        self._comm, self._settings = comm, settings

    @cached_property
    def _capacity(self) -> Capacity:
        return capacity(self._comm, self._settings.solver)

    def objection(self, nodes: int) -> str | None:
        """Why a grid of this many nodes does not fit, if it does not."""
        return self._capacity.objection(nodes) if nodes > _SURELY_FITS else None

    def layout(self, nodes: Pair, ranks: int) -> Pair:
        settings = self._settings
        return (layout.full_layout if settings.grid else layout.useful_layout)(nodes, ranks, settings.layout)

    def times(self, nodes: Pair, steps: int) -> dict[int, float]:
        """A model of a solve's time, on each number of ranks that it can use and that has the memory for it."""
        ranks, settings = self._comm.size, self._settings
        times: dict[int, float] = {}
        for size in [ranks] if settings.grid or settings.layout else reversed(team_sizes(ranks)):
            px, pv = self.layout(nodes, size)
            if not (times and self.objection(nodes[0] * nodes[1] * ranks // (px * pv))):
                times[px * pv] = layout.solve_cost(nodes, (px, pv), steps)
        return times
