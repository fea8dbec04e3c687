"""Tables in Python keep their masks, indices, lists and names, or are refused."""

import sqlite3
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hoadi_petsc as hp
from hoadi_petsc.books.book import book_of
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.frames import table_of

TERMS = {"v0": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.5, "rho": -0.7, "spot": 100, "rate": 0.05, "tol": 1e-3}
DAY = date(2027, 6, 18)
RECORDS = [
    {"strike": 90.0, "expiry": DAY, "Upper Barrier": 130.0, "exercise_times": [0.1, 0.2], "barrier_times": 0.25},
    {"strike": 110.0, "expiry": DAY, "Upper Barrier": None, "exercise_times": [0.3], "barrier_times": 0.4},
]


def values(rows):
    return [row.values for row in book_of("rows", table_of(rows), [], ReadSettings()).rows]


def prices(rows, **terms):
    return pytest.approx(list(hp.price_book(rows, **TERMS, **terms)["price"]), abs=1.05e-3)


def structured():
    kinds = ["f8", "M8[ns]", "f8", "O", "f8"]
    rows = np.ma.array(
        [(90, DAY, 130, [0.1, 0.2], 0.25), (110, DAY, 7, [0.3], 0.4)], dtype=list(zip(RECORDS[0], kinds))
    )
    rows["Upper Barrier"][1] = np.ma.masked
    return rows


FORMS = {
    "records": lambda: RECORDS,
    "pandas": lambda: pd.DataFrame(RECORDS),
    "pandas on Arrow": lambda: pa.Table.from_pylist(RECORDS).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas's Series": lambda: dict(pd.DataFrame(RECORDS).items()),
    "pandas's dicts": lambda: pd.DataFrame(RECORDS).to_dict(),
    "pandas's rows": lambda: (row for _, row in pd.DataFrame(RECORDS).iterrows()),
    "polars": lambda: pl.DataFrame(RECORDS),
    "polars's Series": lambda: pl.DataFrame(RECORDS).to_dict(),
    "pyarrow": lambda: pa.Table.from_pylist(RECORDS),
    "pyarrow's batch": lambda: pa.RecordBatch.from_pylist(RECORDS),
    "pyarrow's arrays": lambda: {name: pa.array([row[name] for row in RECORDS]) for name in RECORDS[0]},
    "pyarrow's scalars": lambda: [{name: pa.scalar(value) for name, value in row.items()} for row in RECORDS],
    "NumPy": structured,
    "NumPy's rows": lambda: list(structured()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_library_gives_the_same_rows(form):
    assert values(FORMS[form]()) == [
        {"strike": 90, "maturity": DAY, "upper_barrier": 130, "exercise_times": [0.1, 0.2], "barrier_times": [0.25]},
        {"strike": 110, "maturity": DAY, "exercise_times": [0.3], "barrier_times": [0.4]},
    ]


def test_a_masked_cell_is_empty():
    rows = {"strike": 100, "upper_barrier": np.ma.array([120.0], mask=[True])}
    assert prices(rows, payoff="call", maturity=1) == [10.6704]
    grid = np.ma.array([[120, 130], [140, 150]], mask=[[0, 1], [1, 0]])
    for barriers in (grid, list(grid)):
        assert [row.get("upper_barrier") for row in values({"strike": [90, 100], "upper_barrier": barriers})] == [
            120,
            None,
            None,
            150,
        ]
    days = np.ma.array(np.array([[DAY], [DAY]], "M8[ns]"), mask=[[0], [1]])
    assert [row.get("maturity") for row in values({"strike": 90, "expiry": days})] == [DAY, None]


def test_a_column_of_times_gives_one_to_each_row():
    columns = {"strike": [110, 110], "exercise_times": [0.25, 0.75]}
    for rows in (pl.DataFrame(columns), {name: pd.Series(column) for name, column in columns.items()}):
        assert prices(rows, payoff="put", maturity=1, exercise="bermudan") == [10.9324, 10.5550]


def test_series_are_paired_by_their_index():
    rows = {"strike": pd.Series([90, 110], ["a", "b"]), "maturity": pd.Series([2, 0.1], ["b", "a"])}
    priced = hp.price_book(rows, **TERMS, payoff="put").to_pandas()["price"]
    assert priced.to_dict() == pytest.approx({"a": 0.2295, "b": 10.9998}, abs=1.05e-3)
    for change in (
        {"maturity": pd.Series([2, 0.1])},
        {"maturity": pd.Series([2, 0.1], ["a", "a"])},
        {"rate": [0, 0.1]},
    ):
        with pytest.raises(hp.InputError, match="different indices"):
            values(rows | change)


def test_a_name_that_itertuples_lost_is_asked_for():
    frame = pd.DataFrame({"payoff": ["call"], "strike": [100], "Upper Barrier": [150]})
    with pytest.raises(hp.InputError, match="column '_3' has lost its name"):
        hp.price_book(frame.itertuples(), **TERMS, maturity=1)
    coarse = TERMS | {"maturity": 1, "tol": 0.1}
    named = hp.price_book(frame.itertuples(), **coarse, columns={"upper_barrier": "_3"})
    assert named["price"] == hp.price_book(frame, **coarse)["price"]


def test_rows_of_a_database_and_a_lazy_table():
    connection = sqlite3.connect(":memory:")
    connection.row_factory = sqlite3.Row
    assert values(connection.execute("select 90 as strike, null as rate")) == [{"strike": 90}]
    connection.close()
    with pytest.raises(hp.InputError, match="rows.collect"):
        values(pl.DataFrame(RECORDS).lazy())


def test_long_ids_stay_whole_and_units_apply(tmp_path):
    rows = {"id": [1234567890123456789, None], "strike": [95000, 105000]}
    book = hp.price_book(rows, **TERMS | {"tol": 0.1}, payoff="put", maturity=1, units={"strike": 0.001})
    plain = hp.price_book({"strike": [95, 105]}, **TERMS | {"tol": 0.1}, payoff="put", maturity=1)
    assert list(book["price"]) == list(plain["price"]) and book["id"][0] == book.to_pandas()["id"][0] == rows["id"][0]
    book.save(tmp_path / "out.xlsx")
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"].value == "1234567890123456789"
