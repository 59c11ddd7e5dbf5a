"""Dates as people write them. A column is read only where it has one reading."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
#: In English, German, French, Spanish, Italian, Portuguese and Dutch. Any clear beginning will do.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(
    r"(?:t|:|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt|[+-]\d\d:?\d\d)?$"
)
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[-/.,'年月日년월일]")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
#: The start of a date in numbers, though perhaps of none that exists.
_DATED = re.compile(r"\d{4}([-/.])\d\d?\1\d|\d\d?([-/. ])(\d\d?|[A-Za-z]{3})\2\d\d")
#: Years of two digits are those of the hundred from this one, as in C's strptime.
_FIRST_YEAR = 1969


class Date(NamedTuple):
    """What a text means in each order that can read it, and whether its year has two digits."""

    readings: dict[str, datetime.datetime]
    short: bool = False


def is_iso(text: str) -> bool:
    return bool(_ISO.fullmatch(text))


def _month(word: str) -> int | None:
    own = {k for k, names in enumerate(_MONTHS, 1) for n in names.split() if n.startswith(word)}
    return own.pop() if len(word) > 2 and len(own) == 1 else None


def _time(match: re.Match[str] | None) -> datetime.time:
    if match is None:
        return datetime.time()
    hour, minute, second, fraction, half, zone = match.groups("")
    if half and not 1 <= int(hour) <= 12:
        raise ValueError(hour)
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    zone = "Z" if zone.isalpha() else zone
    return datetime.time.fromisoformat(f"{hours:02}:{minute}:{second or '00'}{fraction}{zone}")


def _orders(words: list[str]) -> dict[str, str]:
    """For each order that the user may name, the order in which these words are then read."""
    named = [word.isalpha() for word in words]
    if len(words[0]) == 4 and not named[0]:
        return dict.fromkeys(ORDERS, "ymd")
    if any(named):
        own = dict.fromkeys(ORDERS, "mdy" if named[0] else "dmy")
        return own | ({"ymd": "ymd"} if named[1] and len(words[2]) < 4 else {})
    return {order: order for order in ORDERS}


def read_date(text: str) -> Date | None:
    if is_iso(text):
        with contextlib.suppress(ValueError):
            return Date(dict.fromkeys(ORDERS, datetime.datetime.fromisoformat(text)))
    text = unicodedata.normalize("NFKD", text).casefold()
    text = unicodedata.normalize("NFC", "".join(c for c in text if not unicodedata.combining(c)))
    clock = _TIME.search(text := _WEEKDAY.sub("", text))
    day = text[: clock.start()] if clock else text
    words = re.findall(r"[0-9]+|[a-z]+|\S", _FILLERS.sub(" ", day))
    if re.fullmatch(r"(19|20)\d{6}", day):
        words = [day[:4], day[4:6], day[6:]]
    readings, short = {}, False
    for order, own in _orders(words).items() if len(words) == 3 else ():
        y, m, d = (words[own.index(part)] for part in "ymd")
        if len(y) in (2, 4) and len(d) < 3 and (len(m) < 3 or m.isalpha()):
            with contextlib.suppress(ValueError):
                year = int(y) if len(y) == 4 else _FIRST_YEAR + (int(y) - _FIRST_YEAR) % 100
                date = datetime.date(year, _month(m) or int(m), int(d))
                readings[order], short = datetime.datetime.combine(date, _time(clock)), len(y) == 2
    return Date(readings, short) if readings else None


class Unreadable(ValueError):
    """`text` is the first value at fault."""

    def __init__(self, text: str, message: str) -> None:
        super().__init__(message)
        self.text = text


def _span(dates: dict[str, Date], order: str) -> int:
    days = [date.readings[order].toordinal() for date in dates.values()]
    return max(days) - min(days)


def read_dates(
    texts: Collection[str], order: str | None = None
) -> tuple[dict[str, datetime.datetime], str | None] | None:
    """Each distinct text's date, with any remark on how it was read. None unless most are dates."""
    found = {text: read_date(text) for text in texts}
    if 2 * sum(bool(date or _DATED.match(text)) for text, date in found.items()) <= len(found):
        return None
    orders, dates = [order] if order else list(ORDERS), {}
    for text, date in found.items():
        if date is None:
            raise Unreadable(text, "which is not a date: mend it, or write it as YYYY-MM-DD")
        if not (orders := [own for own in orders if own in date.readings]):
            beside = f"--date-order {order}" if order else "the dates above it"
            raise Unreadable(text, f"whose day and month are not in the order of {beside}")
        dates[text] = date
    # A year of two digits comes last, unless that spreads the dates more widely.
    if orders[1:] and orders[-1] == "ymd" and _span(dates, orders[0]) <= _span(dates, "ymd"):
        orders.pop()
    for text, date in dates.items():
        if len({date.readings[own] for own in orders}) > 1:
            ways = (f"{date.readings[own]:%d %B %Y} with --date-order {own}" for own in orders)
            raise Unreadable(text, f"which can be read in several ways: {', or '.join(ways)}")
    values = {text: date.readings[orders[0]] for text, date in dates.items()}
    remarks = (
        f"{text!r} is read as {values[text]:%Y-%m-%d}, since a year of two digits is taken to be "
        f"from {_FIRST_YEAR} to {_FIRST_YEAR + 99}"
        for text, date in dates.items()
        if date.short
    )
    return values, next(remarks, None)
