"""The largest grid that the memory and PETSc's indices can hold."""

import resource
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from hoadi_petsc.parallel.launcher import tasks_on_host
from hoadi_petsc.parallel.runtime import MPI, Comm, PETSc

# Measured peaks with a margin. MUMPS keeps general sparse factors and the whole right-hand side on rank 0.
BYTES_PER_NODE = {"line": 330, "mumps": 1500}

_allotted_bytes: ContextVar[float | None] = ContextVar("allotted_bytes", default=None)


class Capacity(NamedTuple):
    by_memory: int
    by_index: int
    free_bytes: float

    def objection(self, nodes: int) -> str | None:
        """Why a grid of this many nodes cannot be solved, if it cannot."""
        if nodes > self.by_index:
            return (
                f"{nodes:,} nodes are past the {np.iinfo(PETSc.IntType).bits}-bit index width of this PETSc, "
                f"which allows {self.by_index:,} here. Use a coarser grid, or a PETSc configured "
                "with --with-64-bit-indices and enough memory."
            )
        if nodes > self.by_memory:
            needed = nodes * self.free_bytes / max(self.by_memory, 1)
            return (
                f"{nodes:,} nodes need about {needed / 1e9:,.1f} GB of memory, but {self.free_bytes / 1e9:,.1f} GB "
                "are free for the ranks of this solve. Use a coarser grid, give the solve more of the ranks, "
                "or spread them over more machines."
            )
        return None


@contextmanager
def dividing_memory(comm: Comm) -> Iterator[None]:
    """Collective. Allot each rank its part of the host's memory, before groups of them go their own ways.

    Measured later, what is free would depend on how far the other groups had come.
    """
    token = _allotted_bytes.set(_bytes_of_rank(comm))
    try:
        yield
    finally:
        _allotted_bytes.reset(token)


def capacity(comm: Comm, solver: str) -> Capacity:
    """Collective. Shares are equal, so the rank with the least room decides."""
    free = comm.size * comm.allreduce(min(_bytes_of_rank(comm), _free_address_space()), MPI.MIN)
    # Node numbers must fit an index, and so must the three matrix entries a node that one rank holds.
    largest = int(np.iinfo(PETSc.IntType).max)
    return Capacity(int(free / BYTES_PER_NODE[solver]), min(largest, comm.size * (largest // 4)), free)


def _bytes_of_rank(comm: Comm) -> float:
    """Collective. The job's ranks on a host get equal parts, whether they are in `comm` or not."""
    if (allotted := _allotted_bytes.get()) is not None:
        return allotted
    neighbours = tasks_on_host()  # the ranks outside `comm` cannot be asked
    if comm.size > 1:
        host = comm.Split_type(MPI.COMM_TYPE_SHARED)
        neighbours = max(neighbours, host.size)
        host.Free()
    return _free_on_host() / neighbours


def _free_on_host() -> float:
    return min([psutil.virtual_memory().available, *_cgroup_headroom()])


def _free_address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return np.inf if limit == resource.RLIM_INFINITY else max(limit - psutil.Process().memory_info().vms, 0)


def _cgroup_headroom(root: Path = Path("/sys/fs/cgroup"), listing: Path = Path("/proc/self/cgroup")) -> list[int]:
    """What a scheduler or a container leaves this job, at each level that sets a limit."""
    found = []
    for line in _text(listing).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        limit_file, held = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        for level in (Path(group), *Path(group).parents):
            folder = root / controllers / level.relative_to("/")
            limit = _text(folder / limit_file).strip()
            if limit.isdigit():
                # The plain usage would count the page cache, which gives way.
                usage = dict(entry.split() for entry in _text(folder / "memory.stat").splitlines())
                found.append(max(int(limit) - int(usage.get(held, 0)), 0))
    return found


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
