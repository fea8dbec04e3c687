"""From quotes to a fit, with how well they pin its parameters down."""

import time
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from hoadi_petsc.calibration.objective import Point, Target, settings_of, target_of
from hoadi_petsc.calibration.parameters import Parameters, Request, choose_parameters
from hoadi_petsc.calibration.result import Fit
from hoadi_petsc.calibration.search import Search
from hoadi_petsc.calibration.workers import Workers
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError, Interrupted, SolveError, Stopped
from hoadi_petsc.parallel.capacity import dividing_memory
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.quotes.reading import Quotes, counted
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.signals import interrupt_signals, noting

DEFAULT_VOL_TOL = 1e-4
DEFAULT_MAX_ITERATIONS = 200


def fit_quotes(quotes: Quotes, request: Request, comm: Comm, progress: Progress) -> Fit:
    """Collective. Ctrl-C ends it with the best fit so far."""
    started, signals = time.monotonic(), list[int]()
    vol_tol, most = request.vol_tol or DEFAULT_VOL_TOL, request.max_iterations or DEFAULT_MAX_ITERATIONS
    settings = settings_of(request.terms)
    last = max((quote.option.maturity for quote in quotes.used), default=np.inf)
    _require_enough(len(quotes.used), quotes.left_out, choose_parameters(request, 1.0, 1.0, last))

    workers, search = Workers(comm, progress, signals), None
    with noting(interrupt_signals(comm.size), signals), dividing_memory(comm):
        try:
            target = target_of(quotes, settings, workers)
            first = min(quote.option.maturity for quote in quotes.used)
            short, long = map(target.variance_at_the_money, (first, last))
            parameters = choose_parameters(request, short, long, last)
            idle = {"with next to no time value or weight": len(quotes.used) - target.informative}
            _require_enough(target.informative, {**quotes.left_out, **idle}, parameters)
            search = Search(target, parameters, workers, most, vol_tol)
            shortfall = search.run()
        except (Stopped, SolveError) as failure:
            if not (search and search.best):
                raise (Interrupted() if isinstance(failure, Stopped) else failure) from None
            shortfall = f"{failure} This is the best fit so far."
    assert search
    return _fit_of(search, target, parameters, shortfall, comm.size, comm.bcast(time.monotonic() - started))


def _require_enough(count: int, left_out: Mapping[str, int], parameters: Parameters) -> None:
    if count < len(parameters.labels):
        reasons = counted(left_out)
        raise InputError(
            f"{count} usable quote{'s' * (count != 1)} cannot fix {len(parameters.labels)} parameters"
            f"{f' (left out: {reasons})' if reasons else ''}. Give more quotes, or fix some parameters."
        )


def _fit_of(
    search: Search, target: Target, parameters: Parameters, shortfall: str | None, ranks: int, seconds: float
) -> Fit:
    best = search.best
    assert best
    (coordinates, prices, residuals, _, vol_errors, _), labels = best.point, parameters.labels
    jacobian = np.zeros((residuals.size, len(labels))) if best.jacobian is None else best.jacobian
    is_on_line = target.map.is_on_line(prices) | target.map.is_on_line(target.prices)
    is_price = np.array([quote.vol is None for quote in target.quotes.used])
    found = uncertainty(target, parameters, best.point, jacobian)

    def named(is_chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(compress(labels, is_chosen))

    return Fit(
        model=parameters.model(coordinates),
        parameters=dict(zip(labels, parameters.values(coordinates).tolist())),
        standard_errors=dict(zip(labels, found.standard_errors.tolist())),
        fixed=parameters.fixed,
        on_bound=named(found.is_on_bound),
        not_pinned_down=named(found.is_loose | found.is_blurred),
        converged=shortfall is None,
        quotes=target.quotes,
        market_vols=np.where(target.map.is_on_line(target.prices) & is_price, np.nan, target.vols),
        model_vols=np.where(target.map.is_on_line(prices), np.nan, target.map.vols(prices)[0]),
        residuals=residuals,
        model_prices=prices,
        vol_errors=np.where(is_on_line, np.inf, vol_errors if search.is_priced else np.nan),
        iterations=best.iterations,
        ranks=ranks,
        seconds=seconds,
        notes=tuple(_notes(shortfall, named(found.is_blurred & ~found.is_loose), int(is_on_line.sum()))),
    )


def _notes(shortfall: str | None, blurred: tuple[str, ...], on_line: int) -> Iterator[str]:
    if shortfall:
        yield shortfall
    if blurred:
        yield (
            f"the solver's own error could move {', '.join(blurred)} by over 1 %. "
            "Try a smaller vol_tol, more quotes, or fixing a parameter."
        )
    if on_line:
        yield (
            f"{on_line} quote{'s have' if on_line > 1 else ' has'} next to no time value, in the model or the market. "
            "There the residual stands for the error in price, and understates that in volatility."
        )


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
    errors = np.where(spread < 1e6, spread * parameters.slopes(coordinates), np.inf)
    return Uncertainty(errors, ~(scatter < _LOOSE), blur > _BLURRED, parameters.is_on_bound(coordinates))
