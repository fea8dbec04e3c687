"""From parsed flags to checked values, a started PETSc, and output paths that will work."""

import os
import shlex
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hoadi_petsc.cli import console
from hoadi_petsc.cli.console import check_same_command
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.inputs.values import parse_value
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.parallel.environment import OPTION_PREFIXES
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import TERMS, overridden
from hoadi_petsc.text.dates import Calendar, with_typed_dates
from hoadi_petsc.text.output import check_writable


@contextmanager
def all_ranks(arguments: Namespace) -> Iterator[Any]:
    """Start PETSc with the user's options, and give the world. A failure on one rank ends them all."""
    options = [os.environ.get("PETSC_OPTIONS", ""), *_petsc_options(arguments.petsc or "")]
    os.environ["PETSC_OPTIONS"] = " ".join(options)
    from hoadi_petsc.parallel.runtime import MPI, all_or_abort

    with all_or_abort(MPI.COMM_WORLD):
        check_same_command(MPI.COMM_WORLD, arguments)
        yield MPI.COMM_WORLD


def _petsc_options(text: str) -> list[str]:
    """A solver option without a prefix goes to both directions. One with a prefix comes later, and wins."""
    try:
        words = shlex.split(text)
    except ValueError as failure:
        raise InputError(f"--petsc cannot be read: {failure}.") from None
    options: list[str] = []
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            options.append(word)
        elif options:
            options[-1] += f' "{word}"' if " " in word else f" {word}"
        else:
            raise InputError(f"--petsc must start with an option, such as -ksp_view, but starts with '{word}'.")
    bare = [option for option in options if option.startswith(("-ksp_", "-pc_", "-sub_", "-mat_"))]
    both = [f"-{prefix}{option[1:]}" for option in bare for prefix in OPTION_PREFIXES.values()]
    return both + [option for option in options if option not in bare]


def flag_values(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in TERMS}
    return {name: parse_value(name, text) for name, text in given.items() if text is not None}


def book_reading(arguments: Namespace) -> ReadSettings:
    columns = named_values("--column", arguments.column, "NAME=HEADER, as in days=expiry")
    units = named_values("--unit", arguments.unit, "NAME=FACTOR, as in strike=0.001")
    choices = (arguments.ignore, arguments.sheet, arguments.date_order, arguments.decimal_mark)
    flags = flag_values(arguments)
    given = overridden(read_case(arguments.case), flags) if getattr(arguments, "case", None) else flags
    return ReadSettings(given, columns, *choices, tuple(name for name in given if name not in flags), units)


def named_values(flag: str, texts: list[str], form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} must look like {form}, but is '{text}'.")
        if pairs.setdefault(name.strip(), value) != value:
            raise InputError(f"{flag} gives {name} twice. Keep one of them.")
    return pairs


def case_values(arguments: Namespace, otherwise: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The case file, or else `otherwise`, under the flags."""
    return overridden(read_case(arguments.case) if arguments.case else otherwise or {}, flag_values(arguments))


def read_problem(
    arguments: Namespace, comm: Any, without: tuple[str, ...] = (), forced: Mapping[str, Any] | None = None
) -> Problem:
    """Rank 0 reads the file, so the others need not see it. `forced` values win over it and the flags. Collective."""

    def read() -> Problem:
        values = overridden(case_values(arguments), forced or {})
        if unused := [name for name in without if values.pop(name, None) is not None]:
            console.note(f"note: this command sets its own meshes, and ignores {' and '.join(unused)}.")
        try:
            return Problem.from_dict(values)
        except InputError as fault:
            raise with_typed_dates(fault, values) from None

    problem = on_first_rank(comm, read)
    for warning in problem.warnings():
        console.note(f"warning: {warning}")
    return problem


def check_outputs(
    comm: Any,
    force: bool,
    outputs: Mapping[str, str | None],
    kept: str | None = None,
    advice: Mapping[str, str] | None = None,
) -> None:
    """Refuse now what would fail after the work. Collective.

    `outputs` is by flag, and so is the `advice` on one that exists. `kept` is an input.
    """

    def check() -> None:
        taken = {os.path.realpath(kept): "the input"} if kept else {}
        for flag, path in outputs.items():
            if path is None:
                continue
            if (other := taken.setdefault(os.path.realpath(path), flag)) != flag:
                raise InputError(f"{flag} and {other} are the same file, '{path}'. Choose another name.")
            check_writable(path, force, (advice or {}).get(flag, ""))
            if flag == "--plot":
                from hoadi_petsc.text.figures import check_drawable

                check_drawable(path)

    on_first_rank(comm, check)


def time_list(flag: str, text: str) -> list[float]:
    """Years from today, or tenors."""
    try:
        return [Calendar().years(flag, time) for time in parse_value("surface_times", text)]
    except InputError as fault:
        raise InputError(str(fault).replace("surface_times", flag)) from None


def number_list(name: str, text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if not numbers:
        raise InputError(f"--{name} must be numbers with commas between, but is '{text}'.")
    return numbers
