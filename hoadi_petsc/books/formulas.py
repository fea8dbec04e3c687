"""Which of a book's columns hold formulas, and which the numbers that those use."""

import re
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from hoadi_petsc.books.columns import Basis, Column, earlier_results
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.values import cell_of
from hoadi_petsc.problem.vocabulary import FORMULA_TERMS, VARIABLES, names_used, needless_terms, overridden, words_in
from hoadi_petsc.text.checks import nearest
from hoadi_petsc.text.numerals import parse_number, with_either_mark

_DYNAMICS = ("variance_drift", "variance_vol")


def name_formula_columns(columns: list[Column], flags: Mapping[str, Any], declared: Mapping[str, Column]) -> list[str]:
    """Name the parameters' columns, and return the faults. `declared` are those that the user has named.

    An older book may have a column with the name of one of the `FORMULA_TERMS` and other cells. That is copied.
    """
    open_columns = [each for each in columns if each.name in FORMULA_TERMS and each.basis != Basis.DECLARED]
    has_dynamics = any(_shows_formulas(each, str(each.name)) for each in open_columns if each.name in _DYNAMICS)
    for column in open_columns:
        name = str(column.name)
        if name != "parameters" and not (_shows_formulas(column, name) or (has_dynamics and name in _DYNAMICS)):
            column.name, column.is_ignored = None, True
    used = names_used(flags)
    for column in (each for each in columns if each.name in VARIABLES):
        used.update(*(names_used({str(column.name): value}) for value in column.values()))
    for column in (each for each in open_columns if each.name == "parameters"):
        if not any(used.intersection(table) for table in column.values()):
            column.name, column.is_ignored = None, True

    free = _free_names(used)
    faults = [
        f"no formula uses the parameter '{name}'.{nearest(name, free)} Leave it out, or correct its name."
        for name in (*(flags.get("parameters") or ()), *declared)
        if name not in free
    ]
    # A name in the formulas is surer than what downloads mean by it.
    spare = [each for each in columns if not each.is_ignored and (not each.name or each.basis > Basis.NAMED)]
    for name in sorted(free):
        found = [each for each in spare if each.label.strip() == name]
        found = found or [each for each in spare if each.key == names.key_of(name) and each.label.strip() not in free]
        for column in [declared[name]] if name in declared else found:
            column.name, column.parameter, column.basis, column.is_ignored = "parameters", name, Basis.NAMED, False
            column.unit = ""
    unset = {names.key_of(name): name for name in free.difference(each.parameter for each in columns)}
    results = earlier_results([column.header for column in columns])
    for column in (each for each in spare if not each.name and each.index not in results):
        for key in get_close_matches(column.key, unset, n=1, cutoff=0.8) if column.numbers else ():
            faults.append(f"unknown {column}. {names.suggestion([unset[key]])} {column.remedies(unset[key])}")
        for term in (term for term in FORMULA_TERMS[:3] if nearest(column.key, [names.key_of(term)])):
            if _shows_formulas(column, term):
                faults.append(f"unknown {column}. {names.suggestion([term])} {column.remedies(term)}")
                break
    return faults


def _free_names(used: set[str]) -> set[str]:
    from hoadi_petsc.text.formula import FUNCTIONS

    return {name for name in used.difference(FUNCTIONS, ("value", "variance", "and", "or")) if not names.term_of(name)}


def _shows_formulas(column: Column, term: str) -> bool:
    """Whether some cell is meant as one, even if it has a mistake."""
    if term == "date_rules":
        lists = (cell for cell in column.distinct if cell.lstrip().startswith(("[", "(")))
        return any(words_in(cell) & {*VARIABLES[term]} for cell in lists) or column.fits(term)
    return any(
        cell.strip() in VARIABLES[term] or (re.search(r"[*/()+]| - ", cell) and words_in(cell) & {*VARIABLES[term]})
        for cell in column.distinct
    )


def with_decimal_points(columns: list[Column], decimal_comma: bool | None) -> None:
    """In the cells of the parameters' columns themselves, since the output has decimal points."""
    for column in (each for each in columns if each.parameter):
        for record in (each for each in column.records if "," in column.cell(each)):
            with suppress(InputError):
                number = with_either_mark(parse_number, "", column.cell(record), decimal_comma)
                record.cells[column.index] = cell_of("", number)


def withdraw_idle_parameters(values: dict[str, Any], flags: Mapping[str, Any], of_columns: set[str]) -> None:
    """A flag or a column serves the whole book. So a row whose formulas do not use its parameter goes without."""
    used = names_used(overridden(flags, values))
    idle = {*(flags.get("parameters") or ()), *of_columns} - used
    values["parameters"] = {**values.get("parameters", {}), **dict.fromkeys(idle)}


def needless_in_some_row(columns: list[Column], flags: Mapping[str, Any]) -> set[str]:
    cells = ({str(each.name): value} for each in columns if each.name in VARIABLES for value in each.values())
    return needless_terms(flags).union(*(needless_terms({**flags, **cell}) for cell in cells))
