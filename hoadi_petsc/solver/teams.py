"""Sharing the ranks among solves that do not depend on each other. Every rank makes the same plan.

Solves run in waves. In a wave, teams of ranks work side by side, each through its own list.
"""

from collections.abc import Mapping
from typing import NamedTuple

from hoadi_petsc.solver.single.level import Level

Times = Mapping[Level, Mapping[int, float]]  # of each level, on each number of ranks that it can use
_DEADLINES_TRIED = 8


class Team(NamedTuple):
    ranks: int
    levels: tuple[Level, ...]
    time: float


def team_sizes(ranks: int) -> list[int]:
    """Those worth trying: 1, 2, 3, 4, 6, 8, 12, ..., which lay out well, and all."""
    return sorted({ranks, *(size for power in range(21) for size in (1 << power, 3 << power) if size < ranks)})


def plan_waves(times: Times, ranks: int) -> list[list[Team]]:
    """The longest solves get a wave each, as long as that is faster. The rest share one, which comes first."""
    if ranks == 1:
        return [[Team(1, tuple(times), sum(time[1] for time in times.values()))]]
    alone = sorted((_fastest(level, time) for level, time in times.items()), key=lambda team: -team.time)
    plans = [[[team] for team in reversed(alone)]]
    for count in range(len(alone) - 1):
        if shared := _side_by_side({team.levels[0]: times[team.levels[0]] for team in alone[count:]}, ranks):
            plans.append([shared, *([team] for team in reversed(alone[:count]))])
    return min(plans, key=lambda waves: sum(max(team.time for team in wave) for wave in waves))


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
