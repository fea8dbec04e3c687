"""Which of a model's numbers are fitted, where they start, and their bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.model import XI_ALIASES, Model
from hoadi_petsc.problem.problem import model_from
from hoadi_petsc.problem.vocabulary import JUMP_PARAMETERS, TERMS, names_used, needless_terms, words_in
from hoadi_petsc.text import checks
from hoadi_petsc.text.formula import FUNCTIONS

DIFFUSION_PARAMETERS = ("v0", "kappa", "theta", "xi", "rho")
# Factors on a start, for a variance that scatters and reverts within weeks.
_LIVELIER = {"kappa": 25.0, "xi": 10.0}
_NEAR_BOUND = 1e-2
# A number whose unit only the user's formulas know may move by this factor from its start.
_OWN_RANGE = 1e3


@dataclass(frozen=True)
class Request:
    """What to fit. The mappings go by the names of `vocabulary.TERMS`, and the last two by the formulas' own too."""

    terms: Mapping[str, Any]  # the model's name or exponents, starting values, a leverage, and the solver's settings
    fixed: Mapping[str, Any] = field(default_factory=dict)
    jumps: bool = False  # a jump parameter in either mapping asks for them too
    vol_tol: float | None = None  # of the final fit's volatilities
    max_iterations: int | None = None
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    mixing: float | None = None  # if given, a leverage is fitted too, after the variance's volatility is scaled by this


class Range(NamedTuple):
    low: float
    start: float
    high: float
    unit: float = 0.0  # of the coordinate, if that is linear. Else it is the logarithm of the size.

    @property
    def factor(self) -> float:
        return self.unit or math.copysign(1.0, self.start)

    def coordinate(self, value: float) -> float:
        """Of the nearest value within the range."""
        size = min(max(value, self.low), self.high) / self.factor
        return size if self.unit else math.log(size)


@dataclass(frozen=True)
class Parameters:
    """The optimiser sees coordinates, in which a change of 1 is large. Arrays follow `labels`."""

    start: Model
    labels: tuple[str, ...]  # as `Bumps` has them
    fixed: tuple[str, ...]
    starts: tuple[Array, ...]  # the first are the coordinates of `start`
    spare_starts: tuple[Array, ...]  # the default, and one with a livelier variance
    low: Array
    high: Array
    variance: float  # usual for the quotes
    is_linear: np.ndarray  # or else logarithmic
    factors: Array  # the values over the coordinates, or over their exponentials

    def values(self, coordinates: Array) -> Array:
        return self.factors * np.where(self.is_linear, coordinates, np.exp(coordinates * ~self.is_linear))

    def slopes(self, coordinates: Array) -> Array:
        """Of the values, by the coordinates."""
        return self.factors * np.exp(coordinates * ~self.is_linear)

    @property
    def has_nearest_heston(self) -> bool:
        """With formulas, the numbers need not mean anything like Heston's."""
        return not (self.start.has_own_dynamics or isinstance(self.start.leverage, str))

    def is_on_bound(self, coordinates: Array) -> np.ndarray:
        return np.minimum(coordinates - self.low, self.high - coordinates) < _NEAR_BOUND

    def model(self, coordinates: Array) -> Model:
        found = dict(zip(self.labels, self.values(coordinates).tolist()))
        return _with_numbers(self.start, found)

    def nearest_heston(self, coordinates: Array) -> Model:
        """The model with Heston's exponents that reverts and scatters as this one does at the usual variance."""
        model = self.model(coordinates)
        if model.name == "heston":
            return model
        factors = {"kappa": self.variance**model.alpha, "xi": self.variance ** (model.beta - 0.5)}
        scaled = {label: value * factors[name] for name in factors for label, value in _numbers(model, name, math.inf)}
        heston = _with_numbers(model, scaled)
        # With alpha, noise that grows faster than the variance pulls it down too. This gives 3/2-n its long-run mean.
        pull = model.alpha * max(model.beta - 1, 0) * heston.at(0.0).xi ** 2 / self.variance
        return replace(heston, alpha=0.0, beta=0.5, lambda0=min(model.lambda0 + pull, 1e6))

    def describe(self, coordinates: Array) -> str:
        return ", ".join(f"{label} {value:.4g}" for label, value in zip(self.labels, self.values(coordinates)))


def name_of(label: str) -> str:
    return label.partition("[")[0]


def choose_parameters(
    request: Request, short_variance: float, long_variance: float, maturity: float, spot: float = 1.0
) -> Parameters:
    """The variances are those at the money of the first and the last `maturity`."""
    given = {name: value for name, value in request.terms.items() if value is not None}
    own_names = own_parameters(given)
    fixed, bounds = _checked(request.fixed, own_names), request.bounds
    own = {name: 0.5 * sum(ends) for name, ends in bounds.items() if name in own_names}
    own |= {**given.get("parameters", {}), **{name: value for name, value in fixed.items() if name in own_names}}
    given |= {name: value for name, value in fixed.items() if name not in own_names} | {"parameters": own or None}
    given = {k: v for k, v in given.items() if TERMS[k].group == "model" or k in ("valuation_date", "day_count")}
    has_jumps = request.jumps or not {*given, *bounds}.isdisjoint(JUMP_PARAMETERS)
    has_jumps &= fixed.get("jump_intensity") != 0
    needless = needless_terms(given)
    names = [*(name for name in DIFFUSION_PARAMETERS if name not in needless), *JUMP_PARAMETERS * has_jumps]

    # Any values will do to find the exponents and the leverage, on which the real ones depend.
    probe = model_from(dict.fromkeys(names, 1.0) | given)
    scale = float(probe.local(spot)) ** 2 if probe.local and isinstance(probe.leverage, str) else 1.0
    short_variance, long_variance = (min(each / scale, 1e3) for each in (short_variance, long_variance))
    ranges = _ranges(probe, short_variance, long_variance)
    start = model_from({name: ranges[name].start for name in names} | given)
    numbers = {label: value for name in names if name not in fixed for label, value in _numbers(start, name, maturity)}
    numbers |= {name: value for name, value in (start.parameters or {}).items() if name not in fixed}
    if not numbers and request.mixing is None:
        raise InputError(
            "all the parameters are fixed, so there is nothing to fit. To fit a leverage alone, ask for fit_leverage; "
            "to price the quotes, use batch."
        )
    for name in bounds.keys() - set(map(name_of, numbers)):
        fitted = ", ".join(dict.fromkeys(map(name_of, numbers))) or "none"
        raise InputError(f"there are bounds for {checks.shown(name)}, which is not fitted. Those that are: {fitted}.")
    # A leverage's own numbers set the unit of the variance.
    is_scaled = isinstance(start.leverage, str) and not words_in(start.leverage).isdisjoint(numbers)
    each = [_range_of(name_of(label), value, ranges, bounds, start, is_scaled) for label, value in numbers.items()]
    first = np.array([one.coordinate(value) for one, value in zip(each, numbers.values())])
    default = np.array([one.coordinate(one.start) for one in each])
    lows, highs = np.reshape([sorted(map(one.coordinate, (one.low, one.high))) for one in each], (-1, 2)).T
    # A smile can come from the variance's noise or from jumps, and a search keeps to the kind that it starts with.
    calm = first.copy()
    if has_jumps and "xi" in numbers and {*given, *bounds}.isdisjoint(("xi", "rho")):
        calm[list(numbers).index("xi")] -= math.log(3)
        calm[list(numbers).index("rho")] = 0.0
    starts = (first,) if np.array_equal(first, calm) else (first, calm)
    lively = np.array([one.coordinate(one.start * _LIVELIER.get(name_of(k), 1.0)) for k, one in zip(numbers, each)])
    held = dict.fromkeys([*fixed, *["lambda0"] * bool(start.lambda0)])
    return Parameters(
        start,
        tuple(numbers),
        tuple(held),
        starts,
        (default, lively),
        lows,
        highs,
        math.sqrt(short_variance * long_variance),
        np.array([one.unit > 0 for one in each], dtype=bool),
        np.array([one.factor for one in each]),
    )


def own_parameters(given: Mapping[str, Any]) -> set[str]:
    """The names in the model's formulas that are not ours."""
    return names_used(given, "model").difference(TERMS, FUNCTIONS, ("variance", "and", "or"))


def _range_of(
    name: str,
    value: float,
    usual: Mapping[str, Range],
    bounds: Mapping[str, tuple[float, float]],
    model: Model,
    is_scaled: bool,
) -> Range:
    """For a number that starts from this value."""
    if name not in usual:
        return _own_range(name, value, bounds.get(name))
    low, start, high, unit = usual[name]
    if (model.has_own_dynamics and name in model.varied) or (is_scaled and name in ("v0", *model.varied)):
        low, high = min(low, (value or low) / _OWN_RANGE), min(max(high, value) * _OWN_RANGE, 1e4)
    if name in bounds:
        for end in bounds[name]:
            _with_numbers(model, {name: end})  # it refuses what no model may have
        least, high = bounds[name]
        low = least if unit or least > 0 else min(low, high / _OWN_RANGE)
    elif not unit:  # a start beyond the upper bound is taken as the wish for a wider one
        high = max(high, 2 * value)
    return Range(low, start, high, unit)


def _own_range(name: str, value: float, bounds: tuple[float, float] | None) -> Range:
    if bounds is None:
        if not value:
            raise InputError(
                f"{name} starts from 0, so its sign and its size are unknown. "
                f"Start it elsewhere, or give bounds such as {name}=-1:1."
            )
        low, high = sorted((value / _OWN_RANGE, value * _OWN_RANGE))
        return Range(low, value, high)
    low, high = bounds
    start = min(max(value, low), high)
    if low * high > 0:
        return Range(low, start, high)
    return Range(low, start, high, float(np.clip(abs(start) or high - low, (high - low) / 100, (high - low) / 2)))


def _ranges(model: Model, short: float, long: float) -> dict[str, Range]:
    """kappa and xi are scaled so that all models revert and scatter alike at the quotes' variance."""
    usual = math.sqrt(short * long)
    speed, noise = usual**-model.alpha, usual ** (1 - model.beta)
    return {
        "v0": Range(short / 1e3, short, 30 * max(short, long)),
        "kappa": Range(0.01 * speed, 2 * speed, 100 * speed),
        "theta": Range(long / 1e3, long, 30 * max(short, long)),
        "xi": Range(0.03 * noise, 3 * noise, 50 * noise),
        "rho": Range(-0.99, -0.5, 0.99, 1.0),
        "jump_intensity": Range(0.001, 0.5, 20.0),
        "jump_mean": Range(-1.5, -0.1, 1.0, 1.0),
        "jump_std": Range(0.005, 0.15, 1.0),
    }


def _checked(fixed: Mapping[str, Any], own_names: set[str]) -> dict[str, Any]:
    known, found = (*DIFFUSION_PARAMETERS, *JUMP_PARAMETERS, "lambda0", "alpha", "beta", *sorted(own_names)), {}
    for key, value in fixed.items():
        name = "xi" if key in XI_ALIASES else key
        if name not in known:
            raise InputError(
                f"cannot fix {checks.shown(key)}.{checks.nearest(str(key), known)} Choose from: {', '.join(known)}."
            )
        checks.require(name, value)
        found[name] = value
    return found


def _numbers(model: Model, name: str, maturity: float) -> list[tuple[str, float]]:
    """A piece that begins after the last maturity moves no price."""
    value = getattr(model, name)
    if isinstance(value, float):
        return [(name, value)]
    starts = [0.0, *(end for end, _ in value)]
    return [(f"{name}[{k}]", level) for k, level in enumerate(piecewise.values(value)) if starts[k] < maturity]


def _with_numbers(model: Model, numbers: Mapping[str, float]) -> Model:
    changes: dict[str, Any] = {}
    if own := {name: numbers[name] for name in model.parameters or () if name in numbers}:
        changes["parameters"] = {**(model.parameters or {}), **own}
    for name in set(map(name_of, numbers)).difference(own):
        value = getattr(model, name)
        if name in numbers:
            changes[name] = numbers[name]
        else:
            changes[name] = [(end, numbers.get(f"{name}[{k}]", old)) for k, (end, old) in enumerate(value)]
    return replace(model, **changes)
