"""Pricing to a tolerance: ever finer levels of one sequence, until the estimate is small enough.

Every choice depends on nothing but the solves' samples, so a resumed run retraces its way at no cost.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hoadi_petsc.discrete.discretisation import Level
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import Interrupted, SolveError
from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES
from hoadi_petsc.solver.monitor import adding_to_stop
from hoadi_petsc.solver.refinement.estimate import (
    Estimate,
    chance_of_two_more,
    estimate_on,
    forecast,
    neighbourhood,
    wider_solves,
)
from hoadi_petsc.solver.refinement.extrapolation import change_size, fit
from hoadi_petsc.solver.refinement.region import focused, over_region, why_stuck
from hoadi_petsc.solver.refinement.sequence import (
    FEWEST_LEVELS,
    LevelSequence,
    factor,
    first_sequence,
    powers,
    with_steps,
)
from hoadi_petsc.solver.run import Run

_DEEPEST = 60.0
_MOST_PROBES = 2
# In k. A probe for better proportions costs twice the first of these levels, and pays only on the way to the second.
_PROBE_FROM, _PROBE_FOR = 8, 24

# Gets the sequence, the index of its finest level so far, the estimate there and the one before, and the tolerances.
Onlooker = Callable[[LevelSequence, int, Estimate, Estimate | None, Array], None]


def refine(run: Run, onlooker: Onlooker | None = None, sequence: LevelSequence | None = None) -> Estimate:
    """The `onlooker` is told before each further level, and may raise to end the run. Collective."""
    refinement, tolerances = _Refinement(run, onlooker), run.points.tolerances
    sequence = sequence or first_sequence(run.problem, run.points, refinement.limits.max_nodes)
    run.resources.require_room(sequence.level(FEWEST_LEVELS - 1))
    try:
        with (
            run.monitor.catching_interrupts(run.comm),
            adding_to_stop(refinement.news),
        ):
            if not run.problem.settings.pins_domain:
                return refinement.reach(tolerances, sequence)
            # A domain that the user fixed cannot be widened. It is judged against a run that is free to.
            free = refinement.reach(tolerances / 4, replace(sequence, unpinned=True))
            return refinement.reach(tolerances, sequence, free)
    except Interrupted:
        if refinement.best is None:
            raise
        return replace(refinement.best, shortfall="the run was interrupted. This is the best price so far.")
    except KeyboardInterrupt:  # in the library it goes on up, to end the caller's loop too
        if news := refinement.news():
            run.monitor.progress.say(news)
        raise


class _Refinement:
    def __init__(self, run: Run, onlooker: Onlooker | None) -> None:
        self._run, self._onlooker, self.limits = run, onlooker, Limits(run)
        self.best: Estimate | None = None
        self._probes = 0
        self._visited: set[Level] = set()  # a checkpoint may hold fields that the run has yet to come to

    def news(self) -> str | None:
        return self.best.describe() if self.best else None

    def reach(self, tolerances: Array, sequence: LevelSequence, free: Estimate | None = None) -> Estimate:
        self._tolerances, self._free, self._probes = tolerances, free, 0
        sequence = focused(self._run, sequence)
        while True:
            try:
                outcome = self._follow(sequence)
            finally:
                self._run.history.drop_fields([self._later])  # its head start is not needed
            if isinstance(outcome, Estimate):
                return outcome
            sequence = outcome

    def _follow(self, sequence: LevelSequence) -> Estimate | LevelSequence:
        """Go up one sequence to its end, or until another promises more."""
        run, tolerances = self._run, self._tolerances
        finest, before, shown, is_probed = FEWEST_LEVELS - 1, None, 1, False
        # Four levels show no order, and the error of a field would be put a hundred times too high.
        finest += bool(run.problem.region and not self.limits.objection(sequence.level(FEWEST_LEVELS)))
        while True:
            run.announce(self._label(sequence.level(finest)), self._allowed(sequence, finest + shown))
            is_probe_due = not is_probed and _is_worth_a_probe(sequence, finest, finest - 1 + shown)
            later = self._later = sequence.level(finest + 1)
            levels = [
                *sequence.last_levels(finest),
                *([] if self._free else wider_solves(sequence, before, tolerances)),
            ]
            run.solve(levels, later, 0.0 if is_probe_due else self._chance_of(sequence, later, before))
            estimate = estimate_on(run, sequence, finest, tolerances, self._free)
            estimate = over_region(run, estimate) if run.problem.region else estimate
            self._visited.update(levels, (replace(sequence.level(index), extended=True) for index in range(finest)))
            self._enter(estimate, follows=before is not None and before is self.best)
            if self._excess(estimate.errors[:, 0]) <= 1:
                return estimate

            if sequence.phi_share < 1 and np.isnan(run.samples(sequence.level(finest))[:, 0]).any():
                return replace(sequence, phi_share=1.0)  # it blew up
            ahead = forecast(run.problem, sequence, estimate, before, tolerances)
            # The order seen jumps about too much for a progress bar.
            shown = forecast(run.problem, sequence, estimate, None, tolerances)
            if another := self._wider(sequence, estimate):
                return another
            if reason := self._why_unreachable(estimate) or why_stuck(run, estimate, before):
                return self._give_up(estimate, reason)
            if not is_probed and ahead > 1 and _is_worth_a_probe(sequence, finest, finest + ahead):
                is_probed = True
                if another := self._better_proportioned(sequence, finest, ahead):
                    return another
            if objection := self.limits.objection(later):
                levels = [sequence.level(index) for index in range(finest + ahead + 2)]
                cost = self.limits.what_it_takes(levels[: finest + 1], levels[finest + 1 : -1], levels[-1])
                return self._give_up(estimate, f"{objection} {cost}" if self.best else objection)
            if self._onlooker:
                self._onlooker(sequence, finest, estimate, before, tolerances)
            finest, before = finest + 1, estimate

    def _chance_of(self, sequence: LevelSequence, later: Level, before: Estimate | None) -> float:
        """That this level, two past the estimate `before`, will be needed. The price does not depend on it."""
        if self._run.comm.size == 1 or self.limits.objection(later):
            return 0.0
        return chance_of_two_more(self._run.problem, sequence, before, self._tolerances) if before else 0.5

    def _label(self, level: Level) -> str:
        return f"{level}, error so far {self.best.errors[:, 0].max():.1e}" if self.best else str(level)

    def _allowed(self, sequence: LevelSequence, stop: int) -> list[Level]:
        """The levels below the index `stop`, as far as max_nodes lets them be solved."""
        levels = map(sequence.level, range(stop))
        return [level for index, level in enumerate(levels) if index < FEWEST_LEVELS or self.limits.allow(level)]

    def _excess(self, errors: Array) -> float:
        excess = float((errors / self._tolerances).max())
        return math.inf if math.isnan(excess) else excess

    def _enter(self, estimate: Estimate, follows: bool) -> None:
        """Within a sequence the newest estimate counts, since a smaller one before it may have been luck."""
        excess, best = self._excess(estimate.errors[:, 0]), self.best
        is_better = best is None or best is self._free or follows or excess <= max(self._excess(best.errors[:, 0]), 1)
        if is_better and excess < math.inf:
            self.best = estimate
        self._visited |= estimate.solves
        self._run.history.drop_fields(self._visited - estimate.solves - (self.best.solves if self.best else set()))

    def _wider(self, sequence: LevelSequence, estimate: Estimate) -> LevelSequence | None:
        truncation = estimate.truncation
        is_largest = self._excess(truncation.errors[:, 0]) > max(self._excess(estimate.fit_error), 0.25)
        if truncation.is_confirmed and is_largest and sequence.depth < _DEEPEST:
            return replace(sequence, depth=1.4 * sequence.depth)
        return None

    def _better_proportioned(self, sequence: LevelSequence, finest: int, ahead: int) -> LevelSequence | None:
        if self._probes == _MOST_PROBES or self.limits.objection(sequence.level(finest + 1)):
            return None
        self._probes += 1
        to_come = [*probe_levels(sequence), *self._allowed(sequence, finest + ahead + 1)]
        self._run.announce("trying other proportions", to_come)
        another = rebalanced(self._run, sequence, self._tolerances)
        self._visited.update(probe_levels(sequence))
        return another if another != sequence and not self.limits.objection(another.level(FEWEST_LEVELS)) else None

    def _why_unreachable(self, estimate: Estimate) -> str | None:
        """Why no finer level can reach the tolerance, if none can."""
        of_fit, of_rounding = self._excess(estimate.fit_error), self._excess(estimate.rounding)
        if of_rounding > 0.5 and of_fit < 4 * of_rounding:
            return "rounding in double precision is larger than that. Ask for a larger tol."
        if self._free and self._excess(estimate.truncation.errors[:, 0]) > max(1, 8 * of_fit):
            if self._excess(estimate.truncation.errors[:, 0]) < 3 * self._excess(self._free.errors[:, 0]):
                return self._free.shortfall
            return "the mesh's ends are too near. Widen x_range and v_range, or use the default mesh."
        return None

    def _give_up(self, last: Estimate, reason: str) -> Estimate:
        if self.best is None or self.best is self._free:
            raise SolveError(f"no price: solves up to {last.levels[-1]} blew up, and {reason}")
        return replace(self.best, shortfall=reason)


# A level's nodes times steps may be this many times max_nodes^1.5.
_WORK_LIMIT = 12


class Limits:
    """How far a refinement may go, and what to tell the user when it may not."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.max_nodes = run.problem.settings.max_nodes or DEFAULT_MAX_NODES

    def allow(self, level: Level) -> bool:
        """Whether max_nodes does."""
        return max(level.nodes, self._max_nodes_for(level)) <= self.max_nodes

    def objection(self, level: Level) -> str | None:
        """Why this level may not be solved, if it may not. Collective."""
        if level.nodes > self.max_nodes:
            return f"a finer grid would pass max_nodes = {self.max_nodes:,}. Raise it, or ask for a larger tol."
        if self._max_nodes_for(level) > self.max_nodes:
            return (
                f"more refinement would pass the work that max_nodes = {self.max_nodes:,} allows. "
                "Raise it, or ask for a larger tol."
            )
        # The same level may be solved on the wider domain too.
        widest = max(
            leg.nodes[0] * leg.nodes[1] for leg in self._run.discretisation(replace(level, extended=True)).legs
        )
        objection = self._run.resources.objection(widest, level.nv + 1)
        return objection and f"the next grid's {objection}"

    def what_it_takes(self, done: list[Level], wanted: list[Level], spare: Level) -> str:
        """For a run that solved `done`, and would reach its tolerance with `wanted` too, or else with `spare`."""
        more = sum(map(self._run.work, wanted)) / sum(map(self._run.work, done))
        if more > 1e6:
            return "At the rate seen, the tolerance would take over a million times the work."
        max_nodes = max(self._max_nodes_for(spare), spare.nodes)
        raised = f", with max_nodes = {_rounded_up(max_nodes):,}" if max_nodes > self.max_nodes else ""
        return f"At the rate seen, the tolerance would take about {_rounded_up(more):,} times the work{raised}."

    def _max_nodes_for(self, level: Level) -> float:
        return (self._run.work(level) / _WORK_LIMIT) ** (2 / 3)


def _rounded_up(value: float) -> int:
    """To two digits."""
    unit = 10 ** max(math.floor(math.log10(max(value, 1))) - 1, 0)
    return math.ceil(value / unit) * unit


# The very first level is too coarse to show what will matter later.
_PROBED_FACTORS = (3, 4, 6)
# One probe refines a direction at most this much against another.
_LARGEST_MOVE = 2.0
# Starting again must promise to divide the work by this.
_WORTHWHILE_SAVING = 1.3
# A variance that hardly moves leaves less than this share of the error, and needs only a few nodes.
_NO_ERROR, _FEWEST_NV = 1e-3, 4


def _is_worth_a_probe(sequence: LevelSequence, finest: int, goal: int) -> bool:
    now, then = (factor(index, sequence.per_doubling) for index in (finest, goal))
    return now >= _PROBE_FROM and then >= _PROBE_FOR


def _doubled(sequence: LevelSequence) -> list[LevelSequence]:
    return [
        replace(sequence, nx=2 * sequence.nx),
        replace(sequence, nv=2 * sequence.nv),
        replace(sequence, steps=2 * sequence.steps),
    ]


def probe_levels(sequence: LevelSequence) -> list[Level]:
    return [other.with_factor(k) for other in _doubled(sequence) for k in _PROBED_FACTORS]


def rebalanced(run: Run, sequence: LevelSequence, tolerances: Array) -> LevelSequence:
    """Proportions in which x, v and time leave about equal errors in the fit, if that saves work. Collective.

    A direction's error is how far the fit moves when that direction alone is doubled.
    """
    problem, order = run.problem, powers(run.problem)[-1] + 1
    around, factors = neighbourhood(problem, run.points.spots, run.points.maturities), _PROBED_FACTORS
    run.solve(probe_levels(sequence))
    plain, *others = ([run.samples(one.with_factor(k)) for k in factors] for one in (sequence, *_doubled(sequence)))
    changes = (fit(other, factors, powers(problem)) - fit(plain, factors, powers(problem)) for other in others)
    errors = np.array([(change_size(change, plain, around) / tolerances).max() for change in changes])
    if not 0 < errors.sum() < np.inf:
        return sequence

    # How much finer x, v and the root of the time step become.
    moves = np.maximum((errors / errors.max()) ** (1 / order), 1 / _LARGEST_MOVE)
    moves /= moves.min()
    if problem.has_free_boundary:  # steps that are short for their cells turn ripples into value
        moves[0] = max(moves[0], moves[2])
    if errors[1] < _NO_ERROR * errors.max():
        moves[1] = min(_FEWEST_NV / sequence.nv, 1.0)
    # The work goes as the error to the power -4/order.
    saving = (errors.sum() / (errors @ moves**-order)) ** (4 / order) / (moves.prod() * moves[2])
    if saving < _WORTHWHILE_SAVING:
        return sequence
    nx, nv = (2 * round(count * move / 2) for count, move in zip((sequence.nx, sequence.nv), moves.tolist()))
    return with_steps(
        replace(sequence, nx=nx, nv=nv), problem, run.points, round(sequence.steps * float(moves[2]) ** 2)
    )
