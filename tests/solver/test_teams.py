"""The plan that shares ranks among a refinement's solves."""

import numpy as np
import pytest

from hoadi_petsc.parallel import layout
from hoadi_petsc.solver.refinement.sequence import LevelSequence
from hoadi_petsc.solver.teams import Prospect, duration, plan_head_start, plan_phases, team_sizes

AMERICAN = LevelSequence(64, 8, 16, 12)


def modelled(level, ranks, steps=None):
    nodes, steps = (level.nx + 1, level.nv + 1), level.total_steps if steps is None else steps
    layouts = {layout.useful_layout(nodes, size, None) for size in team_sizes(ranks)}
    return {px * pv: layout.solve_cost(nodes, (px, pv), steps) for px, pv in layouts}


def prospect_of(level, ranks, chance, done=0):
    steps = range(done, level.total_steps)
    return Prospect(level, chance, steps, modelled(level, ranks, 0), modelled(level, ranks, len(steps)))


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 128, 1000])
def test_each_level_is_solved_once_and_no_later_than_one_after_another(ranks):
    rng = np.random.default_rng(ranks)
    for _ in range(20):
        levels = {LevelSequence(*rng.integers(4, 60, 3).tolist(), 12).level(rng.integers(9)) for _ in range(7)}
        times = {level: modelled(level, ranks) for level in levels}
        phases = plan_phases(times, ranks)
        solved = [level for phase in phases for team in phase for level in team.levels]
        assert len(solved) == len(levels) and set(solved) == levels
        assert all(sum(team.ranks for team in phase) <= ranks for phase in phases)
        assert all(team.ranks in times[level] for phase in phases for team in phase for level in team.levels)
        assert duration(phases) <= sum(min(time.values()) for time in times.values()) * (1 + 1e-12)


def test_many_ranks_take_as_long_as_the_finest_level():
    times = {level: modelled(level, 128) for level in map(AMERICAN.level, range(7))}
    (phase,) = plan_phases(times, 128)
    assert len(phase) > 1 and duration([phase]) == max(min(time.values()) for time in times.values())


@pytest.mark.parametrize("ranks", [2, 3, 7, 128, 1000])
def test_a_head_start_ends_with_its_phase_and_is_never_expected_to_lose(ranks):
    rng, starts = np.random.default_rng(ranks), 0
    for _ in range(40):
        sequence, finest = LevelSequence(*rng.integers(4, 60, 3).tolist(), 12), int(rng.integers(3, 9))
        needed = [sequence.level(finest - back) for back in range(rng.integers(1, 5))]
        later, times = sequence.level(finest + 1), {level: modelled(level, ranks) for level in needed}
        prospect = prospect_of(later, ranks, rng.random(), int(rng.integers(later.total_steps)))
        phases = plan_head_start(times, prospect, ranks)
        whole = [level for phase in phases for team in phase for level in team.levels if not team.pause_of(level)]
        assert sorted(set(whole) - {later}, key=needed.index) == needed and len(set(whole)) == len(whole)
        assert all(sum(team.ranks for team in phase) <= ranks for phase in phases)

        left = len(prospect.steps)
        for team in (team for team in phases[-1] if later in team.levels):
            taken = (team.pause or later.total_steps) - prospect.steps.start
            spent = modelled(later, ranks, taken)[team.ranks] + sum(times[own][team.ranks] for own in team.levels[:-1])
            assert 0 < taken <= left and spent <= duration(phases[-1:]) * (1 + 1e-12)
            left, starts = left - taken - 1, starts + 1  # one step for the rounding
        expected = duration(phases) + (left > 0) * prospect.chance * min(modelled(later, ranks, left).values())
        assert expected <= (duration(plan_phases(times, ranks)) + prospect.time_after(0)) * (1 + 1e-12)
    assert starts > 10


@pytest.mark.parametrize("chance, sizes", [(0.95, [1, 1]), (0.3, [2])])
def test_two_ranks_part_for_a_level_that_is_likely_and_no_other(chance, sizes):
    level, later = AMERICAN.level(4), AMERICAN.level(5)
    (phase,) = plan_head_start({level: modelled(level, 2)}, prospect_of(later, 2, chance), 2)
    assert [team.ranks for team in phase] == sizes


def test_idle_ranks_start_on_a_level_however_unlikely():
    level, later = AMERICAN.level(4), AMERICAN.level(5)
    times = {level: modelled(level, 128)}
    (phase,) = plan_head_start(times, prospect_of(later, 128, 0.01), 128)
    assert phase[-1].levels == (later,) and duration([phase]) == min(times[level].values())
