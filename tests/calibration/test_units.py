"""Quotes in other units are refused, and each flag that the refusal offers gives the right volatilities."""

import csv
import math
from datetime import date, timedelta

import numpy as np
import pytest
from hints import offered, quotes, refusal
from support import DATA

import hoadi_petsc as hp
from hoadi_petsc.exact.black import black_price, implied_deviation
from hoadi_petsc.quotes.markets import forward_of

TODAY = date(2026, 12, 26)
DATED = f"--valuation-date {TODAY}"


def vols_of(found):
    def vol(quote):
        maturity, forward = quote.option.maturity, forward_of(quote.market, quote.option.maturity)
        price = quote.price * math.exp(quote.market.interest(0, maturity))
        return implied_deviation(price, forward, quote.option.strike, quote.option.payoff == "call") / maturity**0.5

    return [quote.vol or vol(quote) for quote in found.used]


@pytest.mark.parametrize(
    "name, flags, named, way, expected",
    [
        (
            "prices-in-coin",
            DATED,
            ["best_bid_price", "bid_iv", "coin"],
            "--unit price=spot",
            [0.58, 0.54, 0.51, 0.52] * 2,
        ),
        (
            "prices-in-coin",
            f"{DATED} --ignore mark_iv --ignore bid_iv",
            ["coin"],
            "--unit price=spot",
            [0.58, 0.54, 0.51, 0.52] * 2,
        ),
        (
            "prices-in-coin-pairs",
            f"--spot 80000 {DATED}",
            ["'Bid'", "'IV Bid'"],
            "--unit price=spot",
            [0.58, 0.54, 0.51, 0.5],
        ),
        (
            "prices-in-coin-pairs",
            f"--spot 80000 {DATED} --rate 0 --dividend 0 --ignore 'IV Bid'",
            ["parity"],
            "--unit price=spot",
            [0.58, 0.54, 0.51, 0.5],
        ),
        (
            "strike-times-1000",
            "--spot 100 --column valuation_date=date",
            ["strike_price", "--spot"],
            "--unit strike=0.001",
            [0.24, 0.22, 0.2, 0.19],
        ),
        (
            "days-beside-symbols",
            f"--rate 0.04 {DATED}",
            ["symbols", "90 and 181 to be days"],
            "--column days=timetoMaturity",
            [0.22, 0.2, 0.19] * 2,
        ),
        (
            "days-beside-symbols",
            "--rate 0.04",
            ["90 and 181 to be days"],
            "--column days=timetoMaturity",
            [0.22, 0.2, 0.19] * 2,
        ),
    ],
)
def test_downloads_in_other_units(name, flags, named, way, expected):
    path = DATA / "misread" / f"{name}.csv"
    message = refusal(quotes, path, flags)
    assert all(word in message.splitlines()[0] for word in named) and offered(message) == [way], message
    assert vols_of(quotes(path, f"{flags} {way}")) == pytest.approx(expected, abs=0.003)


def smile(moneyness):
    return 0.4 - 0.25 * math.log(moneyness) + 0.3 * math.log(moneyness) ** 2


@pytest.fixture
def chain(tmp_path):
    def write(spot, columns, sides="both", /, **factors):
        """Each of the `columns`, times its factor."""
        rows = []
        for days in (30, 91, 182):
            for moneyness in (0.85, 0.9, 0.95, 1, 1.05, 1.1, 1.15):
                for is_call in {"both": (True, False), "calls": (True,), "outside": (moneyness >= 1,)}[sides]:
                    strike, vol, expiry = spot * moneyness, smile(moneyness), TODAY + timedelta(days)
                    price = black_price(spot, strike, vol * math.sqrt(days / 365), is_call)
                    row = {"strike": strike, "T": days / 365, "bid": 0.99 * price, "ask": 1.01 * price, "iv": vol}
                    row |= {"price": price, "implied_vol": vol, "spot": spot, "dte": days}
                    row = {name: value * factors.get(name, 1) for name, value in row.items()}
                    row |= {"type": "PC"[is_call], "expiry_date": expiry}
                    row["symbol"] = f"XYZ{expiry:%y%m%d}{row['type']}{round(strike * 1000):08}"
                    rows.append({name: row[name] for name in columns.split()})
        with open(tmp_path / "chain.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, columns.split())
            writer.writeheader()
            writer.writerows(rows)
        return tmp_path / "chain.csv"

    return write


def is_right(found):
    expected = [smile(quote.option.strike / quote.market.spot) for quote in found.used]
    return len(found.used) >= 21 and vols_of(found) == pytest.approx(expected, abs=1e-3)


PLAIN = "type strike T spot"


@pytest.mark.parametrize(
    "spot, columns, sides, factors",
    [
        (3000, f"{PLAIN} price", "outside", {"price": 1 / 3000}),
        (3000, f"{PLAIN} bid ask", "calls", {"bid": 1 / 3000, "ask": 1 / 3000}),
        (150, f"{PLAIN} price iv", "outside", {"price": 1 / 150}),
        (20, f"{PLAIN} price", "both", {"price": 1 / 20}),
        (4000, f"{PLAIN} price iv", "calls", {"price": 100 / 4000, "iv": 100}),
        (60, f"{PLAIN} price", "outside", {"price": 100}),
        (60, f"{PLAIN} bid ask iv", "both", {"bid": 100, "ask": 100}),
        (60, f"{PLAIN} price iv", "outside", {"price": 10}),
        (250, f"{PLAIN} implied_vol", "outside", {"strike": 100}),
        (250, f"{PLAIN} implied_vol", "outside", {"strike": 10}),
        (250, f"{PLAIN} price", "both", {"strike": 1 / 250}),
        (4000, f"{PLAIN} implied_vol", "outside", {"strike": 100 / 4000}),
        (250, f"{PLAIN} price", "both", {"spot": 0.01}),
        (250, "symbol strike spot price", "both", {"strike": 1000}),
        (250, "symbol strike spot price", "both", {"strike": 0.01}),
        (250, "symbol T spot price", "both", {"T": 12}),
        (250, "symbol T spot price", "both", {"T": 252}),
        (250, f"{PLAIN} expiry_date implied_vol", "both", {"T": 365 / 7}),
        (250, f"{PLAIN} implied_vol", "both", {"T": 365}),
        (250, f"{PLAIN} price iv", "outside", {"T": 12}),
        (250, f"{PLAIN} price implied_vol", "outside", {"T": 12}),
    ],
)
def test_every_offer_is_right(chain, spot, columns, sides, factors):
    assert is_right(quotes(chain(spot, columns, sides), DATED))
    path = chain(spot, columns, sides, **factors)
    message = refusal(quotes, path, DATED)
    assert offered(message), message
    for way in offered(message):
        assert is_right(quotes(path, f"{DATED} {way}")), message


@pytest.mark.parametrize("columns, unused", [("price implied_vol", {"price": 100}), ("price iv", {"iv": 0.01})])
def test_a_column_that_is_not_fitted_may_have_any_unit(chain, columns, unused):
    found = quotes(chain(250, f"{PLAIN} {columns}", "outside", **unused))
    assert is_right(found) and any("conflicts with" in note for note in found.notes)


def test_a_conflict_that_no_unit_explains_lets_the_user_choose(chain):
    path = chain(250, f"{PLAIN} price iv", "outside", iv=0.2)
    by_vols, by_prices = (quotes(path, way) for way in offered(refusal(quotes, path)))
    assert is_right(by_prices) and by_vols.used[0].vol == pytest.approx(0.2 * smile(0.85))


def test_times_that_no_unit_explains_may_give_way_to_the_symbols(chain):
    path = chain(250, "symbol dte spot price", dte=1 / 365)
    assert is_right(quotes(path, f"{DATED} {offered(refusal(quotes, path, DATED))[0]}"))


def test_a_wrong_factor_is_refused_and_the_right_one_replaces_it(chain):
    path = chain(250, f"{PLAIN} price", strike=1000)
    assert offered(refusal(quotes, path, "--unit strike=0.1")) == ["--unit strike=0.001"]
    assert quotes(chain(250, f"{PLAIN} implied_vol", strike=10), "--unit strike=1").used[0].option.strike == 2125


def test_sound_quotes_of_many_markets_are_not_refused(tmp_path):
    rng = np.random.default_rng(5)
    for _ in range(60):
        spot, level, rate = np.exp(rng.uniform([-1, -4.5], [11, 0.3])).tolist() + [rng.uniform(0, 0.08)]
        lines, skew, bend = ["type,strike,T,bid,ask"], rng.uniform(-0.15, 0.05), rng.uniform(0, 0.1)
        for years in np.exp(rng.uniform(-6, 1.5, rng.integers(1, 4))):
            forward, deviation = spot * math.exp(rate * years), level * years**0.5
            for z in np.linspace(rng.uniform(-3, -0.5), rng.uniform(0.5, 3), rng.integers(3, 9)):
                strike = forward * math.exp(z * min(deviation, 0.5))
                price = black_price(forward, strike, deviation * (1 + skew * z + bend * z * z), z > 0)
                price *= math.exp(-rate * years)
                lines.append(f"{'PC'[int(z > 0)]},{strike},{years},{0.97 * price},{1.03 * price}")
        (tmp_path / "sound.csv").write_text("\n".join(lines))
        assert len(quotes(tmp_path / "sound.csv", f"--spot {spot} --rate {rate} --dividend 0").used) == len(lines) - 1


@pytest.mark.parametrize(
    "flag, cause",
    [
        ("strike", "NAME=FACTOR"),
        ("strik=2", "Did you mean 'strike'"),
        ("payoff=2", "the name of a number"),
        *((f"strike={factor}", "a factor above zero") for factor in ("0", "-1", "1/0", "x", "1/spot", "spot*spot", "")),
        ("rate=spot", "cannot be a share"),
        ("rate=0.01", "no column of numbers is used as rate"),
        ("implied_vol=0.01", "no column is used as implied_vol"),
        ("price=forward", "needs the forward"),
        ("strike=1 --unit K=2", "one term twice"),
    ],
)
def test_bad_units(chain, flag, cause):
    assert cause in refusal(quotes, chain(250, f"{PLAIN} price"), f"--unit {flag}")


def test_a_fit_in_coin_from_the_command_and_from_python(hoadi):
    path, fixed = DATA / "misread" / "prices-in-coin.csv", {"kappa": 2, "theta": 0.3, "xi": 0.5, "rho": -0.3}
    refused = hoadi("calibrate", path, *DATED.split())
    assert refused.returncode == 2 and "--unit price=spot" in refused.stderr
    fit = hp.calibrate(path, valuation_date=TODAY, units={"price": "spot"}, fixed=fixed, vol_tol=1e-3)
    assert fit.market_vols == pytest.approx([0.58, 0.54, 0.51, 0.52] * 2, abs=0.003)


def test_a_failure_keeps_the_notes_on_reading(hoadi, tmp_path):
    (path := tmp_path / "few.csv").write_text("strike,T,iv\n90,1,25\n110,1,20\n")
    for flags, cause in (
        ([], "missing: spot"),
        (["--spot=100"], "cannot fix"),
        (["--spot=100", "--kappa=[[2027-01-01,2]]"], "valuation_date"),
    ):
        done = hoadi("calibrate", path, *flags)
        assert done.returncode == 2 and cause in done.stderr and done.stderr.count("read as per cent") == 1
    with pytest.raises(hp.InputError, match="(?s)cannot fix.*read as per cent"):
        hp.calibrate(path, spot=100)
