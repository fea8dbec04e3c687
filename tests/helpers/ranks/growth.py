"""What the busiest rank sends and holds, at a fixed share each. Usage: growth.py SIDE ROWS WORK...

Each rank has SIDE by SIDE nodes, or ROWS rows of a book. It prints JSON. The counts are Open MPI's own, with the
messages inside collectives, so it needs OMPI_MCA_pml_monitoring_enable=1. Memory is Linux's peak resident set.
"""

import ctypes
import gc
import json
import re
import sys
import tempfile
from collections import deque
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from support import PAPER_CASE, problem

import hoadi_petsc as hp
from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.studies.timing import stepping

WORLD, STEPS = MPI.COMM_WORLD, 4
JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
SIDE, ROWS = map(int, sys.argv[1:3])


class Counter:
    """One of Open MPI's performance variables, by receiver. mpi4py does not wrap MPI_T."""

    def __init__(self, name):
        self._mpi, self._session, self._handle = ctypes.CDLL(MPI.__file__), ctypes.c_void_p(), ctypes.c_void_p()
        index, spare, size_class = ctypes.c_int(), ctypes.c_int(), 2
        self._call("init_thread", MPI.THREAD_FUNNELED, ctypes.byref(spare))
        self._call("pvar_get_index", name.encode(), size_class, ctypes.byref(index))
        self._call("pvar_session_create", ctypes.byref(self._session))
        world = ctypes.c_void_p(MPI._addressof(WORLD))
        self._call("pvar_handle_alloc", self._session, index, world, ctypes.byref(self._handle), ctypes.byref(spare))
        self._call("pvar_start", self._session, self._handle)

    def _call(self, name, *arguments):
        assert getattr(self._mpi, f"MPI_T_{name}")(*arguments) == 0, name

    def read(self):
        counts = np.zeros(WORLD.size, np.int64)
        self._call("pvar_read", self._session, self._handle, ctypes.c_void_p(counts.ctypes.data))
        counts[WORLD.rank] = 0
        return counts


# Open MPI withdraws these variables as it starts, though it goes on counting.
ctypes.CDLL(re.search(r"/\S*libmca_common_monitoring\S*", Path("/proc/self/maps").read_text())[0])[
    "mca_common_monitoring_register"
](None)
COUNTERS = {"messages": Counter("pml_monitoring_messages_count"), "bytes": Counter("pml_monitoring_messages_size")}


@contextmanager
def counting(found, times=1):
    before = {name: counter.read() for name, counter in COUNTERS.items()}
    yield
    own = {name: (counter.read() - before[name]) / times for name, counter in COUNTERS.items()}
    for name, counts in own.items():
        pairs = np.array(WORLD.allgather(counts))
        found[f"{name} sent"], found[f"{name} received"] = pairs.sum(axis=1).max(), pairs.sum(axis=0).max()


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@contextmanager
def weighing(found):
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    yield
    first, *others = WORLD.allgather(resident("VmHWM") - before)
    found["memory of rank 0"], found["memory of another"] = first, max(others)


def case(side, along, **changes):
    layout = (WORLD.size, 1) if along == "x" else (1, WORLD.size)
    return problem(grid=tuple(side * parts - 1 for parts in layout), layout=layout, steps=STEPS, **changes)


def step(found, side, along, **changes):
    chosen = case(side, along, damping=False, **changes)
    level = Level(*chosen.settings.grid, STEPS, projects=True)
    with weighing(found), stepping(chosen, level, WORLD) as (steps, space):
        # Open MPI does not count persistent requests, so the grid's own count stands, if it is no less.
        traffic, seen = space.grid.traffic, {}
        traffic.messages = traffic.bytes = 0
        with counting(seen, STEPS):
            deque(islice(steps, STEPS), 0)
        for name in COUNTERS:
            found[f"{name} sent"] = WORLD.allreduce(getattr(traffic, name) / STEPS, max)
            assert found[f"{name} sent"] >= seen[f"{name} sent"]


def save(found, side, along):
    result = price_problem(case(side, along))
    with tempfile.TemporaryDirectory() as folder, weighing(found), counting(found):
        result.save(Path(folder, "surface.h5"))


def block(found, side, along):
    """Each rank takes its share with a margin, as the making of an extrapolated surface does."""
    surface = price_problem(case(side, along)).surface
    share, sizes = surface.share, (surface.variance.size, surface.spot.size)
    own = zip((share.rows, share.columns), sizes)
    with weighing(found), counting(found):
        share.block(*(slice(max(part.start - 8, 0), min(part.stop + 8, size)) for part, size in own))


def book(found, side, _):
    strikes = np.linspace(80, 120, (ROWS if side == SIDE else 1) * WORLD.size)
    with weighing(found), counting(found):
        hp.price_book(None if WORLD.rank else {"strike": strikes}, **PAPER_CASE | {"strike": None, "tol": 1e-2})


WORK = {
    "plain": step,
    "american": partial(step, exercise="american"),
    "jumps": partial(step, **JUMPS),
    "save": save,
    "block": block,
    "book": book,
}
report = {}
for name in sys.argv[3:]:
    kind, _, along = name.partition("-")
    WORK[kind]({}, 40, along)  # so that imports and first calls do not count
    WORK[kind](report.setdefault(name, {}), SIDE, along)
if WORLD.rank == 0:
    print(json.dumps(report))
