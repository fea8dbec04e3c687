"""`price_book`, and the books that were once misread."""

import csv
import io
import pickle
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from book_reading import FLAGS
from support import DATA, parts, problem

import hoadi_petsc as hp
from hoadi_petsc.exact.black import black_price
from hoadi_petsc.exact.heston import fourier_price

COARSE = FLAGS | {"grid": (16, 8), "steps": 4}
DATED = "--valuation-date 2026-12-20"
# File, further flags, and the prices or the refusal.
BOOKS = [
    ("greek-rho-column", "", [0.2202, 0.8397]),
    ("sigma-is-implied-vol", "", "column 'sigma'"),
    ("sigma-is-implied-vol", "--ignore sigma", [0.2202]),
    ("expiry-in-days", "", "column 'expiry'"),
    ("expiry-in-days", "--column days=expiry", [None, 2.2623, None]),
    ("forward-column", "", [11.1267]),
    ("expiry-date", "", "--valuation-date"),
    ("expiry-date", DATED, [5.4194]),
    ("days-and-zero-rate", "", [3.1448]),
    ("yyyymmdd-beside-years", "", [5.4568]),
    ("volume-column", "", [5.4568]),
    ("r-write-csv-na", "", [5.4568, None]),
    ("is-call", "", [3.3934, 13.3934]),
    ("is-american-true", "", [13.3934, 13.3934]),
    ("side-by-side", DATED, [5.4194, 5.4194]),
    ("strike-in-symbol", DATED, [5.4194, 5.4194]),
]


@pytest.mark.parametrize("name, flags, expected", BOOKS)
def test_small_real_books(hoadi, name, flags, expected):
    model = [f"--{key}={value}" for key, value in FLAGS.items()]
    done = hoadi("batch", DATA / "books" / f"{name}.csv", *model, "--tol", 1e-4, *shlex.split(flags))
    if isinstance(expected, str):
        assert (done.returncode, done.stdout) == (2, "") and expected in done.stderr
        return
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert (done.returncode, [row["status"] for row in rows]) == (0, ["ok"] * len(expected))
    for row, price in zip(rows, expected):
        # The tolerance, and the rounding of the expected price.
        assert price is None or float(row["price"]) == pytest.approx(price, abs=1e-4 + 5e-5)


def test_every_small_book_is_tried():
    assert {path.stem for path in (DATA / "books").iterdir()} == {name for name, *_ in BOOKS}


def test_columns_broadcast_and_each_row_meets_its_tolerance():
    strikes, maturities = np.linspace(80, 120, 5), [0.25, 1]
    book = hp.price_book({"K": strikes[:, None], "T": maturities, "type": "C"}, **FLAGS, rate=0.03, tol=1e-3)
    assert (list(book["K"]), list(book["T"])) == (list(np.repeat(strikes, 2)), maturities * 5)
    for strike, years, price, error, vol in zip(*(book[name] for name in ("K", "T", "price", "error", "model_vol"))):
        case = problem(**FLAGS, rate=0.03, payoff="call", strike=strike, maturity=years)
        assert abs(price - fourier_price(*parts(case))) <= error <= 1e-3
        growth = np.exp(0.03 * years)
        assert black_price(100 * growth, strike, vol * years**0.5, True) / growth == pytest.approx(price, rel=1e-12)


def test_every_form_of_rows_gives_what_the_command_gives(hoadi, tmp_path):
    frame = pd.DataFrame(
        {
            "is_call": np.array([True, False]),
            "strike": pd.array([100, 105], dtype="Int64"),
            "expiry": pd.to_datetime(["2027-06-18", "2027-09-17"]),
            "lower_barrier": [np.nan, 80],
        },
        index=["a", "b"],
    )
    frame.to_csv(tmp_path / "book.csv")
    frame.to_excel(tmp_path / "book.xlsx")
    flags = [f"--{name}={value}" for name, value in FLAGS.items()]
    printed = hoadi("batch", tmp_path / "book.csv", *flags, "--grid=16x8", "--steps=4", *DATED.split()).stdout
    expected = [float(row["price"]) for row in csv.DictReader(io.StringIO(printed))]
    forms = [frame, frame.set_index("strike"), frame.to_dict("records"), frame.to_dict("series"), frame.to_records()]
    for rows in (*forms, frame.itertuples(), tmp_path / "book.csv", str(tmp_path / "book.xlsx")):
        book = hp.price_book(rows, **COARSE, valuation_date=np.datetime64("2026-12-20"))
        assert list(book["price"]) == expected
    table = hp.price_book(frame, **COARSE, valuation_date="2026-12-20").to_pandas()
    assert list(table.index) == ["a", "b"] and list(table["price"]) == expected
    assert table["expiry"].tolist() == frame["expiry"].tolist() and table["lower_barrier"].dtype == float


def test_values_that_are_lists_and_whole_models():
    model = hp.Model.named("garch", v0=0.04, kappa=[[0.2, 1], [1, 2]], theta=0.05, xi=1, rho=-0.7)
    rows = {"exercise_times": [[0.1, 0.3], ["3m"]], "rate": [[0.2, 0.01], [1, 0.03]], "T": np.timedelta64(6, "M")}
    book = hp.price_book(rows, model=model, spot=100, payoff="P", strike=100, exercise="B", grid="16x8")
    for times, price in zip([[0.1, 0.3], [0.25]], book["price"], strict=True):
        option = hp.Option("put", 100, 0.5, "bermudan", times)
        assert price == hp.price(model, option, hp.Market(100, rows["rate"]), grid="16x8").price
    assert "no model_vol on row 0, 1: Black's formula has no early exercise." in book.notes


def test_a_bad_row_keeps_its_place_and_is_warned_of():
    with pytest.warns(UserWarning, match="2 of 3 rows are not ok"):
        book = hp.price_book([{"strike": 100}, {}, {"strike": 100, "rate": 0.6}], payoff="put", maturity=1, **COARSE)
    assert [status.partition(":")[0] for status in book["status"]] == ["ok", "error", "warning"]
    assert list(np.isnan(book["price"])) == [False, True, False]


@pytest.mark.parametrize(
    "rows, keywords, cause",
    [
        ([], {}, "rows is empty"),
        ([100, 110], {}, "rows must be"),
        ({"strike": [1, 2, 3], "T": [1, 2]}, {}, "strike (3,), T (2,)"),
        ({"strike": 100}, {"rte": 0.1}, "Did you mean 'rate'"),
        ({"strike": 100}, {"rate": np.nan}, "rate must be a number"),
        ({"strike": 100}, {"maturity": [1, 2]}, "make it a column"),
        ({"strike": 100, "sigma": 0.2, "T": 1}, {}, "ignore=[...]"),
        ({"strike": 100}, {"columns": ["days"]}, "columns must look like"),
    ],
)
def test_bad_input(rows, keywords, cause):
    with pytest.raises(hp.InputError, match=re.escape(cause)):
        hp.price_book(rows, payoff="put", **COARSE, **keywords)


def test_a_book_prints_short_and_is_saved(tmp_path):
    book = hp.price_book({"id": "<b>", "strike": range(70, 130)}, payoff="put", maturity=1, tol=0.01, **FLAGS)
    lines = repr(book).splitlines()
    assert len(lines) == 13 and max(map(len, lines)) < 80 and lines[-1] == "60 rows: 60 ok"
    assert book._repr_html_().count("<tr>") == 12
    assert repr(pickle.loads(pickle.dumps(book))) == repr(book)
    for name, read in (("out.csv", pd.read_csv), ("out.xlsx", pd.read_excel)):
        book.save(tmp_path / name)
        pd.testing.assert_frame_equal(read(tmp_path / name), book.to_pandas())
    with pytest.raises(hp.InputError, match="exists"):
        book.save(tmp_path / "out.csv")


def test_a_books_own_model_vol_keeps_its_name():
    book = hp.price_book({"strike": 100, "model_vol": 0.3}, model="heston", payoff="put", maturity=1, **COARSE)
    assert (book.columns[1], book.columns[-1], book["model_vol"][0]) == ("model_vol", "model_vol_2", 0.3)
