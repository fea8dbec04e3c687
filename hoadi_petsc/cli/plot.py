"""`hoadi plot`. It needs neither MPI nor PETSc."""

import filecmp
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import check_outputs, time_list
from hoadi_petsc.errors import InputError, WriteError
from hoadi_petsc.parallel import launcher
from hoadi_petsc.studies.surface_figure import draw_surface, sample_surface
from hoadi_petsc.surface.file import load


def plot(arguments: Namespace) -> int:
    time, *others = [0.0] if arguments.time is None else time_list("--time", arguments.time)
    if others:
        raise InputError(f"--time is one time, but is '{arguments.time}'. Draw each by itself.")
    sample = sample_surface(load(arguments.file), arguments.quantity, time=time)
    source = Path(arguments.file)
    ending = f"-{sample.quantity}" * (sample.quantity != "price") + f"-at-{time:g}" * (time > 0) + ".png"
    path = arguments.out or str(source.with_name(source.stem + ending))

    def check(force: bool) -> None:
        check_outputs(None, force, {"--plot": path}, kept=arguments.file)

    if launcher.may_have_peers():
        check(force=True)
        _draw_beside_peers(lambda draft: draw_surface(sample, draft), path, lambda: check(arguments.force))
    else:
        check(arguments.force)
        draw_surface(sample, path)
    console.show(path)
    return console.DONE


def _draw_beside_peers(draw: Callable[[Path], None], path: str, check: Callable[[], None]) -> None:
    """Other tasks may be drawing the same picture to the same path, and one that got there first is no fault."""
    import matplotlib

    target = Path(os.path.realpath(path))
    os.environ.setdefault("SOURCE_DATE_EPOCH", "0")  # with the salt, this makes equal pictures equal files
    try:
        with tempfile.TemporaryDirectory(prefix=".hoadi-", dir=target.parent) as folder:
            draft = Path(folder, Path(path).name)
            with matplotlib.rc_context({"svg.hashsalt": "hoadi"}):
                draw(draft)
            try:
                check()
            except InputError:
                if not filecmp.cmp(draft, target, shallow=False):
                    raise
            os.replace(draft, target)
    except OSError as failure:
        raise WriteError(f"cannot write '{path}': {failure.strerror or failure}") from None
