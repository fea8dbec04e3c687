"""The PETSc objects that one solve works with. Those of small grids are kept for the next solve.

Building them takes as long as a coarse solve's steps, and every refinement starts on the same few shapes.
"""

import atexit
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager

from hoadi_petsc.discrete.discretisation import Method
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel.grid import Field, Grid
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.runtime import MPI, SETUP, Comm, PETSc, has_solver_options
from hoadi_petsc.parallel.split_operator import SplitOperator

_LARGEST_KEPT_NODES = 10_000
_ALL_KEPT_NODES = 60_000
_MOST_KEPT = 32


class Workspace:
    """A grid with its fields and operator. A solve sets every number in them before it reads it. Collective."""

    def __init__(self, grid: Grid, method: Method, is_kept: bool = False) -> None:
        self.grid, self._is_kept = grid, is_kept
        self.u, self.residual, self.predicted = Field(grid), Field(grid), Field(grid)
        self.operator = SplitOperator(grid, method, (self.residual, self.predicted))

    def take_result(self) -> Array:
        """The values of u, in an array that no later solve writes to."""
        return self.u.values.copy() if self._is_kept else self.u.values


class _Pool:
    """Idle workspaces, the longest unused first."""

    def __init__(self) -> None:
        self.is_open = True
        self._idle: OrderedDict[Hashable, Workspace] = OrderedDict()
        atexit.register(self._close)  # a PC written in Python crashes an interpreter that it outlives

    def take(self, key: Hashable) -> Workspace | None:
        return self._idle.pop(key, None)

    def put(self, key: Hashable, space: Workspace) -> None:
        if self._idle.setdefault(key, space) is not space:  # another thread was first
            space.grid.close()

    def trim(self) -> None:
        while len(self._idle) > _MOST_KEPT or self._nodes() > _ALL_KEPT_NODES:
            self._free_oldest()

    def _nodes(self) -> int:
        return sum(space.u.values.size for space in list(self._idle.values()))

    def _free_oldest(self) -> None:
        self._idle.popitem(last=False)[1].grid.close()

    def _close(self) -> None:
        self.is_open = False
        while self._idle and not PETSc.Sys.isFinalized():
            self._free_oldest()


_POOL = _Pool()


@contextmanager
def workspace(comm: Comm, nodes: Pair, layout: Pair, method: Method) -> Iterator[Workspace]:
    """Collective. One that saw a failure is not used again."""
    keeps = _is_worth_keeping(comm, nodes, method)
    key = (nodes, method.order, method.closed_ends)
    if keeps and (space := _POOL.take(key)):
        try:
            yield space
        except BaseException:
            space.grid.close()
            raise
        _POOL.put(key, space)
        return
    with ExitStack() as cleanup:
        with SETUP:
            # The caller's communicator may be freed while a kept grid lives on.
            grid = cleanup.enter_context(Grid(MPI.COMM_SELF if keeps else comm, nodes, layout))
            space = Workspace(grid, method, keeps)
        yield space
        if keeps:
            cleanup.pop_all()
            _POOL.put(key, space)
            _POOL.trim()


def _is_worth_keeping(comm: Comm, nodes: Pair, method: Method) -> bool:
    is_small = comm.size == 1 and nodes[0] * nodes[1] <= _LARGEST_KEPT_NODES
    # A KSP reads its options only when it is built.
    return is_small and method.solver == "line" and _POOL.is_open and not has_solver_options()
