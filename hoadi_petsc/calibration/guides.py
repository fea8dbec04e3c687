"""Volatilities where nothing is quoted: between the maturities, before and after them, and beyond the strikes.

A leverage that only met the quotes could do anything between them. So these guide it there, with a small weight.
At a given number of deviations from the forward, the quotes' total variance is interpolated linearly in time. What such
an interpolation misses of the model's own volatilities is added, as far as the quotes follow the model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from hoadi_petsc.calibration.leverage_spline import Scale
from hoadi_petsc.calibration.objective import Target
from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.problem.option import Option
from hoadi_petsc.problem.problem import Problem

_DEVIATIONS = np.linspace(-2.4, 2.4, 9)
# No guide is below this share of the volatility at the money.
_LOWEST = 0.25


class Smiles(NamedTuple):
    """Of the quotes that say something."""

    scale: Scale
    places: np.ndarray  # among all quotes
    maturities: Array
    deviations: Array  # of each strike from the forward
    vols: Array

    @classmethod
    def of(cls, target: Target) -> "Smiles":
        places = np.flatnonzero(target.is_informative)
        maturities, logs, vols = target.map.maturities[places], -target.map.moneyness[places], target.vols[places]
        due = np.unique(maturities)
        at_the_money = [_across(logs[maturities == each], vols[maturities == each], np.zeros(1))[0] for each in due]
        scale = Scale(target.problems[0].market, due, np.array(at_the_money))
        return cls(scale, places, maturities, logs / [scale.deviation(each) for each in maturities], vols)


def guides_for(
    smiles: Smiles, like: Problem, times: Array, model_vols: Callable[[Sequence[Problem]], tuple[Array, Array]]
) -> tuple[list[Problem], Array]:
    """Options at these times, which include the maturities, and their volatilities.

    `model_vols` gives the model's own without a leverage: of the quotes, and of such options.
    """
    scale, due = smiles.scale, smiles.scale.maturities
    forwards, deviations = (np.array([each(time) for time in times]) for each in (scale.forward, scale.deviation))
    strikes = forwards[:, None] * np.exp(np.outer(np.minimum(deviations, 2.0), _DEVIATIONS))
    problems = [
        replace(like, option=Option("put" if strike < forward else "call", strike, time))
        for time, forward, row in zip(times.tolist(), forwards, strikes.tolist())
        for strike in row
    ]
    of_quotes, own = model_vols(problems)
    lowest = (_LOWEST * deviations / np.sqrt(times))[:, None]
    of_quotes, own = of_quotes[smiles.places], np.maximum(own.reshape(strikes.shape), lowest)
    spread = of_quotes - of_quotes.mean()
    following = float(np.clip(spread @ smiles.vols / (spread @ spread + 1e-12), 0, 1))

    rows, is_wanted = np.abs(times - due[:, None]).argmin(axis=1), np.ones(strikes.shape, bool)
    quoted = following * own[rows]
    for smile, row, maturity in zip(quoted, rows, due):
        is_due = smiles.maturities == maturity
        places = smiles.deviations[is_due]
        smile += _across(places, (smiles.vols - following * of_quotes)[is_due], _DEVIATIONS)
        is_wanted[row] = (places.min() > _DEVIATIONS) | (places.max() < _DEVIATIONS)
    vols = _along(due, np.maximum(quoted, lowest[rows]), times) + following * (own - _along(due, own[rows], times))
    return [each for each, wanted in zip(problems, is_wanted.flat) if wanted], np.maximum(vols, lowest)[is_wanted]


def _across(places: Array, values: Array, wanted: Array) -> Array:
    """Flat beyond the ends. Values at one place count by their mean."""
    distinct, which = np.unique(places.round(9), return_inverse=True)
    means = np.bincount(which, values) / np.bincount(which)
    if distinct.size == 1:
        return np.full(wanted.size, means[0])
    return PchipInterpolator(distinct, means)(np.clip(wanted, distinct[0], distinct[-1]))


def _along(maturities: Array, vols: Array, times: Array) -> Array:
    """From [maturity, deviation] to [time, deviation]. Beyond the ends the volatility stands still."""
    within = np.clip(times, maturities[0], maturities[-1])
    return np.sqrt([np.interp(within, maturities, column**2 * maturities) / within for column in vols.T]).T
