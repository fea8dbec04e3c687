"""From flags or keywords to a `Request`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

from hoadi_petsc.calibration.quote import Quotes, Request
from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs import names
from hoadi_petsc.files.inputs.cells import cell_of
from hoadi_petsc.files.inputs.column import contains
from hoadi_petsc.files.inputs.numerals import parse_number
from hoadi_petsc.files.inputs.values import parse_value
from hoadi_petsc.problem import checks
from hoadi_petsc.problem.calendar import Calendar
from hoadi_petsc.problem.vocabulary import TERMS

_MODEL_TERMS = [name for name, term in TERMS.items() if term.group == "model"]


def fixed_values(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Names and values, read as flags are."""
    fixed: dict[str, Any] = {}
    for written, value in pairs:
        if (name := names.term_of(str(written))) not in _MODEL_TERMS:
            hint = checks.nearest(str(written), _MODEL_TERMS)
            raise InputError(f"cannot fix {checks.shown(written)}, which is no parameter of the model.{hint}")
        if name in fixed:
            raise InputError(f"{name} is fixed twice. Keep one value.")
        fixed[name] = parse_value(name, cell_of(name, value))
    return fixed


def request_of(
    given: Mapping[str, Any], fixed: Mapping[str, Any], jumps: Any, vol_tol: Any, max_iterations: Any
) -> Request:
    """`given` holds the flags' values. Those of the market and the option belong to the quotes instead."""
    terms = {name: value for name, value in sorted(given.items()) if TERMS[name].group not in ("market", "option")}
    if vol_tol is not None:
        number = parse_number("vol_tol", vol_tol) if isinstance(vol_tol, str) else vol_tol
        vol_tol = checks.positive("vol_tol", number, high=1)
    if max_iterations is not None:
        max_iterations = checks.whole("max_iterations", max_iterations, 1)
    return Request(terms, dict(sorted(fixed.items())), checks.switch("jumps", jumps), vol_tol, max_iterations)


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
