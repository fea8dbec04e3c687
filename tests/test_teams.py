"""The plan that shares ranks among a refinement's solves."""

import numpy as np
import pytest

from hoadi_petsc.parallel import layout
from hoadi_petsc.solver.refinement.sequence import LevelSequence
from hoadi_petsc.solver.teams import plan_waves, team_sizes


def duration(waves):
    return sum(max(team.time for team in wave) for wave in waves)


def modelled(level, ranks):
    nodes = (level.nx + 1, level.nv + 1)
    layouts = {layout.useful_layout(nodes, size, None) for size in team_sizes(ranks)}
    return {px * pv: layout.solve_cost(nodes, (px, pv), level.total_steps) for px, pv in layouts}


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 128, 1000])
def test_each_level_is_solved_once_and_no_later_than_one_after_another(ranks):
    rng = np.random.default_rng(ranks)
    for _ in range(20):
        levels = {LevelSequence(*rng.integers(4, 60, 3).tolist(), 12).level(rng.integers(9)) for _ in range(7)}
        times = {level: modelled(level, ranks) for level in levels}
        waves = plan_waves(times, ranks)
        solved = [level for wave in waves for team in wave for level in team.levels]
        assert len(solved) == len(levels) and set(solved) == levels
        assert all(sum(team.ranks for team in wave) <= ranks for wave in waves)
        assert all(team.ranks in times[level] for wave in waves for team in wave for level in team.levels)
        assert duration(waves) <= sum(min(time.values()) for time in times.values()) * (1 + 1e-12)


def test_many_ranks_take_as_long_as_the_finest_level():
    times = {level: modelled(level, 128) for level in map(LevelSequence(64, 8, 16, 12).level, range(7))}
    (wave,) = plan_waves(times, 128)
    assert len(wave) > 1 and duration([wave]) == max(min(time.values()) for time in times.values())
