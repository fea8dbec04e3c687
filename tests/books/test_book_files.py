"""Books as spreadsheets save them, and the CSV that is written back."""

import csv
import io
import pickle
from pathlib import Path

import numpy as np
import pytest

from hoadi_petsc.books.book import read_book
from hoadi_petsc.books.columns import RESULT_COLUMNS
from hoadi_petsc.books.output import format_header, format_row
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.text import tables

ROOT = Path(__file__).parents[2]
CLEAN = "id,payoff,strike,maturity,rate\nZürich,put,100,1.125,0.05\nb,call,1250.5,2,-0.001\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = [
    {"payoff": "put", "strike": 100, "maturity": 1.125, "rate": 0.05},
    {"payoff": "call", "strike": 1250.5, "maturity": 2, "rate": -0.001},
]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        path = tmp_path / "book.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_book(path)

    return write_and_read


def written(book, **results):
    rows = (format_row(book, row, {"status": row.fault or "ok"} | results) for row in book.rows)
    return format_header(book) + "".join(rows)


def cells_of(text):
    return list(csv.reader(io.StringIO(text, newline="")))


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\r\n" + GERMAN,
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "title": 'Rates, "March\n,,,,\n\n' + CLEAN.replace("\nb", "\n,,,,\n\nb"),
    "comments": "# payoff,strike,maturity,rate,spot\n" + CLEAN.replace("\nb", "\n# calls, too\nb"),
    "header after a hash": "# " + CLEAN,
    "repeated header": CLEAN.replace("\nb", "\n\ufeffid,payoff,strike,maturity,rate\nb"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in rows": CLEAN.replace("\n", ",\n").replace("rate,", "rate"),
    "trailing separator in header": CLEAN.replace("rate", "rate,"),
    "typed": 'id, Type, K , T (years), R\nZürich, P, "100", 1.125, 5%\nb, C, "1,250.5", 2\xa0, \u22121e-3',
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_alike_and_so_does_their_output(read, form):
    book = read(SAVED[form])
    for each in (book, read(written(book, price=1.5))):
        assert [(row.values, row.fault) for row in each.rows] == [(values, None) for values in VALUES]
        assert [row.cells[0] for row in each.rows] == ["Zürich", "b"]


def test_notes_and_lines(read):
    book = read("Müller\ndesk;K;sigma\n\nx;100;0,3\n".encode("cp1252"))
    assert (book.columns, book.rows[0].line) == (["desk", "K", "sigma"], 4)
    notes = "\n".join(book.notes)
    for expected in ("Windows-1252", "'K' as strike, 'sigma' as xi", "pricing: desk.", "commas", "line 1."):
        assert expected in notes


def test_references_are_a_book():
    path = ROOT / "tests" / "data" / "references.csv"
    book = pickle.loads(pickle.dumps(read_book(path)))
    assert [book.columns, *(row.cells for row in book.rows)] == cells_of(path.read_text("utf-8"))
    assert book.notes == ["copied to the output, and not used in pricing: id, reference, reference_tol, source."]
    assert [row.fault for row in book.rows if row.fault] == []
    problems = {row.cells[0]: Problem.from_dict(row.values) for row in book.rows}
    assert problems["fang-oosterlee-bermudan-N20-90"].option.exercise_times[:2] == (0.0125, 0.025)
    assert problems["kaiserslautern-10"].option.upper_barrier == 150


def test_example_book():
    problems = [Problem.from_dict(row.values) for row in read_book(ROOT / "examples" / "book.csv").rows]
    assert [problem.option.is_path_dependent for problem in problems] == [False] * 3 + [True, True, False]


@pytest.mark.parametrize(
    ("column", "meant"),
    [
        *[(slip, "rate") for slip in ("rte", "raet", "rates", "Rate (%)", "r %", "rate_bps", "market rate")],
        *[(slip, "dividend") for slip in ("divident", "dividend_rate", "yield")],
        *[(slip, "lower_barrier") for slip in ("barrier", "lower_barier", "barrier_level", "H")],
        *[(slip, "exercise") for slip in ("excercise", "is_bermudan")],
        ("kapa", "kappa"),
        ("lamda0", "lambda0"),
        ("vo", "v0"),
        ("modle", "model"),
        ("strke_price", "strike"),
        ("maturity (hours)", "maturity"),
        ("foward", "forward"),
    ],
)
def test_misspelt_column(read, column, meant):
    with pytest.raises(InputError, match=f"book.csv, line 1: unknown column .* Did you mean '{meant}'"):
        read(f"spot,{column}\n100,1\n")
    assert read(f"spot,note_{column}\n100,1\n").rows[0].values == {"spot": 100}


def test_innocent_columns(read):
    columns = (
        "id,date,note,notes,desk,trade,source,state,book,trader,ticker,name,quantity,qty,notional,currency,"
        "side,bid,ask,mid,pv,row,comment,underlying,counterparty,portfolio,strategy,maturity_date,order_id,"
        "model_price,implied_vol,open_interest,fx_rate,trade_type,rating,time,sector,stock,size,cost,volume,"
        "expiry_date,client_type,label,case,scenario,group,region,market,index,symbol,premium,position"
    )
    book = read(f"spot,{columns}\n100{',x' * len(columns.split(','))}\n")
    assert book.rows[0].values == {"spot": 100}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("strike,Strike\n1,2\n", "line 1: the columns 'strike' and 'Strike' both give strike"),
        ("xi,sigma\n1,2\n", "both give xi"),
        ("put,100,1\ncall,100,1\n", "no header"),
        ("payoff strike maturity\nput 100 1\n", "no header"),
        ("payoff,strike\n", "no rows"),
        ("sep=;\n;;\n", "no cell filled"),
        ("rate,5%\npayoff,strike\nput,100\n", "line 1: rate is given as '5%' above the header"),
        ("spot,strike\n1,2\nstrike,spot\n3,4\n", "line 3.*second header"),
        ("spot,strike\n1,2\nspot,strike,rate\n3,4,0\n", "line 1.*second header"),
        ('id,strike\na,1\n"b,2\nc,3\n', "line 3: a quote"),
        ('spot,strike,note\n1,2,"\n3,4,"\n', "line 2: a quote"),
        (b"PK\x03\x04", "Save it as CSV"),
        pytest.param("strike\n" + "1\n" * (tables.MAX_ROWS + 1), "limit of 100,000 rows", id="rows"),
        pytest.param("strike\n" + "\n" * tables.MAX_LINES, "limit of 2,000,000 lines", id="lines"),
        pytest.param("strike" + ",x" * tables.MAX_COLUMNS + "\n1\n", "limit is 1,000", id="columns"),
        pytest.param("strike" + ",x" * 999 + "\n1" * 10_001, "limit of 10,000,000 cells", id="cells"),
        pytest.param("strike\n" + "1" * (tables.MAX_LINE_LENGTH + 1), "line 2 is longer", id="length"),
    ],
)
def test_refused_book(read, content, cause):
    with pytest.raises(InputError, match=f"book.csv.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("put,abc,0.05,", "strike must be a number, but is 'abc'"),
        ("put,100,#N/A,", "rate must be a number"),
        ("put,100", "there are 2, not 4"),
        ("put,100,0,05,", "there are 5, not 4"),
        ("put,1,250,0.05,x", "'x' left over"),
        ('put,"1,250",0.05,', "ambiguous"),
    ],
)
def test_bad_row_leaves_the_others_and_stays_bad_in_the_output(read, line, cause):
    book = read(f"payoff,strike,rate,note\ncall,90,0.05,\n{line}\ncall,110,,\n")
    assert cause in book.rows[1].fault
    assert len(book.rows[1].cells) == 4
    again = read(written(book))
    assert [row.fault is None for row in again.rows] == [True, False, True]
    assert again.rows[2].values == {"payoff": "call", "strike": 110}


@pytest.mark.parametrize(
    ("cell", "beside", "expected"),
    [
        ("1,234", "0,05", 1.234),
        ("1.234", "0.05", 1.234),
        ("1.234", "0,05", None),
        ("1,234", "0.05", None),
        ("1,234", "0", None),
        ("1.234", "0", None),
    ],
)
def test_other_numbers_settle_the_decimal_mark(read, cell, beside, expected):
    book = read(f"strike;rate\n{cell};{beside}\n")
    assert book.rows[0].values.get("strike") == expected
    for row in (book.rows[0], read(written(book)).rows[0]):
        assert (row.fault is None) == (expected is not None)


def test_unreadable_cell_does_not_settle_the_decimal_mark(read):
    assert read('strike\n1.125\n"1.20.0,5"\n').rows[0].values == {"strike": 1.125}


def test_unquoted_decimal_comma_is_not_a_trailing_separator(read):
    assert "do not line up" in read("strike,rate,note\n100,0,05,\n").rows[0].fault


def test_ids_that_look_like_comments_or_names(read):
    book = read("id,side,strike\n#1,S,90\n#b,S,100\nK,T,110\n")
    assert [row.values["strike"] for row in book.rows] == [90, 100, 110]


def test_unnamed_columns_pass_through(read):
    book = read(',strike,,\n0,90,"two\r\nlines",\n1,100,,\n')
    assert [row[:4] for row in cells_of(written(book))] == [
        ["", "strike", "", "price"],
        ["0", "90", "two\r\nlines", ""],
        ["1", "100", "", ""],
    ]


def test_longest_list_of_exercise_times(read):
    times = [index / 10_001 for index in range(1, 10_001)]
    book = read(f"strike,exercise_times\n100,{' '.join(map(repr, times))}\n")
    assert book.rows[0].values["exercise_times"] == times


def test_results(read):
    book = read("id;K\na, b;100\n")
    results = {"price": np.float64(0.1) + 0.2, "error": None, "delta": -1e-7, "status": "ok"}
    assert format_header(book) == "id,K,price,error,delta,gamma,time_decay,vega,vanna,volga,status,model_vol\n"
    assert format_row(book, book.rows[0], results) == '"a, b",100,0.30000000000000004,,-1e-07,,,,,,ok,\n'


@pytest.mark.parametrize("text", ["=1+1", " =1+1", "+A1", "-1+1", "@SUM(A1)", "-0.5+A1"])
def test_formulas_stay_text(read, text):
    book = read(f"rho,{text},note\n-0.5,{text},-1e-3\n")
    header, row = cells_of(written(book, status=text))
    assert (header[1], row[1], row[-2]) == ("'" + text,) * 3
    assert (row[0], row[2]) == ("-0.5", "-1e-3")


def test_decimal_commas_are_written_as_points(read):
    book = read("spot;rate;kappa;exercise_times;x_range;note\n1.234,5;5,5%;[[0,5 2] [2 1,5]];1,5;-1,5 2;1,5\n")
    output = written(book)
    assert cells_of(output)[1][:6] == ["1234.5", "5.5%", "[[0.5 2] [2 1.5]]", "1.5", "'-1.5 2", "1,5"]
    assert read(output).rows[0].values == book.rows[0].values


def test_earlier_results_are_kept_under_other_names(read):
    first = written(read("strike\n100\n"), price=1.0)
    third = written(read(written(read(first), price=2.0)), price=3.0)
    header, row = cells_of(third)
    assert len(set(header)) == len(header) == 1 + 3 * len(RESULT_COLUMNS)
    by_name = dict(zip(header, row))
    assert [by_name[name] for name in ("input_price", "input_2_price", "price")] == ["1.0", "2.0", "3.0"]
