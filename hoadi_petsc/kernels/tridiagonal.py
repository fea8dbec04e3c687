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
    # Two rows a pass, with the running values in an array of their own: LLVM will not vectorise a
    # loop that reads one row of `out` and writes the next.
    running = np.zeros(columns)
    for j in range(0, nodes - 1, 2):
        inverse0, lower0, r0, y0 = down[0, j, 0], down[0, j, LANES], rhs[j], out[j]
        inverse1, lower1, r1, y1 = down[0, j + 1, 0], down[0, j + 1, LANES], rhs[j + 1], out[j + 1]
        for i in range(columns):
            first = inverse0 * r0[i] - lower0 * running[i]
            second = inverse1 * r1[i] - lower1 * first
            y0[i], y1[i], running[i] = first, second, second
    last = nodes - 1
    if nodes % 2:
        for i in range(columns):
            out[last, i] = running[i] = down[0, last, 0] * rhs[last, i] - down[0, last, LANES] * running[i]
    for j in range(last - 1, 0, -2):
        upper0, x0, upper1, x1 = up[0, j, 0], out[j], up[0, j - 1, 0], out[j - 1]
        for i in range(columns):
            first = x0[i] - upper0 * running[i]
            second = x1[i] - upper1 * first
            x0[i], x1[i], running[i] = first, second, second
    if last % 2:
        for i in range(columns):
            out[0, i] -= up[0, 0, 0] * running[i]
