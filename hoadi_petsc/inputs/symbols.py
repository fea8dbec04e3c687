"""Option symbols, which hold a contract's expiry, strike and side."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.dates import checked_date, with_iso_dates
from hoadi_petsc.text.numerals import tidy

_MAX_LENGTH = 120
_STRIKE = r"\$?(?P<strike>(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?)"
_SIDE = r"(?P<side>call|put|ce|pe|c|p)"
_TAIL = r"(?: (?:equity|index|comdty|curncy|[ap]m|\(\w+\)|\[\w+\])|-usd[tc]?)*"
_YMD = r"(?P<year>(?:20)?\d\d)(?P<month>\d\d)(?P<day>\d\d)"


def _forms(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE | re.ASCII) for pattern in patterns]


_PACKED = _forms(
    # The OCC's, with the strike in thousandths: XYZ270618C00100000.
    r"[\w:.^$/-]*[a-z]\w? *(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<side>[cp])(?P<thousandths>\d{8})(?:\.\w+)?",
    # Cboe's, whose letter is both month and side: 27 Jun 100.00 (XYZ2718F100-E).
    rf"\d\d [a-z]{{3}} {_STRIKE} \([a-z]+\d?(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[a-x])[\d.]+(?:-\w+)?\)",
    rf"\(?[a-z]+\d?(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[a-x]){_STRIKE}(?:-\w)?\)?",
    # TD Ameritrade's, with the month first: XYZ_061827C100.
    rf"[a-z.$]+\d?_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d)(?P<side>[cp]){_STRIKE}",
    # .XYZ270618C102.5, BTC-USD-270618-100000-C and XYZ|20270618|100.00C.
    rf"[.$^-]?[a-z][a-z.]*(?:\d(?=\d{{6}}[cp]))? *{_YMD} ?{_SIDE} ?{_STRIKE}",
    rf"[\w.$^-]+?[-| ]{_YMD}[-| ]{_STRIKE}[-| ]?w?{_SIDE}{_TAIL}",
)
# With the date written out, as in BTC-18JUN27-100000-C, XYZ 06/18/2027 100.00 C or XYZ US 06/18/27 C100 Equity.
_DATE = r".*[a-z].*?(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?: \(\w+\))?"
_SPELLED = _forms(rf"{_DATE}[-_| ]{_STRIKE}[-_| ]?{_SIDE}{_TAIL}", rf"{_DATE}[-_| ]?{_SIDE}[-_| ]?{_STRIKE}{_TAIL}")


class Contract(NamedTuple):
    payoff: str
    strike: float
    maturity: date


@lru_cache(maxsize=1024)
def parse_symbol(text: str, day_first: bool | None = None) -> Contract | None:
    """None if the text is no option symbol."""
    if len(text) > _MAX_LENGTH:
        return None
    text = " ".join(tidy(text).split())
    match = _first_match(_PACKED, text) or _first_match(_SPELLED, with_iso_dates("the symbol's date", text, day_first))
    if not match:
        return None
    parts = match.groupdict()
    if "letter" in parts:
        is_put, month = divmod(ord(parts["letter"].upper()) - ord("A"), 12)
        parts |= {"side": "cp"[is_put], "month": str(month + 1)}
    strike = int(parts["thousandths"]) / 1000 if "thousandths" in parts else float(parts["strike"].replace(",", ""))
    expiry = checked_date("the date in", text, *(int(parts[part]) for part in ("year", "month", "day")))
    return Contract("call" if parts["side"][0] in "cC" else "put", strike, expiry)


def contract_in(text: str) -> Contract | None:
    """For telling what a column holds, where the order of day and month does not matter."""
    try:
        return parse_symbol(text, False)
    except InputError:
        return None


def _first_match(forms: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in forms)), None)
