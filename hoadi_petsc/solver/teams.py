"""Sharing the ranks among the solves of a run. Every rank makes the same plan.

Solves run in phases. In a phase, teams of ranks work side by side, each through its own list.

A refinement's levels grow so fast that the finest outlasts all others together, and a grid that is spread over
ranks gains less than they do on separate grids. So it gets a head start on a few ranks while the rest solve the
coarser levels, and only then takes all.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel import capacity, layout
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem

Times = Mapping[Level, Mapping[int, float]]  # of each level, on each number of ranks that it can use
_DEADLINES_TRIED = 8


# Asking the system for its free memory takes as long as a small solve, which needs fewer bytes than this.
_SURELY_FREE = 17e6


class Resources:
    """What a run's ranks and their memory can do for a grid. Methods that may ask about memory are collective.

    With `ranks`, it stands for that many ranks of a job to come, whose memory is taken to be enough.
    """

    def __init__(self, comm: Comm, problem: Problem, ranks: int | None = None) -> None:
        self._comm, self._problem, self._settings = comm, problem, problem.settings
        self._ranks, self._has_jumps = ranks or comm.size, bool(problem.model.jumps)
        layout.check_rank_count(problem.settings.layout, self._ranks)
        if ranks:
            self._free_bytes = math.inf

    @cached_property
    def _free_bytes(self) -> float:
        return capacity.free_bytes(self._comm)

    def objection(self, nodes: int, rows: int, ranks: int | None = None) -> str | None:
        """Why a grid of so many nodes and rows does not fit on that many ranks, or on all, if it does not."""
        grid = nodes, rows, ranks or self._ranks
        if capacity.bytes_needed(self._problem, nodes, rows, 1) <= _SURELY_FREE:
            return None
        objection = capacity.index_objection(nodes, ranks or self._ranks)
        return objection or capacity.memory_objection(self._problem, *grid, self._free_bytes)

    def require_room(self, level: Level) -> None:
        """Refuse a level that the memory, the indices or the ranks cannot take, before any work."""
        if objection := self.objection(level.nodes, level.nv + 1):
            raise InputError(f"the grid {level.nx}x{level.nv} is too large: its {objection}")
        if self._settings.grid:
            self.layout((level.nx + 1, level.nv + 1), self._ranks)

    def layout(self, nodes: Pair, ranks: int) -> Pair:
        choose = layout.full_layout if self._settings.grid else layout.useful_layout
        return choose(nodes, ranks, self._settings.layout, self._has_jumps)

    def times(self, nodes: Pair, steps: int) -> dict[int, float]:
        """A model of a solve's time, on each number of ranks that it can use and that has the memory for it."""
        ranks, settings = self._ranks, self._settings
        times: dict[int, float] = {}
        for size in [ranks] if settings.grid or settings.layout else reversed(team_sizes(ranks)):
            px, pv = self.layout(nodes, size)
            if not (times and self.objection(nodes[0] * nodes[1], nodes[1], px * pv)):
                times[px * pv] = layout.solve_cost(nodes, (px, pv), steps, self._has_jumps)
        return times


class Team(NamedTuple):
    ranks: int
    levels: tuple[Level, ...]
    time: float
    pause: int | None = None  # the step at which the last level pauses, if it is a head start

    def pause_of(self, level: Level) -> int | None:
        return self.pause if level == self.levels[-1] else None


class Prospect(NamedTuple):
    """A level that may be needed later. Its times are by the number of ranks."""

    level: Level
    chance: float
    steps: range  # those still to take
    set_up: Mapping[int, float]
    whole: Mapping[int, float]

    def time_after(self, share: float) -> float:
        """To be expected, on the best team, once this share of the steps is done."""
        if share >= 1:
            return 0.0
        return self.chance * min(time - share * (time - self.set_up[size]) for size, time in self.whole.items())


def team_sizes(ranks: int) -> list[int]:
    """Those worth trying: 1, 2, 3, 4, 6, 8, 12, ..., which lay out well, and all."""
    return sorted({ranks, *(size for power in range(21) for size in (1 << power, 3 << power) if size < ranks)})


def plan_phases(times: Times, ranks: int) -> list[list[Team]]:
    """The longest solves get a phase each, as long as that is faster. The rest share one, which comes first."""
    if ranks == 1:
        return [[Team(1, tuple(times), sum(time[1] for time in times.values()))]]
    alone = sorted((_fastest(level, time) for level, time in times.items()), key=lambda team: -team.time)
    plans = [[[team] for team in reversed(alone)]]
    for count in range(len(alone) - 1):
        if shared := _side_by_side({team.levels[0]: times[team.levels[0]] for team in alone[count:]}, ranks):
            plans.append([shared, *([team] for team in reversed(alone[:count]))])
    return min(plans, key=duration)


def duration(phases: list[list[Team]]) -> float:
    return sum(max(team.time for team in phase) for phase in phases)


def plan_head_start(times: Times, prospect: Prospect, ranks: int) -> list[list[Team]]:
    """As `plan_phases`, but a team of the last phase may start on the prospect, if that shortens the time expected.

    The team either has time to spare, or is made for the purpose. It ends with the phase, by the model of the times:
    a clock would fit better, but the rounding would then differ from run to run.
    """
    plain = plan_phases(times, ranks)
    candidates = [(plain, index) for index, team in enumerate(plain[-1]) if team.ranks in prospect.whole]
    for size in prospect.whole:
        on_fewer = {level: {n: time[n] for n in time if n <= ranks - size} for level, time in times.items()}
        if all(on_fewer.values()):
            *before, last = plan_phases(on_fewer, ranks - size)
            candidates.append(([*before, [*last, Team(size, (), 0.0)]], len(last)))

    plans = [(duration(plain) + prospect.time_after(0), plain)]
    for (*before, last), index in candidates:
        team, span = last[index], duration([last])
        set_up, whole = prospect.set_up[team.ranks], prospect.whole[team.ranks]
        share = (span - team.time - set_up) / (whole - set_up)
        if (taken := int(share * len(prospect.steps))) > 0:
            pause = prospect.steps[taken] if share < 1 else None
            team = Team(team.ranks, (*team.levels, prospect.level), min(span, team.time + whole), pause)
            phases = [*before, [*last[:index], team, *last[index + 1 :]]]
            plans.append((duration(phases) + prospect.time_after(share), phases))
    return min(plans, key=lambda plan: plan[0])[1]


def _fastest(level: Level, time: Mapping[int, float]) -> Team:
    ranks = min(time, key=time.__getitem__)
    return Team(ranks, (level,), time[ranks])


def _side_by_side(times: Times, ranks: int) -> list[Team] | None:
    """The teams for about the earliest deadline that these ranks can meet, by bisection."""
    early, late = max(min(time.values()) for time in times.values()), sum(max(time.values()) for time in times.values())
    deadline, best = early, None
    for _ in range(_DEADLINES_TRIED):
        teams = _meeting(deadline, times)
        if sum(team.ranks for team in teams) > ranks:
            early = deadline
        elif deadline == early:
            return teams
        else:
            late, best = deadline, teams
        deadline = (early * late) ** 0.5
    return best


def _meeting(deadline: float, times: Times) -> list[Team]:
    """Each level gets the fewest ranks that meet the deadline, and joins the first such team with time for it."""
    teams: list[Team] = []
    for level, time in times.items():
        size = min(size for size in time if time[size] <= deadline)
        for index, team in enumerate(teams):
            if team.ranks == size and team.time + time[size] <= deadline:
                teams[index] = Team(size, (*team.levels, level), team.time + time[size])
                break
        else:
            teams.append(Team(size, (level,), time[size]))
    return teams
