"""On three ranks, the command ends with 2 on each, and one of them says why."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout

from mpi4py import MPI
from support import PAPER, messages

from hoadi_petsc.cli.main import main

for flags, cause in [
    ("--rhoo 0", "Did you mean '--rho'"),
    ("--vol 0.2", "Did you mean '--v0'"),
    ("--grid 40x20 --layout 2x2", "is for 4 ranks"),
    ("--grid 100000x100000", "index width|memory"),
    ("--out /nowhere/x.h5", "no folder"),
]:
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        code = main(["price", str(PAPER), *flags.split()])
    assert (code, stdout.getvalue()) == (2, ""), flags
    (message,) = MPI.COMM_WORLD.allreduce(messages(stderr.getvalue()))
    assert re.search(cause, message), flags
