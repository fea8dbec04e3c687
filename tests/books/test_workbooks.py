"""Workbooks as spreadsheets and programs save them, and the workbook that is written back."""

import re
import zipfile
from datetime import date, datetime

import openpyxl
import pytest
from book_reading import FLAGS, column, understood
from openpyxl.worksheet.formula import ArrayFormula

from hoadi_petsc.books.book import read_book
from hoadi_petsc.cli.batch import BatchOutput
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import workbook as workbook_module
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.solver.sharing import Quote
from hoadi_petsc.surface.greeks import Greeks

SHEET = "xl/worksheets/sheet1.xml"
COARSE = [f"--{name}={value}" for name, value in FLAGS.items()] + ["--grid=16x8", "--valuation-date=2026-12-20"]


@pytest.fixture
def save(tmp_path):
    def write(*rows, change=lambda workbook: None, patches=()):
        """`patches` are (member, pattern, replacement), for what openpyxl would not write."""
        workbook, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
        for row in rows:
            workbook.active.append(row)
        change(workbook)
        workbook.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        for name, pattern, replacement in patches:
            parts[name], count = re.subn(pattern, replacement, parts[name])
            assert count
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in parts.items():
                archive.writestr(name, text)
        return path

    return write


def test_typed_cells_titles_gaps_and_merged_cells(save):
    def change(workbook):
        workbook.active["E4"].number_format = "0.0%"
        workbook.active.merge_cells("D4:D5")

    rows = [["My book"], [], [None, "Type", "Strike", "Expiry", "Rate (%)", "American"]]
    rows += [
        [None, "P", 101.125, datetime(2027, 6, 18), 0.035, True],
        [None, "C", "99,5", None, 4],
        [],
        [None, "Total"],
    ]
    path = save(*rows, change=change, patches=[(SHEET, 'dimension ref="[^"]*"', 'dimension ref="A1"')])
    first, second = understood(path, valuation_date="2026-12-20", columns={"rate": "Rate (%)"})
    names = ("payoff", "strike", "maturity", "rate", "exercise")
    assert [first[name] for name in names] == ["put", 101.125, 180 / 365, 0.035, "american"]
    assert [second[name] for name in names] == ["call", 99.5, 180 / 365, 0.04, "european"]


def test_dates_counted_from_1904(save):
    def change(workbook):
        workbook.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904

    path = save(["type", "strike", "expiry"], ["P", 100, date(2027, 6, 18)], change=change)
    assert understood(path, valuation_date="2026-12-20")[0]["maturity"] == 180 / 365


@pytest.mark.parametrize(
    "stored, expected",
    [
        ("><f>B2</f><v>0.03</v>", 0.03),
        (' t="str"><f>B2</f><v></v>', 0),
        ("><f>B2</f>", "formula"),
        ("><f>B2</f><v>0</v>", "formula"),
    ],
)
def test_a_formula_counts_only_if_it_was_calculated(save, stored, expected):
    path = save(
        ["type", "strike", "rate"], ["P", 100, 7], patches=[(SHEET, '<c r="C2".*?</c>', f'<c r="C2"{stored}</c>')]
    )
    (rate,) = column(understood(path, maturity=1), "rate")
    assert expected in rate if expected == "formula" else rate == expected


def test_the_sheet_with_options_is_found_and_two_are_refused(save):
    def adding(*titles):
        def change(workbook):
            for strike, title in enumerate(titles, 90):
                sheet = workbook.create_sheet(title)
                sheet.append(["type", "strike"])
                sheet.append(["P", strike])

        return save(["Read me first"], change=change)

    assert column(understood(adding("June"), maturity=1), "strike") == [90]
    with pytest.raises(InputError, match="several sheets. Give --sheet and one of: 'June', 'July'"):
        understood(adding("June", "July"), maturity=1)
    assert column(understood(adding("June", "July"), maturity=1, sheet="july"), "strike") == [91]


def test_the_unpacked_size_is_limited(save, monkeypatch):
    monkeypatch.setattr(workbook_module, "MAX_UNPACKED_BYTES", 10**6)
    path = save(["strike"], [100], patches=[(SHEET, "<sheetData>", " " * 10**6 + "<sheetData>")])
    assert path.stat().st_size < 10**4
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read_book(path)


def test_text_stays_text_and_numbers_are_numbers(hoadi, tmp_path):
    (tmp_path / "book.csv").write_text(
        "id,code,type,strike,expiry,bid\n007,=1+1,P,100,2027-06-18,5.30\n1E5,#N/A,C,99.5,1y,NA\n"
    )
    assert hoadi("batch", tmp_path / "book.csv", *COARSE, "--out", tmp_path / "out.xlsx").returncode == 0
    header, first, second = openpyxl.load_workbook(tmp_path / "out.xlsx").active.rows
    assert [cell.value for cell in first[:6]] == ["007", "=1+1", "P", 100, "2027-06-18", 5.3]
    assert {cell.data_type for row in (first, second) for cell in row[:3]} == {"s"}
    assert (header[6].value, first[6].value) == ("price", pytest.approx(5.42, abs=0.1))
    again = [understood(tmp_path / name, valuation_date="2026-12-20") for name in ("book.csv", "out.xlsx")]
    assert again[0] == again[1]


def test_a_workbook_keeps_its_types_and_can_be_resumed(save, tmp_path):
    rows = [
        ["id", "type", "strike", "expiry"],
        ["12", "P", 100 / 3 * 2.9, date(2027, 6, 18)],
        [12, "C", 99, date(2027, 6, 18)],
    ]
    path, out = save(*rows), tmp_path / "out.xlsx"
    flags = FLAGS | {"valuation_date": date(2026, 12, 20), "grid": (16, 8)}

    def opened():
        return BatchOutput(read_book(path, ReadSettings(flags)), str(out), flags)

    opened().enter({0: Quote(4.0, None, None, Greeks(*[0.5] * 6))})
    resumed = opened()
    resumed.keep_earlier_rows()
    assert (resumed.pending(), resumed.run.results[0]["price"]) == ([1], 4.0)
    _, first, second = openpyxl.load_workbook(out).active.values
    assert (first[0], second[0], first[3]) == ("12", 12, datetime(2027, 6, 18))
    path = save(*rows[:2], [12, "C", 98, date(2027, 6, 18)])
    with pytest.raises(InputError, match="not the output of this book"):
        opened().keep_earlier_rows()


def formatted(save, header, value, number_format):
    def change(workbook):
        workbook.active["B2"].number_format = number_format

    return save(["type", header], ["P", value], change=change)


@pytest.mark.parametrize(
    "name, value, number_format, expected",
    [
        ("dividend", 0.5, '0.00"%"', 0.005),
        ("dividend", 0.5, r"0.00\ \%", 0.005),
        ("dividend", -0.5, '0.00%;[Red]-0.00"%"', -0.005),
        ("dividend", 0.005, "0.00%", 0.005),
        ("dividend", 50, '0" bp"', 0.005),
        ("dividend", 5, '0"‰"', "must be a number"),
        ("dividend", 0.5, '[>1]0"%";0%', "must be a number"),
        ("strike", 95, "0.0_%", 95),
        ("strike", 95, '#,##0.00 "DKK"', 95),
        ("strike", 95, '"HK$"#,##0.00', 95),
        ("strike", 95, r"#,##0.00\ [$Kč-405]", 95),
        ("strike", 950, '0.00,"k"', 950),
        ("strike", 95, '0"k"', "must be a number"),
        ("strike", 95000, "#,##0,", "must be a number"),
        ("maturity", 6, '0"M"', 0.5),
        ("maturity", 73, '0" days"', 0.2),
        ("days", 73, '0" days"', 0.2),
    ],
)
def test_a_cell_means_what_it_shows(save, name, value, number_format, expected):
    given = {
        term: 100 if term == "strike" else 1
        for term in ("strike", "maturity")
        if term != name.replace("days", "maturity")
    }
    (found,) = column(
        understood(formatted(save, name, value, number_format), **given), name.replace("days", "maturity")
    )
    assert expected in found if isinstance(expected, str) else found == expected


def test_a_literal_per_cent_sign_is_priced_and_written_back_as_shown(hoadi, save, tmp_path):
    flags = [f"--{name}={value}" for name, value in FLAGS.items()] + ["--rate=0.05", "--strike=100", "--maturity=1"]
    hoadi("batch", formatted(save, "dividend", 0.5, '0.00"%"'), *flags, "--tol=1e-3", "--out", tmp_path / "out.xlsx")
    _, dividend, price, *_ = openpyxl.load_workbook(tmp_path / "out.xlsx").active[2]
    assert (dividend.value, dividend.number_format, price.value) == (0.005, "0.0%", pytest.approx(5.9372, abs=1.05e-3))


@pytest.mark.parametrize(
    "area, faulty", [("C2:C4", [1, 1, 1, 0, 0]), ("C2", [1, 1, 1, 0, 0]), ("C2:C3", [1, 1, 0, 0, 0])]
)
def test_an_array_formula_that_was_never_calculated_fails_in_each_row(save, area, faulty):
    def change(workbook):
        workbook.active["C2"] = ArrayFormula(area, "=B2:B4*1.2")

    rows = [["C", 100], ["C", 105], ["C", 110], ["C", 115, 150], ["C", 120]]
    found = understood(save(["type", "strike", "upper_barrier"], *rows, change=change), maturity=1)
    assert ["formula" in row.get("error", "") for row in found] == faulty


def test_formulas_without_values_hide_no_column(save):
    assert "formula" in understood(save(["type", "strike", "zero_rate"], ["P", 100, "=A9"]), maturity=1)[0]["error"]
    with pytest.raises(InputError, match="a header is the formula"):
        understood(save(["type", "strike", "=A9"], ["P", 100, 0.05]), maturity=1)


@pytest.mark.parametrize("header", ["expiry", "Expiration"])
def test_a_bare_day_number_is_refused_where_days_count_from_1904(save, header):
    def change(workbook):
        workbook.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904

    (row,) = understood(save(["type", "strike", header], ["P", 100, 46556], change=change), valuation_date="2026-12-20")
    assert "1904. Format it as a date" in row["error"]


def test_hidden_rows_are_noted(save):
    def change(workbook):
        workbook.active.row_dimensions[3].hidden = True

    book = read_book(save(["strike"], [90], [100], [110], change=change))
    assert len(book.rows) == 3 and "hidden rows are read like the others: line 3." in book.notes[0]
