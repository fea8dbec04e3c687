"""Books that once got a wrong hint or none, and what following the hints gives now."""

import csv
import io
import shlex

import pytest
from book_reading import column, understood
from hints import offered
from support import DATA

MODEL = "--v0 0.04 --kappa 2 --theta 0.04 --xi 0.3 --rho -0.5"


@pytest.fixture
def batch(hoadi, tmp_path):
    def run(book, flags=""):
        if "\n" in (path := book):
            (path := tmp_path / "book.csv").write_text(book)
        done = hoadi("batch", DATA / "misread" / path, *shlex.split(f"{MODEL} --tol 1e-3 {flags}"))
        return list(csv.DictReader(io.StringIO(done.stdout))), done.stderr

    return run


def test_dates_that_vary_are_not_offered_as_today(batch):
    rows, said = batch("last-trade-date.csv", "--spot 100")
    assert not rows and "--valuation-date" in said and not offered(said)
    assert not offered(
        batch("date,expiry,strike\n2026-12-01,2027-06-18,90\n2026-12-02,2027-06-18,95\n", "--spot 100 --payoff put")[1]
    )
    rows, _ = batch("last-trade-date.csv", "--spot 100 --valuation-date 2026-12-23")
    assert [float(row["price"]) for row in rows] == pytest.approx([5.44, 1.99, 0.39], abs=0.006)


def test_a_header_that_is_near_a_name_by_chance_is_copied(batch):
    rows, _ = batch("creation-column.csv", "--spot 100 --valuation-date 2026-12-26")
    assert [row["status"] for row in rows] == ["ok"] * 3 and rows[0]["creation"] == "2026-11-02 08:00:00"
    assert batch("strike,creation\n100,20261102\n", "--spot 100 --payoff put --maturity 1")[0]
    for header, cell in (("corelation", "-0.5"), ("uper_barrier", "45000"), ("barrier", "up")):
        assert "Did you mean" in batch(f"strike,{header}\n100,{cell}\n", "--spot 100 --payoff put --maturity 1")[1]


def test_one_number_shows_the_marks_of_the_others(tmp_path):
    assert column(understood(DATA / "misread" / "thousands.csv", spot=None), "strike") == [1200, 1325.25, 1400]
    for spot, strike, expected in (
        ("1.250,5", "1.200", 1200),
        ("1,250,000", "900,000", 900_000),
        ("1250.5", "1,200", None),
    ):
        (row,) = understood(
            tmp_path / "book.csv", f"spot;strike\n{spot};{strike}\n", spot=None, payoff="put", maturity=1
        )
        assert row.get("strike") == expected


@pytest.mark.parametrize(
    "book",
    [
        "strike,T\n380000,0.4\n420000,0.4\n",
        "strike,T\n0.95,0.4\n1.05,0.4\n",
        "strike,T\n95%,0.4\n105%,0.4\n",
        "moneyness,T\n95,0.4\n105,0.4\n",
        "moneyness (%),T\n95,0.4\n105,0.4\n",
        "symbol,strike\nXYZ270521P00380000,38000\nXYZ270521P00420000,42000\n",
        "symbol,T\nXYZ270521P00380000,146\nXYZ270521P00420000,146\n",
        "strike,T,expiry_date\n380,4.8,2027-05-21\n420,4.8,2027-05-21\n",
    ],
)
def test_following_the_hint_gives_the_plain_book(batch, book):
    flags = "--spot 400 --payoff put --valuation-date 2026-12-26 --tol 0.1"
    plain, _ = batch("strike,T\n380,0.4\n420,0.4\n", flags)
    rows, said = batch(book, flags)
    assert all(row["status"] != "ok" for row in rows) and offered(said)
    for way in set(offered(said)):
        rows, _ = batch(book, f"{flags} {way}")
        assert [(row["price"], row["status"]) for row in rows] == [(row["price"], "ok") for row in plain], way


def test_a_cell_with_its_own_unit_takes_no_factor(batch):
    rows, _ = batch(
        "strike,T,rate\n100,6,5\n100,6m,5\n100,6,5%\n", "--spot 100 --payoff put --unit T=1/12 --unit r=0.01"
    )
    assert ["needs a plain number" in row["status"] for row in rows] == [False, True, True]
    assert rows[0]["price"] == batch("strike,T,rate\n100,0.5,0.05\n", "--spot 100 --payoff put")[0][0]["price"]


@pytest.mark.parametrize(
    "flags, typed",
    [
        ("--maturity 18.06.2026 --valuation-date 'Dec 20, 2026'", ["'18.06.2026' (2026-06-18)", "'Dec 20, 2026'"]),
        ("--maturity 46556", ["'46556' (2027-06-18)"]),
        ("--maturity '18-Jun-27 or so'", ["'18-Jun-27 or so'"]),
        (
            "--maturity 6/18/27 --valuation-date 2026-12-20 --exercise B --exercise-times 3m,7/16/27",
            ["'7/16/27'", "'6/18/27'"],
        ),
        ("--maturity 2027-06-18 --valuation-date 2026-12-20 --rate [[19.03.2027,0.1]]", ["'19.03.2027'", "2027-06-18"]),
    ],
)
def test_a_message_shows_a_date_as_typed(hoadi, flags, typed):
    said = hoadi("price", *shlex.split(f"{MODEL} --spot 100 --strike 100 --payoff put {flags}")).stderr
    assert all(text in said for text in typed), said


def test_a_rows_status_shows_its_date_as_typed(tmp_path):
    (row,) = understood(tmp_path / "book.csv", "symbol\nXYZ 13/06/2026 100 P\n", valuation_date="2026-12-20")
    assert "'XYZ 13/06/2026 100 P' (2026-06-13)" in row["error"]
