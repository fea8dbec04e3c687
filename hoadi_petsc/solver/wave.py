"""One wave of solves: teams of ranks work side by side, and all meet for a checkpoint, a stop or the end."""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

from hoadi_petsc.errors import HoadiError
from hoadi_petsc.files.stored.checkpoint_file import Running
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.solver.history import Begun, running_at, steps_of
from hoadi_petsc.solver.level_solver import Solved
from hoadi_petsc.solver.single.level import Level, Position
from hoadi_petsc.solver.teams import Team
from hoadi_petsc.surface.share import Share

if TYPE_CHECKING:
    from hoadi_petsc.solver.run import Run


Outcome = Solved | Begun | HoadiError


class _News(NamedTuple):
    """What a team's first rank tells all others at a meeting."""

    finished: dict[Level, Outcome]
    running: Running | None
    has_called: bool


class Wave:
    """Collective on the run's ranks, of which some may be in no team. It is the watcher of its solves."""

    def __init__(self, run: "Run", teams: list[Team], enter: Callable[[Level, Outcome], None]) -> None:
        """`enter` is called on every rank with each outcome. Ranks outside the solve get fields with no values."""
        self._run, self._teams, self._enter = run, teams, enter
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
        return 0 if self._run.is_head_start(level) else level.nodes * len(self._run.steps_left(level))

    def solve(self) -> None:
        comm = self._run.comm
        for leader, team in zip(self._leaders, self._teams):
            for level in team.levels:
                self._run.history.hand_over(level, range(leader, leader + team.ranks))
        if self._is_one_team:
            self._team = comm
            self._work_through(self._teams[0])
            return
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
            self._level = level
            try:
                outcome: Outcome = self._run.solver.solve(self._team, level, self, team.pause_of(level))
            except HoadiError as failure:
                if failure is self._verdict:  # all ranks have it already
                    raise
                outcome = failure
            if self._is_one_team:
                self._enter(level, outcome)
            else:
                self._finished[level] = outcome

    def restore(self, position: Position) -> int:
        running = self._run.history.restore(self._level, position)
        if running is None:
            return 0
        if not self._run.is_head_start(self._level):
            self._run.progress.skip(self._level.nodes * steps_of(running, self._level))
        return running.step

    def look(self, position: Position, work: float, comm: Comm) -> None:
        checkpointing = self._run.checkpointing
        self._run.progress.advance(0 if self._run.is_head_start(self._level) else work * self._pace)
        try:
            if self._is_one_team:
                checkpointing.consider(
                    comm, lambda: self._run.write_checkpoint([(running_at(self._level, position), position.fields)])
                )
                return
            is_leader = comm.rank == 0
            urges = 2 if is_leader and self._post.Iprobe() else int(checkpointing.is_due(keeps_time=is_leader))
            if urge := comm.allreduce(urges, MPI.MAX):
                self._meet(position, calls=urge == 1)
        except HoadiError as verdict:
            self._verdict = verdict
            raise

    def _meet(self, position: Position | None, calls: bool) -> bool:
        """Whether any team has still to finish. A rank with no work waits here, and `calls` fetches the others."""
        comm, post, finished = self._run.comm, self._post, self._finished
        self._finished = {}
        running, is_leader = position and running_at(self._level, position), comm.rank in self._leaders
        others = [leader for leader in self._leaders if leader != comm.rank] if is_leader else []
        requests = [post.Isend(b"", leader) for leader in others if calls]
        told = {level: _with_shares(outcome, None, None) for level, outcome in finished.items()}
        everyone = post.allgather(_News(told, running, calls) if is_leader else None)
        for leader in others:
            if everyone[leader].has_called:
                post.Recv(bytearray(), leader)
        MPI.Request.Waitall(requests)

        solves = []
        for index, news in enumerate(everyone[leader] for leader in self._leaders):
            for level, outcome in news.finished.items():
                self._enter(level, _with_shares(outcome, finished.get(level), comm))
            if news.running:
                nothing = dict.fromkeys(news.running.fields, Share.nothing())
                solves.append((news.running, position.fields if position and index == self._index else nothing))
        if solves:
            self._run.checkpointing.consider(comm, lambda: self._run.write_checkpoint(solves))
        return bool(solves)


def _with_shares(outcome: Outcome, own: Outcome | None, comm: Comm) -> Outcome:
    """A team's outcome as a rank of `comm` holds it: with the values of its `own`, or with none."""
    if isinstance(outcome, Solved):
        share = own.surface.share if isinstance(own, Solved) else Share.nothing()
        return outcome._replace(surface=replace(outcome.surface, share=replace(share, comm=comm)))
    if isinstance(outcome, Begun):
        fields = own.fields if isinstance(own, Begun) else dict.fromkeys(outcome.fields, Share.nothing())
        return outcome._replace(fields={name: replace(share, comm=comm) for name, share in fields.items()})
    return outcome
