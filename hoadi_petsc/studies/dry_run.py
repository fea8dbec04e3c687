"""A forecast of a whole run: its grids, its memory and its time, on any number of ranks. It is made on one.

The refinement itself runs until its next level would be dear. Its own rule then says which levels are to come, the
planner of teams how ranks share them, and a few timed steps on a grid as large as a rank's share how long they take.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from typing import Any, NamedTuple

from hoadi_petsc import printing
from hoadi_petsc.discrete.discretisation import Level, Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.parallel import capacity
from hoadi_petsc.parallel.layout import Pair, solve_cost
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import MIN_INTERVALS
from hoadi_petsc.solver.refinement.estimate import Estimate, forecast, wider_solves
from hoadi_petsc.solver.refinement.extrapolation import MOST_LEVELS
from hoadi_petsc.solver.refinement.refine import Limits, refine
from hoadi_petsc.solver.refinement.sequence import LevelSequence
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.sensitivities import bumped_once
from hoadi_petsc.solver.teams import Prospect, Resources, plan_head_start, plan_phases
from hoadi_petsc.studies import timing
from hoadi_petsc.studies.scaling import BANDWIDTH, LATENCY, Speed

# In nodes times steps, of which a core does some 2e8 a second. A level is solved while the work stays below the first,
# or below the second and that share of the whole run's.
_CHEAP_WORK, _MOST_WORK, _SHARE_OF_RUN = 1e8, 6e9, 0.35
# The memory allows for errors that are this many times the expected ones, and for one more level then.
_DOUBT = 2
# Nodes of a timed grid: more than any cache holds, and of the coarse solve that stands for a fixed grid.
_LARGEST_TRIAL, _COARSE_NODES = 1_500_000, 40_000
_MUMPS_SLOWER = 300
_WORTH_A_LINE_SECONDS = 1.0
# Beside the dry run's own peak: what a surface and its file import, and MPI's buffers.
_SPARE_BYTES = 60e6


class DryRun(NamedTuple):
    levels: list[Level]
    ranks: int
    memory_bytes: int  # of the largest rank
    seconds: float
    solved: int  # how many of the levels were solved
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        levels = [{"nx": level.nx, "nv": level.nv, "steps": level.total_steps} for level in self.levels]
        return self._asdict() | {"levels": levels}

    def describe(self) -> str:
        rows = [
            (f"{level.nx}x{level.nv}", level.total_steps, "solved" if index < self.solved else "forecast")
            for index, level in enumerate(self.levels)
        ]
        unit, name = (3600, "h") if self.seconds > 7200 else (60, "min") if self.seconds > 120 else (1, "s")
        gigabytes, span = math.ceil(self.memory_bytes / 1e7) / 100, float(f"{self.seconds / unit:.2g}")
        ranks = f"{self.ranks} rank{'s' * (self.ranks > 1)}"
        table = printing.table([("grid", "steps", ""), *rows]) + "\n" if rows else ""
        return f"{table}forecast for {ranks}: up to {gigabytes:,.2f} GB on a rank, and about {span:,g} {name}"


class _Outlook(Exception):
    """Ends a refinement, with the levels that are `likely` to follow, and those that may."""

    def __init__(self, likely: list[Level], possible: list[Level], is_widened: bool, is_reached: bool) -> None:
        self.likely, self.possible, self.is_widened, self.is_reached = likely, possible, is_widened, is_reached


class _TimedRun(Run):
    """On one rank, for a `job` on any number."""

    def __init__(self, problem: Problem, job: Resources, say: Callable[[str], None] | None) -> None:
        super().__init__(problem.with_settings(layout=None), Points.of(problem), MPI.COMM_SELF)
        self.job, self._say = job, say
        self.seconds: dict[Level, float] = {}
        self.slowness = _MUMPS_SLOWER if problem.settings.solver == "mumps" else 1

    def solve(self, levels: Iterable[Level], later: Level | None = None, chance: float = 0.0) -> None:
        for level in levels:
            if level not in self.history.finished:
                started = time.perf_counter()
                super().solve([level])
                self.seconds[level] = time.perf_counter() - started
                if self._say and self.seconds[level] > _WORTH_A_LINE_SECONDS:
                    self._say(f"dry run: solved {level}")

    def stop_if_dear(
        self, sequence: LevelSequence, finest: int, estimate: Estimate, before: Estimate | None, tolerances: Array
    ) -> None:
        limits = Limits(self)

        def next_levels(count: int) -> list[Level]:
            further = map(sequence.level, range(finest + 2, finest + 1 + count))
            allowed = takewhile(lambda each: limits.allow(each) and not self.job.objection(each.nodes, 0), further)
            return [sequence.level(finest + 1), *allowed]

        count, most = (forecast(self.problem, sequence, estimate, before, tolerances / doubt) for doubt in (1, _DOUBT))
        likely = next_levels(count)
        done = sum(map(self.work, self.seconds))
        with_next, whole = (self.slowness * (done + sum(map(self.work, part))) for part in (likely[:1], likely))
        if with_next > max(_CHEAP_WORK, min(_SHARE_OF_RUN * whole, _MOST_WORK)):
            is_widened = bool(wider_solves(sequence, estimate, tolerances)) and not estimate.truncation.free
            raise _Outlook(likely, next_levels(most + 1), is_widened, len(likely) == count)


class _Model:
    """A level's time and memory on the ranks of the job to come."""

    def __init__(self, run: _TimedRun, ranks: int) -> None:
        self._run, self._resources, self._ranks = run, run.job, ranks
        self._calls, self._trial = timing.call_seconds(), lru_cache(None)(self._try)
        # Dates and changes of the step's length cost what timed steps do not show. A solved level does.
        finest = max((level for level in run.seconds if not level.extended), key=run.work)
        unexplained = run.seconds[finest] - self._marching(finest, (1, 1))
        self._per_node = max(unexplained, 0.0) / finest.nodes

    def _try(self, level: Level, share: float) -> tuple[Speed, float]:
        return timing.trial(self._run.problem, level, share, self._calls)

    def _marching(self, level: Level, layout: Pair) -> float:
        share, largest = level.nodes / math.prod(layout), _LARGEST_TRIAL / math.sqrt(self._run.slowness)
        speed, setup = self._trial(replace(level, extended=False, bumps=()), min(share, largest))
        return sum(
            setup * share + leg.steps * speed.step(leg.nodes, layout, LATENCY, BANDWIDTH).seconds
            for leg in self._run.discretisation(level).legs
        )

    def _times(self, level: Level, steps: int | None = None) -> dict[int, float]:
        return self._resources.times(self._run.nodes(level), level.total_steps if steps is None else steps)

    def fastest_team(self, level: Level) -> int:
        times = self._times(level)
        return min(times, key=times.__getitem__)

    def seconds(self, level: Level) -> float:
        """On its fastest team."""
        times, nodes, size = self._times(level), self._run.nodes(level), self.fastest_team(level)
        if level in self._run.seconds:
            return self._run.seconds[level] * times[size] / solve_cost(nodes, (1, 1), level.total_steps)
        return self._marching(level, self._resources.layout(nodes, size)) + self._per_node * level.nodes / size

    def bytes(self, levels: Sequence[Level]) -> float:
        """Of the largest rank. It may be one of few that give a level a head start, or solve one of its bumps."""
        teams = [(level, min(times, key=times.__getitem__)) for level in levels if (times := self._times(level))]
        for level, later in zip(levels, levels[1:] if self._ranks > 1 else ()):
            for chance in (0.1, 0.5, 1.0):
                prospect = Prospect(later, chance, range(later.total_steps), self._times(later, 0), self._times(later))
                (phase,) = plan_head_start({level: self._times(level)}, prospect, self._ranks)
                teams += [(each, team.ranks) for team in phase for each in team.levels]
        if self._run.problem.settings.sensitivities:
            bumped = dict.fromkeys(bumped_once(self._run.problem, levels[-1]), self._times(levels[-1]))
            teams += [(levels[-1], team.ranks) for phase in plan_phases(bumped, self._ranks) for team in phase]
        return max(capacity.bytes_needed(self._run.problem, each.nodes, each.nv + 1, size) for each, size in teams)


def dry_run(problem: Problem, ranks: int, say: Callable[[str], None] | None = None) -> DryRun:
    """`say` is told of each solve that took a while."""
    resources = Resources(MPI.COMM_SELF, problem, ranks)
    if problem.option.is_breached_at(problem.market.spot):
        if problem.option.knock == "out":
            return DryRun([], ranks, timing.peak_bytes(), 0.0, 0, ["the option is knocked out, so nothing is solved."])
        problem = replace(problem, option=problem.option.without_barriers())
    run, started = _TimedRun(problem, resources, say), time.perf_counter()
    plan = _of_fixed_grid(run) if problem.settings.grid else _of_refinement(run)
    deciding, peak = time.perf_counter() - started - sum(run.seconds.values()), timing.peak_bytes()

    model = _Model(run, ranks)
    seconds = lru_cache(None)(model.seconds)
    # Sensitivities solve the levels of the last estimate again for each parameter.
    bumps = len(bumped_once(problem, plan.likely[-1])) if problem.settings.sensitivities else 0
    total = deciding + sum(map(seconds, [*plan.solves, *plan.likely[-MOST_LEVELS:] * bumps]))
    memory = peak + _SPARE_BYTES + model.bytes(plan.possible)
    if ranks == 1 and memory - peak > (free := capacity.free_bytes(MPI.COMM_SELF)):
        plan.notes.append(f"this machine has only {free / 1e9:,.1f} GB free, which may not be enough.")
    if 2 * (useful := model.fastest_team(plan.likely[-1])) < ranks and not bumps:
        plan.notes.append(f"the finest grid has work for only {useful} of the ranks. Ask for fewer.")
    solved = sum(level in run.seconds for level in plan.likely)
    return DryRun(plan.likely, ranks, math.ceil(memory), total, solved, plan.notes)


class _Plan(NamedTuple):
    likely: list[Level]  # the levels of the last sequence
    possible: list[Level]  # with those that may follow
    solves: list[Level]  # all, with probes and wider domains
    notes: list[str]


def _of_fixed_grid(run: _TimedRun) -> _Plan:
    problem = run.problem
    assert problem.settings.grid and problem.settings.steps
    level = Level.fixed(problem.settings.grid, problem.settings.steps)
    run.job.require_room(level)
    run.discretisation(level)  # refuses what the run would
    for nodes in (0, _COARSE_NODES / math.sqrt(run.slowness)):  # the first takes the imports and first calls
        scale = min(math.sqrt(nodes / level.nodes), 1.0)
        nx, nv = (min(max(round(scale * count), 2 * MIN_INTERVALS), count) for count in (level.nx, level.nv))
        run.seconds.clear()
        run.history.finished.clear()
        run.solve([replace(level, nx=nx, nv=nv, steps=min(level.steps, timing.fewest_steps(problem) + 20))])
    return _Plan([level], [level], [level], [])


def _of_refinement(run: _TimedRun) -> _Plan:
    try:
        estimate = refine(run, run.stop_if_dear)
    except _Outlook as outlook:
        coarse, fine = _solved_below(run, outlook.likely[0]), outlook.likely
        wider = [replace(level, extended=True) for level in (coarse[-1], *fine[:-1]) if outlook.is_widened]
        # A domain that the user fixed is refined after a free one, and about as far.
        solves = [*run.seconds, *fine, *wider, *(coarse + fine if fine[0].unpinned else ())]
        short = "the tolerance will probably not be reached. Raise max_nodes, or ask for a larger tol."
        return _Plan(coarse + fine, coarse + outlook.possible, solves, [] if outlook.is_reached else [short])
    levels = _solved_below(run, estimate.levels[-1])
    notes = [f"the tolerance will not be reached: {estimate.shortfall}"] if estimate.shortfall else []
    return _Plan(levels, levels, list(run.seconds), notes)


def _solved_below(run: _TimedRun, finest: Level) -> list[Level]:
    """The solved levels of its sequence, the coarsest first."""

    def sequence_of(level: Level) -> Level:
        return replace(level, nx=level.nx // level.factor, nv=level.nv // level.factor, subdivision=1, factor=1)

    own = [level for level in run.seconds if sequence_of(level) == sequence_of(finest)]
    return sorted((level for level in own if level.factor <= finest.factor), key=lambda level: level.factor)
