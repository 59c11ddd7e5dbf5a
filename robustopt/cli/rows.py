"""`--output`: the user's own columns as they came, followed by what is known of each row."""

import contextlib
import csv
import datetime
import errno
import gzip
import io
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robustopt._files import replacing
from robustopt.cli.arguments import UsageError
from robustopt.cli.cells import Cell, Typed, as_text, is_number
from robustopt.cli.columns import Column
from robustopt.cli.packed import Packed, write_lines
from robustopt.cli.table import Table

_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_CELL = 1_048_576, 16_384, 32_767
#: No model adds more columns than this.
_ADDED = 16
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
#: Text that a spreadsheet holds as a number without loss. 007 is a code.
_PLAIN = re.compile(r"-?(0|[1-9]\d{0,14})|-?(0|[1-9]\d*|)\.\d+([eE][-+]?\d\d?)?|-?\d[eE][-+]\d\d")
_TRUTHS = {"true": True, "false": False}
_ERRORS = {"#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"}


def _is_sheet(name: str) -> bool:
    return Path(name).suffix.lower() == ".xlsx"


def check(name: str, table: Table) -> None:
    """Refuse, before any search, what a sheet cannot hold."""
    if not _is_sheet(name):
        return
    cells = (cell for column in table.columns for cell in column.cells if isinstance(cell, str))
    for size, most, what in (
        (len(table.lines) + 1, _SHEET_ROWS, "a sheet holds {:,} rows"),
        (len(table.columns) + _ADDED, _SHEET_COLUMNS, "a sheet holds {:,} columns"),
        (max(map(len, cells), default=0), _SHEET_CELL, "a sheet's cell holds {:,} characters"),
    ):
        if size > most:
            raise UsageError(f"{what.format(most)} at most: give --output a .csv file")


def _inferred(cell: Any) -> Any:
    """Text has no types, so a sheet gets those that it plainly has."""
    if _PLAIN.fullmatch(cell):
        return float(cell)
    return _TRUTHS.get(cell.casefold(), cell)


def _own_values(column: Column, table: Table, sheet: bool) -> Sequence[Any]:
    cells: Sequence[Cell] = column.cells
    if column.labels is not None:
        return [column.labels.get(cell) for cell in cells]
    if column.typed:
        return [cell.value if sheet and isinstance(cell, Typed) else cell for cell in cells]
    if column in table.values and not column.is_logical:
        # The file's own marks for decimals, units and gaps would not suit the columns that follow.
        pairs = zip(cells, table.values[column].tolist(), strict=True)
        return [cell if not sheet and cell.isdigit() else value for cell, value in pairs]  # type: ignore[union-attr]
    return list(map(_inferred, cells)) if sheet else cells


def _names(table: Table, added: dict[str, Any]) -> list[str]:
    names = [column.name for column in table.columns]
    for name in added:
        while name in names:
            name = f"robustopt_{name}"
        names.append(name)
    return names


def _lines(table: Table, added: dict[str, Any], sheet: bool) -> Iterator[Sequence[Any]]:
    yield _names(table, added)
    given = [_own_values(column, table, sheet) for column in table.columns]
    for row in zip(*given, *(values.tolist() for values in added.values()), strict=True):
        yield [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]


def _for_csv(cell: Any) -> Any:
    if isinstance(cell, float):
        return as_text(cell)
    # A spreadsheet would run such text as a formula. After an apostrophe it stays text.
    formula = (
        isinstance(cell, str) and cell[1:] and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    )
    return f"'{cell}" if formula and (cell[0] == "=" or not is_number(cell)) else cell


def _packed_values(column: Column, table: Table) -> Any:
    """As `_own_values` and `_for_csv`, for a large file. Bare numbers stay as they were written."""
    cells: Any = column.cells
    if column not in table.values or column.is_logical:
        return cells.mended(r"^[=+\-@\t\r]", _for_csv) if not column.is_bare else cells
    values = table.values[column]
    return cells.without(np.isnan(values)) if column.is_bare and "," not in column.marks else values


def _is_held(value: Any) -> bool:
    """Whether a sheet has a type for it."""
    if isinstance(value, datetime.date):
        return getattr(value, "tzinfo", None) is None and value.year >= 1900
    return isinstance(value, bool | datetime.time | datetime.timedelta)


def _write_workbook(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("rows")

    def typed(value: Any) -> Any:
        if value is None or _is_held(value):
            return value
        if isinstance(value, numbers.Integral) and abs(int(value)) <= 2**53:
            return value
        if isinstance(value, float) and math.isfinite(value):
            text, kind = as_text(value), "n"  # openpyxl would write only 16 digits
        else:
            text = _CONTROL.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
            kind = "e" if text in _ERRORS else "s"  # never a formula
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = kind
        return cell if text else None

    # A failed write leaves openpyxl's own files open, and they complain as they are collected.
    try:
        for row in rows:
            sheet.append([typed(value) for value in row])
        sheet.close()
    except Exception as error:
        for writer in (getattr(sheet, "_rows", None), getattr(sheet, "_writer", None)):
            with contextlib.suppress(Exception):
                writer.close()  # type: ignore[union-attr]
        if type(error).__name__ == "SerialisationError":  # lxml's word for it
            raise OSError(errno.EIO, f"its temporary file could not be written ({error})") from None
        raise
    book.save(packed := io.BytesIO())
    path.write_bytes(packed.getvalue())


def write(name: str, table: Table, added: dict[str, Any]) -> None:
    rows, suffixes = _lines(table, added, _is_sheet(name)), Path(name.lower()).suffixes[-2:]
    with replacing(name) as draft:
        if _is_sheet(name):
            _write_workbook(draft, rows)
            return
        # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
        plain = all(c.name.isascii() and (c in table.values or c.is_ascii) for c in table.columns)
        encoding, packed = "utf-8" if plain else "utf-8-sig", suffixes[-1:] == [".gz"]
        delimiter = "\t" if ".tsv" in suffixes[-1 - packed :] else ","
        large = isinstance(table.columns[0].cells, Packed)
        file: Any = (gzip.open if packed else open)(draft, "wt", encoding=encoding, newline="")
        with file:
            lines = itertools.islice(rows, 1 if large else None)
            csv.writer(file, delimiter=delimiter).writerows(map(_for_csv, row) for row in lines)
            if large:
                file.flush()
                own = [_packed_values(column, table) for column in table.columns]
                write_lines(file.buffer, [*own, *added.values()], delimiter)
