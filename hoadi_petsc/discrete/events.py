"""What a date does to the solution: the spot drops by a dividend, and then the barriers are watched.

Just before the date, u(x) is u at the dropped spot, or the rebate if that is past a barrier. The map is affine, and
the same on every row: u <- matrix u + source.
"""

from typing import Any

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.transfer import Sparse, averaging, interpolation
from hoadi_petsc.problem.landing import just_before
from hoadi_petsc.problem.market import Drop


def initial_values(claim: Claim, x: Axis, smoothing: bool) -> Array:
    """u at maturity. With `smoothing` it is averaged around its kinks and jumps, which keeps the scheme's order."""
    problem, maturity = claim.problem, claim.problem.option.maturity
    drop = problem.dividends.at(maturity)
    if claim.is_watched_at(maturity) or (drop and (drop.cash or not claim.domain.follows_forward)):
        return Event(claim, x, maturity).source(maturity)
    averages = averaging(x, np.log(problem.contract.final_knots / problem.reference_spot) if smoothing else [])
    values = averages.of(claim.payoff(problem.reference_spot * np.exp(averages.points)))
    if not claim.domain.follows_forward:
        values[[0, -1]] = claim.edge_values(x, np.array([maturity]))[0]
    return values


class Event:
    """One without a dividend serves for every date on which the barriers are watched."""

    def __init__(self, claim: Claim, x: Axis, time: float) -> None:
        problem, option = claim.problem, claim.problem.option
        drop, is_watched = problem.dividends.at(time), claim.is_watched_at(time)
        self._claim, self._x, self._drop = claim, x, drop or Drop(time, 1.0, 0.0)
        self._is_final = time == option.maturity
        before = just_before(time, option.maturity)

        # Where the function breaks, by the spot after the drop, and then before it.
        can_hit = (is_watched or claim.domain.barriers[0], is_watched)
        levels = zip((option.lower_barrier, option.upper_barrier), can_hit)
        breaks = [0.0, *(level for level, counts in levels if level and counts)]
        if self._is_final:
            breaks += problem.contract.final_knots.tolist()
        elif drop:
            breaks += claim.spot(x.nodes, time).tolist()
        places = self._drop.before(np.array(breaks))
        if option.exercise == "american":  # where exercise begins to beat the rebate
            even = np.append(problem.contract.payoff.knots, problem.contract.knots_above(claim.rebate))
            places = np.append(places, even[self._is_final | option.is_past_barrier(self._drop.after(even))])
        everywhere = drop is not None and not self._is_final
        averages = averaging(x, claim.position(places, before), everywhere)
        points, self._averages = averages.points, averages.matrix()

        self._spot = claim.spot(points, before)
        self._dropped = self._drop.after(self._spot)
        self._landing = claim.position(self._dropped, time) if drop else points
        is_below = self._landing < x.nodes[0]
        self._is_dead = (option.is_past_barrier(self._dropped) & is_watched) | (is_below & claim.domain.barriers[0])
        self._is_far = (is_below | self._is_final) & ~self._is_dead

    def matrix(self) -> Sparse:
        """[node before, node after]."""
        matrix = self._averages @ interpolation(self._x, self._landing, ~(self._is_dead | self._is_far))
        for side, is_barrier in zip((0, self._x.nodes.size - 1), self._claim.domain.barriers):
            matrix.data[matrix.indptr[side] : matrix.indptr[side + 1]] *= not is_barrier
        matrix.data[np.abs(matrix.data) < 1e-15] = 0.0
        matrix.eliminate_zeros()
        return matrix

    def origins(self) -> tuple[Sparse, Array, np.ndarray]:
        """For the forward march: the averages [node, point], each point's spot, and which drop off the mesh."""
        return self._averages, self._spot, self._is_far

    def source(self, time: Any) -> Array:
        """At maturity, this is all of u. `time` may be a column of dates with no dividend on or among them."""
        claim, option = self._claim, self._claim.problem.option
        before = just_before(time, option.maturity)
        values = np.zeros_like(self._spot)
        if self._drop.cash:
            values += claim.hedge_change(self._spot, before, time)
        if self._is_far.any():
            far_values = claim.far_values_before_rule if option.date_rules else claim.far_values
            values[self._is_far] += far_values(self._dropped[self._is_far], time)
        values = np.where(self._is_dead, claim.dead_values(self._spot, before), values)
        if option.exercise == "american":  # the holder sees the hit coming
            is_known = (self._is_dead | self._is_final) & option.is_american_at(before)
            values = np.where(is_known, np.maximum(values, claim.exercise_value(self._spot, before)), values)
        source = (self._averages @ values.T).T
        if sides := [side for side in (0, -1) if claim.domain.barriers[side]]:
            source[sides] = claim.edge_values(self._x, np.array([before]))[0, sides]
        return source
