"""Does calibration find what it should, and how fast? Usage:

    calibration.py recovery [MODELS|american|jumps] [CASES] [FIRST SEED]
    calibration.py starts QUOTES.csv [spot=100 rate=0.02 seed=0 ...]
    calibration.py peer QUOTES.csv

`recovery` fits made-up quotes. `starts` fits Heston to European volatilities from random starts, and lets an
independent fit go on from each result. `peer` times fits to a table with the columns spot, days, rate, strike and
implied_vol against QuantLib's Fourier calibration of Heston, as its test suite runs that.
"""

import csv
import sys
import warnings
from functools import partial

import harness  # noqa: F401  (sets the threads and the path)
import numpy as np
import QuantLib as ql
from made_up_quotes import MARKET, quotes_of, random_model
from random_cases import MODELS, log_uniform
from scipy.optimize import least_squares
from scipy.stats import norm
from timers import alternately, seconds

import hoadi_petsc as hp

NAMES = ("v0", "kappa", "theta", "xi", "rho")


def recovered(kind: str, seed: int) -> bool:
    """Whether the quotes are met, and each parameter is within 1 %, or said not to be pinned down."""
    name = kind if kind in MODELS else MODELS[seed % len(MODELS)]
    model = random_model(name, seed, has_jumps=kind == "jumps")
    terms = {"exercise": "american", "tol": 2e-4, "deviations": (-1.5, -0.75, 0, 0.5)} if kind == "american" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a price that ends a little short of its tolerance
        quotes = quotes_of(model, **terms)
    fit = hp.calibrate(quotes, name, jumps=kind == "jumps", **MARKET)
    misses = {label: abs(value / getattr(model, label) - 1) for label, value in fit.parameters.items()}
    worst = max(misses, key=misses.get)
    print(
        f"{kind}, seed {seed}: worst {worst}, off by {misses[worst]:.1e}; rmse {fit.rmse:.0e}; "
        f"not pinned down: {', '.join(fit.not_pinned_down) or 'none'}; "
        f"{'' if fit.converged else 'NOT '}converged in {fit.iterations} iterations, {fit.seconds:.1f} s",
        flush=True,
    )
    is_told = all(miss < 0.01 or label in fit.not_pinned_down for label, miss in misses.items())
    return fit.converged and fit.rmse < 1e-4 and is_told


def recovery(kinds: str = ",".join([*MODELS, "american", "jumps"]), count: str = "3", first: str = "0") -> bool:
    passed = [recovered(kind, int(first) + seed) for kind in kinds.split(",") for seed in range(int(count))]
    print(f"{sum(passed)} of {len(passed)} recovered")
    return all(passed)


class IndependentFit:
    """A fit's own problem again: QuantLib's Heston prices and Black volatilities, and SciPy's reflective method."""

    def __init__(self, fit: hp.Fit) -> None:
        self.quotes = fit.quotes.used
        self.weights = np.array([quote.weight for quote in self.quotes])
        # Each quote as an option out of the money, on a forward of 1 and over one unit of time.
        rows = [
            (q.option.maturity, q.option.strike / q.market.spot, q.market.carry(0, q.option.maturity))
            for q in self.quotes
        ]
        self.times, strikes, carries = np.array(rows).T
        self.strikes, discounts = (
            strikes * np.exp(-carries),
            [np.exp(-q.market.interest(0, q.option.maturity)) for q in self.quotes],
        )
        self.kinds = [ql.Option.Put if strike < 1 else ql.Option.Call for strike in self.strikes]
        self.least = 1e-6 * self.strikes / discounts
        vols = np.array([quote.vol for quote in self.quotes])
        terms = zip(self.kinds, self.strikes, vols * np.sqrt(self.times))
        self.market = self.vols([ql.blackFormula(kind, strike, 1.0, deviation) for kind, strike, deviation in terms])
        ends = [
            np.where(self.times == end, abs(np.log(self.strikes)), np.inf).argmin()
            for end in (min(self.times), max(self.times))
        ]
        short, long = vols[ends] ** 2
        usual, most = (short * long) ** 0.25, 30 * max(short, long)
        # The manual's ranges.
        self.low = np.array([short / 1e3, 0.01, long / 1e3, 0.03 * usual, -0.99])
        self.high = np.array([most, 100, most, 50 * usual, 0.99])

    def vols(self, prices: list[float]) -> np.ndarray:
        """Below the least time value they go on straight, as the manual says."""
        found = []
        for kind, strike, price, least in zip(self.kinds, self.strikes, prices, self.least):
            deviation = ql.blackFormulaImpliedStdDev(kind, strike, 1.0, max(price, least), 1.0, 0.0, 0.2, 1e-14, 500)
            vega = norm.pdf(deviation / 2 - np.log(strike) / deviation) if price < least else 1.0
            found.append(deviation + min(price - least, 0) / vega)
        return found / np.sqrt(self.times)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Their norm is the rmse."""
        today, prices, engines = ql.Settings.instance().evaluationDate, [], {}
        flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
        for time in set(self.times):
            process = ql.HestonProcess(flat, flat, ql.makeQuoteHandle(1.0), *(values[:4] * time), values[4])
            rule = ql.FourierIntegration.expSinh(1e-12)
            engines[time] = ql.AnalyticHestonEngine(
                ql.HestonModel(process), ql.AnalyticHestonEngine.AngledContour, rule
            )
        for kind, strike, time in zip(self.kinds, self.strikes, self.times):
            option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(today + 365))
            option.setPricingEngine(engines[time])
            prices.append(option.NPV())
        return np.sqrt(self.weights / self.weights.sum()) * (self.vols(prices) - self.market)

    def rmse_before_and_after(self, model: hp.Model) -> tuple[float, float]:
        start = np.array([getattr(model, name) for name in NAMES])
        bounds = np.minimum(self.low, start), np.maximum(self.high, start)
        best = least_squares(
            self.residuals, start, "3-point", bounds, x_scale=abs(start) + 0.01, gtol=None, max_nfev=60
        )
        return np.linalg.norm(self.residuals(start)), np.linalg.norm(best.fun)


def starts(path: str, *terms: str, count: int = 25) -> bool:
    """Whether the independent fit gains less than a tenth of vol_tol on every fit that says converged."""
    market = {name: float(value) for name, value in (term.split("=") for term in terms)}
    rng, fits, gains = np.random.default_rng(int(market.pop("seed", 0))), [], []
    for _ in range(count):
        sizes = [log_uniform(rng, *ends) for ends in ((0.002, 0.5), (0.05, 20), (0.002, 0.5), (0.05, 4))]
        start = dict(zip(NAMES, [*sizes, rng.uniform(-0.99, 0.9)]))
        fits.append(fit := hp.calibrate(path, **start, **market))
        before, after = IndependentFit(fit).rmse_before_and_after(fit.model)
        gains += [before - after] * fit.converged
        verdict = "converged" if fit.converged else f"NOT converged ({fit.notes[0]})"
        print(f"rmse {fit.rmse:.7f}, independently {before:.7f}, then {after:.7f}; ", end="")
        print(f"{verdict} in {fit.iterations} iterations, {fit.seconds:.1f} s", flush=True)
    best = min(fit.rmse for fit in fits)
    print(
        f"{len(gains)} of {count} converged, and the independent fit gains at most {max(gains):.1e} on those; "
        f"{sum(fit.rmse < best + 1e-5 for fit in fits)} reach the best rmse, {best:.6f}; "
        f"median {np.median([fit.seconds for fit in fits]):.1f} s"
    )
    return max(gains) < 1e-5


def quantlib_sum_of_squares(path: str) -> float:
    with open(path, newline="") as file:
        rows = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rates = dict(sorted((int(row["days"]), row["rate"]) for row in rows))
    curve = ql.ZeroCurve([today + day for day in (0, *rates)], [rates[min(rates)], *rates.values()], days)
    curves = [ql.YieldTermStructureHandle(each) for each in (curve, ql.FlatForward(today, 0.0, days))]
    spot = rows[0]["spot"]
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(spot), 0.1, 1.0, 0.1, 0.5, -0.5))
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for row in rows:
        terms = ql.Period(int(row["days"]), ql.Days), ql.NullCalendar(), spot, row["strike"]
        vol, error = ql.makeQuoteHandle(row["implied_vol"]), ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(*terms, vol, *curves, error))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def peer(path: str) -> bool:
    """Whether Heston takes at most 3 times as long as QuantLib's fit, and Heston with jumps 10 times."""
    cases, fits = [("heston", False), ("heston", True), ("garch", False), ("3/2-n", False)], {}

    def ours(name: str, jumps: bool) -> None:
        fits[name + " with jumps" * jumps] = hp.calibrate(path, name, jumps=jumps)

    hp.calibrate(path, "garch", jumps=True, max_iterations=1)  # loads the kernels
    print(f"QuantLib, heston: sum of squares {quantlib_sum_of_squares(path):.2f}")
    actions = [partial(quantlib_sum_of_squares, path), *(partial(ours, *case) for case in cases)]
    theirs, *times = alternately(*(partial(seconds, action) for action in actions))
    for (name, fit), time in zip(fits.items(), times):
        total = np.sum((100 * fit.residuals) ** 2)
        print(f"{name}: sum of squares {total:.2f}; {time:.2f} s, {time / theirs:.1f} times QuantLib's {theirs:.2f} s")
    return all(fit.converged for fit in fits.values()) and times[0] <= 3 * theirs and times[1] <= 10 * theirs


if __name__ == "__main__":
    command, *arguments = sys.argv[1:] or ["recovery"]
    sys.exit(not {"recovery": recovery, "starts": starts, "peer": peer}[command](*arguments))
