"""Reference option prices under stochastic volatility, by Düring and Miles's high-order ADI scheme.

Importing the package starts neither MPI nor PETSc.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hoadi_petsc import moved
from hoadi_petsc.errors import InputError, SolveError, Stopped, WriteError
from hoadi_petsc.version import __version__

if TYPE_CHECKING:
    from hoadi_petsc.books.api import PricedBook, price_book
    from hoadi_petsc.calibration.api import calibrate
    from hoadi_petsc.calibration.result import Fit
    from hoadi_petsc.problem.leverage import Leverage
    from hoadi_petsc.problem.market import Market
    from hoadi_petsc.problem.model import Model
    from hoadi_petsc.problem.option import Option
    from hoadi_petsc.solver.api import price, resume
    from hoadi_petsc.solver.result import Result
    from hoadi_petsc.surface.file import load
    from hoadi_petsc.surface.greeks import Greeks
    from hoadi_petsc.surface.surface import Surface

moved.keep_importable()

# Loaded on first use, so that the command can limit the BLAS threads before NumPy starts them.
_HOMES = {
    "Fit": "calibration.result",
    "Greeks": "surface.greeks",
    "Leverage": "problem.leverage",
    "Market": "problem.market",
    "Model": "problem.model",
    "Option": "problem.option",
    "PricedBook": "books.api",
    "Result": "solver.result",
    "Surface": "surface.surface",
    "calibrate": "calibration.api",
    "load": "surface.file",
    "price": "solver.api",
    "price_book": "books.api",
    "resume": "solver.api",
}

__all__ = [
    "Fit",
    "Greeks",
    "InputError",
    "Leverage",
    "Market",
    "Model",
    "Option",
    "PricedBook",
    "Result",
    "SolveError",
    "Stopped",
    "Surface",
    "WriteError",
    "__version__",
    "calibrate",
    "load",
    "price",
    "price_book",
    "resume",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
