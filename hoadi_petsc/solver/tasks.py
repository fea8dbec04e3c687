"""Dealing independent tasks to groups of ranks: the rows of a book, the solves of a fit, the paper's experiments."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from hoadi_petsc.errors import HoadiError, InputError, Stopped
from hoadi_petsc.parallel.capacity import dividing_memory
from hoadi_petsc.parallel.runtime import MPI, Comm
from hoadi_petsc.solver.monitor import Monitor

_T = TypeVar("_T")
Results = dict[int, Any]

_TASKS, _END = range(2)  # message tags


def check_group_size(ranks_per_solve: int, ranks: int) -> None:
    if ranks % ranks_per_solve:
        raise InputError(
            f"{ranks} rank(s) cannot be split into groups of {ranks_per_solve}. "
            "Choose a --ranks-per-solve that divides the number of ranks."
        )


def deal(
    tasks: Iterable[_T],
    work: Callable[[_T, Comm, Monitor], Results],
    comm: Comm,
    group_size: int,
    deliver: Callable[[Results], None],
) -> None:
    """Each group gets the next task as it comes free. Collective, but only rank 0's `tasks` and `deliver` are used.

    `deliver` gets results as they finish, and an empty set of them about ten times a second. If it raises
    a HoadiError, all groups give up their solves and every rank raises it. No rank aborts, since a
    launcher may then report its own exit code instead of ours.
    """
    post, group, failure = comm.Dup(), comm.Split(comm.rank // group_size), None

    def work_through(exchange: Callable[[Results], _T | None], is_called_off: Callable[[], bool]) -> None:
        """The group's first rank hands in what is finished, and gets the next task for it."""
        monitor, results = Monitor(is_called_off=is_called_off), Results()
        while (task := group.bcast(exchange(results) if group.rank == 0 else None)) is not None:
            results = {}
            with suppress(Stopped):
                results = work(task, group, monitor)

    with dividing_memory(comm):
        if comm.rank == 0:
            dealer = _Dealer(tasks, post, group_size, deliver)
            dealer.start()
            work_through(dealer.exchange, dealer.serve)
            dealer.finish()
            failure = dealer.failure
        else:
            end = post.Irecv(bytearray(), 0, _END)
            work_through(lambda done: post.sendrecv(done, 0, _TASKS, None, 0, _TASKS), end.Test)
            end.Wait()
    failure = post.bcast(failure)
    group.Free()
    post.Free()
    if failure:
        raise failure


def results_of(tasks: Sequence[Callable[[], _T]], costs: Sequence[float], comm: Comm) -> list[_T]:
    """Every rank gives the same tasks, and gets all their results. Each runs on one rank. Collective.

    They may be too short to wait for the dealer, so they are dealt in one lot for each rank, of about equal cost.
    """
    loads, lots = [0.0] * comm.size, [list[int]() for _ in range(comm.size)]
    for index in sorted(range(len(tasks)), key=lambda index: -costs[index]):
        rank = loads.index(min(loads))
        loads[rank] += costs[index]
        lots[rank].append(index)

    def work(lot: list[int], _: Comm, __: Monitor) -> Results:
        try:
            return {index: tasks[index]() for index in lot}
        except HoadiError as failure:
            return {lot[0]: failure.with_traceback(None)}

    def deliver(results: Results) -> None:
        for result in results.values():
            if isinstance(result, HoadiError):
                raise result
        done.update(results)

    done: Results = {}
    deal(lots, work, comm, 1, deliver)
    done = comm.bcast(done) if comm.size > 1 else done
    return [done[index] for index in range(len(tasks))]


class _Dealer:
    """Rank 0 solves too. It serves the other groups whenever its monitor asks whether to go on."""

    def __init__(self, tasks: Iterable[Any], post: Comm, group_size: int, deliver: Callable[[Results], None]) -> None:
        self._tasks, self._post, self._deliver = iter(tasks), post, deliver
        self._at_work = set(range(group_size, post.size, group_size))  # the first ranks of the other groups
        self._ends: list[MPI.Request] = []
        self.failure: HoadiError | None = None

    def start(self) -> None:
        for rank in sorted(self._at_work):
            self._answer(rank)

    def exchange(self, results: Results) -> Any:
        self._hand_over(results)
        return None if self.failure else next(self._tasks, None)

    def serve(self) -> bool:
        """Whether the work is called off."""
        self._hand_over({})
        status = MPI.Status()
        while self._at_work and self._post.iprobe(status=status):
            self._answer(status.source)
        return self.failure is not None

    def finish(self) -> None:
        while self._at_work:
            self.serve()
            time.sleep(0.001 * bool(self._at_work))
        if not self.failure:
            self._tell_of_end()
        MPI.Request.Waitall(self._ends)

    def _answer(self, rank: int) -> None:
        task = self.exchange(self._post.recv(source=rank))
        self._post.send(task, rank, _TASKS)
        if task is None:
            self._at_work.remove(rank)

    def _hand_over(self, results: Results) -> None:
        if self.failure:
            return
        try:
            self._deliver(results)
        except HoadiError as failure:
            self.failure = failure
            self._tell_of_end()

    def _tell_of_end(self) -> None:
        """Every rank, since any of them may be the only one of its group at work."""
        self._ends = [self._post.Isend(b"", rank, _END) for rank in range(1, self._post.size)]
