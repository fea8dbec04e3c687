"""Pricing several options by one refinement, where they differ only in the point that is read off, or in the payoff.

Without cash dividends or leverage, prices scale with spot and strike together, so another strike is another spot.
A European option is then a discounted one on the forward, and a call is the put plus that forward. With constant
parameters, a shorter maturity is an earlier step of the same march.

Where that leaves several solves for European options on one spot, a forward march takes their place.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.discretisation import Level, Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import HoadiError, Stopped
from hoadi_petsc.exact.implied import discount_and_forward, price_bounds
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.settings import DEFAULT_MAX_NODES
from hoadi_petsc.solver import sensitivities
from hoadi_petsc.solver.forward_run import ForwardRun, host_of
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.pricing import solve
from hoadi_petsc.solver.refinement import extrapolation
from hoadi_petsc.solver.refinement.estimate import Estimate, factors_of, within_bounds
from hoadi_petsc.solver.refinement.refine import Limits, refine
from hoadi_petsc.solver.refinement.sequence import FEWEST_LEVELS, LevelSequence, first_sequence, powers, with_steps
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.sensitivities import Sensitivities
from hoadi_petsc.solver.single.forward import ALL_ORDERS, PRICE
from hoadi_petsc.solver.tasks import deal
from hoadi_petsc.surface.greeks import QUANTITIES, Greeks

# How often each quantity is differentiated by the spot.
_SPOT_DERIVATIVES = np.array([0, *Greeks(delta=1, gamma=2, theta=0, vega=0, vanna=1, volga=0)])
_PRICE, _DELTA, _THETA = map(QUANTITIES.index, ("price", "delta", "theta"))
# One mesh serves maturities that differ by up to this factor; and that of a forward march, which starts from a point
# whatever they are, by up to that.
_WIDEST_MATURITIES, _WIDEST_FORWARD = 40, 400
# Each point is read off every solve, so a larger set is split.
_MOST_SHARING = 2000
# The Greeks of a forward march come from levels that give the prices within this many times their tolerance; or
# within that many, if it spares them the finest level.
_SLACKS_OF_GREEKS = (3.0, 10.0)
# A forward march, with its Greeks, is about as much work as this many solves.
_SOLVES_FOR_A_MARCH = 6
# Against the proportions of one price. Strikes far from the spot err more in x; and the weights of a forward march,
# which start from a point, in time too.
_FINER_IN_X, _COARSER_IN_V, _FINER_IN_TIME = 1.5, 0.8, 1.5
# Each further maturity adds steps as if the payoff were still rough, which it no longer is.
_COARSER_IN_TIME = 0.7
_STRIKES_OF_A_SMILE = 10
# Up to so many in v cost next to nothing, and the Greeks by the variance need them.
_FEW_INTERVALS = 10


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
    forward: Sequence[Problem] = ()  # all of them, if they share a forward march on the mesh of `problem`

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "SharedSolve":
        """For one of the `sharing_groups`."""
        first, key = problems[0], sharing_key(problems[0])
        rows = [(p.market.spot, p.model.v0, p.tolerance, p.option.maturity, p.option.strike or 1.0) for p in problems]
        spots, variances, tolerances, maturities, strikes = np.array(rows).T
        if any(sharing_key(problem) != key for problem in problems[1:]):
            host = host_of(first)
            sizes = np.array([problem.value_size for problem in problems]) / host.value_size
            points = Points(spots, variances, tolerances / sizes, maturities)
            return cls(host, points, sizes, np.zeros(sizes.size, bool), problems)
        discounts, forwards = np.ones_like(spots), spots
        if first.depends_on_forward_only:
            discounts, forwards = np.array([discount_and_forward(problem) for problem in problems]).T
            option = replace(first.option, payoff=_shared_payoff(first))
            first = replace(first, option=option, market=Market(forwards[0]))
        sizes = discounts * (strikes / strikes[0]) ** first.option.is_put_or_call
        points = Points(forwards * (strikes[0] / strikes), variances, tolerances / sizes, maturities)
        return cls(first, points, sizes, np.array([each.option.payoff != first.option.payoff for each in problems]))

    def run(self, comm: Comm, monitor: Monitor, needs_vega: bool) -> Run:
        """Each Greek takes a forward march of its own, so such a run has only those that are needed on all levels."""
        if not self.forward:
            return Run(self.problem, self.points, comm, monitor)
        orders = [PRICE, (0, 1)] if needs_vega else [PRICE]
        if self.problem.settings.sensitivities and self.problem.depends_on_forward_only:
            orders += [(1, 0)]  # those to the rates come from delta
        return ForwardRun(self.problem, self.points, self.forward, self.sizes, orders, comm, monitor)

    def refined(self, run: Run, sequence: LevelSequence | None = None) -> tuple[Estimate, Array]:
        """With its values, each price within its no-arbitrage bounds. Collective."""
        if not isinstance(run, ForwardRun):
            estimate = refine(run, sequence=sequence)
            return estimate, within_bounds(run, estimate)
        estimate = refine(run, sequence=forward_sequence(run))
        values, bounds = estimate.values.copy(), np.transpose([price_bounds(problem) for problem in self.forward])
        values[:, _PRICE] = np.clip(values[:, _PRICE], *bounds / self.sizes)
        return estimate, values

    def prices(self, samples: Array) -> Array:
        return self.sizes * (samples[:, _PRICE] + self.calls * (self.points.spots - self.problem.reference_spot))

    def sensitivities(self, found: Sensitivities) -> Sensitivities:
        maturities = self.calls * self.points.maturities
        of_forward = {"rate": maturities * self.problem.reference_spot, "dividend": -maturities * self.points.spots}
        values = {name: self.sizes * (value + of_forward.get(name, 0.0)) for name, value in found.values.items()}
        return Sensitivities(values, found.errors and {name: self.sizes * each for name, each in found.errors.items()})


def _smile_sequence(run: Run) -> LevelSequence | None:
    own = first_sequence(run.problem, run.points, Limits(run).max_nodes)
    own = replace(own, nx=2 * round(own.nx * _FINER_IN_X / 2), nv=_fewer(own.nv))
    if run.points.earlier_maturities(run.problem):
        steps = max(round(_COARSER_IN_TIME * own.steps), run.problem.expected_jumps)
        own = with_steps(own, run.problem, run.points, steps)
    return _if_allowed(run, own)


def forward_sequence(run: ForwardRun) -> LevelSequence:
    host, maturities = run.problem, run.points.maturities
    own = first_sequence(host, run.points, Limits(run).max_nodes)
    nx = own.nx * _FINER_IN_X * min(run.discretisation.stretch(own.level(0)), 1.0)
    # The steps that accuracy asks for, without those that a solve takes only to land on many maturities and slices.
    octaves = np.geomspace(maturities.min(), maturities.max(), 1 + math.ceil(np.ptp(np.log2(maturities))))
    plain, table = host, host.model.leverage
    if isinstance(table, Leverage) and table.times:
        plain = replace(host, model=replace(host.model, leverage=Leverage(*table.pieces[0])))
    steps = first_sequence(plain, run.points._replace(maturities=octaves, stops=()), DEFAULT_MAX_NODES).steps
    steps = max(round(_FINER_IN_TIME * steps), steps + run.discretisation.periods // 2, run.discretisation.periods)
    # A smaller weight leaves less error in time. Below 1/2, a strong drift of the variance would blow up.
    own = replace(own, phi_share=2 / 3, damping_steps=4, per_doubling=2)
    return _if_allowed(run, replace(own, nx=max(2 * round(nx / 2), 4), nv=_fewer(own.nv), steps=steps)) or own


def _fewer(nv: int) -> int:
    return max(int(nv * _COARSER_IN_V), min(nv, _FEW_INTERVALS))


def _if_allowed(run: Run, sequence: LevelSequence) -> LevelSequence | None:
    return sequence if Limits(run).allow(sequence.level(FEWEST_LEVELS - 1)) else None


def sharing_key(problem: Problem) -> Hashable | None:
    """Equal for problems that can share a solve; None for one that cannot.

    A fixed grid is not shared, because its domain, and so its price, would depend on the company.
    """
    model, option, market = problem.model, problem.option, problem.market
    if problem.settings.grid or problem.settings.surface_times or problem.region or option.is_breached_at(market.spot):
        return None
    scales = problem.scales_with_spot and not (option.has_barrier or option.has_formula)
    free: dict[str, Any] = {"strike": option.strike is None} if scales else {}
    if problem.depends_on_forward_only:
        free["payoff"] = _shared_payoff(problem)
        if not any(isinstance(value, tuple) for value in vars(model).values()):  # no pieces
            free["maturity"] = None
    return (
        # One mesh does not serve variances of quite different sizes.
        math.floor(math.log(model.v0, 4)) if model.v0 else None,
        _terms(model, v0=None),
        _terms(option, **free),
        None if problem.depends_on_forward_only else _terms(market, spot=None),
        _terms(problem.settings, tol=None),
    )


def _forward_key(problem: Problem) -> Hashable | None:
    """Equal for problems that can share a forward march. The user's ranges are about a strike, so they cannot."""
    if problem.option.is_path_dependent or problem.settings.pins_domain or sharing_key(problem) is None:
        return None
    return problem.model, problem.market, _terms(problem.settings, tol=None)


def _terms(part: object, **changes: Any) -> tuple:
    return tuple((vars(part) | changes).values())


def _shared_payoff(problem: Problem) -> str:
    return "put" if problem.option.payoff == "call" else problem.option.payoff


def sharing_groups(problems: Mapping[int, Problem]) -> list[list[int]]:
    """The keys of the problems that can share a solve, each group with its longest maturity first."""
    groups, marched = [], set[int]()
    backward = _grouped(problems, sharing_key, _WIDEST_MATURITIES)
    if len(backward) >= _SOLVES_FOR_A_MARCH:
        solve_of = {index: place for place, group in enumerate(backward) for index in group}
        for group in _grouped(problems, _forward_key, _WIDEST_FORWARD):
            # A solve is saved only if the march serves all of its problems.
            counts = Counter(solve_of[index] for index in group)
            saved = {place for place, count in counts.items() if count == len(backward[place])}
            if len(saved) >= _SOLVES_FOR_A_MARCH:
                groups.append([index for index in group if solve_of[index] in saved])
                marched |= saved
    return groups + [group for place, group in enumerate(backward) if place not in marched]


def _grouped(
    problems: Mapping[int, Problem], key_of: Callable[[Problem], Hashable | None], widest: float
) -> list[list[int]]:
    by_key: dict[Hashable, list[int]] = {}
    for index, problem in problems.items():
        by_key.setdefault(key_of(problem) or index, []).append(index)
    return [
        [indices[k] for k in group[start : start + _MOST_SHARING]]
        for indices in by_key.values()
        for group in _by_maturity([problems[index] for index in indices], widest)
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


def _by_maturity(problems: Sequence[Problem], widest: float) -> Iterator[list[int]]:
    """Groups of about equal spans, each with its longest first."""
    if len(problems) == 1:
        return iter([[0]])
    logs = np.log([problem.option.maturity for problem in problems])
    order, span = np.argsort(-logs, kind="stable"), np.ptp(logs) + 1e-9
    count = math.ceil(span / math.log(widest))
    groups = ((logs.max() - logs[order]) * count / span).astype(int)
    return (order[groups == group].tolist() for group in range(count))


def _shared_quotes(problems: Sequence[Problem], comm: Comm, monitor: Monitor) -> list[Quote | None]:
    shared = SharedSolve.of(problems)
    wants_sensitivities = bool(shared.problem.settings.sensitivities)
    run = shared.run(comm, monitor, needs_vega=wants_sensitivities)
    is_smile = shared.problem.depends_on_forward_only and len(set(shared.points.spots)) >= _STRIKES_OF_A_SMILE
    estimate, values = shared.refined(run, _smile_sequence(run) if is_smile else None)
    if isinstance(run, ForwardRun):
        values[:, 1:] = _forward_greeks(run, estimate)
    errors, derivatives = estimate.errors, sensitivities.extrapolated(run, estimate) if wants_sensitivities else None
    spots, prices = np.array([problem.market.spot for problem in problems]), shared.prices(values)
    values[:, _DELTA] += shared.calls
    values *= shared.sizes[:, None] * (shared.points.spots / spots)[:, None] ** _SPOT_DERIVATIVES
    if problems[0].depends_on_forward_only and not shared.forward:
        rates, carries = np.array([(piecewise.value_at(p.market.rate, 0), p.market.carry_rate(0)) for p in problems]).T
        values[:, _THETA] += rates * prices - carries * spots * values[:, _DELTA]
    derivatives = derivatives and shared.sensitivities(derivatives)
    values[:, _PRICE] = np.maximum(prices, [0.0 if each.contract.is_never_negative else -np.inf for each in problems])
    return [
        Quote(price, error, True, Greeks(*greeks), (), *(derivatives.at(k) if derivatives else ()))
        if error <= problems[k].tolerance
        else None
        for k, ((price, *greeks), error) in enumerate(zip(values.tolist(), (shared.sizes * errors[:, 0]).tolist()))
    ]


def _forward_greeks(run: ForwardRun, estimate: Estimate) -> Array:
    """No tolerance holds for them, and each takes a march. So they are fitted on the coarsest levels that will do."""
    for slack in _SLACKS_OF_GREEKS:
        levels, _ = coarsest_fit(run, estimate, slack * run.points.tolerances)
        if levels[-1] != estimate.levels[-1]:
            break
    with_greeks = run.with_orders(ALL_ORDERS)
    with_greeks.solve(levels)
    return fit_of(run, levels, [with_greeks.samples(level) for level in levels])[:, 1:]


def coarsest_fit(run: Run, estimate: Estimate, slack: Array) -> tuple[tuple[Level, ...], Array]:
    """The coarsest three levels that fit the prices within `slack`, or else the finest three; and their fit."""
    for first in range(len(estimate.levels) - 2):
        levels = estimate.levels[first : first + 3]
        samples = fit_of(run, levels, [run.samples(level) for level in levels])
        if (np.abs(samples - estimate.values)[:, _PRICE] <= slack).all():
            break
    return levels, samples


def fit_of(run: Run, levels: tuple[Level, ...], samples: Sequence[Array]) -> Array:
    return extrapolation.fit(samples, factors_of(levels), powers(run.problem))


def _quote_alone(problem: Problem, comm: Comm, monitor: Monitor) -> Quote | HoadiError:
    try:
        result = solve(problem, comm, monitor)
    except Stopped:
        raise
    except HoadiError as failure:
        return failure.with_traceback(None)
    derivatives = result.sensitivities, result.sensitivity_errors
    return Quote(result.price, result.error, result.converged, result.greeks, result.notes, *derivatives)
