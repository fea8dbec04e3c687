"""A date rule on the nodes, with its kinks and jumps smoothed as the payoff's are.

A break may depend on the value, and so lie elsewhere on each row. It is found on the polynomial through the row's
nodes. The nodes near it then get the averages of `transfer.py`, which keep the scheme's order.
"""

from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.mesh import Array, Axis
from hoadi_petsc.discrete.transfer import gauss_rule, lagrange_weights
from hoadi_petsc.problem.contract import DateRule

# A node's average spans three cells each way, and each cell's polynomial two more nodes.
_REACH, HALO = 3, 5
# In cells: how far inside a piece its ends are looked at, and how closely a break is found.
_INSIDE = 1e-10


class _Pieces(NamedTuple):
    """Parts of cells, by their row and their ends in the index."""

    rows: np.ndarray
    starts: Array
    ends: Array


class RuleOnBlock:
    """`fields` hold u, and for a knock-in perhaps the vanilla's, on the `columns` of x."""

    def __init__(self, claim: Claim, rule: DateRule, x: Axis, columns: slice, fields: list[Array]) -> None:
        self._claim, self._rule, self._x, self._first, self._fields = claim, rule, x, columns.start, fields
        self._spots = claim.spot(x.nodes[columns], rule.time)
        degrees = rule.formula.degrees("value")
        self._switches = [] if rule.is_linear else [step for step in rule.formula.turning_steps if degrees[step]]

    def result(self, own: slice, smoothing: bool) -> Array:
        """On the columns `own`, which must lie HALO inside the block's or end with the mesh."""
        within = slice(own.start - self._first, own.stop - self._first)
        found = self._claim.before_rule(self._rule, self._spots[within], *(field[:, within] for field in self._fields))
        if not smoothing or self._rule.is_smooth:
            return found
        x, places = self._x, self._claim.position(self._rule.knots, self._rule.time)
        cuts = x.index_of(places[(places > x.nodes[0]) & (places < x.nodes[-1])]).round(11) - self._first
        cuts = cuts[(cuts >= 0) & (cuts < self._spots.size - 1)]

        is_cut = np.zeros((len(found), self._spots.size), bool)  # by a cell's first node
        is_cut[:, cuts.astype(int)] = True
        for switch in self._switch_values(self._spots, self._fields):
            is_cut[:, :-1] |= np.diff(switch > 0)
        nodes = np.arange(self._spots.size) + self._first
        is_wanted = (nodes >= max(own.start, _REACH)) & (nodes < min(own.stop, x.nodes.size - _REACH))
        is_averaged = _widened(is_cut, _REACH - 1, _REACH) & is_wanted

        knots = np.union1d(np.arange(self._spots.size), cuts)
        rows, piece = np.nonzero(_widened(is_averaged, _REACH, _REACH - 1)[:, knots[:-1].astype(int)])
        if rows.size:
            averages = self._averages(self._split(_Pieces(rows, knots[piece], knots[piece + 1])))
            np.copyto(found, averages[:, within], where=is_averaged[:, within])
        return found

    def _switch_values(self, spots: Array, fields: list[Array]) -> list[Array]:
        """The sums in the rule that depend on the value. It can break only where one passes zero."""
        if not self._switches:
            return []
        values = self._claim.rule_values(self._rule, spots, *fields)
        each = [self._rule.formula.every_step({"spot": spots, "value": value}) for value in values]
        return [steps[switch] for steps in each for switch in self._switches]

    def _at(self, rows: np.ndarray, indices: Array) -> tuple[Array, list[Array]]:
        """The spots and the fields between the nodes."""
        columns, weights = lagrange_weights(indices + self._first, self._x.nodes.size)
        columns = np.minimum(columns - self._first, self._spots.size - 1)
        fields = [(field[rows[:, None], columns] * weights).sum(axis=1) for field in self._fields]
        return self._claim.spot(self._x.at(indices + self._first), self._rule.time), fields

    def _split(self, pieces: _Pieces) -> _Pieces:
        """At the zeros of each switch in turn. The inner ones come first, so each is continuous within a piece."""
        ends = None
        for which in range(len(self._switches) * (1 + self._claim.knocks_in)):
            inside = _INSIDE * (pieces.ends - pieces.starts)
            low, high = pieces.starts + inside, pieces.ends - inside
            ends = ends or [self._switch_values(*self._at(pieces.rows, indices)) for indices in (low, high)]
            is_split = (ends[0][which] > 0) != (ends[1][which] > 0)
            if is_split.any():
                bracket = (part[is_split] for part in (pieces.rows, low, high, ends[0][which], ends[1][which]))
                zeros, stops = self._zeros(which, *bracket), pieces.ends.copy()
                stops[is_split] = zeros
                added = (pieces.rows[is_split], zeros, pieces.ends[is_split])
                pieces, ends = _Pieces(*map(np.append, (pieces.rows, pieces.starts, stops), added)), None
        return pieces

    def _zeros(self, which: int, rows: np.ndarray, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
        """By false position, in the Illinois form. One that is found stays, so that no row depends on the others."""
        is_open = np.ones(rows.size, bool)
        for _ in range(20):
            with np.errstate(all="ignore"):
                new = np.where(is_open, b + np.nan_to_num(at_b / (at_b - at_a), nan=0.5).clip(0, 1) * (a - b), b)
            is_open = np.abs(new - b) > _INSIDE
            if not is_open.any():
                break
            at_new = self._switch_values(*self._at(rows, new))[which]
            is_crossed = (at_new > 0) != (at_b > 0)
            a, at_a, b, at_b = np.where(is_crossed, b, a), np.where(is_crossed, at_b, at_a / 2), new, at_new
        return new

    def _averages(self, pieces: _Pieces) -> Array:
        """[row, column]. They are whole only for the nodes whose cells are all among the pieces."""
        indices, shares = gauss_rule(pieces.starts, pieces.ends)
        rows, indices = np.repeat(pieces.rows, indices.shape[1]), indices.ravel()
        spots, fields = self._at(rows, indices)
        values = shares.ravel() * self._claim.before_rule(self._rule, spots, *fields)
        shape = len(self._fields[0]), self._spots.size + 2 * _REACH
        columns, weights = lagrange_weights(indices + _REACH, shape[1])
        places = rows[:, None] * shape[1] + columns
        sums: Any = np.bincount(places.ravel(), (weights * values[:, None]).ravel(), shape[0] * shape[1])
        return sums.reshape(shape)[:, _REACH:-_REACH]


def _widened(mask: np.ndarray, before: int, after: int) -> np.ndarray:
    """True also that many columns before and after each true one."""
    padded = np.pad(mask, ((0, 0), (after, before)))
    return np.logical_or.reduce([padded[:, k : k + mask.shape[1]] for k in range(before + after + 1)])
