"""The user's date rules, on the ranks of a solve."""

import numpy as np

from hoadi_petsc.discrete.date_rule import HALO, RuleOnBlock
from hoadi_petsc.discrete.discretisation import Discretisation
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.transfer import by_rows
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.row_product import RowProduct
from hoadi_petsc.solver.single.rules import Rule, date_reached

# A rule's formula keeps an array for each of its steps, so a large field is taken in parts.
_NODES_AT_ONCE = 30_000


class DateRules(Rule):
    """Takes u from a rule's time to just before it. Collective.

    A knock-in is the vanilla less a knock-out, and a rule that is not linear in the value needs both at once. So the
    leg that `is_vanilla` keeps its u on those dates, in the `state` that the next leg is given.
    """

    def __init__(self, leg: Discretisation, grid: Grid, is_vanilla: bool) -> None:
        super().__init__()
        self._leg, self._grid, self._is_vanilla = leg, grid, is_vanilla
        self._rules = {rule.time: rule for rule in leg.claim.problem.contract.rules}
        self._dates = list(self._rules)
        kept = [time for time, rule in self._rules.items() if (is_vanilla or leg.vanilla) and not rule.is_linear]
        self._kept = {time: np.zeros(grid.shape) for time in kept}
        self.state = {f"rule/{index}": values for index, values in enumerate(self._kept.values())}
        size, own = leg.x.nodes.size, grid.columns
        self._columns = slice(max(own.start - HALO, 0), min(own.stop + HALO, size))
        identity = by_rows(np.arange(size)[:, None], np.ones((size, 1)), size) if grid.x_lines.pieces > 1 else None
        self._fetch = None if identity is None else RowProduct(grid.x_lines, identity, own, self._columns)

    def begin(self, times: Array, dt: float) -> None:
        self._date = date_reached(self._dates, times, self._leg.claim.problem.option.maturity)
        self._last_step = times.size - 1

    def settle(self, k: int, u: Array) -> None:
        if k != self._last_step or self._date is None:
            return
        leg, own, fields = self._leg, self._grid.columns, [u]
        if (kept := self._kept.get(self._date)) is not None:
            if self._is_vanilla:
                kept[:] = u
            else:
                fields.append(kept)
        fields = [self._with_halo(field) for field in fields]
        # On a barrier the option is already dead.
        is_live = ~np.isin(
            np.arange(own.start, own.stop), np.array([0, leg.x.nodes.size - 1])[list(leg.claim.domain.barriers)]
        )
        count = max(_NODES_AT_ONCE // u.shape[1], 1)
        for rows in (slice(start, start + count) for start in range(0, len(u), count)):
            block = RuleOnBlock(leg.claim, self._rules[self._date], leg.x, self._columns, [a[rows] for a in fields])
            np.copyto(u[rows], block.result(own, leg.method.smoothing), where=is_live)

    def _with_halo(self, field: Array) -> Array:
        if self._fetch is None:
            return field
        wide = np.empty((len(field), self._columns.stop - self._columns.start))
        self._fetch.apply(field, wide)
        return wide
