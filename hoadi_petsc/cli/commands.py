"""The commands and their flags. It imports nothing heavy, so that `--help` is quick."""

import argparse
from typing import Any

from hoadi_petsc.problem.vocabulary import TERMS

_METAVARS = {"word": "NAME", "whole": "N", "times": "T1,T2,...", "range": "LOW,HIGH", "shape": "AxB", "switch": "BOOL"}
_METAVARS |= {"time": "T", "date": "DATE", "payments": "PAIRS", "table": "FILE.csv"}
_XI_FLAGS = ("--sigma", "--vol-of-vol")


def _case(command: argparse.ArgumentParser) -> None:
    command.add_argument("case", nargs="?", metavar="CASE.toml", help="a case file; flags override it")


def _terms(command: argparse.ArgumentParser) -> None:
    groups = {name: command.add_argument_group(name) for name in dict.fromkeys(t.group for t in TERMS.values())}
    for name, term in TERMS.items():
        flags = ["--" + name.replace("_", "-"), *(_XI_FLAGS if name == "xi" else ())]
        pieces = "; or pieces, [[end,value],...]" if term.kind == "piecewise" else ""
        nargs = "?" if name == "sensitivities" else None
        groups[term.group].add_argument(
            *flags, nargs=nargs, metavar=_METAVARS.get(term.kind, "X"), help=term.help + pieces
        )


def _petsc(command: argparse.ArgumentParser) -> None:
    command.add_argument("--petsc", metavar="OPTIONS", help='PETSc options, such as "-ksp_view -log_view"')


def _force(command: argparse.ArgumentParser) -> None:
    command.add_argument("--force", action="store_true", help="overwrite files that exist")


def _report(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument("--plot", metavar="FILE.png", help="draw the result (needs Matplotlib)")
    _force(command)


def _run_output(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="FILE.h5", help="save the surface")
    command.add_argument("--checkpoint", metavar="FILE.h5", help="keep a checkpoint, and stop on SIGTERM or SIGUSR1")
    command.add_argument("--checkpoint-every", metavar="SECONDS", type=float, help="default 300")
    command.add_argument("--wall-limit", metavar="SECONDS", type=float, help="stop with a checkpoint after this long")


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
    add("--jumps", action="store_true", help="fit jumps too; so does any jump parameter's flag")
    add("--vol-tol", metavar="X", help="error to reach in the fitted model's volatilities, as a fraction")
    add("--max-iterations", metavar="N", type=int, help="stop after this many, with the best fit so far")
    add("--out", metavar="MODEL.toml", help="save the model and the market as a case file")


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the book").add_argument
    add("--column", metavar="NAME=HEADER", action="append", default=[], help="say what a column is, as days=expiry")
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
    "price": ("price", "Price one option.", _case, _report, _run_output, _petsc, _terms),
    "resume": ("price", "Go on from a checkpoint, on any number of ranks.", _resume, _report, _run_output, _petsc),
    "batch": ("batch", "Price a book, one option a row.", _batch, _defaults, _reading, _force, _petsc, _terms),
    "calibrate": ("calibrate", "Fit a model to quotes.", _calibrate, _defaults, _report, _reading, _petsc, _terms),
    "converge": ("study", "Errors and observed orders in space and time.", _case, _levels, _report, _petsc, _terms),
    "stability": ("study", "Error over mesh ratio and width.", _case, _levels, _stability, _report, _petsc, _terms),
    "paper": ("paper", "Reproduce the paper's figures and table.", _paper, _levels, _force, _petsc),
    "scale": ("scale", "Measure strong and weak scaling.", _case, _scale, _report, _petsc, _terms),
    "plot": ("plot", "Draw a saved surface, or one of its Greeks.", _plot, _force),
    "examples": ("examples", "List the example files, print one, or write them.", _examples, _force),
    "doctor": ("doctor", "Check the installation, and name the remedy for each fault."),
}
