"""The orders of the whole scheme: against the Fourier price, and on a manufactured solution."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from random_cases import MODELS
from support import LEWIS, price, problem

from hoadi_petsc.discrete.discretisation import Discretisation, Level, Method, Points
from hoadi_petsc.discrete.mesh import Focus, Span, make_axis
from hoadi_petsc.discrete.schedule import Block
from hoadi_petsc.parallel.grid import Grid
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.parallel.workspace import Workspace
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.refinement.sequence import LevelSequence
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.rules import Rule
from hoadi_petsc.solver.single.solve import march
from hoadi_petsc.studies.convergence import fitted_order, study_convergence
from hoadi_petsc.studies.paper import Experiment

UNIFORM = {"mesh": "uniform", "x_range": (-2, 2), "v_range": (0.02, 0.32), "grid": (64, 32)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, in_space, in_time",
    [({"grid": (48, 24)}, 2e-6, 1e-5), (LEWIS | {"grid": (48, 24)}, 1e-5, 3e-4), (UNIFORM, 3e-5, 1e-5)],
    ids=["stretched", "stretched-lewis", "uniform"],
)
def test_orders_against_the_fourier_price(changes, in_space, in_time):
    report = study_convergence(problem(**changes, steps=32), 3, MPI.COMM_SELF, Progress(False))
    assert report["reference"] == "fourier"
    for norm in ("l2", "max"):
        assert report["space"][f"{norm}_order"] == pytest.approx(4, abs=0.3)
        assert report["time"][f"{norm}_order"] == pytest.approx(2, abs=0.2)
    assert report["space"]["levels"][-1]["l2"] < in_space
    assert report["time"]["levels"][-1]["l2"] < in_time


@pytest.mark.parametrize("model", [{"model": "varn"}, {"model": "garch"}, {"model": None, "alpha": 0.5, "beta": 1}])
def test_the_order_in_variance_holds_where_paths_linger_far_below_the_mean(model):
    case = {"kappa": 4.2, "theta": 0.18, "v0": 0.018, "xi": 3, "rho": -0.5, "maturity": 6} | model
    changes = np.abs(np.diff([price(**case, grid=(64, nv), steps=256).price for nv in (64, 128, 256, 512)]))
    assert fitted_order([4, 2, 1], changes) > 3.5
    assert changes[-1] < 1e-7


@pytest.mark.parametrize(
    "changes", [{}, LEWIS | {"payoff": "digital-call", "strike": 93}, {"exercise": "bermudan", "exercise_times": [0.2]}]
)
def test_a_fixed_grid_is_the_scheme_of_a_refinement(changes):
    case = problem(**changes)
    run, sequence = Run(case, Points.of(case), MPI.COMM_SELF), LevelSequence(16, 8, 20, Level.depth)
    level = sequence.level(2)
    fixed = replace(Level.fixed((level.nx, level.nv), level.steps), subdivision=level.subdivision, factor=level.factor)
    np.testing.assert_array_equal(run.samples(fixed), run.samples(level))


def test_no_nodes_are_spent_on_a_low_tail_that_the_user_cut_off():
    case = {"model": "varn", "kappa": 4.2, "theta": 0.18, "v0": 0.018, "xi": 3, "maturity": 6}
    variance = price(**case, v_range=(1e-3, 50), grid=(32, 32), steps=16).surface.variance
    assert np.count_nonzero(variance < 2e-3) <= 4


@pytest.mark.slow
@pytest.mark.parametrize("order, least, most, bound", [(4, 3.85, 4.3, 1e-7), (2, 1.9, 2.1, 5e-5)])
def test_the_papers_experiment(order, least, most, bound):
    runs = [Experiment(nx, order, gamma=1.0) for nx in (80, 160, 320)]
    for errors in zip(*(run.errors(Progress(False)) for run in runs)):
        assert least < fitted_order([run.h for run in runs], errors) < most
        assert errors[-1] < bound


def test_without_smoothing_a_strike_between_nodes_gives_second_order():
    runs = [Experiment(nx, gamma=1.0, offset=0.5) for nx in (40, 80, 160)]
    errors = [run.errors(Progress(False)).max for run in runs]
    assert fitted_order([run.h for run in runs], errors) == pytest.approx(2, abs=0.2)


class Manufactured(Rule):
    """The source that makes u = cos(pace tau) sin(pi (x + 1) / 2) exp(-v) the solution."""

    def __init__(self, model, carry, x, v, pace):
        super().__init__()
        self.pace = pace
        v, w = v[:, None], np.pi / 2
        self.shape, slope = np.sin(w * (x + 1)) * np.exp(-v), w * np.cos(w * (x + 1)) * np.exp(-v)
        noise = model.xi * v**model.beta
        drift = model.kappa * v**model.alpha * (model.theta - v) - model.lambda0 * v
        # The top row is a boundary condition, with the drift of log v only.
        drift[-1], noise[-1] = drift[-1] - noise[-1] ** 2 / (2 * v[-1]), 0
        in_x = v / 2 * -(w**2) * self.shape + (carry - v / 2) * slope
        self.operated = in_x + (noise**2 / 2 - drift) * self.shape - model.rho * np.sqrt(v) * noise * slope

    def begin(self, times, dt):
        self.middles, self.dt = 1 - times - dt / 2, dt

    def drive(self, k, u, residual):
        angle = self.pace * self.middles[k]
        residual += self.dt * (-self.pace * np.sin(angle) * self.shape - np.cos(angle) * self.operated)
        residual[:, [0, -1]] = 0


def manufactured_error(name, n, steps, pace):
    case = problem(model=name, kappa=1.5, theta=0.5, xi=0.7, rho=-0.6, lambda0=0.1, maturity=1, rate=0.05)
    x, v = (
        make_axis(Span(-1.0, 1.0, (Focus(0.0, 0.7),)), n),
        make_axis(Span(0.0, 2**0.5, (Focus(0.0, 0.8),)), n).squared(0.0),
    )
    source = Manufactured(case.model, 0.05, x.nodes, v.nodes, pace)
    claim = SimpleNamespace(problem=case, domain=SimpleNamespace(follows_forward=False))
    method = Method(4, "line", True, True, (False, case.model.alpha > 0), "none")
    with Grid(MPI.COMM_SELF, (n + 1, n + 1), (1, 1)) as grid:
        space = Workspace(grid, method)
        space.u.values[:] = source.shape
        list(march(Discretisation(claim, x, v, (Block(1.0, 0.0, steps, case.settings.phi),), method), space, [source]))
        return space.u.values - np.cos(pace) * source.shape


def size(error):
    return np.sqrt(np.mean(error**2))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_manufactured_solution_is_fourth_order_in_space(name):
    sizes = (192, 384, 768)
    errors = [size(manufactured_error(name, n, 100, pace=0)) for n in sizes]
    assert -fitted_order(sizes, errors) == pytest.approx(4, abs=0.3)
    assert errors[-1] < 2e-11


@pytest.mark.parametrize("name", MODELS)
def test_manufactured_solution_is_second_order_in_time(name):
    counts = (100, 200, 400)
    errors = [size(manufactured_error(name, 64, steps, pace=3)) for steps in counts]
    assert -fitted_order(counts, errors) == pytest.approx(2, abs=0.2)
    assert errors[-1] < 2e-5


def test_rounding_does_not_grow_as_the_cells_in_x_shrink():
    coarse, fine = (price(grid=(nx, 8), steps=20).price for nx in (8000, 32000))
    assert abs(fine - coarse) < 1e-10
