"""`hoadi doctor`: what is installed, what is wrong with it, and the remedy."""

import importlib.util
import os
import shutil
import subprocess
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from hoadi_petsc.cli import console
from hoadi_petsc.errors import HoadiError
from hoadi_petsc.parallel import environment
from hoadi_petsc.parallel.launcher import bundled_launcher, environment_outside_mpi, usable_cores

Finding = tuple[str, str]  # ok, warning or FAULT, and what was found

# Lewis's at-the-money put, known to 16 digits.
_KNOWN_CASE = {
    **{"v0": 0.04, "kappa": 4, "theta": 0.25, "xi": 1, "rho": -0.5},
    **{"spot": 100, "rate": 0.01, "dividend": 0.02, "payoff": "put", "strike": 100, "maturity": 1},
}
_KNOWN_PRICE = 17.05527096127011


def doctor(arguments: Namespace) -> int:
    code = console.DONE
    for verdict, text in _findings():
        console.show(f"{verdict:8}{text}")
        code = console.FAILED if verdict == "FAULT" else code
    return code


def _findings() -> Iterator[Finding]:
    try:
        petsc, mpi = environment.start()
    except HoadiError as fault:
        yield "FAULT", str(fault)
        return
    import numpy as np

    from hoadi_petsc.parallel.runtime import all_or_abort

    with all_or_abort(mpi.COMM_WORLD):
        from hoadi_petsc.parallel.implicit import has_mumps

        yield "ok", ", ".join(f"{name} {version}" for name, version in environment.versions().items())
        yield "ok", f"real double-precision scalars, {np.iinfo(petsc.IntType).bits}-bit indices"
        yield _launcher(mpi)
        yield _threads(mpi)
        yield from _crowding(mpi)
        if importlib.util.find_spec("matplotlib") is None:
            yield "warning", "no Matplotlib, so no plots. For them: pip install matplotlib."
        if has_mumps():
            yield "ok", "MUMPS is available"
        else:
            yield ("warning", "no MUMPS, so only solver 'line' runs. For it, configure PETSc with --download-mumps.")
        for solver in ("line", "mumps")[: 1 + has_mumps()]:
            yield _known_answer(solver)


def _launcher(mpi: Any) -> Finding:
    ranks, library = mpi.COMM_WORLD.size, environment.mpi_version(mpi)
    if ranks > 1:
        return "ok", f"{ranks} ranks see each other"
    path, own = shutil.which("mpirun") or shutil.which("mpiexec"), bundled_launcher()
    if own and not (path and own.samefile(path)):
        return "warning", f"PETSc's launcher is not first on PATH. Start ranks with {own}."
    if path is None:
        return "warning", f"no mpirun on PATH, so one rank only. Install or load the launcher of {library}."
    try:
        banner = subprocess.run(
            [path, "--version"], capture_output=True, text=True, timeout=20, env=environment_outside_mpi()
        ).stdout
    except (OSError, subprocess.TimeoutExpired) as failure:
        return "warning", f"{path} does not answer ({failure}). Reinstall the launcher of {library}."
    if ("Open MPI" in library) != any(name in banner for name in ("Open MPI", "OpenRTE")):
        return (
            "FAULT",
            f"the launcher {path} belongs to another MPI than PETSc's {library}. Put that one's first on PATH.",
        )
    return "ok", f"1 rank; the launcher {path} belongs to PETSc's MPI"


def _threads(mpi: Any) -> Finding:
    import threadpoolctl

    asked = [int(os.environ[name]) for name in environment.THREAD_VARIABLES if os.environ.get(name, "").isdigit()]
    own = max([1, *asked, *(pool["num_threads"] for pool in threadpoolctl.threadpool_info())])
    if (threads := mpi.COMM_WORLD.allreduce(own, max)) > 1:
        return "warning", (
            f"too many threads: {threads} for each rank, and the solver uses none. "
            f"Set {', '.join(environment.THREAD_VARIABLES)} to 1."
        )
    return "ok", f"1 thread a rank, {os.cpu_count() or 1} cores"


def _crowding(mpi: Any) -> Iterator[Finding]:
    """Of the host where it is worst, counting only the cores that its ranks may use."""
    host = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
    own = host.size, len(host.allreduce(usable_cores(), set.union))
    host.Free()
    _, ranks, cores = mpi.COMM_WORLD.allreduce((own[0] / own[1], *own), max)
    if ranks > cores:
        crawls = "they will crawl: this MPI keeps a core busy while it waits"
        effect = crawls if environment.waits_busily(mpi) else "timings mean little"
        yield "warning", f"{ranks} ranks share {cores} cores, so {effect}. Use at most {cores} here."


def _known_answer(solver: str) -> Finding:
    from hoadi_petsc.problem.problem import Problem
    from hoadi_petsc.solver.api import price_problem

    try:
        result = price_problem(Problem.from_dict(_KNOWN_CASE | {"solver": solver, "tol": 1e-3}))
    except HoadiError as failure:
        return "FAULT", f"solver '{solver}' fails on a known case: {failure}"
    miss = abs(result.price - _KNOWN_PRICE)
    text = f"solver '{solver}' prices Lewis's put at {result.price:.6f}, {miss:.0e} from the known value"
    return ("ok", text) if miss <= 1e-3 else ("FAULT", f"{text}. Do not use this installation; reinstall it.")
