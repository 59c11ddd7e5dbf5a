"""Whether a certificate's data are those of the reader's own table."""

import csv
import math
from collections.abc import Sequence
from fractions import Fraction

from .problem import Problem
from .reader import Invalid, require

#: Each column's name and values. What is missing or not a number is NaN.
Table = Sequence[tuple[str, Sequence[float]]]


def as_float(value: str | Fraction) -> float:
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def read_csv(path: str) -> Table:
    with open(path, newline="", encoding="utf-8-sig") as file:
        names, *rows = [row for row in csv.reader(file) if row] or [[]]
    cells = [[as_float(cell) for cell in row] + [math.nan] * len(names) for row in rows]
    return [(name.strip(), [row[j] for row in cells]) for j, name in enumerate(names)]


def compare(problem: Problem, table: Table) -> str:
    """Match each column by its name, or by its values if it has none. Returns a sentence."""
    named = [values for name, values in table if name and name in problem.names]
    require(table, "your table has none of its columns")
    total = len(table[0][1])
    rows = [i for i in range(total) if not any(math.isnan(values[i]) for values in named)]
    require(len(rows) == problem.n, f"your table has {len(rows)} complete rows, not {problem.n}")
    matched = []
    for j, (name, column) in enumerate(zip(problem.names, problem.table, strict=True)):
        ours = list(map(as_float, column))
        found = [(own, [values[i] for i in rows]) for own, values in table if name in ("", own)]
        matched += [own for own, values in found if values == ours][:1]
        if len(matched) == j and name and found:
            i, a, b = next(t for t in zip(rows, ours, found[0][1], strict=True) if t[1] != t[2])
            raise Invalid(f"row {i} of {name!a} is {a} here, and {b} in your table")
        require(len(matched) > j, f"your table has no match for the column {name or j!a}")
    rest = f", without its {total - len(rows)} incomplete rows" if len(rows) < total else ""
    return f"The data are those of your table's columns {', '.join(map(ascii, matched))}{rest}."
