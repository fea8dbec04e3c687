"""The partition (SPIKE) method, for tridiagonal lines that cross ranks.

A rank solves its piece as if its neighbours' values were zero, giving y. The true piece is

    x = y - before * spike[0] - after * spike[1],

where `before` and `after` are the neighbours' adjoining values and the spikes are the piece's
responses to them. Written for the first and last node of every piece, this is the interface system.
"""

import numpy as np

from hoadi_petsc.kernels.compile import In1, In2, In3, Out1, Out2, Out3, Strided2, inline, kernel


@kernel
def collect_ends(field: In2, along_x: bool, ends: Strided2) -> None:
    """ends[line] = the first and last value of this rank's piece of the line."""
    rows, columns = field.shape
    for line in range(rows if along_x else columns):
        ends[line, 0] = field[line, 0] if along_x else field[0, line]
        ends[line, 1] = field[line, columns - 1] if along_x else field[rows - 1, line]


@kernel
def factor_interface(tips: In3, factors: Out3) -> None:
    """Eliminate forwards, so that last[p] = c + reach[p] first[p+1] and first[p] = e + pull[p] first[p+1].

    tips[piece, line] holds the first and last value of spike 0, then of spike 1.
    factors[piece, line] becomes (inverse pivot, pull, reach).
    """
    pieces, lines, _ = tips.shape
    for line in range(lines):
        reach = 0.0
        for p in range(pieces):
            inverse = 1.0 / (1.0 + tips[p, line, 0] * reach)
            pull = -tips[p, line, 2] * inverse
            reach = -tips[p, line, 1] * reach * pull - tips[p, line, 3]
            factors[p, line, 0], factors[p, line, 1], factors[p, line, 2] = inverse, pull, reach


@kernel
def solve_interface(tips: In3, factors: In3, ends: Out3) -> None:
    """Turn ends[piece, line] from the first and last of y into `before` and `after`."""
    pieces, lines, _ = ends.shape
    c, e = np.empty(pieces), np.empty(pieces)
    for line in range(lines):
        carried = reach = 0.0
        for p in range(pieces):
            e[p] = (ends[p, line, 0] - tips[p, line, 0] * carried) * factors[p, line, 0]
            carried = c[p] = ends[p, line, 1] - tips[p, line, 1] * (carried + reach * e[p])
            reach = factors[p, line, 2]
        first = 0.0
        for p in range(pieces - 1, -1, -1):
            ends[p, line, 1] = first
            first = e[p] + factors[p, line, 1] * first
            ends[p, line, 0] = c[p - 1] + factors[p - 1, line, 2] * first if p > 0 else 0.0


@inline
def _subtract(s0: float, first: In1, s1: float, second: In1, row: Out1) -> None:
    for i in range(row.size):
        row[i] -= s0 * first[i] + s1 * second[i]


@kernel
def subtract_spikes(spikes: In3, gap_start: int, gap_stop: int, amounts: In2, along_x: bool, field: Out2) -> None:
    """field -= amounts[line, 0] spikes[0] + amounts[line, 1] spikes[1]. In v all lines share their spikes.

    On the nodes of the gap both spikes are zero.
    """
    before, after = amounts[:, 0].copy(), amounts[:, 1].copy()
    for j in range(field.shape[0]):
        if along_x:
            for start, stop in ((0, gap_start), (gap_stop, field.shape[1])):
                _subtract(before[j], spikes[0, j, start:stop], after[j], spikes[1, j, start:stop], field[j, start:stop])
        elif not gap_start <= j < gap_stop:
            _subtract(spikes[0, 0, j], before, spikes[1, 0, j], after, field[j])
