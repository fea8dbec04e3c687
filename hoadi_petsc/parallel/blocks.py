"""Moving blocks of arrays between the few ranks that have something for each other. Importing this starts no MPI."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array

Rectangle = tuple[slice, slice]  # rows and columns


def overlap(first: slice, second: slice) -> slice:
    start = max(first.start, second.start)
    return slice(start, max(start, min(first.stop, second.stop)))


def within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def exchange(comm: Any, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> tuple[int, int]:
    """Send each array to its rank, and fill the others from theirs. Returns the messages and the bytes sent."""
    if comm.rank in outgoing:
        incoming[comm.rank][:] = outgoing[comm.rank]
    sent = {rank: np.ascontiguousarray(part) for rank, part in outgoing.items() if rank != comm.rank}
    rooms = {
        rank: place if place.flags.c_contiguous else np.empty(place.shape)
        for rank, place in incoming.items()
        if rank != comm.rank
    }
    requests = [comm.Irecv(room, rank) for rank, room in rooms.items()]
    for request in requests + [comm.Isend(part, rank) for rank, part in sent.items()]:
        request.Wait()
    for rank, room in rooms.items():
        if room is not incoming[rank]:
            incoming[rank][:] = room
    return len(sent), sum(part.nbytes for part in sent.values())


def fetch_block(comm: Any, values: Array, own: Rectangle, wanted: Rectangle) -> Array:
    """A rectangle of each rank's choosing, from a field of which it holds the rectangle `own`. Collective."""
    ends = np.empty((comm.size, 2, 2, 2), np.int32)  # [rank, own or wanted, rows or columns, start or stop]
    comm.Allgather(np.array([[(part.start, part.stop) for part in each] for each in (own, wanted)], np.int32), ends)

    def parts(array: Array, mine: np.ndarray, theirs: np.ndarray) -> dict[int, Array]:
        starts, stops = np.maximum(mine[:, 0], theirs[..., 0]), np.minimum(mine[:, 1], theirs[..., 1])
        return {
            rank: array[tuple(map(slice, starts[rank] - mine[:, 0], stops[rank] - mine[:, 0]))]
            for rank in np.flatnonzero((starts < stops).all(axis=1)).tolist()
        }

    found = np.empty([part.stop - part.start for part in wanted])
    exchange(comm, parts(values, ends[comm.rank, 0], ends[:, 1]), parts(found, ends[comm.rank, 1], ends[:, 0]))
    return found


def private(comm: Any) -> Any:
    """A copy that keeps our messages apart from the caller's, and is freed with `comm`. Collective the first time."""
    kind: Any = type(comm)
    key = _private_key(kind)
    if (copy := comm.Get_attr(key)) is None:
        comm.Set_attr(key, copy := comm.Dup())
    return copy


@cache
def _private_key(kind: Any) -> int:
    return kind.Create_keyval(delete_fn=lambda _, __, copy: copy.Free())
