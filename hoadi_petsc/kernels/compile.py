"""How kernels are compiled: once, for the types in their annotations, and cached on disk.

The cache is a folder named after all that the machine code depends on. Numba writes a kernel's index before its code
and never checks one against the other, so in a shared folder a failed write or a race can leave it running the code of
an older source, or of another CPU.
"""

import hashlib
import inspect
import os
import shutil
import sys
import tempfile
import typing
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

import llvmlite
import numba
import numpy
import numpy as np
from numba.core.registry import cpu_target
from numpy.typing import NDArray

_PREFIX = "hoadi-kernels-"
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML")


@cache
def cache_folder(source: Path) -> Path | None:
    """For the kernels of this file: under NUMBA_CACHE_DIR, beside it, or in the user's cache; None if none will do."""
    # A kernel takes in pieces from the files beside it, and options from this one.
    files = [*sorted(source.parent.glob("[!.]*.py")), Path(__file__)]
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


_Array = NDArray[np.float64]
# `In` arrays are only read. The digit is the number of dimensions; all are contiguous.
In1 = Annotated[_Array, numba.types.Array(numba.float64, 1, "C", readonly=True)]
In2 = Annotated[_Array, numba.types.Array(numba.float64, 2, "C", readonly=True)]
In3 = Annotated[_Array, numba.types.Array(numba.float64, 3, "C", readonly=True)]
Out1 = Annotated[_Array, numba.types.Array(numba.float64, 1, "C")]
Out2 = Annotated[_Array, numba.types.Array(numba.float64, 2, "C")]
Out3 = Annotated[_Array, numba.types.Array(numba.float64, 3, "C")]
Indices2 = Annotated[NDArray[np.intp], numba.types.Array(numba.intp, 2, "C")]

_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}
# Fused multiply-add is the only liberty taken, so NaN and infinity keep their meaning.
# Kernels allocate nothing. Numba's runtime would count references to each row that they take, in inner loops too.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile for one signature. With only one, ranks that fill a cold cache at once write the same files."""
    hints = typing.get_type_hints(function, include_extras=True)
    signature = tuple(
        _SCALARS.get(hint) or typing.get_args(hint)[1] for name, hint in hints.items() if name != "return"
    )
    folder = cache_folder(Path(inspect.getfile(function)))
    cached = folder and _through_cache(function, signature, folder)
    return cached or numba.njit(signature, **_OPTIONS)(function)


def inline(function: _Function) -> _Function:
    """A piece of a kernel. Keep it in its caller's folder: the cache notices changes there only."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _through_cache(function: Callable[..., Any], signature: tuple, folder: Path) -> Any:
    """The compiled kernel, or None if Numba cannot use the folder."""
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):
        return None
    finally:
        numba.config.CACHE_DIR = users_choice
    if numba.config.DISABLE_JIT or folder not in Path(compiled.stats.cache_path).parents:
        return None
    # Before it looks, Numba would import all that its compiler knows, which is a fifth of a warm start. Code that
    # uses no runtime needs none of that.
    with suppress(AttributeError):
        compiled._cache.load_overload = compiled._cache._load_overload
    try:
        compiled.compile(signature)
    except Exception:  # a damaged file can raise anything; an error in the kernel comes again without the cache
        if not compiled.signatures:  # or else only the saving failed, as on a full disk
            for path in Path(compiled.stats.cache_path).glob(f"*.{function.__name__}-*"):
                with suppress(OSError):
                    path.unlink()
            return None
    compiled.disable_compile()
    return compiled
