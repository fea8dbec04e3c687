"""Draw error against time, for us and for QuantLib. Usage: error_against_time.py FILE.png"""

import sys

import harness  # noqa: F401  (sets the threads and the path)
from cases import CASES
from fine_references import FINE, Reference
from fitted_models import EUROPEAN_PRICES, fitted
from matplotlib.figure import Figure
from peer import quantlib_price
from timers import unseen

from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.solver.api import price_problem

SIZES = (32, 64, 128, 256, 512)


def quickest(solve) -> tuple[float, float]:
    """A price and its seconds. Short runs are repeated, since noise would swamp them."""
    runs = [solve()]
    return min(runs + [solve() for _ in range(4 * (runs[0][1] < 0.1))], key=lambda run: run[1])


def ours(case, **settings) -> tuple[float, float]:
    return quickest(lambda: ((result := price_problem(unseen(case, **settings))).price, result.seconds))


def richardson(runs: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """As a careful user would: from three grids, at the order that they show, held between 1 and 2."""
    points = []
    for (coarse, middle, fine), seconds in (zip(*runs[k : k + 3]) for k in range(len(runs) - 2)):
        shrinkage = (middle - coarse) / (fine - middle)
        points.append((fine + (fine - middle) / (min(max(shrinkage, 2), 4) - 1 if shrinkage > 0 else 3), sum(seconds)))
    return points


europeans = CASES | {name: fitted(name) for name in ("spx", "dax")}
references = {name: Reference(c, fourier_price(c.model, c.option, c.market), 0) for name, c in europeans.items()}
references |= {name: FINE[name] for name in ("ql-american", "ql-up-out")}
references |= {name: Reference(fitted(name), *EUROPEAN_PRICES[name]) for name in ("dax-garch", "three-halves")}
figure = Figure(figsize=(15, 11), layout="constrained")
*panels, spare = figure.subplots(3, 4, sharex=True, sharey=True).flat
for axes, (name, (case, exact, trust)) in zip(panels, references.items()):
    sizes = SIZES if case.model.name == "heston" else ()  # QuantLib has no other model
    plain = [quickest(lambda n=n, case=case: quantlib_price(case, n, n // 2, n // 2)) for n in sizes]
    curves = {
        "hoadi, to a tol (estimate included)": [
            ours(case, tol=10.0**-k) for k in (range(2, 6) if case.option.is_path_dependent else range(3, 9))
        ],
        "hoadi, one grid (n x n/2, n steps)": [ours(case, grid=(n, n // 2), steps=n) for n in SIZES],
        "QuantLib (n x n/2, n/2 steps)": plain,
        "QuantLib, Richardson from three grids": richardson(plain),
    }
    for (label, points), style in zip(curves.items(), ("o-", "s-", "x--", "+--")):
        axes.loglog([seconds for _, seconds in points], [abs(price - exact) for price, _ in points], style, label=label)
    if trust:
        axes.axhline(trust, color="0.5", linestyle=":", label="how far the reference is known")
    axes.set(title=name, xlabel="time (s)", ylabel="error (currency; strike 100)")
    axes.tick_params(labelbottom=True)
    axes.grid(alpha=0.3)
spare.axis("off")
spare.legend(*panels[-1].get_legend_handles_labels(), loc="center", fontsize=11)
figure.savefig(sys.argv[1], dpi=85)
