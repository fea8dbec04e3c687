"""A whole problem, its flat form in the common vocabulary, and the times at which something happens to it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.market import Dividends, Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.option import SAME_TIME, Option
from hoadi_petsc.problem.settings import MAX_STEPS, Settings
from hoadi_petsc.problem.vocabulary import JUMP_PARAMETERS, SENSITIVITIES, TERMS, pays_cash
from hoadi_petsc.text import checks

# What is added to each parameter. "kappa" is all its pieces, and "kappa[1]" the second.
Bumps = tuple[tuple[str, float], ...]

REQUIRED = ("v0", "kappa", "theta", "xi", "rho", "spot", "payoff", "strike", "maturity")
# Name -> (size above which it is probably in the wrong unit, the right unit).
USUAL_LIMITS = {
    "rate": (0.5, "a fraction: 5 % is 0.05"),
    "dividend": (0.5, "a fraction: 5 % is 0.05"),
    "v0": (4.0, "a variance: a volatility of 20 % is 0.04"),
    "theta": (4.0, "a variance: a volatility of 20 % is 0.04"),
    "xi": (15.0, "a fraction: 30 % is 0.3"),
    "maturity": (50.0, "in years: 90 days are 0.2466"),
    "jump_mean": (2.0, "in log-spot: a fall of 10 % is about -0.1"),
    "jump_std": (1.5, "in log-spot: 10 % is 0.1"),
}


@dataclass(frozen=True)
class Problem:
    model: Model
    option: Option
    market: Market
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        for name, kind in (("model", Model), ("option", Option), ("market", Market)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(
                    f"{name} must be a {kind.__name__}, but is {checks.shown(getattr(self, name))}. "
                    "The order is model, option, market."
                )
        maturity = self.option.maturity
        for name, parameter in self.time_dependent().items():
            end = math.inf if parameter is None else piecewise.pieces_of(parameter)[-1][0]
            if end < maturity * (1 - SAME_TIME):
                raise InputError(
                    f"the pieces of {name} end at {end!r} years, before the maturity {maturity!r}. "
                    "Extend the last piece."
                )
        if (leverage := self.model.leverage) and leverage.times and leverage.times[-1] < maturity * (1 - SAME_TIME):
            raise InputError(
                f"the leverage's table is too short: its times end at {leverage.times[-1]!r} years, before the "
                f"maturity {maturity!r}. Extend the last one."
            )
        checks.assign(self, market=self.market.without_forward(maturity))
        if max(abs(self.market.interest(0, maturity)), abs(self.market.carry(0, maturity))) > 100:
            raise InputError(
                "rate or dividend times maturity is beyond 100, so discounting leaves no digits. "
                "Give rates as fractions (5 % is 0.05) and the maturity in years."
            )
        if self.market.proportional_dividends and self.dividends.carry(0, maturity) < -100:
            raise InputError("the proportional_dividends leave nothing of the spot. Give fractions: 3 % is 0.03.")
        if self.settings.grid and self.settings.steps is None:
            steps = max(min(self.settings.grid[0], MAX_STEPS), len(landing_times(self)) - 1 + 4 * self.expected_jumps)
            checks.assign(self, settings=replace(self.settings, steps=steps))

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Problem":
        """From flat values named as in `vocabulary.TERMS`. None stands for 'not given'."""
        groups: dict[str, dict[str, Any]] = {term.group: {} for term in TERMS.values()}
        for name, value in values.items():
            if name not in TERMS:
                raise InputError(f"unknown name {checks.shown(name)}.{checks.nearest(name, TERMS)}")
            if value is not None:
                groups[TERMS[name].group][name] = value
        waived = {"strike": pays_cash(values), "maturity": "days" in groups["option"]}
        if missing := [name for name in REQUIRED if values.get(name) is None and not waived.get(name)]:
            raise InputError(f"missing: {', '.join(missing)}. Give a value for each; they have no default.")
        calendar: dict[str, Any] = {name: values.get(name) for name in ("valuation_date", "day_count")}
        return cls(
            model_from(groups["model"] | calendar),
            Option(**groups["option"] | calendar),
            Market(**groups["market"]),
            Settings(**groups["accuracy"], **groups["method"]),
        )

    def to_dict(self) -> dict[str, Any]:
        """The inverse of `from_dict`, ready for JSON."""
        parts = (self.model, self.market, self.option, self.settings)
        values = {"model": self.model.name} | {k: v for part in parts for k, v in asdict(part).items()}
        return {name: values[name] for name in TERMS if values.get(name) is not None}

    def with_settings(self, **changes: Any) -> "Problem":
        return replace(self, settings=replace(self.settings, **changes))

    def time_dependent(self) -> dict[str, piecewise.Parameter]:
        """The parameters that may be piecewise constant."""
        owners = {"model": self.model, "market": self.market}
        return {name: getattr(owners[term.group], name) for name, term in TERMS.items() if term.kind == "piecewise"}

    @cached_property
    def dividends(self) -> Dividends:
        return Dividends(self.market, self.option.maturity)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that have a sensitivity. The jumps' count where all three are given, even with no intensity."""
        has_jumps = all(getattr(self.model, name) is not None for name in JUMP_PARAMETERS)
        return tuple(name for name in SENSITIVITIES if has_jumps or name not in JUMP_PARAMETERS)

    @property
    def expected_jumps(self) -> int:
        """Until maturity, rounded up."""
        return math.ceil(self.model.jumps.intensity * self.option.maturity) if self.model.jumps else 0

    @property
    def follows_forward(self) -> bool:
        """Whether the mesh does, which takes the rates out of the equation.

        Barriers, exercise and leverage stand still in the spot, which is also the paper's coordinate.
        """
        return not self.option.is_path_dependent and self.settings.mesh == "stretched" and not self.model.local

    @property
    def scales_with_spot(self) -> bool:
        """Whether the spot's moves are in proportion to it."""
        return not (self.dividends.has_cash or self.model.local)

    @property
    def depends_on_forward_only(self) -> bool:
        """Whether the price is a discounted function of the forward. A mesh that the user fixed stands in the spot."""
        return self.scales_with_spot and not (self.option.is_path_dependent or self.settings.pins_domain)

    @cached_property
    def has_free_boundary(self) -> bool:
        """Whether exercise must be weighed at every step. A call on a stock that pays on dates only waits for them."""
        option, market = self.option, self.market
        if option.exercise != "american":
            return False
        can_wait = max(piecewise.values(market.dividend)) <= 0 <= min(piecewise.values(market.rate))
        return not (option.payoff == "call" and self.dividends and can_wait and not option.has_barrier)

    @property
    def reference_spot(self) -> float:
        """The spot at which x = 0."""
        return self.option.strike or self.market.spot

    @property
    def price_scale(self) -> float:
        """The size that errors are measured against."""
        if self.option.is_put_or_call:
            return max(self.market.spot, self.reference_spot)
        return max(1.0, self.option.rebate)

    @property
    def tolerance(self) -> float:
        return self.settings.tol or self.price_scale * (1e-5 if self.option.is_path_dependent else 1e-6)

    def warnings(self) -> list[str]:
        """Values that are allowed, but look like a slip."""
        sizes = {name: piecewise.values(parameter) for name, parameter in self.time_dependent().items()}
        sizes |= {"v0": [self.model.v0], "maturity": [self.option.maturity]}
        sizes |= {"jump_mean": [self.model.jump_mean or 0.0], "jump_std": [self.model.jump_std or 0.0]}
        found = []
        for name, (limit, unit) in USUAL_LIMITS.items():
            largest = max(sizes[name], key=abs)
            # With beta above 1/2, xi is rightly larger: it multiplies a higher power of a small v.
            if abs(largest) > limit * (math.pow(25, self.model.beta - 0.5) if name == "xi" else 1):
                found.append(f"{name} = {largest:g} is unusually large. It is {unit}.")
        if self.dividends.has_cash and not self.dividends.forward(self.market.spot, 0, self.option.maturity):
            found.append("the cash_dividends come to more than the spot, which stops at zero. Give both in one unit.")
        if self.settings.phi < 0.5:
            found.append(f"phi = {self.settings.phi:g} is below 1/2, where the scheme is unstable with long steps.")
        return found


def model_from(values: dict[str, Any]) -> Model:
    if "model" in values:
        return Model.named(values.pop("model"), **values)
    if ("alpha" in values) != ("beta" in values):
        raise InputError("alpha and beta go together. Give both, or a model's name instead.")
    return Model(**values)


@lru_cache(maxsize=32)
def bumped(problem: Problem, bumps: Bumps) -> Problem:
    changes: dict[str, dict[str, piecewise.Parameter]] = {"model": {}, "market": {}}
    for label, size in bumps:
        name, _, piece = label.rstrip("]").partition("[")
        part = TERMS[name].group
        value = changes[part].get(name, getattr(getattr(problem, part), name))
        if isinstance(value, float | int):
            changes[part][name] = value + size
        else:
            changes[part][name] = [(end, old + size * (piece in ("", str(k)))) for k, (end, old) in enumerate(value)]
    return replace(problem, **{part: replace(getattr(problem, part), **new) for part, new in changes.items() if new})


def exercise_dates(problem: Problem) -> list[float]:
    """The Bermudan dates before maturity, latest first."""
    option = problem.option
    return distinct(list(option.exercise_times or ()), option.maturity)


def event_dates(problem: Problem) -> list[float]:
    """Those before maturity on which the spot drops on the mesh, or a barrier is watched; latest first."""
    drops = [drop.time for drop in problem.dividends.drops if drop.cash or not problem.follows_forward]
    return distinct([*drops, *(problem.option.barrier_times or ())], problem.option.maturity)


def restart_dates(problem: Problem) -> list[float]:
    """Those before maturity that may leave a kink or a jump, latest first."""
    option = problem.option
    return distinct([*exercise_dates(problem), *event_dates(problem), option.exercise_from or 0.0], option.maturity)


def landing_times(problem: Problem) -> list[float]:
    """Those on which the steps must end, from maturity down to 0."""
    option, leverage = problem.option, problem.model.leverage
    parameters = problem.time_dependent()
    if problem.follows_forward:
        del parameters["rate"], parameters["dividend"]
    changes = [time for value in parameters.values() for time in piecewise.changes(value, option.maturity)]
    changes += leverage.changes(option.maturity) if leverage else []
    return [option.maturity, *distinct(restart_dates(problem) + changes, option.maturity), 0.0]


def next_watches(option: Option, times: Any) -> Any:
    """The barriers' first date after each of these times, or inf."""
    dates = np.array([*(option.barrier_times or ()), np.inf])
    return dates[np.searchsorted(dates, times + SAME_TIME * option.maturity, side="right")]


def just_before(time: float, maturity: float) -> float:
    """A time at which what happens at `time` is still to come."""
    return time - 3 * SAME_TIME * maturity


def distinct(times: list[float], maturity: float) -> list[float]:
    """Those strictly between 0 and maturity, latest first, and each once."""
    kept = [maturity]
    for time in sorted(times, reverse=True):
        if min(kept[-1] - time, time) > SAME_TIME * maturity:
            kept.append(time)
    return kept[1:]
