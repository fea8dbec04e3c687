"""A run whose levels are forward marches, so that one refinement serves all strikes and maturities."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hoadi_petsc.discrete.claim import Claim
from hoadi_petsc.discrete.discretisation import Discretisation, Discretiser, Level, Points
from hoadi_petsc.discrete.domain import drift_to_come
from hoadi_petsc.discrete.mesh import Array, Focus, Span
from hoadi_petsc.discrete.schedule import Block, damped, shares
from hoadi_petsc.discrete.tails import fall_by_cash, usual_leverage
from hoadi_petsc.discrete.variance import typical_variance
from hoadi_petsc.parallel.layout import Pair
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.landing import distinct, landing_times
from hoadi_petsc.problem.option import Option
from hoadi_petsc.problem.problem import Bumps, Problem
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.run import Run
from hoadi_petsc.solver.single.forward import Claims, ForwardSolve, Order

# Claims that are read together are all evaluated beside the strikes of each.
_AT_ONCE = 40
# Against a solve's mesh, the focus is this much wider, since the strikes lie all around it.
_WIDER = 1.7
# The low end is this much farther with cash dividends, since a price is not linear where they may take all the spot.
_DEEPER = 1.5
# Steps are even in this power of the time. Short maturities need shorter steps, but their errors are smaller too.
_GRADING = 0.6


def host_of(longest: Problem) -> Problem:
    """The put on whose mesh the weights are marched. Its nodes gather at the strike, so that is where they start."""
    put = replace(longest, option=Option("put", longest.market.spot, longest.option.maturity))
    drift = float(drift_to_come(put, 0.0)) if put.follows_forward else 0.0
    return replace(put, option=replace(put.option, strike=put.market.spot * math.exp(drift)))


def forward_schedule(host: Problem, level: Level, stops: Sequence[float], phi: float) -> tuple[Block, ...]:
    """Here it is today's weights that are rough. So the first step is damped, and the steps grow with time."""
    settings, maturity = host.settings, host.option.maturity
    ends = [0.0, *distinct([*landing_times(host), *stops], maturity)[::-1], maturity]
    counts = shares(np.diff(np.power(ends, _GRADING)), max(level.steps, len(ends) - 1))
    blocks: list[Block] = []
    for early, late, count in zip(ends, ends[1:], counts):
        parts = [Block(late, early, count * level.subdivision, phi)]
        # Weights that are younger than an undivided step are still rough for it, whatever came before.
        if settings.damping and early < (late - early) / count:
            mirrored = damped(parts[0], level.damping_steps, opens=False)
            parts = [replace(part, start=late + early - part.end, end=late + early - part.start) for part in mirrored]
        blocks += parts
    return tuple(blocks[::-1])


class ForwardDiscretiser(Discretiser):
    """A host's own domain and method, with the nodes in x and the steps of a forward march."""

    def __init__(self, host: Problem, points: Points) -> None:
        earlier = points.earlier_maturities(host)
        super().__init__(host, points._replace(maturities=np.array([*earlier[:1], host.option.maturity]), stops=()))
        self._landings, self._fewest_steps = [*earlier, *points.stops], len(landing_times(host)) + 1
        self.periods = len(distinct([*landing_times(host), *self._landings], host.option.maturity)) + 1
        self._forward: dict[Level, Discretisation] = {}

    def __call__(self, level: Level) -> Discretisation:
        if level.bumps:
            return super().__call__(level)
        if level not in self._forward:
            leg = self._backward(level)
            host, domain = leg.claim.problem, leg.claim.domain
            domain = replace(domain, x=_span_of_weights(host, domain.x, level.nx // level.factor))
            x, _ = domain.axes(level.nx, level.nv, level.extended)
            schedule = forward_schedule(host, level, self._landings, min(block.phi for block in leg.schedule))
            self._forward[level] = replace(leg, claim=replace(leg.claim, domain=domain), x=x, schedule=schedule)
        return self._forward[level]

    def stretch(self, level: Level) -> float:
        """How much longer the map in x is than the host's own."""
        return float(np.ptp(self(level).x.span.ends) / np.ptp(self._backward(level).x.span.ends))

    def _backward(self, level: Level) -> Discretisation:
        return super().__call__(replace(level, steps=max(level.steps, self._fewest_steps)))


@lru_cache(maxsize=8)
def _span_of_weights(host: Problem, own: Span, intervals: int) -> Span:
    """Nodes gather where the weights start, and along their way if carry and dividends take them far."""
    maturity, foci = host.option.maturity, [Focus(0.0, _WIDER * own.foci[0].width)]
    deviation = usual_leverage(host) * math.sqrt(typical_variance(host.model, maturity) * maturity)
    drift = (0.0 if host.follows_forward else float(drift_to_come(host, 0.0))) - fall_by_cash(host)
    if abs(drift) > deviation:
        foci.append(Focus(drift / 2, max(deviation, abs(drift) / 2), 0.5))
    span = Span(own.low * (_DEEPER if host.dividends.has_cash else 1.0), own.high, tuple(foci))
    return span.with_node_at(0.0, intervals) or span


class ForwardRun(Run):
    """Its points stand for `problems`, and their samples are over `sizes`. It keeps no fields, and has no checkpoint.

    Each level takes a march for each of the `orders`.
    """

    def __init__(
        self,
        host: Problem,
        points: Points,
        problems: Sequence[Problem],
        sizes: Array,
        orders: Sequence[Order],
        comm: Comm,
        monitor: Monitor | None = None,
    ) -> None:
        super().__init__(host, points, comm, monitor)
        self.discretisation: ForwardDiscretiser = ForwardDiscretiser(host, points)
        self._problems, self._sizes, self._orders = problems, sizes, orders
        due = (np.flatnonzero(points.maturities == each) for each in np.unique(points.maturities))
        self._by_maturity = [part for each in due for part in np.split(each, range(_AT_ONCE, each.size, _AT_ONCE))]
        self._claims: dict[Bumps, list[Claims]] = {}

    def solve(self, levels: Iterable[Level], later: Level | None = None, chance: float = 0.0) -> None:
        """A march cannot be paused, so none gets a head start."""
        super().solve(levels)

    def with_orders(self, orders: Sequence[Order]) -> "ForwardRun":
        """On the same meshes, with nothing solved yet."""
        run = ForwardRun(self.problem, self.points, self._problems, self._sizes, orders, self.comm, self.monitor)
        run.discretisation, run._claims = self.discretisation, self._claims
        return run

    def new_solve(self, level: Level, team: Comm, layout: Pair) -> ForwardSolve:
        leg = self.discretisation(level)
        if level.bumps not in self._claims:
            self._claims[level.bumps] = self._claims_on(leg.claim)
        return ForwardSolve(level, leg, self._claims[level.bumps], self._orders, self._at_points, team, layout)

    def _claims_on(self, host: Claim) -> list[Claims]:
        problems, (model, market) = self._problems, (host.problem.model, host.problem.market)
        if host.problem is not self.problem:
            problems = [replace(problem, model=model, market=market) for problem in problems]
        return [Claims([problems[int(index)] for index in indices], host) for indices in self._by_maturity]

    def _at_points(self, samples: Array) -> Array:
        return samples[np.argsort(np.concatenate(self._by_maturity))] / self._sizes[:, None]
