"""Dealing many problems to groups of ranks, as each group comes free."""

import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress

from hoadi_petsc.errors import HoadiError, InputError, Stopped
from hoadi_petsc.parallel.capacity import dividing_memory
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.batch.sharing import Quote, quote_together, sharing_key
from hoadi_petsc.solver.checkpointing import Checkpointing
from hoadi_petsc.solver.progress import Progress

Outcomes = dict[int, Quote | HoadiError]
Task = dict[int, Problem]
# Each point is read off every solve, so a larger set is split.
_MOST_SHARING = 2000
_TASKS, _END = range(2)  # message tags


def check_group_size(ranks_per_solve: int, ranks: int) -> None:
    if ranks % ranks_per_solve:
        raise InputError(
            f"{ranks} rank(s) cannot be split into groups of {ranks_per_solve}. "
            "Choose a --ranks-per-solve that divides the number of ranks."
        )


def quote_all(
    problems: Mapping[int, Problem], comm: Comm, ranks_per_solve: int, deliver: Callable[[Outcomes], None]
) -> None:
    """Collective, but only rank 0's `problems` and `deliver` are used.

    `deliver` gets outcomes as they finish, and an empty set of them about ten times a second. If it raises
    a HoadiError, all groups give up their solves and every rank raises it. No rank aborts, since a
    launcher may then report its own exit code instead of ours.
    """
    post, group = comm.Dup(), comm.Split(comm.rank // ranks_per_solve)
    failure = None
    with dividing_memory(comm):
        if comm.rank == 0:
            dealer = _Dealer(_tasks(problems), post, comm.size // ranks_per_solve - 1, deliver)
            _work(group, dealer.exchange, dealer, lambda: dealer.failure is not None)
            dealer.finish()
            failure = dealer.failure
        else:
            end = post.Irecv(bytearray(), 0, _END)
            _work(group, lambda done: post.sendrecv(done, 0, _TASKS, None, 0, _TASKS), Progress(False), end.Test)
            end.Wait()
    failure = post.bcast(failure)
    group.Free()
    post.Free()
    if failure:
        raise failure


def _tasks(problems: Mapping[int, Problem]) -> Iterator[Task]:
    by_key: dict[Hashable, list[int]] = {}
    for index, problem in problems.items():
        by_key.setdefault(sharing_key(problem) or index, []).append(index)
    for indices in by_key.values():
        indices.sort(key=lambda index: problems[index].option.maturity)  # near ones share best
        for start in range(0, len(indices), _MOST_SHARING):
            yield {index: problems[index] for index in indices[start : start + _MOST_SHARING]}


def _work(
    group: Comm, exchange: Callable[[Outcomes], Task | None], progress: Progress, is_called_off: Callable[[], bool]
) -> None:
    """The group's first rank hands in what is finished, and gets the next task for it."""
    checkpointing = Checkpointing(None, is_called_off=is_called_off)
    outcomes: Outcomes = {}
    while task := group.bcast(exchange(outcomes) if group.rank == 0 else None):
        outcomes = {}
        with suppress(Stopped):
            outcomes = dict(zip(task, quote_together(list(task.values()), group, progress, checkpointing)))


class _Dealer(Progress):
    """Rank 0 solves too. It serves the other groups whenever its own solve reports progress."""

    def __init__(self, tasks: Iterator[Task], post: Comm, others: int, deliver: Callable[[Outcomes], None]) -> None:
        super().__init__(False)
        self._tasks, self._post, self._at_work, self._deliver = tasks, post, others, deliver
        self._ends: list[MPI.Request] = []
        self.failure: HoadiError | None = None

    def exchange(self, outcomes: Outcomes) -> Task | None:
        self._hand_over(outcomes)
        return None if self.failure else next(self._tasks, None)

    def advance(self, work: float) -> None:
        self._hand_over({})
        status = MPI.Status()
        while self._at_work and self._post.iprobe(status=status):
            task = self.exchange(self._post.recv(source=status.source))
            self._post.send(task, status.source, _TASKS)
            self._at_work -= task is None

    def finish(self) -> None:
        while self._at_work:
            self.advance(0)
            time.sleep(0.002)
        if not self.failure:
            self._tell_of_end()
        MPI.Request.Waitall(self._ends)

    def _hand_over(self, outcomes: Outcomes) -> None:
        if self.failure:
            return
        try:
            self._deliver(outcomes)
        except HoadiError as failure:
            self.failure = failure
            self._tell_of_end()

    def _tell_of_end(self) -> None:
        """Every rank, since any of them may be the only one of its group at work."""
        self._ends = [self._post.Isend(b"", rank, _END) for rank in range(1, self._post.size)]
