"""The commands, their flags and their grammar. It imports nothing heavy, so that `--help` is quick."""

import argparse
import os
import re
from collections.abc import Collection, Sequence
from typing import Any, NoReturn

from hoadi_petsc.cli import console
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.names import likely_term, suggestion, suspected_terms, term_of
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import nearest, shown
from hoadi_petsc.version import __version__

_METAVARS = {"word": "NAME", "whole": "N", "times": "T1,T2,...", "range": "LOW,HIGH", "shape": "AxB", "switch": "BOOL"}
_METAVARS |= {"time": "T", "date": "DATE", "payments": "PAIRS", "table": "FILE.csv"}
_METAVARS |= {"formula": "FORMULA", "rules": "PAIRS", "numbers": "NAME=VALUE"}
_OTHER_FLAGS = {"xi": ("--sigma", "--vol-of-vol"), "parameters": ("--parameter",)}
_NUMBER = re.compile(r"[-+−]?(\d|\.\d)([\d.,e%/+-]*|[\d.]*[dwmy],?)", re.IGNORECASE)
_EXIT_CODES = "exit codes: 0 done; 2 bad input; 3 tolerance not reached; 75 stopped with a checkpoint; 1 anything else"


def _case(command: argparse.ArgumentParser) -> None:
    command.add_argument("case", nargs="?", metavar="CASE.toml", help="a case file; flags override it")


class _Repeated(argparse.Action):
    """Joins the values into one text, as a case file or a cell would have them."""

    def __call__(self, _: Any, found: argparse.Namespace, value: Any, __: str | None = None) -> None:
        setattr(found, self.dest, "; ".join(filter(None, (getattr(found, self.dest), value))))


def _terms(command: argparse.ArgumentParser) -> None:
    groups = {name: command.add_argument_group(name) for name in dict.fromkeys(t.group for t in TERMS.values())}
    for name, term in TERMS.items():
        flags = ["--" + name.replace("_", "-"), *_OTHER_FLAGS.get(name, ())]
        pieces = "; or pieces, [[end,value],...]" if term.kind == "piecewise" else ""
        nargs = "?" if name == "sensitivities" else None
        more: dict[str, Any] = {"action": _Repeated} if term.kind in ("numbers", "rules") else {"nargs": nargs}
        groups[term.group].add_argument(*flags, metavar=_METAVARS.get(term.kind, "X"), help=term.help + pieces, **more)


def _petsc(command: argparse.ArgumentParser) -> None:
    command.add_argument("--petsc", metavar="OPTIONS", help='PETSc options, such as "-ksp_view -log_view"')


def _force(command: argparse.ArgumentParser) -> None:
    command.add_argument("--force", action="store_true", help="overwrite files that exist")


def _report(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument("--plot", metavar="FILE.png", help="draw the result (needs Matplotlib)")
    _force(command)


def seconds(text: str) -> float:
    """Or a time as schedulers write it. Two parts are refused, since they differ on what those mean."""
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", text.strip(), re.ASCII):
        return float(sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1))))
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{shown(text)} is no time. Give seconds, H:MM:SS or D-H:MM:SS") from None


def _run_output(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="FILE.h5", help="save the surface")
    command.add_argument("--checkpoint", metavar="FILE.h5", help="keep a checkpoint, and stop on SIGTERM or SIGUSR1")
    command.add_argument("--checkpoint-every", metavar="SECONDS", type=seconds, help="default 300")
    command.add_argument(
        "--wall-limit", metavar="SECONDS", type=seconds, help="stop and save after this long, or H:MM:SS"
    )


def _dry_run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--dry-run", action="store_true", help="solve only coarse levels, and forecast the grids, memory and time")
    add("--ranks", metavar="N", type=int, help="that --dry-run forecasts for (default: those it runs on)")


def _resume(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE.h5", help="the checkpoint, which is kept up to date")
    command.add_argument("--layout", metavar="AxB", help=TERMS["layout"].help)


def _batch(command: argparse.ArgumentParser) -> None:
    command.add_argument("book", metavar="BOOK", help="CSV or .xlsx, one option a row; flags fill in what a row lacks")
    command.add_argument("--out", metavar="FILE", help="write here, as CSV or .xlsx, not to standard output")
    command.add_argument("--resume", action="store_true", help="go on with an interrupted --out; give the same flags")
    command.add_argument("--ranks-per-solve", metavar="N", type=int, default=1, help="default 1")


def _defaults(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--case", metavar="CASE.toml", help="a case file, which fills in what rows and flags lack; '--case' is optional"
    )


def _calibrate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("book", metavar="QUOTES", help="CSV or .xlsx, with implied_vol, price, or bid and ask")
    add("--fix", metavar="NAME=VALUE", action="append", default=[], help="hold a parameter; its flag only starts it")
    add("--bounds", metavar="NAME=LOW:HIGH", action="append", default=[], help="keep a parameter within these")
    add("--jumps", action="store_true", help="fit jumps too; so does any jump parameter's flag")
    add("--fit-leverage", action="store_true", help="fit a leverage to what the model leaves")
    add("--mixing", metavar="X", help="with --fit-leverage: first multiply the variance's volatility by this")
    add("--vol-tol", metavar="X", help="error to reach in the fitted model's volatilities, as a fraction")
    add("--max-iterations", metavar="N", type=int, help="stop after this many, with the best fit so far")
    add("--out", metavar="MODEL.toml", help="save the model and the market as a case file")


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the book").add_argument
    add("--column", metavar="NAME=HEADER", action="append", default=[], help="say what a column is, as days=expiry")
    add("--unit", metavar="NAME=FACTOR", action="append", default=[], help="multiply: strike=0.001, price=spot")
    add("--ignore", metavar="HEADER", action="append", default=[], help="only copy this column; '#3' is the third")
    add("--sheet", metavar="NAME", help="the workbook's sheet, if several hold options")
    add("--date-order", metavar="ORDER", help="dmy or mdy, for dates like 01/06/2027")
    add("--decimal-mark", metavar="MARK", help="point or comma, for numbers like 1,250")


def _levels(command: argparse.ArgumentParser) -> None:
    command.add_argument("--levels", metavar="N", type=int, help="how many meshes, each finer than the last")


def _stability(command: argparse.ArgumentParser) -> None:
    command.add_argument("--ratios", metavar="G1,G2,...", help="values of dt / h^2 (default 0.2 to 1.0)")


def _paper(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="FOLDER", required=True, help="where the figures and numbers go")


def _plot(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE.h5", help="a saved surface")
    command.add_argument("--out", "--plot", metavar="FILE.png", help="default: the surface's name, with .png")
    command.add_argument(
        "--quantity", "--greek", metavar="NAME", default="price", help="price (default), error or a Greek"
    )
    command.add_argument("--time", metavar="T", help="one of the surface's later times (default: today)")


def _export(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="FILE.h5", help="a saved surface")
    add("--spots", metavar="FIRST:LAST:COUNT or S1,S2,...", help="default: the region, or the problem's spot")
    add("--variances", metavar="FIRST:LAST:COUNT or V1,V2,...", help="default: the region, or the problem's v0")
    add("--points", metavar="POINTS.csv", help="in place of a grid: a table of spot, variance and perhaps time")
    add("--times", metavar="T1,T2,...", help="default: all that were kept for a grid, and today for points")
    add("--greeks", action="store_true", help="add the six Greeks")
    add("--out", metavar="FILE", help="write here, as .csv, .npz or .mat, not to standard output")


def _compare(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("reference", metavar="REFERENCE", help="a saved surface, or a case file to solve over the files' points")
    add("files", metavar="MINE.csv", nargs="+", help="your prices: spot, variance, price and perhaps time")
    add("--widths", metavar="H1,H2,...", help="each file's mesh width (default: 1 / sqrt(points at one time))")


def _reading_points(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the points").add_argument
    add("--column", metavar="NAME=HEADER", action="append", default=[], help="say what a column is, as price=u")
    add("--ignore", metavar="HEADER", action="append", default=[], help="do not read this column")
    add("--sheet", metavar="NAME", help="the workbook's sheet, if several hold points")
    add("--decimal-mark", metavar="MARK", help="point or comma, for numbers like 1,250")


def is_case_file(path: str) -> bool:
    """Rather than a surface. A pipe cannot be looked into, and cannot be a surface."""
    if path.lower().endswith((".toml", ".h5", ".hdf5")):
        return path.lower().endswith(".toml")
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return True
    with open(path, "rb") as file:
        return file.read(4) != b"\x89HDF"


def _examples(command: argparse.ArgumentParser) -> None:
    command.add_argument("name", nargs="?", metavar="NAME", help="print this one, such as paper.toml")
    command.add_argument("--out", metavar="FOLDER", help="write them all here, or the one that is named")


def _scale(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--ranks", metavar="N1,N2,...", default="1,2", help="rank counts (default 1,2)")
    add("--mode", choices=("strong", "weak", "both"), default="both", help="in weak scaling, --grid is one rank's")
    add("--layouts", metavar="NAMES", default="auto", help="any of auto (default), x and v, with commas")
    add("--solvers", metavar="NAMES", help="line (default), mumps, or both with a comma")
    add("--launcher", metavar="COMMAND", default="mpirun", help="'-n RANKS' is added, unless it holds {ranks}")
    add("--timeout", metavar="SECONDS", type=float, default=3600.0, help="for each launch (default 3600)")
    add("--measure", action="store_true", help="launch nothing: print records for the ranks this command runs on")
    add("--gather", metavar="FILE", nargs="+", help="launch nothing: report on the records in these files")
    add("--out", metavar="FILE.jsonl", help="save the records, one a line")
    add("--forecast", action="store_true", help="add a forecast to 1,024 ranks")
    add("--latency", metavar="SECONDS", type=float, default=2e-6, help="of a message in the forecast (default 2e-6)")
    add("--bandwidth", metavar="BYTES/S", type=float, default=1e9, help="of a rank in the forecast (default 1e9)")


# Name -> the module that holds the function of that name, a summary, and what adds its flags.
COMMANDS: dict[str, Any] = {
    "price": ("price", "Price one option.", _case, _report, _run_output, _dry_run, _petsc, _terms),
    "resume": ("price", "Go on from a checkpoint, on any number of ranks.", _resume, _report, _run_output, _petsc),
    "batch": ("batch", "Price a book, one option a row.", _batch, _defaults, _reading, _force, _petsc, _terms),
    "calibrate": ("calibrate", "Fit a model to quotes.", _calibrate, _defaults, _report, _reading, _petsc, _terms),
    "converge": ("study", "Errors and observed orders in space and time.", _case, _levels, _report, _petsc, _terms),
    "stability": ("study", "Error over mesh ratio and width.", _case, _levels, _stability, _report, _petsc, _terms),
    "paper": ("paper", "Reproduce the paper's figures and table.", _paper, _levels, _force, _petsc),
    "scale": ("scale", "Measure strong and weak scaling.", _case, _scale, _report, _petsc, _terms),
    "plot": ("plot", "Draw a saved surface, or one of its Greeks.", _plot, _force),
    "export": ("reference", "Sample a saved surface for another program.", _export, _force, _reading_points),
    "compare": ("reference", "Judge another solver's prices.", _compare, _report, _reading_points, _petsc, _terms),
    "examples": ("examples", "List the example files, print one, or write them.", _examples, _force),
    "doctor": ("doctor", "Check the installation, and name the remedy for each fault."),
}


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
    if argv and argv[0] == "compare" and "--" not in argv:  # argparse ends its list of files at the first flag
        argv = sorted(argv, key=lambda word: word.startswith("-"))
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
            hint = _suggestion(flag[2:], known) or _as_parameter(flag[2:], known)
            raise InputError(f"unknown flag {flag}.{hint} See '{command.prog} --help'.")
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


def _as_parameter(name: str, flags: Collection[str]) -> str:
    return f" A number in your formulas is --parameter {name}=VALUE." * ("--parameter" in flags and name.isidentifier())
