"""The transposes of the explicit operator and of B, which the forward march applies to weights.

Where F gathers values from a node's neighbours, its transpose hands the node's weight out to them. What is handed to a
ghost beyond the domain goes on to the nodes that the ghost is made from. Ghosts are laid out as in `kernels.stencil`.
"""

from hoadi_petsc.kernels.compile import In1, In2, Out1, Out2, inline, kernel
from hoadi_petsc.kernels.simd import WIDTH, Vector, at_least, load, store

# The ghost next to an end, from the five nodes there.
_NEAR_GHOST = (5.0, -10.0, 10.0, -5.0, 1.0)


def padded_size(columns: int) -> int:
    """Of a row with its ghosts, in whole vectors. Column i is at WIDTH + i."""
    return columns - columns % WIDTH + 3 * WIDTH


@inline
def _row(p: In2, ends: In2, j: int) -> In1:
    """Past the ghosts, any row will do: its weight is zero."""
    return ends[max(j + 2, 0)] if j < 0 else p[j] if j < p.shape[0] else ends[min(j + 2 - p.shape[0], 3)]


@inline
def _side(sides: In2, j: int) -> In1:
    return sides[min(max(j + 2, 0), sides.shape[0] - 1)]


@inline
def _hand_out(
    rows: tuple[In1, ...], i: int, k: int, weights: tuple, by_column: tuple[In1, ...], shares: tuple[Out1, ...]
) -> None:
    """From the nodes at i in `rows`, which are at k in the padded row: the shares of the columns -2 to +2 away."""
    (w0, w1, w2, w3, w4), (m0, m1, m3, m4), (variance, carry, upwind), (near2, far2, near1, far1) = weights
    p0, p1, p2 = load(rows[0], i, WIDTH), load(rows[1], i, WIDTH), load(rows[2], i, WIDTH)
    p3, p4 = load(rows[3], i, WIDTH), load(rows[4], i, WIDTH)
    diffusion = variance * load(by_column[0], k, WIDTH)
    drift = variance * load(by_column[1], k, WIDTH) + carry * load(by_column[2], k, WIDTH)
    bias = upwind * at_least(at_least(drift, 0.0 - drift) - 2.0 * diffusion, 0.0)
    sloped = drift * p2 + load(by_column[3], k, WIDTH) * (m0 * p0 + m1 * p1 + m3 * p3 + m4 * p4)
    near, far = (near2 * diffusion + 4.0 * bias) * p2, (far2 * diffusion - bias) * p2
    store(shares[0], k, WIDTH, far - far1 * sloped)
    store(shares[1], k, WIDTH, near - near1 * sloped)
    store(shares[2], k, WIDTH, w0 * p0 + w1 * p1 + w2 * p2 + w3 * p3 + w4 * p4 - 2.0 * (near + far))
    store(shares[3], k, WIDTH, near + near1 * sloped)
    store(shares[4], k, WIDTH, far + far1 * sloped)


@inline
def _received(shares: tuple[Out1, ...], i: int) -> Vector:
    k = WIDTH + i
    from_before = load(shares[4], k - 2, WIDTH) + load(shares[3], k - 1, WIDTH)
    return from_before + load(shares[2], k, WIDTH) + (load(shares[1], k + 1, WIDTH) + load(shares[0], k + 2, WIDTH))


@inline
def _add_received(shares: tuple[Out1, ...], factor: float, out: Out1) -> None:
    rest = out.size % WIDTH
    whole = out.size - rest
    for i in range(0, whole, WIDTH):
        store(out, i, WIDTH, load(out, i, WIDTH) + factor * _received(shares, i))
    store(out, whole, rest, load(out, whole, rest) + factor * _received(shares, whole))


@inline
def _weights_of_row(by_row: In2, j: int, identity: float) -> tuple:
    """What the rows -2 to +2 away hand to row j, by F2 and by F0."""
    r0, r1, r2, r3, r4 = by_row[j + 2], by_row[j + 3], by_row[j + 4], by_row[j + 5], by_row[j + 6]
    along_v = (r0[3], r1[2], identity - (r2[0] + r2[1] + r2[2] + r2[3]), r3[1], r4[0])
    return along_v, (r0[4] * r0[5], r1[4], -r3[4], -r4[4] * r4[5])


@kernel
def add_transposed(
    p: In2,
    ends: In2,
    sides: In2,
    by_column: In2,
    by_row: In2,
    differences: In1,
    ghosts: In2,
    left: bool,
    right: bool,
    scale: float,
    correct: bool,
    work: Out2,
    out: Out2,
) -> None:
    """out += scale F^T p, less p if `correct`. See `parallel.split_operator.TransposedStencil`."""
    count, columns = p.shape
    whole, shares = columns - columns % WIDTH, (work[0], work[1], work[2], work[3], work[4])
    tables = (by_column[0], by_column[1], by_column[2], by_column[3])
    in_x = (differences[0], differences[1], differences[2], differences[3])
    for j in range(-2, count + 2):
        is_own, ghost = 0 <= j < count, j + 2 if j < 0 else max(j + 2 - count, 0)
        if not (is_own or ghosts[ghost, 5]):
            continue
        along_v, mixed = _weights_of_row(by_row, j, -1.0 / scale if correct and is_own else 0.0)
        weights = (along_v, mixed, (by_row[j + 4, 7], by_row[j + 4, 6], differences[4]), in_x)
        rows = (
            _row(p, ends, j - 2),
            _row(p, ends, j - 1),
            _row(p, ends, j),
            _row(p, ends, j + 1),
            _row(p, ends, j + 2),
        )
        beside = (_side(sides, j - 2), _side(sides, j - 1), _side(sides, j), _side(sides, j + 1), _side(sides, j + 2))
        for vector in range(3):
            _hand_out(beside, vector * WIDTH, vector * WIDTH + whole * (vector > 0), weights, tables, shares)
        for i in range(0, whole, WIDTH):
            _hand_out(rows, i, WIDTH + i, weights, tables, shares)
        # The Dirichlet columns hand out nothing along x, so only the near ghost gets a share.
        for n in range(5):
            shares[2][WIDTH + n] += left * _NEAR_GHOST[n] * shares[0][WIDTH + 1]
            shares[2][WIDTH + columns - 1 - n] += right * _NEAR_GHOST[n] * shares[4][WIDTH + columns - 2]
        for n in range(1 if is_own else 5):
            if factor := 1.0 if is_own else ghosts[ghost, n]:
                _add_received(shares, scale * factor, out[j if is_own else n if j < 0 else count - 1 - n])


@inline
def _weighed(before: In1, here: In1, after: In1, weights: tuple[Vector, ...], i: int, n: int, out: Out1) -> None:
    value = weights[0] * load(before, i, n) + weights[1] * load(here, i, n) + weights[2] * load(after, i, n)
    store(out, i, n, value)


@kernel
def weigh_x_transposed(bands: In2, y: In2, beyond: In2, out: Out2) -> None:
    """out = B^T y along rows. `bands` has three rows for each line or for all, `beyond` the neighbours' columns."""
    last = y.shape[1] - 1
    rest = (last - 1) % WIDTH
    whole = last - 1 - rest
    for j in range(y.shape[0]):
        line, row, result = min(3 * j, bands.shape[0] - 3), y[j], out[j]
        lower, diagonal, upper = bands[line], bands[line + 1], bands[line + 2]
        result[0] = lower[0] * beyond[0, j] + diagonal[0] * row[0] + upper[0] * row[1]
        result[last] = lower[last] * row[last - 1] + diagonal[last] * row[last] + upper[last] * beyond[1, j]
        for i in range(1, whole + 1, WIDTH):
            value = load(lower, i, WIDTH) * load(row, i - 1, WIDTH) + load(diagonal, i, WIDTH) * load(row, i, WIDTH)
            store(result, i, WIDTH, value + load(upper, i, WIDTH) * load(row, i + 1, WIDTH))
        for i in range(whole + 1, last):
            result[i] = lower[i] * row[i - 1] + diagonal[i] * row[i] + upper[i] * row[i + 1]


@kernel
def weigh_v_transposed(bands: In2, y: In2, beyond: In2, out: Out2) -> None:
    """out = B^T y along columns, which all share the three `bands`. `beyond` holds the neighbours' rows."""
    rows, rest = y.shape[0], y.shape[1] % WIDTH
    whole = y.shape[1] - rest
    for j in range(rows):
        below, above = y[j - 1] if j > 0 else beyond[0], y[j + 1] if j < rows - 1 else beyond[1]
        weights, here, result = (bands[0, j], bands[1, j], bands[2, j]), y[j], out[j]
        for i in range(0, whole, WIDTH):
            _weighed(below, here, above, weights, i, WIDTH, result)
        _weighed(below, here, above, weights, whole, rest, result)


@kernel
def take_edges(r: Out2, low: bool, high: bool, p: Out2, taken: Out1) -> None:
    """The transpose of `pointwise.aim_edges`: the edge columns of r are taken out of r and p, and added up."""
    last = p.shape[1] - 1
    for j in range(p.shape[0]):
        if low:
            taken[0], p[j, 0], r[j, 0] = taken[0] + r[j, 0], p[j, 0] - r[j, 0], 0.0
        if high:
            taken[1], p[j, last], r[j, last] = taken[1] + r[j, last], p[j, last] - r[j, last], 0.0
