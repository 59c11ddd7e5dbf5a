"""A file as the columns that a model needs."""

import contextlib
import difflib
import gc
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustopt.cli.cells import as_text, folded
from robustopt.cli.columns import NEARLY, Column
from robustopt.cli.layout import find_layout, listed
from robustopt.cli.sources import SAMPLE, Reading, read_rows
from robustopt.data import coding
from robustopt.data import columns as plain
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints

_DATE = re.compile("date|datum|fecha|day", re.IGNORECASE)


@dataclass(frozen=True)
class Named:
    """An array with column names, which models read as they do a DataFrame."""

    values: Floats
    columns: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self.values


@dataclass(frozen=True, kw_only=True)
class Table:
    """All columns of a file, the values of those in use, and the rows that have no gap in them."""

    columns: list[Column]
    values: dict[Column, Floats]
    predictors: list[Column]
    response: Column | None
    labels: Column | None
    rows: Ints
    weights: Column | None = None
    #: The text or the dates of the columns in use that are not numeric, with None for a gap.
    others: dict[Column, Any] = field(default_factory=dict)

    @property
    def lines(self) -> Sequence[int]:
        return self.columns[0].lines

    def matrix(self, columns: list[Column]) -> Named:
        values = np.array([self.values[column][self.rows] for column in columns])
        return Named(values.reshape(-1, len(self.rows)).T, tuple(c.name for c in columns))

    def frame(self, columns: list[Column]) -> plain.Columns:
        """The same for columns of any kind."""
        cells = self.values | self.others
        parts = [plain.Column(cells[column][self.rows]) for column in columns]
        return plain.Columns(parts, len(self.rows), tuple(c.name for c in columns))

    def name(self, position: int) -> str:
        """What a row of the model is called: its label, or else its number in the file."""
        row = int(self.rows[position])
        return (self.labels and as_text(self.labels.cells[row])) or str(row)


def _find(columns: list[Column], name: str, option: str) -> Column:
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if folded(column.name) == folded(name)]
    if len(found) > 1:
        raise DataError(f"{option} {name!r} matches {len(found)} columns: rename one of them")
    if not found:
        names = [column.name for column in columns]
        close = difflib.get_close_matches(name, names, 1)
        choices = ", ".join(map(repr, names[:20])) + ", ..." * (len(names) > 20)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise DataError(f"{option} {name!r} is not a column{hint}: the file has {choices}")
    return found[0]


def _named_columns(columns: list[Column], words: Sequence[str]) -> list[Column]:
    """Each word is a name, or names joined by commas."""
    names = {as_text(column.name).casefold() for column in columns}
    parts = [[word] if word.casefold() in names else word.split(",") for word in words]
    return [_find(columns, n.strip(), "--columns") for part in parts for n in part if n.strip()]


def _formula_columns(columns: list[Column], unnamed: list[Column], text: str) -> list[Column]:
    """The columns that a formula reads. Its . stands for those that have a heading."""
    from robustopt.data.formula import Formula

    formula = Formula(text, [column.name for column in columns if column not in unnamed])
    names = dict.fromkeys(formula.predictors + formula.responses)
    return [column for name in names for column in columns if column.name == name]


def _is_worded(column: Column, formula: str | None) -> bool:
    """Whether a predictor is read as text or dates. C() makes it so if any cell is no number."""
    if formula is None or not NEARLY <= column.numeric_share < 1:
        return column.numeric_share < NEARLY
    from robustopt.data.formula import declares_factor

    return declares_factor(formula, column.name)


def _numeric_columns(
    columns: list[Column], unnamed: list[Column], notes: list[str], factors: bool
) -> list[Column]:
    chosen = []
    for column in columns:
        if column in unnamed:
            notes.append(f"left out {column.name!r}, which has no heading (--columns adds it)")
        elif column.numeric_share >= NEARLY:
            chosen.append(column)
        else:
            first = next((as_text(cell) for cell in column.cells if cell != ""), None)
            what = "is empty" if first is None else f"is not numeric (it starts {first[:40]!r})"
            hint = ": --columns or --formula adds it" if factors and first is not None else ""
            notes.append(f"left out the column {column.name!r}, which {what}{hint}")
    return chosen


def _warn_of_strays(table: Table, automatic: bool, notes: list[str]) -> None:
    """Point out row numbers, a spreadsheet's day numbers and a row of sums. Each may be data."""
    for column in (column for column in table.predictors if column in table.values):
        values = table.values[column]
        if automatic and len(values) > 4 and values[0] in (0, 1) and (np.diff(values) == 1).all():
            notes.append(f"column {column.name!r} counts the rows: if it is not data, use --id")
        elif _DATE.search(column.name) and 20_000 < np.nanmin(values) <= np.nanmax(values) < 80_000:
            notes.append(f"column {column.name!r} seems to hold dates, and is used as numbers")
    block = table.matrix(list(table.values)).values
    if len(block) > 3 and block[-1].any() and np.allclose(block[:-1].sum(0), block[-1], 1e-6, 0):
        line = table.lines[table.rows[-1]]
        notes.append(f"line {line} is the sum of the rows above: if it is a total, delete it")


def _complete_rows(values: dict[Column, Any], drop_missing: bool, notes: list[str]) -> Ints:
    gaps = np.array([coding.gaps(plain.Column(cells)) for cells in values.values()])
    bad = np.flatnonzero(gaps.any(axis=0))
    if bad.size:
        column = list(values)[int(np.argmax(gaps[:, bad[0]]))]
        place = f"column {column.name!r} has no value on line {column.lines[bad[0]]} (row {bad[0]})"
        if bad.size == gaps.shape[1]:
            raise DataError(f"{place}, and no row is complete: choose others with --columns")
        if not drop_missing:
            count = f"the {bad.size:,} incomplete rows" if bad.size > 1 else "the row"
            raise DataError(f"{place}: fill it, or pass --drop-missing to leave out {count}")
        lines = listed([column.lines[i] for i in bad.tolist()])
        notes.append(f"dropped {bad.size:,} of {gaps.shape[1]:,} rows for missing values: {lines}")
    return np.flatnonzero(~gaps.any(axis=0))


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Millions of new rows, none of them garbage, would have the collector take half the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _read_columns(file: str, reading: Reading) -> tuple[list[Column], list[Column], str | None]:
    """The columns, those of them that have no heading, and the delimiter."""
    with _no_collection():
        rows, delimiter = read_rows(file, reading)
    names, rows = find_layout(rows, reading, text=delimiter is not None)
    lines, columns, unnamed = [row.line for row in rows], [], []
    for j, name in enumerate(names):
        cells = [row.cells[j] for row in rows]
        if name or any(cell != "" for cell in cells):
            columns.append(Column(name or f"V{j + 1}", cells, lines))
            unnamed += columns[-1:] * (not name or name.startswith("Unnamed: "))
    return columns, unnamed, delimiter


def read_numbers(file: str, reading: Reading, names: Sequence[str]) -> list[tuple[str, Floats]]:
    """The columns of these names, with their gaps. The name "" asks for all that are numeric.

    A dummy, or a date in days, is made from the column that its name begins with.
    """
    columns, _, delimiter = _read_columns(file, reading)
    used = [c for c in columns if c.name in names or ("" in names and c.numeric_share == 1)]
    sources = [c for c in columns if any(name.startswith(f"{c.name}[") for name in names)]
    worded = {c.name: plain.Column(c.other_values()) for c in sources if c.numeric_share < NEARLY}
    samples = [Column(c.name, c.cells[:SAMPLE], c.lines) for c in columns if c not in used]
    marks = _decimal_marks(used + samples)
    found = [(column.name, column.numbers(marks, delimiter, reading)) for column in used]
    return found + coding.derived(worded, names)


def _decimal_marks(columns: list[Column]) -> set[str]:
    return {mark for c in columns if c.numeric_share >= NEARLY for mark in c.marks}


def read_table(
    file: str,
    reading: Reading,
    *,
    response: str | None = None,
    names: Sequence[str] | None = None,
    labels: str | None = None,
    weights: str | None = None,
    drop_missing: bool = False,
    factors: bool = False,
    formula: str | None = None,
) -> Table:
    """Read a file. Without `names`, the predictors are the numeric columns that have no role.

    With `factors`, a named one may hold text or dates. A formula's columns all count as predictors.
    """
    columns, unnamed, delimiter = _read_columns(file, reading)
    y = None if response is None else _find(columns, response, "--response")
    ids = None if labels is None else _find(columns, labels, "--id")
    w = None if weights is None else _find(columns, weights, "--weights")
    others = [column for column in columns if column not in (y, ids, w)]
    if formula is not None:
        predictors = _formula_columns(others, unnamed, formula)
    elif names is None:
        predictors = _numeric_columns(others, unnamed, reading.notes, factors)
    else:
        predictors = _named_columns(columns, names)
    used = predictors if y is None else [*predictors, y]
    if not used:
        found = ", ".join(repr(column.name) for column in columns[:20])
        raise DataError(f"none of the columns {found} is numeric: check the --delimiter")
    if w in used:
        role = "the response" if w is y else "in --columns"
        raise DataError(f"--weights {weights!r} is also {role}: a column can have only one role")
    used = used if w is None else [*used, w]
    seen = set()
    for column in used:
        if column.name in seen:
            raise DataError(f"column {column.name!r} comes twice: rename one, or mend --columns")
        seen.add(column.name)
    samples = [Column(c.name, c.cells[:SAMPLE], c.lines) for c in columns if c not in used]
    marks = _decimal_marks(used + samples)
    worded = {c: c.other_values() for c in predictors if factors and _is_worded(c, formula)}
    values = {c: c.numbers(marks, delimiter, reading) for c in used if c not in worded}
    rows = _complete_rows(values | worded, drop_missing, reading.notes)
    table = Table(
        columns=columns,
        values=values,
        predictors=predictors,
        response=y,
        labels=ids,
        rows=rows,
        weights=w,
        others=worded,
    )
    _warn_of_strays(table, names is None and formula is None, reading.notes)
    return table
