"""One wave of solves: teams of ranks work side by side, and all meet for a checkpoint, a stop or the end."""

from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError
from hoadi_petsc.files.stored.checkpoint_file import Running
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.solver.single.level import Level, Position
from hoadi_petsc.solver.teams import Team
from hoadi_petsc.surface.share import Share
from hoadi_petsc.surface.surface import Surface

if TYPE_CHECKING:
    from hoadi_petsc.solver.run import Run


class Solved(NamedTuple):
    surface: Surface
    readings: Array


Outcome = Solved | HoadiError


class _News(NamedTuple):
    """What a team's first rank tells all others at a meeting."""

    finished: dict[Level, Outcome]
    running: Running | None
    has_called: bool


class Wave:
    """Collective on the run's ranks, of which some may be in no team. It is the watcher of its solves."""

    def __init__(self, run: "Run", teams: list[Team], enter: Callable[[Level, Outcome], None]) -> None:
        """`enter` is called on every rank with each outcome. Ranks outside the solve get a surface with no values."""
        self._run, self._teams, self._enter = run, teams, enter
        *self._leaders, end = accumulate((team.ranks for team in teams), initial=0)
        self._index = sum(leader <= run.comm.rank for leader in self._leaders) - 1 if run.comm.rank < end else None
        self._is_one_team = teams[0].ranks == run.comm.size
        self._finished: dict[Level, Outcome] = {}
        self._verdict: HoadiError | None = None
        # The progress bar sees the first team alone, and takes the others to keep pace.
        work = [sum(map(run.work, team.levels)) for team in teams]
        self._pace = sum(work) / work[0]

    def solve(self) -> None:
        comm = self._run.comm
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
                outcome: Outcome = self._run.solve_on(self._team, level, self)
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
        self._run.progress.skip(self._level.nodes * (running.step + running.leg * self._level.total_steps))
        return running.step

    def look(self, position: Position, work: float, comm: Comm) -> None:
        checkpointing = self._run.checkpointing
        self._run.progress.advance(work * self._pace)
        try:
            if self._is_one_team:
                checkpointing.consider(
                    comm, lambda: self._run.write_checkpoint([(self._at(position), position.fields)])
                )
                return
            is_leader = comm.rank == 0
            urges = 2 if is_leader and self._post.Iprobe() else int(checkpointing.is_due(keeps_time=is_leader))
            if urge := comm.allreduce(urges, MPI.MAX):
                self._meet(position, calls=urge == 1)
        except HoadiError as verdict:
            self._verdict = verdict
            raise

    def _at(self, position: Position) -> Running:
        """Collective on the team."""
        table = position.boundary.merged() if position.boundary else None
        return Running(asdict(self._level), *position[:4], table, tuple(position.fields))

    def _meet(self, position: Position | None, calls: bool) -> bool:
        """Whether any team has still to finish. A rank with no work waits here, and `calls` fetches the others."""
        comm, post, finished = self._run.comm, self._post, self._finished
        self._finished = {}
        running, is_leader = position and self._at(position), comm.rank in self._leaders
        others = [leader for leader in self._leaders if leader != comm.rank] if is_leader else []
        requests = [post.Isend(b"", leader) for leader in others if calls]
        told = {level: _with_share(outcome, Share.nothing()) for level, outcome in finished.items()}
        everyone = post.allgather(_News(told, running, calls) if is_leader else None)
        for leader in others:
            if everyone[leader].has_called:
                post.Recv(bytearray(), leader)
        MPI.Request.Waitall(requests)

        solves = []
        for index, news in enumerate(everyone[leader] for leader in self._leaders):
            for level, outcome in news.finished.items():
                own = finished.get(level)
                share = own.surface.share if isinstance(own, Solved) else Share.nothing()
                self._enter(level, _with_share(outcome, replace(share, comm=comm)))
            if news.running:
                nothing = dict.fromkeys(news.running.fields, Share.nothing())
                solves.append((news.running, position.fields if position and index == self._index else nothing))
        if solves:
            self._run.checkpointing.consider(comm, lambda: self._run.write_checkpoint(solves))
        return bool(solves)


def _with_share(outcome: Outcome, share: Share) -> Outcome:
    return outcome._replace(surface=replace(outcome.surface, share=share)) if isinstance(outcome, Solved) else outcome
