"""The command, lingering on its way out as a rank among many may, until its standard input is closed."""

import atexit
import sys

from hoadi_petsc.cli.main import start

atexit.register(lambda: print("leaving", flush=True) or sys.stdin.read())
sys.exit(start())
