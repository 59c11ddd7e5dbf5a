"""The exact problem as floats for the search, with the units that take its numbers back."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from robustopt.checker.algebra import (
    Vector,
    combine,
    denominator,
    orthogonalise,
    root_above,
    scaled,
)
from robustopt.checker.boxes import residuals
from robustopt.checker.problem import Problem, take
from robustopt.checker.reader import MOST
from robustopt.checker.subsets import design_rank
from robustopt.errors import UnsupportedError
from robustopt.kernels.fits.terms import HIGH, LASSO, LOW, RIDGE, ZERO
from robustopt.kernels.jit import Floats
from robustopt.kernels.proofs import state
from robustopt.kernels.proofs.state import PRIME, Sheet
from robustopt.models.linear import power_of_two
from robustopt.proofs.axes import Layout, layout
from robustopt.proofs.claim import Claim, unit_columns
from robustopt.proofs.statement import Statement, line

_TAME = 1e4
#: Products of two values must not overflow.
_VAST = 10**140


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
        return int(getattr(state, problem.model.upper()))
    plain = problem.slopes is None and len(problem.unlimited) == problem.p
    return state.SQUARES if plain else state.CONVEX


class Translation:
    """A problem in the coordinates of one incumbent."""

    def __init__(self, statement: Statement, claim: Claim) -> None:
        self.problem = problem = statement.problem
        self.objective, self._layout = claim.objective, layout(statement, claim)
        own = self._layout
        self._axes, self._common = _whole(
            own.axes if len(own.axes) <= MOST["axes"] else own.axes[:0]
        )
        weights = np.array([w / problem.weight for w in problem.weights])
        weight = power_of_two(float(weights[claim.fit.subset].mean()) or 1.0)
        #: What a slope of 1, and then a sum of losses of 1, are in the certificate.
        slope = own.spread if problem.curved else 1.0
        self._unit = Fraction(slope) * Fraction(own.spread) * Fraction(weight)
        slope_power = _log2(slope)
        if problem.scatter:  # nothing divides the residuals, and the cube has whole corners
            slope_power = self._common.bit_length() - 1 + 52
        functions, common = _whole(own.table)
        table = np.array(
            [_floats(combine(f, problem.design), common * problem.common) for f in functions]
        )
        sizes = np.abs(table[:-1]).max(axis=0, initial=0.0)
        low, high = (float(end) / slope for end in problem.slopes or (-math.inf, math.inf))
        design = problem.design[:-1] if problem.regression else []
        cases: dict[tuple[int, ...], int] = {}
        rank = design_rank(problem, range(problem.n)) if problem.regression else 0
        self.sheet = Sheet(
            kind=_kind(problem),
            h=problem.h,
            z=self._chart(),
            table=table,
            tame=_TAME / np.maximum([sizes, np.abs(table).max(axis=0)], _TAME),
            weights=weights / weight,
            cases=np.array(
                [
                    cases.setdefault(c, len(cases))
                    for c in zip(problem.weights, *problem.columns, strict=True)
                ]
            ),
            residues=np.array([[v % PRIME for v in x] for x in design], np.int64).reshape(
                -1, problem.n
            ),
            full_rank=rank if problem.h - len(problem.forced) >= rank else 0,
            low=low,
            high=high,
            curved=problem.curved,
            limited=np.array([j not in problem.unlimited for j in range(len(design))], bool),
            limits=self._limits(claim.estimate[: len(design)], own),
            lines=self._lines(claim.estimate[: len(design)], own),
            slope_power=slope_power,
            point_power=slope_power - self._common.bit_length() + 1,
            dual_power=_log2(slope) + _log2(weight),
            pull_powers=np.array(
                [_log2(slope) + _log2(own.spread) + _log2(weight) - _log2(s) for s in own.sizes],
                np.int64,
            ),
        )

    @property
    def has_boxes(self) -> bool:
        return bool(self._axes)

    def axes_text(self, boxes: bool) -> str:
        axes = self._axes if boxes else []
        return "".join([line("axes", [len(axes)]), *(line("axis", axis) for axis in axes)])

    def _chart(self) -> Floats:
        if not self._axes:
            return np.zeros((0, 1, self.problem.n))
        unit = self._common * self.problem.common
        lines = [
            _floats(combine([axis[k] for k in form], list(form.values())), unit)
            for form in residuals(self.problem)
            for axis in self._axes
        ]
        return np.reshape(lines, (-1, len(self._axes), self.problem.n))

    def _limits(self, estimate: Sequence[Fraction], own: Layout) -> Floats:
        """Coefficient j is counted from the incumbent's, as the table has it, in its own size."""
        problem, limits = self.problem, np.zeros((5, len(estimate)))
        for j, (b, (low, high)) in enumerate(zip(estimate, problem.bounds, strict=False)):
            origin, size = Fraction(float(b)), Fraction(own.sizes[j])
            limits[RIDGE, j] = problem.ridge * size * size / self._unit * (j >= problem.intercept)
            limits[LASSO, j] = problem.lasso * size / self._unit * (j >= problem.intercept)
            limits[ZERO, j] = -origin / size
            limits[LOW, j] = -math.inf if low is None else (low - origin) / size
            limits[HIGH, j] = math.inf if high is None else (high - origin) / size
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

    def refitted(self, rows: list[int]) -> Sheet:
        """A regression's sheet in which these rows are well conditioned, if it has no limits."""
        problem, table = self.problem, self.sheet.table.copy()
        block = take(problem.design, rows)
        basis, divisors = orthogonalise(block, [1] * len(rows))
        table[:-1, rows] = unit_columns(block[:-1])
        unit = divisors[-2] * problem.common * Fraction(self._layout.spread)
        table[-1, rows] = [float(value / unit) for value in basis[-1]]
        return self.sheet._replace(table=table, tame=np.ones_like(self.sheet.tame))
