"""The DMDA that holds the grid, and fields on it."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError
from hoadi_petsc.kernels import stencil
from hoadi_petsc.parallel.layout import Pair, shares
from hoadi_petsc.parallel.lines import Lines, Traffic
from hoadi_petsc.parallel.runtime import GHOST_EXCHANGE, MPI, Comm, PETSc

GHOSTS = 2
# Saving memory takes as long as four steps, which a solve on fewer nodes would feel.
_MANY_NODES = 100_000


def aligned_zeros(*shape: int) -> Array:
    """Starting on a cache line, so that no vector of a kernel straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)


def _empty_scatters(dmda: Any) -> None:
    """A DMDA's own would copy the whole field with its ghosts, and their indices take 16 bytes a node."""
    for scatter in dmda.getScatter():
        dmda.compose("scatter", scatter)  # it comes back as the star forest that it is, which can be reset
        forest = dmda.query("scatter")
        dmda.compose("scatter", None)
        forest.reset()
        forest.destroy()
        scatter.destroy()


class Field:
    """A PETSc vector, and its owned values as a [row, column] array over the same memory.

    PETSc refuses to apply a PC from a vector to itself, so a sweep in place writes to `alias`.
    """

    def __init__(self, grid: "Grid") -> None:
        self.values: Array = np.zeros(grid.shape)
        sizes = (self.values.size, grid.nodes[0] * grid.nodes[1])
        self.vec, self.alias = (
            grid.keep(PETSc.Vec().createWithArray(self.values, sizes, comm=grid.comm)) for _ in range(2)
        )
        grid.arrays[self.vec.handle] = grid.arrays[self.alias.handle] = self.values


class Grid(ExitStack):
    """Rows are variances and columns are x. Collective; leaving the `with` block frees what it keeps.

    PETSc frees dropped parallel objects only in a later collective call, so all are destroyed here.
    """

    def __init__(self, comm: Comm, nodes: Pair, layout: Pair) -> None:
        super().__init__()
        self.comm, self.nodes, self.layout = comm, nodes, layout
        self.arrays: dict[int, Array] = {}  # the values of each field, by the handle of its Vec
        self._dmda = self.keep(
            PETSc.DMDA().create(
                sizes=nodes,
                proc_sizes=layout,
                ownership_ranges=[shares(count, parts) for count, parts in zip(nodes, layout)],
                boundary_type=("ghosted", "ghosted"),
                stencil_type="box",
                stencil_width=GHOSTS,
                comm=comm,
            )
        )
        if nodes[0] * nodes[1] > _MANY_NODES:
            _empty_scatters(self._dmda)
        self.columns, self.rows = (slice(*pair) for pair in self._dmda.getRanges())
        self.shape = (self.rows.stop - self.rows.start, self.columns.stop - self.columns.start)

        self.traffic = Traffic()
        row_of_ranks, column_of_ranks = divmod(comm.rank, layout[0])
        self.x_lines = Lines(self._split(row_of_ranks), True, self.shape[0], self.columns, self.traffic)
        self.v_lines = Lines(self._split(column_of_ranks), False, self.shape[1], self.rows, self.traffic)
        self.callback(self.x_lines.free)
        self.callback(self.v_lines.free)
        inner = [side for lines in (self.x_lines, self.v_lines) for side in (lines.has_before, lines.has_after)]
        self._domain_edges = tuple(not side for side in inner)
        self._has_neighbours = any(inner)
        across, along = sum(inner[:2]), sum(inner[2:])
        ghost_nodes = GHOSTS * (across * self.shape[0] + along * self.shape[1] + GHOSTS * across * along)
        self._ghost_traffic = (across + along + across * along, 8 * ghost_nodes)

        (rows, columns), cut = self.shape, 2 * GHOSTS * self.shape[1]
        self._ghosts = np.zeros(cut + (rows + 2 * GHOSTS) * stencil.SIDES)
        self._ends, self._sides = self._ghosts[:cut].reshape(-1, columns), self._ghosts[cut:].reshape(-1, stencil.SIDES)
        self._scatter: Any = None

    def keep(self, petsc_object: Any) -> Any:
        self.callback(petsc_object.destroy)
        return petsc_object

    def __exit__(self, kind: Any, failure: Any, trace: Any) -> Any:
        # After a failure of this rank alone, a collective destroy would wait for the others.
        if failure is not None and self.comm.size > 1 and not isinstance(failure, HoadiError):
            self.pop_all()
        return super().__exit__(kind, failure, trace)

    def _split(self, colour: int) -> Comm:
        if self.comm.size == 1:
            return MPI.COMM_SELF
        comm = self.comm.Split(colour, self.comm.rank)
        self.callback(comm.Free)
        return comm

    def everywhere(self, holds: bool) -> bool:
        return holds if self.comm.size == 1 else self.comm.allreduce(holds, MPI.LAND)

    def ghosts_of(self, field: Field, mirrors: bool) -> tuple[Array, Array]:
        """From the neighbours or by extrapolation, laid out as in `kernels.stencil`. Valid until the next call."""
        left, right, bottom, top = self._domain_edges
        with GHOST_EXCHANGE:
            if self._has_neighbours:
                self._exchange(field)
            stencil.extrapolate_ghosts(field.values, left, right, bottom, top, mirrors, self._ends, self._sides)
        return self._ends, self._sides

    def _exchange(self, field: Field) -> None:
        if self._scatter is None:
            self._make_scatter(field)
        self._scatter.scatter(field.vec, self._ghost_vec)
        self.traffic.add(*self._ghost_traffic)

    def _make_scatter(self, field: Field) -> None:
        """Of the DMDA's ghost nodes alone."""
        rows, columns = (np.arange(-GHOSTS, count + GHOSTS) for count in self.shape)
        outer = np.r_[:GHOSTS, -GHOSTS:0]
        sides = np.full(self._sides.shape, -1, dtype=PETSc.IntType)
        sides[:, stencil.side_places(self.shape[1])] = self._global_indices(rows[:, None], columns[outer])
        sources = np.concatenate([self._global_indices(rows[outer, None], columns[GHOSTS:-GHOSTS]), sides], axis=None)
        places = np.flatnonzero(sources >= 0).astype(PETSc.IntType)  # the others lie outside the domain
        sets = [self.keep(PETSc.IS().createGeneral(part, comm=MPI.COMM_SELF)) for part in (sources[places], places)]
        self._ghost_vec = self.keep(PETSc.Vec().createWithArray(self._ghosts, comm=MPI.COMM_SELF))
        self._scatter = self.keep(PETSc.Scatter().create(field.vec, sets[0], self._ghost_vec, sets[1]))

    def indices_beyond(self, lines: Lines) -> np.ndarray:
        """PETSc's numbers of the nodes just past each end of this rank's lines, [line, before or after]."""
        rows, columns = np.arange(self.shape[0]), np.arange(self.shape[1])
        if lines.along_x:
            row, column = rows[:, None], np.array([-1, columns.size])
        else:
            row, column = np.array([-1, rows.size]), columns[:, None]
        return self._global_indices(row, column)

    def _global_indices(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        ghosted = ((row + GHOSTS) * (self.shape[1] + 2 * GHOSTS) + column + GHOSTS).astype(PETSc.IntType)
        numbering = self._dmda.getLGMap()
        indices = numbering.apply(ghosted.ravel()).reshape(ghosted.shape)
        numbering.destroy()
        return indices
