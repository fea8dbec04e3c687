"""Pricing to a tolerance: ever finer levels of one sequence, until the estimate is small enough.

Every choice depends on nothing but the solves' readings, so a resumed run retraces its way at no cost.
"""

import math
from dataclasses import replace

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import Interrupted, SolveError
from hoadi_petsc.solver.refinement.estimate import Estimate, chance_of_two_more, estimate_on, forecast
from hoadi_petsc.solver.refinement.limits import Limits
from hoadi_petsc.solver.refinement.proportions import probe_levels, rebalanced
from hoadi_petsc.solver.refinement.sequence import FEWEST_LEVELS, LevelSequence, first_sequence, powers
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.level import Level

_DEEPEST = 60.0
_MOST_PROBES = 2
# A probe for better proportions costs twice the first of these levels, and pays only on the way to the second.
_PROBE_FROM, _PROBE_FOR = 4, 7


def refine(run: Run) -> Estimate:
    """Collective."""
    refinement, tolerances = _Refinement(run), run.points.tolerances
    maturities = run.solver.earlier_maturities
    sequence = first_sequence(run.problem, float(tolerances.min()), refinement.limits.max_nodes, maturities)
    run.require_room(sequence.level(FEWEST_LEVELS - 1))
    try:
        with run.checkpointing.catching_interrupts(run.comm):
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
        if run.checkpointing.best_so_far:
            run.progress.say(run.checkpointing.best_so_far)
        raise


class _Refinement:
    def __init__(self, run: Run) -> None:
        self._run, self.limits = run, Limits(run)
        self.best: Estimate | None = None
        self._probes = 0

    def reach(self, tolerances: Array, sequence: LevelSequence, free: Estimate | None = None) -> Estimate:
        self._tolerances, self._free, self._probes = tolerances, free, 0
        while True:
            try:
                outcome = self._follow(sequence)
            finally:
                self._run.drop_head_start()
            if isinstance(outcome, Estimate):
                return outcome
            sequence = outcome

    def _follow(self, sequence: LevelSequence) -> Estimate | LevelSequence:
        """Go up one sequence to its end, or until another promises more."""
        run, tolerances = self._run, self._tolerances
        finest, before, shown, is_probed = FEWEST_LEVELS - 1, None, 1, False
        while True:
            run.plan(self._label(sequence.level(finest)), self._allowed(sequence, finest + shown))
            is_probe_due = not is_probed and finest >= _PROBE_FROM and finest - 1 + shown >= _PROBE_FOR
            later = sequence.level(finest + 1)
            with run.expecting(later, 0.0 if is_probe_due else self._chance_of(later, before)):
                estimate = estimate_on(run, sequence, finest, tolerances, self._free, before)
            self._enter(estimate, follows=before is not None and before is self.best)
            if self._excess(estimate.errors[:, 0]) <= 1:
                return estimate

            ahead = forecast(estimate, before, tolerances, powers(run.problem)[-1])
            # The order seen jumps about too much for a progress bar.
            shown = forecast(estimate, None, tolerances, powers(run.problem)[-1])
            if another := self._wider(sequence, estimate):
                return another
            if reason := self._futility(estimate):
                return self._give_up(estimate, reason)
            if not is_probed and finest >= _PROBE_FROM and ahead > 1 and finest + ahead >= _PROBE_FOR:
                is_probed = True
                if another := self._better_proportioned(sequence, finest, ahead):
                    return another
            if objection := self.limits.objection(later):
                levels = [sequence.level(index) for index in range(finest + ahead + 1)]
                cost = self.limits.what_it_takes(levels[: finest + 1], levels[finest + 1 :])
                return self._give_up(estimate, f"{objection} {cost}" if self.best else objection)
            finest, before = finest + 1, estimate

    def _chance_of(self, later: Level, before: Estimate | None) -> float:
        """That this level, two past the estimate `before`, will be needed. The price does not depend on it."""
        if self._run.comm.size == 1 or self.limits.objection(later):
            return 0.0
        return chance_of_two_more(before, self._tolerances, powers(self._run.problem)[-1]) if before else 0.5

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
            price, error = estimate.values[0, 0], estimate.errors[0, 0]
            self._run.checkpointing.best_so_far = f"The best price so far is {price:.12g} +/- {error:.1e}."
        self._run.keep_fields_of(estimate.solves | (self.best.solves if self.best else set()))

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
        self._run.plan("trying other proportions", to_come)
        another = rebalanced(self._run, sequence, self._tolerances)
        return another if another != sequence and not self.limits.objection(another.level(FEWEST_LEVELS)) else None

    def _futility(self, estimate: Estimate) -> str | None:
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
