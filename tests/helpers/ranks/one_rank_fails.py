"""Run the command, with a fault in the middle of the march on the last rank only."""

import sys

from hoadi_petsc.cli.main import main
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.single import hundsdorfer_verwer


def fail(*_):
    raise MemoryError("on this rank only")


if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    hundsdorfer_verwer.add_both = fail
sys.exit(main(sys.argv[1:]))
