"""Better proportions for a sequence, from a probe on coarse levels."""

from dataclasses import replace

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.solver.refinement.estimate import neighbourhood
from hoadi_petsc.solver.refinement.extrapolation import change_size, fit
from hoadi_petsc.solver.refinement.sequence import LevelSequence, factor, powers, with_steps
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.level import Level

# The very first level is too coarse to show what will matter later.
_INDICES = (1, 2, 3)
# One probe refines a direction at most this much against another.
_LARGEST_MOVE = 2.0
# Starting again must promise to divide the work by this.
_WORTHWHILE_SAVING = 1.3
# A variance that hardly moves leaves less than this share of the error, and needs only a few nodes.
_NO_ERROR, _FEWEST_NV = 1e-3, 4


def _doubled(sequence: LevelSequence) -> list[LevelSequence]:
    return [
        replace(sequence, nx=2 * sequence.nx),
        replace(sequence, nv=2 * sequence.nv),
        replace(sequence, steps=2 * sequence.steps),
    ]


def probe_levels(sequence: LevelSequence) -> list[Level]:
    return [other.level(index) for other in _doubled(sequence) for index in _INDICES]


def rebalanced(run: Run, sequence: LevelSequence, tolerances: Array) -> LevelSequence:
    """Proportions in which x, v and time leave about equal errors in the fit, if that saves work. Collective.

    A direction's error is how far the fit moves when that direction alone is doubled.
    """
    problem, order = run.problem, powers(run.problem)[-1] + 1
    around, factors = (
        neighbourhood(problem, run.points.spots, run.points.maturities),
        [factor(index) for index in _INDICES],
    )
    run.solve(probe_levels(sequence))
    plain, *others = ([run.readings(one.level(index)) for index in _INDICES] for one in (sequence, *_doubled(sequence)))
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
    return with_steps(replace(sequence, nx=nx, nv=nv), problem, round(sequence.steps * float(moves[2]) ** 2))
