"""Does a tolerance hold over a region? Usage: regions.py [puts | random [CASES] [SEED] | contracts [CASES] | NAME]

`puts` and `random` are judged by the Fourier price. `contracts`, and the named regions of NAMED, are judged by single
prices at random points and by a run on finer levels. A named one takes the number of those levels; the default is 2.
"""

import sys
from dataclasses import replace

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
import random_cases
from cases import CASES
from fine_references import FINE
from fitted_models import fitted
from later_days import fourier_at, seen_from

from hoadi_petsc.discrete.discretisation import Points
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.api import price_problem
from hoadi_petsc.solver.refinement.estimate import estimate_on
from hoadi_petsc.solver.refinement.field import extrapolated_surface, fields_of
from hoadi_petsc.solver.refinement.refine import refine
from hoadi_petsc.solver.refinement.sequence import LevelSequence, factor
from hoadi_petsc.solver.run import Run

WIDE = {"region_spots": (50, 150), "region_variances": (0, 1)}
NAMED = {
    "american-wide": ("it-american", (5, 15), (0, 1), 1e-4),
    "american-narrow": ("it-american", (9, 12), (0.05, 0.5), 1e-7),
    "up-out": ("ql-up-out", (50, 135), (0, 1), 1e-4),
}


def against_fourier(result, spots, variances):
    """The true errors and the estimated ones, [time, variance, spot]."""
    case, times = result.problem, result.surface.times
    found = result.surface.table(spots, variances[:, None], times[:, None, None], ["price", "error"])
    return np.abs(found["price"] - [fourier_at(case, spots, variances, time) for time in times]), found["error"]


def puts() -> bool:
    rng, passed = np.random.default_rng(0), True
    cases = [(name, case, 1e-7) for name, case in (CASES | {name: fitted(name) for name in ("spx", "dax")}).items()]
    for name, case, tol in [*cases, ("paper", CASES["paper"], 1e-9)]:
        result = price_problem(case.with_settings(tol=tol, **WIDE))
        parts = [
            against_fourier(result, *np.array([[spot], [v]])) for spot, v in rng.uniform((50, 0), (150, 1), (2000, 2))
        ]
        parts.append(against_fourier(result, np.linspace(50, 150, 401), np.array([0.0, 1.0])))
        parts.append(against_fourier(result, np.array([50.0, 150.0]), np.linspace(0, 1, 101) ** 2))
        true, estimate = (np.concatenate([part.ravel() for part in each]) for each in zip(*parts))
        print(
            f"{name}, tol {tol:g}: converged {result.converged} on {result.grid.nx}x{result.grid.nv} in "
            f"{result.seconds:.1f} s; region_error {result.region_error:.1e}, true {true.max():.1e}; "
            f"largest true error / estimate {np.max(true / estimate):.2f}",
            flush=True,
        )
        passed &= result.converged and true.max() <= tol
    return passed


def random(count: str = "500", first: str = "5000") -> bool:
    rows, ratios = [], []
    for seed in range(int(first), int(first) + int(count)):
        case, rng = random_cases.european_region(seed), np.random.default_rng(seed)
        result = price_problem(case)
        spots, variances = (np.r_[ends, rng.uniform(*ends, size)] for ends, size in zip(case.region, (98, 8)))
        true, estimate = against_fourier(result, spots, variances)
        # The Fourier price has an error of its own.
        ratios.append((np.maximum(true - 1e-13 * case.price_scale, 0.0) / estimate).ravel())
        rows.append((result.converged, true.max() / case.tolerance, result.region_error / true.max(), result.seconds))
        if not result.converged or true.max() > result.region_error or ratios[-1].max() > 2:
            print(f"  seed {seed}: true {true.max():.1e}, region_error {result.region_error:.1e}", end=", ")
            print(f"tol {case.tolerance:g}, largest true error / estimate {ratios[-1].max():.1f}", flush=True)
    (converged, of_tol, wariness, seconds), ratio = np.array(rows).T, np.concatenate(ratios)
    wrong = int(np.sum(converged * of_tol > 1))
    print(
        f"{count} regions; {converged.sum():.0f} converged, {wrong} of them beyond tol; region_error / true largest "
        f"error: median {np.median(wariness):.1f}, least {wariness.min():.2f}; "
        f"seconds: median {np.median(seconds):.2f}, longest {seconds.max():.0f}\n"
        f"{ratio.size:,} points; the true error is beyond the estimate at "
        f"{np.sum(ratio > 1):,}, by a factor of {ratio.max():.2f} at most; median estimate / true error "
        f"{1 / np.median(ratio):.0f}"
    )
    return wrong == 0 and np.mean(ratio > 1) <= 1e-3 and ratio.max() <= 3


def with_finer(case, more: int, is_long: bool = False):
    """The surface of a refinement, and that of the same sequence so many levels further on."""
    run = Run(case, Points.of(case), MPI.COMM_WORLD)
    estimate = refine(run)
    surface = extrapolated_surface(estimate, fields_of(run, estimate, run.surface), 0.0)
    last, seconds = estimate.levels[-1], run.history.seconds
    k, index = last.factor, [factor(index) for index in range(40)].index(last.factor)
    sequence = LevelSequence(last.nx // k, last.nv // k, last.steps, last.depth, last.grading[1], foci=last.foci)
    sequence = replace(sequence, phi_share=last.phi_share)
    assert sequence.level(index) == last
    if is_long and run.comm.rank == 0:
        print(f"region_error {surface.region_error:.1e} on {last}; now to {sequence.level(index + more)}", flush=True)
    further = estimate_on(run, sequence, index + more, np.full_like(run.points.tolerances, np.inf), None)
    further = replace(further, truncation=estimate.truncation)
    label = f"{last} in {seconds:.0f} s against {further.levels[-1]}"
    return surface, extrapolated_surface(further, fields_of(run, further), 0.0), label


def differences(surface, finer, rng):
    """And the estimates, at random points, on the edges, and crowding towards the lowest variance and the barriers."""
    (low, high), (bottom, top) = surface.problem.region
    near = np.geomspace(1e-7, 1e-2, 20) * (high - low)
    spots = np.r_[low, high, low + near, high - near, rng.uniform(low, high, 1500)]
    variances = bottom + (top - bottom) * np.r_[0, 1, np.geomspace(1e-6, 1e-2, 9), rng.uniform(0, 1, 40)][:, None]
    times = surface.times[:, None, None]
    found = surface.table(spots, variances, times, ["price", "error"])
    return np.abs(found["price"] - finer.at(spots, variances, time=times)), found["error"]


def single_prices(surface, rng, count: int, tol: float):
    """[point, part]: how far each is from the surface, its own error, and the surface's."""
    case, rows = surface.problem, []
    for spot, variance in rng.uniform(*np.transpose(case.region), (count, 2)):
        time = rng.choice(surface.times)
        alone = price_problem(seen_from(case, time, spot=spot, v0=variance, tol=tol, max_nodes=100_000))
        price, error = (surface.at(spot, variance, name, time=time) for name in ("price", "error"))
        rows.append((abs(price - alone.price), alone.error, error))
    return np.array(rows)


def named(name: str, more: str = "2") -> bool:
    reference, spots, variances, tol = NAMED[name]
    case = FINE[reference].problem.with_settings(region_spots=spots, region_variances=variances, tol=tol)
    rng = np.random.default_rng(0)
    surface, finer, label = with_finer(case, int(more), is_long=True)
    true, estimate = differences(surface, finer, rng)
    apart, theirs, ours = single_prices(surface, rng, 12, tol).T
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{name}, tol {tol:g}: region_error {surface.region_error:.1e}; {label}: {true.max():.1e} apart, "
            f"beyond the estimate at {np.sum(true > estimate)} of {true.size:,} points, "
            f"by {np.max(true / estimate):.2f} at most; "
            f"{apart.size} single prices: {apart.max():.1e} apart, {np.sum(apart > theirs + ours)} beyond both errors"
        )
    return max(surface.region_error, true.max()) <= tol and (apart <= theirs + ours).all()


def contracts(count: str = "5") -> bool:
    passed = True
    for kind in ("other-model", "barrier", "american", "bermudan", "american-barrier"):
        rows = []
        for seed in range(5000, 5000 + int(count)):
            case, rng = random_cases.contract_region(kind, seed), np.random.default_rng(seed)
            surface, finer, _ = with_finer(case.with_settings(max_nodes=50_000), 2)
            true, estimate = differences(surface, finer, rng)
            ratio, is_converged = true / estimate, surface.region_error <= case.tolerance
            is_wrong = is_converged and true.max() > case.tolerance
            rows.append((is_converged, is_wrong, np.mean(ratio > 1), ratio.max(), surface.region_error / true.max()))
        converged, wrong, missed, worst, wariness = np.array(rows).T
        print(
            f"{kind}: {converged.sum():.0f} of {count} converged, {wrong.sum():.0f} beyond tol; beyond the estimate at "
            f"{missed.mean():.3%} of the points, by {worst.max():.2f} at most; region_error / largest difference: "
            f"median {np.median(wariness):.1f}, least {wariness.min():.1f}",
            flush=True,
        )
        passed &= not wrong.any()
    return passed


if __name__ == "__main__":
    which, *rest = sys.argv[1:] or ["puts"]
    sweeps = {"puts": puts, "random": random, "contracts": contracts}
    sys.exit(not (named(which, *rest) if which in NAMED else sweeps[which](*rest)))
