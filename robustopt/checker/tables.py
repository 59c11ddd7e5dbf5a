"""Whether a certificate's data are those of the reader's own table."""

import csv
import math
from collections.abc import Sequence
from fractions import Fraction

from .problem import Problem
from .reader import Invalid, require

#: Each column's name and values. What is missing or not a number is NaN.
Table = Sequence[tuple[str, Sequence[float]]]


def _as_float(value: str) -> float:
    try:
        return float(value)
    except ValueError:
        return math.nan


def read_csv(path: str) -> Table:
    with open(path, newline="", encoding="utf-8-sig") as file:
        names, *rows = [row for row in csv.reader(file) if row] or [[]]
    cells = [[_as_float(cell) for cell in row] + [math.nan] * len(names) for row in rows]
    return [(name.strip(), [row[j] for row in cells]) for j, name in enumerate(names)]


def _first_difference(column: Sequence[Fraction], values: Sequence[float]) -> int | None:
    """A column must be exactly these doubles, or else exactly their shortest decimals."""
    places = []
    for reading in (float, repr):
        exact = (Fraction(reading(v)) if math.isfinite(v) else None for v in values)
        pairs = enumerate(zip(column, exact, strict=True))
        places.append(next((i for i, (a, b) in pairs if a != b), len(column)))
    return None if len(column) in places else max(places)


def compare(problem: Problem, table: Table) -> str:
    """Match each column by its name, or by its values if it has none. Returns a sentence."""
    named = [values for name, values in table if name and name in problem.names]
    require(table, "your table has none of its columns")
    total = len(table[0][1])
    rows = [i for i in range(total) if not any(math.isnan(values[i]) for values in named)]
    require(len(rows) == problem.n, f"your table has {len(rows)} complete rows, not {problem.n}")
    matched = []
    for j, (name, column) in enumerate(zip(problem.names, problem.table, strict=True)):
        found = [(own, [values[i] for i in rows]) for own, values in table if name in ("", own)]
        matched += [own for own, values in found if _first_difference(column, values) is None][:1]
        if len(matched) == j and name and found:
            k = _first_difference(column, found[0][1]) or 0
            raise Invalid(f"row {rows[k]} of {name!a} is not the {found[0][1][k]} of your table")
        require(len(matched) > j, f"your table has no match for the column {name or j!a}")
    rest = f", without its {total - len(rows)} incomplete rows" if len(rows) < total else ""
    return f"The data are those of your table's columns {', '.join(map(ascii, matched))}{rest}."
