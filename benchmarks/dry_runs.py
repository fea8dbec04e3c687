"""`hoadi price --dry-run` against the run itself, on random cases of some seconds. Run nothing else meanwhile.

Usage: dry_runs.py [CASES] [FIRST SEED]. A third are on two ranks. Each case takes about twenty seconds.
"""

import json
import subprocess
import sys
from itertools import count, islice

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
import random_cases
from timers import HOADI, changed

from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.studies.dry_run import dry_run
from hoadi_petsc.studies.launching import launcher_environment

SECONDS = (1.0, 8.0)
KINDS = ("european", "american", "barrier", "other-model", "bermudan", "digital", "piecewise", "american-barrier")


def drawn(seed: int) -> tuple[str, Problem] | None:
    """Half are fitted-like. The tolerance falls until the forecast is of a run worth asking about."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    fitted = bool(rng.integers(2))
    case = random_cases.european(seed, fitted) if kind == "european" else random_cases.contract(kind, seed, fitted)
    maturity, spot = case.option.maturity, case.market.spot
    extras = {
        "": {},
        "jumps": {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": rng.uniform(0.05, 0.2)},
        "dividends": {"cash_dividends": [[maturity / 3, 0.02 * spot], [2 * maturity / 3, 0.02 * spot]]},
        "sensitivities": {"sensitivities": True},
        "region": {"region_spots": [0.98 * spot, 1.02 * spot], "surface_times": [maturity / 2]},
        "fixed grid": {"grid": rng.integers(200, 1200, 2).tolist(), "steps": int(rng.integers(300, 2000))},
    }
    extra = rng.choice(list(extras), p=[0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
    limits = {"tol": 1e-6 * case.price_scale / 4 ** rng.random(), "max_nodes": 10**7}
    case = changed(case, **extras[extra], **(dict.fromkeys(limits) if extra == "fixed grid" else limits))
    for _ in range(8):  # an option that is exercised at once is quick at any tolerance
        if (found := dry_run(case, 1)).seconds >= SECONDS[0] or found.notes or case.settings.grid:
            break
        case = case.with_settings(tol=case.tolerance / (4 if case.option.is_path_dependent else 20))
    return (f"{kind} {extra}".strip(), case) if SECONDS[0] <= found.seconds <= SECONDS[1] else None


def report_and_peak(command: list[str]) -> tuple[dict, int]:
    """The peak is that of the largest of the command's processes. A small parent keeps ours out of it."""
    parent = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:]); print(r.getrusage(-1).ru_maxrss)"
    options = {"env": launcher_environment() | {"MPIEXEC_TIMEOUT": "600"}, "stdin": subprocess.DEVNULL}
    done = subprocess.run([sys.executable, "-c", parent, *command], capture_output=True, text=True, **options)
    report, _, peak = done.stdout.strip().rpartition("\n")
    return json.loads(report), 1024 * int(peak)


def main(cases: str = "30", first: str = "0") -> None:
    outcomes = []
    for seed, (name, case) in islice(((s, each) for s in count(int(first)) if (each := drawn(s))), int(cases)):
        ranks = str(1 + (seed % 3 == 0))
        command = [*HOADI, "price", *(f"--{key}={value}" for key, value in case.to_dict().items()), "--json"]
        told = report_and_peak([*command, "--dry-run", "--ranks", ranks])[0]
        real, peak = report_and_peak(["mpirun", "-n", ranks, *command])
        times, memory = told["seconds"] / real["seconds"], told["memory_bytes"] / peak
        outcomes.append((0.5 <= times <= 2, memory >= 1, told["levels"][-1] == real["grid"]))
        print(
            f"{seed} {name}, {ranks} rank(s), {real['seconds']:.1f} s: time x{times:.2f}, memory x{memory:.2f}, ",
            end="",
        )
        print(
            f"{told['solved']} of {len(told['levels'])} levels solved{', finest foreseen' * outcomes[-1][2]}",
            flush=True,
        )
    close, enough, foreseen = np.sum(outcomes, axis=0)
    print(f"Of {len(outcomes)}: {close} within a factor of two in time, {enough} not below the memory (targets 90 %),")
    print(f"and {foreseen} with the right finest grid.")


if __name__ == "__main__":
    main(*sys.argv[1:])
