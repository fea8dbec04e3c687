"""`hoadi plot`. It needs neither MPI nor PETSc."""

from argparse import Namespace
from pathlib import Path

from hoadi_petsc.cli import console
from hoadi_petsc.cli.inputs import check_outputs
from hoadi_petsc.files.stored.surface_file import load
from hoadi_petsc.studies.surface_figure import draw_surface, sample_surface


def plot(arguments: Namespace) -> int:
    sample = sample_surface(load(arguments.file), arguments.quantity)
    source = Path(arguments.file)
    ending = ".png" if sample.quantity == "price" else f"-{sample.quantity}.png"
    path = arguments.out or str(source.with_name(source.stem + ending))
    check_outputs(None, arguments.force, {"--plot": path}, kept=arguments.file)
    draw_surface(sample, path)
    console.show(path)
    return console.DONE
