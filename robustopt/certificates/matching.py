"""The verifier's table, as the columns that a certificate should hold.

Nothing in a certificate is evaluated. Its names are only compared with the table's, and any
formula is the verifier's own.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from robustopt import checker, errors
from robustopt.checker import Verdict
from robustopt.checker.problem import Problem
from robustopt.checker.reader import Invalid, Reader, require
from robustopt.checker.tables import as_float
from robustopt.data import dates
from robustopt.data.coding import coding_of, gaps, listed
from robustopt.data.columns import Column, Columns
from robustopt.data.from_formula import read_formula
from robustopt.errors import DataError, DegenerateWarning
from robustopt.kernels.jit import Floats

#: Machines differ in the last bits of log() and its kin, by up to this share.
_ROUNDING = 2.0**-50
_HINT = (
    ". If a formula made its columns, pass that formula too (formula=, or --formula): none is ever "
    "taken from a certificate"
)
_Named = list[tuple[str, Floats]]


def problem_of(path: Any) -> Problem | None:
    """A certificate's model and data, unless it is damaged before they end."""
    with open(path, "rb") as file, contextlib.suppress(Invalid):
        return Problem(Reader(file))
    return None


def _numbers(column: Column) -> Floats:
    """NaN for a gap, and infinite for any other cell that is no number."""
    if column.values.dtype.kind in "biuf":
        return column.values.astype(float)
    values = np.array([as_float(value) for value in column.values.tolist()], float)
    return np.where(gaps(column), np.nan, values)


def _days(column: Column, source: str) -> Floats | None:
    cells = column.values.tolist()
    with contextlib.suppress(DataError, dates.Unreadable):
        if read := dates.read_dates({cell for cell in cells if isinstance(cell, str)}):
            column = Column(np.array([read[0].get(cell, cell) for cell in cells], object))
        if (coding := coding_of(column, source)).kind in ("date", "duration"):
            return coding.values(column, source, None)
    return None


def _level(value: Any) -> str:
    text = str(value)
    return text.removesuffix(".0") if math.isfinite(as_float(text)) else text


def _dummies(source: str, column: Column, names: Sequence[str], whole: Any) -> _Named:
    """Those that name a level of the column. One level may have none, if they are contrasts."""
    texts, blank = np.array([*map(_level, column.values.tolist())], object), gaps(column)
    seen, inner = set(texts[~blank]), [name[len(source) + 1 : -1] for name in names]
    contrasts = all(own.startswith("T.") for own in inner) and not seen.issuperset(inner)
    levels = [_level(own[2 * contrasts :]) for own in inner]
    if seen.issuperset(levels):
        others = tuple(dict.fromkeys(texts[whole & ~np.isin(texts, levels)].tolist()))
        require(
            len(others) <= contrasts,
            f"your column {source!a} has the levels {listed(others)} with no dummy in the "
            f"certificate, where only a baseline has none{_HINT}",
        )
    pairs = zip(names, levels, strict=True)
    return [(name, np.where(blank, np.nan, texts == own)) for name, own in pairs if own in seen]


def sources_of(name: str, names: Sequence[str]) -> list[str]:
    """Those of a certificate's names that may be this column's dummies, or its days."""
    return [own for own in names if own.startswith(f"{name}[") and own.endswith("]")]


def _direct(problem: Problem, given: Columns) -> _Named:
    """The table's own columns, and any dummies or days of them that are wanted."""
    columns = list(zip(map(str, given.names or range(len(given.parts))), given.parts, strict=True))
    present = {name for name, _ in columns}
    unnamed = "" in problem.names or problem.weighted
    found = [(name, _numbers(part)) for name, part in columns if unnamed or name in problem.names]
    absent = [name for name in problem.names if name not in present]
    sources = [(name, part, own) for name, part in columns if (own := sources_of(name, absent))]
    holes = [np.isnan(x) for name, x in found if name in problem.names]
    whole = ~np.any([*holes, *(gaps(part) for _, part, _ in sources)], axis=0)
    for name, part, own in sources:
        days = _days(part, name) if own == [f"{name}[days]"] else None
        found += _dummies(name, part, own, whole) if days is None else [(own[0], days)]
    return found


def _designs(problem: Problem, given: Columns, formula: str) -> Iterator[tuple[Any, Any, bool]]:
    """With the weights' column as such, and then as an ordinary one."""
    weights = problem.names[-1] if problem.weighted else None
    for name in [weights, None] if weights and weights in (given.names or ()) else [None]:
        options: dict[str, Any] = {"weights": name, "penalty": problem.ridge or problem.lasso}
        with errors.silenced(DegenerateWarning):
            X, y = read_formula(formula, given, "drop", options)
        if X.offset is not None:
            y = dataclasses.replace(y, parts=[Column(y.parts[0].values - X.offset)], names=("",))
        yield X, y, options.get("intercept", True)


def _from_formula(problem: Problem, given: Columns, formula: str) -> _Named:
    """The formula's columns under the certificate's names, and the table's for any weights."""
    require(problem.regression, "a formula was given, but the certificate is not for a regression")
    given, width = dataclasses.replace(given, index=None), len(problem.columns)
    for X, y, intercept in _designs(problem, given, formula):  # noqa: B007
        if len(X.parts) + 1 == width:
            break
    require(
        (len(X.parts) + 1, intercept) == (width, problem.intercept),
        f"your formula gives {len(X.parts)} slopes and {'an' if intercept else 'no'} intercept, "
        f"but the certificate has {width - 1} and {'one' if problem.intercept else 'none'}",
    )
    require(X.n == problem.n, f"your table has {X.n} complete rows, not {problem.n}")
    made = [
        (name, part.values)
        for own in (X, y)
        for name, part in zip(own.names, own.parts, strict=True)
    ]
    rows, found = np.delete(np.arange(given.n), X.dropped), []
    for j, name in enumerate(problem.names[:width]):
        # Numbers past the range of floats match nothing.
        claimed = np.array([float(v) if abs(v) < 1e308 else math.inf for v in problem.table[j]])
        margins = [0.0 if own in (given.names or ()) else _ROUNDING for own, _ in made]
        near = [
            np.abs(x - claimed) <= m * np.abs(x) for (_, x), m in zip(made, margins, strict=True)
        ]
        places = range(max(len(made) - 1, 1))  # the response comes last
        k = max(places, key=lambda k: (near[k].all(), made[k][0] == name))
        values = np.full(given.n, np.nan)
        values[rows] = np.where(near[k], claimed, made.pop(k)[1])
        found.append((name or f"column {j}", values))
    if problem.weighted:
        blank = values * 0
        own = zip(map(str, given.names or ()), given.parts, strict=True)
        taken = {name for name, _ in found}
        others = ((name + "'" * (name in taken), _numbers(part) + blank) for name, part in own)
        found += [(name, np.nan_to_num(x, nan=np.inf) + blank) for name, x in others]
    return found


def check(path: Any, given: Columns, formula: str | None, progress: bool | None) -> Verdict:
    """Check a certificate, and that it is about this table."""
    if (problem := problem_of(path)) is None:
        return checker.check(path, [], progress)
    names, regression = problem.names[: len(problem.columns)], problem.regression
    try:
        found = (
            _direct(problem, given) if formula is None else _from_formula(problem, given, formula)
        )
    except Invalid as error:
        return Verdict(False, reason=str(error))
    except DataError as error:
        return Verdict(False, reason=f"your table and formula give no design: {error}")
    del problem  # the checker holds its own copy, within its limit on memory
    verdict = checker.check(path, [(name, x.tolist()) for name, x in found], progress)
    if verdict.valid and formula is not None:
        made = f"\nThose are the columns that {formula!a} makes, to the rounding of its functions."
        return dataclasses.replace(verdict, theorem=f"{verdict.theorem}{made}")
    absent = set(filter(None, names)).difference(name for name, _ in found)
    if not verdict.valid and absent and regression and "your table" in (verdict.reason or ""):
        reason = f"your table has no match for the column {min(absent, key=names.index)!a}{_HINT}"
        return Verdict(False, reason=reason)
    return verdict
