"""Numbers as people write them."""

import datetime
import math
import re
import unicodedata
from typing import Any, NamedTuple

from robustopt.checker.tables import GAPS

#: A workbook's numbers stay floats. Everything else is text.
Cell = str | float

#: Of the marks for a gap, the words that may well be a factor's level.
_LEVELS = {"none", "-", "--"}
#: How a workbook writes a control character, such as the return in a heading of two lines.
_ESCAPED = re.compile("_x(00[01][0-9A-Fa-f])_")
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


class Typed(str):
    """The text of a `value` that has a type of its own, such as a date, so that it can go back."""

    value: Any


def from_typed(value: Any) -> Cell:
    """A cell of a workbook, or of another file that has types."""
    if isinstance(value, float) or (type(value) is int and abs(value) <= 2**53):
        return float(value)  # larger whole numbers are identifiers, whose digits must survive
    if value is None:
        return ""
    text = _ESCAPED.sub(lambda m: chr(int(m[1], 16)), str(value))
    if isinstance(value, str):
        value = text
        if text == text.strip():
            return text
    if isinstance(value, datetime.datetime):
        text = text.removesuffix(" 00:00:00")
    cell = Typed(text.upper() if isinstance(value, bool) else text.strip())
    cell.value = value
    return cell


def as_text(cell: Cell) -> str:
    """The cell on one line, with nothing invisible in it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    text = " ".join(unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).split())
    return text if text.isprintable() else "".join(filter(str.isprintable, text))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and as_text(cell).casefold() in GAPS


def read_level(cell: Cell) -> str | None:
    """The cell as a factor's level, or None if it is missing."""
    text = as_text(cell)
    return None if is_missing(cell) and text.casefold() not in _LEVELS else text


def is_truth(cell: Cell) -> bool:
    return as_text(cell).casefold() in _TRUTH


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
