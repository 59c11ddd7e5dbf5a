"""A file as the columns that a model needs."""

import contextlib
import dataclasses
import difflib
import gc
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from robustopt.certificates.matching import sources_of
from robustopt.cli import large, statistical
from robustopt.cli.cells import as_text, folded
from robustopt.cli.columns import NEARLY, Column
from robustopt.cli.layout import find_layout, listed
from robustopt.cli.sources import SAMPLE, Reading, read_bytes, read_rows
from robustopt.data import coding
from robustopt.data import columns as plain
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints

if TYPE_CHECKING:
    from robustopt.data.terms import Formula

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
    others: dict[Column, plain.Column] = field(default_factory=dict)
    #: Whether a formula reads other rows, and so needs the incomplete ones too.
    lagged: bool = False
    #: The complete rows' labels in each column of groups, by the name that it was asked for.
    groups: dict[Any, plain.Columns] = field(default_factory=dict)

    @property
    def lines(self) -> Sequence[int]:
        return self.columns[0].lines

    def matrix(self, columns: list[Column]) -> Named:
        values = np.array([self.values[column][self.rows] for column in columns])
        return Named(values.reshape(-1, len(self.rows)).T, tuple(c.name for c in columns))

    def frame(self, columns: list[Column], *, whole: bool = False) -> plain.Columns:
        """The same for columns of any kind, and for all rows if `whole`."""
        rows = np.arange(len(self.lines)) if whole else self.rows
        parts = [self.others.get(c) or _as_plain(c, self.values[c]) for c in columns]
        if len(rows) < len(self.lines):
            parts = [plain.Column(part.values[rows], part.levels) for part in parts]
        return plain.Columns(parts, len(rows), tuple(c.name for c in columns))

    def name(self, position: int) -> str:
        """What a row of the model is called: its label, or else its number in the file."""
        row = int(self.rows[position])
        return (self.labels and as_text(self.labels.cells[row])) or str(row)


def _as_plain(column: Column, values: Floats) -> plain.Column:
    if not column.is_logical:
        return plain.Column(values)
    return plain.Column(np.where(np.isnan(values), np.array(None), values == 1))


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


def _parsed(text: str, columns: list[Column], apart: list[Column | None]) -> "Formula":
    from robustopt.data.terms import Formula

    return Formula(text, [column.name for column in columns], [c.name for c in apart if c])


def _is_worded(column: Column, declared: bool, named: bool) -> bool:
    """Whether a predictor is read as text or dates. C() makes it so if any cell is no number."""
    if column.numeric_share < (1 if declared else NEARLY):
        return True
    return named and not declared and column.is_compact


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
            labels = column.labels or {}
            first = next((labels.get(c) or as_text(c) for c in column.cells if c != ""), None)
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
        elif column.is_compact or (
            _DATE.search(column.name) and 20_000 < np.nanmin(values) <= np.nanmax(values) < 80_000
        ):
            notes.append(f"column {column.name!r} seems to hold dates, and is used as numbers")
    last = [values[table.rows[-1]] for values in table.values.values()]
    sums = [values[table.rows[:-1]].sum() for values in table.values.values()]
    if len(table.rows) > 3 and any(last) and np.allclose(sums, last, 1e-6, 0):
        line = table.lines[table.rows[-1]]
        notes.append(f"line {line} is the sum of the rows above: if it is a total, delete it")


def _complete_rows(
    parts: list[tuple[str, plain.Column]],
    lines: Sequence[int],
    drop_missing: bool,
    notes: list[str],
) -> Ints:
    gaps = np.array([coding.gaps(part) for _, part in parts])
    bad = np.flatnonzero(gaps.any(axis=0))
    if bad.size:
        name, _ = parts[int(np.argmax(gaps[:, bad[0]]))]
        place = f"column {name!r} has no value on line {lines[bad[0]]} (row {bad[0]})"
        if bad.size == gaps.shape[1]:
            raise DataError(f"{place}, and no row is complete: choose others with --columns")
        if not drop_missing:
            count = f"the {bad.size:,} incomplete rows" if bad.size > 1 else "the row"
            raise DataError(f"{place}: fill it, or pass --drop-missing to leave out {count}")
        where = listed([lines[i] for i in bad.tolist()])
        notes.append(f"dropped {bad.size:,} of {gaps.shape[1]:,} rows for missing values: {where}")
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


def _read_cells(data: bytes, reading: Reading) -> large.Cells:
    with _no_collection():
        rows, delimiter = read_rows(data, reading)
    names, rows = find_layout(rows, reading, text=delimiter is not None)
    columns = [[row.cells[j] for row in rows] for j in range(len(names))]
    return large.Cells(names, columns, [row.line for row in rows], delimiter)


def _read_columns(file: str, reading: Reading) -> tuple[list[Column], list[Column], str | None]:
    """The columns, those of them that have no heading, and the delimiter."""
    data = read_bytes(file)
    if (kind := statistical.kind_of(data)) is not None:
        return statistical.read_columns(data, kind, reading), [], None
    names, by_column, lines, delimiter = large.read(data, reading) or _read_cells(data, reading)
    del data
    columns, unnamed = [], []
    for j, (name, cells) in enumerate(zip(names, by_column, strict=True)):
        if name or any(cell != "" for cell in cells):
            columns.append(Column(name or f"V{j + 1}", cells, lines, typed=delimiter is None))
            unnamed += columns[-1:] * (not name or name.startswith("Unnamed: "))
    return columns, unnamed, delimiter


def read_certified(
    file: str, reading: Reading, names: Sequence[str], by_value: bool
) -> plain.Columns:
    """The columns of these names or dummies, with their gaps. `by_value` adds all numbers."""
    columns, _, delimiter = _read_columns(file, reading)
    sources = {c: own for c in columns if (own := sources_of(c.name, names))}
    used = [c for c in columns if c.name in names]
    samples = [Column(c.name, c.cells[:SAMPLE], c.lines) for c in columns if c not in used]
    marks, found = _decimal_marks(used + samples), []
    for c in columns:
        dated = sources.get(c) == [f"{c.name}[days]"]
        if c in sources and c not in used and (dated or c.numeric_share < 1):
            found.append((c.name, c.other_values(reading, factor=not dated)))
        elif c in used or c in sources:
            found.append((c.name, _as_plain(c, c.numbers(marks, delimiter, reading))))
        elif by_value and c.numeric_share == 1:
            with contextlib.suppress(DataError):  # it is then not the column that is sought
                found.append((c.name, plain.Column(c.numbers(marks, delimiter, reading))))
    return plain.Columns(
        [part for _, part in found], len(columns[0].lines), tuple(n for n, _ in found)
    )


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
    groups: Sequence[str] = (),
) -> Table:
    """Read a file. Without `names`, the predictors are the numeric columns that have no role.

    With `factors`, a named one may hold text or dates. A formula's columns all count as predictors.
    """
    columns, unnamed, delimiter = _read_columns(file, reading)
    y = None if response is None else _find(columns, response, "--response")
    ids = None if labels is None else _find(columns, labels, "--id")
    w = None if weights is None else _find(columns, weights, "--weights")
    grouping = {name: _find(columns, name, "the column of groups") for name in groups}
    others = [column for column in columns if column not in (y, ids, w, *grouping.values())]
    parsed = (
        None
        if formula is None
        else _parsed(formula, columns, [*unnamed, ids, w, *grouping.values()])
    )
    if parsed is not None:
        predictors = [c for name in parsed.columns for c in columns if c.name == name]
    elif names is None:
        predictors = _numeric_columns(others, unnamed, reading.notes, factors)
    else:
        predictors = _named_columns(columns, names)
    used = predictors if y is None else [*predictors, y]
    if not used:
        found = ", ".join(repr(column.name) for column in columns[:20])
        raise DataError(f"none of the columns {found} is numeric: check the --delimiter")
    if w in used and parsed is None:
        role = "the response" if w is y else "in --columns"
        raise DataError(f"--weights {weights!r} is also {role}: a column can have only one role")
    used = used if w is None or w in used else [*used, w]
    seen = set()
    for column in used:
        if column.name in seen:
            raise DataError(f"column {column.name!r} comes twice: rename one, or mend --columns")
        seen.add(column.name)
    samples = [Column(c.name, c.cells[:SAMPLE], c.lines) for c in columns if c not in used]
    marks = _decimal_marks(used + samples)
    declared = parsed.declared if parsed else set()
    responses = parsed.response.sources if parsed and parsed.response.is_column else ()
    worded = {
        c: c.other_values(reading, factor=c.name in declared)
        for c in predictors
        if factors and not (c.labels and c.name in responses)
        if _is_worded(c, c.name in declared, bool(names or parsed) and c.name not in responses)
    }
    values = {c: c.numbers(marks, delimiter, reading) for c in used if c not in worded}
    table = Table(
        columns=columns,
        values=values,
        predictors=predictors,
        response=y,
        labels=ids,
        rows=np.arange(len(columns[0].lines)),
        weights=w,
        others=worded,
        lagged=bool(parsed and parsed.lags),
    )
    parts = [(c.name, worded.get(c) or plain.Column(values[c])) for c in [*values, *worded]]
    if parsed is not None and parsed.lags:
        from robustopt.data.formula import columns_of

        weighing = [part for part in parts if w and part[0] == w.name]
        parts = [*columns_of(parsed, table.frame(predictors)).items(), *weighing]
    codes = {name: column.other_values(reading, factor=True) for name, column in grouping.items()}
    for name, part in codes.items():
        if table.lagged and coding.gaps(part).any():
            raise DataError(f"column {name!r} has gaps, and the formula has lags: fill them")
        parts.append((grouping[name].name, part))
    rows = _complete_rows(parts, table.lines, drop_missing, reading.notes)
    kept = {
        name: plain.Columns([plain.Column(part.values[rows])], len(rows), (grouping[name].name,))
        for name, part in codes.items()
    }
    table = dataclasses.replace(table, rows=rows, groups=kept)
    _warn_of_strays(table, names is None and formula is None, reading.notes)
    return table
