"""Where compiled kernels are kept: in a folder named after all that their machine code depends on.

Numba writes a kernel's index before its code and never checks one against the other, so in a shared
folder a failed write or a race can leave it running the code of an older source, or of another CPU.
"""

import hashlib
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy
from numba.core.registry import cpu_target

_PREFIX = "hoadi-kernels-"
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML")


@cache
def cache_folder(source: Path) -> Path | None:
    """For the kernels of this file: under NUMBA_CACHE_DIR, beside it, or in the user's cache; None if none will do."""
    # A kernel takes in pieces from the files beside it, and options from compile.py.
    files = [*sorted(source.parent.glob("[!.]*.py")), Path(__file__).with_name("compile.py")]
    try:
        name = _PREFIX + _digest([path.read_bytes() for path in files])
    except OSError:
        return None
    beside = source.parent / "__pycache__"
    of_user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    for home in filter(None, (numba.config.CACHE_DIR, beside, of_user if of_user.is_absolute() else None)):
        folder = Path(home, name, _machine()).absolute()
        if _is_writable(folder):
            if home == beside:  # elsewhere, other sources are those of other installations
                for stale in set(beside.glob(_PREFIX + "*")) - {beside / name}:
                    shutil.rmtree(stale, ignore_errors=True)
            return folder
    return None


def _machine() -> str:
    cpu = cpu_target.target_context.codegen().magic_tuple()
    versions = [sys.version, numba.__version__, llvmlite.__version__, numpy.__version__]
    return _digest([cpu, versions, [getattr(numba.config, name, None) for name in _SETTINGS]])


def _digest(parts: list) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
