"""Numbers as people write them."""

import datetime
import math
import re
import unicodedata
from typing import Any, NamedTuple

#: A workbook's numbers stay floats. Everything else is text.
Cell = str | float

_MISSING = {"", "-", "--", "—", "?", ".", "na", "n/a", "n.a.", "<na>", "nan", "null", "none"}
_MISSING |= {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", r"\n"}
#: Of those, the words that may well be a factor's level.
_LEVELS = {"none", "-", "--"}
#: How a workbook writes a control character, such as the return in a heading of two lines.
_ESCAPED = re.compile("_x(00[01][0-9A-Fa-f])_")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_TRUTH = {"true": 1.0, "false": 0.0}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"))
_MARKS = {**_INVISIBLE, **str.maketrans("−–’", "--'")}
_UNIT = r"(?:US|R|A|C)?\$|[€£¥₹%]|USD|EUR|GBP|CHF"
_DRESSED = re.compile(
    rf"([+-]?) ?({_UNIT})? ?([+-]?)([\d.,](?:[\d.,' ]*[\d.,])?(?:[eE][+-]?\d+)?)(-?) ?({_UNIT})?"
)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}' ])\d{{3}}(?:\1\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    whole = rf"(?:\d+|{grouped}{indian})"
    return re.compile(rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Number(NamedTuple):
    """A cell's value under each decimal mark that can read it, and its currency or % sign."""

    readings: dict[str, float]
    unit: str = ""


def from_workbook(value: Any) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        # Whole numbers past 2^53 are identifiers, whose digits must survive.
        return float(value) if abs(value) <= 2**53 or isinstance(value, float) else str(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else _ESCAPED.sub(lambda m: chr(int(m[1], 16)), str(value)).strip()


def as_text(cell: Cell) -> str:
    """The cell on one line, with nothing invisible in it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    text = " ".join(unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).split())
    return text if text.isprintable() else "".join(filter(str.isprintable, text))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and as_text(cell).casefold() in _MISSING


def read_level(cell: Cell) -> str | None:
    """The cell as a factor's level, or None if it is missing."""
    text = as_text(cell)
    return None if is_missing(cell) and text.casefold() not in _LEVELS else text


def read_date(cell: Cell) -> datetime.datetime | None:
    """Only year-month-day is read, since other orders can be taken in two ways."""
    try:
        text = as_text(cell)
        return datetime.datetime.fromisoformat(text) if _ISO_DATE.fullmatch(text) else None
    except ValueError:
        return None


def read_number(cell: Cell) -> Number | None:
    """What the cell may mean as a number, or None if it is not one."""
    if isinstance(cell, float):
        return Number({".": cell, ",": cell}) if math.isfinite(cell) else None
    if any(unicodedata.category(c) == "No" for c in cell if not c.isascii()):
        return None  # normalising would turn 10² into 102
    text = unicodedata.normalize("NFKC", cell.translate(_MARKS)).strip()
    if text.casefold() in _TRUTH:
        return Number(dict.fromkeys(".,", _TRUTH[text.casefold()]))
    # Spreadsheets mark a number that is kept as text in these two ways.
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    owed = text.startswith("(") and text.endswith(")")  # an accountant's minus
    if not (match := _DRESSED.fullmatch(text[1:-1].strip() if owed else text)):
        return None
    first, before, second, digits, last, after = match.groups()
    signs = first + second + last + "-" * owed
    if len(signs) > 1 or (before and after):
        return None
    unit, readings = before or after or "", {}
    for mark, grammar in _GRAMMARS.items():
        if grammar.fullmatch(digits):
            plain = re.sub(r"[' ,]" if mark == "." else r"[' .]", "", digits).replace(",", ".")
            value = float(signs + plain) / (100 if unit == "%" else 1)
            if math.isfinite(value):
                readings[mark] = value
    return Number(readings, unit) if readings else None


def is_number(cell: Cell) -> bool:
    return read_number(cell) is not None


def is_text(cell: Cell) -> bool:
    return not is_number(cell) and not is_missing(cell)


def folded(name: Cell) -> str:
    """A name without its case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", as_text(name)).casefold()
    return "".join(filter(str.isalnum, text)) or text
