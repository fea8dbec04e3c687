"""The partition (SPIKE) method, for tridiagonal lines that cross ranks.

A rank solves its piece of M x = B g as if its neighbours' x and g were zero, giving y. What that leaves out is one
term in the piece's first row and one in its last, `before` and `after`. The true piece is

    x = y - before * spike[0] - after * spike[1],

where the spikes are the piece's responses to -1 in those two rows. Each rank works out the terms that it owes
its neighbours, `first` and `last`, which depend on those it gets. Together they make the interface system.
"""

from hoadi_petsc.kernels.compile import In1, In2, In3, Indices2, Out1, Out2, Out3, inline, kernel
from hoadi_petsc.kernels.simd import WIDTH, load, store


@kernel
def add_ends(field: In2, along_x: bool, weights: In2, ends: Out2) -> None:
    """ends[first or last, line] += weights times the values at that end of this rank's piece of the line."""
    rows, columns = field.shape
    for line in range(ends.shape[1]):
        own = min(line, weights.shape[1] - 1)
        ends[0, line] += weights[0, own] * (field[line, 0] if along_x else field[0, line])
        ends[1, line] += weights[1, own] * (field[line, columns - 1] if along_x else field[rows - 1, line])


@kernel
def solve_between_neighbours(received: In2, returned: In2, gain: In2, owed: In2, amounts: Out2) -> None:
    """amounts = (received - returned owed) gain. All are [first or last, line], and one line may stand for all."""
    for end in range(2):
        for line in range(amounts.shape[1]):
            own = min(line, gain.shape[1] - 1)
            amounts[end, line] = (received[end, line] - returned[end, own] * owed[end, line]) * gain[end, own]


@kernel
def factor_interface(tips: In3, factors: Out3) -> None:
    """Eliminate forwards, so that last[p] = c + reach[p] first[p+1] and first[p] = e + pull[p] first[p+1].

    tips[piece, line] holds what spike 0 adds to `first` and to `last`, then what spike 1 does.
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
    """Turn ends[piece, line] from the `first` and `last` of y alone into `before` and `after`."""
    pieces, lines, _ = ends.shape
    for line in range(lines):
        carried = reach = 0.0
        for p in range(pieces):  # ends become e and c
            e = (ends[p, line, 0] - tips[p, line, 0] * carried) * factors[p, line, 0]
            carried = ends[p, line, 1] - tips[p, line, 1] * (carried + reach * e)
            ends[p, line, 0], ends[p, line, 1], reach = e, carried, factors[p, line, 2]
        first = 0.0
        for p in range(pieces - 1, -1, -1):
            ends[p, line, 1] = first
            first = ends[p, line, 0] + factors[p, line, 1] * first
            ends[p, line, 0] = ends[p - 1, line, 1] + factors[p - 1, line, 2] * first if p > 0 else 0.0


@inline
def _subtract(scale: float, vector: In1, start: int, stop: int, row: Out1) -> None:
    rest = (stop - start) % WIDTH
    for i in range(start, stop - rest, WIDTH):
        store(row, i, WIDTH, load(row, i, WIDTH) - scale * load(vector, i, WIDTH))
    for i in range(stop - rest, stop):
        row[i] -= scale * vector[i]


@kernel
def subtract_spikes(spikes: In3, spans: Indices2, amounts: In2, along_x: bool, field: Out2) -> None:
    """field -= amounts[0, line] spikes[0, line] + amounts[1, line] spikes[1, line]. In v all lines share their spikes.

    Spike 0 is zero from the node spans[0, line] on, and spike 1 before the node spans[1, line].
    """
    rows, columns = field.shape
    for j in range(rows):
        if along_x:
            _subtract(amounts[0, j], spikes[0, j], 0, spans[0, j], field[j])
            _subtract(amounts[1, j], spikes[1, j], spans[1, j], columns, field[j])
            continue
        if j < spans[0, 0]:
            _subtract(spikes[0, 0, j], amounts[0], 0, columns, field[j])
        if j >= spans[1, 0]:
            _subtract(spikes[1, 0, j], amounts[1], 0, columns, field[j])
