"""Running our own command under a launcher such as mpirun or srun."""

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence

from hoadi_petsc.errors import InputError, SolveError
from hoadi_petsc.parallel.launcher import bundled_launcher, environment_outside_mpi

# Open MPI refuses more ranks than cores, and root, unless told. Here the user has asked for both.
_OPEN_MPI_CONSENT = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def launcher_environment() -> dict[str, str]:
    environment = _OPEN_MPI_CONSENT | environment_outside_mpi()
    if own := bundled_launcher():
        environment["PATH"] = os.pathsep.join([str(own.parent), environment.get("PATH", os.defpath)])
    return environment


def launch(launcher: str, ranks: int, arguments: Sequence[str], timeout: float) -> str:
    """The standard output of `hoadi ARGUMENTS` on that many ranks."""
    template = launcher if "{ranks}" in launcher else launcher + " -n {ranks}"
    try:
        start = shlex.split(template.replace("{ranks}", str(ranks)))
        job = subprocess.Popen(
            [*start, sys.executable, "-m", "hoadi_petsc", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=launcher_environment(),
        )
    except (OSError, ValueError) as failure:
        raise InputError(
            f"the launcher '{launcher}' does not start: {failure}. Name another with --launcher."
        ) from None
    try:
        output, complaints = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        raise SolveError(f"the run on {ranks} ranks took over {timeout:g} s. Raise --timeout.") from None
    finally:
        _end(job)
    if job.returncode:
        ours = [line.partition("error: ")[2] for line in complaints.splitlines() if line.startswith("hoadi: error")]
        kind = InputError if job.returncode == 2 else SolveError
        raise kind(f"the run on {ranks} ranks failed: {ours[0] if ours else complaints.strip()[-1500:]}")
    return output


def _end(job: subprocess.Popen[str]) -> None:
    job.terminate()  # lets the launcher take its ranks with it
    try:
        job.wait(10)
    except subprocess.TimeoutExpired:
        job.kill()
