"""benchmarks/prices.csv: its form, and a few cheap rows."""

import csv
from decimal import Decimal

import pytest
from support import ROOT

import hoadi_petsc as hp
from hoadi_petsc.books.book import read_book
from hoadi_petsc.books.columns import output_names
from hoadi_petsc.books.run import problems_of

TABLE = ROOT / "benchmarks" / "prices.csv"
ROWS = {row["id"]: row for row in csv.DictReader(TABLE.read_text().splitlines())}
MODELS = {"heston", "garch", "3/2-linear", "sqrn", "varn", "3/2-n"}
CHEAP = ["garch-put-100", "bates-put-100", "kaiserslautern-10", "rebate-down-in", "benchop-american-110"]


def test_it_covers_every_model_and_kind_of_contract():
    assert len(ROWS) == len(TABLE.read_text().splitlines()) - 1 >= 100
    for exercise in ("european", "bermudan", "american"):
        assert {row["model"] for row in ROWS.values() if row["exercise"] == exercise} == MODELS
    assert {row["model"] for row in ROWS.values() if row["upper_barrier"]} == MODELS
    for term in ("barrier_times", "cash_dividends", "proportional_dividends", "jump_intensity", "leverage"):
        assert sum(bool(row[term]) for row in ROWS.values()) >= 3, term


def test_each_price_has_the_digits_that_its_error_supports():
    for name, row in ROWS.items():
        last_digit = 10.0 ** Decimal(row["reference"]).as_tuple().exponent
        assert 3 <= round(float(row["reference_error"]) / last_digit) <= 30, name


def test_each_error_covers_the_tolerance_and_the_second_route():
    for name, row in ROWS.items():
        if row["route"] == "not confirmed":
            assert not row["route_value"] and Decimal(row["tol"]) <= Decimal(row["reference_error"]), name
            continue
        gap = abs(Decimal(row["reference"]) - Decimal(row["route_value"]))
        assert row["route"], name
        assert max(gap, Decimal(row["tol"]), Decimal(row["route_error"])) <= Decimal(row["reference_error"]), name


def test_it_reads_as_a_book_without_a_warning():
    book = read_book(TABLE)
    copied = [column for column, term in zip(book.columns, book.terms) if term is None]
    assert copied == "id reference reference_error route route_value route_error published source".split()  # noqa: SIM905
    assert output_names(book.columns) == book.columns
    problems, faults, warnings = problems_of(book, {})
    assert (len(problems), faults, warnings) == (len(ROWS), {}, {})


@pytest.mark.slow
def test_cheap_rows_come_out_again():
    book = hp.price_book([ROWS[name] for name in CHEAP])
    assert set(book["status"]) == {"ok"}
    for name, price in zip(CHEAP, book["price"], strict=True):
        assert price == pytest.approx(float(ROWS[name]["reference"]), rel=0, abs=float(ROWS[name]["reference_error"]))


def test_the_manual_quotes_the_table():
    lines = (ROOT / "docs" / "benchmark-prices.md").read_text().splitlines()
    quoted = [[cell.strip("` ") for cell in line.split("|")[1:4]] for line in lines if line.startswith("| `")]
    quoted = [cells for cells in quoted if cells[1][0].isdigit()]
    assert len(quoted) >= 20
    for name, reference, error in quoted:
        assert (reference, error) == (ROWS[name]["reference"], ROWS[name]["reference_error"])
