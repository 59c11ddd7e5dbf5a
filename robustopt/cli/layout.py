"""Find the header and the data among titles, units, empty rows, totals and footnotes."""

import re
from typing import NamedTuple

from robustopt.cli.cells import Cell, as_text, is_number, is_text
from robustopt.cli.sources import SAMPLE, UNCALCULATED, Reading, Row, check_cells
from robustopt.errors import DataError

_TOTAL = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt|totale|totaal|mean|average|median|mittelwert",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """The data rows, all as long as `names`. A column without a heading has the name ""."""

    names: list[str]
    rows: list[Row]


def listed(lines: list[int]) -> str:
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _quoted(row: Row) -> str:
    text = " ".join(as_text(cell) for cell in row.cells if cell != "")
    return f"line {row.line} ({text[:40] + '...' * (len(text) > 40)!r})"


def _first_data(rows: list[Row]) -> int:
    """The first row that has numbers where the rows after it do."""
    sample = rows[:SAMPLE]
    body = [row for row in sample if any(map(is_number, row.cells))]
    if not body:
        raise DataError("no numbers were found in the file: check it, or name its --delimiter")
    body = body[len(body) // 3 :]
    width = sorted(map(_filled, body))[len(body) // 2]
    columns = range(max(len(row.cells) for row in body))
    numeric = [j for j in columns if 2 * sum(is_number(_at(row, j)) for row in body) >= len(body)]
    for i, row in enumerate(sample):
        cells = [_at(row, j) for j in numeric]
        if 2 * _filled(row) > width and sum(map(is_number, cells)) > sum(map(is_text, cells)):
            return i
    return sample.index(body[0])


def _at(row: Row, j: int) -> Cell:
    return row.cells[j] if j < len(row.cells) else ""


def _counts_columns(rows: list[Row]) -> bool:
    """Whether the first row holds successive years, or the 0, 1, ... of an unnamed DataFrame."""
    words = [as_text(cell) for cell in rows[0].cells if is_number(cell)]
    if len(words) < 2 or not re.fullmatch(r"0|(19|20)\d\d", words[0]):
        return False
    if words != [str(int(words[0]) + j) for j in range(len(words))]:
        return False
    whole = all(as_text(c).isdigit() for row in rows[1:SAMPLE] for c in row.cells if is_number(c))
    return words[0] != "0" or not whole or rows[0].cells[0] == ""


def _find_header(rows: list[Row], reading: Reading) -> int | None:
    if reading.header == 0:
        return None
    if reading.header is not None:
        for i, row in enumerate(rows):
            if row.line == reading.header:
                return i
        raise DataError(f"--header {reading.header} names a line that is empty or past the end")
    first = _first_data(rows)
    # Names may be numbers, such as years, which makes a header look like data.
    named = [i for i in range(first + 1) if reading.names_wanted(rows[i])]
    if not named and not first and _counts_columns(rows):
        reading.notes.append(f"took {_quoted(rows[0])} for the header (--header 0 makes it data)")
        return 0
    above = named or [i for i in range(first) if 2 * _filled(rows[i]) >= _filled(rows[first])]
    if not above:
        return None

    def rank(i: int) -> tuple[int, int]:
        words = min(sum(map(is_text, rows[i].cells)), _filled(rows[first]))
        return words, -abs(_filled(rows[i]) - _filled(rows[first]))

    best = [i for i in above if rank(i) == max(map(rank, above))]
    # Of equals, a title stands apart or is a lone cell, and units come straight after the names.
    header = best[-1]
    while header - 1 in best and rows[header - 1].line + 1 == rows[header].line:
        if _filled(rows[header]) == 1:
            break
        header -= 1
    return header


def _without_edges(rows: list[Row], headed: bool, reading: Reading) -> list[Row]:
    """The rows without a line of units at the top, and without footnotes and totals at the end."""

    def words_only(row: Row) -> bool:
        dashes = set(row.cells) <= {"", "-", "--", "—"}
        text = (dashes or any(map(is_text, row.cells))) and UNCALCULATED not in row.cells
        return text and not any(map(is_number, row.cells))

    wide = max(map(_filled, rows[:SAMPLE]), default=0) > 1
    start, end = 0, len(rows)
    while headed and wide and start < min(end, 2) and words_only(rows[start]):
        reading.notes.append(f"left out {_quoted(rows[start])}: it holds no numbers")
        start += 1
    while end > start + 1:
        row = rows[end - 1]
        label = next(as_text(cell) for cell in row.cells if cell != "")
        apart = row.line > rows[end - 2].line + 1
        if _TOTAL.fullmatch(label.rstrip(":")):
            reading.notes.append(f"left out {_quoted(row)}: it is a summary of the rows")
        elif words_only(row) and (wide or apart or " " in label):
            reading.notes.append(f"left out {_quoted(row)}: it holds no numbers")
        else:
            break
        end -= 1
    return rows[start:end]


def _has_row_names(names: list[str], rows: list[Row]) -> bool:
    """Whether the header lacks a cell for the rows' names, as R writes it."""
    if any(len(row.cells) != len(names) + 1 for row in rows) or not _any_in(rows, len(names)):
        return False
    labels = [row.cells[0] for row in rows]
    counted = labels == [str(i + 1) for i in range(len(rows))]
    return counted or (len(set(labels)) == len(labels) and all(map(is_text, labels[:SAMPLE])))


def _any_in(rows: list[Row], j: int) -> bool:
    return any(row.cells[j] != "" for row in rows)


def _squared(names: list[str], rows: list[Row], text: bool, reading: Reading) -> Layout:
    """Rows of one length. In text, a row of another length may have slipped sideways."""
    if text and _has_row_names(names, rows):
        names = ["", *names]
    width = len(names) if text else max(len(names), *(len(row.cells) for row in rows))
    check_cells(width * len(rows))
    short = []
    for row in rows:
        if len(row.cells) == width:
            continue
        if any(cell != "" for cell in row.cells[width:]):
            raise DataError(
                f"{_quoted(row)} has {len(row.cells)} cells, but the table has {width} columns: "
                "quote any cell that holds the delimiter, or name the --delimiter or --header"
            )
        short += [row.line] * (len(row.cells) < width and any(names[len(row.cells) :]))
        row.cells[:] = [*row.cells, *[""] * width][:width]
    if short and text:
        reading.notes.append(f"too few cells on {listed(short)}: the last ones count as empty")
    return Layout([*names, *[""] * width][:width], rows)


def find_layout(rows: list[Row], reading: Reading, *, text: bool) -> Layout:
    """Separate the names and the data from the rest. Whatever is left out gets a note."""
    blank = [row.line for row in rows if not _filled(row)]
    rows = [row for row in rows if _filled(row)] if blank else rows
    if not rows:
        raise DataError("the file is empty")
    header = _find_header(rows, reading)
    start = header if header is not None else 0 if reading.header == 0 else _first_data(rows)
    if start:
        above = listed([row.line for row in rows[:start]])
        reading.notes.append(f"left out {above}, above the table (--header changes this)")
    body = _without_edges(rows[start + (header is not None) :], header is not None, reading)
    if not body:
        raise DataError(f"there are no rows of data under {_quoted(rows[start])}")
    if inside := [line for line in blank if body[0].line < line < body[-1].line]:
        reading.notes.append(f"left out the empty {listed(inside)}")
    if header is None:
        width = len(body[0].cells) if text else max(len(row.cells) for row in body)
        used = [any(_at(row, j) != "" for row in body) for j in range(width)]
        names = [f"V{sum(used[: j + 1])}" if used[j] else "" for j in range(width)]
        if reading.header is None:
            reading.notes.append(
                f"found no header, so the columns are V1 to V{sum(used)}: "
                f"if line {body[0].line} holds their names, pass --header {body[0].line}"
            )
        return _squared(names, body, text, reading)
    heading = rows[header].cells
    if again := [row.line for row in body if row.cells == heading and any(map(is_text, heading))]:
        reading.notes.append(f"left out {listed(again)}, where the header is repeated")
        body = [row for row in body if row.cells != heading]
    if not body:
        raise DataError(f"there are no rows of data under {_quoted(rows[start])}")
    return _squared(list(map(as_text, heading)), body, text, reading)
