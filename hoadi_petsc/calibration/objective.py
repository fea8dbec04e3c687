"""What a fit minimises: the errors in the quotes' volatilities, as a function of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from hoadi_petsc.calibration.early_exercise import premium_of
from hoadi_petsc.calibration.groups import Groups, Nearby
from hoadi_petsc.calibration.parameters import Parameters
from hoadi_petsc.calibration.volatilities import VolatilityMap
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError, SolveError
from hoadi_petsc.exact.heston import FourierSmiles
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.problem import Bumps, Problem, bumped
from hoadi_petsc.problem.settings import Settings
from hoadi_petsc.problem.vocabulary import SURFACE_TERMS, TERMS
from hoadi_petsc.quotes.reading import Quotes

_STAND_IN = Model(v0=0.04, kappa=1, theta=0.04, xi=0, rho=0)
_CHOSEN_BY_FIT = ("grid", "steps", "x_range", "v_range", "layout", "sensitivities", *SURFACE_TERMS)
_BUMP = 1e-5  # of a coordinate
# As a share of its least time value, no price need be more accurate than this.
_FINEST = 0.1
_FOR_EVER = 1e4  # years, the longest maturity

_Part = TypeVar("_Part", Model, Market)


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
    def is_informative(self) -> np.ndarray:
        """Which quotes say something: with a time value, and a weight that is not as good as none."""
        return ~self.map.is_on_line(self.prices) & (self.weights > 1e-6)

    @property
    def informative(self) -> int:
        return int(self.is_informative.sum())

    def tolerances(self, prices: Array, accuracy: float, vol_tol: float) -> Array:
        """Of prices near these, for this accuracy in volatility."""
        if tol := self.problems[0].settings.tol:
            return np.full(len(self.problems), tol * accuracy / vol_tol)
        return np.maximum(accuracy * self.map.vols(prices)[1], _FINEST * self.map.least_time_values)

    def as_european(self) -> "Target":
        """European options with the same volatilities."""
        if all(problem.option.exercise == "european" for problem in self.problems):
            return self
        problems = [replace(each, option=replace(each.option, exercise="european")) for each in self.problems]
        black = VolatilityMap(problems)
        weights = self.weights * ~self.map.is_on_line(self.prices)
        return Target(self.quotes, problems, black.prices(np.maximum(self.vols, 0.01)), self.vols, weights, black)

    def in_one_market(self) -> "Target":
        """European options in the market of the fit's case file, each with its volatility and its strike over forward.

        Under a leverage it matters how the forward gets to a maturity, and all must agree on that.
        """
        european, market = self.as_european(), lasting(Market(**self.quotes.market))
        problems = [replace(problem, market=market) for problem in european.problems]
        ratios = np.exp(VolatilityMap(problems).moneyness - european.map.moneyness)
        ratios[np.abs(ratios - 1) < 1e-12] = 1.0
        strikes = (european.map.strikes * ratios).tolist()
        problems = [replace(each, option=replace(each.option, strike=k)) for each, k in zip(problems, strikes)]
        black = VolatilityMap(problems)
        prices = european.prices * ratios * black.discounts / european.map.discounts
        # A volatility that is quoted as such says something, also where an American option is exercised at once.
        weights = np.where([quote.vol is None for quote in self.quotes.used], european.weights, self.weights)
        return european._replace(problems=problems, prices=prices, weights=weights, map=black)

    def variance_at_the_money(self, maturity: float) -> float:
        """Of the quote with this maturity whose strike is nearest the forward."""
        is_due = np.array([problem.option.maturity == maturity for problem in self.problems])
        vol = self.vols[np.where(is_due, np.abs(self.map.moneyness), np.inf).argmin()]
        return float(np.clip(vol, 0.01, 10.0)) ** 2


def lasting(part: _Part) -> _Part:
    """With the last piece of each parameter going on for ever."""
    longer: dict[str, Any] = {}
    for name in (name for name, term in TERMS.items() if term.kind == "piecewise"):
        if isinstance(getattr(part, name, None), tuple):
            *pieces, (end, value) = getattr(part, name)
            longer[name] = [*pieces, (max(end, _FOR_EVER), value)]
    return replace(part, **longer)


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


class Prices(Protocol):
    """The quotes' prices as a smooth function of the parameters. Methods are collective."""

    errors: Array  # at the centre
    least_time_values: Array | float  # below which they are too rough to imply a volatility
    shortfall: str | None  # why they are not within their tolerance

    def at(self, points: Sequence[Array]) -> list[Nearby]:
        """At these coordinates, which are close together. NaN where there is no price."""


class SolverPrices:
    """The meshes are chosen for the model at `centre`, and then stand still."""

    def __init__(
        self, target: Target, parameters: Parameters, centre: Array, tolerances: Array, workers: Workers
    ) -> None:
        """`tolerances` are of the prices at the centre. Infinite ones take the coarsest meshes."""
        self._parameters, self._centre, model = parameters, centre, parameters.model(centre)
        problems = [replace(problem, model=model) for problem in target.problems]
        self._problem, self._groups = problems[0], Groups(problems, workers)
        _, self.errors, self.shortfall = self._groups.refine(tolerances)
        self.least_time_values: Array | float = np.where(np.isinf(tolerances), self.errors, 0.0)

    def at(self, points: Sequence[Array]) -> list[Nearby]:
        changes = [self._bumps(coordinates) for coordinates in points]
        sound = [bumps for bumps in changes if self._is_sound(bumps)]
        found = dict(zip(sound, self._groups.around(sound)))
        return [found.get(bumps, Nearby(*np.full((2, self.errors.size), np.nan))) for bumps in changes]

    def _is_sound(self, bumps: Bumps) -> bool:
        """The user's formulas need not be a model at all values of their numbers."""
        try:
            return bool(bumped(self._problem, bumps))
        except InputError:
            return False

    def _bumps(self, coordinates: Array) -> Bumps:
        changes = self._parameters.values(coordinates) - self._parameters.values(self._centre)
        return tuple((label, change) for label, change in zip(self._parameters.labels, changes.tolist()) if change)


class FourierPrices:
    """Of European options, under the nearest Heston or Bates model."""

    least_time_values: Array | float = 0.0
    shortfall: str | None = None

    def __init__(self, target: Target, parameters: Parameters, workers: Workers) -> None:
        self._map, self._parameters, self._workers = target.map, parameters, workers
        self._smiles = FourierSmiles(target.map.moneyness, target.map.maturities)
        self.errors = np.zeros_like(target.prices)

    def at(self, points: Sequence[Array]) -> list[Nearby]:
        models = [self._parameters.nearest_heston(coordinates) for coordinates in points]
        # One rank computes for all, so that they cannot part ways over a last digit. It also lets Ctrl-C in.
        ((puts, by_v0),) = self._workers.run([partial(self._smiles.puts, models)], [1.0])
        sizes = self._map.discounts * self._map.strikes
        forwards = self._map.is_call * np.expm1(self._map.moneyness)
        return list(map(Nearby, sizes * (puts + forwards), sizes * by_v0))


class Point(NamedTuple):
    coordinates: Array
    prices: Array
    residuals: Array  # model less market, in volatility
    vegas: Array
    vol_errors: Array  # the solver's, as they were at the centre
    rmse: float


class Objective:
    """The residuals by one source of prices, around the coordinates `centre`. Collective."""

    def __init__(self, target: Target, parameters: Parameters, prices: Prices, centre: Array, reach: float) -> None:
        """`reach` is how far a coordinate may move from the centre."""
        self.target, self.parameters, self.prices, self.reach = target, parameters, prices, reach
        self.low = np.maximum(parameters.low, centre - reach)
        self.high = np.minimum(parameters.high, centre + reach)
        self._market_vols = target.map.vols(target.prices, prices.least_time_values)[0]
        self.centre = self.at(centre)

    def at(self, coordinates: Array) -> Point:
        """NaN if a solve blows up, which makes the search take a shorter step."""
        ((prices, _),) = self.prices.at([coordinates])
        vols, vegas = self.target.map.vols(prices, self.prices.least_time_values)
        residuals = vols - self._market_vols
        return Point(coordinates, prices, residuals, vegas, self.prices.errors / vegas, self.target.rms(residuals))

    def jacobian(self, point: Point) -> Array:
        """[quote, coordinate], of the residuals."""
        parameters, here = self.parameters, point.coordinates
        steps = np.where(here + _BUMP > parameters.high, -_BUMP, _BUMP)
        moved = [k for k, label in enumerate(parameters.labels) if label != "v0"]
        base, *others = self.prices.at([here, *(here + np.diag(steps)[moved])])
        columns = np.outer(base.by_v0, parameters.slopes(here))  # right for v0, which needs no solve
        for k, other in zip(moved, others):
            if np.isnan(other.prices).any() and here[k] - _BUMP >= parameters.low[k]:
                steps[k] = -_BUMP
                (other,) = self.prices.at([here + np.diag(steps)[k]])
            columns[:, k] = (other.prices - base.prices) / steps[k]
        if not np.isfinite(columns).all():
            raise SolveError(
                f"there are no prices beside {parameters.describe(here)}. Start from other values, or fix some."
            )
        return columns / point.vegas[:, None]
