"""One refinement for many options: strikes, maturities and rates."""

import numpy as np
import pytest
from random_cases import heston_values
from support import LEWIS, parts, problem

from hoadi_petsc.exact.heston import fourier_greeks, fourier_price
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver import sharing
from hoadi_petsc.solver.api import price_problem


def together(cases, monkeypatch, refinements):
    runs, refine = [], sharing.refine
    monkeypatch.setattr(sharing, "refine", lambda run, **how: runs.append(run) or refine(run, **how))
    monkeypatch.setattr(sharing, "solve", None)
    assert len({sharing.sharing_key(case) for case in cases}) == 1
    quotes = {}
    sharing.quote_all(dict(enumerate(cases)), MPI.COMM_SELF, 1, quotes.update)
    assert len(runs) == refinements
    return [quotes[k] for k in range(len(cases))]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_one_march_serves_maturities_strikes_and_rates(seed, monkeypatch):
    rng, values = np.random.default_rng(seed), heston_values(seed)
    if seed % 2:
        values |= {"jump_intensity": 0.8 * seed, "jump_mean": -0.1, "jump_std": 0.15}
    cases = [
        problem(**values | {"maturity": maturity, "strike": strike, "payoff": payoff, "rate": rng.uniform(-0.02, 0.1)})
        for maturity in (0.5, 0.1, 2, 0.5 + 1e-14, 0.501)
        for strike, payoff in ((85, "put"), (100, "call"), (120, "call"))
    ]
    for case, quote in zip(cases, together(cases, monkeypatch, 1)):
        assert abs(quote.price - fourier_price(*parts(case))) <= quote.error <= case.tolerance
        assert quote.greeks._asdict() == pytest.approx(fourier_greeks(*parts(case)), rel=2e-3, abs=2e-3)


def test_maturities_far_apart_get_meshes_of_their_own(monkeypatch):
    cases = [problem(**LEWIS | {"maturity": t}, payoff="digital-put", tol=1e-5) for t in (0.002, 0.01, 0.5, 3)]
    for case, quote in zip(cases, together(cases, monkeypatch, 2)):
        assert abs(quote.price - fourier_price(*parts(case))) <= quote.error <= 1e-5


def test_american_strikes_share_a_refinement(monkeypatch):
    cases = [problem(exercise="american", strike=strike) for strike in (95, 104)]
    for case, quote in zip(cases, together(cases, monkeypatch, 1)):
        alone = price_problem(case)
        assert abs(quote.price - alone.price) <= quote.error + alone.error
        assert quote.greeks == pytest.approx(alone.greeks, rel=1e-2, abs=1e-3)


@pytest.mark.parametrize(
    "changes", [{"kappa": [[0.2, 1], [1, 3]]}, {"exercise": "american"}, {"lower_barrier": 80}, {"mesh": "uniform"}]
)
def test_maturities_are_not_shared_where_the_equation_does_not_allow(changes):
    assert sharing.sharing_key(problem(**changes)) != sharing.sharing_key(problem(**changes, maturity=0.4))
