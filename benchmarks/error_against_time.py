"""Draw error against time, for us and for QuantLib, on the five cases. Usage: error_against_time.py FILE.png"""

import sys
from statistics import median

import harness  # noqa: F401  (sets the threads and the path)
from cases import CASES
from matplotlib.figure import Figure
from peer import quantlib_price

from hoadi_petsc.exact.heston import fourier_price
from hoadi_petsc.solver.api import price_problem


def timed(solve, repeats: int = 3) -> tuple[float, float]:
    runs = [solve() for _ in range(repeats)]
    return runs[0][0], median(seconds for _, seconds in runs)


def ours(case, **settings) -> tuple[float, float]:
    return timed(lambda: ((result := price_problem(case.with_settings(**settings))).price, result.seconds))


figure = Figure(figsize=(13, 7.5), layout="constrained")
*panels, spare = figure.subplots(2, 3, sharex=True, sharey=True).flat
for axes, (name, case) in zip(panels, CASES.items()):
    plain = [timed(lambda n=n, case=case: quantlib_price(case, n, n // 2, n // 2)) for n in (32, 64, 128, 256, 512)]
    curves = {
        "hoadi, to a tol (estimate included)": [ours(case, tol=10.0**-k) for k in range(3, 8)],
        "hoadi, one grid (n x n/2, n steps)": [ours(case, grid=(n, n // 2), steps=n) for n in (32, 64, 128, 256, 512)],
        "hoadi order = 2, one grid": [ours(case, grid=(n, n // 2), steps=n, order=2) for n in (32, 64, 128, 256, 512)],
        "QuantLib (n x n/2, n/2 steps)": plain,
        "QuantLib, Richardson from two grids": [((4 * b[0] - a[0]) / 3, a[1] + b[1]) for a, b in zip(plain, plain[1:])],
    }
    exact = fourier_price(case.model, case.option, case.market)
    for (label, points), style in zip(curves.items(), ("o-", "s-", "^-", "x--", "+--")):
        axes.loglog([seconds for _, seconds in points], [abs(price - exact) for price, _ in points], style, label=label)
    axes.set(title=name, xlabel="time (s)", ylabel="error (currency; strike 100)")
    axes.tick_params(labelbottom=True)
    axes.grid(alpha=0.3)
spare.axis("off")
spare.legend(*panels[0].get_legend_handles_labels(), loc="center", fontsize=11)
figure.savefig(sys.argv[1], dpi=90)
