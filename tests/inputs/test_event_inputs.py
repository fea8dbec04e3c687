"""How dividends, barrier dates, exercise_from, jumps and leverage are written, and what is refused."""

import csv
import io
import json

import pytest
from support import PAPER, parts, price, problem

import hoadi_petsc as hp
from hoadi_petsc.books.book import read_book
from hoadi_petsc.books.run import BookRun, OutFile
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.problem.leverage import read_leverage

TABLE = hp.Leverage([50, 100, 200], [1.25, 1, 0.75])
BY_TIME = hp.Leverage([50, 200], [[1.5, 1], [2, 0.5]], [0.25, 1])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"cash_dividends": [[0, 1]]}, "must come after today"),
        ({"cash_dividends": [0.2, 1]}, r"must look like \[time, amount\]"),
        ({"cash_dividends": [[0.2, -1]]}, "cannot be negative"),
        ({"cash_dividends": [[0.2, 1]], "forward": 101}, "forward is not supported beside"),
        ({"proportional_dividends": [[0.2, 3]]}, "3 % is 0.03"),
        ({"barrier_times": [0.2]}, "need a barrier"),
        ({"barrier_times": [0.7], "lower_barrier": 80}, "barrier_times holds 0.7, which is past the maturity"),
        ({"barrier_times": [0, 0.2], "lower_barrier": 80}, "above zero"),
        ({"exercise_from": 0.2}, "Set exercise to american"),
        ({"exercise_from": 0.7, "exercise": "american"}, "past the maturity"),
        ({"jump_intensity": 1, "jump_mean": 0.1}, "need jump_std"),
        ({"jump_std": 0.1}, "need jump_intensity and jump_mean"),
        ({"jump_intensity": 90, "jump_mean": 0, "jump_std": 0.1, "grid": (20, 10), "steps": 9}, "steps or more"),
        ({"leverage": 1.5}, "must be a Leverage"),
        ({"leverage": "absent.csv"}, "does not exist"),
        ({"leverage": BY_TIME, "maturity": 2}, "too short"),
    ],
)
def test_bad_terms_are_refused(changes, message):
    with pytest.raises(hp.InputError, match=message):
        price(**changes)


@pytest.mark.parametrize(
    "table, message",
    [
        (([100, 90], [1, 1]), "must rise"),
        (([90, 100], [1, 0]), "above zero"),
        (([100], [1]), "too short"),
        (([90, 100], [1, 1, 1]), "2 spots but 3 values"),
        (([90, 100], [[1, 1]], [0.5, 1]), "a row for each of its 2 times"),
        (([90, 100], [[1, 1], [1, 2]], [1, 0.5]), "times must rise"),
        (([50, 100, 100.1, 200], [1, 1, 2, 2]), "swings"),
    ],
)
def test_bad_leverage_tables_are_refused(table, message):
    with pytest.raises(hp.InputError, match=message):
        hp.Leverage(*table)


def test_dividends_above_the_spot_get_a_warning():
    with pytest.warns(UserWarning, match="more than the spot"):
        assert hp.price(*parts(problem(cash_dividends=[[0.2, 900]]))).implied_vol is None


@pytest.mark.parametrize(
    "text, expected",
    [
        ("spot,leverage\n50,1.25\n100,1\n200,0.75\n", TABLE),
        ("\ufeffFitted today\r\nLeverage;Spot\r\n1,25;50\r\n\r\n1;100\r\n0,75;200\r\n", TABLE),
        ("time,spot,leverage\n3m,50,1.5\n1,50,2\n3m,200,1\n1,200,0.5\n", BY_TIME),
        ("spot,leverage,when\n50,1,1\n200,1,1\n", "has the column 'when'"),
        ("spot,leverage\n50,1,25\n200,1\n", "line 2 has 3 cells"),
        ("spot,leverage\n50,x\n200,1\n", "line 2: leverage"),
        ("spot,leverage\n#N/A,1\n50,1\n200,1\n", "line 2: spot"),
        ("spot,leverage\n", "too short"),
        ("spot,leverage\n200,1\n50,1\n", "must rise"),
    ],
)
def test_leverage_files(text, expected, tmp_path):
    (path := tmp_path / "leverage.csv").write_bytes(text.encode())
    if isinstance(expected, str):
        with pytest.raises(hp.InputError, match=expected):
            read_leverage(path)
    else:
        assert read_leverage(path) == expected


def test_a_case_file_finds_its_leverage_beside_itself(tmp_path):
    (tmp_path / "table.csv").write_text("spot,leverage\n50,1.25\n100,1\n200,0.75\n")
    (tmp_path / "case.toml").write_text("leverage = table.csv\nproportional_dividends = [[3m, 2%]]\n")
    assert read_case(tmp_path / "case.toml") == {"leverage": TABLE, "proportional_dividends": [[0.25, 0.02]]}


def test_flags_take_dates_and_the_new_keys_come_last(hoadi):
    flags = "--valuation-date 2027-01-01 --cash-dividends [[2027-03-15,2]] --exercise american --grid 20x10"
    flags += " --exercise-from 2026-12-01 --upper-barrier 120 --barrier-times 2027-03-15,146d"
    terms = json.loads(hoadi("price", PAPER, "--json", *flags.split()).stdout)["problem"]
    assert list(terms.items())[-3:] == [
        ("cash_dividends", [[0.2, 2]]),
        ("barrier_times", [0.2, 0.4]),
        ("exercise_from", 0),
    ]


def test_a_book_reads_the_new_columns(hoadi, tmp_path):
    (table := tmp_path / "table.csv").write_text("spot,leverage\n50,1.25\n100,1\n200,0.75\n")
    lines = ["strike,cash_dividends,leverage", '100,"[[2027-03-15, 2]]",', f"100,,{table}", "100,,3.5"]
    (book := tmp_path / "book.csv").write_text("\n".join(lines))
    flags = "--v0 0.1 --kappa 2 --theta 0.1 --xi 0.1 --rho -0.5 --spot 100 --rate 0.05 --maturity 0.5 --payoff put"
    output = hoadi("batch", book, *flags.split(), "--valuation-date", "2027-01-01", "--out", tmp_path / "out.csv")
    paying, levered, other = csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text()))
    assert float(paying["price"]) == pytest.approx(price(cash_dividends=[[0.2, 2]]).price), output
    assert float(levered["price"]) == pytest.approx(price(leverage=TABLE).price)
    assert "--ignore" in other["status"]


def test_a_book_is_not_resumed_with_a_changed_leverage_table(tmp_path):
    table, book, out = (tmp_path / name for name in ("table.csv", "book.csv", "out.csv"))
    flags = problem().to_dict()
    book.write_text(f"strike,leverage\n90,{table}\n100,\n")

    def opened(lowest):
        table.write_text(f"spot,leverage\n50,{lowest}\n200,0.75\n")
        return OutFile(BookRun(read_book(str(book), ReadSettings(flags)), flags), str(out), {})

    opened(1.25).save()
    opened(1.25).keep_earlier_rows()
    with pytest.raises(hp.InputError, match="other flags or leverage tables"):
        opened(1.3).keep_earlier_rows()


def test_a_column_of_gearings_is_not_taken_for_leverage_tables():
    rows, case = {"strike": [95, 105], "maturity": 0.5, "payoff": "put"}, problem()
    plain = hp.price_book(rows, model=case.model, market=case.market)
    with pytest.warns(UserWarning, match="--ignore leverage"):
        geared = hp.price_book(rows | {"leverage": [7.5, 12]}, model=case.model, market=case.market)
    assert list(geared["price"]) == list(plain["price"]) and list(geared["leverage"]) == [7.5, 12]


def test_a_book_finds_a_leverage_table_in_its_own_folder(tmp_path):
    (tmp_path / "skew.csv").write_text("spot,leverage\n50,1.5\n200,0.5\n")
    (tmp_path / "book.csv").write_text("strike,leverage\n100,skew.csv\n")
    book = read_book(tmp_path / "book.csv", ReadSettings(problem().to_dict()))
    assert book.rows[0].values["leverage"] == hp.Leverage([50, 200], [1.5, 0.5])
