"""`calibrate`, and the `Request` that its keywords or the flags make. Only calling it starts MPI and PETSc."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

from hoadi_petsc.books.columns import contains
from hoadi_petsc.calibration.parameters import Request, own_parameters
from hoadi_petsc.calibration.result import Fit
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.arguments import ReadSettings, agreed, explaining_flags, given_terms
from hoadi_petsc.inputs.values import cell_of, parse_value
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.parallel.environment import start_on
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.quotes.reading import Quotes, keeping_notes, read_quotes
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.text import checks
from hoadi_petsc.text.dates import Calendar
from hoadi_petsc.text.numerals import parse_number

_MODEL_TERMS = [name for name, term in TERMS.items() if term.group == "model"]
_MOST_MIXING = 2.0


def fixed_values(pairs: Iterable[tuple[Any, Any]], given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Names and values, read as flags are. The formulas among the `given` terms may have names of their own."""
    fixed: dict[str, Any] = {}
    for written, value in pairs:
        if (name := _parameter_named("fix", written, given or {})) in fixed:
            raise InputError(f"{name} is fixed twice. Keep one value.")
        fixed[name] = parse_value(name, cell_of(name, value)) if name in TERMS else _number(name, value)
    return fixed


def bounds_of(pairs: Iterable[tuple[Any, Any]], given: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Names, each with its two ends or with text like 0:1."""
    bounds = {}
    for written, ends in pairs:
        if (name := _parameter_named("bound", written, given)) in bounds:
            raise InputError(f"{name} has bounds twice. Keep one pair.")
        label = f"the bounds of {name}"
        ends = checks.sequence(label, ends.split(":") if isinstance(ends, str) else ends, "0:1 or (0, 1)", length=2)
        low, high = bounds[name] = _number(f"each of {label}", ends[0]), _number(f"each of {label}", ends[1])
        if not low < high:
            raise InputError(f"{label} must run from low to high, but are {low:g} and {high:g}. To hold it, fix it.")
    return dict(sorted(bounds.items()))


def _parameter_named(verb: str, written: Any, given: Mapping[str, Any]) -> str:
    own = own_parameters(given)
    if (name := written if written in own else names.term_of(str(written))) not in (*_MODEL_TERMS, *own):
        hint = checks.nearest(str(written), [*_MODEL_TERMS, *own])
        raise InputError(f"cannot {verb} {checks.shown(written)}, which is no parameter of the model.{hint}")
    return str(name)


def _number(name: str, value: Any, *limits: float) -> float:
    return checks.number(name, parse_number(name, value) if isinstance(value, str) else value, *limits)


def request_of(
    given: Mapping[str, Any],
    fixed: Mapping[str, Any],
    jumps: Any,
    vol_tol: Any,
    max_iterations: Any,
    fit_leverage: Any = False,
    mixing: Any = None,
    bounds: Iterable[tuple[Any, Any]] = (),
) -> Request:
    """`given` holds the flags' values. Those of the market and the option belong to the quotes instead."""
    terms = {name: value for name, value in sorted(given.items()) if TERMS[name].group not in ("market", "option")}
    if vol_tol is not None:
        number = parse_number("vol_tol", vol_tol) if isinstance(vol_tol, str) else vol_tol
        vol_tol = checks.positive("vol_tol", number, high=1)
    if max_iterations is not None:
        max_iterations = checks.whole("max_iterations", max_iterations, 1)
    if checks.switch("fit_leverage", fit_leverage):
        mixing = _number("mixing", 1.0 if mixing is None else mixing, 0, _MOST_MIXING)
    elif mixing is not None:
        raise InputError(
            "mixing spoils the fit unless a leverage makes up for it. "
            "Add fit_leverage (--fit-leverage), or leave it out."
        )
    has_jumps = checks.switch("jumps", jumps)
    return Request(
        terms, dict(sorted(fixed.items())), has_jumps, vol_tol, max_iterations, bounds_of(bounds, given), mixing
    )


def in_years(request: Request, quotes: Quotes) -> Request:
    """A piece of a parameter may end on a date, and the quotes may be what tells today's."""
    calendar = Calendar.of(quotes.market.get("valuation_date"), quotes.market.get("day_count"))

    def converted(values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: [[calendar.years(f"the end of a piece of {name}", end), level] for end, level in value]
            if contains(value, date | timedelta)
            else value
            for name, value in values.items()
        }

    return replace(request, terms=converted(request.terms), fixed=converted(request.fixed))


_DISAGREEMENT = (
    "the ranks were given different quotes or choices, but calibrate is collective. "
    "For a fit on each rank, pass comm=MPI.COMM_SELF."
)


def calibrate(
    quotes: Any,
    model: Any = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    jumps: bool = False,
    fit_leverage: bool = False,
    mixing: float | None = None,
    vol_tol: float | None = None,
    max_iterations: int | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] | None = None,
    units: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    comm: Any = None,
    progress: bool = False,
    **terms: Any,
) -> Fit:
    """Fit a model to quotes, as `hoadi calibrate` does. Collective on `comm`, and the same on every rank.

    `quotes` takes the forms of `price_book`'s rows. Each has an `implied_vol`, a `price`, or a `bid` and an `ask`,
    and may have a `weight`. Ranks other than 0 may pass None. `model` is a name, or a `Model` to start from.
    Of the `terms`, a parameter of the model is a starting value, and the others fill in what quotes lack.
    `fixed` holds parameters at its values, and `bounds` within its pairs.
    With `fit_leverage`, the variance's fitted volatility is multiplied by
    `mixing`, 1 by default, and a leverage is fitted to what is left.
    Check `converged`: Ctrl-C, too, returns the best fit so far.
    """
    comm = start_on(comm)  # before the imports below, which would start PETSc on all ranks
    from hoadi_petsc.calibration.fitting import fit_quotes
    from hoadi_petsc.parallel.runtime import all_or_abort

    def prepare() -> tuple[ReadSettings, Request]:
        if not isinstance(fixed or {}, Mapping):
            raise InputError(f"fixed must look like {{'kappa': 2}}, but is {checks.shown(fixed)}.")
        if not isinstance(bounds or {}, Mapping):
            raise InputError(f"bounds must look like {{'b': (0, 1)}}, but is {checks.shown(bounds)}.")
        given = given_terms({"model": model, **terms})
        held, within = fixed_values((fixed or {}).items(), given), (bounds or {}).items()
        request = request_of(given, held, jumps, vol_tol, max_iterations, fit_leverage, mixing, within)
        ignored = () if ignore is None else ignore
        return ReadSettings(given, columns or {}, ignored, sheet, date_order, decimal_mark, units=units or {}), request

    with all_or_abort(comm), Progress(bool(progress) and comm.rank == 0) as shown:
        source, reading, request = agreed(comm, quotes, prepare, _DISAGREEMENT, with_index=True)
        read = on_first_rank(comm, lambda: _read(source, reading))
        with keeping_notes(read.notes):
            return replace(fit_quotes(read, in_years(request, read), comm, shown), comm=comm)


def _read(source: Any, reading: ReadSettings) -> Quotes:
    with explaining_flags():
        return read_quotes(source, reading)
