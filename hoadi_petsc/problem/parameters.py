"""The user's own numbers in formulas, by name."""

import keyword
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.vocabulary import VARIABLES, term_named
from hoadi_petsc.text import checks
from hoadi_petsc.text.formula import FUNCTIONS, parse, require_known

_OTHER_SPELLINGS = {"v": "variance", "var": "variance", "x": "spot", "st": "spot", "price": "value"}


class Parameters(dict[str, float]):
    """A table that cannot change, as befits a part of a frozen value."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple:
        return Parameters, (dict(self),)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("parameters cannot be changed. Make another Model or Option, as with dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


def checked_table(given: Any) -> dict[str, float]:
    if checks.is_missing(given):
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must look like {{'nu': 0.9}}, but is {checks.shown(given)}.")
    for name in given:
        if not (isinstance(name, str) and name.isidentifier()) or unicodedata.normalize("NFKC", name) != name:
            raise InputError(f"{checks.shown(name)} cannot name a parameter. Use letters, digits and underscores.")
        if taken := term_named(name) or (name in (*FUNCTIONS, "value", "variance") or keyword.iskeyword(name)) and name:
            raise InputError(f"'{name}' cannot name a parameter, since it stands for {taken}. Choose another name.")
    return {name: checks.number(name, value) for name, value in given.items()}


def checked_parameters(holder: str, given: Any, formulas: Collection[tuple[str, str]]) -> Parameters | None:
    """Each name in the `formulas`, which are terms with their texts, must be known, and each parameter used."""
    if given is None and not formulas:
        return None
    table = checked_table(given)
    for term, text in formulas:
        known = (*VARIABLES[term], *table)
        require_known(term, text, known, lambda name: term_named(name) or _OTHER_SPELLINGS.get(name.lower()))
    for name in table:
        if not any(name in parse(*formula).names for formula in formulas):
            raise InputError(f"no formula of the {holder} uses the parameter '{name}'. Leave it out.")
    return Parameters(sorted(table.items())) or None
