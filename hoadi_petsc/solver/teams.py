"""Sharing the ranks among solves that do not depend on each other. Every rank makes the same plan.

Solves run in waves. In a wave, teams of ranks work side by side, each through its own list.

A refinement's levels grow so fast that the finest outlasts all others together, and a grid that is spread over
ranks gains less than they do on separate grids. So it gets a head start on a few ranks while the rest solve the
coarser levels, and only then takes all.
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


def plan_waves(times: Times, ranks: int) -> list[list[Team]]:
    """The longest solves get a wave each, as long as that is faster. The rest share one, which comes first."""
    if ranks == 1:
        return [[Team(1, tuple(times), sum(time[1] for time in times.values()))]]
    alone = sorted((_fastest(level, time) for level, time in times.items()), key=lambda team: -team.time)
    plans = [[[team] for team in reversed(alone)]]
    for count in range(len(alone) - 1):
        if shared := _side_by_side({team.levels[0]: times[team.levels[0]] for team in alone[count:]}, ranks):
            plans.append([shared, *([team] for team in reversed(alone[:count]))])
    return min(plans, key=duration)


def duration(waves: list[list[Team]]) -> float:
    return sum(max(team.time for team in wave) for wave in waves)


def plan_head_start(times: Times, prospect: Prospect, ranks: int) -> list[list[Team]]:
    """As `plan_waves`, but a team of the last wave may start on the prospect, if that shortens the time expected.

    The team either has time to spare, or is made for the purpose. It ends with the wave, by the model of the times:
    a clock would fit better, but the rounding would then differ from run to run.
    """
    plain = plan_waves(times, ranks)
    candidates = [(plain, index) for index, team in enumerate(plain[-1]) if team.ranks in prospect.whole]
    for size in prospect.whole:
        on_fewer = {level: {n: time[n] for n in time if n <= ranks - size} for level, time in times.items()}
        if all(on_fewer.values()):
            *before, last = plan_waves(on_fewer, ranks - size)
            candidates.append(([*before, [*last, Team(size, (), 0.0)]], len(last)))

    plans = [(duration(plain) + prospect.time_after(0), plain)]
    for (*before, last), index in candidates:
        team, span = last[index], duration([last])
        set_up, whole = prospect.set_up[team.ranks], prospect.whole[team.ranks]
        share = (span - team.time - set_up) / (whole - set_up)
        if (taken := int(share * len(prospect.steps))) > 0:
            pause = prospect.steps[taken] if share < 1 else None
            team = Team(team.ranks, (*team.levels, prospect.level), min(span, team.time + whole), pause)
            waves = [*before, [*last[:index], team, *last[index + 1 :]]]
            plans.append((duration(waves) + prospect.time_after(share), waves))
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
