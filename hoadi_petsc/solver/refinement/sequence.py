"""The levels of a refinement. Level k has k nx by k nv intervals and k^2 steps, so all errors are powers of 1/k."""

import math
from dataclasses import dataclass, replace

from hoadi_petsc.discrete.discretisation import Level, Points
from hoadi_petsc.discrete.domain import choose_domain
from hoadi_petsc.discrete.schedule import period_ends
from hoadi_petsc.discrete.tails import largest_drift, usual_leverage
from hoadi_petsc.discrete.variance import VarianceLaw, typical_variance, variance_law
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.landing import landing_times
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import MIN_INTERVALS
from hoadi_petsc.solver.refinement.extrapolation import MOST_LEVELS, SMOOTH, WARY, Caution

# Two fits of three levels each.
FEWEST_LEVELS = 4
# Intervals in x for each unit of its map. An American step must spread a kink over a cell or two, so it has more.
_X_DENSITY, _AMERICAN_X_DENSITY = 1.6, 4.0
# Sixteen steps have room for five blocks, each with shorter steps towards maturity.
_AMERICAN_STEPS = 16
_MOST_CROSSED = 256
_MOST_STEPS_FOR_REVERSION = 64
# While even the first step spreads the jump at a barrier over several cells, the error goes in plain powers of h.
_LEAST_BARRIER_GRADING = 1000.0
# With this many barrier dates, k^2 steps between two are far more than the mesh deserves. They get k, which is enough
# to damp each date's jump, and from k = 8 on an eighth of k^2.
_MANY_DATES, _THINNING = 32, 8
# A relative tolerance of which rounding takes a tenth at most.
_FAR_FROM_ROUNDING = 1e-11


@dataclass(frozen=True)
class LevelSequence:
    nx: int
    nv: int
    steps: int
    depth: float
    grading: float = 1.0
    unpinned: bool = False
    thinning: int = 1  # each step is divided by k^2 over this, but by k at least
    foci: tuple[tuple[float, float, float], ...] = ()
    phi_share: float = 1.0
    damping_steps: int = 2
    per_doubling: int = 2  # how many levels it takes to double k

    def level(self, index: int) -> Level:
        return self.with_factor(factor(index, self.per_doubling))

    def with_factor(self, k: int) -> Level:
        parts = max(math.ceil(k * k / self.thinning), k)
        sizes = (k * self.nx, k * self.nv, self.steps, parts)
        return Level(
            *sizes,
            self.depth,
            unpinned=self.unpinned,
            factor=k,
            grading=_gradings(self.grading),
            projects=True,
            damping_steps=self.damping_steps,
            phi_share=self.phi_share,
            foci=self.foci,
        )

    def last_levels(self, finest: int) -> tuple[Level, ...]:
        """Those that an estimate takes, up to the index `finest`."""
        return tuple(map(self.level, range(finest + 1)))[-MOST_LEVELS:]


def _gradings(corner: float) -> tuple[float, float]:
    return max(2 * corner, _LEAST_BARRIER_GRADING), corner


def factor(index: int, per_doubling: int = 2) -> int:
    """k = 2, 3, 4, 6, 8, 12, ..., or with three to a doubling, 2, 3, 4, 5, 6, 8, 10, 12, 16, ..."""
    if index < 2:
        return 2 + index
    doublings, place = divmod(index - 2, per_doubling)
    return round(4 * 2 ** (place / per_doubling)) << doublings


def powers(problem: Problem) -> tuple[int, int]:
    """The two leading powers of the mesh width h in the error. The time step goes as h^2."""
    if problem.has_open_corners:
        return 1, 2  # exercise after each step watches a corner as a barrier on dates, which errs by dt^0.5
    if problem.has_free_boundary:
        return 2, 3  # a Bermudan option falls short by dt and dt^1.5
    if problem.settings.order == 2 or not problem.settings.smoothing:
        return 2, 4
    return 4, 6


def caution(problem: Problem) -> Caution:
    if problem.has_free_boundary and not (problem.option.has_barrier or problem.corners):
        return Caution(slowest=2.0)  # exercise after each step falls short by the step's length
    # Where the variance can die out, the price goes as a fractional power of it. Own dynamics may do anything.
    is_regular = problem.leaves_zero and not problem.model.has_own_dynamics
    return SMOOTH if is_regular and problem.depends_on_forward_only and powers(problem)[0] == 4 else WARY


def first_sequence(problem: Problem, points: Points, max_nodes: int) -> LevelSequence:
    option, accuracy = problem.option, float(points.tolerances.min()) / problem.value_size
    depth, grading = first_depth(accuracy), _corner_grading(problem, accuracy)
    law = variance_law(problem.model, float(points.variances.min()), float(points.variances.max()), option.maturity)
    nx, nv, steps = _proportions(problem, points, law, depth, grading, accuracy)
    times = landing_times(problem)
    if problem.model.jumps:  # they are explicit, so a step must hold less than one
        steps = max(steps, problem.expected_jumps + len(times) - 2)
    if earlier_maturities := points.earlier_maturities(problem):  # each adds its steps
        maturities = (*earlier_maturities, option.maturity)
        steps = sum(math.ceil(steps * (1 - before / now)) for before, now in zip((0.0, *maturities), maturities))
    else:
        steps += len(problem.settings.surface_times or ())
    k = factor(FEWEST_LEVELS - 1)
    while (k * nx + 1) * (k * nv + 1) > max_nodes:
        nx, nv = (nx - 2, nv) if nx > max(2 * nv, 4) or 2 * nv == MIN_INTERVALS else (nx, nv - 1)
    # Steps longer than the variance takes to revert converge smoothly at first, but to a wrong limit.
    reversions = law.reversion * option.maturity
    steps = max(steps, min(math.ceil(reversions / 8), _MOST_STEPS_FOR_REVERSION))
    sequence = LevelSequence(nx, nv, steps, depth, grading)
    if problem.has_free_boundary:
        # Each projection feeds stiff modes, which a smaller weight damps better. Tiny cells at a barrier need it whole.
        sequence = replace(sequence, phi_share=1.0 if problem.has_barrier_or_peak else 0.5)
    elif caution(problem) is SMOOTH and not problem.region:
        # What the fit leaves of the error in time goes as a high power of the weight, and of the damped steps' length.
        # With steps as few as these, a weight below 1/2 would let a strong drift of the variance blow up.
        sequence = replace(sequence, phi_share=2 / 3, damping_steps=6)
        # Close levels overshoot the tolerance less, and their last change is nearer the error. But they magnify noise.
        sequence = replace(sequence, per_doubling=3 if accuracy >= _FAR_FROM_ROUNDING else 2)
    if len(_jump_dates(problem)) >= _MANY_DATES and not problem.has_free_boundary:
        wanted = _THINNING * steps / option.maturity
        steps = sum(math.ceil(wanted * (start - end)) for start, end in zip(times, times[1:]))
        sequence = replace(sequence, thinning=_THINNING)
    return with_steps(sequence, problem, points, steps)


def _proportions(
    problem: Problem, points: Points, law: VarianceLaw, depth: float, grading: float, accuracy: float
) -> tuple[int, int, int]:
    """Those in which x, v and time should leave about equal errors. A probe may find better ones later."""
    option, free = problem.option, problem.unpinned()
    shortest = min(points.earlier_maturities(problem), default=None)
    domain = choose_domain(free, points.spots, points.variances, depth, None, _gradings(grading), shortest)
    length, nv = domain.x.ends[1] - domain.x.ends[0], 4 + 3.5 * domain.v_error**0.25
    # The correlation is explicit in the step, and turns kinks across the grid lines.
    mixing = max(map(abs, piecewise.values(problem.model.rho))) ** 2 * (law.noise > 0)
    if problem.has_free_boundary:
        nx, steps = (
            _AMERICAN_X_DENSITY * length / (1.5 if problem.has_barrier_or_peak else 1),
            float(_AMERICAN_STEPS),
        )
        nx, nv = max(nx, 2 * len(problem.corners) + 4), nv * (1 + mixing / 2)
    else:
        # Splitting errs as fast as the variance moves, and that error is the last to fall as the levels rise.
        stiffness = option.maturity * ((law.noise / law.typical) ** 2 + law.reversion)
        steps = min((1 + stiffness) ** (1 / 3) * (1 + mixing) * min(max(1e-6 / accuracy, 0.1), 1e4) ** 0.05, 32)
        nx, steps = _X_DENSITY * length, max(steps, 8 if option.has_continuous_barrier else 2)
    if not free.follows_forward:  # the drift carries the kink through the cells, which must be as fine as it is sharp
        deviation = usual_leverage(problem) * math.sqrt(law.typical * option.maturity)
        crossed = min(largest_drift(free) / deviation, _MOST_CROSSED)
        nx, steps = max(nx, crossed), max(steps, crossed / 4)
    # The corner's cells come on top of the others, and its short time scales take steps.
    return 2 * max(round(nx / 2), 4), round(nv + 2 * math.log(grading)), round(steps + 4 * math.log(grading))


def with_steps(sequence: LevelSequence, problem: Problem, points: Points, steps: int) -> LevelSequence:
    """With that many steps, or as many more as it takes to give each period one."""
    while steps < (
        periods := len(period_ends(problem, steps, points.all_stops(problem), problem.has_free_boundary)) - 1
    ):
        steps = periods
    return replace(sequence, steps=steps)


def first_depth(accuracy: float) -> float:
    """A domain that leaves out paths about as rare as the relative tolerance is small."""
    return float(min(max(math.ceil(-math.log(accuracy)), 12), 36))


def _jump_dates(problem: Problem) -> list[float]:
    """Those on which a barrier or a rule leaves a break that stands still in the spot; rising."""
    option = problem.option
    rules = problem.contract.rules if option.date_rules else ()
    return sorted({*(option.barrier_times or ()), *(rule.time for rule in rules if rule.breaks)})


def _corner_grading(problem: Problem, accuracy: float) -> float:
    """Where a barrier meets v = 0 the price is singular, and its error goes as the cells there to the power 1 + F.

    F is the Feller ratio. Cells that are too fine starve the rest, so they shrink only as the tolerance asks.
    """
    if not (problem.has_barrier_or_peak or _jump_dates(problem)):
        return 1.0
    feller = min(problem.model.at(time).feller_ratio for time in landing_times(problem)[1:])
    grading = (2e-4 / max(accuracy, 1e-10)) ** (1 / (1.5 + feller))
    if not (problem.option.has_continuous_barrier or problem.peaks):
        times = _jump_dates(problem)  # between two dates, the drift lifts the variance out of the corner
        lift = problem.model.at(0.0).lift * times[-1] / len(times)
        usual = typical_variance(problem.model, problem.option.maturity)
        grading = min(grading, 0.4 * usual / (lift + 1e-300)) if feller < 1 else 1.0
    return max(grading, 1.0)
