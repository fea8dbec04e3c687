"""One scaling record: where a step's time goes on the ranks that this process is part of."""

import resource
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

from hoadi_petsc.discrete.discretisation import Level, Points
from hoadi_petsc.discrete.events import initial_values
from hoadi_petsc.discrete.schedule import Block
from hoadi_petsc.parallel import environment, runtime
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.launcher import usable_cores
from hoadi_petsc.parallel.layout import full_layout
from hoadi_petsc.parallel.runtime import MPI, Comm, PETSc
from hoadi_petsc.parallel.workspace import Workspace
from hoadi_petsc.problem.problem import Problem, landing_times
from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES
from hoadi_petsc.solver.refinement.sequence import first_sequence
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.exercise import rules_for
from hoadi_petsc.solver.single.solve import march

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
        before, durations, last = _counters(grid), [], time.perf_counter()
        for _ in islice(steps, level.steps):
            durations.append(-last + (last := time.perf_counter()))
        each = {name: (total - before[name]) / level.steps for name, total in _counters(grid).items()}
        stages = (space.operator.x_stage, space.operator.v_stage)
        spikes = [comm.allreduce(stage.line_pc.spike_length(), max) for stage in stages if stage.line_pc]
        rounds = [comm.allreduce(stage.line_pc.rounds, max) for stage in stages if stage.line_pc]

    seconds = {
        "setup": setup,
        "compilation": compilation_seconds,
        "step": statistics.median(durations),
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
    }


@contextmanager
def stepping(problem: Problem, level: Level, comm: Comm) -> Iterator[tuple[Iterator[int], Workspace]]:
    """Equal steps to take one by one, at least the level's, after a first that sets up. Collective."""
    run, settings, (start, end) = Run(problem, Points.of(problem), comm), problem.settings, landing_times(problem)[:2]
    run.resources.require_room(level)
    block = Block(start, end, max(_steps_of_a_refinement(problem, level), level.steps + 1), settings.phi)
    enough = max(level.steps, 2 * len(landing_times(problem)) + 4 * problem.expected_jumps)
    leg = replace(run.discretisation(replace(level, steps=enough)), schedule=(block,))
    has_jumps = bool(problem.model.jumps)
    with Grid(comm, leg.nodes, full_layout(leg.nodes, comm.size, settings.layout, has_jumps)) as grid:
        space = Workspace(grid, leg.method)
        space.u.values[:] = initial_values(leg.claim, leg.x, leg.method.smoothing)[grid.columns]
        steps = march(leg, space, rules_for(leg, grid))
        next(steps)
        yield steps, space


def _steps_of_a_refinement(problem: Problem, level: Level) -> int:
    """On a grid as fine as this. The step's length sets how far spikes reach, and so the messages."""
    sequence = first_sequence(problem, Points.of(problem), DEFAULT_MAX_NODES)
    return round(sequence.steps * max(level.nx / sequence.nx, level.nv / sequence.nv) ** 2)


def _counters(grid: Grid) -> dict[str, float]:
    times = {name: event.getPerfInfo()["time"] for name, event in _EVENTS.items()}
    return times | {"messages": grid.traffic.messages, "bytes": grid.traffic.bytes}


def _machine(comm: Comm) -> dict[str, Any]:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    hosts, peaks, usable = zip(*comm.allgather((MPI.Get_processor_name(), peak, usable_cores())))
    cores = len({(host, core) for host, own in zip(hosts, usable) for core in own})
    return {
        "memory_bytes": {"largest_rank": max(peaks), "all_ranks": sum(peaks)},
        "hosts": sorted(set(hosts)),
        "cores": cores,
    }
