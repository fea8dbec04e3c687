"""From quotes to a fit, with how well they pin its parameters down."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.calibration.arbitrage import in_arbitrage
from hoadi_petsc.calibration.leverage import LeverageSearch
from hoadi_petsc.calibration.objective import Point, Target, settings_of, target_of
from hoadi_petsc.calibration.parameters import Parameters, Request, choose_parameters, name_of
from hoadi_petsc.calibration.result import Fit
from hoadi_petsc.calibration.search import Search
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError, Interrupted, SolveError, Stopped
from hoadi_petsc.parallel.capacity import dividing_memory
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.vocabulary import overridden
from hoadi_petsc.quotes.reading import Quotes, counted
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.signals import interrupt_signals, noting

DEFAULT_VOL_TOL = 1e-4
DEFAULT_MAX_ITERATIONS = 200
_MOST_NAMED = 40  # lines in a note


def fit_quotes(quotes: Quotes, request: Request, comm: Comm, progress: Progress) -> Fit:
    """Collective. Ctrl-C ends it with the best fit so far."""
    started, signals, notes = time.monotonic(), list[int](), []
    vol_tol, most = request.vol_tol or DEFAULT_VOL_TOL, request.max_iterations or DEFAULT_MAX_ITERATIONS
    if request.mixing is not None and request.terms.get("leverage") is not None:
        request = replace(request, terms=overridden(request.terms, {"leverage": None}))
        notes.append("the leverage that was given is not used, since a new one is fitted.")
    settings = settings_of(request.terms)
    last = max((quote.option.maturity for quote in quotes.used), default=np.inf)
    spot = quotes.used[0].market.spot if quotes.used else 1.0
    _require_enough(len(quotes.used), quotes.left_out, choose_parameters(request, 1.0, 1.0, last, spot))

    workers, search, leverage = Workers(comm, progress, signals), None, None
    with noting(interrupt_signals(comm.size), signals), dividing_memory(comm):
        try:
            target = target_of(quotes, settings, workers)
            first = min(quote.option.maturity for quote in quotes.used)
            short, long = map(target.variance_at_the_money, (first, last))
            parameters = choose_parameters(request, short, long, last, spot)
            idle = {"with next to no time value or weight": len(quotes.used) - target.informative}
            _require_enough(target.informative, {**quotes.left_out, **idle}, parameters)
            search = Search(target, parameters, workers, most, vol_tol)
            shortfalls = [search.run() if parameters.labels else None]
            if request.mixing is not None:
                model = parameters.model(search.best.point.coordinates) if search.best else parameters.start
                leverage = LeverageSearch(target.in_one_market(), workers, most, vol_tol)
                shortfalls.append(leverage.run(model, _mixed(model, request.mixing)))
        except (Stopped, SolveError) as failure:
            if not ((search and search.best) or (leverage and leverage.best)):
                raise (Interrupted() if isinstance(failure, Stopped) else failure) from None
            lacking = request.mixing is not None and not (leverage and leverage.best)
            shortfalls = [f"{failure} This is the best fit so far{', and has no leverage yet' * lacking}."]
    assert search
    found, remarks = _parameters_found(search, target, parameters)
    if leverage and leverage.best and request.mixing is not None:
        found |= _leverage_found(leverage, target, found, request.mixing)
        remarks += _leverage_notes(leverage, target, vol_tol)
    elif best := search.best:
        _, prices, residuals, _, vol_errors, _ = best.point
        found |= _at_quotes(target, prices, residuals, vol_errors if search.is_priced else np.nan)
    if on_line := int(np.isinf(found["vol_errors"]).sum()):
        remarks.append(
            f"{on_line} quote{'s have' if on_line > 1 else ' has'} next to no time value, in the model or the market. "
            "There the residual stands for the error in price, and understates that in volatility."
        )
    return Fit(
        **found,
        converged=not any(shortfalls),
        quotes=quotes,
        ranks=comm.size,
        seconds=comm.bcast(time.monotonic() - started),
        notes=(*filter(None, shortfalls), *notes, *remarks),
    )


def _mixed(model: Model, mixing: float) -> Model:
    return model if mixing == 1 else model.scaled_volatility(mixing)


def _require_enough(count: int, left_out: Mapping[str, int], parameters: Parameters) -> None:
    if count < max(len(parameters.labels), 1):
        reasons, unknowns = (
            counted(left_out),
            f"{len(parameters.labels)} parameters" if parameters.labels else "a leverage",
        )
        raise InputError(
            f"{count} usable quote{'s' * (count != 1)} cannot fix {unknowns}"
            f"{f' (left out: {reasons})' if reasons else ''}. Give more quotes, or fix some parameters."
        )


def _parameters_found(search: Search, target: Target, parameters: Parameters) -> tuple[dict[str, Any], list[str]]:
    """Fields of the `Fit`, and notes. Where all parameters are fixed, there was no search."""
    best, labels = search.best, parameters.labels
    coordinates, found = np.zeros(0), Uncertainty(np.zeros(0), *np.zeros((3, 0), bool))
    if best:
        jacobian = np.zeros((target.prices.size, len(labels))) if best.jacobian is None else best.jacobian
        coordinates, found = best.point.coordinates, uncertainty(target, parameters, best.point, jacobian)

    def named(is_chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(compress(labels, is_chosen))

    fields = {
        "model": parameters.model(coordinates),
        "parameters": dict(zip(labels, parameters.values(coordinates).tolist())),
        "standard_errors": dict(zip(labels, found.standard_errors.tolist())),
        "fixed": parameters.fixed,
        "on_bound": named(found.is_on_bound),
        "not_pinned_down": named(found.is_loose | found.is_blurred),
        "iterations": best.iterations if best else 0,
    }
    blurred = named(found.is_blurred & ~found.is_loose)
    note = (
        f"the solver's own error could move {', '.join(blurred)} by over 1 %. "
        "Try a smaller vol_tol, more quotes, or fixing a parameter."
    )
    return fields, [note] * bool(blurred)


def _at_quotes(target: Target, prices: Array, residuals: Array, vol_errors: Array | float) -> dict[str, Any]:
    """The fields of the `Fit` that follow the quotes."""
    has_no_vol, market_has_none = target.map.is_on_line(prices), target.map.is_on_line(target.prices)
    is_price = np.array([quote.vol is None for quote in target.quotes.used])
    return {
        "market_vols": np.where(market_has_none & is_price, np.nan, target.vols),
        "model_vols": np.where(has_no_vol, np.nan, target.map.vols(prices)[0]),
        "residuals": residuals,
        "model_prices": prices,
        "vol_errors": np.where(has_no_vol | market_has_none, np.inf, vol_errors),
    }


def _leverage_found(search: LeverageSearch, target: Target, before: dict[str, Any], mixing: float) -> dict[str, Any]:
    """The fields of the `Fit` that the leverage and the mixing change."""
    assert search.best
    european, (_, *arrays) = search.target, search.best
    prices, residuals, vegas = (array[: target.prices.size] for array in arrays)
    errors = np.nan if search.errors is None else search.errors[: prices.size] / vegas
    found = _at_quotes(european, prices, residuals, errors)
    # Each quote's own price at the model's volatility. It differs with early exercise, or in a market of its own.
    vols = np.maximum(european.map.vols(prices)[0], 1e-4)
    found["model_prices"] = prices + target.map.prices(vols) - european.map.prices(vols)
    # Where an American price implies no volatility, there is none to compare with.
    is_idle = european.weights < target.weights
    found["residuals"] = np.where(is_idle, target.map.vols(found["model_prices"])[0] - target.vols, residuals)
    found["vol_errors"][is_idle] = np.inf
    found["market_vols"][is_idle] = np.nan
    model = _mixed(before["model"], mixing)
    for field in ("parameters", "standard_errors") if model.xi != before["model"].xi else ():
        found[field] = {
            label: mixing * value if name_of(label) == "xi" and math.isfinite(value) else value
            for label, value in before[field].items()
        }
    return found | {
        "model": replace(model, leverage=search.table(search.best)),
        "iterations": before["iterations"] + search.iterations,
        "mixing": mixing,
        "rmse_without_leverage": search.rmse_without,
    }


def _leverage_notes(search: LeverageSearch, target: Target, vol_tol: float) -> list[str]:
    notes, quotes = [], target.quotes.used
    if places := in_arbitrage(search.target, vol_tol):
        lines = sorted({quotes[place].line for place in places})
        named = ", ".join(map(str, lines[:_MOST_NAMED])) + f" and {len(lines) - _MOST_NAMED:,} more" * (
            len(lines) > _MOST_NAMED
        )
        notes.append(
            f"the quotes on lines {named} allow arbitrage among them, so no leverage can meet them all. "
            "This is the best smooth fit. Check those quotes."
        )
    if search.is_on_bound:
        notes.append(
            "the leverage reaches one of its bounds, so some quotes may be out of its reach. "
            "Look at the largest residuals, or try another mixing."
        )
    if any(quote.option.exercise == "american" for quote in quotes):
        notes.append(
            "the leverage is fitted to the American quotes through their European volatilities: each stands for the "
            "European option with the same volatility, and the residuals are of those."
        )
    return notes


# In coordinates, so as a share of a positive parameter, and as it is for rho and jump_mean.
_LOOSE = 0.25  # a standard error: two of them reach half the value
_BLURRED = 0.01  # what the solver's own errors could do


class Uncertainty(NamedTuple):
    """By parameter."""

    standard_errors: Array
    is_loose: np.ndarray
    is_blurred: np.ndarray
    is_on_bound: np.ndarray


def uncertainty(target: Target, parameters: Parameters, point: Point, jacobian: Array) -> Uncertainty:
    """The residuals are taken as independent noise. The solver's errors are not, and may all push one way."""
    roots, coordinates, spare = np.sqrt(target.weights), point.coordinates, target.informative - len(parameters.labels)
    left, singular, right = np.linalg.svd(roots[:, None] * jacobian, full_matrices=False)
    # [coordinate, quote]: how the fit moves with a quote. A direction that moves no quote makes it huge.
    response = (right.T / np.maximum(singular, 1e-30)) @ left.T
    noise = np.linalg.norm(roots * point.residuals) / np.sqrt(spare) if spare > 0 else np.inf
    scatter = noise * np.linalg.norm(response, axis=1)
    blur = np.abs(response) @ (roots * point.vol_errors)
    spread = np.hypot(scatter, blur)
    errors = np.where(spread < 1e6, spread * np.abs(parameters.slopes(coordinates)), np.inf)
    return Uncertainty(errors, ~(scatter < _LOOSE), blur > _BLURRED, parameters.is_on_bound(coordinates))
