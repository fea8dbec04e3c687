"""Small grids are used again by later solves, which must not be able to tell."""

import sys

import numpy as np
import pytest
from support import ROOT, price, run

import hoadi_petsc as hp
from hoadi_petsc.parallel import workspace
from hoadi_petsc.parallel.runtime import MPI, PETSc

SMALL = {"grid": (40, 20), "steps": 10}
CHANGES = [
    {},
    {"order": 2},
    {"mesh": "uniform"},
    {"mesh": "uniform", "xi": 0.3},
    {"model": "3/2-n", "payoff": "call", "strike": 1e4},
    {"exercise": "american"},
    {"knock": "in", "lower_barrier": 80},
    {"kappa": [[0.2, 1], [1, 3]], "phi": 1},
]


@pytest.fixture
def built(monkeypatch):
    """The grids built from now on, with none kept from before."""
    grids, build = [], workspace.Grid
    monkeypatch.setattr(workspace, "_POOL", workspace._Pool())
    monkeypatch.setattr(workspace, "Grid", lambda *given: grids.append(build(*given)) or grids[-1])
    return grids


def test_a_used_grid_gives_the_bits_of_a_new_one_and_leaves_earlier_results_alone(built, monkeypatch):
    results = []
    for changes in CHANGES * 2:
        results.append(price(**SMALL, **changes))
        for grid in built:
            for values in (*grid.arrays.values(), grid._ghosts):
                values.fill(np.nan)
    assert len(built) < len(CHANGES)

    monkeypatch.setattr(workspace, "_LARGEST_KEPT_NODES", 0)
    for changes, result in zip(CHANGES * 2, results):
        assert np.array_equal(result.surface.price, price(**SMALL, **changes).surface.price), changes


def test_options_set_later_still_reach_the_solver(built):
    before, options = price(**SMALL).price, PETSc.Options()
    options["hoadi_v_pc_type"] = "jacobi"
    try:
        with pytest.raises(hp.SolveError, match="not solved exactly"):
            price(**SMALL)
    finally:
        del options["hoadi_v_pc_type"]
    assert price(**SMALL).price == before and len(built) == 2


def test_a_grid_that_saw_a_failure_is_freed(built):
    with pytest.raises(hp.SolveError, match="blew up"):
        price(grid=(40, 20), steps=200, phi=0.01, maturity=30)
    price(**SMALL)
    assert [bool(grid._dmda) for grid in built] == [False, True]


@pytest.mark.parametrize("nv", [8, 100])
def test_few_grids_are_kept(built, nv):
    for nx in range(60, 100):
        price(grid=(nx, nv), steps=2)
    kept = [grid.nodes[0] * grid.nodes[1] for grid in built if grid._dmda]
    assert 0 < len(kept) <= 32 and sum(kept) <= 60_000


def test_a_kept_grid_outlives_the_callers_communicator(built):
    model, market = hp.Model(v0=0.1, kappa=2, theta=0.1, xi=0.1, rho=-0.5), hp.Market(100)
    prices = set()
    for _ in range(2):
        comm = MPI.COMM_SELF.Dup()
        prices.add(hp.price(model, hp.Option(payoff="put", strike=100, maturity=1), market, comm=comm, **SMALL).price)
        comm.Free()
    assert len(prices) == len(built) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "program",
    [
        "solve()",
        "atexit.register(solve); solve()",
        "solve(); from petsc4py import PETSc; PETSc._finalize()",
    ],
)
def test_the_interpreter_ends_cleanly(program):
    start = f"import atexit, support; solve = lambda: support.price(**{SMALL}); "
    done = run(sys.executable, "-c", start + program, env={"PYTHONPATH": str(ROOT / "tests" / "helpers")})
    assert (done.returncode, done.stderr) == (0, "")
