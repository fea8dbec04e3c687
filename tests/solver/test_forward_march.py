"""The forward march against the backward one: on one grid, and in books."""

import numpy as np
import pytest
from forward_cases import CASES, JUMPS, SABR, SPX, both_ways
from support import parts, problem

from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.parallel.runtime import MPI, PETSc
from hoadi_petsc.solver import sharing
from hoadi_petsc.solver.api import price_problem

SPOTS = np.geomspace(20, 500, 25)
SMOOTH_SKEW = {
    "spots": SPOTS.tolist(),
    "values": [((SPOTS / 100) ** b).tolist() for b in (-0.4, 0.1)],
    "times": [0.3, 9],
}
MILD = {
    "model": "heston",
    "v0": 0.04,
    "kappa": 2,
    "theta": 0.05,
    "xi": 0.4,
    "rho": -0.7,
    "rate": 0.04,
    "dividend": 0.01,
}
ROWS = [("put", 80, 0.25), ("call", 100, 0.25), ("digital-put", 95, 0.5), ("call", 125, 1), ("put", 100, 1)]
ROWS += [("digital-call", 110, 1), ("cash", None, 0.7), ("call", 1, 0.5)]
ROWS += [("max(10 - abs(spot - strike), 0)", 105, 0.5), ("strike - spot", 90, 1)]


@pytest.mark.parametrize("name, solver", [*((name, "line") for name in CASES), ("all", "mumps"), ("uniform", "mumps")])
def test_both_marches_give_the_same_price_and_greeks(name, solver):
    backward, forward = both_ways(name, MPI.COMM_SELF, (1, 1), solver=solver)
    assert abs(forward[0] - backward[0]) < 1e-13 and np.abs(forward - backward).max() < 1e-10


def test_an_iterative_ksp_solves_the_transposes_too():
    options = PETSc.Options()
    options["hoadi_x_ksp_type"] = "gmres"
    try:
        backward, forward = both_ways("leverage", MPI.COMM_SELF, (1, 1))
    finally:
        options.delValue("hoadi_x_ksp_type")
    assert np.abs(forward - backward).max() < 1e-9


def book(terms, rows=ROWS):
    return [problem(**terms, payoff=payoff, strike=strike, maturity=maturity) for payoff, strike, maturity in rows]


def marched(cases, monkeypatch):
    """By one forward march, with no row left to a solve of its own."""
    (group,) = sharing.sharing_groups(dict(enumerate(cases)))
    assert sharing.SharedSolve.of([cases[index] for index in group]).forward
    monkeypatch.setattr(sharing, "solve", None)
    quotes = {}
    sharing.quote_all(dict(enumerate(cases)), MPI.COMM_SELF, 1, quotes.update)
    return [quotes[index] for index in range(len(cases))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        MILD | {"leverage": SMOOTH_SKEW, "proportional_dividends": [[0.5, 0.03]]},
        SPX
        | {"rate": 0.04, "cash_dividends": [[1e-3, 1], [0.25, 2], [0.6, 2]], "proportional_dividends": [[0.4, 0.02]]},
        MILD | JUMPS | {"model": "garch", "xi": 2, "leverage": SMOOTH_SKEW, "cash_dividends": [[0.3, 3]]},
        SABR | {"v0": 9, "rho": -0.3},
    ],
)
def test_a_books_rows_are_those_priced_alone(terms, monkeypatch):
    cases = book(terms)
    for case, quote in zip(cases, marched(cases, monkeypatch)):
        alone = price_problem(case)
        assert quote.error <= case.tolerance and abs(quote.price - alone.price) <= quote.error + alone.error
        assert quote.greeks == pytest.approx(alone.greeks, rel=2e-3, abs=2e-5 * case.price_scale)


def test_maturities_under_pieces_share_a_march_whose_errors_are_honest(monkeypatch):
    pieces = {"xi": [[0.3, 0.6], [9, 0.3]], "rate": [[0.5, 0.08], [9, 0.0]]}
    cases = book(MILD | pieces, [("call", strike, 0.2 * k) for k in range(1, 7) for strike in (85, 100, 120)])
    for case, quote in zip(cases, marched(cases, monkeypatch)):
        assert abs(quote.price - fourier_price(*parts(case))) <= quote.error <= case.tolerance


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"cash_dividends": [[0.2, 3]]}, {"kappa": [[0.3, 1], [9, 3]], "v0": 0.0}])
def test_sensitivities_come_from_the_march_too(terms, monkeypatch):
    rows = [("put" if k % 2 else "call", 88 + 4 * k, 0.4 + 0.1 * k) for k in range(6)]
    cases = book(MILD | terms | {"sensitivities": True, "tol": 1e-3}, rows)
    for case, quote in list(zip(cases, marched(cases, monkeypatch)))[::5]:
        alone = price_problem(case)
        for name, value in alone.sensitivities.items():
            error = quote.sensitivity_errors[name]
            assert abs(quote.sensitivities[name] - value) <= error + alone.sensitivity_errors[name], name
            assert error < 0.02 * max(abs(value), 1), name


@pytest.mark.parametrize(
    "terms", [{"exercise": "american"}, {"lower_barrier": 50}, {"x_range": (-2, 2)}, {"grid": (40, 20)}]
)
def test_what_a_forward_march_cannot_price_keeps_its_own_solves(terms):
    cases = book({"leverage": SMOOTH_SKEW} | terms, [("put", strike, 0.5) for strike in range(90, 100)])
    assert len(sharing.sharing_groups(dict(enumerate(cases)))) == len(cases)
