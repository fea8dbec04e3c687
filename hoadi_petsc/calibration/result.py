"""What a calibration returns, and its forms: text, JSON, a case file and a figure."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import date
from typing import Any

import numpy as np

from hoadi_petsc import printing
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.collective import on_first_rank
from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.market import Market
from hoadi_petsc.problem.model import Model
from hoadi_petsc.problem.parameters import Parameters
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.quotes.markets import to_horizon
from hoadi_petsc.quotes.reading import Quotes, counted
from hoadi_petsc.text.figures import check_drawable, save_figure
from hoadi_petsc.text.output import PathLike, check_writable, write_text


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The same on every rank. Arrays follow `quotes.used`, and volatilities are fractions.

    `parameters` and `standard_errors` hold the fitted numbers by name; a piece of a parameter is "kappa[0]".
    """

    model: Model
    parameters: dict[str, float]
    standard_errors: dict[str, float]  # inf where the quotes say nothing
    fixed: tuple[str, ...]
    on_bound: tuple[str, ...]
    not_pinned_down: tuple[str, ...]
    converged: bool
    quotes: Quotes
    market_vols: Array
    model_vols: Array  # in both, a price with next to no time value has NaN
    residuals: Array  # model less market
    model_prices: Array
    vol_errors: Array  # the solver's, of `model_vols`: inf with next to no time value, NaN if the fit stopped early
    iterations: int
    ranks: int
    seconds: float
    notes: tuple[str, ...]  # of the fit itself; if it did not converge, one says why
    comm: Any = field(default=None, kw_only=True)  # whose rank 0 writes the files
    # If a leverage was fitted: the factor on the variance's volatility, and the rmse of the model before either.
    mixing: float | None = field(default=None, kw_only=True)
    rmse_without_leverage: float | None = field(default=None, kw_only=True)

    @property
    def rmse(self) -> float:
        """With the quotes' weights."""
        weights = [quote.weight for quote in self.quotes.used]
        return float(np.sqrt(np.average(self.residuals**2, weights=weights)))

    @property
    def market(self) -> Market:
        """The spot, and rates and dividend yields that give each maturity its discount and forward."""
        return Market(**self.quotes.market)

    def describe(self, with_quotes: bool = True) -> str:
        """The text that `hoadi calibrate` prints."""
        tables = [quote_rows(self)] * with_quotes + [parameter_rows(self)]
        return "\n\n".join([*map(printing.table, tables), "\n".join(summary(self))])

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints. What is infinite or unknown is None."""
        return as_dict(self)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each quote that was used."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas. Install it, or take fit.to_dict()['residuals'].") from None
        return pandas.DataFrame(quote_records(self))

    def save(self, path: PathLike, force: bool = False) -> None:
        """Write the model and the market as a case file. A file is replaced only with `force`. Collective."""

        def write() -> None:
            check_writable(path, force)
            write_text(path, case_text(self.model, self.quotes.market, summary(self)))

        on_first_rank(self.comm, write)

    def plot(self, path: PathLike | None = None, force: bool = False) -> Any:
        """Draw the smiles into a file, which is collective. Without a path, return Matplotlib's figure."""
        if path is None:
            return smile_figure(self)
        return on_first_rank(self.comm, lambda: draw_smiles(self, path, force))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"comm": None}  # a communicator means nothing in another process

    def __repr__(self) -> str:
        return "\n".join([self.describe(with_quotes=False), *self._note_lines()])

    def _repr_html_(self) -> str:
        return printing.html_table(parameter_rows(self), [*summary(self), *self._note_lines()])

    def _note_lines(self) -> list[str]:
        return [f"note: {note}" for note in dict.fromkeys((*self.quotes.notes, *self.notes))]


def model_name(fit: Fit) -> str:
    model = fit.model
    extras = ["jumps"] * bool(model.jumps) + ["a leverage"] * (fit.mixing is not None)
    return f"{model.title} with {' and '.join(extras)}" if extras else model.title


def parameter_rows(fit: Fit) -> list[tuple[str, ...]]:
    terms = model_terms(fit.model) | dict(fit.model.parameters or {})
    values = fit.parameters | {name: terms[name] for name in fit.fixed if name in terms and name not in fit.parameters}
    remarks = {"fixed": fit.fixed, "on a bound": fit.on_bound, "not pinned down": fit.not_pinned_down}
    order = {name: place for place, name in enumerate(terms)}
    rows: list[tuple[str, ...]] = [("parameter", "value", "standard error", "")]
    for name in sorted(values, key=lambda name: order.get(name.partition("[")[0], len(order))):
        error = math.nan if name in fit.fixed else fit.standard_errors.get(name, math.nan)
        value = f"{values[name]:.6g}" if isinstance(values[name], float | int) else "in pieces"
        shown = "" if name in fit.fixed else f"{error:.2g}" if math.isfinite(error) else "unknown"
        rows.append((name, value, shown, ", ".join(remark for remark, names in remarks.items() if name in names)))
    return rows


def quote_records(fit: Fit) -> list[dict[str, Any]]:
    """`line` is the file's line, or the row's place in a table in Python."""
    arrays = {
        "market_vol": fit.market_vols,
        "model_vol": fit.model_vols,
        "residual": fit.residuals,
        "model_price": fit.model_prices,
        "model_vol_error": fit.vol_errors,
    }
    return [
        {"line": quote.line}
        | {name: getattr(quote.option, name) for name in ("payoff", "exercise", "maturity", "strike")}
        | {"weight": quote.weight}
        | {name: float(array[place]) for name, array in arrays.items()}
        for place, quote in enumerate(fit.quotes.used)
    ]


def quote_rows(fit: Fit) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("line", "payoff", "maturity", "strike", "market vol", "model vol", "residual", "")]
    for each in quote_records(fit):
        contract = str(each["line"]), each["payoff"], f"{each['maturity']:.4f}", f"{each['strike']:.7g}"
        residual = f"{round(each['residual'], 5) + 0.0:+.5f}"
        remark = "next to no time value" * math.isinf(each["model_vol_error"])
        vols = ("" if math.isnan(each[name]) else f"{each[name]:.5f}" for name in ("market_vol", "model_vol"))
        rows.append((*contract, *vols, residual, remark))
    return rows


def summary(fit: Fit) -> list[str]:
    used, left_out = fit.quotes.used, fit.quotes.left_out
    worst = int(abs(fit.residuals).argmax())
    lines = [
        f"{model_name(fit)}, fitted to {_several(len(used), 'quote')}",
        f"rmse {fit.rmse:.3g} in volatility; largest residual {fit.residuals[worst]:+.3g}, on line {used[worst].line}",
    ]
    if fit.mixing is not None and isinstance(table := fit.model.leverage, Leverage):
        lines.append(
            f"leverage from {np.min(table.values):.3g} to {np.max(table.values):.3g}, at mixing {fit.mixing:g}; "
            f"the model alone has rmse {fit.rmse_without_leverage:.3g}"
        )
    if any(left_out.values()):
        lines.append(f"left out: {counted(left_out)}")
    verdict = f"{'converged' if fit.converged else 'NOT converged'} after {_several(fit.iterations, 'iteration')}"
    return [*lines, f"{verdict}; {_several(fit.ranks, 'rank')}, {fit.seconds:.2f} s"]


def as_dict(fit: Fit) -> dict[str, Any]:
    return _plain(
        {
            "model": model_terms(fit.model),
            "rmse": fit.rmse,
            "quotes": len(fit.quotes.used),
            "converged": bool(fit.converged),
            "standard_errors": fit.standard_errors,
            "seconds": fit.seconds,
            "model_name": fit.model.name,
            "fixed": fit.fixed,
            "on_bound": fit.on_bound,
            "not_pinned_down": fit.not_pinned_down,
            "left_out": dict(fit.quotes.left_out),
            "iterations": int(fit.iterations),
            "ranks": fit.ranks,
            "market": dict(fit.quotes.market),
            "notes": list(dict.fromkeys((*fit.quotes.notes, *fit.notes))),
            "residuals": quote_records(fit),
            "mixing": fit.mixing,
            "rmse_without_leverage": fit.rmse_without_leverage,
        }
    )


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value.isoformat() if isinstance(value, date) else value


def _several(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def model_terms(model: Model) -> dict[str, Any]:
    """The keywords that make this `Model`."""
    return {name: value for name, value in asdict(model).items() if value is not None}


def case_text(model: Model, market: Mapping[str, Any], comments: Sequence[str]) -> str:
    """A leverage stands in the file itself, so that the file can be moved."""
    terms = model_terms(model)
    terms |= {name: to_horizon(value) for name, value in terms.items() if TERMS[name].kind == "piecewise"}
    if model.name:
        terms = {"name": model.name} | {name: value for name, value in terms.items() if name not in ("alpha", "beta")}
    lines = [f"# {comment}" for comment in comments]
    for table, values in (("model", terms), ("market", market)):
        lines += [
            "",
            f"[{table}]",
            *(f"{name} = {_toml(value)}" for name, value in values.items()),
        ]
    return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, Parameters):
        return "{ " + ", ".join(f'"{name}" = {_toml(number)}' for name, number in value.items()) + " }"
    if isinstance(value, dict):
        return f"'{json.dumps(value)}'"
    if isinstance(value, str | date):
        return f'"{value}"'
    if isinstance(value, list | tuple):
        return "[\n" + "".join(f"    [{_toml(time)}, {_toml(level)}],\n" for time, level in value) + "]"
    # With three decimals, 1.250 might be a thousand and more.
    text = repr(float(value))
    return text + "0" * (len(text.partition(".")[2]) == 3 and "e" not in text)


_MOST_PANELS, _MOST_CURVES = 24, 4


def draw_smiles(fit: Fit, path: PathLike, force: bool) -> None:
    check_writable(path, force)
    check_drawable(path)
    save_figure(smile_figure(fit), path)


def smile_figure(fit: Fit) -> Any:
    check_drawable("smiles.png")
    from matplotlib.figure import Figure

    smiles = defaultdict(list)
    for place, quote in enumerate(fit.quotes.used):
        smiles[quote.option.maturity].append(place)
    maturities = sorted(smiles)
    count = min(len(maturities), _MOST_PANELS)
    panels = count + (fit.mixing is not None)
    columns = min(math.ceil(math.sqrt(panels)), 4) if panels > 3 else panels
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(max(0.5 + 3.2 * columns, 6.4), max(0.8 + 2.4 * rows, 4.0)), layout="constrained")
    for panel, chosen in enumerate(np.linspace(0, len(maturities) - 1, count).round().astype(int), 1):
        _draw_smile(figure.add_subplot(rows, columns, panel), fit, smiles[maturities[chosen]])
    figure.axes[0].legend(frameon=False)
    if panels > count:
        _draw_leverage(figure.add_subplot(rows, columns, panels), fit, maturities)
    some = f"; {count} of {len(maturities)} maturities" * (count < len(maturities))
    figure.suptitle(
        f"{model_name(fit)}: rmse {100 * fit.rmse:.2g} volatility points{some}"
        + "; NOT converged" * (not fit.converged)
    )
    figure.supxlabel("strike")
    figure.supylabel("implied volatility (%)")
    return figure


def _draw_leverage(axes: Any, fit: Fit, maturities: list[float]) -> None:
    """Just before some of the maturities, over the quotes' strikes."""
    from matplotlib import colormaps

    leverage, strikes = fit.model.local, [float(quote.option.strike or 0) for quote in fit.quotes.used]
    assert leverage
    spots, count = np.geomspace(0.95 * min(strikes), 1.05 * max(strikes), 200), min(len(maturities), _MOST_CURVES)
    for shade, chosen in zip(np.linspace(0, 0.85, count), np.linspace(0, len(maturities) - 1, count).round()):
        time = maturities[int(chosen)]
        axes.plot(spots, leverage(spots, time * (1 - 1e-9)), color=colormaps["viridis"](shade), label=_duration(time))
    axes.set(xlabel="spot", ylabel="leverage")
    axes.set_title("leverage", fontsize="medium")
    axes.legend(frameon=False, fontsize="x-small")
    axes.locator_params(nbins=5)
    axes.grid(alpha=0.3)


def _duration(years: float) -> str:
    return f"{365 * years:.3g} days" if years < 0.25 else f"{years:.3g} years"


def _draw_smile(axes: Any, fit: Fit, places: list[int]) -> None:
    options = [fit.quotes.used[place].option for place in places]
    strikes = np.array([option.strike for option in options])
    order = np.argsort(strikes)
    strikes, market, model = strikes[order], fit.market_vols[places][order], fit.model_vols[places][order]
    axes.plot(strikes, 100 * market, "o", color="0.3", markerfacecolor="none", markersize=4, label="market")
    axes.plot(strikes, 100 * model, "-" if strikes[0] < strikes[-1] else "_", color="C3", label="model")
    axes.set_title(_duration(options[0].maturity), fontsize="medium")
    axes.locator_params(nbins=5)
    axes.grid(alpha=0.3)
