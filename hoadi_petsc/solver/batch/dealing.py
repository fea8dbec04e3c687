"""Dealing many problems to groups of ranks, as each group comes free."""

import time
from collections.abc import Callable, Hashable, Iterator, Mapping

from hoadi_petsc.errors import HoadiError, InputError
from hoadi_petsc.parallel.capacity import dividing_memory
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.batch.sharing import Quote, quote_together, sharing_key
from hoadi_petsc.solver.progress import Progress

Outcomes = dict[int, Quote | HoadiError]
Task = dict[int, Problem]
# Each point is read off every solve, so a larger set is split.
_MOST_SHARING = 2000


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

    `deliver` gets outcomes as they finish, and an empty set of them about ten times a second.
    """
    post, group = comm.Dup(), comm.Split(comm.rank // ranks_per_solve)
    with dividing_memory(comm):
        if comm.rank == 0:
            dealer = _Dealer(_tasks(problems), post, comm.size // ranks_per_solve - 1, deliver)
            _work(group, dealer.exchange, dealer)
            dealer.finish()
        else:
            _work(group, lambda outcomes: post.sendrecv(outcomes, 0, source=0), Progress(False))
    group.Free()
    post.Free()


def _tasks(problems: Mapping[int, Problem]) -> Iterator[Task]:
    by_key: dict[Hashable, list[int]] = {}
    for index, problem in problems.items():
        by_key.setdefault(sharing_key(problem) or index, []).append(index)
    for indices in by_key.values():
        for start in range(0, len(indices), _MOST_SHARING):
            yield {index: problems[index] for index in indices[start : start + _MOST_SHARING]}


def _work(group: Comm, exchange: Callable[[Outcomes], Task | None], progress: Progress) -> None:
    """The group's first rank hands in what is finished, and gets the next task for it."""
    outcomes: Outcomes = {}
    while task := group.bcast(exchange(outcomes) if group.rank == 0 else None):
        outcomes = dict(zip(task, quote_together(list(task.values()), group, progress)))


class _Dealer(Progress):
    """Rank 0 solves too. It serves the other groups whenever its own solve reports progress."""

    def __init__(self, tasks: Iterator[Task], post: Comm, others: int, deliver: Callable[[Outcomes], None]) -> None:
        super().__init__(False)
        self._tasks, self._post, self._at_work, self._deliver = tasks, post, others, deliver

    def exchange(self, outcomes: Outcomes) -> Task | None:
        self._deliver(outcomes)
        return next(self._tasks, None)

    def advance(self, work: float) -> None:
        self._deliver({})
        status = MPI.Status()
        while self._at_work and self._post.iprobe(status=status):
            task = self.exchange(self._post.recv(source=status.source))
            self._post.send(task, status.source)
            self._at_work -= task is None

    def finish(self) -> None:
        while self._at_work:
            self.advance(0)
            time.sleep(0.002)
