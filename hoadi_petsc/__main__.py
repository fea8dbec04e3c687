import sys

from hoadi_petsc.cli.main import start

sys.exit(start())
