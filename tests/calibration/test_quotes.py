import math
from datetime import date

import numpy as np
import pytest

from hoadi_petsc import InputError, price_book
from hoadi_petsc.exact.black import black_price
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.frames import table_of
from hoadi_petsc.problem.market import Market
from hoadi_petsc.quotes.markets import forward_of
from hoadi_petsc.quotes.reading import read_quotes

STRIKES = range(80, 125, 5)


def smile(strike):
    return 0.25 - 0.2 * math.log(strike / 100)


def black(payoff, strike, maturity, rate=0.03, dividend=0.01):
    forward = 100 * math.exp((rate - dividend) * maturity)
    return math.exp(-rate * maturity) * black_price(forward, strike, smile(strike) * maturity**0.5, payoff == "call")


def chain(maturities=(0.25, 1.0), payoffs=("call", "put"), **market):
    return [
        {"payoff": payoff, "strike": strike, "maturity": maturity, "price": black(payoff, strike, maturity, **market)}
        for maturity in maturities
        for strike in STRIKES
        for payoff in payoffs
    ]


def spread(rows, name):
    """With a bid and an ask in place of this column."""
    return [
        {k: v for k, v in row.items() if k != name} | {"bid": 0.99 * row[name], "ask": 1.01 * row[name]} for row in rows
    ]


def vols(scale=1):
    return [{"strike": k, "maturity": t, "implied_vol": scale * smile(k)} for t in (0.25, 1.0) for k in STRIKES]


def read(rows, columns=None, ignore=(), **given):
    return read_quotes(table_of(rows), ReadSettings({"spot": 100.0} | given, columns or {}, ignore))


@pytest.fixture
def read_text(tmp_path):
    def read(text, columns=None, **given):
        (tmp_path / "quotes.csv").write_text(text)
        return read_quotes(tmp_path / "quotes.csv", ReadSettings(given, columns or {}))

    return read


def levels(quotes, name):
    return [getattr(quote.market, name) for quote in quotes.used]


def test_a_volatility_needs_no_payoff_and_is_taken_out_of_the_money():
    quotes = read({"strike": [100, 110], "maturity": 1, "implied_vol": [0.2, 0.3], "weight": [2, None]}, rate=0.05)
    found = [(each.option.payoff, each.vol, each.price, each.weight) for each in quotes.used]
    assert found == [("put", 0.2, None, 2), ("call", 0.3, None, 1)]


@pytest.mark.parametrize(
    "text, columns",
    [
        ("strike,days,implied_vol\n90,73,0.255\n110,73,0.2\n", {}),
        ("Strike;DTE;IV\n90;73;0,255\n110;73;0,2\n", {}),
        ("strike,T,implied_vol\n90,0.2,25.5\n110,0.2,20\n", {}),
        ("strike,T,implied_vol\n90,0.2,25.5%\n110,0.2,20%\n", {}),
        ("strike,T,Implied Vol (%)\n90,0.2,25.5\n110,0.2,20\n", {}),
        ("strike,T,bid_iv,ask_iv,volume\n90,0.2,0.25,0.26,7\n110,0.2,0.19,0.21,8\n", {}),
        ("strike,T,bid,ask\n90,0.2,25%,26%\n110,0.2,19%,21%\n", {}),
        ("strike,T,sigma\n90,0.2,0.255\n110,0.2,0.2\n", {"implied_vol": "sigma"}),
        ("strike,T,iv,price\n90,0.2,0.255,3\n110,0.2,0.2,4\n", {}),
        ("strike,T,vol,theta,kappa\n90,0.2,0.255,-3,2\n110,0.2,0.2,-4,2\n", {}),
    ],
)
def test_volatilities_in_other_forms(read_text, text, columns):
    quotes = read_text(text, columns, spot=100.0)
    assert [each.vol for each in quotes.used] == pytest.approx([0.255, 0.2])
    assert [each.option.maturity for each in quotes.used] == pytest.approx([0.2, 0.2])


@pytest.mark.parametrize("scale", [1, 100])
def test_bids_that_are_volatilities_are_told_from_prices(scale):
    rows = spread(vols(scale), "implied_vol")
    quotes = read(rows)
    assert [each.vol for each in quotes.used] == pytest.approx([row["implied_vol"] for row in vols()])
    assert any("as volatilities" in note for note in quotes.notes)
    assert any("per cent" in note for note in quotes.notes) == (scale == 100)
    outside = [row | {"payoff": "put" if row["strike"] < 100 else "call"} for row in rows]
    for labelled in (outside, [row | {"payoff": "call"} for row in rows]):
        with pytest.raises(InputError, match="look like volatilities.*--column bid_vol=bid"):
            read(labelled)
        assert read(labelled, {"bid_vol": "bid", "ask_vol": "ask"}).used[0].vol == pytest.approx(smile(80))


@pytest.mark.parametrize("payoff", ["call", "put"])
def test_bids_that_are_prices_need_a_payoff(payoff):
    rows = spread(chain(payoffs=[payoff]), "price")
    assert all(each.price for each in read(rows, rate=0.03, dividend=0.01).used)
    with pytest.raises(InputError, match="look like prices, and a price needs a payoff"):
        read(rows, ignore=["payoff"])
    with pytest.raises(InputError, match="row 0: a price needs a payoff"):
        read(chain(payoffs=[payoff]), ignore=["payoff"])


def test_quotes_are_left_out_and_counted_by_reason(read_text):
    quotes = read_text(
        "payoff,strike,expiry,bid,ask,weight\n"
        "put,95,2027-06-18,3.0,3.2,\n"
        "call,105,2027-06-18,3.0,3.2,\n"
        "call,95,2027-06-18,8.0,8.2,\n"
        "put,90,2027-06-18,,,\n"
        "put,89,2027-06-18,0,0,\n"
        "put,88,2027-06-18,#N/A,#N/A,\n"
        "put,85,2027-06-18,1.2,1.1,\n"
        "put,80,2026-12-20,1,2,\n"
        "put,60,2027-06-18,0,0.05,\n"
        "put,61,2027-06-18,0.05,,\n"
        "call,70,2027-06-18,28,29,\n"
        "call,71,2027-06-18,101,102,\n"
        "call,75,2027-06-18,24.9,26,\n"
        "call,110,2027-06-18,2,2.1,0\n",
        spot=100.0, rate=0.0, dividend=0.0, valuation_date=date(2026, 12, 20),
    )  # fmt: skip
    assert [(each.line, each.price) for each in quotes.used] == [(2, 3.1), (3, 3.1)]
    assert quotes.left_out == {
        "in the money": 1, "empty": 3, "crossed": 1, "expired": 1, "no bid": 1, "no ask": 1,
        "outside the no-arbitrage bounds": 2, "no time value": 1, "zero weight": 1,
    }  # fmt: skip


def test_a_volatility_in_other_units_than_the_rest_is_left_out():
    quotes = read([*vols(), {"strike": 101, "maturity": 1, "implied_vol": 24.8}])
    assert quotes.left_out == {"implausible volatility": 1}


@pytest.mark.parametrize(
    "change, message",
    [
        ({"upper_barrier": 130}, "row 18: a barrier option is no quote"),
        ({"payoff": "digital-put"}, "a digital-put option is no quote"),
        ({"exercise": "bermudan", "exercise_times": [0.1]}, "a bermudan option is no quote"),
        ({"implied_vol": "high"}, "implied_vol must be a number"),
        ({"weight": -1}, "must not be negative"),
        ({"strike": None}, "missing: strike"),
        ({"rate": 0.01}, "some quotes have a rate, and others have none"),
    ],
)
def test_a_row_that_is_no_quote_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read([*vols(), vols()[0] | change])


def test_faults_of_the_whole_table(read_text):
    for text, message in (
        ("strike,T,spot\n90,1,100\n", "there are no quotes"),
        ("strike,T,implied_vol\n90,1,0.2\n", "missing: spot"),
        ("strike,T,spot,implied_vol\n0.9,1,100,0.2\n", "strikes are about 0.009 times the spot"),
        ("strike,T,spot,implied_vol\n90,1,100,\n", "no quote that can be used. Left out: 1 empty"),
        (
            "strike,expiry,spot,iv,quote_date\n90,2027-06-18,100,0.2,2026-12-18\n90,2027-06-18,100,0.2,2026-12-19\n",
            "2 days",
        ),
    ):
        with pytest.raises(InputError, match=message):
            read_text(text)


@pytest.mark.parametrize("given", [{}, {"rate": 0.03}, {"dividend": 0.01}])
def test_parity_implies_what_is_not_given(given):
    quotes = read(chain(), **given)
    assert levels(quotes, "rate") == pytest.approx([0.03] * 18, abs=1e-9)
    assert levels(quotes, "dividend") == pytest.approx([0.01] * 18, abs=1e-9)
    assert any("put-call parity" in note for note in quotes.notes)
    assert quotes.left_out == {"in the money": 18}


def test_parity_passes_over_a_stale_quote_and_over_the_rate_of_a_short_maturity():
    noise = np.random.default_rng(1).normal(0, 0.002, 54)
    rows = [row | {"price": row["price"] + error} for row, error in zip(chain((0.02, 0.5, 2.0)), noise)]
    rows[-10]["price"] += 3
    quotes = read(rows)
    assert levels(quotes, "rate") == pytest.approx([0.03] * len(quotes.used), abs=1e-3)
    for each in quotes.used:
        maturity = each.option.maturity
        assert forward_of(each.market, maturity) == pytest.approx(100 * math.exp(0.02 * maturity), abs=0.01)


def test_a_maturity_without_pairs_takes_its_forward_from_the_others():
    quotes = read(chain() + chain((0.1, 0.5, 3.0), ["put"]))
    assert levels(quotes, "dividend") == pytest.approx([0.01] * 45, abs=1e-9)


@pytest.mark.parametrize("dividend, slack", [(0.0, 0.0), (0.02, 0.001)])
def test_american_pairs_imply_their_dividend_yield_without_early_exercise(dividend, slack):
    rows = [{"payoff": payoff, "strike": strike} for strike in (95, 100, 105) for payoff in ("call", "put")]
    contract = {"maturity": 1.0, "exercise": "american"}
    model = {"model": "garch", "v0": 0.04, "kappa": 2, "theta": 0.06, "xi": 2, "rho": -0.7}
    book = price_book(rows, **contract, **model, spot=100, rate=0.05, dividend=dividend, tol=0.01)
    rows = [row | {"price": price} for row, price in zip(rows, book["price"])]
    assert read(rows, **contract, rate=0.05).market["dividend"] == pytest.approx(dividend, abs=slack)
    assert read(rows, maturity=1.0, rate=0.05).market["dividend"] > dividend + 0.003
    assert read(rows, **contract, dividend=dividend).market["rate"] == pytest.approx(0.05, abs=0.001)


def test_prices_that_defy_parity_are_refused():
    swapped = [row | {"payoff": "put" if row["payoff"] == "call" else "call"} for row in chain()]
    for rows in (swapped, *([row | {"price": scale * row["price"]} for row in chain()] for scale in (0.01, 100))):
        with pytest.raises(InputError, match="far from put-call parity"):
            read(rows)


def test_prices_deep_in_the_money_do_not_pass_for_volatilities():
    rows = [{"strike": strike, "price": black("put", strike, 3, rate=0.1)} for strike in (120, 130, 140, 150)]
    assert len(read(spread(rows, "price"), payoff="put", maturity=3.0, rate=0.1, dividend=0.01).used) == 4


def test_what_is_given_is_never_implied():
    quotes = read(chain(), rate=0.031, dividend=0.0)
    assert (quotes.market["rate"], quotes.market["dividend"]) == (0.031, 0.0)


def test_forwards_stand_in_for_the_spot(read_text):
    quotes = read_text("Strike,Texp,Fwd,iv\n100,0.5,101,0.2\n100,1,103,0.2\n")
    assert [forward_of(each.market, each.option.maturity) for each in quotes.used] == pytest.approx([101, 103])


def test_the_curves_give_each_maturity_its_discount_and_forward():
    quotes = read(chain([0.25], rate=0.01, dividend=0.04) + chain([1.0], rate=0.05, dividend=0.0))
    market = Market(**quotes.market)
    assert [market.interest(0, time) for time in (0.25, 1, 30)] == pytest.approx([0.0025, 0.05, 1.5])
    assert [market.carry(0, time) for time in (0.25, 1)] == pytest.approx([-0.0075, 0.05])


def test_a_download_tells_its_spot_and_its_day(read_text):
    text = "XYZ (XYZ INDEX),100.00,+0.24,\nDec 18 2026 @ 14:03 ET,\n"
    text += "Calls,Last Sale,Bid,Ask,Vol,Puts,Last Sale,Bid,Ask,Vol,\n"
    for strike in STRIKES:
        for payoff, letter in (("call", "F"), ("put", "R")):
            mid = black(payoff, strike, 182 / 365)
            text += f"27 Jun {strike}.00 (XYZ2718{letter}{strike}-E),1.0,{mid - 0.05:.6f},{mid + 0.05:.6f},12,"
        text += "\n"
    quotes = read_text(text)
    assert quotes.market == {
        "spot": 100, "rate": pytest.approx(0.03, abs=1e-6), "dividend": pytest.approx(0.01, abs=1e-6),
        "valuation_date": date(2026, 12, 18),
    }  # fmt: skip
    assert quotes.used[0].price == pytest.approx(black("put", 80, 182 / 365), abs=1e-6)
    flagged = read_text(text, spot=101.0, valuation_date=date(2026, 12, 19)).used[0]
    assert (flagged.market.spot, flagged.option.maturity) == (101, 181 / 365)


def test_the_output_of_batch_gives_its_prices_and_not_its_model(read_text):
    quotes = read_text(
        "payoff,strike,maturity,spot,model,v0,kappa,input_price,price,error,delta,gamma,time_decay,vega,vanna,volga,"
        "status,model_vol\nput,90,1,100,garch,0.04,2,9,3.5,1e-5,-0.3,0.01,-2,30,0.1,4,ok,0.2\n"
    )
    assert quotes.used[0].price == 3.5
    assert any("columns of a model are not used" in note for note in quotes.notes)
