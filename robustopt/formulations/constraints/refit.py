"""The best estimate for some rows within a polyhedron. HiGHS proposes, exact arithmetic checks."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from robustopt.criteria.fit import Fit
from robustopt.criteria.residuals import Linear
from robustopt.formulations.constraints.polyhedra import (
    Point,
    Polyhedron,
    Row,
    Terms,
    add_terms,
    units,
)
from robustopt.formulations.constraints.rules import CONSTANT, Rules
from robustopt.formulations.coordinates import (
    TYPICAL,
    Coordinates,
    around,
)
from robustopt.formulations.interfaces.engine import Engine, Unlimited
from robustopt.kernels.jit import Floats, Ints

#: The relative gap that a refit aims at, and the wider ones that it tries if that is not proven.
REFIT_GAP = 3e-9
_GAPS = (REFIT_GAP, 1e-7, 1e-3)
_TANGENT_ROUNDS = 60
#: An LP's answer counts if its residuals are at least this share of those that scaled the LP.
_IN_SCALE = 0.25
_ZOOMS = 12
#: No variable of an LP moves further than this.
_REACH = 1e5
#: In a repair, moving one of the user's own variables is this much cheaper than the estimate.
_PREFERENCE = 1e6


class Refit(NamedTuple):
    """A fit with the variables' values, unless none was found, and a bound on any other."""

    fit: Fit | None
    point: Point
    bound: float


def natural_steps(criterion: Linear, rows: Ints, residual: float) -> Floats:
    """For each part of the estimate, the change that moves these rows' residuals by so much."""
    if criterion.is_location:
        return np.full(criterion.p, residual)
    sizes = np.abs(criterion.X[rows]).max(axis=0)
    sizes = np.where(sizes > 0, sizes, np.abs(criterion.X).max(axis=0))
    return residual / np.append(sizes, [1.0] * criterion.intercept)


class Refitter:
    """Fits of one set of rows, with every integer variable relaxed."""

    def __init__(self, criterion: Linear, rules: Rules, rows: Ints) -> None:
        self.criterion, self.rules, self.rows = criterion, rules, rows
        self.frame = criterion.frame(rows)
        self.free: Fit = criterion.fit(rows)
        self.floor = self.free.objective if self.free.bound is None else self.free.bound

    def within(self, region: Polyhedron, start: Point) -> Refit:
        estimate = self.rules.estimate
        steps = dict(
            zip(estimate, natural_steps(self.criterion, self.rows, 1.0).tolist(), strict=True)
        )
        self.steps = units(region.reduced().rows, steps, len(start))
        self.weights = [s * (1 if j in estimate else _PREFERENCE) for j, s in enumerate(self.steps)]
        start = list(start)
        start[estimate.start : estimate.stop] = map(Fraction, self.criterion.estimate(self.free))
        if (found := region.reachable(start, self.weights, estimate)) is None:
            return Refit(None, start, math.inf)
        region, point = found
        best, bound = (point, self._fit(point)), self.floor
        for _ in range(_ZOOMS):
            fit = self._fit(point)
            if fit.objective < best[1].objective:
                best = point, fit
            if bound >= best[1].objective * (1 - 2 * REFIT_GAP):
                break
            if (step := self._descend(region, point, fit)) is None:
                break
            point, slopes = step
            if slopes is None:
                continue
            if (fit := self._fit(point)).objective < best[1].objective:
                best = point, fit
            proven, doubt = self._prove(region, *best, slopes)
            bound = max(bound, proven)
            if doubt is None:
                break
            point = self._as_good_as_free(region, start) or doubt
        return Refit(best[1], best[0], min(bound, best[1].objective))

    def _fit(self, point: Point) -> Fit:
        estimate = np.array([float(point[j]) for j in self.rules.estimate])
        if np.array_equal(estimate, self.criterion.estimate(self.free)):
            return self.free
        fit = self.criterion.fit_at(self.rows, estimate)
        return (self.floor == 0 and self.criterion.exact_at(fit)) or fit

    def _descend(
        self, region: Polyhedron, point: Point, fit: Fit
    ) -> tuple[Point, Floats | None] | None:
        """A better point, by an LP in the scale of this one, and each residual's dual slope.

        There are no slopes if the new residuals are too small for that scale.
        """
        scale = self.criterion.typical(fit.objective, len(self.rows)) / TYPICAL
        coordinates = around(self.criterion, fit, scale, self.frame)
        estimate = self.rules.estimate
        point = [Fraction(float(v)) if j in estimate else v for j, v in enumerate(point)]
        program = _Program(self, region, point, coordinates)
        if (solved := program.solve()) is None:
            return None
        moves, slopes = solved
        moved = [value + Fraction(move) for value, move in zip(point, moves.tolist(), strict=True)]
        repaired = region.point(moved, self.weights)
        assert repaired is not None
        return repaired, None if slopes is None else slopes * scale**self.criterion.squares

    def _prove(
        self, region: Polyhedron, point: Point, fit: Fit, slopes: Floats
    ) -> tuple[float, Point | None]:
        """A bound, and a point that casts doubt on the closest one, if there is such a point.

        The loss lies above an affine function with these slopes. If no point of the region has
        that function under a value, with residuals small enough to beat the fit, that is a bound.
        """
        residuals = self._exact_residuals()
        under, root = _minorant(self.criterion, residuals, slopes), 1 / self.criterion.power
        cap = Fraction(1.01 * fit.objective**root)
        rows = [_between(residuals[i], -cap, cap) for i in self._spanning()]
        doubt = None
        for gap in _GAPS:
            claim = fit.objective * (1 - gap)
            most = Fraction(claim**root * (1 + 1e-15) if self.criterion.largest else claim)
            trial = region._replace(rows=[_between(under, -math.inf, most), *region.rows, *rows])
            if (found := trial.point(point, self.weights)) is None:
                return claim, doubt if gap == _GAPS[-1] else None
            doubt = found
        return 0.0, doubt

    def _as_good_as_free(self, region: Polyhedron, free: Point) -> Point | None:
        """A point with the free fit's residuals. It may lie far along what the rows leave open."""
        residuals = self._exact_residuals()
        rows = [_between(residuals[i], 0, 0) for i in self._spanning()]
        pinned = [Row(row.terms, row.at(free), row.at(free)) for row in rows]
        return region._replace(rows=pinned + region.rows).point(free, self.weights)

    def _exact_residuals(self) -> list[Terms]:
        """In the order of `Coordinates.target`: by column, and then by row."""
        criterion, estimate = self.criterion, self.rules.estimate
        if criterion.is_location:
            columns = zip(estimate, criterion.X[self.rows].T.tolist(), strict=True)
            return [{j: Fraction(-1), CONSTANT: Fraction(x)} for j, xs in columns for x in xs]
        return [
            {j: -Fraction(x) for j, x in zip(estimate, [*xs, 1.0], strict=False) if x}
            | {CONSTANT: Fraction(y)}
            for xs, y in zip(
                criterion.X[self.rows].tolist(), criterion.data[-1, self.rows].tolist(), strict=True
            )
        ]

    def _spanning(self) -> list[int]:
        """A few residuals that, once bounded, bound all the others. Any choice is valid."""
        from scipy.linalg import qr

        criterion, m = self.criterion, len(self.rows)
        if criterion.is_location:
            return list(range(0, m * criterion.p, m))
        design = self.frame.z[:-1, self.rows]
        return qr(design, mode="r", pivoting=True)[1][: criterion.p].tolist()


def _between(form: Terms, low: Any, high: Any) -> Row:
    constant = form.get(CONSTANT, 0)
    return Row({j: a for j, a in form.items() if j != CONSTANT}, low - constant, high - constant)


def _minorant(criterion: Linear, residuals: list[Terms], slopes: Floats) -> Terms:
    """r^2 >= w r - w^2 / 4; |r| >= w r for |w| <= 1; max |r| >= w @ r for sum |w| <= 1."""
    weights = list(
        map(Fraction, slopes.tolist() if criterion.squares else slopes.clip(-1, 1).tolist())
    )
    if criterion.largest and (total := sum(map(abs, weights))) > 1:
        weights = [w / total for w in weights]
    form: Terms = {CONSTANT: Fraction(-sum(w * w for w in weights), 4)} if criterion.squares else {}
    for weight, residual in zip(weights, residuals, strict=True):
        add_terms(form, weight, residual)
    return form


class _Program:
    """An LP over theta, the other free variables, the residuals and their losses, in that order."""

    def __init__(
        self, refitter: Refitter, region: Polyhedron, point: Point, coordinates: Coordinates
    ) -> None:
        from scipy import sparse

        self.criterion, estimate, rows = refitter.criterion, refitter.rules.estimate, refitter.rows
        used = {j for row in region.rows for j in row.terms}
        others, p = sorted(used - set(estimate)), len(estimate)
        #: The change of each of the region's variables with the LP's leading ones.
        self.moves = sparse.lil_array((len(point), p + len(others)))
        self.moves[estimate.start : estimate.stop, :p] = coordinates.axes
        for k, j in enumerate(others):
            self.moves[j, p + k] = refitter.steps[j] * coordinates.scale
        target = coordinates.target[:, rows].ravel()
        self.first, self.cells, self.size = self.moves.shape[1], len(target), np.linalg.norm(target)
        losses = 1 if self.criterion.largest else self.cells
        sizes = [self.first, self.cells, losses]
        low, high = (
            np.repeat([-_REACH, -np.inf, 0], sizes),
            np.repeat([_REACH, np.inf, np.inf], sizes),
        )
        self.engine = Engine(low, high, np.repeat([0, 0, 1], sizes), np.zeros(len(low), bool))
        self.engine.configure(primal_feasibility_tolerance=1e-9, dual_feasibility_tolerance=1e-10)
        if coordinates.design is None:
            fitted = sparse.kron(sparse.eye_array(p), np.ones((len(rows), 1)))
        else:
            fitted = sparse.csr_array(coordinates.design[:, rows].T)
        blank = sparse.csr_array((self.cells, len(others)))
        self.engine.add_rows(
            sparse.hstack([fitted, blank, sparse.eye_array(self.cells)]), target, target
        )
        self._add_region(region, point, sorted(used))

    def _add_region(self, region: Polyhedron, point: Point, used: list[int]) -> None:
        from scipy import sparse

        rows = region.rows + [Row({j: Fraction(1)}, region.low[j], region.high[j]) for j in used]
        entries = sparse.lil_array((len(rows), len(point)))
        for i, row in enumerate(rows):
            for j, a in row.terms.items():
                entries[i, j] = float(a)
        matrix = sparse.csr_array(entries @ self.moves)
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        sizes[sizes == 0] = 1.0
        room = np.array([[row.low - (v := row.at(point)), row.high - v] for row in rows], float)
        low, high = room.reshape(-1, 2).T / sizes
        far = _REACH * matrix.shape[1]
        low, high = np.where(low < -far, -np.inf, low), np.where(high > far, np.inf, high)
        self.engine.add_rows(sparse.diags_array(1 / sizes) @ matrix, low, high)

    def _underestimate(self, points: Floats) -> None:
        """Put each loss above its tangent at these residuals."""
        from scipy import sparse

        m, squares = self.cells, self.criterion.squares
        cells = np.arange(m)
        entries = np.column_stack([-2 * points if squares else -np.sign(points), np.ones(m)])
        columns = self.first + np.column_stack([cells, m + cells * (not self.criterion.largest)])
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), 2 * np.arange(m + 1)))
        self.engine.add_rows(matrix, -squares * points**2, np.full(m, np.inf))

    def solve(self) -> tuple[Floats, Floats | None] | None:
        for side in (-TYPICAL, TYPICAL):
            self._underestimate(np.full(self.cells, side))
        for _ in range(_TANGENT_ROUNDS):
            if (result := self.engine.solve(Unlimited())).status != "solved":
                return None
            x = self.engine.point
            residuals = x[self.first :][: self.cells]
            value = residuals @ residuals if self.criterion.squares else result.bound
            if value * (1 - REFIT_GAP / 10) <= result.bound + 1e-9 * self.cells:
                break
            self._underestimate(np.where(np.abs(residuals) < 1e-7, 0.0, residuals))
        in_scale = np.linalg.norm(residuals) >= _IN_SCALE * self.size
        return self.moves @ x[: self.first], self.engine.duals[: self.cells] if in_scale else None
