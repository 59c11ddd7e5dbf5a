"""A large text file by pyarrow's reader, where that is sure to give the cells that ours would.

Our reader takes the first and the last lines, and so settles the dialect and the layout. The lines
between must be plain rows of the table. Anything else sends the whole file to our reader, which has
every check and message.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robustopt.cli.cells import Cell
from robustopt.cli.layout import find_layout
from robustopt.cli.packed import Packed
from robustopt.cli.sources import SAMPLE, Reading, Row, check_cells, read_rows
from robustopt.errors import DataError

#: A smaller file is read before pyarrow is imported.
LEAST_BYTES = 1_500_000
_HEAD, _TAIL = 2 * SAMPLE + 50, 50
_BLOCK = 1 << 22


class Cells(NamedTuple):
    """A table by column, with each row's line. The delimiter of a workbook is None."""

    names: list[str]
    columns: Sequence[Sequence[Cell]]
    lines: Any
    delimiter: str | None


def _middle(data: bytes) -> tuple[int, int] | None:
    """Where the lines between the first and the last begin and end."""
    start, end = 0, len(data)
    for _ in range(_HEAD):
        if not (start := data.find(b"\n", start) + 1):
            return None
    for _ in range(_TAIL):
        end = data.rfind(b"\n", start, max(end, start))
    return (start, end + 1) if end > start else None


def _has_plain_quotes(data: bytes, delimiter: str) -> bool:
    """Whether each quote encloses a whole cell within one line, or is doubled inside it."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if b'"' not in data:
        return True
    mark, start = re.escape(delimiter).replace("\\\t", "\\t"), 3 * data.startswith(b"\xef\xbb\xbf")
    cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"{mark}\r\n]*)'
    ends = pa.py_buffer(np.array([start, len(data)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, ends, pa.py_buffer(data)])
    return bool(pc.match_substring_regex(whole, rf"\A{cell}(?:[{mark}\r\n]{cell})*\z")[0].as_py())


def _parsed(data: bytes, start: int, end: int, delimiter: str, width: int) -> list[Any] | None:
    """The columns of these bytes, if every line is a row of UTF-8 with so many cells."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    names, parts = list(map(str, range(width))), []
    try:
        for batch in csv.open_csv(
            pa.BufferReader(pa.py_buffer(data)[start:end]),
            csv.ReadOptions(column_names=names, block_size=_BLOCK),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ):
            parts.append([pc.utf8_trim_whitespace(column) for column in batch.columns])
    except pa.ArrowInvalid:
        return None
    columns = [pa.chunked_array(column, pa.string()) for column in zip(*parts, strict=True)]
    return columns if len(columns[0]) == data.count(b"\n", start, end) else None


def _has_row(columns: list[Any], cells: list[Cell]) -> bool:
    import pyarrow.compute as pc

    same = True
    for column, cell in zip(columns, cells, strict=True):
        same = pc.and_(same, pc.equal(column, cell))
        if not pc.any(same).as_py():
            return False
    return True


def read(data: bytes, reading: Reading) -> Cells | None:
    """None leaves the file to our own reader."""
    if len(data) < LEAST_BYTES or b"\0" in data or (middle := _middle(data)) is None:
        return None
    (start, end), own = middle, dataclasses.replace(reading, notes=[])
    sample, count = data[:start] + data[end:], data.count(b"\n", start, end)
    if sample.count(b"\r") != sample.count(b"\r\n") or data.startswith(b"\xef\xbb\xbf", start):
        return None
    try:
        sample.decode("utf-8")
        if reading.encoding and reading.encoding.lower() not in ("utf-8", "utf8", "utf-8-sig"):
            return None
        rows, delimiter = read_rows(sample, own)
        if not delimiter or delimiter not in ",;\t|" or not _has_plain_quotes(data, delimiter):
            return None
        rows = [Row(row.line + count * (row.line > _HEAD), row.cells) for row in rows]
        written = [Row(row.line, list(row.cells)) for row in rows[:_HEAD]]
        names, body = find_layout(rows, own, text=True)
    except (DataError, UnicodeError):
        return None
    head, tail = [row for row in body if row.line <= _HEAD], [r for r in body if r.line > _HEAD]
    if len(head) < SAMPLE or len(tail) < 2:
        return None
    above = [
        row.cells for row in written if row.line < head[0].line and len(row.cells) == len(names)
    ]
    if "" in names and not any(cells[names.index("")] == "" and any(cells) for cells in above):
        return None  # whether such a column is in use, or names the rows, depends on all of them
    columns = _parsed(data, start, end, delimiter, len(names))
    foreign: list[Any] = [[""] * len(names), *above]
    if columns is None or any(_has_row(columns, cells) for cells in foreign):
        return None
    check_cells(len(names) * (len(body) + count + 1))
    reading.notes.extend(own.notes)
    return Cells(names, _joined(head, columns, tail), _lines(head, count, tail), delimiter)


def _joined(head: list[Row], columns: list[Any], tail: list[Row]) -> list[Packed]:
    import pyarrow as pa

    def end(rows: list[Row], j: int) -> Any:
        return pa.array([row.cells[j] for row in rows], pa.string())

    return [
        Packed(pa.chunked_array([end(head, j), *column.chunks, end(tail, j)]))
        for j, column in enumerate(columns)
    ]


def _lines(head: list[Row], count: int, tail: list[Row]) -> Any:
    middle = np.arange(_HEAD + 1, _HEAD + 1 + count)
    return np.concatenate([[row.line for row in head], middle, [row.line for row in tail]])
