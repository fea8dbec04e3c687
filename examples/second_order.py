"""A small solver to be judged by `hoadi compare`: central differences and Crank-Nicolson, for the put of paper.toml.

It writes mine-1.csv, mine-2.csv and mine-3.csv, each from a mesh twice as fine as the last.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

KAPPA, THETA, XI, RHO = 2.0, 0.1, 0.1, -0.5
RATE, STRIKE, MATURITY = 0.05, 100.0, 0.5


def differences(nodes: np.ndarray) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The first and the second derivative. At the two ends the first is one-sided, and the second is zero."""
    n, h = nodes.size, nodes[1] - nodes[0]
    first = sparse.diags([-0.5, 0.5], [-1, 1], (n, n)).tolil()
    first[0, :3], first[-1, -3:] = [-1.5, 2, -0.5], [0.5, -2, 1.5]
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)).tolil()
    second[0, :] = second[-1, :] = 0
    return first.tocsr() / h, second.tocsr() / h**2


def solve(n: int) -> tuple[np.ndarray, ...]:
    """Spots, variances and prices, each [variance, spot], on 4 n by n intervals with n steps."""
    spots, variances = np.linspace(0, 4 * STRIKE, 4 * n + 1), np.linspace(0, 1, n + 1)
    (d_s, d_ss), (d_v, d_vv) = differences(spots), differences(variances)
    s, v = sparse.diags(spots), sparse.diags(variances)
    one_s, one_v = sparse.identity(spots.size), sparse.identity(variances.size)
    one = sparse.kron(one_v, one_s)
    operator = (
        sparse.kron(0.5 * v, s @ s @ d_ss)
        + sparse.kron(RHO * XI * v @ d_v, s @ d_s)
        + sparse.kron(0.5 * XI**2 * v @ d_vv + KAPPA * (THETA * one_v - v) @ d_v, one_s)
        + sparse.kron(one_v, RATE * s @ d_s)
        - RATE * one
    )
    half_step = splu((one - 0.5 * MATURITY / n * operator).tocsc()).solve
    u = np.tile(np.maximum(STRIKE - spots, 0), variances.size)
    for step in range(n):
        # The first two steps are implicit Euler's, in halves, which damps the payoff's kink.
        u = half_step(half_step(u)) if step < 2 else 2 * half_step(u) - u
    return *np.meshgrid(spots, variances), u.reshape(variances.size, spots.size)


if __name__ == "__main__":
    for number, n in enumerate((32, 64, 128), start=1):
        spot, variance, price = solve(n)
        inner = (spot >= 50) & (spot <= 150) & (variance >= 0.125) & (variance <= 0.5)
        table = np.column_stack([spot[inner], variance[inner], price[inner]])
        np.savetxt(f"mine-{number}.csv", table, delimiter=",", header="spot,variance,price", comments="")
