"""The one-dimensional solves from which `discrete.variance` chooses a mesh."""

from hoadi_petsc.kernels.compile import In2, Out1, Out2, Out3, kernel


@kernel
def march_modes(up: In2, down: In2, decay: In2, forward: bool, pivots: Out3, u: Out3) -> None:
    """Implicit Euler steps of a birth-death chain: u[step + 1] from u[step], each [node, mode].

    up[step, node] and down[step, node] are the rates times the step, and decay[node, mode] that of the mode.
    `forward` takes the transpose. `pivots` is work space [2, node, mode]. The elimination adds positive numbers only,
    so it keeps its digits beside rates of 1e20.
    """
    nodes, modes = decay.shape
    inverse, kept = pivots[0], pivots[1]
    for step in range(up.shape[0]):
        above, below, old, new = up[step], down[step], u[step], u[step + 1]
        is_new = step == 0
        for j in range(nodes):
            is_new |= above[j] != up[step - 1, j] or below[j] != down[step - 1, j]
        for j in range(nodes if is_new else 0):
            for m in range(modes):
                excess = 1.0 + decay[j, m] + (below[j] * kept[j - 1, m] if j else 0.0)
                inverse[j, m] = 1.0 / (excess + above[j])
                kept[j, m] = excess * inverse[j, m]
        for m in range(modes):
            new[0, m] = old[0, m] * inverse[0, m]
        for j in range(1, nodes):
            rate = above[j - 1] if forward else below[j]
            for m in range(modes):  # the floor keeps far tails above the denormal numbers, which are slow
                new[j, m] = (old[j, m] + 1e-150 + rate * new[j - 1, m]) * inverse[j, m]
        for j in range(nodes - 2, -1, -1):
            rate = below[j + 1] if forward else above[j]
            for m in range(modes):
                new[j, m] += rate * inverse[j, m] * new[j + 1, m]


@kernel
def weighted_derivatives(s: In2, u: In2, weights: In2, table: Out2, noise: Out1, out: Out3) -> None:
    """For each map s[map, node]: the sums over the columns of weights |d^5 u / ds^5|, and of the sixth derivative.

    They are divided differences over the nodes around each, less what rounding may have put there. `out` is
    [fifth or sixth, map, node], and is left as it is for the three nodes at each end. u must be at most 1.
    """
    nodes, columns = u.shape
    for n in range(s.shape[0]):
        for j in range(nodes):
            noise[j] = 4e-15
            for c in range(columns):
                table[j, c] = u[j, c]
        for order in range(1, 7):
            for j in range(nodes - order):
                scale = order / (s[n, j + order] - s[n, j])
                noise[j] = scale * (noise[j + 1] + noise[j])
                for c in range(columns):
                    table[j, c] = scale * (table[j + 1, c] - table[j, c])
            for j in range(3, nodes - 3 if order >= 5 else 0):
                total = 0.0
                for c in range(columns):
                    total += weights[j, c] * max(abs(table[j - 3, c]) - noise[j - 3], 0.0)
                out[order - 5, n, j] = total
