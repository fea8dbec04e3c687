"""Formulas as data. Python's parser reads the text; only the grammar below is taken from its tree, and nothing is run.

A formula is a list of steps, each an operation on earlier ones, and its value is that of the last.
"""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, NoReturn

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.text import checks

MAX_LENGTH, MAX_DEPTH = 2000, 40
# Name -> how many arguments it takes. max and min take more too.
FUNCTIONS = {"max": 2, "min": 2, "abs": 1, "where": 3, "sqrt": 1, "exp": 1, "log": 1, "tanh": 1}

# ("number", value), ("name", name), or an operation with the places of its arguments.
Step = tuple[Any, ...]

# Each operation, and its derivative from those of its arguments a, b and c, and its own value f.
# A comparison tests a difference, and passes NaN on, so that no choice hides a fault.
_OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "+": (np.add, "da + db"),
    "-": (np.subtract, "da - db"),
    "*": (np.multiply, "da * b + a * db"),
    "/": (np.divide, "(da - f * db) / b"),
    "**": (np.power, "where(b * da, b * a ** (b - 1) * da, 0) + where(f * db, f * log(a) * db, 0)"),
    "negative": (np.negative, "-da"),
    ">": (lambda a: np.heaviside(a, 0.0), "0"),
    ">=": (lambda a: np.heaviside(a, 1.0), "0"),
    "!=": (lambda a: np.abs(np.sign(a)), "0"),
    "max": (np.maximum, "where(a > b, da, db)"),
    "min": (np.minimum, "where(a < b, da, db)"),
    "abs": (np.abs, "where(a < 0, -da, da)"),
    "where": (lambda a, b, c: np.where(a != 0, b, c) + 0 * np.sign(a), "where(a, db, dc)"),
    "sqrt": (np.sqrt, "where(da, da / (2 * f), 0)"),
    "exp": (np.exp, "f * da"),
    "log": (np.log, "da / a"),
    "tanh": (np.tanh, "(1 - f * f) * da"),
}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Gt: ">", ast.GtE: ">=", ast.Lt: ">", ast.LtE: ">=", ast.NotEq: "!=", ast.Eq: "!="}
_GRAMMAR = f"A formula has numbers, names, + - * / **, comparisons, and, or, and {', '.join(FUNCTIONS)}."
_FOREIGN = re.compile(r"[^\w +\-*/<>=!().,]|\bif\b|\blambda\b")
_REMEDIES = {
    "^": "Write a power as **.",
    "%": "Write 5 % as 0.05.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs().",
    ";": "Put commas between arguments, and points in numbers.",
    "if": "Write where(condition, if so, if not).",
    "lambda": "The word lambda is taken; give the parameter another name.",
}
_DASHES = str.maketrans("\u2212\u2013", "--")
_OTHER_NAMES = {"ln": "log", "maximum": "max", "minimum": "min", "fabs": "abs", "iif": "where", "if": "where"}


@dataclass(frozen=True)
class Formula:
    steps: tuple[Step, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(step[1] for step in self.steps if step[0] == "name")

    @cached_property
    def turning_steps(self) -> list[int]:
        """The sums and logarithms. Each kink, jump and pole of the formula lies at a zero of one of them."""
        return [place for place, step in enumerate(self.steps) if step[0] in ("+", "-", "log")]

    @cached_property
    def is_smooth(self) -> bool:
        """Whatever its sums come to, as long as its names are above zero: they are only added and multiplied."""
        has_sum: list[bool] = []
        for kind, *parts in self.steps:
            within = kind in _OPERATIONS and any(has_sum[part] for part in parts)
            if within and kind not in ("+", "-", "*", "negative") or kind in ("max", "min"):
                return False
            has_sum.append(within or kind in ("+", "-", "log"))
        return True

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self.every_step(values)[-1]

    def every_step(self, values: Mapping[str, Any]) -> list[Any]:
        found: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, *parts in self.steps:
                if kind in _OPERATIONS:
                    found.append(_OPERATIONS[kind][0](*[found[part] for part in parts]))
                else:
                    found.append(values[parts[0]] if kind == "name" else parts[0])
        return found

    def given(self, /, **values: "Formula | float") -> "Formula":
        """With numbers or other formulas in place of these names."""
        steps = _Steps()
        places = {
            name: steps.include(value, {}) if isinstance(value, Formula) else steps.add("number", float(value))
            for name, value in values.items()
            if name in self.names
        }
        return steps.ending_in(steps.include(self, places))

    def derivative(self, name: str) -> "Formula":
        """Exact, between the kinks and jumps."""
        steps, slopes = _Steps(self.steps), list[int]()
        for place, (kind, *parts) in enumerate(self.steps):
            if kind in _OPERATIONS:
                places = dict(zip("abc", parts)) | dict(zip(("da", "db", "dc"), (slopes[part] for part in parts)))
                slopes.append(steps.include(parse("", _OPERATIONS[kind][1]), places | {"f": place}))
            else:
                slopes.append(steps.add("number", float((kind, *parts) == ("name", name))))
        return steps.ending_in(slopes[-1])

    def degrees(self, name: str) -> list[int]:
        """For each step: 0 if it does not depend on that name, 1 if it is a straight line in it, and else 2."""
        found: list[int] = []
        for kind, *parts in self.steps:
            of = [found[part] for part in parts] if kind in _OPERATIONS else [int((kind, *parts) == ("name", name))]
            is_linear = kind in ("+", "-", "negative", "name") or not {"/": of[-1], "where": of[0]}.get(kind, 1)
            found.append(min(sum(of), 2) if kind == "*" else max(of) if is_linear else 2 * any(of))
        return found


class _Steps:
    """A formula in the making. A step that is there already is used again."""

    def __init__(self, steps: tuple[Step, ...] = ()) -> None:
        self._steps, self._places = list(steps), {step: place for place, step in enumerate(steps)}

    def add(self, *step: Any) -> int:
        if (place := self._places.setdefault(step, len(self._steps))) == len(self._steps):
            self._steps.append(step)
        return place

    def include(self, formula: Formula, known: Mapping[str, int]) -> int:
        """`known` has the steps that stand for some of its names."""
        places: list[int] = []
        for kind, *parts in formula.steps:
            if kind == "name" and parts[0] in known:
                places.append(known[parts[0]])
            else:
                places.append(self.add(kind, *([places[part] for part in parts] if kind in _OPERATIONS else parts)))
        return places[-1]

    def ending_in(self, place: int) -> Formula:
        return Formula((*self._steps, *([] if place == len(self._steps) - 1 else [self._steps[place]])))


def formula_text(label: str, text: Any) -> str:
    """On one line, and checked against the grammar."""
    if callable(text):
        raise InputError(
            f"{label} is a Python function, which cannot be stored in a file or sent to other ranks. "
            'Give a formula as text, such as "max(spot - 100, 0)".'
        )
    if not isinstance(text, str):
        raise InputError(f"{label} must be a formula, as text, but is {checks.shown(text)}.")
    plain = text if len(text) > 10 * MAX_LENGTH else " ".join(text.translate(_DASHES).split())
    parse(label, plain)
    return plain


@lru_cache(maxsize=1024)
def parse(label: str, text: str) -> Formula:
    """`label` is for messages."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{label} has {len(text):,} characters; a formula's limit is {MAX_LENGTH:,}. Shorten it.")
    return _Parser(label, text).formula()


def fault_in(label: str, text: str, place: int, cause: str) -> InputError:
    """`place` counts characters from 0."""
    start, stop = max(place - 30, 0), place + 30
    near = "..." * (start > 0) + text[start:stop] + "..." * (stop < len(text))
    return InputError(f"{label} {near!r}, at character {place + 1}: {cause}")


def require_known(label: str, text: str, known: Collection[str], meant: Callable[[str], str | None]) -> None:
    """`meant` gives the name that a word is another spelling of."""
    for name in sorted(parse(label, text).names.difference(known), key=text.find):
        found = re.search(rf"(?<![\w.]){re.escape(name)}\b", text)
        hint = f" Did you mean '{meant(name)}'?" if meant(name) in known else checks.nearest(name, known)
        remedy = f"It may use {', '.join(known)}. Give a number of your own in parameters, as --parameter NAME=VALUE."
        raise fault_in(label, text, found.start() if found else 0, f"unknown name '{name}'.{hint} {remedy}")


class _Parser:
    def __init__(self, label: str, text: str) -> None:
        self._label, self._text, self._steps = label, text, _Steps()

    def formula(self) -> Formula:
        if found := _FOREIGN.search(self._text):
            self._refuse(found.start(), f"{found[0]!r} cannot stand here. {_REMEDIES.get(found[0], _GRAMMAR)}")
        depth = 0
        for place, character in enumerate(self._text):
            if (depth := depth + (character == "(") - (character == ")")) > MAX_DEPTH:
                self._too_deep(place)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                tree = ast.parse(self._text, mode="eval").body
        except SyntaxError as fault:
            place = (fault.offset or len(self._text) + 1) - 1
            cause = "a bracket has no partner." if depth else "this cannot be read. Is an operator or a number missing?"
            self._refuse(min(place, max(len(self._text) - 1, 0)), f"{cause} {_GRAMMAR}")
        except (RecursionError, MemoryError):
            self._too_deep(0)
        return self._steps.ending_in(self._read(tree, 0))

    def _refuse(self, place: int | ast.expr, cause: str) -> NoReturn:
        if isinstance(place, ast.expr):  # the tree counts bytes
            place = len(self._text.encode()[: place.col_offset].decode(errors="ignore"))
        raise fault_in(self._label, self._text, place, cause) from None

    def _too_deep(self, place: int | ast.expr) -> NoReturn:
        self._refuse(place, f"it is nested more deeply than the limit of {MAX_DEPTH} levels. Write it as a sum.")

    def _read(self, node: ast.expr, depth: int) -> int:
        if depth > MAX_DEPTH:
            self._too_deep(node)
        add, read = self._steps.add, lambda inner: self._read(inner, depth + 1)
        match node:
            case ast.Constant():
                return add("number", self._number(node))
            case ast.Name(id=name) if name in FUNCTIONS:
                self._refuse(node, f"{name} is a function. Put its arguments in brackets.")
            case ast.Name(id=name):
                return add("name", name)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub()):
                return add("negative", read(node.operand)) if isinstance(node.op, ast.USub) else read(node.operand)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                terms = []  # a long sum is a deep tree, but no nesting
                while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
                    terms.append((_ARITHMETIC[type(node.op)], node.right))
                    node = node.left
                return reduce(lambda total, term: add(term[0], total, read(term[1])), terms[::-1], read(node))
            case ast.Compare() if all(type(test) in _COMPARISONS for test in node.ops):
                sides = [read(side) for side in (node.left, *node.comparators)]
                return reduce(self._both, map(self._compare, node.ops, sides, sides[1:]))
            case ast.BoolOp():
                truths = [add("!=", read(value)) for value in node.values]
                return reduce(self._both if isinstance(node.op, ast.And) else self._either, truths)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                self._check_call(node, name)
                parts = [read(argument) for argument in node.args]
                if name not in ("max", "min"):
                    return add(name, *parts)
                for other in parts[1:]:
                    add("-", parts[0], other)  # its zero is the kink
                    parts[0] = add(name, parts[0], other)
                return parts[0]
            case ast.Tuple():
                self._refuse(node, "a comma stands outside a function's brackets. Write numbers like 1250.5.")
        self._refuse(node, f"this is not part of a formula. {_GRAMMAR}")

    def _number(self, node: ast.Constant) -> float:
        written = self._text.encode()[node.col_offset : node.end_col_offset].decode()
        if not re.fullmatch(r"(?!0\d)(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", written) or float(written) >= 1e300:
            self._refuse(node, f"{checks.shown(written)} is no plain number. Write it like 1250.5 or 1e-3.")
        return float(written)

    def _check_call(self, node: ast.Call, name: str) -> None:
        if name not in FUNCTIONS:
            hint = checks.nearest(_OTHER_NAMES.get(name.lower(), name), FUNCTIONS)
            self._refuse(node, f"unknown function '{name}'.{hint or ' A product needs its *.'} {_GRAMMAR}")
        count, takes_more = len(node.args), name in ("max", "min")
        if count < FUNCTIONS[name] or (count > FUNCTIONS[name] and not takes_more):
            self._refuse(node, f"{name} takes {FUNCTIONS[name]}{' or more' * takes_more} argument(s), not {count}.")
        for argument in node.args[1:] if count > FUNCTIONS[name] else ():
            if re.fullmatch(rb"\d,\d", self._text.encode()[argument.col_offset - 2 : argument.col_offset + 1]):
                self._refuse(argument, "this comma may be part of a number. If it is not, put a space after it.")

    def _compare(self, test: ast.cmpop, left: int, right: int) -> int:
        add, sides = self._steps.add, (right, left) if isinstance(test, ast.Lt | ast.LtE) else (left, right)
        truth = add(_COMPARISONS[type(test)], add("-", *sides))
        return add("where", truth, add("number", 0.0), add("number", 1.0)) if isinstance(test, ast.Eq) else truth

    def _both(self, first: int, second: int) -> int:
        return self._steps.add("where", first, second, first)

    def _either(self, first: int, second: int) -> int:
        return self._steps.add("where", first, first, second)
