"""Dates, durations and the other values that NumPy and pandas hand over."""

import math
import random
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support import problem

import hoadi_petsc as hp
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.inputs.values import parse_value
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.text.dates import Calendar

TODAY, JUNE = date(2026, 12, 20), date(2027, 6, 18)
SPELLINGS = (
    "2027-06-18|2027/6/18|2027.06.18|20270618|20270618.0|18.06.2027|18.6.27|06/18/2027|6/18/27|18/06/2027|18-06-2027|"
    "18-Jun-2027|18-JUN-27|18JUN27|18 Jun 27|18th June 2027|18. Juni 2027|Jun 18 2027|June 18, 2027|Jun. 18, 2027|"
    "Fri Jun 18 2027|Friday, June 18, 2027|Jun 18 '27|2027-Jun-18|2027年6月18日|2027-06-18T16:00:00Z|"
    "2027-06-18 00:00:00+02:00|6/18/2027 4:00 PM|Jun 18 2027 @ 14:03 ET|46556|1813305600"
)


@pytest.mark.parametrize("text", SPELLINGS.split("|"))
def test_spellings_of_a_date(text):
    assert parse_value("maturity", text) == parse_value("valuation_date", text) == JUNE


@pytest.mark.parametrize(
    "text, cause",
    [
        ("01/02/2027", "ambiguous"),
        ("1-2-27", "ambiguous"),
        ("2027-02-30", "no day of the calendar"),
        ("20271301", "no day of the calendar"),
        *[(text, "a whole date") for text in ("Jun 2027", "Jun 18", "6/18", "2027-06", "6m6m", "-6m", "6 minutes")],
    ],
)
def test_refused_times(text, cause):
    with pytest.raises(hp.InputError, match=cause):
        parse_value("maturity", text)


@pytest.mark.parametrize(
    "time, years",
    [
        *[("30d", 30 / 365), ("2W", 14 / 365), ("6m", 0.5), ("1y", 1), ("1Y 6M", 1.5), ("18 months", 1.5)],
        ("197/365", 197 / 365),
        *[(np.timedelta64(6, "M"), 0.5), (np.timedelta64(2, "Y"), 2), (np.timedelta64(73, "D"), 0.2)],
        *[(kind(days=73), 0.2) for kind in (timedelta, pd.Timedelta)],
        (pd.Timedelta(days=73).to_timedelta64().astype("m8[ns]"), 0.2),
        *[(day, 180 / 365) for day in (JUNE, datetime(2027, 6, 18, 16), pd.Timestamp(JUNE), "18 Jun 2027")],
        (np.datetime64("2027-06-18T00", "ns"), 180 / 365),
    ],
)
def test_times_in_python(time, years):
    assert hp.Option("put", 100, time, valuation_date=TODAY).maturity == years
    if isinstance(time, str):
        assert problem(maturity=parse_value("maturity", time), valuation_date=TODAY).option.maturity == years


def test_day_counts_agree_with_quantlib():
    counters = {
        "act/365": ql.Actual365Fixed(),
        "act/360": ql.Actual360(),
        "act/act": ql.ActualActual(ql.ActualActual.ISDA),
    }
    draw = random.Random(1)
    for name, counter in [*counters.items()] * 50:
        start = TODAY + timedelta(draw.randrange(2000))
        end = start + timedelta(draw.randrange(1, 4000))
        expected = counter.yearFraction(*(ql.Date(day.day, day.month, day.year) for day in (start, end)))
        assert Calendar(start, name).years("", end) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"maturity": JUNE}, "valuation_date is needed"),
        ({"maturity": TODAY, "valuation_date": TODAY}, "must be after the valuation_date"),
        ({"valuation_date": "6m"}, "must be a date"),
        ({"days": 30}, "both give the maturity"),
        ({"maturity": "30d", "day_count": "act/act"}, "needs a valuation_date"),
        ({"day_count": "30/360"}, "Choose from: act/365"),
        ({"maturity": np.timedelta64(6)}, "without a unit"),
        ({"maturity": np.datetime64("2027-06"), "valuation_date": TODAY}, "has no day"),
        ({"maturity": pd.NaT}, "maturity is missing"),
        ({"strike": np.timedelta64(100, "ns")}, "must be a number"),
        ({"strike": np.datetime64(100, "ns")}, "must be a number"),
        ({"strike": math.nan}, "strike is missing"),
        ({"rate": np.nan}, "finite"),
        ({"forward": 105, "dividend": 0}, "not the one"),
        ({"lower_barrier": 80, "rebate": np.nan}, "finite"),
    ],
)
def test_refused_in_python(changes, cause):
    with pytest.raises(hp.InputError, match=cause):
        problem(**changes)


@pytest.mark.parametrize("nothing", [math.nan, np.float32("nan"), pd.NA, None])
def test_python_takes_a_row_of_a_table(nothing):
    lacking = dict.fromkeys(("lower_barrier", "upper_barrier", "knock", "rebate", "exercise_times"), nothing)
    assert hp.Option(np.str_("C"), np.int64(100), np.float32(0.5), "E", **lacking) == hp.Option("call", 100, 0.5)
    assert problem(smoothing=np.True_, damping=np.False_).settings == problem(damping=False).settings


def test_a_forward_sets_the_dividend_yield():
    case = Problem(problem().model, hp.Option("put", 100, days=730), hp.Market(100, [[1, 0.01], [2, 0.03]], forward=99))
    assert 100 * math.exp(case.market.carry(0, 2)) == pytest.approx(99, rel=1e-14)
    assert Problem.from_dict(case.to_dict()) == case


def test_any_time_of_a_case_file_may_be_a_date(tmp_path):
    (tmp_path / "case.toml").write_text(
        'valuation_date = 2026-12-20\nday_count = ACT/360\nexpiry_date = "June 18, 2027"\nexercise = bermudan\n'
        'exercise_times = ["Jan 19, 2027", "60 days"]\nkappa = [\n[2027-03-20, 1],\n["1y", 2]]\n'
        "rate = [[19/01/2027, 1%], [01/07/2027, 2%]]\n"
    )
    case = problem(**read_case(tmp_path / "case.toml"))
    assert (case.option.maturity, case.option.exercise_times) == (0.5, (30 / 360, 60 / 360))
    assert (case.model.kappa, case.market.rate) == (((0.25, 1), (1, 2)), ((30 / 360, 0.01), (193 / 360, 0.02)))
