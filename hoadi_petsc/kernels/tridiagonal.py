"""Many tridiagonal systems M x = B g at once: LU without pivoting, and its two sweeps.

    down:  y[i] = inverse_pivot[i] (B g)[i] - lower[i] y[i-1]
    up:    x[i] = y[i] - upper[i] x[i+1]

Each node waits for the one before it, so speed comes from sweeping many lines together. Tables along the
lines are [entry, group of lines, node * lanes + lane]. B takes g to be zero past the ends of a line.
"""

from hoadi_petsc.kernels.compact import weighed
from hoadi_petsc.kernels.compile import In1, In2, In3, Out1, Out2, Out3, inline, kernel
from hoadi_petsc.kernels.simd import WIDTH, lanes_to_rows, load, rows_to_lanes, store

LANES = 8  # rows swept together: enough to hide the latency of a multiply-add, and few enough for the first cache


@kernel
def set_colour(along_x: bool, first: int, field: Out2) -> None:
    """1 at every third node of each line from `first` on, and 0 elsewhere."""
    for j in range(field.shape[0]):
        row, level = field[j], 1.0 if not along_x and j % 3 == first else 0.0
        for i in range(row.size):
            row[i] = level
        if along_x:
            for i in range(first, row.size, 3):
                row[i] = 1.0


@kernel
def read_colour(product: In2, along_x: bool, first: int, bands: Out3) -> None:
    """A row of a tridiagonal matrix touches one node of each colour, so a product shows one of its entries.

    bands[lower, diagonal or upper] holds each line in x, with the last one filling up its group, or one line in v.
    """
    lanes = LANES if along_x else 1
    for group in range(bands.shape[1]):
        for lane in range(lanes):
            line = min(group * lanes + lane, product.shape[0] - 1)
            for band in range(3):
                for i in range((first + 4 - band) % 3, bands.shape[2] // lanes, 3):
                    bands[band, group, i * lanes + lane] = product[line, i] if along_x else product[i, 0]


@kernel
def interleave(lines: In3, table: Out3) -> None:
    """From [entry, line, node] to a table along the lines."""
    lanes = table.shape[2] // lines.shape[2]
    for entry in range(table.shape[0]):
        for group in range(table.shape[1]):
            for lane in range(lanes):
                line = lines[entry, min(group * lanes + lane, lines.shape[1] - 1)]
                for i in range(line.size):
                    table[entry, group, i * lanes + lane] = line[i]


@kernel
def factor_lines(lanes: int, bands: Out3) -> None:
    """Turn the three bands into lower, inverse_pivot and upper."""
    for group in range(bands.shape[1]):
        lower, diagonal, upper = bands[0, group], bands[1, group], bands[2, group]
        lower[:lanes] = upper[-lanes:] = 0.0
        for k in range(diagonal.size):
            inverse = 1.0 / (diagonal[k] - (lower[k] * upper[k - lanes] if k >= lanes else 0.0))
            lower[k], diagonal[k], upper[k] = lower[k] * inverse, inverse, upper[k] * inverse


@inline
def _sweep_lanes(lower: In1, inverse: In1, upper: In1, on_before: In1, on_after: In1, y: Out1) -> None:
    """Both sweeps in place, on one vector of lines, or on two in turn. y holds zeros past the last node."""
    zero = load(y, inverse.size, WIDTH)
    before, here, swept = zero, load(y, 0, WIDTH), zero
    other = (zero, load(y, LANES - WIDTH, WIDTH), zero)
    for k in range(0, inverse.size, WIDTH):
        after = load(y, k + LANES, WIDTH)
        rhs = weighed(before, here, after, load(on_before, k, WIDTH), load(on_after, k, WIDTH))
        swept = (zero - load(lower, k, WIDTH)) * swept + load(inverse, k, WIDTH) * rhs
        store(y, k, WIDTH, swept)
        other, (before, here, swept) = (here, after, swept), (here, after, swept) if WIDTH == LANES else other
    swept = other_swept = zero
    for k in range(inverse.size - WIDTH, -1, -WIDTH):
        swept = load(y, k, WIDTH) - load(upper, k, WIDTH) * swept
        store(y, k, WIDTH, swept)
        other_swept, swept = swept, swept if WIDTH == LANES else other_swept


@kernel
def solve_rows(factors: In3, b: In3, g: In2, y: Out1, out: Out2) -> None:
    """Along each row, with that row's own factors. All groups may share b[:, 0], and `out` may be g.

    The work space y has LANES (nodes + WIDTH) entries.
    """
    rest = g.shape[1] % WIDTH
    whole = g.shape[1] - rest
    for group in range(factors.shape[1]):
        y[whole * LANES :] = 0.0
        for lane in range(0, LANES, WIDTH):
            for i in range(0, whole, WIDTH):
                rows_to_lanes(g, group * LANES + lane, i, WIDTH, y, i * LANES + lane, LANES)
            if rest:
                rows_to_lanes(g, group * LANES + lane, whole, rest, y, whole * LANES + lane, LANES)
        own = min(group, b.shape[1] - 1)
        _sweep_lanes(factors[0, group], factors[1, group], factors[2, group], b[0, own], b[1, own], y)
        for lane in range(0, LANES, WIDTH):
            for i in range(0, whole, WIDTH):
                lanes_to_rows(out, group * LANES + lane, i, WIDTH, y, i * LANES + lane, LANES)
            if rest:
                lanes_to_rows(out, group * LANES + lane, whole, rest, y, whole * LANES + lane, LANES)


@inline
def _down(weights: tuple[float, ...], here: In1, above: In1, i: int, n: int, below: Out1, y: Out1, out: Out1) -> None:
    lower, inverse, on_below, on_above = weights
    g = load(here, i, n)
    rhs = weighed(load(below, i, WIDTH), g, load(above, i, n), on_below, on_above)
    swept = inverse * rhs - lower * load(y, i, WIDTH)
    store(below, i, WIDTH, g)
    store(y, i, WIDTH, swept)
    store(out, i, n, swept)


@inline
def _up(upper: float, i: int, n: int, x: Out1, out: Out1) -> None:
    swept = load(out, i, n) - upper * load(x, i, WIDTH)
    store(x, i, WIDTH, swept)
    store(out, i, n, swept)


@kernel
def solve_columns(factors: In3, b: In3, g: In2, work: Out1, out: Out2) -> None:
    """Along each column. All share the factors of one line, so a row is swept at once. `out` may be g.

    The work space has three times the entries of a row, rounded up to whole vectors.
    """
    rows, rest, size = g.shape[0], g.shape[1] % WIDTH, work.size // 3
    whole = g.shape[1] - rest
    work[:] = 0.0
    below, y, nothing = work[:size], work[size : 2 * size], work[2 * size :]
    for j in range(rows):
        weights = (factors[0, 0, j], factors[1, 0, j], b[0, 0, j], b[1, 0, j])
        here, above, result = g[j], g[j + 1] if j < rows - 1 else nothing, out[j]
        for i in range(0, whole, WIDTH):
            _down(weights, here, above, i, WIDTH, below, y, result)
        if rest:
            _down(weights, here, above, whole, rest, below, y, result)
    for j in range(rows - 2, -1, -1):
        upper, result = factors[2, 0, j], out[j]
        for i in range(0, whole, WIDTH):
            _up(upper, i, WIDTH, y, result)
        if rest:
            _up(upper, whole, rest, y, result)
