"""Pricing several options by one refinement, where they differ only in the point that is read off.

Prices scale with spot and strike together, so another strike is another spot. A European call is
the put plus a forward.
"""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError
from hoadi_petsc.exact.bounds import discount_and_forward
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.pricing import answer, solve
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.run import Points, Run
from hoadi_petsc.surface.greeks import Greeks, readings_from

# How often each quantity is differentiated by the spot.
_SPOT_DERIVATIVES = np.array([0, *Greeks(delta=1, gamma=2, theta=0, vega=0, vanna=1, volga=0)])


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
    if problem.settings.grid or problem.option.is_breached_at(problem.market.spot):
        return None
    shared = _shared_form(problem)
    strike = shared.option.strike if shared.option.has_barrier or shared.option.strike is None else 1.0
    return (
        # One mesh does not serve variances of quite different sizes.
        math.floor(math.log(shared.model.v0, 4)) if shared.model.v0 else None,
        replace(shared.model, v0=0.0),
        replace(shared.option, strike=strike),
        replace(shared.market, spot=1.0),
        replace(shared.settings, tol=None),
    )


def _shared_form(problem: Problem) -> Problem:
    option = problem.option
    if option.payoff == "call" and not option.is_path_dependent:
        return replace(problem, option=replace(option, payoff="put"))
    return problem


def quote_together(problems: Sequence[Problem], comm: Comm, progress: Progress) -> list[Quote | HoadiError]:
    """Quotes for problems with one sharing key, each to its own tolerance. Collective."""
    quotes: list[Quote | None] = [None] * len(problems)
    if len(problems) > 1:
        with suppress(HoadiError):  # alone, each finds out whose fault it was
            quotes = _shared_quotes(problems, comm, progress)
    return [quote or _quote_alone(problem, comm, progress) for quote, problem in zip(quotes, problems)]


def _shared_quotes(problems: Sequence[Problem], comm: Comm, progress: Progress) -> list[Quote | None]:
    first = _shared_form(problems[0])
    ratios = np.array([(problem.option.strike or 1.0) / (first.option.strike or 1.0) for problem in problems])
    scales = ratios[:, None] ** (first.option.is_put_or_call - _SPOT_DERIVATIVES)
    spots, variances, tolerances = np.hstack([Points.of(problem) for problem in problems])
    points = Points(spots / ratios, variances, tolerances / scales[:, 0])
    values, errors, *_ = answer(Run(first, points, comm, progress))
    assert errors is not None
    quotes: list[Quote | None] = []
    for problem, readings, error in zip(problems, values * scales, (errors * scales)[:, 0].tolist()):
        if problem.option.payoff != first.option.payoff:
            readings = readings + _forward_readings(problem)
        price, *greeks = readings.tolist()
        quotes.append(Quote(max(price, 0.0), error, True, Greeks(*greeks)) if error <= problem.tolerance else None)
    return quotes


def _forward_readings(problem: Problem) -> Array:
    discount, forward = discount_and_forward(problem)
    spots, variances, _ = Points.of(problem)
    derivatives = np.zeros((1, 3, 3))
    derivatives[0, 0, 0] = -discount * problem.reference_spot
    return readings_from(problem, spots, variances, derivatives, discount * forward / problem.market.spot)[0]


def _quote_alone(problem: Problem, comm: Comm, progress: Progress) -> Quote | HoadiError:
    try:
        result = solve(problem, comm, progress)
    except HoadiError as failure:
        return failure.with_traceback(None)
    return Quote(result.price, result.error, result.converged, result.greeks, result.notes)
