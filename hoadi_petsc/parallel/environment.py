"""Starting PETSc and MPI, with a remedy for each of the usual faults. Importing this starts neither."""

import atexit
import importlib
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.launcher import (
    ALONE,
    bundled_launcher,
    environment_for_mpi,
    environment_outside_mpi,
    launched,
)
from hoadi_petsc.version import __version__

__all__ = ["OPTION_PREFIXES", "THREAD_VARIABLES", "environment_outside_mpi", "launched", "start", "versions"]

OPTION_PREFIXES = {"x": "hoadi_x_", "v": "hoadi_v_"}  # of the two KSPs
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_INSTALL = "Run scripts/hoadi from a checkout, or load your cluster's module; docs/install.md has both."
_TWO_MPIS = "petsc4py and mpi4py are built on different MPIs. Rebuild both with the same mpicc."


@cache
def start_mpi() -> Any:
    """mpi4py's module MPI. Unless the program has started MPI, every rank must call this."""
    if "mpi4py.MPI" not in sys.modules:
        # What PETSc itself would ask for. mpi4py's default costs locks, and some networks lack it.
        settings = _import("mpi4py").rc
        if settings.thread_level == "multiple":
            settings.thread_level = "funneled"
    with environment_for_mpi():
        mpi = _import("mpi4py.MPI")
        if not mpi.Is_initialized():
            mpi.Init_thread(mpi.THREAD_FUNNELED)
            atexit.register(lambda: mpi.Is_finalized() or mpi.Finalize())
    return mpi


def start_on(comm: Any) -> Any:
    """An mpi4py communicator from one of mpi4py's or PETSc's, by default all ranks, with PETSc running on it.

    Collective on `comm` and no wider: the program's other ranks may be busy with something else.
    """
    mpi = start_mpi()
    if mpi.Is_finalized():
        raise InputError("the program has ended MPI, which cannot start again. Call MPI.Finalize() after the prices.")
    if comm is None:
        comm = mpi.COMM_WORLD
    elif _is_petsc_running() and isinstance(comm, _checked_petsc().Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"comm must be a communicator of mpi4py or petsc4py, but is {comm!r}.")
    if comm == mpi.COMM_WORLD:
        _check_launcher(mpi)
    # PETSc starts once, collectively. If an earlier call has started it on some of these ranks, the rest
    # start it each alone; its objects work on any communicator.
    is_running_somewhere = comm.allreduce(_is_petsc_running(), max)
    if not _is_petsc_running():
        _start_petsc(mpi.COMM_SELF if is_running_somewhere else comm, mpi)
    _checked_petsc()
    _check_compiler()
    return comm


def start() -> tuple[Any, Any]:
    """The modules PETSc and MPI, checked to be fit for use. Collective on all ranks unless PETSc is running."""
    if not _is_petsc_running():
        start_on(None)
    _check_compiler()
    return _checked_petsc(), start_mpi()


def _petsc_module() -> Any:
    return sys.modules.get("petsc4py.PETSc")


def _is_petsc_running() -> bool:
    return _petsc_module() is not None and _petsc_module().Sys.isInitialized()


def _check_launcher(mpi: Any) -> None:
    size = launched()[0]
    if size > 1 and mpi.COMM_WORLD.size == 1:
        own = bundled_launcher() or "that MPI's mpirun"
        raise InputError(
            f"the launcher started {size} processes, but each believes it is alone: the launcher belongs "
            f"to another MPI than PETSc's ({mpi_version(mpi)}). Use {own}, or srun --mpi=pmix. "
            f"If they are meant to work apart, set {ALONE}=1."
        )


def _start_petsc(comm: Any, mpi: Any) -> None:
    # A copy, since the program may free its own.
    ranks = None if comm.size == mpi.COMM_WORLD.size else comm.Dup()
    with _loading("petsc4py"):
        # PETSc's handlers would turn the program's SIGPIPE or SIGTERM into an abort, for good.
        importlib.import_module("petsc4py").init([sys.argv[0] or "python", "-no_signal_handler"], comm=ranks)
    if _petsc_module().COMM_WORLD.size != comm.size:
        raise InputError(_TWO_MPIS)
    # MPI deletes the attributes of COMM_SELF first when it ends, and PETSc must end before it.
    mpi.COMM_SELF.Set_attr(mpi.Comm.Create_keyval(delete_fn=lambda *_: _petsc_module()._finalize()), None)
    _let_mpi4py_abort_first(mpi)


def _let_mpi4py_abort_first(mpi: Any) -> None:
    """`python -m mpi4py` ends the job when one rank fails, but only after PETSc's exit, which waits for all ranks."""
    note_failure = getattr(mpi, "_set_abort_status", None)

    def abort(status: int) -> None:
        sys.stdout.flush()
        if not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
            mpi.COMM_WORLD.Abort(status)

    def note_failure_early(status: int) -> None:
        if note_failure:
            note_failure(status)
        if status:
            atexit.register(abort, status)

    mpi._set_abort_status = note_failure_early


@cache
def _checked_petsc() -> Any:
    petsc = _import("petsc4py.PETSc")
    check_scalars(petsc.ScalarType)
    # Sizes would not do, as the program may have started PETSc on fewer ranks. Fortran's handles come
    # first, because one MPI may crash on the C handle of another.
    own = start_mpi().COMM_SELF
    if petsc.COMM_SELF.fortran != own.py2f() or petsc.COMM_SELF.tompi4py() != own:
        raise InputError(_TWO_MPIS)
    return petsc


def _check_compiler() -> None:
    """The kernels are written in vector instructions, which Python cannot run."""
    if _import("numba").config.DISABLE_JIT:
        raise InputError(
            "Numba's compiler is switched off, but the solver's kernels run only when compiled. "
            "Unset NUMBA_DISABLE_JIT, or take disable_jit out of .numba_config.yaml."
        )


def _import(module: str) -> Any:
    with _loading(module.partition(".")[0]):
        return importlib.import_module(module)


@contextmanager
def _loading(package: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, ValueError, RuntimeError, AttributeError) as failure:
        if isinstance(failure, ModuleNotFoundError) and failure.name == package:
            raise InputError(f"{package} is not installed for {sys.executable}. {_INSTALL}") from None
        if hasattr(failure, "ierr"):  # petsc4py has loaded, and this is PETSc's own error
            raise InputError(f"PETSc does not start (error {failure.ierr}). Check --petsc and PETSC_OPTIONS.") from None
        if "numpy" in str(failure).lower():
            import numpy

            raise InputError(
                f"{package} was built for another NumPy than the installed {numpy.__version__}. Install "
                f"the one it was built for (on Debian 12: pip install 'numpy<2'), or rebuild {package}."
            ) from None
        raise InputError(f"{package} does not load: {failure}. {_INSTALL}") from None


def check_scalars(scalar_type: Any) -> None:
    import numpy

    if numpy.dtype(scalar_type) != numpy.float64:
        raise InputError(
            f"this PETSc computes in {numpy.dtype(scalar_type).name}, but real double precision is needed. "
            "Point PETSC_DIR at a build with --with-scalar-type=real --with-precision=double."
        )


def mpi_version(mpi: Any) -> str:
    return " ".join(mpi.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())


def waits_busily(mpi: Any) -> bool:
    """Whether a waiting rank keeps its core. Only Open MPI gives it up, where ranks outnumber the cores."""
    return "Open MPI" not in mpi_version(mpi)


def versions() -> dict[str, str]:
    petsc, mpi = start()
    return {
        "hoadi_petsc": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, petsc.Sys.getVersion())),
        "mpi": mpi_version(mpi),
        **{name: importlib.import_module(name).__version__ for name in ("petsc4py", "mpi4py", "numpy", "numba")},
    }
