"""A whole problem, and its flat form in the common vocabulary."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import checks, piecewise
from hoadi_petsc.problem.landing import landing_times
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.option import SAME_TIME, Option
from hoadi_petsc.problem.settings import MAX_STEPS, Settings
from hoadi_petsc.problem.vocabulary import TERMS, pays_cash

REQUIRED = ("v0", "kappa", "theta", "xi", "rho", "spot", "payoff", "strike", "maturity")
# Name -> (size above which it is probably in the wrong unit, the right unit).
USUAL_LIMITS = {
    "rate": (0.5, "a fraction: 5 % is 0.05"),
    "dividend": (0.5, "a fraction: 5 % is 0.05"),
    "v0": (4.0, "a variance: a volatility of 20 % is 0.04"),
    "theta": (4.0, "a variance: a volatility of 20 % is 0.04"),
    "xi": (15.0, "a fraction: 30 % is 0.3"),
    "maturity": (50.0, "in years: 90 days are 0.2466"),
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
        checks.assign(self, market=self.market.without_forward(maturity))
        if max(abs(self.market.interest(0, maturity)), abs(self.market.carry(0, maturity))) > 100:
            raise InputError(
                "rate or dividend times maturity is beyond 100, so discounting leaves no digits. "
                "Give rates as fractions (5 % is 0.05) and the maturity in years."
            )
        if self.settings.grid and self.settings.steps is None:
            steps = max(min(self.settings.grid[0], MAX_STEPS), len(landing_times(self)) - 1)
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
            _model_from(groups["model"] | calendar),
            Option(**groups["option"] | calendar),
            Market(**groups["market"]),
            Settings(**groups["accuracy"], **groups["method"]),
        )

    def to_dict(self) -> dict[str, Any]:
        """The inverse of `from_dict`, ready for JSON."""
        parts = (self.model, self.market, self.option, self.settings)
        values = {"model": self.model.name} | {k: v for part in parts for k, v in asdict(part).items()}
        return {name: value for name, value in values.items() if value is not None}

    def with_settings(self, **changes: Any) -> "Problem":
        return replace(self, settings=replace(self.settings, **changes))

    def time_dependent(self) -> dict[str, piecewise.Parameter]:
        """The parameters that may be piecewise constant."""
        owners = {"model": self.model, "market": self.market}
        return {name: getattr(owners[term.group], name) for name, term in TERMS.items() if term.kind == "piecewise"}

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
        found = []
        for name, (limit, unit) in USUAL_LIMITS.items():
            largest = max(sizes[name], key=abs)
            # With beta above 1/2, xi is rightly larger: it multiplies a higher power of a small v.
            if abs(largest) > limit * (math.pow(25, self.model.beta - 0.5) if name == "xi" else 1):
                found.append(f"{name} = {largest:g} is unusually large. It is {unit}.")
        if self.settings.phi < 0.5:
            found.append(f"phi = {self.settings.phi:g} is below 1/2, where the scheme is unstable with long steps.")
        return found


def _model_from(values: dict[str, Any]) -> Model:
    if "model" in values:
        return Model.named(values.pop("model"), **values)
    if ("alpha" in values) != ("beta" in values):
        raise InputError("alpha and beta go together. Give both, or a model's name instead.")
    return Model(**values)
