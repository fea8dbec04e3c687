"""The memory that a solve needs, and whether the ranks and PETSc's indices can hold it."""

import resource
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np
import psutil

from hoadi_petsc.parallel.launcher import tasks_on_host
from hoadi_petsc.parallel.runtime import MPI, Comm, PETSc
from hoadi_petsc.problem.problem import Problem

# Measured peaks with a margin, in bytes: for each node of a rank's share, and for each node of the whole grid.
# MUMPS's factors are shared out, but every rank holds its elimination tree, which has a node for each of the grid's.
_BYTES_PER_NODE = {"line": (330, 0), "mumps": (1050, 450)}
# The drift that offsets the jumps gives each line in x rows of its own.
_BYTES_FOR_JUMPS = 50
# For each later time: its field on all levels, extrapolated, and with errors.
_BYTES_FOR_A_TIME = 50
# A knock-in keeps the vanilla's field of each date with a rule, on two meshes.
_BYTES_FOR_A_RULE = 20
# Every rank gets the whole exercise boundary of each level, and extrapolates it. It is noted at up to so many times.
_BYTES_PER_BOUNDARY_ENTRY, _AMERICAN_TIMES, _MOST_DATES = 100, 64, 1000

_allotted_bytes: ContextVar[float | None] = ContextVar("allotted_bytes", default=None)


def bytes_needed(problem: Problem, nodes: int, rows: int, ranks: int) -> float:
    """By each of the ranks that share a grid with so many nodes and rows, beside the interpreter."""
    settings, option = problem.settings, problem.option
    own, whole = _BYTES_PER_NODE[settings.solver]
    own += _BYTES_FOR_JUMPS * bool(problem.model.jumps) + _BYTES_FOR_A_TIME * len(settings.surface_times or ())
    if option.knock == "in":
        own += _BYTES_FOR_A_RULE * sum(not rule.is_linear for rule in problem.contract.rules)
    times = {
        "european": 0,
        "american": _AMERICAN_TIMES + len(problem.dividends.drops),
        "bermudan": min(len(option.exercise_times or ()), _MOST_DATES),
    }[option.exercise]
    return nodes * (own / ranks + whole) + _BYTES_PER_BOUNDARY_ENTRY * times * rows


def index_objection(nodes: int, ranks: int) -> str | None:
    """Node numbers must fit an index, and so must the three matrix entries a node that one rank holds."""
    index = np.iinfo(PETSc.IntType)
    if nodes <= (most := min(int(index.max), ranks * (int(index.max) // 4))):
        return None
    return (
        f"{nodes:,} nodes are past the {index.bits}-bit index width of this PETSc, which allows {most:,} here. "
        "Use a coarser grid, or a PETSc configured with --with-64-bit-indices and enough memory."
    )


def memory_objection(problem: Problem, nodes: int, rows: int, ranks: int, free: float) -> str | None:
    """Why ranks with so many `free` bytes each cannot solve on the grid, if they cannot."""
    if (needed := bytes_needed(problem, nodes, rows, ranks)) <= free:
        return None
    remedy = "Use a coarser grid, give the solve more of the ranks, or spread them over more machines."
    if problem.settings.solver == "mumps":
        remedy = "Use a coarser grid, or solver 'line': MUMPS keeps much of its memory on every rank."
    if problem.settings.surface_times:
        remedy += " The surface_times count as nodes."
    return (
        f"{nodes:,} nodes need about {ranks * needed / 1e9:,.1f} GB of memory, but {ranks * free / 1e9:,.1f} GB are "
        f"free for the ranks of this solve. {remedy}"
    )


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


def free_bytes(comm: Comm) -> float:
    """Collective. Of the rank that has the fewest, since shares are equal."""
    return comm.allreduce(min(_bytes_of_rank(comm), _free_address_space()), MPI.MIN)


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
