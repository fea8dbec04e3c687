"""Pricing several options by one refinement, where they differ only in the point that is read off.

Without cash dividends or leverage, prices scale with spot and strike together, so another strike is another spot.
A European option is then a discounted one on the forward, and a call is the put plus that forward. With constant
parameters, a shorter maturity is an earlier step of the same march.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError, Stopped
from hoadi_petsc.exact.implied import discount_and_forward
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.pricing import answer, solve
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.sensitivities import Sensitivities
from hoadi_petsc.solver.tasks import deal
from hoadi_petsc.surface.greeks import QUANTITIES, Greeks

# How often each quantity is differentiated by the spot.
_SPOT_DERIVATIVES = np.array([0, *Greeks(delta=1, gamma=2, theta=0, vega=0, vanna=1, volga=0)])
_PRICE, _DELTA, _THETA = map(QUANTITIES.index, ("price", "delta", "theta"))
# One mesh serves maturities that differ by up to this factor.
_WIDEST_MATURITIES = 40
# Each point is read off every solve, so a larger set is split.
_MOST_SHARING = 2000


class Quote(NamedTuple):
    price: float
    error: float | None
    converged: bool | None
    greeks: Greeks
    notes: tuple[str, ...] = ()
    sensitivities: dict[str, float] | None = None
    sensitivity_errors: dict[str, float] | None = None


Outcomes = dict[int, Quote | HoadiError]


class SharedSolve(NamedTuple):
    """One problem whose samples at the points give those of several. Arrays are by problem."""

    problem: Problem
    points: Points
    sizes: Array  # each one's price over the sample
    calls: np.ndarray  # those that are read off a put

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "SharedSolve":
        """For problems with one sharing key, the longest first."""
        first = problems[0]
        rows = [(p.market.spot, p.model.v0, p.tolerance, p.option.maturity, p.option.strike or 1.0) for p in problems]
        spots, variances, tolerances, maturities, strikes = np.array(rows).T
        discounts, forwards = np.ones_like(spots), spots
        if first.depends_on_forward_only:
            discounts, forwards = np.array([discount_and_forward(problem) for problem in problems]).T
            option = replace(first.option, payoff=_shared_payoff(first))
            first = replace(first, option=option, market=Market(forwards[0]))
        sizes = discounts * (strikes / strikes[0]) ** first.option.is_put_or_call
        points = Points(forwards * (strikes[0] / strikes), variances, tolerances / sizes, maturities)
        return cls(first, points, sizes, np.array([each.option.payoff != first.option.payoff for each in problems]))

    def prices(self, samples: Array) -> Array:
        return self.sizes * (samples[:, _PRICE] + self.calls * (self.points.spots - self.problem.reference_spot))

    def sensitivities(self, found: Sensitivities) -> Sensitivities:
        maturities = self.calls * self.points.maturities
        of_forward = {"rate": maturities * self.problem.reference_spot, "dividend": -maturities * self.points.spots}
        values = {name: self.sizes * (value + of_forward.get(name, 0.0)) for name, value in found.values.items()}
        return Sensitivities(values, found.errors and {name: self.sizes * each for name, each in found.errors.items()})


def sharing_key(problem: Problem) -> Hashable | None:
    """Equal for problems that can share a solve; None for one that cannot.

    A fixed grid is not shared, because its domain, and so its price, would depend on the company.
    """
    model, option, market = problem.model, problem.option, problem.market
    if problem.settings.grid or problem.settings.surface_times or problem.region or option.is_breached_at(market.spot):
        return None
    scales = problem.scales_with_spot and not option.has_barrier
    free: dict[str, Any] = {"strike": option.strike is None} if scales else {}
    if problem.depends_on_forward_only:
        free["payoff"] = _shared_payoff(problem)
        if all(isinstance(value, float | None) for value in vars(model).values()):
            free["maturity"] = None
    return (
        # One mesh does not serve variances of quite different sizes.
        math.floor(math.log(model.v0, 4)) if model.v0 else None,
        _terms(model, v0=None),
        _terms(option, **free),
        None if problem.depends_on_forward_only else _terms(market, spot=None),
        _terms(problem.settings, tol=None),
    )


def _terms(part: object, **changes: Any) -> tuple:
    return tuple((vars(part) | changes).values())


def _shared_payoff(problem: Problem) -> str:
    return "put" if problem.option.payoff == "call" else problem.option.payoff


def sharing_groups(problems: Mapping[int, Problem]) -> list[list[int]]:
    """The keys of the problems that can share a solve, each group with its longest maturity first."""
    by_key: dict[Hashable, list[int]] = {}
    for index, problem in problems.items():
        by_key.setdefault(sharing_key(problem) or index, []).append(index)
    return [
        [indices[k] for k in group[start : start + _MOST_SHARING]]
        for indices in by_key.values()
        for group in _by_maturity([problems[index] for index in indices])
        for start in range(0, len(group), _MOST_SHARING)
    ]


def quote_all(
    problems: Mapping[int, Problem], comm: Comm, ranks_per_solve: int, deliver: Callable[[Outcomes], None]
) -> None:
    """Collective, but only rank 0's `problems` and `deliver` are used; see `deal`."""

    def work(task: dict[int, Problem], group: Comm, monitor: Monitor) -> Outcomes:
        return dict(zip(task, quote_together(list(task.values()), group, monitor)))

    tasks = ({index: problems[index] for index in group} for group in sharing_groups(problems))
    deal(tasks, work, comm, ranks_per_solve, deliver)


def quote_together(problems: Sequence[Problem], comm: Comm, monitor: Monitor) -> list[Quote | HoadiError]:
    """Quotes for one of the `sharing_groups`, each to its own tolerance. Collective."""
    quotes: Sequence[Quote | None] = [None] * len(problems)
    try:
        if len(problems) > 1:
            quotes = _shared_quotes(problems, comm, monitor)
    except Stopped:
        raise
    except HoadiError:
        pass  # alone, each finds out whose fault it was
    return [quote or _quote_alone(problem, comm, monitor) for quote, problem in zip(quotes, problems)]


def _by_maturity(problems: Sequence[Problem]) -> Iterator[list[int]]:
    """Groups of about equal spans, each with its longest first."""
    if len(problems) == 1:
        return iter([[0]])
    logs = np.log([problem.option.maturity for problem in problems])
    order, span = np.argsort(-logs, kind="stable"), np.ptp(logs) + 1e-9
    count = math.ceil(span / math.log(_WIDEST_MATURITIES))
    groups = ((logs.max() - logs[order]) * count / span).astype(int)
    return (order[groups == group].tolist() for group in range(count))


def _shared_quotes(problems: Sequence[Problem], comm: Comm, monitor: Monitor) -> list[Quote | None]:
    shared = SharedSolve.of(problems)
    values, errors, _, _, derivatives, _ = answer(Run(shared.problem, shared.points, comm, monitor))
    assert errors is not None
    spots, prices = np.array([problem.market.spot for problem in problems]), shared.prices(values)
    values[:, _DELTA] += shared.calls
    values *= shared.sizes[:, None] * (shared.points.spots / spots)[:, None] ** _SPOT_DERIVATIVES
    values[:, _PRICE] = prices
    if problems[0].depends_on_forward_only:
        rates, carries = np.array([(piecewise.value_at(p.market.rate, 0), p.market.carry_rate(0)) for p in problems]).T
        values[:, _THETA] += rates * prices - carries * spots * values[:, _DELTA]
    derivatives = derivatives and shared.sensitivities(derivatives)
    return [
        Quote(max(price, 0.0), error, True, Greeks(*greeks), (), *(derivatives.at(k) if derivatives else ()))
        if error <= problems[k].tolerance
        else None
        for k, ((price, *greeks), error) in enumerate(zip(values.tolist(), (shared.sizes * errors[:, 0]).tolist()))
    ]


def _quote_alone(problem: Problem, comm: Comm, monitor: Monitor) -> Quote | HoadiError:
    try:
        result = solve(problem, comm, monitor)
    except Stopped:
        raise
    except HoadiError as failure:
        return failure.with_traceback(None)
    derivatives = result.sensitivities, result.sensitivity_errors
    return Quote(result.price, result.error, result.converged, result.greeks, result.notes, *derivatives)
