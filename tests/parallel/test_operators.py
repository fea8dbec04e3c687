"""Each operator by itself. A price cannot show a wrong compact coefficient, so these tests must."""

import re

import numpy as np
import pytest
from random_cases import MODELS
from support import HOADI, PAPER, run

import hoadi_petsc as hp
from hoadi_petsc.discrete.mesh import Focus, Span, make_axis
from hoadi_petsc.discrete.operator import coefficients
from hoadi_petsc.discrete.transfer import averaging
from hoadi_petsc.kernels import stencil
from hoadi_petsc.kernels.compact import compact_rows
from hoadi_petsc.parallel.compact_rows import v_rows, x_rows
from hoadi_petsc.parallel.grid import Field, Grid
from hoadi_petsc.parallel.implicit import ImplicitStage
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.parallel.split_operator import explicit_stencil
from hoadi_petsc.studies.convergence import fitted_order

KAPPA, THETA, XI, RHO, LAMBDA0, CARRY = 1.3, 0.6, 0.9, -0.6, 0.2, 0.07
SIZES = (32, 64, 128)
FIVES = (range(5), range(-1, -6, -1))


def mesh(n, stretched):
    x_foci, v_foci = ((Focus(0.1, 0.6),), (Focus(0.0, 0.5),)) if stretched else ((), ())
    return make_axis(Span(-1.0, 1.2, x_foci), n), make_axis(Span(0.3, 1.5, v_foci), n)


def setting(name, n, stretched, carry=CARRY):
    model = hp.Model.named(name, v0=0.1, kappa=KAPPA, theta=THETA, xi=XI, rho=RHO, lambda0=LAMBDA0)
    x, v = mesh(n, stretched)
    return model, x.nodes, v.nodes, coefficients(x, v, model.at(0), carry, closed_ends=False)


def terms(model, x, v, carry=CARRY):
    """u = sin(2x + 3v), and F0, F1 and F2 of it, written out afresh."""
    v = v[:, None]
    u, slope = np.sin(2 * x + 3 * v), np.cos(2 * x + 3 * v)
    drift = KAPPA * v**model.alpha * (THETA - v) - LAMBDA0 * v
    f0 = RHO * XI * v ** (model.beta + 0.5) * -6 * u
    f1 = v / 2 * -4 * u + (carry - v / 2) * 2 * slope
    f2 = XI**2 * v ** (2 * model.beta) / 2 * -9 * u + drift * 3 * slope
    return u, f0, f1, f2


def on_lines(weights, values):
    """The weights on the nodes before and after, applied to differences along the last axis."""
    inner = values[:, 1:-1]
    return weights[0, :, 1:-1] * (values[:, :-2] - inner) + weights[1, :, 1:-1] * (values[:, 2:] - inner)


@pytest.mark.parametrize("order", [4, 2])
@pytest.mark.parametrize("stretched", [False, True])
@pytest.mark.parametrize("direction, carry", [("x", CARRY), ("x", 0.0), ("v", CARRY)])
@pytest.mark.parametrize("name", MODELS)
def test_compact_operator_has_its_order(name, direction, carry, stretched, order):
    errors = []
    for n in SIZES:
        model, x, v, c = setting(name, n, stretched, carry)
        u, _, f1, f2 = terms(model, x, v, carry)
        with Grid(MPI.COMM_SELF, (n + 1, n + 1), (1, 1)) as grid:
            if direction == "x":
                (a, b, scale), g = x_rows(c, order, grid), f1
            else:
                (a, b, scale), u, g = v_rows(c, order, grid, extrapolated=True), u.T, f2.T
        errors.append(np.abs(scale[:, None] * on_lines(a, u) - g[:, 1:-1] - on_lines(b, g)).max())
    assert -fitted_order(SIZES, errors) == pytest.approx(order, abs=0.15)
    assert errors[-1] < (3e-6 if order == 4 else 1e-2)


def test_compact_rows_are_the_papers():
    n, (_, x, v, c) = 32, setting("heston", 32, stretched=False)
    with Grid(MPI.COMM_SELF, (n + 1, n + 1), (1, 1)) as grid:
        in_x, in_v = x_rows(c, 4, grid), v_rows(c, 4, grid, extrapolated=True)
    h, s, r = x[1] - x[0], v[5], CARRY
    for side, sign in ((0, -1), (1, 1)):
        a = (s * h - 2 * r * h) ** 2 + sign * (12 * r * s * h - 6 * s * s * h) + 12 * s * s
        assert in_x.a[side, 5, 7] == pytest.approx(a / (24 * s * h * h), rel=1e-12)
        assert in_x.b[side, 5, 7] == pytest.approx((sign * (2 * r - s) * h + 2 * s) / (24 * s), rel=1e-12)
        # b^{i,j+-1} for alpha = 0 and beta = 1/2, where lambda0 is absorbed into kappa and theta.
        k, y, dy = KAPPA + LAMBDA0, s / XI, (v[1] - v[0]) / XI
        top = -2 * k * XI**2 * y**3 - 2 * s * XI**2 * y + 2 * KAPPA * THETA * XI * y**2
        assert in_v.b[side, 0, 5] == pytest.approx(sign * top * dy / (24 * s**3) + 1 / 12, rel=1e-12)


@pytest.mark.parametrize("convection", [-40.0, 3.0, 500.0])
def test_the_compact_upwind_row_is_exact_for_quadratics(convection):
    nodes = np.arange(-1.0, 2)
    a, b = 1 + 0.1 * nodes, convection * (1 + 0.05 * nodes)
    in_a, in_b = np.empty((2, 2, 1, 1))
    compact_rows(a, b, b, np.array([[1.0, 0.0]]), True, in_a, in_b, 1)
    for u, g in ((nodes, b), (nodes**2, 2 * a + 2 * b * nodes)):
        assert in_a.ravel() @ u[::2] == pytest.approx(g[1] + in_b.ravel() @ (g[::2] - g[1]))
    assert in_a.sum() > 0 and in_b.min() == 0 and 1 / 6 < in_b.max() < 1 / 3


def ghosts(u):
    ends, sides = np.zeros((4, u.shape[1])), np.zeros((len(u) + 4, stencil.SIDES))
    stencil.extrapolate_ghosts(u, True, True, True, True, False, ends, sides)
    return ends, sides


def applied(c, order, u):
    with Grid(MPI.COMM_SELF, u.shape[::-1], (1, 1)) as grid:
        tables, out = explicit_stencil(c, order, grid), np.empty_like(u)
    ends, sides = ghosts(u)
    stencil.apply_operator(u, ends, sides, tables.by_column, tables.by_row, 1.0, False, out)
    if tables.upwinding is not None:
        stencil.add_upwinding(u, sides, tables.upwinding, 1.0, out)
    return out


ONLY = {
    "mixed": (1, ("x_diffusion", "x_convection", "carry", "v_diffusion", "v_convection")),
    "x": (2, ("mixed", "v_diffusion", "v_convection")),
    "v": (3, ("mixed", "x_diffusion", "x_convection", "carry")),
}


@pytest.mark.parametrize("order", [4, 2])
@pytest.mark.parametrize("stretched", [False, True])
@pytest.mark.parametrize("term", ONLY)
@pytest.mark.parametrize("name", MODELS)
def test_explicit_stencil_has_its_order(name, term, stretched, order):
    index, others = ONLY[term]
    inside, everywhere = [], []
    for n in SIZES:
        model, x, v, c = setting(name, n, stretched)
        c = type(c)(**vars(c) | {other: 0 * getattr(c, other) for other in others})
        exact = terms(model, x, v)
        error = np.abs(applied(c, order, exact[0]) - exact[index])
        inside.append(error[n // 16 : -n // 16, n // 16 : -n // 16].max())
        everywhere.append(error[:, 1:-1].max())
    assert -fitted_order(SIZES, inside) == pytest.approx(order, abs=0.25)
    assert inside[-1] < (1e-5 if order == 4 else 2e-2)
    # Next to the boundary a second difference of extrapolated ghosts loses one order.
    assert -fitted_order(SIZES, everywhere) > min(order, 3) - 0.25


def test_ghosts_are_exact_for_quartics_corners_included():
    i, j = np.arange(-2.0, 10), np.arange(-2.0, 9)[:, None]
    exact = (i**4 - 3 * i + 1) * (j**4 + j**3 - 2)
    ends, sides = ghosts(exact[2:-2, 2:-2].copy())
    np.testing.assert_array_equal(ends, exact[[0, 1, -2, -1], 2:-2])
    np.testing.assert_array_equal(sides[:, stencil.side_places(8)], exact[:, [0, 1, -2, -1]])


@pytest.mark.parametrize("columns", range(6, 15))
def test_the_vector_stencil_is_the_plain_one_for_every_length_of_row(columns):
    x, v = make_axis(Span(-1.0, 1.2, (Focus(0.1, 0.6),)), columns - 1), make_axis(Span(0.0, 0.45), 9).squared(0.0)
    model = hp.Model(v0=0.1, kappa=9, theta=0.1, xi=0.1, rho=RHO)
    c, u = coefficients(x, v, model.at(0), 0.3, closed_ends=True), np.random.default_rng(1).normal(size=(10, columns))
    padded = u
    for axis in (0, 0, 1, 1):
        beyond = (np.tensordot([5, -10, 10, -5, 1], padded.take(five, axis), (0, axis)) for five in FIVES)
        padded = np.insert(padded, [0, padded.shape[axis]], np.stack(list(beyond), axis), axis)
    first, second, fourth = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [12, -48, 72, -48, 12]]) / 12
    patches, centre = np.lib.stride_tricks.sliding_window_view(padded, (5, 5)), np.eye(5)[2]

    def difference(in_v, in_x):
        return np.einsum("jikl,k,l->ji", patches, in_v, in_x)

    def along(a, b, lean, take):
        return a * take(second) + b * take(first) - lean * np.maximum(np.abs(b) - 2 * a, 0) * take(fourth)

    variance, inner_x, inner_v = c.variance[:, None], np.pad(np.ones(columns - 2), 1), np.pad(np.ones(8), 1)[:, None]
    drift = variance * c.x_convection + c.carry * c.x_metric
    f1 = along(variance * c.x_diffusion, drift, c.upwind[0], lambda weights: difference(centre, weights))
    f2 = along(c.v_diffusion[:, None], c.v_convection[:, None], c.upwind[1] * inner_v, lambda w: difference(w, centre))
    f0 = c.mixed[:, None] * c.x_metric * difference(first, first)
    np.testing.assert_allclose(applied(c, 4, u), inner_x * (f0 + f1) + f2, atol=1e-10)


def test_every_factorisation_is_tried_on_the_same_right_hand_side():
    """The PC sets itself up in the vectors of the trial, so it must have done so before."""
    c = setting("heston", 16, stretched=True)[-1]
    with Grid(MPI.COMM_SELF, (17, 17), (1, 1)) as grid:
        stage, tried = ImplicitStage(grid, grid.x_lines, "line", (Field(grid), Field(grid))), []
        solve = stage.line_pc.apply
        stage.line_pc.apply = lambda pc, rhs, out: tried.append(rhs.array_r.copy()) or solve(pc, rhs, out)
        for weight in (0.1, 0.2):
            stage.factorise(x_rows(c, 4, grid), weight)
    np.testing.assert_array_equal(*tried)


def test_averaging_leaves_a_quintic_in_the_index_as_it_is():
    x = make_axis(Span(-1.0, 1.2, (Focus(0.1, 0.6),)), 20)
    averages = averaging(x, [0.03])
    assert averages.points.size > x.nodes.size
    np.testing.assert_allclose(
        averages.of(x.index_of(averages.points) ** 5), np.arange(21.0) ** 5, rtol=1e-9, atol=1e-9
    )


@pytest.mark.slow
def test_petsc_counts_four_applications_of_the_pc_for_each_step():
    def applications(steps):
        done = run(*HOADI, "price", PAPER, "--grid", "40x20", "--steps", steps, "--petsc=-log_view")
        return int(re.search(r"^PCApply +(\d+)", done.stdout, re.MULTILINE)[1])

    assert applications(50) - applications(20) == 4 * 30


def test_a_mesh_with_several_foci_has_the_derivatives_it_states():
    axis = make_axis(Span(-2.0, 3.0, (Focus(-2.0, 0.01), Focus(0.0, 0.1), Focus(1.0, 0.5, 0.5))), 4000)
    np.testing.assert_allclose(np.gradient(axis.nodes)[1:-1], axis.slope[1:-1], rtol=1e-5)
    np.testing.assert_allclose(np.diff(axis.nodes, 2), axis.curvature[1:-1], rtol=1e-4, atol=1e-10)
