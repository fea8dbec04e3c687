"""The Hundsdorfer-Verwer step. It knows nothing of ranks, models or contracts."""

from collections.abc import Callable

from hoadi_petsc.kernels.pointwise import add_both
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
