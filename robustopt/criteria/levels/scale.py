"""The S-estimator with absorbed factors."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from robustopt.algebra.levels import Levels
from robustopt.algebra.order import smallest
from robustopt.criteria import bisquare
from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.base import BoundSource
from robustopt.criteria.fit import Fit
from robustopt.criteria.levels.base import Estimate, Within
from robustopt.criteria.levels.slopes import Limits
from robustopt.criteria.levels.steps import ROUGH, Point, Steps, arranged
from robustopt.criteria.s_estimator import NOT_A_SUBSET, Redefined, rho_total, width_of
from robustopt.data.design import Design
from robustopt.data.rows import as_rows, indicator
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.s_estimator.bisquare import solve_width
from robustopt.kernels.s_estimator.effects import place_effects


class ScaleSteps(Steps):
    """Steps on the width at which the bisquares sum to `total`."""

    def __init__(self, z: Floats, levels: Levels, total: float, limits: Limits) -> None:
        rows, starts, _ = arranged(levels, np.zeros(0, np.int64), np.ones(z.shape[1]))
        super().__init__(z, rows, starts, limits)
        self.total, self._spare = total, np.empty(len(rows))

    def at(self, theta: Floats, near: Point | None = None, *, exact: bool = False) -> Point:
        partial = self.y - theta @ self.x
        if near is not None and near.effects is not None:  # the effects move with the slopes
            shift = np.add.reduceat((partial - near.partial) * near.weights, self.starts[:-1])
            totals = np.add.reduceat(near.weights, self.starts[:-1])
            effects, width = near.effects + shift / (totals + 1e-300), near.value
        else:
            steps = np.abs(np.diff(partial))[np.diff(np.repeat(self.starts[:-1], self.sizes)) == 0]
            effects, width = partial[self.starts[:-1]], 1.5 * float(np.median(steps))
        tried = 60 if exact else ROUGH if near is None else 2
        for _ in range(2 if near is None else 1):
            place_effects(partial, self.starts, width or 1e-100, tried, effects)
            squares = (partial - np.repeat(effects, self.sizes)) ** 2
            width = solve_width(squares, len(squares), self.total, width, 1e-8, self._spare)
        weights = (1 - np.minimum(squares, width**2) / (width**2 or 1.0)) ** 2
        return Point(width, theta, partial, weights if width else 1.0 * (squares == 0), effects)


class ScaleWithin(Within):
    """The least s for which the bisquares rho(r / s) sum to at most `total`."""

    analysis = "levels_mm:LevelMMAnalysis"
    adapter = Redefined
    bound_source: ClassVar[BoundSource] = "estimates"
    not_a_subset = NOT_A_SUBSET

    def __init__(self, design: Design, breakdown: float) -> None:
        h, self.total = rho_total(design, breakdown)
        super().__init__(design, h, Options.none(len(design.values) - 1))
        self.breakdown, self.c = breakdown, bisquare.for_breakdown(breakdown)

    def steps(self, levels: Levels | None = None, rows: Ints | None = None) -> ScaleSteps:
        if rows is None:
            return ScaleSteps(self.z, self.levels, self.total, self.limits)
        levels = self.levels.take(rows)
        spare = max(len(rows) - int(np.count_nonzero(levels.sizes)) - len(self.z) + 1, 1)
        return ScaleSteps(self.z.take(rows, axis=1), levels, self.breakdown * spare, self.limits)

    def distances(self, fit: Fit) -> Floats:
        return np.abs(self.residuals(self.estimate_of(fit)))

    def _at(self, estimate: Estimate) -> Fit:
        sizes = np.abs(self.residuals(estimate))
        rows = smallest(sizes, self.h)
        scale = width_of(sizes, rows, self.total) / self.c
        if scale < 1e-9 * np.ptp(self.z[-1]):
            own = self.least_squares(indicator(rows, self.n))[0]
            if exact := self.exact(own, rows):
                return exact
        return self.as_fit(scale, rows, estimate, bound=0.0)

    def objective_at(self, estimate: Estimate, rows: Ints) -> float:
        sizes = np.abs(self.residuals(estimate))
        return width_of(sizes, smallest(sizes, self.h), self.total) / self.c

    def fit(self, rows: Ints) -> Fit:
        """The local optimum that descent reaches from the least squares fit of these rows."""
        return self.descended(self.least_squares(indicator(as_rows(rows, self.n), self.n))[0].theta)

    def refitted(self, answer: Any) -> Fit:
        fit = Fit(math.nan, answer.subset, answer.coef, _effects=answer._effects)
        return self.evaluate(fit)

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        return self._at(self.estimate_of(fit))

    def descended(
        self, theta: Floats, stopped: Callable[[], bool] = bool, steps: Any = None
    ) -> Fit:
        """The other factors' levels are placed afresh too, for as long as that gains."""
        steps, small = steps or self.steps(), self.n <= 50_000
        point = steps.at(theta, exact=small)
        for _ in range(20):
            start = point
            point = steps.descend(point, 300 if small else 4, 1e-11 if small else 1e-6, stopped)
            for levels in (None, *self.other_factors) if small and point.value else ():
                theta = point.theta if levels is None else self._replaced(steps, point, levels)
                found = point if stopped() else steps.at(theta, point, exact=True)
                point = found if found.value < point.value else point
            if not (small and point.value < start.value * (1 - 1e-9)) or stopped():
                break
        effects = point.effects + self.partial(point.theta)[steps.rows[steps.starts[:-1]]]
        return self._at(Estimate(point.theta, effects))

    def _replaced(self, steps: ScaleSteps, point: Any, levels: Levels) -> Floats:
        """The slopes that move this factor's levels to their best places."""
        residuals, own = (
            point.partial - np.repeat(point.effects, steps.sizes),
            levels.take(steps.rows),
        )
        order, shifts = np.argsort(own.codes, kind="stable"), np.zeros(own.count)
        place_effects(residuals[order], own.starts, point.value or 1e-100, 60, shifts)
        return steps.least_squares(point.theta, shifts[own.codes], np.ones(self.n))[0]
