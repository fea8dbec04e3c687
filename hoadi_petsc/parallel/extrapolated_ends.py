"""The paper's variance boundaries: each end value is extrapolated from the five next to it."""

import numpy as np

from hoadi_petsc.kernels import partition
from hoadi_petsc.parallel.grid import Field, Grid
from hoadi_petsc.parallel.implicit import ImplicitStage

_FIFTH_DIFFERENCE = np.array([1.0, -5.0, 10.0, -10.0, 5.0, -1.0])


class ExtrapolatedEnds:
    """Imposes the two six-point rows on a solve whose matrix has identity rows there. Collective.

    The solution is corrected by the matrix's responses to its two end values (Sherman-Morrison-Woodbury).
    Reducing the rows to tridiagonal form would divide by off-diagonal entries, which pass through zero.
    """

    def __init__(self, grid: Grid, stage: ImplicitStage, scratch: tuple[Field, Field]) -> None:
        self._lines = lines = grid.v_lines
        self._misfit = np.zeros((2, lines.count))
        rhs, response = scratch
        responses, misfits = [], []
        for end, elsewhere in ((0, lines.has_before), (-1, lines.has_after)):
            rhs.values.fill(0.0)
            rhs.values[end] = not elsewhere
            stage.solve_system(rhs, response)
            responses.append(response.values[:, 0].copy())
            misfits.append(self._measure(response)[:, 0].copy())
        self._remedies = np.linalg.solve(misfits, responses)[:, None, :].copy()
        self._spans = np.array([[lines.length], [0]], dtype=np.intp)

    def _measure(self, field: Field) -> np.ndarray:
        """The fifth differences at both ends, [end, column]."""
        lines, values = self._lines, field.values
        self._misfit[0] = 0.0 if lines.has_before else _FIFTH_DIFFERENCE @ values[:6]
        self._misfit[1] = 0.0 if lines.has_after else _FIFTH_DIFFERENCE[::-1] @ values[-6:]
        lines.add_up(self._misfit)
        return self._misfit

    def impose(self, field: Field) -> None:
        partition.subtract_spikes(self._remedies, self._spans, self._measure(field), False, field.values)
