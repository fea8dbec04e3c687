"""Keeping ranks in step. Importing this starts no MPI."""

from collections.abc import Callable
from typing import Any, TypeVar

from hoadi_petsc.errors import HoadiError

_T = TypeVar("_T")


def is_same_on_all_ranks(comm: Any, value: object) -> bool:
    return comm.size == 1 or comm.allreduce(value == comm.bcast(value), min)


def on_first_rank(comm: Any, action: Callable[[], _T]) -> _T:
    """Do something, such as reading a file, on rank 0. All ranks get its result or its error."""
    if comm is None or comm.size == 1:
        return action()
    return first_ranks_outcome(comm, action if comm.rank == 0 else None)


def first_ranks_outcome(comm: Any, action: Callable[[], _T] | None) -> _T:
    """Ranks with an action do it; then all get the result or the error of rank 0."""
    outcome: Any = None
    try:
        outcome = action() if action else None
    except HoadiError as failure:
        outcome = failure
    outcome = comm.bcast(outcome)
    if isinstance(outcome, HoadiError):
        raise outcome
    return outcome
