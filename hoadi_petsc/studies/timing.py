"""Timing steps: a scaling record of the ranks that this process is part of, or the speed of one rank."""

import math
import os
import resource
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

from hoadi_petsc.discrete.discretisation import Level, Points
from hoadi_petsc.discrete.events import initial_values
from hoadi_petsc.discrete.schedule import Block
from hoadi_petsc.kernels.projection import HALO
from hoadi_petsc.parallel import environment, runtime
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.launcher import usable_cores
from hoadi_petsc.parallel.layout import full_layout
from hoadi_petsc.parallel.line_pc import LinePC
from hoadi_petsc.parallel.runtime import MPI, Comm, PETSc
from hoadi_petsc.parallel.workspace import Workspace
from hoadi_petsc.problem.landing import landing_times
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES, MIN_INTERVALS
from hoadi_petsc.solver.refinement.sequence import first_sequence
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.exercise import rules_for
from hoadi_petsc.solver.single.solve import march
from hoadi_petsc.studies.paper_case import PAPER_CASE
from hoadi_petsc.studies.scaling import Speed

_CALLS_TIMED, _STEPS_TRIED = 200, 9
_EVENTS = {
    "stencil": runtime.STENCIL,
    "line_solves": runtime.LINE_SOLVE,
    "update": runtime.UPDATE,
    "ghosts": runtime.GHOST_EXCHANGE,
    "line_exchange": runtime.LINE_EXCHANGE,
}


def measure(problem: Problem, comm: Comm, compilation_seconds: float) -> dict[str, Any]:
    """Time the settings' number of steps on the settings' grid, after one that sets up. Collective.

    Times are the slowest rank's, and traffic the busiest rank's.
    """
    settings = problem.settings
    assert settings.grid and settings.steps
    level = Level(*settings.grid, settings.steps)
    PETSc.Log.begin()
    comm.Barrier()
    started = time.perf_counter()
    with stepping(problem, level, comm) as (steps, space):
        grid = space.grid
        setup = time.perf_counter() - started

        comm.Barrier()
        before, step = _counters(grid), _median_seconds(steps, level.steps)
        each = {name: (total - before[name]) / level.steps for name, total in _counters(grid).items()}
        spikes = [comm.allreduce(pc.spike_length(), max) for pc in _line_pcs(space)]
        rounds = [comm.allreduce(pc.rounds, max) for pc in _line_pcs(space)]

    seconds = {
        "setup": setup,
        "compilation": compilation_seconds,
        "step": step,
        "stencil": each["stencil"],
        "line_solves": each["line_solves"] - each["line_exchange"],
        "update": each["update"],
        "communication": each["ghosts"] + each["line_exchange"],
    }
    is_counted = settings.solver == "line"  # MUMPS does not tell what it sends
    return {
        "ranks": comm.size,
        "layout": list(grid.layout),
        "solver": settings.solver,
        "grid": {"nx": level.nx, "nv": level.nv, "steps": level.steps},
        "seconds": {name: comm.allreduce(value, max) for name, value in seconds.items()},
        "messages_per_step": comm.allreduce(each["messages"], max) if is_counted else None,
        "bytes_per_step": comm.allreduce(each["bytes"], max) if is_counted else None,
        "spike_nodes": spikes or None,
        "neighbour_rounds": rounds or None,
        **_machine(comm),
        "versions": environment.versions(),
        "call_seconds": {name: comm.allreduce(each, max) for name, each in zip(("step", "message"), call_seconds())},
        "has_jumps": bool(problem.model.jumps),
        "host_cores": os.cpu_count() or 1,
    }


def call_seconds() -> tuple[float, float]:
    """What a step and a message cost this rank in calls alone: on a grid of next to no nodes, and sent to itself."""
    with stepping(Problem.from_dict(PAPER_CASE), Level(8, 8, _CALLS_TIMED), MPI.COMM_SELF) as (steps, _):
        step = _median_seconds(steps, _CALLS_TIMED)
    requests = [MPI.COMM_SELF.Recv_init(bytearray(64), 0), MPI.COMM_SELF.Send_init(bytes(64), 0)]

    def messages() -> Iterator[None]:
        while True:
            with runtime.LINE_EXCHANGE:
                MPI.Prequest.Startall(requests)
                MPI.Request.Waitall(requests)
            yield

    message = _median_seconds(messages(), _CALLS_TIMED)
    for request in requests:
        request.Free()
    return step, message


def trial(problem: Problem, level: Level, nodes: float, calls: tuple[float, float]) -> tuple[Speed, float]:
    """This rank's speed on the level, if its share has about so many nodes, and its seconds of set-up for each."""
    scale = math.sqrt(nodes / level.nodes)
    nx, nv = (max(round(scale * count), MIN_INTERVALS) for count in (level.nx, level.nv))
    small = replace(level, nx=nx, nv=nv, steps=_STEPS_TRIED, subdivision=1, factor=1, extended=False, bumps=())
    # Projection would wait for the damped steps to end.
    problem, started = problem.with_settings(damping=False, layout=None), time.perf_counter()
    with stepping(problem, small, MPI.COMM_SELF) as (steps, space):
        setup, step = time.perf_counter() - started, _median_seconds(steps, _STEPS_TRIED)
        spikes = [pc.spike_length() for pc in _line_pcs(space)] or [math.inf] * 2
    # A spike is as long as a step diffuses.
    longer = math.sqrt(problem.option.maturity / level.total_steps / _block(problem, small).dt) / scale
    halo = HALO * (level.projects and problem.has_free_boundary and problem.option.exercise == "american")
    spikes = [longer * spike for spike in spikes]
    speed = Speed(0.0, *calls, spikes, bool(problem.model.jumps), os.cpu_count() or 1, halo)
    return speed.fitted(step, (nx + 1, nv + 1), (1, 1)), max(setup - step, 0.0) / small.nodes


def _median_seconds(steps: Iterator[object], count: int) -> float:
    ends = [time.perf_counter(), *(time.perf_counter() for _ in islice(steps, count))]
    return statistics.median(end - start for start, end in pairwise(ends))


def _line_pcs(space: Workspace) -> list[LinePC]:
    return [stage.line_pc for stage in (space.operator.x_stage, space.operator.v_stage) if stage.line_pc]


@contextmanager
def stepping(problem: Problem, level: Level, comm: Comm) -> Iterator[tuple[Iterator[int], Workspace]]:
    """Equal steps to take one by one, at least the level's, after a first that sets up. Collective."""
    run, settings, block = Run(problem, Points.of(problem), comm), problem.settings, _block(problem, level)
    run.resources.require_room(level)
    whole = run.discretisation(replace(level, steps=max(level.steps, fewest_steps(problem))))
    # The rules look for their dates in the blocks that follow, which are never taken.
    rest = (each for each in whole.schedule if 0.5 * (each.start + each.end) < block.end)
    leg = replace(whole, schedule=(block, *rest))
    has_jumps = bool(problem.model.jumps)
    with Grid(comm, leg.nodes, full_layout(leg.nodes, comm.size, settings.layout, has_jumps)) as grid:
        space = Workspace(grid, leg.method)
        space.u.values[:] = initial_values(leg.claim, leg.x, leg.method.smoothing)[grid.columns]
        steps = march(leg, space, rules_for(leg, grid))
        next(steps)
        yield steps, space


def fewest_steps(problem: Problem) -> int:
    """That are surely enough for its dates and its jumps."""
    dates = len(landing_times(problem)) + len(problem.settings.surface_times or ())
    return math.ceil(2 * dates + 4 * problem.expected_jumps)


def _block(problem: Problem, level: Level) -> Block:
    """Steps as short as a refinement's on a grid this fine. Their length sets the spikes', and so the messages."""
    sequence = first_sequence(problem, Points.of(problem), DEFAULT_MAX_NODES)
    steps = round(sequence.steps * max(level.nx / sequence.nx, level.nv / sequence.nv) ** 2)
    start, end = landing_times(problem)[:2]
    return Block(start, end, max(steps, level.steps + 1), problem.settings.phi)


def _counters(grid: Grid) -> dict[str, float]:
    times = {name: event.getPerfInfo()["time"] for name, event in _EVENTS.items()}
    return times | {"messages": grid.traffic.messages, "bytes": grid.traffic.bytes}


def peak_bytes() -> int:
    """Of this process's resident memory. On Linux, `getrusage` would count that of the program that started it."""
    with suppress(OSError, StopIteration), open("/proc/self/status") as lines:
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _machine(comm: Comm) -> dict[str, Any]:
    hosts, peaks, usable = zip(*comm.allgather((MPI.Get_processor_name(), peak_bytes(), usable_cores())))
    cores = len({(host, core) for host, own in zip(hosts, usable) for core in own})
    return {
        "memory_bytes": {"largest_rank": max(peaks), "all_ranks": sum(peaks)},
        "hosts": sorted(set(hosts)),
        "cores": cores,
    }
