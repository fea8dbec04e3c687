"""The command line's grammar. It imports nothing heavy, so that `--help` is quick."""

import argparse
import re
from collections.abc import Collection, Sequence
from typing import Any, NoReturn

from hoadi_petsc.cli import console
from hoadi_petsc.cli.commands import COMMANDS
from hoadi_petsc.errors import InputError
from hoadi_petsc.files.inputs.names import likely_term, suggestion, suspected_terms, term_of
from hoadi_petsc.problem.checks import nearest
from hoadi_petsc.version import __version__

_NUMBER = re.compile(r"[-+−]?(\d|\.\d)([\d.,e%/+-]*|[\d.]*[dwmy],?)", re.IGNORECASE)
_EXIT_CODES = "exit codes: 0 done; 2 bad input; 3 tolerance not reached; 75 stopped with a checkpoint; 1 anything else"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def _print_message(self, message: str, file: Any = None) -> None:
        console.show(message, end="")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="hoadi", description="Reference option prices under stochastic volatility.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"hoadi-petsc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary, *builders) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)
        command.set_defaults(module=module)
        for build in builders:
            build(command)
    if argv and argv[0] in COMMANDS:
        argv = [argv[0], *_joined(argv[1:], commands.choices[argv[0]])]
    elif argv and not argv[0].startswith("-"):
        parser.error(f"unknown command '{argv[0]}'.{nearest(argv[0], COMMANDS)} Choose from: {', '.join(COMMANDS)}")
    return parser.parse_args(argv)


def _joined(argv: Sequence[str], command: argparse.ArgumentParser) -> list[str]:
    """Bind each value to its flag. argparse would take `-1e-3` or `-ksp_view` for a flag."""
    known = command._option_string_actions
    joined: list[str] = []
    words = list(reversed(argv))
    while words:
        word = words.pop()
        if word == "--":
            return [*joined, word, *reversed(words)]
        if not word.startswith("--"):
            joined.append(word)
            continue
        flag, equals, value = word.partition("=")
        flag = flag.lower().replace("_", "-")
        if flag not in known:
            raise InputError(f"unknown flag {flag}.{_suggestion(flag[2:], known)} See '{command.prog} --help'.")
        if not equals and known[flag].nargs == "?":  # a switch that is on by its name alone
            equals, value = "=", words.pop() if words and words[-1].lower() in ("true", "false") else "true"
        if not equals and known[flag].nargs is None and words and not words[-1].startswith("--"):
            equals, value = "=", words.pop()
            is_list = "," in str(known[flag].metavar)
            while is_list and words and _NUMBER.fullmatch(words[-1]):
                value += " " + words.pop()
        joined.append(flag + equals + value)
    return _with_case_flag(joined) if "--case" in known else joined


def _with_case_flag(words: list[str]) -> list[str]:
    """A case file may stand before the book or after it, so it is known by its name."""
    files = [word for word in words if not word.startswith("-")]
    cases = [word for word in files if word.lower().endswith(".toml")]
    return [f"--case={word}" if word in cases and (len(files), len(cases)) == (2, 1) else word for word in words]


def _suggestion(name: str, flags: Collection[str]) -> str:
    """First the term that a case file would take the name for: `vol` is nearer to `tol` only in its letters."""
    terms = [term] if (term := term_of(name) or likely_term(name)) else suspected_terms(name)
    meant = [flag for term in terms if (flag := "--" + term.replace("_", "-")) in flags]
    if meant:
        return f" {suggestion(meant)}"
    return nearest(name, [flag[2:] for flag in flags]).replace(" '", " '--")
