"""The exact problem as floats for the search, with the units that take its numbers back."""

import io
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from robustopt._watch import stopped
from robustopt.algebra.linear import power_of_two
from robustopt.certificates.axes import Layout, layout
from robustopt.certificates.claim import Claim, unit_columns
from robustopt.certificates.statement import Statement, line
from robustopt.checker.algebra import (
    Vector,
    combine,
    denominator,
    orthogonalise,
    root_above,
    scaled,
)
from robustopt.checker.boxes import CUBE, Chart
from robustopt.checker.problem import Problem, take
from robustopt.checker.reader import MOST, Reader
from robustopt.checker.subsets import design_rank
from robustopt.errors import UnsupportedError
from robustopt.kernels.certificates import state
from robustopt.kernels.certificates.state import PRIME, FloatProblem
from robustopt.kernels.fits.terms import HIGH, LASSO, LOW, RIDGE, ZERO
from robustopt.kernels.jit import Floats, Ints

_TAME = 1e4
#: Products of two values must not overflow.
_VAST = 10**140
#: The rows times the fourth power of the columns, up to which an exact rank takes a moment.
_EXACT_RANK = 2e7


class Stopped(Exception):
    """The run has stopped before a large table was translated."""


def _whole(matrix: Floats) -> tuple[list[list[int]], int]:
    """Floats as whole numbers over one power of two."""
    rows = [list(map(Fraction, row)) for row in matrix.tolist()]
    common = denominator(value for row in rows for value in row)
    return [scaled(row, common) for row in rows], common


def _floats(values: Vector, unit: int) -> list[float]:
    if max(map(abs, values)) > _VAST * unit:
        raise UnsupportedError(
            "a value is over 1e140 times the spread of the kept rows, so it cannot be certified: "
            "drop the rows with such placeholders"
        )
    return [value / unit for value in values]


def _log2(power: float) -> int:
    return math.frexp(power)[1] - 1


def _kind(problem: Problem) -> int:
    if problem.model != "regression":
        return int(getattr(state, problem.model.upper(), state.OTHER_KIND))
    plain = problem.slopes is None and not problem.limited
    return state.SQUARES if plain else state.CONVEX


def _cases(problem: Problem) -> Ints:
    numbers: dict[tuple[int, ...], int] = {}
    rows = zip(problem.weights, *problem.columns, strict=True)
    return np.array([numbers.setdefault(row, len(numbers)) for row in rows])


def _in_time(items: Sequence[Any], problem: Problem) -> Iterator[Any]:
    """Each of the items takes a pass over the table."""
    for item in items:
        if stopped(100 * problem.n * len(problem.design)):
            raise Stopped
        yield item


def _rank(problem: Problem, residues: Ints) -> int:
    """The design's rank, or 0 if it is not full and would take long to find.

    A rank that is full modulo a prime is full.
    """
    lines = residues[problem.unlimited][:, np.flatnonzero(problem.weights)]
    for j in _in_time(range(len(lines)), problem):
        if not lines[j].any():
            quick = problem.n * len(lines) ** 4 < _EXACT_RANK
            return design_rank(problem, range(problem.n)) if quick else 0
        pivot = int(np.argmax(lines[j] != 0))
        own = lines[j] * pow(int(lines[j, pivot]), -1, PRIME) % PRIME
        lines[j + 1 :] = (lines[j + 1 :] - lines[j + 1 :, [pivot]] * own) % PRIME
    return len(lines)


def _end(end: Fraction | None, origin: Fraction, size: Fraction, absent: float) -> float:
    """To leave out a vast bound only weakens a proof."""
    return (
        absent if end is None or abs(end - origin) > _VAST * size else float((end - origin) / size)
    )


class Translation:
    """A problem in the coordinates of one incumbent."""

    def __init__(self, statement: Statement, claim: Claim) -> None:
        self.problem = problem = statement.problem
        self.objective = claim.objective
        self._layout = own = layout(statement, claim)
        #: The unit of the residuals.
        self.spread = own.spread
        self._axes, self._common = _whole(own.axes[: None if len(own.axes) <= MOST["axes"] else 0])
        weights = np.array([w / problem.weight for w in problem.weights])
        weight = power_of_two(float(weights[claim.fit.subset].mean()) or 1.0)
        # What a slope of 1, and then a sum of losses of 1, are in the certificate.
        slope = own.spread if problem.curved else 1.0
        self._unit = Fraction(slope) * Fraction(own.spread) * Fraction(weight)
        shift = self._common.bit_length() - 1
        # Nothing divides a scatter's residuals, so its slopes have the size of the whole cube.
        slope_power = shift + _log2(CUBE) if problem.scatter else _log2(slope)
        dual_power = _log2(slope) + _log2(weight)
        pull_powers = [dual_power + _log2(own.spread) - _log2(size) for size in own.sizes]
        functions, common = _whole(own.table)
        unit = common * problem.common
        table = np.array(
            [_floats(combine(f, problem.design), unit) for f in _in_time(functions, problem)]
        )
        sizes = np.abs(table[:-1]).max(axis=0, initial=0.0), np.abs(table).max(axis=0)
        low, high = (float(end) / slope for end in problem.slopes or (-math.inf, math.inf))
        design = problem.design[:-1] if problem.regression else []
        residues = np.array([[v % PRIME for v in x] for x in _in_time(design, problem)], np.int64)
        residues = residues.reshape(len(design), problem.n)
        rank = _rank(problem, residues) if problem.regression else 0
        self.floats = FloatProblem(
            kind=_kind(problem),
            h=problem.h,
            z=self._chart(statement.memory),
            table=table,
            tame=_TAME / np.maximum(sizes, _TAME),
            weights=weights / weight,
            cases=_cases(problem),
            residues=residues,
            full_rank=rank if problem.h - len(problem.forced) >= rank else 0,
            low=low,
            high=high,
            curved=problem.curved,
            limited=np.isin(np.arange(len(design)), problem.limited),
            limits=self._limits(claim.estimate[: len(design)], own),
            lines=self._lines(claim.estimate[: len(design)], own),
            slope_power=slope_power,
            point_power=slope_power - shift,
            dual_power=dual_power,
            pull_powers=np.array(pull_powers, np.int64),
        )

    @property
    def has_boxes(self) -> bool:
        return bool(self._axes)

    def axes_text(self, boxes: bool) -> str:
        axes = self._axes if boxes else []
        return "".join([line("axes", [len(axes)]), *(line("axis", axis) for axis in axes)])

    def _chart(self, memory: int) -> Floats:
        """The residuals as the checker has them, so its limits apply here too."""
        n, size = self.problem.n, len(self._axes)
        if not list(_in_time(self._axes, self.problem)):
            return np.zeros((0, 1, n))
        reader = Reader(io.BytesIO(self.axes_text(True).encode()))
        reader.field("axes")
        reader.memory = memory
        forms = Chart(self.problem, Fraction(0), size, reader).forms
        z = np.zeros((len(forms), size, n))
        for f, (axes, columns) in enumerate(forms):
            unit = self._common * self.problem.common
            z[f, axes] = [_floats(x, unit) for x in _in_time(columns, self.problem)]
        return z

    def _limits(self, estimate: Sequence[Fraction], own: Layout) -> Floats:
        """Coefficient j is counted from the incumbent's, as the table has it, in its own size."""
        problem, limits = self.problem, np.zeros((5, len(estimate)))
        for j, (b, (low, high)) in enumerate(zip(estimate, problem.bounds, strict=False)):
            origin, size = Fraction(float(b)), Fraction(own.sizes[j])
            limits[RIDGE, j] = problem.ridge * size * size / self._unit * (j >= problem.intercept)
            limits[LASSO, j] = problem.lasso * size / self._unit * (j >= problem.intercept)
            limits[ZERO, j] = -origin / size
            limits[LOW, j] = _end(low, origin, size, -math.inf)
            limits[HIGH, j] = _end(high, origin, size, math.inf)
        return limits

    def _lines(self, estimate: Sequence[Fraction], own: Layout) -> Floats:
        lines = np.zeros((len(estimate), max(len(self._axes), 1)))
        for j, b in enumerate(estimate):
            for k, axis in enumerate(self._axes):
                offset = axis[j] - Fraction(float(b)) * axis[-1]
                lines[j, k] = offset / (self._axes[-1][-1] * Fraction(own.sizes[j]))
        return lines

    @property
    def row_unit(self) -> Fraction:
        """What a bound of 1 on some rows is in the certificate."""
        if not self.problem.scatter:
            return self._unit
        diagonal = map(Fraction, self._layout.table.diagonal().tolist())
        return 1 / math.prod(diagonal, start=Fraction(1)) ** 2

    def targets(self, bound: Fraction) -> tuple[float, float]:
        """What a box must exceed, and what the rows must."""
        problem, rows = self.problem, float(bound / self.row_unit)
        if not (problem.scatter and self._axes):
            return rows, rows
        first = len(self._axes) - problem.p
        scales = Fraction(self._axes[-1][-1] * self._axes[first][first], self._common**2)
        root = root_above(bound) if problem.p == 2 else bound
        return float(root * scales * (1 if problem.largest else problem.h * problem.p)), rows

    def coefficients(self, a: Floats) -> Floats:
        """A regression's estimate at a point of the cube, any intercept first."""
        c = a @ self._layout.axes
        return c[:-1] / c[-1]

    def refitted(self, rows: list[int]) -> FloatProblem:
        """A regression's floats in which these rows are well conditioned, if it has no limits."""
        problem, table = self.problem, self.floats.table.copy()
        block = take(problem.design, rows)
        basis, divisors = orthogonalise(block, [1] * len(rows))
        table[:-1, rows] = unit_columns(block[:-1])
        unit = divisors[-2] * problem.common * Fraction(self._layout.spread)
        table[-1, rows] = [float(value / unit) for value in basis[-1]]
        return self.floats._replace(table=table, tame=np.ones_like(self.floats.tame))
