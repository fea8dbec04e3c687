"""The `hoadi` command: choose a subcommand, and turn what it raises into a message and an exit code."""

import atexit
import gc
import importlib
import os
import sys
import time
from collections.abc import Sequence

from hoadi_petsc.cli import console
from hoadi_petsc.cli.flags import parse_arguments
from hoadi_petsc.errors import HoadiError, InputError, Interrupted, Stopped
from hoadi_petsc.parallel import environment


def start() -> int:
    """`main`, for a process of its own."""
    # Loading Numba makes over 100,000 objects that all stay. Searching them for cycles, again and
    # again and once more on the way out, takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    # Before NumPy loads. Nothing here gains from BLAS threads, and they would multiply with the ranks.
    for name in environment.THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    all_ranks_leave = True
    try:
        arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
        if arguments.command == "plot" or getattr(arguments, "gather", None):  # these need no MPI
            all_ranks_leave = False
            if not console.is_speaker():
                return console.DONE
        command = importlib.import_module(f"hoadi_petsc.cli.{arguments.module}")
        return getattr(command, arguments.command)(arguments)
    except Stopped as stop:
        message, code = str(stop), console.STOPPED
    except (Interrupted, KeyboardInterrupt):
        message, code = "interrupted.", console.FAILED
    except HoadiError as failure:
        message, code = f"error: {failure}", console.BAD_INPUT if isinstance(failure, InputError) else console.FAILED
    except MemoryError:
        message, code = "error: out of memory. Use a coarser grid or a smaller max_nodes.", console.FAILED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return console.FAILED
    console.note(message)
    if all_ranks_leave:
        _let_first_rank_speak()
    return code


def _let_first_rank_speak() -> None:
    """A launcher ends the job as soon as one rank fails."""
    size, rank = environment.launched()
    if size > 1:
        try:
            environment.start()[1].COMM_WORLD.Barrier()
        except InputError:
            time.sleep(2.0 * (rank > 0))
