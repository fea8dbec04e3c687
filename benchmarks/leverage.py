"""How well and how fast is a leverage fitted? Run nothing else meanwhile. Usage:

    leverage.py flat
    leverage.py market QUOTES.csv [MODEL ...]

`flat` fits a volatility of 30 % under a fixed Heston model, against QuantLib's HestonSLVFDMModel on ever finer grids.
`market` fits a table of European volatilities, and prices it again by `hoadi batch` from the saved case file.
"""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
import QuantLib as ql
from flat_smile import HESTON, MARKET, VOL, options_at, vol_errors

import hoadi_petsc as hp

DAYS = (91, 182, 365, 730)
# Intervals in spot and in variance, and the most and the fewest steps a year. The last are those of QuantLib's tests.
QUANTLIB_GRIDS = ((101, 101, 400, 20), (151, 201, 1000, 25), (201, 401, 1500, 30), (301, 601, 2000, 30))


def timed(action):
    started = time.perf_counter()
    return action(), time.perf_counter() - started


def quantlib_fit(grid: tuple[int, ...]) -> tuple[float, float]:
    """Its seconds, and its largest error in volatility by its own pricing engine."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, MARKET[k], days)) for k in ("rate", "dividend"))
    model = ql.HestonModel(ql.HestonProcess(rate, dividend, ql.makeQuoteHandle(MARKET["spot"]), *HESTON.values()))
    scheme = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd()
    others = (2.0, 0, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5)
    choices = ql.HestonSLVFokkerPlanckFdmParams(*grid, *others, *scheme)
    fit = ql.HestonSLVFDMModel(ql.LocalConstantVol(today, VOL, days), model, today + DAYS[-1], choices)
    leverage, seconds = timed(fit.leverageFunction)
    engine, errors = ql.FdHestonVanillaEngine(model, 100, 201, 51, 2, scheme[2], leverage), []
    for day in DAYS:
        years, rows = day / 365, options_at([day / 365], (-2, -1, 0, 1, 2))
        discount = rate.discount(years)
        forward = MARKET["spot"] * dividend.discount(years) / discount
        for payoff, strike in zip(rows["payoff"], rows["strike"].tolist()):
            kind = ql.Option.Call if payoff == "call" else ql.Option.Put
            option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(today + day))
            option.setPricingEngine(engine)
            errors.append(
                ql.blackFormulaImpliedStdDev(kind, strike, forward, option.NPV(), discount) / years**0.5 - VOL
            )
    return seconds, float(np.abs(errors).max())


def flat() -> bool:
    """Whether we are within 3 basis points, and 10 between the maturities, before QuantLib is within 5."""
    maturities = np.array(DAYS) / 365
    quotes = options_at(maturities, np.linspace(-2, 2, 9)) | {"implied_vol": VOL}
    hp.price(hp.Model(**HESTON), hp.Option("put", 100, 1), hp.Market(**MARKET))  # loads the kernels
    fit, ours = timed(lambda: hp.calibrate(quotes, fixed=HESTON, fit_leverage=True, **MARKET))
    at, between = (vol_errors(fit.model, each).max() for each in (maturities, np.geomspace(*maturities[[0, -1]], 40)))
    print(f"ours: {ours:.1f} s; {1e4 * at:.1f} basis points at the maturities, {1e4 * between:.1f} between", flush=True)
    for grid in QUANTLIB_GRIDS:
        theirs, error = quantlib_fit(grid)
        print(f"QuantLib on {grid}: {theirs:.1f} s, {theirs / ours:.1f} times ours; {1e4 * error:.1f} basis points")
        if error <= 5e-4:
            break
    return fit.converged and at <= 3e-4 and between <= 1e-3 and ours < theirs


def by_batch(fit: hp.Fit, columns: list[str]) -> np.ndarray:
    """The residuals, from a book that has these columns of each quote's market."""
    with tempfile.TemporaryDirectory() as folder:
        fit.save(case := Path(folder, "model.toml"))
        names = ["payoff", "strike", "maturity"]
        rows = [
            [getattr(q.option, k) for k in names] + [getattr(q.market, k) for k in columns] for q in fit.quotes.used
        ]
        Path(folder, "book.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in [names + columns, *rows]))
        command = [sys.executable, "-m", "hoadi_petsc", "batch", case, Path(folder, "book.csv")]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    return np.array([float(row["model_vol"]) for row in csv.DictReader(done.stdout.splitlines())]) - fit.market_vols


def market(path: str, *models: str) -> bool:
    """Whether each fit is within 20 basis points and its bounds, in ten times GARCH's fit without a leverage."""
    hp.calibrate(path, "garch", max_iterations=1)  # loads the kernels
    _, plain = timed(lambda: hp.calibrate(path, "garch"))
    passes = True
    for name in models or ("heston", "garch"):
        fit, seconds = timed(lambda name=name: hp.calibrate(path, name, fit_leverage=True))
        values, stored, own = (
            np.array(fit.model.leverage.values),
            by_batch(fit, []),
            by_batch(fit, ["rate", "dividend"]),
        )
        print(
            f"{name}: rmse from {1e4 * fit.rmse_without_leverage:.0f} to {1e4 * fit.rmse:.1f} basis points; "
            f"leverage {values.min():.2f} to {values.max():.2f}; {seconds:.1f} s, {seconds / plain:.1f} times GARCH's"
        )
        for label, residuals in (("the case file's curves", stored), ("each maturity's own flat rates", own)):
            rmse, apart = np.sqrt(np.mean(residuals**2)), np.abs(residuals - fit.residuals).max()
            print(f"  by batch with {label}: {1e4 * rmse:.1f}, and at most {1e4 * apart:.2f} from the report")
            passes &= rmse <= 2e-3
        passes &= fit.converged and values.min() >= 0.2 and values.max() <= 5 and seconds <= 10 * plain
    return passes


if __name__ == "__main__":
    command, *arguments = sys.argv[1:] or ["flat"]
    sys.exit(not {"flat": flat, "market": market}[command](*arguments))
