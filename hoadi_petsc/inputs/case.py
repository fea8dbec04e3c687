"""Case files: one problem in TOML."""

import json
import re
import sys
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.values import parse_in_file, parse_payoff_name, path_in, uses_decimal_comma
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import nearest, shown
from hoadi_petsc.text.dates import shows_day_first
from hoadi_petsc.text.numerals import is_number, parse_number, shows_grouping, ungrouped
from hoadi_petsc.text.tables import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_BYTES = 2 * 10**6
MAX_LINES = 100_000
TABLES = tuple(dict.fromkeys(term.group for term in TERMS.values()))

_TYPOGRAPHY = str.maketrans("“”„‘’\u2212\u2013", '"""\'\'--')
_ASSIGNMENT = re.compile(r"""((?:--)?[^\W\d][^=:#"'\[\]{},]*|"[^"]*"\s*)[=:](.*)""")
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*""")
_LONG_DOTTED_KEY = re.compile(r"(?:\.[ \t]*[\w-]+[ \t]*){8}")


def read_case(path: str | Path) -> dict[str, Any]:
    """The file's values by their canonical names. It need not hold a whole problem."""
    lines = re.split(r"\r\n|\r|\n", read_text(path, "TOML", MAX_BYTES).content.translate(_TYPOGRAPHY))
    if len(lines) > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines. Is it the right file?")
    found: dict[str, tuple[str, Any]] = {}
    for table, key, value in _entries(_document(path, lines)):
        name = (
            "model" if (table, names.key_of(key)) == ("model", "name") else names.term_of(key) or names.likely_term(key)
        )
        if name == "parameters" and isinstance(value, dict):  # the model and the option may each have a table
            pairs = [f"{inner}={item}" for inner, item in value.items()]
            value = "; ".join(([found.pop(name)[1]] if name in found else []) + pairs) or "{}"
        if name is None or name not in TERMS or isinstance(value, dict):
            raise InputError(f"{_place(path, lines, key)}: {_unknown(key, value)}")
        if name in found:
            raise InputError(
                f"{_place(path, lines, key)}: {shown(found[name][0])} and {shown(key)} both give {name}. "
                "Keep one of them."
            )
        found[name] = key, value
    if not found:
        raise InputError(f"{path} holds no values. Write one on each line, like: strike = 100")
    texts = [(name, value) for name, (_, value) in found.items() if isinstance(value, str)]
    decimal_comma = uses_decimal_comma(texts, otherwise=False)
    is_grouped = decimal_comma is not None and any(shows_grouping(text) for _, text in texts)
    day_first = shows_day_first(text for _, text in texts)
    values = {}
    for name, (key, value) in found.items():
        try:
            text = path_in(path, name, _as_text(name, value))
            text = ungrouped(text, bool(decimal_comma)) if is_grouped else text
            is_alias = name == "payoff" and names.key_of(key) != name
            values[name] = parse_payoff_name(text) if is_alias else parse_in_file(name, text, decimal_comma, day_first)
        except InputError as error:
            raise InputError(f"{_place(path, lines, key)}: {error}") from None
    return values


def _document(path: str | Path, lines: list[str]) -> dict[str, Any]:
    # A long formula may run over several lines, in triple quotes.
    quotes = accumulate((line.count('"""') + line.count("'''") for line in lines), initial=0)
    source = "\n".join(line if count % 2 else _as_toml(line) for line, count in zip(lines, quotes))
    too_deep = InputError(f"{path} is nested too deeply. Write each value like: strike = 100")
    # tomllib takes quadratic time over the parts of a dotted key.
    if _LONG_DOTTED_KEY.search(_STRING_OR_COMMENT.sub("s", source)):
        raise too_deep
    try:
        return tomllib.loads(source, parse_float=str)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        cause, _, position = str(error).partition(" (at ")
        number = int(match[1]) if (match := re.match(r"line (\d+)", position)) else len(lines)
        remedy = "Write each value like 'strike = 100', and close every quote and bracket."
        if "overwrite" in cause or "twice" in cause:
            cause, remedy = "the name is given twice", "Keep one. In a [model] table, use: name = heston"
        raise InputError(
            f"{path}, line {number}: cannot read {shown(lines[number - 1].strip())} as TOML ({cause[:100]}). {remedy}"
        ) from None


def _as_toml(line: str) -> str:
    """Quote what people leave bare, as in `payoff = put` or `rate = 5%`, so that it reads like a flag."""
    line = line.strip()
    if line.startswith((";", "//", "```")):
        return ""
    if not (match := _ASSIGNMENT.fullmatch(line)):
        return " ".join(line.split())
    key, value = match[1].strip(), match[2].strip()
    if not key.startswith('"'):
        key = ".".join(json.dumps(part.strip(), ensure_ascii=False) for part in key.split(".", 8))
    bare = value.partition("#")[0].strip()
    is_open = bare.count("[") > bare.count("]")
    is_structured = bare.startswith(("'", '"', "{")) or (bare.startswith("[") and re.search("['\"]", bare))
    return f"{key} = {value if is_open or is_structured else json.dumps(bare, ensure_ascii=False)}"


def _entries(document: dict[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """(table, key, value). A key may stand in any table: one added at the end of a file lands in the last."""
    for key, value in document.items():
        if isinstance(value, dict) and (table := names.key_of(key)) in TABLES:
            yield from ((table, inner, item) for inner, item in value.items())
        else:
            yield "", key, value


def _as_text(name: str, value: Any, depth: int = 0) -> str:
    if isinstance(value, list):
        if depth == 2:
            raise InputError(f"{name} is nested too deeply. The deepest form is [[0.5, 2.0], [1.0, 1.5]].")
        return "[" + ", ".join(_as_text(name, item, depth + 1) for item in value) + "]"
    if isinstance(value, dict):
        raise InputError(f"{name} holds a table. Give numbers, like [[0.5, 2.0], [1.0, 1.5]].")
    if isinstance(value, int) and abs(value) > 1e300:
        raise InputError(f"{name} is too large. Check its digits.")
    if name == "date_rules" and depth == 2:
        return f'"{value}"'
    # An item's own comma must not pass for a separator.
    return repr(parse_number(name, value)) if depth and isinstance(value, str) and is_number(value) else str(value)


def _unknown(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return (
            f"unknown table {shown(key)}.{nearest(key, TABLES)} "
            f"The tables are {', '.join(TABLES)}, with none inside another."
        )
    terms = names.suspected_terms(key)
    hint = f" {names.suggestion(terms)}" if terms else nearest(key, TERMS)
    return f"unknown key {shown(key)}.{hint} Correct it, or start the line with # to make it a comment."


def _place(path: str | Path, lines: list[str], key: str) -> str:
    """The file and the line of a key, which tomllib does not keep."""
    pattern = re.compile(rf"""(?<![\w-]){re.escape(key[:100])}["']?\s*[=:\].]""")
    for number, line in enumerate(lines, 1):
        if pattern.search(line.partition("#")[0]):
            return f"{path}, line {number}"
    return str(path)
