"""A matrix of volatilities is a file of quotes, and quotes by delta are not."""

import openpyxl
import pandas as pd
import pytest
from hints import offered, quotes, refusal, settings
from support import DATA

from hoadi_petsc.inputs.frames import table_of
from hoadi_petsc.quotes.markets import forward_of
from hoadi_petsc.quotes.reading import read_quotes

VOLS = [[0.24, 0.21, 0.19], [0.235, 0.215, 0.195], [0.23, 0.22, 0.205]]


def cells(found):
    return sorted((round(each.option.maturity, 9), each.option.strike, round(each.vol, 9)) for each in found.used)


def expected(times=(0.25, 0.5, 1), strikes=(360, 400, 440)):
    return [(round(time, 9), strike, vol) for time, row in zip(times, VOLS) for strike, vol in zip(strikes, row)]


@pytest.fixture
def matrix(tmp_path):
    def write(corner, times, strikes, is_turned=False, title="", mark=",", values=VOLS):
        rows = [[corner, *strikes.split()], *([time, *row] for time, row in zip(times.split(), values))]
        text = "\n".join(mark.join(map(str, row)) for row in (zip(*rows) if is_turned else rows))
        (tmp_path / "matrix.csv").write_text(title + (text.replace(".", ",") if mark == ";" else text))
        return tmp_path / "matrix.csv"

    return write


def test_two_small_files():
    strikes, days = (90, 100, 110), [90 / 365, 181 / 365, 363 / 365]
    assert cells(quotes(DATA / "misread" / "matrix.csv", "--spot 100")) == expected(strikes=strikes)
    dated = quotes(DATA / "misread" / "matrix-moneyness.csv", "--spot 100 --valuation-date 2026-12-26")
    assert cells(dated) == expected(days, strikes)


@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize("mark", [",", ";", "\t"])
@pytest.mark.parametrize(
    "corner, times, strikes, title",
    [
        ("", "3m 6m 1y", "360 400 440", ""),
        ("", "0.25 0.5 1", "360 400 440", ""),
        ("vol", "3M 6M 12M", "K=360 K=400 K=440", "XYZ implied volatilities\n\n"),
        ("Tenor\\Strike", "0.25 0.5 1", "90% ATM 110%", ""),
        ("moneyness", "3m 6m 1y", "0.9 1 1.1", ""),
        ("", "3m 6m 1y", "90 100 110", "Volatility by moneyness\n"),
        ("Strike (%)", "3m 6m 1y", "90 100 110", ""),
        ("months", "3 6 12", "360 400 440", ""),
    ],
)
def test_either_way_round(matrix, corner, times, strikes, title, is_turned, mark):
    assert cells(quotes(matrix(corner, times, strikes, is_turned, title, mark), "--spot 400")) == expected()


@pytest.mark.parametrize(
    "corner, times, strikes, way",
    [
        ("tenor", "3m 6m 1y", "90 100 110", "--unit strike=spot/100"),
        ("T", "0.25 0.5 1", "0.9 1 1.1", "--unit strike=spot"),
        ("tenor", "3m 6m 1y", "360000 400000 440000", "--unit strike=0.001"),
        ("", "91.25 182.5 365", "90% 100% 110%", "--column days=maturity"),
    ],
)
def test_labels_in_an_unsaid_unit(matrix, corner, times, strikes, way):
    path = matrix(corner, times, strikes)
    assert offered(refusal(quotes, path, "--spot 400")) == [way]
    assert cells(quotes(path, f"--spot 400 {way}")) == expected()


@pytest.mark.parametrize(
    "corner, times, strikes, cause",
    [
        ("tenor", "3m 6m 1y", "25DP ATM 25DC", "by delta"),
        ("tenor", "3m 6m 1y", "10d 25d 50d", "by delta"),
        ("tenor", "3m 6m 1y", "25% 50% 75%", "by delta"),
        ("tenor", "3m 6m 1y", "10% 25% 50%", "by delta"),
        ("delta", "3m 6m 1y", "0.3 0.5 0.6", "by delta"),
        ("tenor", "3m 6m 1y", "ATM 25RR 25BF", "by delta"),
        ("tenor", "3m 6m 1y", "-10% 0% 10%", "distance from the money"),
        ("tenor", "3m 6m 1y", "360 ATM 440", "ATM stands among strikes"),
        ("tenor", "3m 6m 1y", "360 360 440", "a strike twice"),
        ("tenor", "3m 6m 1y", "360 400 44o", "the label '44o'"),
        ("K/F", "3m 6m 1y", "90% 100% 110%", "needs the forward"),
        ("S/K", "3m 6m 1y", "90% 100% 110%", "spot over the strike"),
        ("tenor", "3m 6m mean", "360 400 440", "line 4: maturity must be"),
        ("", "180 270 365", "360 400 440", "either may be the strikes"),
    ],
)
def test_what_is_unclear_is_refused(matrix, corner, times, strikes, cause):
    assert cause in refusal(quotes, matrix(corner, times, strikes), "--spot 400")


def test_quotes_by_delta_in_columns(tmp_path):
    assert "quotes by delta, which must first be turned into strikes" in refusal(
        quotes, DATA / "misread" / "fx-deltas.csv"
    )
    for text in (
        "days,delta,iv\n30,25,0.2\n",
        "tenor,point,iv\n1m,25P,0.2\n",
        "tenor,ATM,25D RR,25D BF\n1m,7,-0.3,0.2\n",
    ):
        (tmp_path / "fx.csv").write_text(text)
        assert "by delta" in refusal(quotes, tmp_path / "fx.csv", "--spot 1.2")


def test_a_matrix_of_prices_is_not_taken_for_per_cent(matrix):
    path = matrix("tenor", "3m 6m 1y", "90 100 110", values=[[11.2, 4.2, 0.8], [12.6, 6.1, 2.0], [14.6, 8.8, 4.5]])
    assert offered(refusal(quotes, path, "--spot 100"))[0] == "--column price=matrix"
    assert quotes(path, "--spot 100 --column price=matrix --payoff call").used[0].price == 11.2


@pytest.mark.parametrize(
    "text",
    [
        "Spot,400\nK/F,forward,90%,100%\n3m,410,0.24,\n1y,420,0.23,0.22\nSource: our desk\n",
        "Spot,400\nK/F,3m,1y\nForward,410,420\n90%,0.24,0.23\n100%,,0.22\n",
    ],
)
def test_forwards_and_gaps(tmp_path, text):
    (tmp_path / "matrix.csv").write_text(text)
    found = quotes(tmp_path / "matrix.csv")
    assert cells(found) == [(0.25, 369, 0.24), (1, 378, 0.23), (1, 420, 0.22)] and found.left_out == {"empty": 1}
    assert forward_of(found.used[0].market, 0.25) == pytest.approx(410)


def test_a_row_with_a_gap_is_no_header_of_a_matrix(tmp_path):
    lines = (DATA / "misread" / "prices-in-coin.csv").read_text().replace("0.0086", "")
    (tmp_path / "gap.csv").write_text(lines)
    assert quotes(tmp_path / "gap.csv", "--valuation-date 2026-12-26 --unit price=spot").left_out == {"no bid": 1}


def test_per_cent_signs_in_only_some_cells(matrix):
    values = [[f"{100 * row[0]:g}%", *(f"{100 * vol:g}" for vol in row[1:])] for row in VOLS]
    assert cells(quotes(matrix("", "3m 6m 1y", "360 400 440", values=values), "--spot 400")) == expected()


def test_from_a_workbook_and_from_pandas(tmp_path):
    frame = pd.DataFrame(VOLS, index=[0.25, 0.5, 1], columns=[360, 400, 440])
    shares = frame.set_axis(pd.Index([0.9, 1, 1.1], name="moneyness"), axis=1).rename_axis("maturity")
    for each in (frame, frame.T, shares, shares.T, frame.rename_axis("T").reset_index()):
        assert cells(read_quotes(table_of(each, with_index=True), settings("--spot 400"))) == expected()
    workbook = openpyxl.Workbook()
    for row in ([], [None, None, 0.9, 1, 1.1], *([None, time, *row] for time, row in zip(("3m", "6m", "1y"), VOLS))):
        workbook.active.append(row)
    for cell in (cell for row in workbook.active["C2:E5"] for cell in row):
        cell.number_format = "0.0%"
    workbook.save(tmp_path / "matrix.xlsx")
    assert cells(quotes(tmp_path / "matrix.xlsx", "--spot 400")) == expected()
