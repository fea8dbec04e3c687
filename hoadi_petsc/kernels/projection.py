"""Early exercise, u <- max(u, g), with the kink that it leaves smoothed.

Let f = g - u change sign between nodes i and i + 1, at the fraction t of the cell. Sums over the nodes then
differ from integrals by terms of order h^2 that jump about with t, and spoil extrapolation. By the
Euler-Maclaurin formula, with the Bernoulli polynomials B2 and B3, a mass and a first moment

    m0 = s (B3(t) f''/6 - B2(t) f'/2),    m1 = s B3(t) f'/3,    s = 1 if f[i] > 0, else -1

put at the kink cancel them up to order h^4. Derivatives are by the index.
"""

import numpy as np

from hoadi_petsc.kernels.compile import In1, In2, In3, Out1, Out2, inline, kernel
from hoadi_petsc.kernels.simd import WIDTH, at_least, load, positive_lanes, store

HALO = 2  # a node is reached by the kinks of its two cells, and each of those reads four nodes


@inline
def _kink(f0: float, f1: float, f2: float, f3: float) -> tuple[float, float, float]:
    """t, f' and f'' where the cubic through these four values crosses zero between the middle two."""
    square = 0.5 * (f0 + f2) - f1
    cube = (f3 - f0) / 6.0 + 0.5 * (f1 - f2)
    linear = f2 - f1 - square - cube
    t, low, high = f1 / (f1 - f2), 0.0, 1.0
    for _ in range(60):
        value = f1 + t * (linear + t * (square + t * cube))
        if (value > 0.0) == (f1 > 0.0):
            low = t
        else:
            high = t
        newton = t - value / (linear + t * (2.0 * square + 3.0 * t * cube))
        is_inside = low <= newton <= high
        change = abs(newton - t)
        t = newton if is_inside else 0.5 * (low + high)
        if is_inside and change < 1e-7:  # Newton's last step has squared this
            break
    return t, linear + t * (2.0 * square + 3.0 * t * cube), 2.0 * square + 6.0 * t * cube


@inline
def _gain_in_halo(g: In1, halo: In3, j: int, f: Out1) -> None:
    for i in range(HALO):
        f[i] = g[i] - halo[0, j, i]
        f[g.size - HALO + i] = g[g.size - HALO + i] - halo[1, j, i]


@inline
def _exercise(g: In1, i: int, n: int, f: Out1, row: Out1) -> None:
    paid, held = load(g, i + HALO, n), load(row, i, n)
    store(f, i + HALO, n, paid - held)
    store(row, i, n, at_least(held, paid))


@inline
def _smooth(f: In1, i: int, share: float, row: Out1) -> None:
    t, slope, curvature = _kink(f[i - 1], f[i], f[i + 1], f[i + 2])
    sign = share if f[i] > 0.0 else -share
    b2, b3 = t * (t - 1.0) + 1.0 / 6.0, t * (t - 0.5) * (t - 1.0)
    mass = sign * (b3 * curvature / 6.0 - 0.5 * b2 * slope)
    after = sign * b3 * slope / 3.0 + t * mass
    if i >= HALO:
        row[i - HALO] += mass - after
    if i + 1 - HALO < row.size:
        row[i + 1 - HALO] += after


@kernel
def project(g: In1, halo: In3, first: int, last: int, spread: In1, cells: In1, f: Out1, u: Out2) -> None:
    """`g` runs HALO nodes past each end of the rows, and halo[before or after, row] holds u there.

    The domain's two edges have the indices `first` and `last` in g, and are left as they are. NaN stays NaN.
    `f` is work space of the size of g. A kink gets the share spread / (spread + cells) of its correction, by its row
    and its column in g. Where a step hardly diffuses the kink is an old one, and whole corrections would pile up.
    """
    rows, columns = u.shape
    whole, low, high = columns - columns % WIDTH, max(first + 1, 1), min(last - 1, g.size - 2)
    for j in range(rows):
        row = u[j]
        ends = row[0], row[columns - 1]
        _gain_in_halo(g, halo, j, f)
        for i in range(0, whole, WIDTH):
            _exercise(g, i, WIDTH, f, row)
        _exercise(g, whole, columns - whole, f, row)
        if first == HALO:
            row[0] = ends[0]
        if last == columns - 1 + HALO:
            row[columns - 1] = ends[1]
        for start in range(low, high if spread[j] > 0.0 else low, WIDTH):
            is_last = start + WIDTH > high
            if is_last or positive_lanes(load(f, start, WIDTH)) != positive_lanes(load(f, start + 1, WIDTH)):
                for i in range(start, min(start + WIDTH, high)):
                    if (f[i] > 0.0) != (f[i + 1] > 0.0):
                        _smooth(f, i, 1.0 / (1.0 + cells[i] / spread[j]), row)


@kernel
def find_boundary(
    g: In1, halo: In3, eligible: In1, outward: int, is_projected: bool, u: In2, f: Out1, out: Out1
) -> None:
    """For each row, where exercise ends in the direction `outward` (1 or -1), as an index into g; else NaN.

    Only nodes with `eligible` above zero count as exercised. Before a projection, the boundary is where
    g - u crosses zero. After one, u - g grows quadratically from the boundary, so its root is linear.
    """
    rows, columns = u.shape
    for j in range(rows):
        _gain_in_halo(g, halo, j, f)
        for i in range(columns):
            f[i + HALO] = g[i + HALO] - u[j, i]
        out[j] = np.nan
        for n in range(columns):
            i = HALO + (columns - 1 - n if outward > 0 else n)
            if not (eligible[i] > 0.0 and (f[i] >= 0.0 if is_projected else f[i] > 0.0)):
                continue
            near, far, t = f[i + outward], f[i + 2 * outward], 0.0
            if is_projected and far < near <= 0.0:
                t = 1.0 - min(np.sqrt(-near) / (np.sqrt(-far) - np.sqrt(-near)), 2.0)
            elif not is_projected and near <= 0.0:
                t = _kink(f[i - outward], f[i], near, far)[0]
            out[j] = i + outward * t
            break
