"""What a fit minimises: the errors in the quotes' volatilities, as a function of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.calibration.early_exercise import premium_of
from hoadi_petsc.calibration.groups import Groups
from hoadi_petsc.calibration.parameters import Parameters
from hoadi_petsc.calibration.volatilities import VolatilityMap
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.problem import Bumps, Problem
from hoadi_petsc.problem.settings import Settings
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.quotes.reading import Quotes

_STAND_IN = Model(v0=0.04, kappa=1, theta=0.04, xi=0, rho=0)
_CHOSEN_BY_FIT = ("grid", "steps", "x_range", "v_range", "layout", "sensitivities")


class Target(NamedTuple):
    """Each problem's model is a stand-in."""

    quotes: Quotes
    problems: Sequence[Problem]
    prices: Array
    vols: Array
    weights: Array  # with a mean of 1
    map: VolatilityMap

    def rms(self, residuals: Array) -> float:
        return float(np.sqrt(np.mean(self.weights * residuals**2)))

    @property
    def informative(self) -> int:
        """How many quotes say something: with a time value, and a weight that is not as good as none."""
        return int(np.sum(~self.map.is_on_line(self.prices) & (self.weights > 1e-6)))

    def variance_at_the_money(self, maturity: float) -> float:
        """Of the quote with this maturity whose strike is nearest the forward."""
        is_due = np.array([problem.option.maturity == maturity for problem in self.problems])
        vol = self.vols[np.where(is_due, np.abs(self.map.moneyness), np.inf).argmin()]
        return float(np.clip(vol, 0.01, 10.0)) ** 2


def settings_of(terms: Mapping[str, Any]) -> Settings:
    given = {k: v for k, v in terms.items() if TERMS[k].group in ("accuracy", "method") and v is not None}
    refused = [name for name in _CHOSEN_BY_FIT if given.get(name)] + ["mesh"] * (given.get("mesh") == "uniform")
    if refused:
        raise InputError(
            f"a calibration chooses its own meshes and solves, so it takes no {refused[0]}. "
            "Leave it out; vol_tol sets the accuracy."
        )
    return Settings(**given)


def target_of(quotes: Quotes, settings: Settings, workers: Workers) -> Target:
    """Collective."""
    problems = [Problem(_STAND_IN, quote.option, quote.market, settings) for quote in quotes.used]
    given = [(quote.price, quote.vol, quote.weight) for quote in quotes.used]
    prices, vols, weights = np.array(given, dtype=float).T
    is_price, black = np.isnan(vols), VolatilityMap(problems)
    premium = premium_of(problems, np.where(is_price, black.vols(np.nan_to_num(prices))[0], vols), workers)
    curves = VolatilityMap(problems, premium) if premium else black
    prices = np.where(is_price, prices, curves.prices(np.where(is_price, 1.0, vols)))
    vols = np.where(is_price, curves.vols(prices)[0], vols)
    return Target(quotes, problems, prices, vols, weights / weights.mean(), curves)


_BUMP = 1e-5  # of a coordinate


class Point(NamedTuple):
    coordinates: Array
    prices: Array
    residuals: Array  # model less market, in volatility
    vegas: Array
    vol_errors: Array  # the solver's, as they were at the centre


class Objective:
    """The meshes are chosen for the model at `centre`, and then stand still. Collective."""

    def __init__(
        self, target: Target, parameters: Parameters, centre: Array, tolerances: Array, workers: Workers
    ) -> None:
        """`tolerances` are of the prices at the centre."""
        self._target, self._parameters, self._centre = target, parameters, centre
        model = parameters.model(centre)
        self._groups = Groups([replace(problem, model=model) for problem in target.problems], workers)
        _, self._errors, self.shortfall = self._groups.refine(tolerances)
        # A time value within the solver's error has no volatility to speak of.
        self._least = np.where(np.isinf(tolerances), self._errors, 0.0)
        self._market_vols = target.map.vols(target.prices, self._least)[0]
        self.centre = self.at(centre)

    def at(self, coordinates: Array) -> Point:
        """NaN if a solve blows up, which makes the optimiser take a shorter step."""
        (nearby,) = self._groups.around([self._bumps(coordinates)])
        vols, vegas = self._target.map.vols(nearby.prices, self._least)
        return Point(coordinates.copy(), nearby.prices, vols - self._market_vols, vegas, self._errors / vegas)

    def jacobian(self, point: Point) -> Array:
        """[quote, coordinate], of the residuals."""
        parameters, here = self._parameters, point.coordinates
        steps = np.where(here + _BUMP > parameters.high, -_BUMP, _BUMP)
        moved = [k for k, label in enumerate(parameters.labels) if label != "v0"]
        points = [here, *(here + np.diag(steps)[moved])]
        base, *others = self._groups.around([self._bumps(each) for each in points])
        columns = np.outer(base.by_v0, parameters.slopes(here))  # right for v0, which needs no solve
        for k, other in zip(moved, others):
            columns[:, k] = (other.prices - base.prices) / steps[k]
        return np.nan_to_num(columns / point.vegas[:, None])

    def _bumps(self, coordinates: Array) -> Bumps:
        changes = self._parameters.values(coordinates) - self._parameters.values(self._centre)
        return tuple((label, change) for label, change in zip(self._parameters.labels, changes.tolist()) if change)
