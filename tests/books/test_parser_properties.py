"""Whatever they are given, the parsers end in a value or an InputError, and what is written well reads back."""

import io
import random
import zipfile
from contextlib import suppress
from datetime import date, timedelta

import openpyxl
from book_reading import understood
from test_downloads import LAYOUTS

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.symbols import parse_symbol
from hoadi_petsc.inputs.values import parse_value
from hoadi_petsc.text.dates import Calendar
from hoadi_petsc.text.numerals import parse_number

PIECES = [
    *"0123456789" * 2, *".,;:-+/ eE%'\"[]()#=|\t\n_$²٣−ſİ\x00", "2027", "06", "18", "Jun", "Mär", "d", "m", "y", "365",
    "1e308", "9" * 25, "nan", "NA", "T16:00", "XYZ", "C", "call", "2027-06-18", "01/02/27", "0000-01-01", "9999-12-31",
]  # fmt: skip
HEADERS = [
    "strike",
    "T",
    "days",
    "type",
    "rho",
    "theta",
    "sigma",
    "forward",
    "Delta",
    "Bid",
    "Calls",
    "Puts",
    "expiry",
    "symbol",
    "is_call",
    "quote_date",
    "kappa",
]


def scrambled(draw, most=7):
    return "".join(draw.choices(PIECES, k=draw.randint(1, most)))


def test_numbers_dates_and_symbols():
    draw, values = random.Random(1), 0
    for _ in range(3000):
        text, comma = scrambled(draw), draw.random() < 0.5
        for name in ("strike", "maturity", "valuation_date", "exercise_times", "kappa"):
            with suppress(InputError):
                values += parse_value(name, text, comma, draw.choice([None, True, False])) is not None
        with suppress(InputError):
            Calendar.of("2026-12-20", "act/act").years("maturity", text[:8])
        with suppress(InputError):
            parse_symbol(f"XYZ{draw.choice(' -_')}{text} 100 C")
    assert values > 500


def test_what_is_written_reads_back():
    draw = random.Random(2)
    for _ in range(300):
        number = round(draw.uniform(-1, 1) * 10 ** draw.randint(0, 7), 2)
        english = f"{number:,.2f}"
        assert parse_number("rate", english) == number
        assert parse_number("rate", english.translate(str.maketrans(",.", ".,")), decimal_comma=True) == number
        day = date(2000, 1, 1) + timedelta(draw.randrange(25_000))
        for form in ("%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d-%b-%y", "%d%b%Y", "%a %b %d %Y", "%B %d, %Y", "%d/%m/%y"):
            assert parse_value("maturity", day.strftime(form), day_first=True) == day
        assert parse_value("maturity", day.strftime("%m/%d/%Y"), day_first=False) == day


def test_tables(tmp_path):
    draw, rows = random.Random(3), 0
    for _ in range(150):
        text = draw.choice(list(LAYOUTS.values()))[1]
        if draw.random() < 0.6:
            headers = draw.choices(HEADERS, k=draw.randint(1, 4))
            lines = [headers, *([scrambled(draw, 2) for _ in headers] for _ in range(3))]
            text = "\n".join(map(draw.choice(",;\t").join, lines))
        for _ in range(draw.randrange(3)):
            place = draw.randrange(len(text))
            text = text[:place] + scrambled(draw, 2) + text[place + draw.randrange(9) :]
        flags = draw.choice([{}, {"payoff": "put", "strike": 100, "maturity": 1}])
        with suppress(InputError):
            rows += len(understood(tmp_path / "book.csv", text, valuation_date="2026-12-20", **flags))
    assert rows > 50


def test_damaged_workbooks(tmp_path):
    draw, workbook, whole, refused = random.Random(4), openpyxl.Workbook(), io.BytesIO(), 0
    for row in (["payoff", "strike", "expiry"], ["put", 100, date(2027, 6, 18)]):
        workbook.active.append(row)
    workbook.save(whole)
    parts = {name: zipfile.ZipFile(whole).read(name) for name in zipfile.ZipFile(whole).namelist()}
    for damaged in [*parts] * 3:
        with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
            for name, data in parts.items():
                place = draw.randrange(len(data))
                archive.writestr(
                    name, data[:place] + scrambled(draw).encode() + data[place + 5 :] if name == damaged else data
                )
        try:
            understood(tmp_path / "book.xlsx", valuation_date="2026-12-20")
        except InputError:
            refused += 1
    assert 0 < refused < 3 * len(parts)
