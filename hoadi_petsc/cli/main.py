"""The `hoadi` command: choose a subcommand, and turn what it raises into a message and an exit code."""

import atexit
import gc
import importlib
import os
import sys
import time
from collections.abc import Sequence

from hoadi_petsc.cli import console
from hoadi_petsc.cli.flags import is_case_file, parse_arguments
from hoadi_petsc.errors import HoadiError, InputError, Interrupted, Stopped
from hoadi_petsc.parallel import environment, launcher
from hoadi_petsc.solver.signals import own_process

_PATIENCE_SECONDS = 15.0
_TAG = 32_000


def start() -> int:
    """`main`, for a process of its own."""
    # Loading Numba makes over 100,000 objects that all stay. Searching them for cycles, again and
    # again and once more on the way out, takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with own_process():
        return main()


def main(argv: Sequence[str] | None = None) -> int:
    # Before NumPy loads. Nothing here gains from BLAS threads, and they would multiply with the ranks.
    for name in environment.THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    needs_mpi, console.speaks_for_itself = True, False
    try:
        arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
        needs_mpi = not (arguments.command in ("plot", "export", "examples") or getattr(arguments, "gather", None))
        needs_mpi = needs_mpi and (arguments.command != "compare" or is_case_file(arguments.reference))
        if not needs_mpi and console.leaves_it_to_first_rank(arguments.command):
            return console.DONE
        command = importlib.import_module(f"hoadi_petsc.cli.{arguments.module}")
        return getattr(command, arguments.command)(arguments)
    except Stopped as stop:
        message, code = str(stop), console.STOPPED
    except (Interrupted, KeyboardInterrupt) as interruption:
        message, code = str(interruption) or "interrupted.", console.FAILED
    except HoadiError as failure:
        message, code = f"error: {failure}", console.BAD_INPUT if isinstance(failure, InputError) else console.FAILED
    except MemoryError:
        message, code = "error: out of memory. Use a coarser grid or a smaller max_nodes.", console.FAILED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return console.FAILED
    console.note(message)
    if needs_mpi:
        _let_first_rank_speak(message, code)
    return code


def _let_first_rank_speak(message: str, code: int) -> None:
    """A launcher ends the job as soon as one rank fails."""
    if not launcher.may_have_peers():
        return
    try:
        world = environment.start_mpi().COMM_WORLD
    except InputError:
        world = None
    if world is None or world.size == 1:
        time.sleep(2.0 * (launcher.launched()[1] > 0))
        return
    # No barrier, since ranks that have not failed are in another collective call.
    peers = range(1, world.size) if world.rank == 0 else [0]
    greetings = [
        request for peer in peers for request in (world.Isend(b"", peer, _TAG), world.Irecv(bytearray(), peer, _TAG))
    ]
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not all(request.Test() for request in greetings):
        time.sleep(0.001)
        if time.monotonic() > deadline:  # the others were given other arguments, and wait for this rank
            if world.rank > 0:
                print(f"hoadi: rank {world.rank}: {message}", file=sys.stderr, flush=True)
            world.Abort(code)
