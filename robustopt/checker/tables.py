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
    total = len(table[0][1]) if table else 0
    rows = [i for i in range(total) if not any(math.isnan(values[i]) for values in named)]
    require(len(rows) == problem.n, f"your table has {len(rows)} complete rows, not {problem.n}")
    matched = []
    for j, (name, column) in enumerate(zip(problem.names, problem.table, strict=True)):
        ours, reason = list(map(as_float, column)), f"your table has no column {name or j!a}"
        for theirs, values in table:
            if name in ("", theirs):
                wrong = [(i, v) for i, v in zip(rows, ours, strict=True) if values[i] != v]
                if not wrong:
                    matched.append(theirs)
                    break
                i, v = wrong[0]
                reason = (
                    f"row {i} of {name!a} is {v} here, and {values[i]} in your table"
                    if name
                    else reason
                )
        else:
            raise Invalid(reason)
    rest = f", without its {total - len(rows)} incomplete rows" if len(rows) < total else ""
    return f"The data are those of your table's columns {', '.join(map(ascii, matched))}{rest}."
