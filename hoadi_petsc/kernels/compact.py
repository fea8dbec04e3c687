"""The compact rows A u = B g of a u'' + b u' = g, in a coordinate whose step is 1.

    A = [a + (a'' + 2b' + p (a' + b))/12] d2 + [b + (b'' + p b')/12] d0
    B = 1 + (d2 + p d0)/12,    p = (b - 2a')/a

This is the paper's section 4 for both directions, any model and any mesh. A and B - 1 vanish on
constants, so each is kept as its weights on the node before and the node after.
"""

from typing import Any

from hoadi_petsc.kernels.compile import In1, In2, In3, Out1, Out2, Out3, inline, kernel

# Added to every right-hand side. Far from the strike a solve decays through the denormal numbers,
# which many processors handle a hundred times more slowly; this floor keeps it above them.
DENORMAL_GUARD = 1e-150


@kernel
def compact_rows(
    diffusion: In1,
    convection: In1,
    drift: In1,
    factors: In2,
    fourth_order: bool,
    a_out: Out3,
    b_out: Out3,
    start: int,
) -> None:
    """Rows for lines with a = f diffusion and b = f convection + g drift, where (f, g) = factors[line].

    The coefficients are those of the whole mesh, whose two ends get A = 0 and B = 1. Outputs are
    [before or after, line, node], from the node `start` on.

    Where convection dominates, the compact row is unstable. If the flow keeps its direction, an upwind one stands in:
    B takes a share of g from the node upwind, and A is exact for quadratics. The share is the compact row's
    1/6 at a cell Péclet number of 2, and rises to the 1/3 of the third-order scheme. Else it is
    the first-order upwind row, doubled.
    """
    for line in range(factors.shape[0]):
        f, g = factors[line]
        a_before, a_after, b_before, b_after = a_out[0, line], a_out[1, line], b_out[0, line], b_out[1, line]
        for i in range(a_before.size):
            k = start + i
            if k == 0 or k == diffusion.size - 1:
                a_before[i] = a_after[i] = b_before[i] = b_after[i] = 0.0
                continue
            a0, a, a2 = f * diffusion[k - 1], f * diffusion[k], f * diffusion[k + 1]
            b0 = f * convection[k - 1] + g * drift[k - 1]
            b = f * convection[k] + g * drift[k]
            b2 = f * convection[k + 1] + g * drift[k + 1]
            if fourth_order:
                da, db = 0.5 * (a2 - a0), 0.5 * (b2 - b0)
                p = (b - 2.0 * da) / a
                second = a + (a2 - 2.0 * a + a0 + 2.0 * db + p * (da + 0.5 * (b0 + b2))) / 12.0
                first = b + (b2 - 2.0 * b + b0 + p * db) / 12.0
                spread, skew = 1.0 / 12.0, p / 24.0
            else:
                p, second, first, spread, skew = b / a, a, b, 0.0, 0.0
            if not (abs(p) < 2.0 and abs(first) < 2.0 * second):
                a_up, b_up = (a2, b2) if b > 0.0 else (a0, b0)
                if fourth_order and abs(b) > a and b * b_up > 0.0:
                    share = (1.0 - a / abs(b)) / 3.0
                    second, first = a + share * (a_up - a + abs(b_up)), b + share * (b_up - b)
                    spread, skew = 0.5 * share, 0.5 * share if b > 0.0 else -0.5 * share
                elif fourth_order and b0 * b2 < 0.0:  # the flow turns here, and is all but still
                    second, first, spread, skew = max(a, 0.5 * abs(b)), b, 0.0, 0.0
                else:
                    # The factor 2 keeps this row above the explicit stencil at every frequency;
                    # with less, the step amplifies the frequencies in between.
                    second, first, spread, skew = 2.0 * max(a, 0.5 * abs(b)), 2.0 * b, 0.0, 0.0
            a_before[i], a_after[i] = second - 0.5 * first, second + 0.5 * first
            b_before[i], b_after[i] = spread - skew, spread + skew


@inline
def weighed(before: Any, here: Any, after: Any, on_before: Any, on_after: Any) -> Any:
    """A row of B, on numbers or on vectors."""
    return (here + DENORMAL_GUARD) + on_before * (before - here) + on_after * (after - here)


@kernel
def weigh_x(b: In3, g: In2, beyond: In2, out: Out2) -> None:
    """out = B g along rows, which may all share b[:, 0]. `beyond` holds the neighbours' columns."""
    last = g.shape[1] - 1
    for j in range(g.shape[0]):
        line = min(j, b.shape[1] - 1)
        row, on_before, on_after, result = g[j], b[0, line], b[1, line], out[j]
        result[0] = weighed(beyond[0, j], row[0], row[1], on_before[0], on_after[0])
        for i in range(last - 1):
            result[i + 1] = weighed(row[i], row[i + 1], row[i + 2], on_before[i + 1], on_after[i + 1])
        result[last] = weighed(row[last - 1], row[last], beyond[1, j], on_before[last], on_after[last])


@kernel
def weigh_v(b: In3, g: In2, beyond: In2, out: Out2) -> None:
    """out = B g along columns, which all share b[:, 0]. `beyond` holds the neighbours' rows."""
    rows = g.shape[0]
    for j in range(rows):
        below = g[j - 1] if j > 0 else beyond[0]
        above = g[j + 1] if j < rows - 1 else beyond[1]
        row, on_below, on_above, result = g[j], b[0, 0, j], b[1, 0, j], out[j]
        for i in range(row.size):
            result[i] = weighed(below[i], row[i], above[i], on_below, on_above)


@kernel
def fill_matrix(
    a: In3,
    b: In3,
    weight: float,
    scales: In1,
    along_x: bool,
    rows: int,
    columns: int,
    rank_before: bool,
    rank_after: bool,
    own: Out1,
    foreign: Out1,
) -> None:
    """Entries go in PETSc's order: to `own` for columns this rank owns, else to `foreign`.

    `a` and `b` are [before or after, line, node]. They may hold one line, which stands for all, and in v
    they do. A is times `scales`, which has one entry for each row of the grid.
    """
    last = (columns if along_x else rows) - 1
    n_own = n_foreign = 0
    for j in range(rows):
        line, of_a = min(j, a.shape[1] - 1), weight * scales[j]
        for i in range(columns):
            node = i if along_x else j
            before = b[0, line, node] - of_a * a[0, line, node]
            after = b[1, line, node] - of_a * a[1, line, node]
            if node > 0:
                own[n_own] = before
                n_own += 1
            elif rank_before:
                foreign[n_foreign] = before
                n_foreign += 1
            own[n_own] = 1.0 - before - after
            n_own += 1
            if node < last:
                own[n_own] = after
                n_own += 1
            elif rank_after:
                foreign[n_foreign] = after
                n_foreign += 1
