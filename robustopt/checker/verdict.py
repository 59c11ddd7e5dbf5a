"""The whole check, and its result in words."""

import decimal
import math
import os
import sys
import textwrap
import time
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from . import claim, scale
from .algebra import denominator
from .problem import Problem
from .reader import Invalid, Reader, limit, number, require
from .tables import Table, compare
from .tree import Tree

_CRITERIA = {
    "regression": "the sum of the subset's losses, at any coefficients",
    "lms": "the subset's largest squared residual, at any coefficients",
    "ltad": "the sum of the subset's L1 distances to any point",
    "lted": "the sum of the subset's Euclidean distances to any point",
    "mcd": "the log determinant of the subset's covariance, with the divisor h",
    "mve": "log det A, for any ellipsoid (x - c)' inv(A) (x - c) <= 1 that covers the subset",
    "s": "the least s at which the rho(r / s) sum to at most that total, at any coefficients",
}
_ROUNDED = (
    "This is an exact fit to rounding: the subset attains it once its values have changed by at "
    "most 1e-14 of the terms of their hyperplane."
)


@dataclass(frozen=True)
class Verdict:
    """What a certificate proves. If it is not `valid`, `reason` says why, and the rest is None."""

    valid: bool
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    reason: str | None = None
    subset: tuple[int, ...] | None = None
    theorem: str | None = None

    def __bool__(self) -> bool:
        return self.valid

    def __str__(self) -> str:
        return f"VALID\n{self.theorem}" if self.valid else f"NOT VALID: {self.reason}"


def check(
    path: str | os.PathLike[str], table: Table | None = None, progress: bool | None = None
) -> Verdict:
    """Check a file, and that it is about `table`. Raises OSError only if it cannot be read."""
    with open(path, "rb") as file:
        reader, size, place = Reader(file), os.fstat(file.fileno()).st_size, True
        try:
            limit(size, "bytes in the file")
            problem = Problem(reader)
            subset = problem.rows(reader.field("subset"))
            estimate = reader.numbers("estimate")
            if problem.model == "s":  # three lists of all the residuals, in whole numbers
                top = max((value.numerator.bit_length() for value in estimate), default=0)
                reader.reserve(
                    3 * problem.n, problem.bits + top + denominator(estimate).bit_length()
                )
            value = claim.objective(problem, subset, estimate)
            (stated,) = reader.numbers("objective", 1)
            require(abs(stated - value) * 10**12 <= value, "the subset has another objective")
            normal = reader.numbers("plane")
            require(not normal or claim.on_plane(problem, subset, normal), "a row is off the plane")
            (word,) = reader.field("bound", 1)
            require(0 <= (bound := number(word)) <= value, "the bound is not in [0, objective]")
            require(not (normal and bound), "an exact fit has the bound 0")
            place = False
            notes = [] if table is None else [compare(problem, table)]
            place = True
            Tree(problem, bound, reader).walk(_ticker(reader, size, progress))
            reader.close()
        except Invalid as error:
            line = f"line {reader.line}: " if place and reader.line else ""
            return Verdict(False, reason=line + str(error))
    if normal:
        exact = _log(value) if problem.scatter else float(value)
        value, notes = Fraction(0), [_ROUNDED, f"As they stand, they give {exact!r}.", *notes]
    elif problem.model == "s":
        subset = sorted(range(problem.n), key=scale.sizes(problem, estimate)[0].__getitem__)
    attains = "estimate" if problem.model == "s" and not normal else "subset"
    return _valid(problem, subset[: problem.h], attains, value, bound, notes)


def _ticker(reader: Reader, size: int, progress: bool | None) -> Callable[[], None]:
    terminal, due = sys.stderr is not None and sys.stderr.isatty(), time.monotonic() + 2

    def tick() -> None:
        nonlocal due
        if progress is not False and time.monotonic() > due:
            due = time.monotonic() + (0.5 if terminal else 10)
            text = f"checked {reader.bytes / max(size, reader.bytes):.0%} of the file"
            print(text, end="\r" if terminal else "\n", file=sys.stderr, flush=True)

    return tick


def _log(value: Fraction) -> float:
    return math.log(value.numerator) - math.log(value.denominator) if value else -math.inf


def _valid(
    problem: Problem,
    subset: list[int],
    attains: str,
    value: Fraction,
    bound: Fraction,
    notes: list[str],
) -> Verdict:
    gap = float(1 - bound / value) if value else 0.0
    if problem.scatter:  # the gap is on det^(1/p), and the bound allows for the logarithms' error
        objective = _log(value)
        least = _log(bound) - 1e-15 * (bound.numerator * bound.denominator).bit_length()
        gap = -math.expm1((least - objective) / problem.p) if value else 0.0
    else:
        objective, least = float(value), float(bound)
        least = math.nextafter(least, 0) if least > bound else least
    shown = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING).create_decimal(gap)
    choice = "" if problem.model == "s" else f", and any subset of h = {problem.h} of them"
    theorem = [
        f"Take the {problem.n} rows in this file{choice}.",
        *_description(problem),
        f"The objective is {_CRITERIA[problem.model]}. It is never under {least!r}.",
        f"The {attains} in this file attains {objective!r},",
        f"so the gap is at most {shown:g}.",
        *notes,
    ]
    text = textwrap.fill(" ".join(theorem), 96)
    return Verdict(True, objective, least, gap, None, tuple(sorted(subset)), text)


def _description(problem: Problem) -> list[str]:
    names = [ascii(name) if name else f"column {j}" for j, name in enumerate(problem.names)]
    if not problem.regression:
        return [f"The variables are {', '.join(names)}."]
    *x, y = names[: len(problem.columns)]
    terms = ["an intercept", *x] if problem.intercept else [*x, "no intercept"]
    lines = [f"Regress {y} on {', '.join(terms)}."]
    if problem.model == "s":
        c, share = problem.words["bisquare"]
        lines += [f"Let rho be the bisquare that rises to 1 at {c}."]
        return [*lines, f"Its total is {share} times {problem.n - problem.p}."]
    if problem.largest:
        return lines
    lines += [f"The loss is `{problem.loss}`."]
    lines += [f"It is multiplied by the weights in {names[-1]}."] * problem.weighted
    for word, what in zip(problem.words["penalty"], ("squared", "absolute"), strict=True):
        lines += [f"Add {word} times the sum of the {what} slopes."] * (number(word) > 0)
    for side, ends in (("least", problem.words["lower"]), ("most", problem.words["upper"])):
        for name, end in zip(x, ends, strict=True):
            lines += [f"The slope of {name} is at {side} {end}."] * (end != "none")
    return lines + [f"The subset must hold the rows {problem.forced}."] * bool(problem.forced)
