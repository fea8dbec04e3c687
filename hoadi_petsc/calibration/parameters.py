"""Which of a model's numbers are fitted, where they start, and their bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem import piecewise
from hoadi_petsc.problem.model import XI_ALIASES, Model
from hoadi_petsc.problem.problem import model_from
from hoadi_petsc.problem.vocabulary import JUMP_PARAMETERS, TERMS
from hoadi_petsc.text import checks

DIFFUSION_PARAMETERS = ("v0", "kappa", "theta", "xi", "rho")
# The others are positive, and are fitted by their logarithms.
_SIGNED = ("rho", "jump_mean")
# Factors on a start, for a variance that scatters and reverts within weeks.
_LIVELIER = {"kappa": 25.0, "xi": 10.0}
_NEAR_BOUND = 1e-2


@dataclass(frozen=True)
class Request:
    """What to fit. Both mappings go by the names of `vocabulary.TERMS`."""

    terms: Mapping[str, Any]  # the model's name or exponents, starting values, a leverage, and the solver's settings
    fixed: Mapping[str, Any] = field(default_factory=dict)
    jumps: bool = False  # a jump parameter in either mapping asks for them too
    vol_tol: float | None = None  # of the final fit's volatilities
    max_iterations: int | None = None
    mixing: float | None = None  # if given, a leverage is fitted too, after the variance's volatility is scaled by this


class Range(NamedTuple):
    low: float
    start: float
    high: float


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

    @cached_property
    def is_signed(self) -> np.ndarray:
        return np.array([name_of(label) in _SIGNED for label in self.labels], dtype=bool)

    def values(self, coordinates: Array) -> Array:
        return np.where(self.is_signed, coordinates, np.exp(coordinates))

    def slopes(self, coordinates: Array) -> Array:
        """Of the values, by the coordinates."""
        return np.where(self.is_signed, 1.0, np.exp(coordinates))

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


def choose_parameters(request: Request, short_variance: float, long_variance: float, maturity: float) -> Parameters:
    """The variances are those at the money of the first and the last `maturity`."""
    fixed = _checked(request.fixed)
    given = {name: value for name, value in request.terms.items() if value is not None} | fixed
    given = {k: v for k, v in given.items() if TERMS[k].group == "model" or k in ("valuation_date", "day_count")}
    has_jumps = request.jumps or not given.keys().isdisjoint(JUMP_PARAMETERS)
    has_jumps &= fixed.get("jump_intensity") != 0
    names = [*DIFFUSION_PARAMETERS, *JUMP_PARAMETERS * has_jumps]

    # Any values will do to find the exponents, on which the real ones depend.
    ranges = _ranges(model_from(dict.fromkeys(names, 1.0) | given), short_variance, long_variance)
    start = model_from({name: ranges[name].start for name in names} | given)
    numbers = {label: value for name in names if name not in fixed for label, value in _numbers(start, name, maturity)}
    if not numbers and request.mixing is None:
        raise InputError(
            "all the parameters are fixed, so there is nothing to fit. To fit a leverage alone, ask for fit_leverage; "
            "to price the quotes, use batch."
        )
    rows: list[tuple[float, ...]] = []
    for label, value in numbers.items():
        low, usual, high = ranges[name_of(label)]
        if name_of(label) in _SIGNED:
            rows.append((low, min(max(value, low), high), usual, high))
        else:  # a start beyond the upper bound is taken as the wish for a wider one
            rows.append(tuple(map(math.log, (low, max(value, low), usual, max(high, 2 * value)))))
    lows, first, default, highs = np.reshape(rows, (-1, 4)).T
    # A smile can come from the variance's noise or from jumps, and a search keeps to the kind that it starts with.
    calm = first.copy()
    if has_jumps and given.keys().isdisjoint(("xi", "rho")):
        calm[list(numbers).index("xi")] -= math.log(3)
        calm[list(numbers).index("rho")] = 0.0
    starts = (first,) if np.array_equal(first, calm) else (first, calm)
    lively = default + np.log([_LIVELIER.get(name_of(label), 1.0) for label in numbers])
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
    )


def _ranges(model: Model, short: float, long: float) -> dict[str, Range]:
    """kappa and xi are scaled so that all models revert and scatter alike at the quotes' variance."""
    usual = math.sqrt(short * long)
    speed, noise = usual**-model.alpha, usual ** (1 - model.beta)
    return {
        "v0": Range(short / 1e3, short, 30 * max(short, long)),
        "kappa": Range(0.01 * speed, 2 * speed, 100 * speed),
        "theta": Range(long / 1e3, long, 30 * max(short, long)),
        "xi": Range(0.03 * noise, 3 * noise, 50 * noise),
        "rho": Range(-0.99, -0.5, 0.99),
        "jump_intensity": Range(0.001, 0.5, 20.0),
        "jump_mean": Range(-1.5, -0.1, 1.0),
        "jump_std": Range(0.005, 0.15, 1.0),
    }


def _checked(fixed: Mapping[str, Any]) -> dict[str, Any]:
    known, found = (*DIFFUSION_PARAMETERS, *JUMP_PARAMETERS, "lambda0", "alpha", "beta"), {}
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
    for name in set(map(name_of, numbers)):
        value = getattr(model, name)
        if name in numbers:
            changes[name] = numbers[name]
        else:
            changes[name] = [(end, numbers.get(f"{name}[{k}]", old)) for k, (end, old) in enumerate(value)]
    return replace(model, **changes)
