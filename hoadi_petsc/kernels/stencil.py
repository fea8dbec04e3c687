"""The explicit 5x5 operator, and the ghost values it needs beyond the domain.

A field's two layers of ghosts are kept apart from it. ends[4, column] holds the two rows below and the two above.
sides[2 + row, SIDES] holds three vectors of each row, and of those four. The first ends with the two ghosts on the
left. The others hold the row's last nodes, which fill no vector, and then the two ghosts on the right.
"""

import numpy as np

from hoadi_petsc.kernels.compile import In1, In2, Out1, Out2, inline, kernel
from hoadi_petsc.kernels.simd import WIDTH, Vector, load, neighbours, store

SIDES = 3 * WIDTH
# The top row drops the diffusion, which sends a sawtooth down the mesh. So many rows of full upwinding absorb it.
_ABSORBING_ROWS = 9
_Terms = tuple[Vector, Vector, Vector]


def side_places(columns: int) -> list[int]:
    """Where a row of `sides` keeps its four ghosts."""
    right = WIDTH + columns % WIDTH
    return [WIDTH - 2, WIDTH - 1, right, right + 1]


@inline
def _extrapolated(u1: float, u2: float, u3: float, u4: float, u5: float) -> float:
    """5 u1 - 10 u2 + 10 u3 - 5 u4 + u5, arranged so that a constant stays exact."""
    return 5.0 * (u1 - u4) - 10.0 * (u2 - u3) + u5


@inline
def _two_beyond(u1: float, u2: float, u3: float, u4: float, u5: float) -> tuple[float, float]:
    near = _extrapolated(u1, u2, u3, u4, u5)
    return near, _extrapolated(near, u1, u2, u3, u4)


@inline
def _extend_columns(u: In2, j: int, inward: int, near: Out1, far: Out1) -> None:
    r1, r2, r3, r4, r5 = u[j], u[j + inward], u[j + 2 * inward], u[j + 3 * inward], u[j + 4 * inward]
    for i in range(near.size):
        near[i], far[i] = _two_beyond(r1[i], r2[i], r3[i], r4[i], r5[i])


@inline
def _mirror(u: In2, j: int, near: Out1, far: Out1) -> None:
    for i in range(near.size):
        near[i], far[i] = u[j + 1, i], u[j + 2, i]


@inline
def _row(u: In2, ends: In2, j: int) -> In1:
    return ends[j + 2] if j < 0 else u[j] if j < u.shape[0] else ends[j + 2 - u.shape[0]]


@kernel
def extrapolate_ghosts(
    u: In2, left: bool, right: bool, bottom: bool, top: bool, mirrors: bool, ends: Out2, sides: Out2
) -> None:
    """Fill the ghosts on each side named; with `mirrors`, those below by symmetry. The others must be there."""
    rows, last, rest = u.shape[0], u.shape[1] - 1, u.shape[1] % WIDTH
    if bottom and mirrors:
        _mirror(u, 0, ends[1], ends[0])
        _mirror(sides, 2, sides[1], sides[0])
    elif bottom:
        _extend_columns(u, 0, 1, ends[1], ends[0])
        _extend_columns(sides, 2, 1, sides[1], sides[0])
    if top:
        _extend_columns(u, rows - 1, -1, ends[2], ends[3])
        _extend_columns(sides, rows + 1, -1, sides[rows + 2], sides[rows + 3])
    for j in range(rows + 4):
        r, side, k = _row(u, ends, j - 2), sides[j], WIDTH + rest
        store(side, WIDTH, rest, load(r, r.size - rest, rest))
        if left:
            side[WIDTH - 1], side[WIDTH - 2] = _two_beyond(r[0], r[1], r[2], r[3], r[4])
        if right:
            side[k], side[k + 1] = _two_beyond(r[last], r[last - 1], r[last - 2], r[last - 3], r[last - 4])


@inline
def _in_v(rows: tuple[In1, ...], weights: tuple[float, ...], i: int) -> _Terms:
    """At the nodes from i: u, F2, and what is still to be differenced once in x, which is F0 and the carry.

    Differences are from the centre, so that rounding in the weights cannot move a constant.
    """
    w0, w1, w3, w4, mixed, far_share, carry, identity, _ = weights
    c = load(rows[2], i, WIDTH)
    d0, d1 = load(rows[0], i, WIDTH) - c, load(rows[1], i, WIDTH) - c
    d3, d4 = load(rows[3], i, WIDTH) - c, load(rows[4], i, WIDTH) - c
    along_v = identity * c + w0 * d0 + w1 * d1 + w3 * d3 + w4 * d4
    return c, along_v, carry * c + mixed * (d3 - d1 + far_share * (d4 - d0))


@inline
def _in_x(
    terms: tuple[_Terms, ...], table: In1, weights: tuple[float, ...], i: int, n: int, adds: bool, out: Out1
) -> None:
    """F at the n nodes from i, given the terms there and on each side."""
    (before, (c, along_v, sloped), after), far_share, variance, k = terms, weights[5], weights[8], 5 * i
    c0, c1, c3, c4 = neighbours(before[0], c, after[0])
    s0, s1, s3, s4 = neighbours(before[2], sloped, after[2])
    along_x = load(table, k, WIDTH) * (c0 - c) + load(table, k + WIDTH, WIDTH) * (c1 - c)
    along_x = along_x + load(table, k + 2 * WIDTH, WIDTH) * (c3 - c) + load(table, k + 3 * WIDTH, WIDTH) * (c4 - c)
    value = along_v + load(table, k + 4 * WIDTH, WIDTH) * (s3 - s1 + far_share * (s4 - s0)) + variance * along_x
    store(out, i, n, load(out, i, n) + value if adds else value)


@inline
def _whole_row(
    rows: tuple[In1, ...], beside: tuple[In1, ...], table: In1, weights: tuple[float, ...], adds: bool, out: Out1
) -> None:
    rest = out.size % WIDTH
    last = out.size - rest - WIDTH
    here, after = _in_v(beside, weights, 0), _in_v(beside, weights, WIDTH)
    if last >= 0:  # a row may be shorter than a vector
        before, here = here, _in_v(rows, weights, 0)
        for i in range(0, last, WIDTH):
            after = _in_v(rows, weights, i + WIDTH)
            _in_x((before, here, after), table, weights, i, WIDTH, adds, out)
            before, here = here, after
        after = _in_v(beside, weights, WIDTH)
        _in_x((before, here, after), table, weights, last, WIDTH, adds, out)
    if rest:
        _in_x((here, after, _in_v(beside, weights, 2 * WIDTH)), table, weights, last + WIDTH, rest, adds, out)


@kernel
def apply_operator(
    u: In2, ends: In2, sides: In2, by_column: In1, by_row: In2, scale: float, correct: bool, out: Out2
) -> None:
    """out = scale F(u), or with `correct`, out += scale F(u) - u. See `parallel.split_operator.Stencil`."""
    for j in range(u.shape[0]):
        w, s = by_row[j], scale
        weights = (s * w[0], s * w[1], s * w[2], s * w[3], s * w[4], w[5], s * w[6], -1.0 * correct, s * w[7])
        rows = (_row(u, ends, j - 2), _row(u, ends, j - 1), u[j], _row(u, ends, j + 1), _row(u, ends, j + 2))
        beside = (sides[j], sides[j + 1], sides[j + 2], sides[j + 3], sides[j + 4])
        if correct:  # two copies, with no branch in their loops
            _whole_row(rows, beside, by_column, weights, True, out[j])
        else:
            _whole_row(rows, beside, by_column, weights, False, out[j])


@inline
def _padded(row: In1, side: In1, i: int) -> Vector:
    whole = row.size - row.size % WIDTH
    return load(row, i, WIDTH) if 0 <= i < whole else load(side, 0 if i < 0 else WIDTH + i - whole, WIDTH)


@kernel
def add_upwinding(u: In2, sides: In2, weights: In2, scale: float, out: Out2) -> None:
    """out -= scale weights times the fourth difference in x, on as many of the first rows as `weights` has."""
    for j in range(weights.shape[0]):
        row, side, weight, result = u[j], sides[j + 2], weights[j], out[j]
        before, c = _padded(row, side, -WIDTH), _padded(row, side, 0)
        for i in range(0, row.size, WIDTH):
            after, n = _padded(row, side, i + WIDTH), min(row.size - i, WIDTH)
            c0, c1, c3, c4 = neighbours(before, c, after)
            fourth = (c0 + c4 - 2.0 * c) - 4.0 * (c1 + c3 - 2.0 * c)
            store(result, i, n, load(result, i, n) - scale * load(weight, i, n) * fourth)
            before, c = c, after


@kernel
def add_convection(u: In2, sides: In2, weights: In2, scale: float, out: Out2) -> None:
    """out += scale times a first difference in x, with weights[nearer or farther neighbour, column]."""
    near, far = weights[0], weights[1]
    for j in range(u.shape[0]):
        row, side, result = u[j], sides[j + 2], out[j]
        before, c = _padded(row, side, -WIDTH), _padded(row, side, 0)
        for i in range(0, row.size, WIDTH):
            after, n = _padded(row, side, i + WIDTH), min(row.size - i, WIDTH)
            c0, c1, c3, c4 = neighbours(before, c, after)
            slope = load(near, i, n) * (c3 - c1) + load(far, i, n) * (c4 - c0)
            store(result, i, n, load(result, i, n) + scale * slope)
            before, c = c, after


@kernel
def fill_by_column(
    diffusion: In1, convection: In1, metric: In1, of_mixed: In1, weights: In2, first: int, table: Out1
) -> float:
    """From the column `first` on: all five entries of one vector of columns, then those of the next.

    `weights` are those of the second, the first and less the fourth difference. It returns the largest carry, for each
    unit of variance, that keeps every cell Péclet number of the mesh below 2.
    """
    last = diffusion.size - 1
    for i in range(table.size // 5):
        k, place = min(first + i, last), i // WIDTH * 5 * WIDTH + i % WIDTH
        is_inner = 0 < k < last
        for entry in range(4):
            weight = weights[0, entry] * diffusion[k] + weights[1, entry] * convection[k]
            table[place + entry * WIDTH] = is_inner * weight
        table[place + 4 * WIDTH] = is_inner * weights[1, 2] * of_mixed[k]
    calm = np.inf
    for k in range(diffusion.size):
        calm = min(calm, (2.0 * diffusion[k] - abs(convection[k])) / metric[k])
    return calm


@kernel
def fill_by_row(
    diffusion: In1,
    convection: In1,
    mixed: In1,
    variance: In1,
    carry: float,
    upwind: In1,
    weights: In2,
    first: int,
    table: Out2,
) -> None:
    """From the row `first` on. The two end rows get no upwinding, since their differences are one-sided already."""
    near, far = weights[1, 2], weights[1, 3]
    for j in range(table.shape[0]):
        k, row = first + j, table[j]
        weight = 1.0 / 12.0 if k >= diffusion.size - _ABSORBING_ROWS else upwind[k]
        bias = weight * max(abs(convection[k]) - 2.0 * diffusion[k], 0.0) if 0 < k < diffusion.size - 1 else 0.0
        for entry in range(4):
            row[entry] = weights[0, entry] * diffusion[k] + weights[1, entry] * convection[k] + weights[2, entry] * bias
        row[4], row[5], row[6], row[7] = near * mixed[k], far / near, carry, variance[k]
