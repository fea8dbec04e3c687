"""A book's rows as problems, with what looks wrong in each."""

from collections.abc import Mapping
from statistics import median
from typing import Any, NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs.book import Book
from hoadi_petsc.files.inputs.rows import Row
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import overridden

# Beyond this ratio to the spot, a book's middle strike is more likely a moneyness, or in thousandths.
_FARTHEST_STRIKE = 20


class Problems(NamedTuple):
    """Each by the row's place in the book. A row has either a problem or a fault."""

    problems: dict[int, Problem]
    faults: dict[int, InputError]
    warnings: dict[int, list[str]]


def problems_of(book: Book, flags: Mapping[str, Any]) -> Problems:
    found = Problems({}, {}, {})
    for index, row in enumerate(book.rows):
        try:
            if row.fault:
                raise InputError(row.fault)
            values = overridden(flags, row.values)
            problem = found.problems[index] = Problem.from_dict(values)
        except InputError as fault:
            found.faults[index] = InputError(str(fault))  # without the frames, which would outlive the row
            continue
        if warnings := [*row.warnings, *_forward_warnings(book, row, flags, values), *_unit_warnings(problem, values)]:
            found.warnings[index] = warnings
    ratios = {
        index: each.option.strike / each.market.spot for index, each in found.problems.items() if each.option.strike
    }
    if ratios and not 1 / _FARTHEST_STRIKE < (middle := median(ratios.values())) < _FARTHEST_STRIKE:
        warning = f"the book's strikes are about {middle:.2g} times the spot. Give both in the price's units."
        for index in ratios:
            found.warnings.setdefault(index, []).append(warning)
    return found


def _unit_warnings(problem: Problem, values: Mapping[str, Any]) -> list[str]:
    of_forward = "forward" in values and "dividend" not in values
    return [
        f"the forward implies a dividend yield of {problem.market.dividend:.3g}. Check the spot and the maturity."
        if of_forward and warning.startswith("dividend")
        else warning
        for warning in problem.warnings()
    ]


def _forward_warnings(book: Book, row: Row, flags: Mapping[str, Any], values: Mapping[str, Any]) -> list[str]:
    """A forward and a dividend yield say one thing, so a cell of one overrides a flag of the other."""
    for cell, flag in (("forward", "dividend"), ("dividend", "forward")):
        if cell in row.values and flag in flags and flag not in values:
            try:
                Problem.from_dict({**values, flag: flags[flag]})
            except InputError:
                return [
                    f"the row's {cell} is used, not --{flag}, which disagrees. Drop the flag, or --ignore the column."
                ]
    if "forward" in book.terms and values.keys().isdisjoint(("forward", "dividend")):
        return ["the row has no forward, so its dividend yield is 0. Fill it in, or give --dividend."]
    return []
