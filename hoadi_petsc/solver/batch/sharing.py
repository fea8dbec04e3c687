"""Pricing several options by one refinement, where they differ only in the point that is read off.

Without cash dividends or leverage, prices scale with spot and strike together, so another strike is another spot.
A European option is then a discounted one on the forward, and a call is the put plus that forward. With constant
parameters and no jumps, a shorter maturity is an earlier step of the same march.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import HoadiError, Stopped
from hoadi_petsc.exact.bounds import discount_and_forward
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.checkpointing import Checkpointing
from hoadi_petsc.solver.pricing import answer, solve
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.run import Points, Run
from hoadi_petsc.surface.greeks import QUANTITIES, Greeks

# How often each quantity is differentiated by the spot.
_SPOT_DERIVATIVES = np.array([0, *Greeks(delta=1, gamma=2, theta=0, vega=0, vanna=1, volga=0)])
_PRICE, _DELTA, _THETA = map(QUANTITIES.index, ("price", "delta", "theta"))
# One mesh serves maturities that differ by up to this factor.
_WIDEST_MATURITIES = 40


class Quote(NamedTuple):
    price: float
    error: float | None
    converged: bool | None
    greeks: Greeks
    notes: tuple[str, ...] = ()


def sharing_key(problem: Problem) -> Hashable | None:
    """Equal for problems that can share a solve; None for one that cannot.

    A fixed grid is not shared, because its domain, and so its price, would depend on the company.
    """
    model, option, market = problem.model, problem.option, problem.market
    if problem.settings.grid or option.is_breached_at(market.spot):
        return None
    scales = problem.scales_with_spot and not option.has_barrier
    free: dict[str, Any] = {"strike": option.strike is None} if scales else {}
    if _is_on_forward(problem):
        free["payoff"] = _shared_payoff(problem)
        if not model.jumps and all(isinstance(value, float | None) for value in vars(model).values()):
            free["maturity"] = None
    return (
        # One mesh does not serve variances of quite different sizes.
        math.floor(math.log(model.v0, 4)) if model.v0 else None,
        _terms(model, v0=None),
        _terms(option, **free),
        None if _is_on_forward(problem) else _terms(market, spot=None),
        _terms(problem.settings, tol=None),
    )


def _terms(part: object, **changes: Any) -> tuple:
    return tuple((vars(part) | changes).values())


def _is_on_forward(problem: Problem) -> bool:
    """A mesh that the user has fixed stands in the spot."""
    return problem.scales_with_spot and not (problem.option.is_path_dependent or problem.settings.pins_domain)


def _shared_payoff(problem: Problem) -> str:
    return "put" if problem.option.payoff == "call" else problem.option.payoff


def quote_together(
    problems: Sequence[Problem], comm: Comm, progress: Progress, checkpointing: Checkpointing | None = None
) -> list[Quote | HoadiError]:
    """Quotes for problems with one sharing key, each to its own tolerance. Collective."""
    quotes: dict[int, Quote | None] = {}
    for indices in _by_maturity(problems):
        try:
            if len(indices) > 1:
                quotes |= zip(indices, _shared_quotes([problems[k] for k in indices], comm, progress, checkpointing))
        except Stopped:
            raise
        except HoadiError:
            pass  # alone, each finds out whose fault it was
    return [quotes.get(k) or _quote_alone(problem, comm, progress, checkpointing) for k, problem in enumerate(problems)]


def _by_maturity(problems: Sequence[Problem]) -> Iterator[list[int]]:
    """Groups of about equal spans, each with its longest first."""
    logs = np.log([problem.option.maturity for problem in problems])
    order, span = np.argsort(-logs, kind="stable"), np.ptp(logs) + 1e-9
    count = math.ceil(span / math.log(_WIDEST_MATURITIES))
    groups = ((logs.max() - logs[order]) * count / span).astype(int)
    return (order[groups == group].tolist() for group in range(count))


def _shared_quotes(
    problems: Sequence[Problem], comm: Comm, progress: Progress, checkpointing: Checkpointing | None
) -> list[Quote | None]:
    first, on_forward = problems[0], _is_on_forward(problems[0])
    rows = [(p.market.spot, p.model.v0, p.tolerance, p.option.maturity, p.option.strike or 1.0) for p in problems]
    spots, variances, tolerances, maturities, strikes = np.array(rows).T
    discounts, forwards = np.ones_like(spots), spots
    if on_forward:
        discounts, forwards = np.array([discount_and_forward(problem) for problem in problems]).T
        first = replace(first, option=replace(first.option, payoff=_shared_payoff(first)), market=Market(forwards[0]))

    points = forwards * (strikes[0] / strikes)
    sizes = discounts * (strikes / strikes[0]) ** first.option.is_put_or_call
    run = Run(first, Points(points, variances, tolerances / sizes, maturities), comm, progress, checkpointing)
    values, errors, *_ = answer(run)
    assert errors is not None
    if on_forward:
        is_call = np.array([problem.option.payoff == "call" for problem in problems])
        values[:, _PRICE] += is_call * (points - strikes[0])
        values[:, _DELTA] += is_call
    values *= sizes[:, None] * (points / spots)[:, None] ** _SPOT_DERIVATIVES
    if on_forward:
        rates, carries = np.array([(piecewise.value_at(p.market.rate, 0), p.market.carry_rate(0)) for p in problems]).T
        values[:, _THETA] += rates * values[:, _PRICE] - carries * spots * values[:, _DELTA]
    return [
        Quote(max(price, 0.0), error, True, Greeks(*greeks)) if error <= tolerance else None
        for (price, *greeks), error, tolerance in zip(values.tolist(), (sizes * errors[:, 0]).tolist(), tolerances)
    ]


def _quote_alone(
    problem: Problem, comm: Comm, progress: Progress, checkpointing: Checkpointing | None
) -> Quote | HoadiError:
    try:
        result = solve(problem, comm, progress, checkpointing)
    except Stopped:
        raise
    except HoadiError as failure:
        return failure.with_traceback(None)
    return Quote(result.price, result.error, result.converged, result.greeks, result.notes)
