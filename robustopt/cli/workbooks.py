"""From the bytes of an .xlsx workbook to rows of cells."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from openpyxl import load_workbook

from robustopt.cli.cells import folded, from_typed, is_number
from robustopt.cli.sources import SAMPLE, UNCALCULATED, Reading, Row, check_bytes, check_cells
from robustopt.errors import DataError

#: Strict OOXML differs from the usual kind in the names of its namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"
#: A program that cannot calculate asks the spreadsheet to, and may save 0 for every formula.
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def workbook_rows(data: bytes, reading: Reading) -> list[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            main = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            if not main:
                raise DataError("the file is an archive, .ods or .xlsb: save it as CSV or .xlsx")
            check_bytes(
                sum(part.file_size for part in archive.infolist()), "the workbook unpacks to"
            )
            head = archive.read(main[0])
            data = _transitional(archive) if _STRICT.search(head) else data
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _sheet_rows(data, reading, bool(_RECALCULATE.search(head)))
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the parsers of zip and XML raise many kinds
        raise DataError(f"the workbook is damaged ({error}): save it again") from None


def _transitional(archive: zipfile.ZipFile) -> bytes:
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, _STRICT.sub(_USUAL, archive.read(name)))
    return stream.getvalue()


def _sheet_rows(data: bytes, reading: Reading, stale: bool) -> list[Row]:
    book = load_workbook(io.BytesIO(data), read_only=True)
    sheet = _choose_sheet(book.worksheets, reading)
    rows, formulas, count = [], set(), 0
    for line, cells in enumerate(_unbounded(sheet), 1):
        rows.append(Row(line, [from_typed(cell.value) for cell in cells]))
        formulas |= {(line, j) for j, cell in enumerate(cells) if cell.data_type == "f"}
        while rows[-1].cells and rows[-1].cells[-1] == "":
            rows[-1].cells.pop()
        check_cells(count := count + 1 + len(rows[-1].cells))
    if formulas:
        saved = load_workbook(io.BytesIO(data), read_only=True, data_only=True)[sheet.title]
        for line, cells in enumerate(_unbounded(saved), 1):
            for j, cell in enumerate(cells):
                if (line, j) in formulas:
                    unsaved = cell.value is None and cell.data_type == "n"
                    rows[line - 1].cells[j] = UNCALCULATED if unsaved else from_typed(cell.value)
    if stale:
        _doubt_zeros(rows, formulas, reading)
    return rows


def _doubt_zeros(rows: list[Row], formulas: set[tuple[int, int]], reading: Reading) -> None:
    """A column whose formulas are all 0 was not calculated. In another, a 0 may be true."""
    zeros = {(line, j) for line, j in formulas if rows[line - 1].cells[j] == 0}
    calculated = {j for _, j in formulas - zeros}
    for line, j in zeros:
        if j not in calculated:
            rows[line - 1].cells[j] = UNCALCULATED
    if doubtful := [line for line, j in zeros if j in calculated]:
        reading.notes.append(
            f"the workbook asks to be recalculated, and a formula on line {min(doubtful)} is saved "
            "as 0: if that is not its value, open and save the file in a spreadsheet"
        )


def _unbounded(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs record the sheet's size wrongly
    return iter(sheet.iter_rows())


def _choose_sheet(sheets: list[Any], reading: Reading) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if reading.sheet is not None:
        named = [sheet for sheet in sheets if sheet.title == reading.sheet]
        named = named or [s for s in sheets if folded(s.title) == folded(reading.sheet)]
        if len(named) != 1:
            raise DataError(f"there is no sheet {reading.sheet!r}: choose from {titles}")
        return named[0]

    def rank(sheet: Any) -> tuple[bool, bool, bool]:
        lines = itertools.islice(_unbounded(sheet), SAMPLE)
        rows = [Row(0, [from_typed(cell.value) for cell in cells]) for cells in lines]
        table = sum(any(map(is_number, row.cells)) for row in rows) > 2
        return table, any(map(reading.names_wanted, rows)), sheet.sheet_state == "visible"

    if len(sheets) == 1:
        return sheets[0]
    ranks = [rank(sheet) for sheet in sheets]
    if ranks.count(max(ranks)) > 1:
        raise DataError(f"the workbook has several sheets: choose from {titles} with --sheet")
    sheet = sheets[ranks.index(max(ranks))]
    reading.notes.append(f"read the sheet {sheet.title!r} of {titles} (--sheet changes this)")
    return sheet
