"""A run solves each level of one problem once, on teams of its ranks, and remembers what came out."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, repeat
from typing import NamedTuple

from hoadi_petsc.discrete.discretisation import Discretiser, Level, Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError
from hoadi_petsc.parallel.implicit import require_solver
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.checkpoint import Checkpoint
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.single.solve import BlowUp, March, Solve, Solved, State, no_samples, solve_level
from hoadi_petsc.solver.teams import Prospect, Resources, Team, plan_head_start, plan_phases
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface

Outcome = Solved | State | HoadiError


class Run:
    """All methods that may solve are collective. What is solved stands in `history`."""

    def __init__(
        self,
        problem: Problem,
        points: Points,
        comm: Comm,
        monitor: Monitor | None = None,
        history: Checkpoint | None = None,
    ) -> None:
        require_solver(problem.settings.solver)
        self.problem, self.points, self.comm, self.monitor = problem, points, comm, monitor or Monitor()
        self.resources, self.discretisation = Resources(comm, problem), Discretiser(problem, points)
        self.history = history or Checkpoint(problem)
        self.blow_ups: dict[Level, BlowUp] = {}

    def work(self, level: Level) -> int:
        """Nodes times steps. A knock-in marches two fields."""
        return level.nodes * level.total_steps * (1 + (self.problem.option.knock == "in"))

    def announce(self, label: str, levels: Iterable[Level]) -> None:
        """Tell the progress bar what is still to come: those of these levels that are not solved yet."""
        self.monitor.progress.replan(
            label, sum(self.work(level) for level in levels if level not in self.history.finished)
        )

    def solve(self, levels: Iterable[Level], later: Level | None = None, chance: float = 0.0) -> None:
        """Those not solved yet, side by side where that is faster.

        The level `later` will be needed with that chance, and gets a head start meanwhile if that pays.
        """
        wanted = [level for level in levels if level not in self.history.finished]
        if not wanted:
            return
        ranks = self.comm.size
        times = {level: self._times(level) if ranks > 1 else {1: self.work(level)} for level in wanted}
        if later and chance and later not in self.history.finished and (steps := self.steps_left(later)):
            prospect = Prospect(later, chance, steps, self.resources.times(self.nodes(later), 0), self._times(later))
            phases = plan_head_start(times, prospect, ranks)
        else:
            phases = plan_phases(times, ranks)
        for teams in phases:
            _Phase(self, teams, later).solve()

    def samples(self, level: Level) -> Array:
        """[point, quantity], NaN if the solve blew up. Its field is kept until `history` is told to drop it."""
        self.solve([level])
        return self.history.finished[level]

    def surface(self, level: Level) -> Surface:
        """The level's field. One that was dropped is solved again."""
        if level not in self.history.kept:
            self.history.finished.pop(level, None)
            self.solve([level])
        if level in self.blow_ups:
            raise self.blow_ups[level]
        return self.history.kept[level]

    def take_surface(self, level: Level) -> Surface:
        """The same, which is then no longer kept."""
        self.surface(level)
        return self.history.kept.pop(level)

    def new_solve(self, level: Level, team: Comm, layout: Pair) -> March:
        return Solve(level, self.discretisation(level), self.points, team, layout)

    def save(self, running: Sequence[State] = ()) -> None:
        assert self.monitor.path is not None
        self.history.write(self.monitor.path, self.comm, running)

    def steps_left(self, level: Level) -> range:
        discretisation, state = self.discretisation(level.unbumped), self.history.paused.get(level)
        done = state.steps_done(discretisation) if state and state.fits(discretisation) else 0
        return range(done, sum(leg.steps for leg in discretisation.legs))

    def nodes(self, level: Level) -> Pair:
        """Of the leg that has the fewest."""
        return min(leg.nodes for leg in self.discretisation(level.unbumped).legs)

    def _times(self, level: Level) -> dict[int, float]:
        return self.resources.times(self.nodes(level), len(self.steps_left(level)))


class _News(NamedTuple):
    """What a team's first rank tells all others at a meeting."""

    finished: dict[Level, Outcome]
    running: State | None
    has_called: bool


class _Phase:
    """Teams of ranks work side by side, and all meet for a checkpoint, a stop or the end.

    Collective on the run's ranks, of which some may be in no team.
    """

    def __init__(self, run: Run, teams: list[Team], head_start: Level | None) -> None:
        self._run, self._teams, self._head_start = run, teams, head_start
        *self._leaders, end = accumulate((team.ranks for team in teams), initial=0)
        self._index = sum(leader <= run.comm.rank for leader in self._leaders) - 1 if run.comm.rank < end else None
        self._is_one_team = teams[0].ranks == run.comm.size
        self._finished: dict[Level, Outcome] = {}
        self._verdict: HoadiError | None = None
        # The progress bar sees the first team alone, and takes the others to keep pace.
        work = [sum(map(self._shown_work, team.levels)) for team in teams]
        self._pace = sum(work) / max(work[0], 1)

    def _shown_work(self, level: Level) -> int:
        """A head start counts only when its level is taken up, since that may never be."""
        return 0 if level == self._head_start else self._run.work(level)

    def solve(self) -> None:
        comm = self._run.comm
        if self._is_one_team:
            self._team = comm
            self._work_through(self._teams[0])
            return
        for leader, team in zip(self._leaders, self._teams):
            for level in team.levels:
                self._run.history.hand_over(level, range(leader, leader + team.ranks), comm)
        self._team, self._post = comm.Split(MPI.UNDEFINED if self._index is None else self._index), comm.Dup()
        try:
            if self._index is not None:
                self._work_through(self._teams[self._index])
            while self._meet(None, calls=False):
                pass
        except HoadiError:
            self._free()
            raise
        self._free()

    def _free(self) -> None:
        self._post.Free()
        if self._index is not None:
            self._team.Free()

    def _work_through(self, team: Team) -> None:
        for level in team.levels:
            try:
                outcome: Outcome = self._march(level, team.pause_of(level))
            except HoadiError as failure:
                if failure is self._verdict:  # all ranks have it already
                    raise
                outcome = failure.with_traceback(None)
            if self._is_one_team:
                self._enter(level, outcome)
            else:
                self._finished[level] = outcome

    def _march(self, level: Level, pause: int | None) -> Solved | State:
        run, steps = self._run, self._run.steps_left(level)
        layout = run.resources.layout(run.nodes(level), self._team.size)
        run.monitor.progress.skip(self._shown_work(level) * steps.start / steps.stop)
        solve = run.new_solve(level, self._team, layout)
        return solve_level(solve, run.history.paused.pop(level, None), pause, self._watch)

    def _watch(self, solve: March, steps: int) -> None:
        run, team = self._run, self._team
        run.monitor.progress.advance(self._pace * self._shown_work(solve.level) * steps / solve.steps)
        try:
            if self._is_one_team:
                run.monitor.consider(team, lambda: run.save([solve.state()]))
                return
            is_leader = team.rank == 0
            urges = 2 if is_leader and self._post.Iprobe() else min(run.monitor.request(keeps_time=is_leader), 1)
            if urge := team.allreduce(urges, MPI.MAX):
                self._meet(solve.state(), calls=urge == 1)
        except HoadiError as verdict:
            self._verdict = verdict
            raise

    def _meet(self, state: State | None, calls: bool) -> bool:
        """Whether any team has still to finish. A rank with no work waits here, and `calls` fetches the others."""
        run, post, finished = self._run, self._post, self._finished
        self._finished = {}
        is_leader = run.comm.rank in self._leaders
        others = [leader for leader in self._leaders if leader != run.comm.rank] if is_leader else []
        requests = [post.Isend(b"", leader) for leader in others if calls]
        told = {level: _with_shares(outcome, None, None) for level, outcome in finished.items()}
        everyone = post.allgather(_News(told, state and _with_fields(state, None, None), calls) if is_leader else None)
        for leader in others:
            if everyone[leader].has_called:
                post.Recv(bytearray(), leader)
        MPI.Request.Waitall(requests)

        running = []
        for index, news in enumerate(everyone[leader] for leader in self._leaders):
            for level, outcome in news.finished.items():
                self._enter(level, _with_shares(outcome, finished.get(level), run.comm))
            if news.running:
                running.append(_with_fields(news.running, state if index == self._index else None, run.comm))
        if running:
            run.monitor.consider(run.comm, lambda: run.save(running))
        return bool(running)

    def _enter(self, level: Level, outcome: Outcome) -> None:
        """On every rank. Those outside the solve's team get fields with no values."""
        history = self._run.history
        history.paused.pop(level, None)
        if isinstance(outcome, Solved):
            history.finished[level] = outcome.samples
            if outcome.surface and not level.bumps:
                history.kept[level] = outcome.surface
        elif isinstance(outcome, State):
            history.paused[level] = outcome
        elif isinstance(outcome, BlowUp):
            history.finished[level], self._run.blow_ups[level] = no_samples(self._run.points), outcome
        elif level != self._head_start:  # which will fail again, should its level be needed
            raise outcome


def _with_shares(outcome: Outcome, own: Outcome | None, comm: Comm) -> Outcome:
    """A team's outcome as a rank of `comm` holds it: with the values of its `own`, or with none."""
    if isinstance(outcome, Solved) and outcome.surface:
        surface = own.surface if isinstance(own, Solved) else None
        shares = (each.share for each in surface.snapshots) if surface else repeat(Share.nothing())
        return outcome._replace(surface=outcome.surface.with_shares(replace(share, comm=comm) for share in shares))
    if isinstance(outcome, State):
        return _with_fields(outcome, own if isinstance(own, State) else None, comm)
    return outcome


def _with_fields(state: State, own: State | None, comm: Comm) -> State:
    fields = own.fields if own else dict.fromkeys(state.fields, Share.nothing())
    return state._replace(fields={name: replace(share, comm=comm) for name, share in fields.items()})
