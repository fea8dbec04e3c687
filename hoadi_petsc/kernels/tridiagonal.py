"""Many tridiagonal systems at once: LU without pivoting, and its two sweeps.

    down:  y[i] = inverse_pivot[i] r[i] - lower[i] y[i-1]
    up:    x[i] = y[i] - upper[i] x[i+1]

Each node waits for the one before it, so speed comes from sweeping many lines together.
"""

import numpy as np

from hoadi_petsc.kernels.compile import In2, In3, Out2, Out3, kernel

LANES = 4  # rows swept together: enough to hide the latency of a multiply-add


@kernel
def factor_lines(bands: In3, down: Out3, up: Out3) -> None:
    """Factor bands[lower, diagonal or upper, line, node], interleaving the lines in groups of LANES.

    down is [group, node, inverse pivots then lower factors] and up is [group, node, lane]. The last
    line fills up the last group.
    """
    _, lines, nodes = bands.shape
    for group in range(down.shape[0]):
        for i in range(nodes):
            for lane in range(LANES):
                line = min(group * LANES + lane, lines - 1)
                lower = bands[0, line, i] if i > 0 else 0.0
                previous = up[group, i - 1, lane] if i > 0 else 0.0
                inverse = 1.0 / (bands[1, line, i] - lower * previous)
                down[group, i, lane] = inverse
                down[group, i, LANES + lane] = lower * inverse
                up[group, i, lane] = bands[2, line, i] * inverse if i < nodes - 1 else 0.0


@kernel
def sweep_rows(down: In3, up: In3, rhs: In2, out: Out2) -> None:
    """Solve along each row, with that row's own factors."""
    rows, nodes = rhs.shape
    y = np.empty((nodes, LANES))
    for group in range(down.shape[0]):
        j0 = group * LANES
        j1, j2, j3 = min(j0 + 1, rows - 1), min(j0 + 2, rows - 1), min(j0 + 3, rows - 1)
        d, u = down[group], up[group]
        r0, r1, r2, r3 = rhs[j0], rhs[j1], rhs[j2], rhs[j3]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(nodes):
            s0 = -d[i, 4] * s0 + d[i, 0] * r0[i]
            s1 = -d[i, 5] * s1 + d[i, 1] * r1[i]
            s2 = -d[i, 6] * s2 + d[i, 2] * r2[i]
            s3 = -d[i, 7] * s3 + d[i, 3] * r3[i]
            y[i, 0], y[i, 1], y[i, 2], y[i, 3] = s0, s1, s2, s3
        x0, x1, x2, x3 = out[j0], out[j1], out[j2], out[j3]
        for back in range(nodes):
            k = np.uint64(nodes - 1 - back)  # unsigned, or every access checks for a negative index
            s0 = y[k, 0] - u[k, 0] * s0
            s1 = y[k, 1] - u[k, 1] * s1
            s2 = y[k, 2] - u[k, 2] * s2
            s3 = y[k, 3] - u[k, 3] * s3
            x0[k], x1[k], x2[k], x3[k] = s0, s1, s2, s3


@kernel
def sweep_columns(down: In3, up: In3, rhs: In2, out: Out2) -> None:
    """Solve along each column. All share the factors of one line, so a whole row is one vector operation."""
    nodes, columns = rhs.shape
    for i in range(columns):
        out[0, i] = down[0, 0, 0] * rhs[0, i]
    for j in range(1, nodes):
        inverse, lower, source, previous, row = down[0, j, 0], down[0, j, LANES], rhs[j], out[j - 1], out[j]
        for i in range(columns):
            row[i] = inverse * source[i] - lower * previous[i]
    for j in range(nodes - 2, -1, -1):
        upper, following, row = up[0, j, 0], out[j + 1], out[j]
        for i in range(columns):
            row[i] -= upper * following[i]
