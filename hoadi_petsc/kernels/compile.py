"""How kernels are compiled: once, for the types in their annotations, and cached on disk."""

import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
# `In` arrays are only read. The digit is the number of dimensions; all but `Strided2` are contiguous.
In1 = Annotated[_Array, numba.types.Array(numba.float64, 1, "C", readonly=True)]
In2 = Annotated[_Array, numba.types.Array(numba.float64, 2, "C", readonly=True)]
In3 = Annotated[_Array, numba.types.Array(numba.float64, 3, "C", readonly=True)]
Out1 = Annotated[_Array, numba.types.Array(numba.float64, 1, "C")]
Out2 = Annotated[_Array, numba.types.Array(numba.float64, 2, "C")]
Out3 = Annotated[_Array, numba.types.Array(numba.float64, 3, "C")]
Strided2 = Annotated[_Array, numba.types.Array(numba.float64, 2, "A")]

_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}
# Fused multiply-add is the only liberty taken, so NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile for one signature. With only one, ranks that fill a cold cache at once write the same files."""
    hints = typing.get_type_hints(function, include_extras=True)
    signature = tuple(
        _SCALARS.get(hint) or typing.get_args(hint)[1] for name, hint in hints.items() if name != "return"
    )
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # no folder takes the cache, or the disk is full
        return numba.njit(signature, **_OPTIONS)(function)


def inline(function: _Function) -> _Function:
    """A piece of a kernel. Keep it in its caller's file: the cache notices changes to that file only."""
    return numba.njit(inline="always", **_OPTIONS)(function)
