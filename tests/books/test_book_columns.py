"""A column is used for what it is, or refused by name. It never changes a price unnoticed."""

import math
import re
import shlex
from functools import partial

import pytest
from book_reading import column, understood

from hoadi_petsc.errors import InputError

PUT = {"payoff": "put", "strike": 100, "maturity": 1}


@pytest.fixture
def read(tmp_path):
    return lambda *lines, **flags: understood(tmp_path / "book.csv", "\n".join(lines) + "\n", **flags)


@pytest.fixture
def puts(read):
    return partial(read, **PUT)


@pytest.mark.parametrize(
    "lines",
    [
        ("strike,Delta,Gamma,Theta,Vega,Rho", "90,-0.2,0.01,-0.02,0.1,-0.04", "110,-0.7,0.01,-0.03,0.1,-0.3"),
        ("strike,Delta,Rho", "90,-0.2,-0.04"),
        ("strike,Bid,Ask,Theta,Rho", "90,1,2,-3.5,-12", "110,1,2,-4,-25"),
        ("strike,v0,kappa,xi,Delta,Theta,Rho", "90,.04,2,.5,-.2,-.02,-.04", "110,.04,2,.5,-.7,-.03,-.3"),
        ("strike,v0,kappa,theta,xi,Delta,Theta", "90,.04,2,.05,.5,-.2,-.02", "110,.04,2,.05,.5,-.7,-.03"),
        ("strike,delta_1545,theta_1545,rho_1545", "90,-0.2,-0.02,-0.04"),
    ],
)
def test_greeks_are_copied(read, lines):
    for row in read(*lines, payoff="put", maturity=1):
        assert (row["theta"], row["rho"], row["warning"]) == (0.05, -0.7, "")


@pytest.mark.parametrize(
    "lines",
    [
        ("strike,rho", "90,-0.5", "110,-0.3"),
        ("strike,v0,kappa,xi,rho,delta,gamma", "90,.04,2,.5,-0.5,-.2,.01", "110,.04,2,.5,-0.3,-.7,.02"),
        ("strike,rho,delta", "90,-0.5,0.7", "110,-0.3,0.2"),
        (
            "rho,strike,price,error,delta,gamma,time_decay,vega,vanna,volga,status",
            "-0.5,90,,,-.2,,,,,,",
            "-0.3,9e1,,,-.7,,,,,,",
        ),
    ],
)
def test_a_correlation_is_used(read, lines):
    rows = read(*lines, payoff="put", maturity=1, rho=None)
    assert (column(rows, "rho"), column(rows, "warning")) == ([-0.5, -0.3], ["", ""])


DOUBTFUL = [
    (("strike,Bid,Ask,Rho", "90,1,2,0.1", "110,1,2,0.3"), "Rho", "rho"),
    (("type,strike,rho", "C,90,0.3", "P,110,-0.3"), "rho", "rho"),
    (("strike,sigma", "90,0.18"), "sigma", "xi"),
    (("strike,expiry", "90,7", "90,60"), "expiry", "maturity"),
    (("strike,Q", "90,1", "90,10"), "Q", "dividend"),
    (("strike,Bid,Dividend", "90,1,0.24"), "Dividend", "dividend"),
    (("strike,vol", "90,0.2"), "vol", "v0"),
    (("strike,Rate (%)", "90,4.5"), "Rate (%)", "rate"),
]


@pytest.mark.parametrize("lines, header, name", DOUBTFUL)
def test_a_doubtful_column_is_refused_with_remedies_that_work(puts, lines, header, name):
    with pytest.raises(InputError) as refusal:
        puts(*lines)
    quoted = shlex.quote(header)
    assert f"--column {name}={quoted}" in str(refusal.value) and f"--ignore {quoted}" in str(refusal.value)
    ignored, declared = puts(*lines, ignore=[header])[-1], puts(*lines, columns={name: header})[-1]
    assert ignored[name] == puts("strike", "1")[0][name]
    assert declared[name] == float(lines[-1].split(",")[-1]) / (100 if "%" in header else 1)


def test_all_faults_are_listed_at_once(read):
    with pytest.raises(InputError, match="has 5 faults") as refusal:
        read("strike,K,sigma,rte,expiry", "90,90,0.2,0.01,2027-06-18")
    remedies = ("--ignore sigma", "--ignore K", "--column rate=rte", "--valuation-date", "--payoff")
    assert all(remedy in line for remedy, line in zip(remedies, str(refusal.value).splitlines()[1:], strict=True))


@pytest.mark.parametrize(
    "choices, cause",
    [
        ({"columns": {"strik": "strike"}}, "Did you mean 'strike'"),
        ({"columns": {"days": "expiri"}}, "no such column. Did you mean 'expiry'"),
        ({"ignore": ["nothing"]}, "--ignore nothing: there is no such column"),
        ({"columns": {"days": "expiry"}, "ignore": ["expiry"]}, "named twice"),
        ({"date_order": "ymd"}, "Choose from: dmy, mdy"),
        ({"sheet": "a"}, "has no sheets"),
    ],
)
def test_bad_choices_are_refused(puts, choices, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        puts("strike,expiry", "90,1", **choices)


def test_columns_of_any_name_can_be_declared(read):
    names = {"strike": "Basispreis", "days": "#3", "is_call": "kauf"}
    (row,) = read("Mein Buch", "Kauf;Basispreis;", "WAHR;90,5;73", columns=names)
    assert (row["payoff"], row["strike"], row["maturity"]) == ("call", 90.5, 0.2)


def test_a_column_that_overrides_a_flag_says_so_in_each_row_that_differs(puts):
    rows = puts("spot", "100", "105")
    assert column(rows, "spot") == [100, 105]
    assert rows[0]["warning"] == "" and "105 of column 'spot' is used, not --spot 100" in rows[1]["warning"]
    assert column(puts("spot", "105", columns={"spot": "spot"}), "warning") == [""]
    assert column(puts("id,spot", "a,105", "b,"), "warning") == ["", ""]  # the flag fills the gap


def test_a_flag_wins_over_a_name_that_is_only_likely(puts):
    (row,) = puts("strike,underlying", "100,105")
    assert row["spot"] == 100 and "--ignore underlying" in row["warning"]
    assert puts("strike,underlying", "100,105", spot=None)[0]["spot"] == 105
    assert puts("strike,underlying", "100,XYZ")[0]["warning"] == ""


@pytest.mark.parametrize(
    "lines, cause",
    [
        (("T", "1", "7", "30"), "may be days"),
        (("expiry", "1", "3", "6", "12"), "may be days"),
        (("T", "30.04", "58.04", "93.04"), "another unit"),
        (("T,rate", "1,0.25", "1,1.5", "1,4"), "another unit"),
        (("T,discount_factor", "1,0.97"), "is not used, and rate is 0"),
        (("T,Stil", "1,American"), "exercise is european"),
        (("T,K", "1,0.9", "1,1.1"), "times the spot"),
        (("T,K", "1,90000"), "times the spot"),
        (("T,Futures Settle", "1,105"), "--column forward='Futures Settle'"),
        (("T,forward", "1,12.5"), "forward implies"),
    ],
)
def test_every_row_is_warned_of_a_slip_in_its_column(read, lines, cause):
    flags = {} if "K" in lines[0] else {"strike": 100}
    assert all(cause in warning for warning in column(read(*lines, payoff="put", **flags), "warning"))


def test_round_years_and_one_odd_row_leave_the_others_alone(read):
    rows = read("T,rate", "1,0.05", "5,0.04", "10,5", payoff="put", strike=100)
    assert [bool(warning) for warning in column(rows, "warning")] == [False, False, True]


@pytest.mark.parametrize(
    "header, cell, years",
    [
        *[(header, "73", 0.2) for header in ("days", "DTE", "Maturity (days)", "days_to_expiry", "T_days")],
        ("Tenor (months)", "6", 0.5),
        ("tenor", "3M", 0.25),
        ("T (years)", "30", 30),
        ("expiry", "46556", 180 / 365),
        ("expiration_timestamp", "1813305600000", 180 / 365),
    ],
)
def test_maturities(read, header, cell, years):
    (row,) = read(f"strike,{header}", f"100,{cell}", payoff="put", valuation_date="2026-12-20")
    assert (row["maturity"], row["warning"]) == (years, "")


def test_years_win_over_a_date_which_checks_them(read):
    lines = ("T,expiry_date", "0.5,2027-06-18", "0.25,2027-06-18", ",2027-06-18")
    rows = read(*lines, payoff="put", strike=100, valuation_date="2026-12-20")
    assert column(rows, "maturity") == [0.5, 0.25, 180 / 365]
    assert [bool(warning) for warning in column(rows, "warning")] == [False, True, False]


def test_one_maturity_for_several_dates_is_warned_of(puts):
    assert "several dates" in puts("strike,Expiration", "100,2027-06-18", "100,2027-09-17")[0]["warning"]


def test_the_order_of_day_and_month_is_shown_or_said(read):
    dated = partial(read, payoff="put", strike=100, valuation_date="2026-12-31")
    assert dated("expiry", "01/02/2027", "13/02/2027")[0]["maturity"] == 32 / 365
    assert dated("expiry", "01/02/2027", "02/13/2027")[0]["maturity"] == 2 / 365
    assert dated("expiry", "01/02/2027", date_order="dmy")[0]["maturity"] == 32 / 365
    for others in ((), ("13/02/2027", "02/13/2027")):
        with pytest.raises(InputError, match="'01/02/2027', which is ambiguous.*--date-order"):
            dated("expiry", "01/02/2027", *others)


def test_a_trade_date_is_offered_but_not_used(read):
    lines = ("trade_date,expiry", "2026-12-20,2027-06-18")
    with pytest.raises(InputError, match="--column valuation_date=trade_date"):
        read(*lines, payoff="put", strike=100)
    (row,) = read(*lines, payoff="put", strike=100, columns={"valuation_date": "trade_date"})
    assert row["maturity"] == 180 / 365


def test_a_calendar_that_nothing_needs_is_not_read(puts):
    assert puts("strike,valuation_date,day_count", "100,last Friday,30/360")[0]["warning"] == ""


def test_forwards(puts):
    forward = 100 * math.exp(0.03 - 0.01)
    assert puts("Fwd", repr(forward), rate=0.03)[0]["dividend"] == pytest.approx(0.01, abs=1e-15)
    agreeing, other = puts("forward,dividend", f"{forward:.2f},0.01", "105,0", rate=0.03)
    assert (agreeing["dividend"], agreeing["warning"]) == (0.01, "") and "not the one" in other["error"]
    assert "not --dividend" in puts("forward", "105", dividend=0.01)[0]["warning"]
    assert "no forward" in puts("strike,forward", "100,105", "100,NA")[1]["warning"]


@pytest.mark.parametrize("nothing", ["NA", "N/A", "NaN", "null", "None", "-", "<NA>"])
def test_words_for_nothing_are_empty_cells(puts, nothing):
    assert puts("strike,lower_barrier", f"100,{nothing}") == puts("strike", "100")


@pytest.mark.parametrize(
    "header, cells, name, expected",
    [
        ("is_call", "TRUE 0", "payoff", "call put"),
        ("IsPut", "yes n", "payoff", "put call"),
        ("call", "1 -1", "payoff", "call put"),
        ("Right", "C P", "payoff", "call put"),
        ("Art", "Call Put", "payoff", "call put"),
        ("American", "True False", "exercise", "american european"),
        ("is_european", "1.0 0.0", "exercise", "european american"),
        ("Type", "American European", "exercise", "american european"),
    ],
)
def test_other_ways_to_give_payoff_and_exercise(read, header, cells, name, expected):
    flags = {"payoff": "put"} if name == "exercise" else {}
    rows = read(f"strike,{header}", *(f"100,{cell}" for cell in cells.split()), maturity=1, **flags)
    assert column(rows, name) == expected.split()


def test_a_type_that_is_no_payoff_is_not_passed_over(puts):
    with pytest.raises(InputError, match="'type' is taken for payoff, but holds 'asian'"):
        puts("strike,type", "100,asian")
    with pytest.raises(InputError, match="'style' holds a time of settlement"):
        puts("strike,style", "100,AM", "100,PM")


def test_the_decimal_mark_can_be_said(read):
    lines = ("strike,spot", '"1,250","1,300"')
    assert "ambiguous" in read(*lines, payoff="put", maturity=1)[0]["error"]
    assert read(*lines, payoff="put", maturity=1, decimal_mark="point")[0]["strike"] == 1250
    assert read("strike;spot", "1.250;1,300", payoff="put", maturity=1, decimal_mark="comma")[0]["strike"] == 1250
