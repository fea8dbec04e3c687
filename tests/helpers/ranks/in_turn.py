"""Run several of these scripts, each with a folder of its own. Usage: in_turn.py FOLDER NAME ..."""

import runpy
import sys
from pathlib import Path

import support  # noqa: F401  (first, since it tunes the start)

folder, *names = sys.argv[1:]
for name in names:
    (own := Path(folder, name)).mkdir(exist_ok=True)
    sys.argv[1:] = [str(own)]
    runpy.run_path(str(Path(__file__).with_name(f"{name}.py")), run_name="__main__")
