"""Whether bids and asks are prices or volatilities, and whether volatilities are in per cent."""

import math
from collections.abc import Mapping
from dataclasses import replace
from statistics import fmean, median

from hoadi_petsc.books.columns import Basis, Column
from hoadi_petsc.errors import InputError
from hoadi_petsc.exact.black import implied_deviation
from hoadi_petsc.quotes.listing import Listing, given_market
from hoadi_petsc.quotes.markets import forward_of

# Few assets have a volatility between these two, as a fraction or in per cent.
_HIGHEST_FRACTION, _LOWEST_PERCENT = 1.5, 3.0
_SAMPLE = 500


def with_units(listings: list[Listing], columns: Mapping[str, Column], notes: list[str]) -> list[Listing]:
    """Volatilities become fractions, and bids that are volatilities become `bid_vol`."""
    bids = [each for each in listings if each.part == "bid" and each.bid]
    if bids and _are_vols(bids, columns["bid"], columns["ask"]):
        notes.append("the bids and asks were read as volatilities, not as prices.")
        listings = [replace(each, part="bid_vol") if each.part == "bid" else each for each in listings]
        columns = {**columns, "bid_vol": columns["bid"]}
    for part in ("implied_vol", "bid_vol"):
        vols = [each.mid for each in listings if each.part == part and each.bid]
        if not vols or columns[part].unit:
            continue
        if (usual := median(vols)) > _LOWEST_PERCENT:
            notes.append(f"the volatilities are about {usual:.3g}, and were read as per cent.")
            listings = [
                replace(each, bid=each.bid / 100, ask=each.ask / 100) if each.part == part else each
                for each in listings
            ]
        elif usual > _HIGHEST_FRACTION:
            notes.append(f"the volatilities were read as about {usual:.0%}. If they are in per cent, write 2% for 2.")
    return listings


def _are_vols(bids: list[Listing], bid: Column, ask: Column) -> bool:
    """Volatilities differ far less among options than prices do, so the reading with the flatter ones is right."""
    if bid.unit:
        return True
    if Basis.DECLARED in (bid.basis, ask.basis) and all(each.has_payoff for each in bids):
        return False
    bids = bids[:: len(bids) // _SAMPLE + 1]
    as_vols = _scatter([each.mid for each in bids])
    level = median(float(each.option.strike or 0) for each in bids)
    declaration = f"--column bid_vol={bid.as_argument} --column ask_vol={ask.as_argument}"
    if all(each.has_payoff for each in bids):
        if 2 * as_vols < _scatter([_vol_of_price(each, each.option.payoff, level) for each in bids]):
            raise InputError(
                f"{bid} and {ask} look like volatilities, not like prices. If they are, give {declaration}. "
                f"If they are prices, check the spot and give --column bid={bid.as_argument}."
            )
        return False
    if any(_scatter([_vol_of_price(each, side, level) for each in bids]) < as_vols for side in ("call", "put", None)):
        raise InputError(
            f"{bid} and {ask} look like prices, and a price needs a payoff. Give --payoff, or a column of them. "
            f"If they are volatilities, give {declaration}."
        )
    return True


def _vol_of_price(listing: Listing, payoff: str | None, level: float) -> float | None:
    """Roughly, since the rates may not be known yet. Without a payoff, the option is out of the money."""
    option, market = listing.option, given_market({"spot": level} | listing.market)
    forward, strike = market.forward or forward_of(market, option.maturity), float(option.strike or 0)
    price = listing.mid * math.exp(market.interest(0, option.maturity))
    deviation = implied_deviation(price, forward, strike, payoff == "call" if payoff else strike > forward)
    return deviation and deviation / math.sqrt(option.maturity)


def _scatter(vols: list[float | None]) -> float:
    """The mean distance of their logarithms from the middle one. One that is missing, or far off, counts as 1."""
    logs = [math.log(vol) for vol in vols if vol]
    middle = median(logs or [0.0])
    return fmean([min(abs(log - middle), 1.0) for log in logs] + [1.0] * (len(vols) - len(logs)))
