"""The Hundsdorfer-Verwer step and its transpose. They know nothing of ranks, models or contracts."""

from collections.abc import Callable

from hoadi_petsc.kernels.pointwise import add_both, add_scaled
from hoadi_petsc.parallel.grid import Field
from hoadi_petsc.parallel.runtime import UPDATE
from hoadi_petsc.parallel.workspace import Workspace


def step(space: Workspace, dt: float, drive: Callable[[Field], None]) -> None:
    """Advance u by dt: the paper's equations (8) with psi = 1/2, written for the increments.

    With P = (B_v - phi dt A_v)^-1 B_v (B_x - phi dt A_x)^-1 B_x, and because F is linear,

        R = dt F(U)                    Y0 - U
        D = P R                        Y2 - U
        E = P (R + dt/2 F(D) - D)      Y2~ - Y2
        U <- U + D + E

    `drive` adds to R what comes from outside: the change of the boundary values, and any source.
    """
    operator, u, r, d = space.operator, space.u, space.residual, space.predicted
    operator.apply(dt, u, r)
    drive(r)
    operator.solve_x(r, d)
    operator.solve_v(d, d)

    operator.correct(0.5 * dt, d, r)
    e = r  # in place, since R is not needed again
    operator.solve_x(r, e)
    operator.solve_v(e, e)
    with UPDATE:
        add_both(d.values, e.values, u.values)


def transposed_step(space: Workspace, dt: float, collect: Callable[[Field], None]) -> None:
    """Carry the weights p, which stand in the workspace's u, forward in time by dt.

    The sum of p times U is the same before `step` with the new p as after it with the old, but for what `drive` adds.

        E = P^T p                      the weights of R + dt/2 F(D) - D
        R = E + P^T (p + dt/2 F^T E - E)
        p <- p + dt F^T R

    R holds the weights of the step's own R. So `collect`, which is given it, is the transpose of `drive`.
    """
    operator, p, r, e = space.operator, space.u, space.residual, space.predicted
    operator.solve_v_transposed(p, e)
    operator.solve_x_transposed(e, e)

    r.values[:] = p.values
    operator.add_transposed(0.5 * dt, e, r, correct=True)
    operator.solve_v_transposed(r, r)
    operator.solve_x_transposed(r, r)
    with UPDATE:
        add_scaled(1.0, e.values, r.values)
    collect(r)
    operator.add_transposed(dt, r, p)
