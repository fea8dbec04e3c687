"""The explicit 5x5 operator, and the ghost values it needs beyond the domain."""

import numpy as np

from hoadi_petsc.kernels.compile import In1, In2, Out2, inline, kernel


@inline
def _extrapolated(u1: float, u2: float, u3: float, u4: float, u5: float) -> float:
    """5 u1 - 10 u2 + 10 u3 - 5 u4 + u5, arranged so that a constant stays exact."""
    return 5.0 * (u1 - u4) - 10.0 * (u2 - u3) + u5


@kernel
def extrapolate_ghosts(u: Out2, left: bool, right: bool, bottom: bool, top: bool) -> None:
    """Fill the two ghost layers on each side named. Rows go last, which fills the corners too."""
    rows, columns = u.shape
    for j in range(rows):
        r = u[j]
        for layer in range(2):
            if left:
                i = 1 - layer
                r[i] = _extrapolated(r[i + 1], r[i + 2], r[i + 3], r[i + 4], r[i + 5])
            if right:
                i = columns - 2 + layer
                r[i] = _extrapolated(r[i - 1], r[i - 2], r[i - 3], r[i - 4], r[i - 5])
    for wanted, first, inward in ((bottom, 1, 1), (top, rows - 2, -1)):
        if wanted:
            for j in (first, first - inward):
                r1, r2, r3 = u[j + inward], u[j + 2 * inward], u[j + 3 * inward]
                r4, r5, ghost = u[j + 4 * inward], u[j + 5 * inward], u[j]
                for i in range(columns):
                    ghost[i] = _extrapolated(r1[i], r2[i], r3[i], r4[i], r5[i])


@kernel
def apply_operator(
    u: In2, by_column: In2, by_row: In2, differences: In1, scale: float, correct: bool, out: Out2
) -> None:
    """out = scale F(u), or with `correct`, out += scale F(u) - u.

    `u` has two ghost layers. The three tables are described in `discrete.operator.Stencil`.
    """
    rows, columns = out.shape
    first_near, first_far, second_near, second_far, upwind = differences
    diffusion, convection, metric = by_column[0], by_column[1], by_column[2]
    along_v, sloped = np.empty(columns + 4), np.empty(columns + 4)
    for j in range(rows):
        r0, r1, centre, r3, r4, result = u[j], u[j + 1], u[j + 2], u[j + 3], u[j + 4], out[j]
        w0, w1, w3, w4 = scale * by_row[j, 0], scale * by_row[j, 1], scale * by_row[j, 2], scale * by_row[j, 3]
        mixed, variance, carry = scale * by_row[j, 4], scale * by_row[j, 5], scale * by_row[j, 6]
        mixed_near, mixed_far, identity = mixed * first_near, mixed * first_far, -1.0 if correct else 0.0
        # In v: F2, and all that is still to be differenced once in x, which is F0 and the carry.
        # Differences are from the centre, so that rounding in the weights cannot move a constant.
        for i in range(columns + 4):
            c = centre[i]
            d0, d1, d3, d4 = r0[i] - c, r1[i] - c, r3[i] - c, r4[i] - c
            along_v[i] = identity * c + w0 * d0 + w1 * d1 + w3 * d3 + w4 * d4
            sloped[i] = carry * c + mixed_near * (d3 - d1) + mixed_far * (d4 - d0)
        for i in range(columns):
            c0, c1, c, c3, c4 = centre[i], centre[i + 1], centre[i + 2], centre[i + 3], centre[i + 4]
            bend = second_near * (c1 + c3 - 2.0 * c) + second_far * (c0 + c4 - 2.0 * c)
            slope = first_near * (c3 - c1) + first_far * (c4 - c0)
            cross = first_near * (sloped[i + 3] - sloped[i + 1]) + first_far * (sloped[i + 4] - sloped[i])
            value = along_v[i + 2] + metric[i] * cross + variance * (diffusion[i] * bend + convection[i] * slope)
            result[i] = result[i] + value if correct else value
        if by_row[j, 7]:
            for i in range(columns):
                excess = abs(variance * convection[i] + carry * metric[i]) - 2.0 * variance * diffusion[i]
                c0, c1, c, c3, c4 = centre[i], centre[i + 1], centre[i + 2], centre[i + 3], centre[i + 4]
                fourth = (c0 + c4 - 2.0 * c) - 4.0 * (c1 + c3 - 2.0 * c)
                result[i] -= upwind * (excess if excess > 0.0 else 0.0) * fourth
