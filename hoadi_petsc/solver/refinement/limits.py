"""How far a refinement may go, and what to tell the user when it may not."""

import math
from dataclasses import replace

from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.level import Level

# A level's nodes times steps may be this many times max_nodes^1.5.
_WORK_LIMIT = 12


class Limits:
    def __init__(self, run: Run) -> None:
        self._run = run
        self.max_nodes = run.problem.settings.max_nodes or DEFAULT_MAX_NODES

    def allow(self, level: Level) -> bool:
        """Whether max_nodes does."""
        return max(level.nodes, self._max_nodes_for(level)) <= self.max_nodes

    def objection(self, level: Level) -> str | None:
        """Why this level may not be solved, if it may not. Collective."""
        if level.nodes > self.max_nodes:
            return f"a finer grid would pass max_nodes = {self.max_nodes:,}. Raise it, or ask for a larger tol."
        if self._max_nodes_for(level) > self.max_nodes:
            return (
                f"more refinement would pass the work that max_nodes = {self.max_nodes:,} allows. "
                "Raise it, or ask for a larger tol."
            )
        # The same level may be solved on the wider domain too.
        widest = max(leg.nodes[0] * leg.nodes[1] for leg in self._run.legs(replace(level, extended=True)))
        objection = self._run.objection(widest)
        return objection and f"the next grid's {objection}"

    def what_it_takes(self, done: list[Level], wanted: list[Level]) -> str:
        """For a run that solved `done`, and would reach its tolerance with `wanted` too."""
        more = sum(map(self._run.work, wanted)) / sum(map(self._run.work, done))
        if more > 1e6:
            return "At the rate seen, the tolerance would take over a million times the work."
        max_nodes = max(self._max_nodes_for(wanted[-1]), wanted[-1].nodes)
        raised = f", with max_nodes = {_rounded_up(max_nodes):,}" if max_nodes > self.max_nodes else ""
        return f"At the rate seen, the tolerance would take about {_rounded_up(more):,} times the work{raised}."

    def _max_nodes_for(self, level: Level) -> float:
        return (self._run.work(level) / _WORK_LIMIT) ** (2 / 3)


def _rounded_up(value: float) -> int:
    """To two digits."""
    unit = 10 ** max(math.floor(math.log10(max(value, 1))) - 1, 0)
    return math.ceil(value / unit) * unit
