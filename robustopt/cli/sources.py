"""From a file's bytes to rows of cells: size limits, encodings and delimiters."""

import codecs
import contextlib
import csv
import functools
import gzip
import io
import itertools
import re
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from robustopt import datasets
from robustopt.cli.cells import Cell, folded, is_number
from robustopt.errors import DataError
from robustopt.solvers._console import Console

#: The limits on a file, on a workbook once unpacked, and on the cells of either.
MOST_BYTES = 250_000_000
MOST_CELLS = 12_000_000
#: The rows that are looked at to learn a table's layout.
SAMPLE = 300
#: What stands in a cell whose formula has no saved value.
UNCALCULATED = "(a formula with no saved value)"

_LARGER = "Load larger data in Python and pass it to robustopt.solve"
#: The characters that are looked at to learn the delimiter.
_START = 200_000
_BETWEEN_REPORTS = 20_000
_DELIMITERS = "\t;|, "
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 932, 949, 950)]
_STRAY = re.compile("[\udc80-\udcff]")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"RDX3\n": "a workspace of R",
    b"X\n\0\0": "an object of R",
    b"ARROW1": "an Arrow file",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "a SAS file",
}


class Row(NamedTuple):
    """The cells of one record, and the line of the file or row of the sheet where it starts."""

    line: int
    cells: list[Cell]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options that settle how a file is read, and notes on what was decided without them."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None
    date_order: str | None = None
    progress: bool | None = False
    #: Columns that were asked for by name. They help to find the header and the sheet.
    wanted: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)

    def names_wanted(self, row: Row) -> bool:
        return bool(self.wanted) and set(map(folded, self.wanted)) <= set(map(folded, row.cells))


def read_rows(data: bytes, reading: Reading) -> tuple[list[Row], str | None]:
    """The rows of a file, and its delimiter: "" for a single column, and None for a workbook."""
    if data.startswith(b"PK\x03\x04"):
        from robustopt.cli.workbooks import workbook_rows

        return workbook_rows(data, reading), None
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise DataError(f"the file is {kind}: save it as CSV, Parquet or plain .xlsx")
    if reading.sheet is not None:
        raise DataError(f"--sheet {reading.sheet} was given, but the file is text, not a workbook")
    with _long_cells():
        return _text_rows(_decode(data, reading), reading)


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(MOST_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def read_bytes(file: str) -> bytes:
    """What a file holds, unpacked if it is gzipped."""
    if not (data := _packed_bytes(file)).startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"the gzipped file is damaged ({error})") from None
    check_bytes(len(data), "the file unpacks to")
    return data


def _packed_bytes(file: str) -> bytes:
    path, data = Path(file), None
    if file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("FILE is -, but nothing is piped to standard input")
        data = sys.stdin.buffer.read(MOST_BYTES + 1)
    elif not path.exists():
        bundled = {name.casefold(): name for name in datasets.CITATIONS}
        if file.casefold() not in bundled:
            names = ", ".join(datasets.CITATIONS)
            raise DataError(f"there is no file {file!r}, and it is not a bundled table ({names})")
        data = datasets.path(bundled[file.casefold()]).read_bytes()
    elif path.stat().st_size <= MOST_BYTES:
        with path.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
    check_bytes(path.stat().st_size if data is None else len(data), "the file is")
    return data or b""


def check_bytes(count: int, what: str) -> None:
    if count > MOST_BYTES:
        raise DataError(f"{what} over the limit of {MOST_BYTES // 10**6} MB. {_LARGER}")


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise DataError(f"the table is over the limit of {MOST_CELLS:,} cells. {_LARGER}")


def _decode(data: bytes, reading: Reading) -> str:
    marked = next((name for bom, name in _BOMS.items() if data.startswith(bom)), None)
    if reading.encoding is None and marked in (None, "utf-8-sig"):
        data = _without_strays(data, reading)
    encoding = reading.encoding or marked or _unmarked_encoding(data, reading)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise DataError(f"--encoding {encoding} is unknown: try utf-8 or cp1252") from None
    except UnicodeError as error:
        raise DataError(f"the file is not {encoding} ({error}): name its --encoding") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:  # fixed-width exports pad their cells with it
        text = re.sub(r'(?<!\0)\0+(?=[,;|"\t\r\n])', "", text)
    if "\0" in text:
        raise DataError("the file is not text: save it as CSV or .xlsx, or name its --encoding")
    if re.match(r'\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*")', text[:200], re.IGNORECASE):
        raise DataError("the file is HTML, XML or JSON, not a table: save it as CSV or .xlsx")
    return text


def _without_strays(data: bytes, reading: Reading) -> bytes:
    """UTF-8 into which a few Windows characters were pasted, mended."""
    if data.isascii():
        return data
    text = data.decode("utf-8", "surrogateescape")
    strays = len(text) - len(valid := text.encode("utf-8", "ignore").decode())
    if not 0 < 2 * strays <= len(valid) - len(valid.encode("ascii", "ignore")):
        return data
    reading.notes.append(f"read {strays} stray bytes in a UTF-8 file as cp1252")
    return _STRAY.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text).encode()


def _unmarked_encoding(data: bytes, reading: Reading) -> str:
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > 0.2 * len(data[:4000]):  # digits and commas have a zero byte in UTF-16
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeError:
        encoding = _code_page(data, reading)
        reading.notes.append(f"the file is not UTF-8: read as {encoding} (--encoding changes this)")
        return encoding
    return "utf-8"


def _code_page(data: bytes, reading: Reading) -> str:
    """The page that spells the wanted names, or else the likeliest. Digits are alike in all."""
    from charset_normalizer import from_bytes

    pages = [*_CODE_PAGES, "gb18030", "mac_roman", "cp850"]
    if names := [folded(name) for name in reading.wanted if not name.isascii()]:
        for page in pages:
            start = folded(data[:100_000].decode(page, "replace"))
            if all(name in start for name in names):
                return page
    lines = b"\n".join(itertools.islice((x for x in io.BytesIO(data) if not x.isascii()), SAMPLE))
    words = b" ".join(re.findall(rb"[A-Za-z\x80-\xff]{2,}", lines))
    # Western text has lone accents, and too few of them for statistics.
    if not re.search(rb"[\x80-\xff]{3}", words) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    best = from_bytes(lines, cp_isolation=pages).best()
    return best.encoding if best else "latin-1"


def _records(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    lines: Any = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # lighter than StringIO
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield Row(line, list(map(str.strip, cells)))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f'line {line} has a quote (") out of place ({error}): mend it'
            ) from None


def _guess_delimiter(start: str, notes: list[str]) -> str:
    """The delimiter that splits most lines and leaves the greatest share of numbers."""
    shares = {}
    samples = {
        mark: [row.cells for row in _records(start, mark, strict=False) if any(row.cells)][:SAMPLE]
        for mark in ["", *_DELIMITERS]
    }
    for mark in _DELIMITERS:
        rows = samples[mark]
        if 2 * sum(len(cells) > 1 for cells in rows) > len(rows) or (rows and len(rows[-1]) > 1):
            filled = [cell for cells in rows for cell in cells[:50] if cell != ""]
            shares[mark] = sum(map(is_number, filled)) / len(filled)
    if not any(shares.values()):
        return next(iter(shares), "").strip(" ")
    best = max(shares, key=lambda mark: shares[mark] * (0.8 if mark == " " else 1))
    # "1,5" is one number, not two, if the header has a single name.
    whole = [is_number(cells[0]) for cells in samples[""]]
    if best in ", " and 2 * sum(whole) >= len(whole) > 0 and (first := whole.index(True)) > 0:
        lengths = Counter(len(cells) for cells in samples[best][first:])
        heading = len(samples[best][first - 1])
        if heading == 1 or heading != lengths.most_common(1)[0][0] or set(lengths) == {1}:
            return ""
    if best == " " and all(whole[1:]):
        notes.append("split at spaces: if they mark thousands, pass --delimiter none")
    return best


def _start(text: str) -> str:
    """The first lines, with any very long cells cut short."""
    lines = io.StringIO(text[:_START], newline=None).readlines()
    if len(text) > _START and len(lines) < SAMPLE:
        short = re.sub('"[^"]*"', lambda m: m[0] if len(m[0]) < 200 else '"a"', text[: 50 * _START])
        if re.search("[\t;|,]", lines[0]):
            short = re.sub('[^\t;|,"\r\n]{200,}', "a", short)
        lines = io.StringIO(short[:_START], newline=None).readlines()
    return "".join(lines[: 2 * SAMPLE])


def _text_rows(text: str, reading: Reading) -> tuple[list[Row], str]:
    delimiter = reading.delimiter
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        delimiter = _guess_delimiter(_start(text), reading.notes)
    gaps = text.count(delimiter) if delimiter else 0
    if delimiter == " ":  # a run of spaces is one gap
        gaps = text.count(" ") - text.count("  ") - text.count("   ")
    check_cells(gaps + (lines := max(text.count("\n"), text.count("\r"))))
    if delimiter not in ("", " "):
        text = re.sub(rf'" +(?={re.escape(delimiter)}|[\r\n]|$)', '"', text)
    records, rows, console = _records(text, delimiter), list[Row](), Console(reading.progress)
    while part := list(itertools.islice(records, _BETWEEN_REPORTS)):
        if rows:
            console.show(functools.partial(str, f"reading line {rows[-1].line:,} of {lines:,}"))
        rows += part
    console.clear()
    spans = (row.line for row, after in itertools.pairwise(rows) if after.line > row.line + 1)
    if (line := next(spans, None)) is not None:
        reading.notes.append(f"a quoted cell runs over several lines, first at line {line}")
    return rows, delimiter
