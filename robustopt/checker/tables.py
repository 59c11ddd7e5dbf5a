"""Whether a certificate's data are those of the reader's own table."""

import csv
import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from .problem import Problem
from .reader import Invalid, require

#: Each column's name and values. A gap is NaN, and any other cell that is no number is infinite.
Table = Sequence[tuple[str, Sequence[float]]]
GAPS = {"", "-", "--", "\u2014", "?", ".", "na", "n/a", "n.a.", "<na>", "nan", "null", "none"}
GAPS |= {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", r"\n"}


def as_float(value: Any) -> float:
    text = value.strip().casefold() if isinstance(value, str) else None
    try:
        return math.nan if text in GAPS else float({"true": 1, "false": 0}.get(text or "", value))
    except (TypeError, ValueError, OverflowError):
        return math.inf


def read_csv(path: str) -> Table:
    with open(path, newline="", encoding="utf-8-sig") as file:
        names, *rows = [row for row in csv.reader(file) if row] or [[]]
    cells = [[as_float(cell) for cell in row] + [math.nan] * len(names) for row in rows]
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
    """Match each column by its name, or by its values if it has none. Returns a sentence.

    Weights are often computed from another column and keep its name, so any may hold them.
    """
    named = [values for name, values in table if name and name in problem.names]
    require(table, "your table has none of its columns")
    total = len(table[0][1])
    rows = [i for i in range(total) if not any(math.isnan(values[i]) for values in named)]
    require(len(rows) == problem.n, f"your table has {len(rows)} complete rows, not {problem.n}")
    matched = []
    for j, (name, column) in enumerate(zip(problem.names, problem.table, strict=True)):
        found = [(own, [values[i] for i in rows]) for own, values in table if name in ("", own)]
        rest = table if j == len(problem.columns) else []
        tried = itertools.chain(found, ((own, [values[i] for i in rows]) for own, values in rest))
        matched += [own for own, values in tried if _first_difference(column, values) is None][:1]
        if len(matched) == j and name and found:
            k = _first_difference(column, found[0][1]) or 0
            raise Invalid(f"row {rows[k]} of {name!a} is not the {found[0][1][k]} of your table")
        require(len(matched) > j, f"your table has no match for the column {name or j!a}")
    others = f", without its {total - len(rows)} incomplete rows" if len(rows) < total else ""
    return f"The data are those of your table's columns {', '.join(map(ascii, matched))}{others}."
