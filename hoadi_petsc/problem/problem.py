"""A whole problem, and its flat form in the common vocabulary."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.contract import Contract, contract_of
from hoadi_petsc.problem.curve import Break
from hoadi_petsc.problem.landing import distinct, landing_times
from hoadi_petsc.problem.leverage import Leverage, LeverageFormula
from hoadi_petsc.problem.market import Dividends, Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.option import SAME_TIME, Option
from hoadi_petsc.problem.parameters import checked_table
from hoadi_petsc.problem.settings import MAX_STEPS, Settings, later_times
from hoadi_petsc.problem.vocabulary import JUMP_PARAMETERS, SENSITIVITIES, TERMS, names_used, needless_terms
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar
from hoadi_petsc.text.formula import FUNCTIONS

# What is added to each parameter. "kappa" is all its pieces, and "kappa[1]" the second.
Bumps = tuple[tuple[str, float], ...]

# In log v. No mesh has nodes at a variance that is this much below the usual one.
_UNRESOLVED_GROWTH = 20.0
_PIECEWISE = {name: term.group for name, term in TERMS.items() if term.kind == "piecewise"}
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


class Region(NamedTuple):
    """The rectangle over which the tolerance holds."""

    spots: tuple[float, float]
    variances: tuple[float, float]

    def __str__(self) -> str:
        return "spots {:.6g} to {:.6g} and variances {:.6g} to {:.6g}".format(*self.spots, *self.variances)

    def count_outside(self, spots: Any, variances: Any) -> int:
        """By more than the rounding of a number that was written as text."""
        inside = [
            (low * (1 - 1e-12) <= a) & (a <= high * (1 + 1e-12)) for a, (low, high) in zip((spots, variances), self)
        ]
        return int(np.count_nonzero(~(inside[0] & inside[1])))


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
            end = piecewise.pieces_of(parameter)[-1][0]
            if end < maturity * (1 - SAME_TIME):
                raise InputError(
                    f"the pieces of {name} end at {end!r} years, before the maturity {maturity!r}. "
                    "Extend the last piece."
                )
        leverage = self.model.leverage
        if isinstance(leverage, Leverage) and leverage.times and leverage.times[-1] < maturity * (1 - SAME_TIME):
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
        self._check_formulas()
        if region := self.region:
            self._check_region(region)
        if self.settings.surface_times:
            self._check_surface_times(self.settings.surface_times)
        if self.settings.grid and self.settings.steps is None:
            periods = len(landing_times(self)) - 1 + len(self.settings.surface_times or ())
            steps = max(min(self.settings.grid[0], MAX_STEPS), periods + 4 * self.expected_jumps)
            checks.assign(self, settings=replace(self.settings, steps=steps))

    def _check_formulas(self) -> None:
        for name in self.option.parameters or ():
            if name in (self.model.parameters or ()):
                raise _used_by_both(name)
        local, reaches_zero = self.model.local, self.dividends.has_cash
        if isinstance(local, LeverageFormula):
            local.require_sound(self.market.spot)
            reaches_zero |= local.reaches_zero
        if self.option.has_formula:
            self.contract.require_priceable(reaches_zero)

    def _check_region(self, region: Region) -> None:
        option, (low, high) = self.option, region.spots
        if option.is_breached_at(self.market.spot):
            if option.knock == "out":
                raise InputError(
                    "the spot is at or past a barrier, so the option is knocked out and has no region. "
                    "Move the spot inside."
                )
        elif option.has_continuous_barrier:
            lower, upper = option.lower_barrier or 0.0, option.upper_barrier or math.inf
            if low < lower * (1 - 1e-13) or high > upper * (1 + 1e-13):
                barrier = lower if low < lower else upper
                raise InputError(
                    f"the region's spots, {low:g} to {high:g}, pass the barrier at {barrier:g}, "
                    f"where the option is knocked {option.knock}. Keep to the spots up to the barrier."
                )

    def _check_surface_times(self, times: tuple[float, ...]) -> None:
        maturity = self.option.maturity
        if maturity - times[-1] <= 4 * SAME_TIME * maturity:
            raise InputError(
                f"surface_times holds {times[-1]!r}, which is not before the maturity {maturity!r}, where the price "
                "is the payoff. Give earlier times, in years from today."
            )
        once = tuple(distinct(list(times), maturity)[::-1])
        checks.assign(self, settings=replace(self.settings, surface_times=once))

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Problem":
        """From flat values named as in `vocabulary.TERMS`. None stands for 'not given'."""
        groups: dict[str, dict[str, Any]] = {term.group: {} for term in TERMS.values()}
        for name, value in values.items():
            if name not in TERMS:
                raise InputError(f"unknown name {checks.shown(name)}.{checks.nearest(name, TERMS)}")
            if value is not None:
                groups[TERMS[name].group][name] = value
        if missing := [name for name in REQUIRED if values.get(name) is None and name not in needless_terms(values)]:
            raise InputError(f"missing: {', '.join(missing)}. Give a value for each; they have no default.")
        calendar: dict[str, Any] = {name: values.get(name) for name in ("valuation_date", "day_count")}
        if (times := values.get("surface_times")) is not None:
            groups["accuracy"]["surface_times"] = later_times(times, Calendar.of(**calendar))
        if table := checked_table(groups["model"].pop("parameters", None)):
            groups["model"]["parameters"], groups["option"]["parameters"] = _by_holder(table, values)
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
        values["parameters"] = {**(self.model.parameters or {}), **(self.option.parameters or {})} or None
        return {name: values[name] for name in TERMS if values.get(name) is not None}

    def with_settings(self, **changes: Any) -> "Problem":
        return replace(self, settings=replace(self.settings, **changes))

    def unpinned(self) -> "Problem":
        """With the default mesh and domain."""
        return self.with_settings(mesh="stretched", x_range=None, v_range=None) if self.settings.pins_domain else self

    def time_dependent(self) -> dict[str, piecewise.Parameter]:
        """The parameters that may be piecewise constant."""
        found = {name: getattr(getattr(self, group), name) for name, group in _PIECEWISE.items()}
        return {name: value for name, value in found.items() if value is not None}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "contract"}

    @cached_property
    def contract(self) -> Contract:
        discounts = (1.0, 1.0)
        if self.option.date_rules:
            rates = np.array([0.0, *piecewise.values(self.market.rate)]) * self.option.maturity
            discounts = tuple(np.exp(-np.array([rates.max(), rates.min()]).clip(-100, 100)).tolist())
        return contract_of(self.option, 10.0 ** round(math.log10(self.market.spot)), discounts)

    @cached_property
    def dividends(self) -> Dividends:
        return Dividends(self.market, self.option.maturity)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that have a sensitivity. The jumps' count where all three are given, even with no intensity."""
        has_jumps = all(getattr(self.model, name) is not None for name in JUMP_PARAMETERS)
        varied = self.model.varied
        idle = {"kappa", "theta", "xi"}.difference(varied).union(() if has_jumps else JUMP_PARAMETERS)
        return *(name for name in SENSITIVITIES if name not in idle), *(self.model.parameters or ())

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
        is_call = option.is_put_or_call and option.payoff == "call"
        can_wait = max(piecewise.values(market.dividend)) <= 0 <= min(piecewise.values(market.rate))
        return not (is_call and self.dividends and can_wait and not option.has_barrier)

    @cached_property
    def peaks(self) -> list[Break]:
        """The payoff's corners at which exercise is certain, since waiting can gain nothing. Each is like a barrier."""
        can_gain = self.option.date_rules or min(piecewise.values(self.market.rate)) < 0
        return self.contract.peaks if self.has_free_boundary and not can_gain else []

    @property
    def corners(self) -> list[Break]:
        """The jumps and concave kinks of an American payoff, on which an exercise boundary can stay."""
        return self.contract.corners if self.has_free_boundary else []

    @property
    def has_barrier_or_peak(self) -> bool:
        return self.option.has_barrier or bool(self.peaks)

    @property
    def has_open_corners(self) -> bool:
        """Those at which exercise must be weighed."""
        return len(self.corners) > len(self.peaks)

    def is_sure_to_exercise(self, spots: Any) -> Any:
        """Once that is allowed: at the `peaks`, and wherever the payoff is as high."""
        return self.contract.is_highest(spots) if self.peaks else np.zeros(spots.shape, bool)

    @cached_property
    def leaves_zero(self) -> bool:
        """Whether the drift lifts the variance from there, at all times."""
        return all(self.model.at(time).leaves_zero for time in (0.0, *self.model.changes(self.option.maturity)))

    @cached_property
    def jumps_at_zero(self) -> bool:
        """Whether the price does, for all that a mesh can tell: the variance stays there, but flees from nearby."""
        model, maturity = self.model, self.option.maturity
        times = [0.0, *model.changes(maturity), maturity]
        growth = sum(model.at(start).escape_rate * (end - start) for start, end in zip(times, times[1:]))
        return growth > _UNRESOLVED_GROWTH and self.settings.mesh == "stretched" and not self.settings.v_range

    @property
    def reference_spot(self) -> float:
        """The spot at which x = 0."""
        return self.option.strike or self.market.spot

    @cached_property
    def price_scale(self) -> float:
        """The size that errors are measured against."""
        if self.option.has_formula:
            return self.contract.size_between(self.market.spot / 2, 2 * self.market.spot) or 1.0
        if self.option.is_put_or_call:
            return max(self.market.spot, self.reference_spot)
        return max(1.0, self.option.rebate)

    @cached_property
    def value_size(self) -> float:
        """That of the numbers in a solve, which sets its rounding and how hard a tolerance is."""
        if not self.option.has_formula:
            return self.price_scale
        contract, spot = self.contract, self.market.spot
        return max(self.price_scale, contract.size_between(1e-9 * spot, spot / 2), abs(contract.far_slope) * spot)

    @property
    def region(self) -> Region | None:
        spots, variances = self.settings.region_spots, self.settings.region_variances
        if not (spots or variances):
            return None
        return Region(spots or (self.market.spot,) * 2, variances or (self.model.v0,) * 2)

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
            largest = max(sizes.get(name, [0.0]), key=abs)
            if name in ("theta", "xi") and self.model.has_own_dynamics:
                continue  # they mean what the formulas make of them
            # With beta above 1/2, xi is rightly larger: it multiplies a higher power of a small v.
            if abs(largest) > limit * (math.pow(25, self.model.beta - 0.5) if name == "xi" else 1):
                found.append(f"{name} = {largest:g} is unusually large. It is {unit}.")
        if self.dividends.has_cash and not self.dividends.forward(self.market.spot, 0, self.option.maturity):
            found.append("the cash_dividends come to more than the spot, which stops at zero. Give both in one unit.")
        if self.settings.phi < 0.5:
            found.append(f"phi = {self.settings.phi:g} is below 1/2, where the scheme is unstable with long steps.")
        return found


def _by_holder(table: Mapping[str, float], values: Mapping[str, Any]) -> list[dict[str, float]]:
    """The model's parameters and the option's."""
    used = [names_used(values, group) for group in ("model", "option")]
    unknown = [names.difference(table, FUNCTIONS, TERMS, ("and", "or", "value", "variance")) for names in used]
    for name in table:
        if all(name in names for names in used):
            raise _used_by_both(name)
        if not any(name in names for names in used) and not any(unknown):
            raise InputError(f"no formula uses the parameter '{name}'. Leave it out, or correct its name.")
    # A formula with an unknown name gets them all, to find the nearest among.
    return [{k: v for k, v in table.items() if k in names or slips} for names, slips in zip(used, unknown)]


def _used_by_both(name: str) -> InputError:
    return InputError(f"the model and the option both use the parameter '{name}'. Give it another name in one of them.")


def model_from(values: dict[str, Any]) -> Model:
    if "model" in values:
        return Model.named(values.pop("model"), **values)
    if ("alpha" in values) != ("beta" in values):
        raise InputError("alpha and beta go together. Give both, or a model's name instead.")
    return Model(**values)


@lru_cache(maxsize=32)
def bumped(problem: Problem, bumps: Bumps) -> Problem:
    changes: dict[str, dict[str, Any]] = {"model": {}, "market": {}}
    for label, size in bumps:
        name, _, piece = label.rstrip("]").partition("[")
        if name not in TERMS:
            own = changes["model"].setdefault("parameters", dict(problem.model.parameters or {}))
            own[name] += size
            continue
        part = TERMS[name].group
        value = changes[part].get(name, getattr(getattr(problem, part), name))
        if isinstance(value, float | int):
            changes[part][name] = value + size
        else:
            changes[part][name] = [(end, old + size * (piece in ("", str(k)))) for k, (end, old) in enumerate(value)]
    return replace(problem, **{part: replace(getattr(problem, part), **new) for part, new in changes.items() if new})
