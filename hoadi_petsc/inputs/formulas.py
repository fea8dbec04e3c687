"""Formulas, date rules and parameters, from the text of a flag, a cell or a case file's key.

The modules that parse formulas load NumPy, so they are imported on first use.
"""

import re
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.vocabulary import PAYOFFS
from hoadi_petsc.text import checks, dates
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.numerals import parse_number, tidy

# [time, formula], where either may be in quotes. With a formula in quotes, the brackets may be round, as in Python.
_TIME = r"""\s*(?:"([^"]*)"|'([^']*)'|([^\[\]()"';]{1,40});|([^\[\]()"',;]{1,40}))\s*[,;]?\s*"""
_RULE = re.compile(rf"""[\[(]{_TIME}(?:"([^"]*)"|'([^']*)')\s*,?\s*[\])]|\[{_TIME}([^\[\]"']*)\]""")
# NAME=VALUE, up to the next such pair or the end.
_NEXT = r"""[,;\s]\s*(?=["']?[^\W\d]\w*["']?\s*[=:])|[,;]?$"""
_PARAMETER = re.compile(rf"""["']?([^\s=:,;"']+)["']?\s*[=:]\s*["']?([^=:;"']*?)["']?\s*(?:{_NEXT})""")
_MOST_PARAMETER_TEXT = 2000


def parse_formula(name: str, text: str, _: bool = False) -> str:
    from hoadi_petsc.text.formula import formula_text

    # A spreadsheet keeps text that starts with a sign behind an apostrophe.
    return formula_text(name, text.strip().removeprefix("'"))


def refuse_function(name: str, function: Any) -> None:
    from hoadi_petsc.text.formula import formula_text

    formula_text(name, function)


def parse_payoff_formula(text: str) -> str:
    """For text that is no payoff's name. Whether a lone word is a parameter shows only later."""
    from hoadi_petsc.problem.option import payoff_text

    text = text.strip().removeprefix("'")
    return payoff_text(text, {text: 0} if text.isidentifier() and not checks.nearest(text, PAYOFFS) else {})


def parse_rules(name: str, text: str, decimal_comma: bool, day_first: bool | None) -> list[list[Any]]:
    from hoadi_petsc.problem.option import check_count

    text = tidy(text)
    check_count(name, text.count("[") - 1)
    found = [[part for part in rule.groups() if part is not None] for rule in _RULE.finditer(text)]
    if re.search(r"[^\s,;\[\]()]", _RULE.sub("", text)) or not text.startswith(("[", "(")):
        raise InputError(
            f'{name} must be pairs of time and formula like [["6m", "max(value - 5, 0)"]], but is {shown(text)}.'
        )
    return [
        [dates.parse_timed(dates.parse_time, name, time, decimal_comma, day_first), parse_formula(name, formula)]
        for time, formula in found
    ]


def parse_parameters(name: str, text: str, decimal_comma: bool) -> dict[str, float]:
    """From text like nu=0.9, b=0.5, which may stand in braces."""
    from hoadi_petsc.problem.parameters import checked_table

    rest, table = tidy(text).removeprefix("{").removesuffix("}").strip(), dict[str, float]()
    while rest:
        if len(rest) > _MOST_PARAMETER_TEXT or not (found := _PARAMETER.match(rest)):
            raise InputError(f"each of the {name} must look like nu=0.9, but they are {shown(text.strip())}.")
        if found[1] in table:
            raise InputError(f"the parameter {shown(found[1])} is given twice. Keep one of them.")
        table[found[1]], rest = parse_number(found[1], found[2], decimal_comma), rest[found.end() :]
    return checked_table(table)
