"""On four ranks: a level that starts on one team, pauses and ends on another is the level that one rank solves."""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from support import problem

from hoadi_petsc.discrete.discretisation import Points
from hoadi_petsc.errors import SolveError
from hoadi_petsc.parallel import layout
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver import run as planning
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.checkpoint import resumed as from_file
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.refinement.sequence import LevelSequence
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.teams import Team

WORLD, PATH = MPI.COMM_WORLD, Path(sys.argv[1]) / "run.h5"
layout._WORTHWHILE_SHARE = 100
*SMALL, LATER = map(LevelSequence(12, 6, 4, 12).level, range(4))
STEPS = LATER.total_steps


def start(run, small, teams):
    with patch.object(planning, "plan_head_start", lambda *_: [teams]):
        run.solve([small], LATER, 1.0)


def assert_same(run, alone):
    assert not run.history.paused
    np.testing.assert_allclose(run.history.finished[LATER], alone.finished[LATER], rtol=1e-9, atol=1e-9)
    surface = run.history.kept[LATER]
    share, expected = surface.share, alone.kept[LATER]
    np.testing.assert_allclose(share.values, expected.share.values[share.rows, share.columns], rtol=1e-11, atol=1e-10)
    if expected.boundary:
        np.testing.assert_allclose(surface.boundary.spot, expected.boundary.spot, rtol=1e-7)


def check_moves(case, pauses, points=None):
    def new_run(comm=WORLD, history=None):
        return Run(case, points or Points.of(case), comm, None if points else Monitor(PATH), history)

    single, run = new_run(MPI.COMM_SELF), new_run()
    single.solve([LATER])
    alone = single.history
    # First on the last three ranks, then on the first alone, after a level of its own.
    start(run, SMALL[0], [Team(1, (SMALL[0],), 0), Team(3, (LATER,), 0, pauses[0])])
    assert run.steps_left(LATER).start == pauses[0] and LATER not in run.history.finished
    start(run, SMALL[1], [Team(1, (SMALL[1], LATER), 0, pauses[1])])
    assert run.steps_left(LATER).start == pauses[1]
    if not points:
        run.save()
        resumed = new_run(history=from_file(PATH, WORLD, True)[0])
        assert resumed.steps_left(LATER).start == pauses[1]
        resumed.solve([LATER])
        assert_same(resumed, alone)
        WORLD.Barrier()
        if WORLD.rank == 0:
            PATH.unlink()  # the run itself must not need it
    run.solve([LATER])
    assert_same(run, alone)


check_moves(problem(exercise="american", payoff="call", cash_dividends=[[0.2, 8]]), (1, STEPS - 1))
check_moves(
    problem(knock="in", lower_barrier=85, jump_intensity=1, jump_mean=-0.2, jump_std=0.3), (STEPS + 1, STEPS + 9)
)
# The first maturity is read off before either pause, and the second between them.
put = problem(rate=0.0)
maturities = put.option.maturity * np.array([0.2, 0.7, 1])
check_moves(put, (STEPS // 2, STEPS - 2), Points(*np.outer([95, put.model.v0, 1e-4], np.ones(3)), maturities))

# One that is not needed leaves no field behind: paused, finished, or from a checkpoint.
for pause in (5, None):
    run = Run(put, Points.of(put), WORLD, Monitor(PATH))
    with patch.object(run.monitor.progress, "advance") as advance:
        start(run, SMALL[0], [Team(1, (SMALL[0], LATER), 0, pause)])
    assert WORLD.bcast(sum(call.args[0] for call in advance.call_args_list)) == pytest.approx(run.work(SMALL[0]))
    run.save()
    for history in (run.history, from_file(PATH, WORLD, True)[0]):
        assert LATER in {*history.paused, *history.kept}
        history.drop_fields([LATER])
        assert {*history.paused, *history.kept} == {SMALL[0]}


def failing(solve, *others, solve_level=planning.solve_level):
    if solve.level == LATER:
        raise SolveError("planted")
    return solve_level(solve, *others)


with patch.object(planning, "solve_level", failing):
    run = Run(put, Points.of(put), WORLD)
    start(run, SMALL[0], [Team(1, (SMALL[0],), 0), Team(2, (LATER,), 0, 5)])
    assert list(run.history.finished) == SMALL[:1]
    with pytest.raises(SolveError, match="planted"):
        run.solve([LATER])

# Left to its own plans, a refinement makes use of head starts, and the same ones each time.
if (pair := WORLD.Split(WORLD.rank if WORLD.rank > 1 else 0)).size == 2:
    layout._WORTHWHILE_SHARE, case = 4000, problem(exercise="american", tol=1e-4)
    with patch.object(planning, "solve_level", wraps=planning.solve_level) as solves:
        first, again = (price_problem(case, pair) for _ in range(2))
    assert pair.allreduce(sum(call.args[2] is not None for call in solves.call_args_list)) >= 2
    assert (first.price, first.error, first.greeks) == (again.price, again.error, again.greeks)
    alone = price_problem(case, MPI.COMM_SELF)
    assert first.grid == alone.grid and abs(first.price - alone.price) < 1e-11
