"""Chains and positions in the layouts of exchanges, brokers and data vendors. All values are made up."""

from datetime import date

import pytest
from book_reading import column, understood

from hoadi_petsc.books.book import read_book
from hoadi_petsc.books.output import format_header, format_row
from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.symbols import parse_symbol

TODAY = {"valuation_date": "2026-12-20"}
# Each holds the call and the put at 102.5 that expire on 18 June 2027, and needs these flags.
LAYOUTS = {
    "Cboe": (
        TODAY,
        """
XYZ Index,Last: 100.0,Change: 0.5
"Date: December 20, 2026 at 4:15 PM EST",Bid: 99,Ask: 101,Size: 1*1,Volume: 0
Expiration Date,Calls,Last Sale,Bid,Ask,Volume,IV,Delta,Gamma,Strike,Puts,Last Sale,Bid,Ask,Volume,IV,Delta,Gamma
Fri Jun 18 2027,XYZ270618C00102500,4,4,5,7,0.2,0.5,0.01,102.50,XYZ270618P00102500,6,6,7,0,0.2,-0.5,0.01
""",
    ),
    "Cboe, older": (
        TODAY,
        """XYZ (MADE-UP INDEX),100.00,+0.50,
Dec 20 2026 @ 14:03 ET,
Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,
27 Jun 102.50 (XYZ2718F102.5-E),0.0,0.0,4.1,4.3,0,0,27 Jun 102.50 (XYZ2718R102.5-E),6,-0.1,6.1,6.3,10,15,
""",
    ),
    "Cboe DataShop": (
        {},
        """underlying_symbol,quote_date,root,expiration,strike,option_type,bid_1545,underlying_bid_1545,\
implied_underlying_price_1545,active_underlying_price_1545,implied_volatility_1545,delta_1545,theta_1545,rho_1545
^XYZ,2026-12-20,XYZ,2027-06-18,102.500,c,4,99,100.1,100,0.2,0.5,-0.01,20
^XYZ,2026-12-20,XYZ,2027-06-18,102.500,p,6,99,100.1,100,0.2,-0.5,-0.01,-20
""",
    ),
    "OptionsDX": (
        {"spot": None},
        """[QUOTE_UNIXTIME], [QUOTE_READTIME], [QUOTE_DATE], [QUOTE_TIME_HOURS], [UNDERLYING_LAST], [EXPIRE_DATE], \
[EXPIRE_UNIX], [DTE], [C_DELTA], [C_THETA], [C_RHO], [C_IV], [C_BID], [STRIKE], [P_BID], [P_DELTA], [P_THETA], \
[P_RHO], [P_IV], [STRIKE_DISTANCE], [STRIKE_DISTANCE_PCT]
1797800400, 2026-12-20 16:00, 2026-12-20, 16.0, 100.0, 2027-06-18, 1813348800, 179.96, 0.5, -0.01, 0.2, 0.2, 4, \
102.5, 6, -0.5, -0.01, -0.2, , 2.5, 0.025
""",
    ),
    "NSE chain": (
        TODAY | {"maturity": "18-Jun-2027"},
        """CALLS,,PUTS
,OI,CHNG IN OI,VOLUME,IV,LTP,BID QTY,BID,ASK,STRIKE,BID,ASK,ASK QTY,LTP,IV,VOLUME,CHNG IN OI,OI,
,102,-,1,15.0,4.20,750,4.10,4.30,102.50,6.10,6.30,"17,72,550",6.20,-,"2,18,116","30,004","54,625",
Total,102,,1,,,,,,,,,,,,,,,
""",
    ),
    "NSE daily file": (
        {"columns": {"valuation_date": "TIMESTAMP"}},
        """INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,OPEN,CLOSE,SETTLE_PR,CONTRACTS,OPEN_INT,TIMESTAMP,
OPTIDX,XYZ,18-Jun-2027,102.5,CE,4,4,4,10,50,20-DEC-2026,
OPTIDX,XYZ,18-Jun-2027,102.5,PE,6,6,6,10,50,20-DEC-2026,
""",
    ),
    "thinkorswim": (
        TODAY,
        """Stock quote and option quote for XYZ on 12/20/26 10:02:20

UNDERLYING
LAST,LX,Net Chng,BID,BX,ASK,AX,Size,Volume,Open,High,Low
100,Q,+.5,99,P,101,Q,1 x 1,"1,000",99,101,98

UNDERLYING EXTRA INFO
Yield,PE,Last Size,Div,Div.Freq,Ex Div.Date,Beta
0.00%,20,<empty>,0,Q,11/7/26,1.2

18 JUN 27  (180)  100
,,Delta,Theta,Rho,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,Delta,Theta,Rho,,
,,.5,-.01,.2,4.10,C,4.30,P,18 JUN 27,102.5,6.10,P,6.30,C,-.5,-.01,-.2,,

17 SEP 27  (271)  100 (Weeklys)
,,Delta,Theta,Rho,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,Delta,Theta,Rho,,
""",
    ),
    "Barchart": (
        TODAY | {"days": 180},
        """Type,Last,Bid,Ask,"Open Int",IV,Strike,Type,Last,Bid,Ask,"Open Int",IV
Call,4.2,4.1,4.3,"1,129",20.04%,102.50,Put,6.2,6.1,6.3,N/A,20.10%
"Downloaded from Barchart.com as of 12-20-2026 04:15pm CST"
""",
    ),
    "yfinance": (
        TODAY,
        """,contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,change,percentChange,volume,openInterest,\
impliedVolatility,inTheMoney,contractSize,currency
0,XYZ270618C00102500,2026-12-18 20:59:00+00:00,102.5,4.2,4.1,4.3,0.0,0.0,,7,0.2,False,REGULAR,USD
1,XYZ270618P00102500,2026-12-18 20:59:00+00:00,102.5,6.2,6.1,6.3,0.0,0.0,3.0,7,0.2,True,REGULAR,USD
""",
    ),
    "Fidelity positions": (
        TODAY,
        """Account Number,Symbol,Description,Quantity,Last Price,Percent Of Account,Cost Basis Total,Type
X1, -XYZ270618C102.5,XYZ JUN 18 2027 $102.5 CALL,2,$4.20,1.2%,$800.00,Margin,
X1, -XYZ270618P102.5,XYZ JUN 18 2027 $102.5 PUT,-1,$6.20,-0.9%,$600.00,Cash,

"The data in this file are for information only, and may be out of date."

"Date downloaded 12/20/2026 4:15 PM ET"
""",
    ),
    "Deribit": (
        TODAY,
        """Instrument,Volume,Open,Rho,Theta,Vega,Gamma,Δ|Delta,Size,IV Bid,Bid,Mark,Ask,IV Ask
XYZ-18JUN27-102.5-C,-,1,0.2,-0.01,0.3,0.01,0.5,1,50,0.04,0.04,0.05,52
XYZ-18JUN27-102.5-P,-,1,-0.2,-0.01,0.3,0.01,-0.5,1,50,0.06,0.06,0.07,52
""",
    ),
    "Dolt": (
        {"columns": {"valuation_date": "date"}},
        """date,act_symbol,expiration,strike,call_put,bid,ask,vol,delta,gamma,theta,vega,rho
2026-12-20,XYZ,2027-06-18,102.50,Call,4.1,4.3,0.2011,0.5,0.01,-0.01,0.3,0.2
2026-12-20,XYZ,2027-06-18,102.50,Put,6.1,6.3,0.2023,-0.5,0.01,-0.01,0.3,-0.2
""",
    ),
    "German": (
        {"columns": {"maturity": "Verfall", "strike": "Basispreis"}} | TODAY,
        "Verfall;Call Geld;Call Brief;Basispreis;Put Geld;Put Brief\n18.06.2027;4,10;4,30;102,50;6,10;6,30\n",
    ),
    "two prices": (TODAY, "expiry,strike,put,call\n20270618,102.5,6.2,4.2\n"),
    "numbered by pandas": (TODAY, "Exp. Date,Bid,Ask,Strike,Bid.1,Ask.1\n6/18/27,4.1,4.3,102.5,6.1,6.3\n"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_download_gives_its_call_and_its_put_and_so_does_its_output(tmp_path, layout):
    flags, content = LAYOUTS[layout]
    plain = understood(tmp_path / "plain.csv", "payoff,strike,days\ncall,102.5,180\nput,102.5,180\n")
    assert understood(tmp_path / "book.csv", content, **flags) == plain
    given = {"valuation_date": date(2026, 12, 20)} if "valuation_date" in flags else {}
    model = dict.fromkeys(("v0", "kappa", "theta", "xi", "rho", "spot", *flags.keys() & {"days", "maturity"}), 1.0)
    book = read_book(tmp_path / "book.csv", ReadSettings(model | given, flags.get("columns", {})))
    output = format_header(book) + "".join(format_row(book, row, {"status": "ok"}) for row in book.rows)
    assert understood(tmp_path / "out.csv", output, **flags) == plain


@pytest.mark.parametrize(
    "symbol",
    [
        "XYZ270618P00102500",
        "XYZ   270618P00102500",
        "O:XYZ270618P00102500",
        "XYZ1270618P00102500",
        "BRK.B270618P00102500",
        ".XYZ270618P102.5",
        "XYZ_061827P102.5",
        "XYZ2718R102.5",
        "XYZ|20270618|102.50P",
        "BTC-18JUN27-102.5-P",
        "BTC-USD-270618-102.5-P",
        "XYZ 18JUN27 102.5 P",
        "XYZ18JUN27P102.5",
        "XYZ 06/18/2027 102.50 P",
        "XYZ US 06/18/27 P102.5 Equity",
        "XYZ 6/18/2027 Put $102.50",
        "XYZ Jun 18 '27 $102.50 Put",
        "XYZ Jun18'27 102.5 PUT",
    ],
)
def test_symbols(symbol):
    assert parse_symbol(symbol) == ("put", 102.5, date(2027, 6, 18))


@pytest.mark.parametrize("text", ["XYZ", "US0378331005", "put-100", "T2718", "2027-06-18", "XYZ Jun 2027 100 C"])
def test_other_text_is_no_symbol(text):
    assert parse_symbol(text) is None


def test_a_symbol_checks_the_columns_beside_it(tmp_path):
    lines = "symbol,strike,type\nXYZ270618C00100000,100,C\nXYZ270618C00100000,105,C\nXYZ270618C00100000,100,P\n"
    warnings = column(understood(tmp_path / "book.csv", lines, **TODAY), "warning")
    assert warnings[0] == "" and "not strike 100" in warnings[1] and "not payoff call" in warnings[2]


def test_a_holding_that_is_no_option_is_an_error_of_its_row(tmp_path):
    stock, option = understood(tmp_path / "book.csv", "Symbol,Qty\nXYZ,100\nXYZ270618C00100000,1\n", **TODAY)
    assert "no option symbol" in stock["error"] and option["strike"] == 100


def test_a_payoff_flag_picks_one_side_and_an_unlisted_side_is_left_out(tmp_path):
    path = tmp_path / "book.csv"
    rows = understood(path, LAYOUTS["Cboe"][1], payoff="put", **TODAY)
    assert (column(rows, "payoff"), column(rows, "warning")) == (["put"], [""])
    assert column(understood(path, "Calls,Puts\n,XYZ270618P00100000\nXYZ270618C00100000,\n", **TODAY), "payoff") == [
        "put",
        "call",
    ]


def test_the_date_above_a_chain_is_suggested(tmp_path):
    with pytest.raises(InputError, match="--valuation-date; line 2 suggests 2026-12-20"):
        understood(tmp_path / "book.csv", LAYOUTS["Cboe, older"][1])


@pytest.mark.parametrize(
    "symbol, strike",
    [
        ("US.XYZ270618P100000", 100),
        ("US.F270618P7500", 7.5),
        ("BF.B270618P100", 100),
        ("XYZ20270618P00100000", 100),
        ("XYZ 20270618P00100000", 100),
        (".SPX270618P5000", 5000),
        ("XRP_USDC-18JUN27-0d625-P", 0.625),
        ("XRP-270618-0.625-P", 0.625),
        ("XYZ270618P0100000", None),
        ("XYZ270618P000100000", None),
        ("XYZ270618P00100000.5", None),
        ("XYZ-270618-00100000-P", None),
        ("XYZ270618P00095000/XYZ270618P00100000", None),
        ("XYZ 06/18/2027 95 P / XYZ 06/18/2027 100 P", None),
        ("XYZ digital 18JUN27 100 P", None),
    ],
)
def test_a_symbol_is_read_exactly_or_not_at_all(symbol, strike):
    assert parse_symbol(symbol) == (strike and ("put", strike, date(2027, 6, 18)))


def test_a_strike_that_may_be_in_thousandths_must_fit_the_spot(tmp_path):
    rows = understood(tmp_path / "book.csv", "symbol,spot\nXYZ270618P95000,100\nBTC270618P95000,80000\n", **TODAY)
    assert "is unclear" in rows[0]["error"] and rows[1]["strike"] == 95000


def test_an_adjusted_contract_gets_a_warning(tmp_path):
    adjusted = ["XYZ1270618P00100000", "XYZ2  270618P00100000", ".XYZ1270618P100", "XYZ1 06/18/2027 100.00 P"]
    plain = ["XYZ270618P00100000", "XYZ20270618P00100000", "SX5E 06/18/27 P100 Index", "C98-18JUN27-100-P"]
    rows = understood(tmp_path / "book.csv", "\n".join(["symbol", *adjusted, *plain]), **TODAY)
    assert ["adjusted contract" in warning for warning in column(rows, "warning")] == [True] * 4 + [False] * 4
