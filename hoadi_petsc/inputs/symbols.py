"""Option symbols, which hold a contract's expiry, strike and side."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.dates import checked_date, with_iso_dates
from hoadi_petsc.text.numerals import tidy

_MAX_LENGTH = 120
# A padded strike has an implied decimal point, whose place only the OCC's eight digits tell. Deribit's mark is a d.
_STRIKE = r"\$?(?P<strike>(?:[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d*|0)(?:[.d]\d+)?)"
_SIDE = r"(?P<side>call|put|ce|pe|c|p)"
_TAIL = r"(?: (?:equity|index|comdty|curncy|[ap]m|\(\w+\)|\[\w+\])|-usd[tc]?)*"
_YMD = r"(?P<year>(?:20)?\d\d)(?P<month>\d\d)(?P<day>\d\d)"


def _forms(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE | re.ASCII) for pattern in patterns]


_PACKED = _forms(
    # The OCC's, with the strike in thousandths: XYZ270618C00100000.
    rf"(?P<root>[\w:.^$/-]*[a-z]\w?) *{_YMD}(?P<side>[cp])(?P<thousandths>\d{{8}})(?:\.[a-z]\w*)?",
    # With the market first, the thousandths are not padded: US.XYZ270618C100000.
    rf"(?:us|hk)\.(?P<root>[a-z][a-z.]*\d?){_YMD}(?P<side>[cp])(?P<thousandths>\d{{3,9}})",
    # Cboe's, whose letter is both month and side: 27 Jun 100.00 (XYZ2718F100-E).
    rf"\d\d [a-z]{{3}} {_STRIKE} \((?P<root>[a-z]+\d?)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[a-x])[\d.]+(?:-\w+)?\)",
    rf"\(?(?P<root>[a-z]+\d?)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[a-x]){_STRIKE}(?:-\w)?\)?",
    # TD Ameritrade's, with the month first: XYZ_061827C100.
    rf"(?P<root>[a-z.$]+\d?)_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d)(?P<side>[cp]){_STRIKE}",
    # .XYZ270618C102.5, BTC-USD-270618-100000-C and XYZ|20270618|100.00C.
    rf"[.$^-]?(?P<root>[a-z][a-z.]*(?:\d(?= *\d{{6}} ?[cp]))?) *{_YMD} ?{_SIDE} ?{_STRIKE}",
    rf"(?P<root>[\w.$^-]+?)[-| ]{_YMD}[-| ]{_STRIKE}[-| ]?w?{_SIDE}{_TAIL}",
)
# With the date written out, as in BTC-18JUN27-100000-C, XYZ 06/18/2027 100.00 C or XYZ US 06/18/27 C100 Equity.
_DATE = r"(?P<root>.*[a-z].*?)(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?: \(\w+\))?"
_SPELLED = _forms(rf"{_DATE}[-_| ]{_STRIKE}[-_| ]?{_SIDE}{_TAIL}", rf"{_DATE}[-_| ]?{_SIDE}[-_| ]?{_STRIKE}{_TAIL}")
# Before the contract, a second leg or one of these words makes it another product.
_NOT_PLAIN = re.compile(
    r"\d{6}[-| ]?(?:[cp]\d|\d+[-| ]?[cp])|\d{4}-\d\d-\d\d|"
    r"\b(?:digital|binary|barrier|knock\w*|(?:up|down)\W(?:and|&)|touch|asian|lookback|spread|straddle|strangle)\b",
    re.IGNORECASE,
)
# After a split or a merger, the OCC adds a digit to the root, and the contract delivers something else.
_ADJUSTED = re.compile(r"(?:\w+:|[.$^-])?[a-z][a-z.]{0,5}\d(?: .*)?|.*\badj(?:usted)?\b.*", re.IGNORECASE)


class Contract(NamedTuple):
    payoff: str
    strike: float
    maturity: date


@lru_cache(maxsize=1024)
def parse_symbol(text: str, day_first: bool | None = None) -> Contract | None:
    """None if the text is no option symbol."""
    if not (match := _match(text, day_first)):
        return None
    parts = match.groupdict()
    if "letter" in parts:
        is_put, month = divmod(ord(parts["letter"].upper()) - ord("A"), 12)
        parts |= {"side": "cp"[is_put], "month": str(month + 1)}
    if "thousandths" in parts:
        strike = int(parts["thousandths"]) / 1000
    else:
        strike = float(parts["strike"].replace(",", "").lower().replace("d", "."))
    expiry = checked_date("the date in", text.strip(), *(int(parts[part]) for part in ("year", "month", "day")))
    return Contract("call" if parts["side"][0] in "cC" else "put", strike, expiry)


def contract_in(text: str) -> Contract | None:
    """For telling what a column holds, where the order of day and month does not matter."""
    try:
        return parse_symbol(text, False)
    except InputError:
        return None


def may_be_thousandths(text: str) -> bool:
    """Some write XYZ270618C100000 for a strike of 100, and others for one of 100,000."""
    return re.fullmatch(r"(?i)[a-z][\w. ]*\d{6}[cp](?!\d{8}$)\d{3,}0", tidy(text)) is not None


@lru_cache(maxsize=1024)
def is_adjusted(text: str, day_first: bool | None = None) -> bool:
    """Whether a symbol marks a contract whose deliverable has changed."""
    match = _match(text, day_first)
    return bool(match and (_ADJUSTED.fullmatch(match["root"].strip()) or "(adj" in text.lower().replace("[", "(")))


@lru_cache(maxsize=1024)
def _match(text: str, day_first: bool | None) -> re.Match[str] | None:
    if len(text) > _MAX_LENGTH:
        return None
    text = " ".join(tidy(text).split())
    match = _first_match(_PACKED, text) or _first_match(_SPELLED, with_iso_dates("the symbol's date", text, day_first))
    return match if match and not _NOT_PLAIN.search(match["root"]) else None


def _first_match(forms: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in forms)), None)
