"""Starting PETSc and MPI, with a remedy for each of the usual faults. Importing this starts neither."""

import importlib
import os
import platform
import sys
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.version import __version__

# (size, rank) as each launcher announces them: Open MPI; MPICH and Intel MPI; MVAPICH; Slurm's srun.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
OPTION_PREFIXES = {"x": "hoadi_x_", "v": "hoadi_v_"}  # of the two KSPs
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_INSTALL = "Run scripts/hoadi from a checkout, or load your cluster's module; docs/install.md has both."


def launched() -> tuple[int, int]:
    """The number of processes and this one's rank, as the launcher sees them."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def environment_outside_mpi() -> dict[str, str]:
    """An environment in which a launcher works, even if this process has started MPI."""
    inherited = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "OPAL_", "HYDRA_", "HYDI_", "MV2_COMM_")
    kept = ("OMPI_ALLOW_RUN_AS_ROOT", "OPAL_PREFIX")
    ours = "OMPI_COMM_WORLD_SIZE" not in os.environ  # then OMPI_MCA_ variables are the user's own choices
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(inherited) or name.startswith(kept) or (ours and name.startswith("OMPI_MCA_"))
    }


def start() -> tuple[Any, Any]:
    """The modules PETSc and MPI, checked to be fit for use."""
    if launched()[0] == 1:
        # Alone, Open MPI would start a daemon that only process spawning needs.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    petsc = _import("petsc4py", "petsc4py.PETSc")
    mpi = _import("mpi4py", "mpi4py.MPI")
    check_scalars(petsc.ScalarType)
    size = launched()[0]
    if size > 1 and mpi.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {size} processes, but each believes it is alone: the launcher belongs "
            f"to another MPI than PETSc's ({mpi_version(mpi)}). Use that MPI's mpirun, or srun --mpi=pmix."
        )
    if petsc.COMM_WORLD.size != mpi.COMM_WORLD.size:
        raise InputError("petsc4py and mpi4py are built on different MPIs. Rebuild both with the same mpicc.")
    return petsc, mpi


def _import(package: str, module: str) -> Any:
    try:
        return importlib.import_module(module)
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


def versions() -> dict[str, str]:
    petsc, mpi = start()
    return {
        "hoadi_petsc": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, petsc.Sys.getVersion())),
        "mpi": mpi_version(mpi),
        **{name: importlib.import_module(name).__version__ for name in ("petsc4py", "mpi4py", "numpy", "numba")},
    }
