import sys

from hoadi_petsc.cli.main import main

sys.exit(main())
