"""Rough prices of European options as a function of a leverage's coefficients, by forward marches on one mesh."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hoadi_petsc.calibration.leverage_spline import LeverageSpline
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.discretisation import Points
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.discrete.operator import Coefficients
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.parallel.workspace import workspace
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.solver.forward_run import ForwardRun, host_of
from hoadi_petsc.solver.sharing import forward_sequence
from hoadi_petsc.solver.single.forward import PRICE, Claims, ForwardMarch, Stretch, last_stretches
from hoadi_petsc.solver.single.solve import equations

_BUMP = 1e-6  # of a coefficient
# Against the proportions of a refinement: the intervals in x and in v, and the parts of a step. Derivatives take a
# march for each coefficient, so they come from the coarsest of several meshes that will do.
FOR_PRICES, FOR_DERIVATIVES = (6, 4, 6), [(3, 2, 1), (4, 3, 2), (6, 4, 3)]
# The knots are dealt to the ranks in this many lots, however many ranks there are.
_LOTS = 4


class RoughPrices:
    """The mesh is chosen for the problems' own leverage, and then stands still. Methods are collective.

    The problems share a model and a market, and each matures at the end of one of the spline's slices.
    """

    def __init__(
        self, problems: Sequence[Problem], spline: LeverageSpline, workers: Workers, fineness: tuple[int, int, int]
    ) -> None:
        self._spline, self._workers, self._count = spline, workers, len(problems)
        maturities = np.array([problem.option.maturity for problem in problems])
        host, due = host_of(problems[int(maturities.argmax())]), np.unique(maturities)
        points = Points.of(host)._replace(maturities=due, stops=tuple(spline.ends.tolist()))
        run = ForwardRun(host, points, (), np.ones(0), [PRICE], MPI.COMM_SELF)
        sequence, (in_x, in_v, parts) = forward_sequence(run), fineness
        # These steps are long, so they keep the whole weight, and each slice has two of them on average.
        steps = max(sequence.steps * 4 // 3, 2 * run.discretisation.periods)
        sequence = replace(sequence, steps=steps, phi_share=1.0, damping_steps=2)
        level = replace(sequence.level(0), nx=in_x * sequence.nx, nv=in_v * sequence.nv, factor=in_x, subdivision=parts)
        self._leg = leg = run.discretisation(level)

        equation_in, log_spots = equations(leg), np.log(leg.claim.spot(leg.x.nodes, 0.0))
        self._equations = [equation_in(block) for block in reversed(leg.schedule)]
        self._bases = [spline.basis(piece, log_spots) for piece in range(spline.ends.size)]
        self._members = [np.flatnonzero(maturities == maturity) for maturity in due]
        self._claims = [Claims([problems[int(index)] for index in members], leg.claim) for members in self._members]
        self._payoffs: dict[int, Array] = {}

    def at(self, coefficients: Array) -> Array:
        """NaN, or far out of range, if the march blows up."""
        (found,) = self._workers.run([partial(self._march, coefficients, [])], [1.0])
        return found[0]

    def jacobian(self, coefficients: Array) -> tuple[Array, Array]:
        """[problem, coefficient], with the prices."""
        sets, knots = coefficients.shape
        lots = [lot.tolist() for lot in np.array_split(np.arange(knots), _LOTS)]
        parts = self._workers.run([partial(self._march, coefficients, lot) for lot in lots], [len(lot) for lot in lots])
        by_lot = [part[1:].reshape(sets, -1, self._count) for part in parts]
        return np.concatenate(by_lot, axis=1).reshape(-1, self._count).T, parts[0][0]

    def _march(self, coefficients: Array, knots: list[int]) -> Array:
        """[march, problem]: the prices, and then their derivatives by these knots of each set of coefficients.

        A coefficient changes the weights within a few slices. From there on, that change is marched as they are.
        """
        leg, spline = self._leg, self._spline
        found = np.zeros((1 + len(coefficients) * len(knots), self._count))
        with workspace(MPI.COMM_SELF, leg.nodes, (1, 1), leg.method) as space, np.errstate(all="ignore"):
            march = ForwardMarch(leg, space)
            (start,) = march.start([PRICE])
            weights = np.zeros((len(found), start.size))
            weights[0], changes = start, weights[1:].reshape(len(coefficients), len(knots), start.size)
            stops = [last + 1 for last in last_stretches(march.stretches, spline.ends.tolist())]
            due = last_stretches(march.stretches, [claims.maturity for claims in self._claims])
            for piece, (first, stop) in enumerate(zip([0, *stops], stops)):
                self._workers.monitor.consider(MPI.COMM_SELF, lambda: None)
                shares, basis = spline.shares[piece], self._bases[piece]
                logs, bumped = basis @ (shares @ coefficients), np.tile(weights[0], (len(knots), 1, 1))
                begun = weights[: 1 + len(knots) * (1 + int(np.flatnonzero(shares)[-1]))]
                marches = [*((own, logs + _BUMP * basis[:, knot]) for own, knot in zip(bumped, knots)), (begun, logs)]
                for own, own_logs in marches:
                    for stretch, equation in zip(march.stretches[first:stop], self._equations[first:stop]):
                        list(march.through(stretch, _with_leverage(equation, np.exp(own_logs)), own))
                for index in np.flatnonzero(shares):
                    changes[index] += shares[index] / _BUMP * (bumped[:, 0] - weights[0])
                for place in (place for place, last in enumerate(due) if first <= last < stop):
                    found[: len(begun), self._members[place]] = self._read(
                        march, march.stretches[stop - 1], begun, place
                    )
        return found

    def _read(self, march: ForwardMarch, stretch: Stretch, weights: Array, place: int) -> Array:
        claims = self._claims[place]
        if place not in self._payoffs:
            self._payoffs[place] = march.payoffs(claims, stretch)[0]
        values = claims.in_market_units(
            march.marginals(weights, stretch) @ self._payoffs[place], np.arange(len(weights)) == 0
        )
        values[0] += claims.slopes * self._leg.claim.problem.market.spot
        return values


def _with_leverage(equation: Coefficients, leverage: Array) -> Coefficients:
    """In place of its own."""
    assert equation.leverage is not None
    factor = (leverage / equation.leverage) ** 2
    return replace(
        equation,
        x_diffusion=factor * equation.x_diffusion,
        x_convection=factor * equation.x_convection,
        leverage=leverage,
    )
