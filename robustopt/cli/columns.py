"""Turn a column of cells into numbers, without guessing what a separator means."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustopt.cli.cells import (
    Cell,
    Number,
    as_text,
    is_missing,
    is_truth,
    read_level,
    read_number,
)
from robustopt.cli.packed import Packed
from robustopt.cli.sources import UNCALCULATED, Reading
from robustopt.data import columns as plain
from robustopt.data import dates
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats

_NOT_PLAIN = re.compile(r"[^0-9.eE+\-\n]")
#: A dot that cannot be a thousands mark.
_DECIMAL_DOT = re.compile(r"\.(?!\d{3}$)|^[+-]?(?:0\d*|\d{4,})?\.", re.MULTILINE)
#: A column with this share of numbers is meant to be numeric, so its other cells are faults.
NEARLY = 0.5
#: A column of at least so many distinct numbers such as 20230114 holds dates.
_COMPACT = 5
_RESAVE = "open and save the file in a spreadsheet"
_NAMES = {".": "a decimal point", ",": "a decimal comma"}


@dataclass(frozen=True, eq=False)
class Column:
    """A `typed` one is from a file that has types, and `own_gaps` if no text there marks a gap.

    `labels` has the level of each distinct cell, in their order, if the file declares a factor.
    """

    name: str
    cells: Sequence[Cell]
    lines: Sequence[int]
    typed: bool = False
    labels: Mapping[Cell, str] | None = None
    own_gaps: bool = False

    def where(self, cell: Cell) -> str:
        """The first place of a cell, for a message."""
        line = self.lines[self.cells.index(cell)]
        return f"column {self.name!r} has {as_text(cell)[:40]!r} on line {line}"

    @cached_property
    def _plain(self) -> tuple[Floats, str | None] | None:
        """The quick case, that every cell is a bare number: the values, and any decimal mark.

        In a large file, gaps are quick too.
        """
        if isinstance(self.cells, Packed):
            return self.cells.numbers(_DECIMAL_DOT)
        if all(type(cell) is float for cell in self.cells):
            values, mark = np.array(self.cells), None
        else:
            try:
                text = "\n".join(self.cells)  # type: ignore[arg-type]
                mark = "." if "." in text else "," if "," in text else None
                text = text.replace(mark or ".", ".")
                if _NOT_PLAIN.search(text) or (mark and not _DECIMAL_DOT.search(text)):
                    return None
                values = np.array(text.split("\n"), float)
            except (TypeError, ValueError):
                return None
        whole = len(values) == len(self.cells) and np.isfinite(values).all()
        return (values, mark) if whole else None

    @property
    def is_bare(self) -> bool:
        return self._plain is not None

    @property
    def is_ascii(self) -> bool:
        if isinstance(self.cells, Packed):
            return self.cells.is_ascii()
        return all(str(text).isascii() for text in (self.labels or {}).values() or self.cells)

    @cached_property
    def _read(self) -> dict[Cell, Number | None]:
        """Each distinct cell that is not missing, in the order of the file."""
        return {c: read_number(c) for c in dict.fromkeys(self.cells) if not is_missing(c)}

    @cached_property
    def numeric_share(self) -> float:
        """Of the cells that are not missing. It is 0 for an empty column."""
        if self.labels is not None:
            return 0.0
        if self._plain:
            return 1.0
        if isinstance(self.cells, Packed) and self.cells.lacks_numbers():
            return 0.0
        present = [cell for cell in self.cells if cell in self._read]
        numbers = sum(self._read[cell] is not None or cell == UNCALCULATED for cell in present)
        return numbers / max(len(present), 1)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell cannot be read without."""
        if self._plain:
            return {self._plain[1]} if self._plain[1] else set()
        readings = (number.readings for number in self._read.values() if number)
        return {next(iter(reading)) for reading in readings if len(reading) == 1}

    @cached_property
    def is_logical(self) -> bool:
        present = (cell for cell in self.cells if not is_missing(cell))
        return not self._plain and is_truth(next(present, "")) and all(map(is_truth, self._read))

    @cached_property
    def is_compact(self) -> bool:
        """Whether it holds dates that look like numbers."""
        texts = (as_text(cell) for cell in self.cells if not is_missing(cell))
        dated = all(len(text) == 8 and text.isdigit() and dates.read_date(text) for text in texts)
        return dated and len(self._read) >= _COMPACT

    def other_values(self, reading: Reading, *, factor: bool = False) -> plain.Column:
        """Dates if most cells are such, and otherwise levels. A declared `factor` stays text."""
        if UNCALCULATED in self._read:
            raise DataError(f"{self.where(UNCALCULATED)}: {_RESAVE}")
        values: Mapping[Cell, Any] | None = self.labels
        texts = {cell: as_text(cell) for cell in self._read}
        if values is None and (not factor or all(map(dates.is_iso, texts.values()))):
            values = self._dates(texts, reading)
        if values is None:
            level = as_text if self.own_gaps else read_level
            values = {cell: level(cell) or None for cell in set(self.cells)}
        cells = np.array([values.get(cell) for cell in self.cells], object)
        return plain.Column(cells, None if self.labels is None else tuple(self.labels.values()))

    def _dates(self, texts: dict[Cell, str], reading: Reading) -> dict[Cell, Any] | None:
        try:
            found = dates.read_dates(texts.values(), reading.date_order)
        except dates.Unreadable as error:
            cell = next(cell for cell, text in texts.items() if text == error.text)
            raise DataError(f"{self.where(cell)}, {error}") from None
        if found is None:
            return None
        if found[1]:
            reading.notes.append(f"in column {self.name!r}, {found[1]}")
        return {cell: found[0][text] for cell, text in texts.items()}

    def numbers(self, elsewhere: set[str], delimiter: str | None, reading: Reading) -> Floats:
        """The values, NaN where missing. `elsewhere` holds the other columns' decimal marks."""
        if self.labels and all(isinstance(cell, float) for cell in self.labels):
            reading.notes.append(
                f"column {self.name!r} has labels, but its codes are used as numbers"
            )
        if self._plain and (not self.marks or reading.decimal in (None, *self.marks)):
            return self._plain[0]
        numbers = self._checked(reading)
        mark = reading.decimal or self._decimal_mark(numbers, elsewhere, delimiter, reading)
        for cell, number in numbers.items():
            if mark not in number.readings:
                cause = f"--decimal {mark} was given" if reading.decimal else "others differ"
                raise DataError(
                    f"{self.where(cell)}, which needs {_NAMES[next(iter(number.readings))]}, "
                    f"but {cause}: write the whole column one way"
                )
        return np.array([numbers[c].readings[mark] if c in numbers else np.nan for c in self.cells])

    def _checked(self, reading: Reading) -> dict[Cell, Number]:
        """The cells, once it is clear that all are numbers in one unit."""
        numbers = {}
        units: dict[str, Cell] = {}
        for cell, number in self._read.items():
            if cell == UNCALCULATED:
                raise DataError(f"{self.where(cell)}: {_RESAVE}")
            if number is None and self.numeric_share < NEARLY:
                raise DataError(
                    f"{self.where(cell)}, and is a column of text or dates, where numbers are "
                    "needed: only a regression's predictors may be such. Choose another column"
                )
            if number is None:
                raise DataError(
                    f"{self.where(cell)}, which is not a finite number: mend or empty the cell, "
                    "or leave the column out with --columns or --id"
                )
            numbers[cell] = number
            if any(number.readings.values()):  # zero is the same in every unit
                units.setdefault(number.unit, cell)
        if len(units) > (1 if "%" in units else 1 + ("" in units)):
            one, other = [cell for unit, cell in units.items() if unit or "%" in units][:2]
            raise DataError(f"{self.where(other)}, but also {one!r}: write all in one unit")
        if "%" in units:
            reading.notes.append(f"column {self.name!r} holds percentages: 50% is read as 0.5")
        return numbers

    def _decimal_mark(
        self,
        numbers: dict[Cell, Number],
        elsewhere: set[str],
        delimiter: str | None,
        reading: Reading,
    ) -> str:
        if self.marks:
            return next(next(iter(n.readings)) for n in numbers.values() if len(n.readings) == 1)
        doubtful = [str(c) for c, n in numbers.items() if n.readings["."] != n.readings[","]]
        if not doubtful:
            return "."
        cell, dots = doubtful[0], not any("," in text for text in doubtful)
        if dots and "," not in elsewhere and ("." in elsewhere or delimiter == ","):
            return "."
        if len(elsewhere) == 1:
            mark, cause = next(iter(elsewhere)), "like the other columns"
        elif dots and not elsewhere and delimiter != ";" and len(doubtful) == len(numbers):
            mark, cause = ".", "as usual"
        else:
            point, comma = (f"{numbers[cell].readings[mark]:.15g}" for mark in ".,")
            raise DataError(
                f"{self.where(cell)}, which may mean {point} or {comma}: "
                "pass --decimal . for the first, or --decimal , for the second"
            )
        value = numbers[cell].readings[mark]
        reading.notes.append(
            f"{self.where(cell)}: read as {value:.15g}, with {_NAMES[mark]} {cause} "
            "(--decimal changes this)"
        )
        return mark
