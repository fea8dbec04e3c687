"""The time steps, in blocks of equal ones. Each new step size costs an assembly, so blocks are few."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.landing import distinct, landing_times, restart_dates
from hoadi_petsc.problem.option import SAME_TIME
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import DEFAULT_PHI

_MOST_AMERICAN_BLOCKS = 5
# As a share of an undivided step.
_EARLY = 0.01


@dataclass(frozen=True)
class Block:
    """`count` equal steps backwards in calendar time, from `start` down to `end`."""

    start: float
    end: float
    count: int
    phi: float
    opens: bool = False  # whether it is a first step that diffuses with the variance's mean; see `coefficients`

    @property
    def dt(self) -> float:
        return (self.start - self.end) / self.count

    def step_ends(self, first: int, stop: int) -> np.ndarray:
        """The times at which these of its steps end."""
        return self.end + self.dt * np.arange(self.count - 1 - first, self.count - 1 - min(stop, self.count), -1)


def period_ends(problem: Problem, steps: int, stops: Sequence[float], still_blocks: bool) -> list[float]:
    """The times between which the steps are shared out, from maturity down to 0."""
    times, maturity = [*landing_times(problem), *stops], problem.option.maturity
    if still_blocks:
        # Towards maturity the step halves each time the age is quartered, until one step is left for the youngest.
        times += [maturity * (1 - 0.25**block) for block in range(1, min(steps.bit_length(), _MOST_AMERICAN_BLOCKS))]
    return [maturity, *distinct(times, maturity), 0.0]


def make_schedule(
    problem: Problem,
    steps: int,
    subdivision: int = 1,
    stops: Sequence[float] = (),
    *,
    phi: float = DEFAULT_PHI,
    damping_steps: int = 2,
    still_blocks: bool = False,
    ages: Sequence[float] = (),
) -> tuple[Block, ...]:
    """Share `steps` among the periods between landing times and `stops`, then divide each step by `subdivision`.

    So every period refines at the same rate, which extrapolation relies on. The error of exercise after each step
    follows the length of every step, so it asks for `still_blocks`, which keep their ends as they are divided.
    At each of the rising `ages`, the solution has seen about the steps that a solve of its own would take.
    """
    option, settings = problem.option, problem.settings
    times = period_ends(problem, steps, stops, still_blocks)
    if steps < len(times) - 1:
        raise InputError(
            f"steps must land on every date and every change of a parameter, which takes "
            f"{len(times) - 1} steps or more, but steps is {steps}."
        )
    # The payoff and each date leave a kink or a jump, from which the solution ages.
    births, dates = [], [option.maturity, *restart_dates(problem)][::-1]
    for start in times[:-1]:
        births.append(max(dates[bisect_left(dates, start - SAME_TIME * option.maturity)], start))
    graded = option.has_continuous_barrier or problem.has_free_boundary
    lengths = [
        math.sqrt(birth - end) - math.sqrt(birth - start) if graded else start - end
        for birth, start, end in zip(births, times, times[1:])
    ]
    if ages:
        marks = np.array([*ages, option.maturity])
        due = marks[np.searchsorted(marks, option.maturity * (1 - 2 * SAME_TIME) - np.array(times[1:]))]
        lengths = (lengths / (np.sqrt(due) if graded else due)).tolist()

    blocks: list[Block] = []
    for birth, start, end, count in zip(births, times, times[1:], shares(np.array(lengths), steps)):
        period = Block(start, end, count * subdivision, phi)
        parts = list(_graded(period, birth)) if graded and not still_blocks else [period]
        # The steps up to a stop just past a date are too short to damp for those that follow.
        is_early = start in stops and birth - start < _EARLY * (start - end) / count
        if settings.damping and (is_early or birth - start <= 2 * SAME_TIME * option.maturity):
            opens = not blocks and problem.model.at(0.5 * (start + end)).rebounds_from_zero
            parts[:1] = damped(parts[0], damping_steps, opens)
        blocks += parts
    if settings.grid and (jumps := problem.model.jumps) and jumps.intensity * max(block.dt for block in blocks) > 1:
        raise InputError(
            f"the jumps are explicit, so a step may hold one at most, but steps is {steps} and jump_intensity is "
            f"{jumps.intensity:g}. Give {max(4 * problem.expected_jumps, 2 * steps)} steps or more."
        )
    return tuple(blocks)


def shares(lengths: np.ndarray, steps: int) -> list[int]:
    """Whole numbers that add up to `steps`: one each, and the rest towards equal step sizes."""
    if lengths.size == 1:
        return [steps]
    wanting = np.maximum(steps * lengths / lengths.sum() - 1, 1e-9)
    running = np.round((steps - lengths.size) * np.cumsum(wanting) / wanting.sum())
    return (1 + np.diff(running, prepend=0)).astype(int).tolist()


def _graded(period: Block, birth: float) -> Iterator[Block]:
    """Steps that are equal in the square root of the age, in blocks of 1, 1, 2, 4, ... steps."""
    young, old = math.sqrt(birth - period.start), math.sqrt(birth - period.end)
    marks, times = [period.count], [period.end]
    root = old
    while marks[-1] > 1 and root > 2 * young:
        marks.append(marks[-1] // 2)
        root = young + (old - young) * marks[-1] / period.count
        times.append(birth - root**2)
    marks.append(0)
    times.append(period.start)
    for k in range(len(marks) - 1, 0, -1):
        yield Block(times[k], times[k - 1], marks[k - 1] - marks[k], period.phi)


def damped(block: Block, parts: int, opens: bool) -> list[Block]:
    """Replace the first step by shorter ones with twice the weight, which wipe out stiff modes.

    Their factor on such modes is under 0.1 each, where a whole step's is -0.73, and they stay second
    order. With the default weight, two of them leave phi dt as it is, and need no factorisation of their own.
    """
    after = block.end if block.count == 1 else block.start - block.dt
    rest = [Block(after, block.end, block.count - 1, block.phi)] if block.count > 1 else []
    return [Block(block.start, after, parts, 2 * max(block.phi, DEFAULT_PHI), opens), *rest]


def nearest_step_ends(schedule: Sequence[Block], times: np.ndarray) -> np.ndarray:
    """For each of these falling times, the end of the step that is nearest to it."""
    starts, ends, counts = np.array([(block.start, block.end, block.count) for block in schedule]).T
    block = np.minimum(np.searchsorted(-ends, -times), ends.size - 1)
    dt = ((starts - ends) / counts)[block]
    return ends[block] + dt * np.minimum(np.round((times - ends[block]) / dt), counts[block] - 1)


def steps_to(schedule: Sequence[Block], maturities: Sequence[float]) -> dict[int, list[float]]:
    """These earlier maturities, by the number of steps after which the solution is that old."""
    found: dict[int, list[float]] = {}
    if maturities:
        ages = np.array([schedule[0].start - block.end for block in schedule])
        counts = np.cumsum([block.count for block in schedule]).tolist()
        for maturity in maturities:
            found.setdefault(counts[np.abs(ages - maturity).argmin()], []).append(maturity)
    return found
