"""LTS and LTA with absorbed factors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt._watch import overdue
from robustopt.algebra.levels import Levels, determined, factor_of, independent, loses_nothing
from robustopt.algebra.order import smallest
from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.fit import Fit
from robustopt.criteria.levels.base import Estimate, Within
from robustopt.criteria.levels.slopes import Limits
from robustopt.criteria.levels.steps import TrimmedSteps
from robustopt.criteria.steps import improves
from robustopt.data.design import Design
from robustopt.data.rows import as_rows, indicator
from robustopt.kernels.jit import EPS, Floats, Ints

#: Beyond so many rows, one more refit gains less than the search's own last step.
_POLISHED = 50_000
#: A refit has a bound only in a table whose subsets could be searched.
_BOUNDED = 200


class TrimmedWithin(Within):
    """The sum of the h smallest weighted losses of this power, plus any penalty on the slopes."""

    analysis = "levels:LevelAnalysis"

    def __init__(self, design: Design, h: int, options: Options, power: int) -> None:
        super().__init__(design, h, options)
        self.power = power
        self.is_quadratic = self.has_subset_bound = power == 2 and self.limits.is_quadratic
        if self.is_quadratic:
            self.methods = {**self.methods, "enumerate": "refit_listing"}  # type: ignore[misc]

    def steps(self, levels: Levels | None = None, rows: Ints | None = None) -> TrimmedSteps:
        levels, z, weights, forced, h = (
            levels or self.levels,
            self.z,
            self.weights,
            self.forced,
            self.h,
        )
        limits = self.limits
        if rows is not None:
            # The same share is trimmed of the rows that are left once each level has one.
            levels, z, weights = levels.take(rows), z.take(rows, axis=1), weights[rows]
            spare = np.count_nonzero(weights) - np.count_nonzero(levels.sizes)
            share = spare / max(int(np.count_nonzero(self.weights)) - levels.count, 1)
            forced, limits = np.flatnonzero(np.isin(rows, forced)), limits.scaled(share)
            h = len(rows) - int((self.n - h) * share)
        return TrimmedSteps(z, levels, weights, forced, h, self.power, limits)

    def losses(self, estimate: Estimate) -> Floats:
        return self.weights * np.abs(self.residuals(estimate)) ** self.power

    def objective_at(self, estimate: Estimate, rows: Ints) -> float:
        return float(self.losses(estimate)[rows].sum()) + self.limits.penalty(estimate.theta)

    def fit(self, rows: Ints) -> Fit:
        rows = as_rows(rows, self.n)
        weights = self.inside(rows)
        estimate = self.least_squares(weights if weights.any() else self.weights, self.limits)[0]
        if not (fit := self.exact(estimate, rows)):
            estimate = estimate if self.power == 2 else self._least_deviations(weights, estimate)
            objective = self.objective_at(estimate, rows)
            bound = (
                self._least(estimate, weights) if self.is_quadratic and self.n <= _BOUNDED else 0.0
            )
            fit = self.as_fit(objective, rows, estimate, bound=min(bound, objective))
        if len(rows) >= self.h and not np.isin(self.forced, rows).all():
            return dataclasses.replace(fit, objective=math.inf, bound=None, exact_fit=None)
        return fit

    def subset_bound(self, rows: Ints) -> float:
        weights = self.inside(rows)
        if not weights.any():
            return 0.0
        return self._least(self.least_squares(weights, self.limits)[0], weights)

    def _least(self, estimate: Estimate, weights: Floats) -> float:
        """A bound on least squares: what is left of these residuals outside the design's span."""
        rows, ridge = np.flatnonzero(weights), np.sqrt(self.limits.ridge)
        if not len(rows):
            return 0.0
        x, levels, w = self.z[:-1, rows], self.levels.take(rows), weights[rows]
        residuals, free = self.residuals(estimate)[rows], np.flatnonzero(ridge == 0)
        block = levels.centred(np.vstack([x, residuals]), w) * np.sqrt(w)
        block = np.column_stack([block, np.vstack([np.diag(ridge), -ridge * estimate.theta])])
        kept = determined(x[free], levels, w, factor_of(block[free]))
        if w.max() > 1e12 * w.min() or not loses_nothing(x[free], levels, kept):
            return 0.0
        r = factor_of(block[[*np.flatnonzero(ridge), *free[kept], -1]])
        own = r[:-1, :-1] / np.linalg.norm(r[:-1, :-1], axis=0)
        condition = np.linalg.cond(own) if own.size else 1.0
        moved = np.abs(self.partial(estimate.theta)[rows]).clip(
            None, 1e5 * np.median(np.abs(self.residuals(estimate)[:: 1 + self.n // 500]))
        )
        error = (
            8 * EPS * (condition * len(rows) * np.linalg.norm(r[:, -1]) + math.sqrt(w @ moved**2))
        )
        return float(max(abs(r[-1, -1]) - error, 0.0) ** 2 * (1 - 1e-10))

    def _least_deviations(self, weights: Floats, start: Estimate) -> Estimate:
        """A primal-dual interior point method (Portnoy and Koenker, 1997).

        Each step is least squares within the levels, under the penalty and the bounds.
        """
        rows = np.flatnonzero(weights)
        w, levels, theta = weights[rows], self.levels.take(rows), start.theta
        x, r = levels.centred(self.z[:-1, rows], w), self.residuals(start)[rows]
        if not self.limits:
            free = independent(factor_of(x), np.linalg.norm(self.z[:-1, rows], axis=1))
        size, u, full = np.abs(r).mean(), np.zeros(len(rows)), theta
        over, under = np.maximum(r, 0) + size, np.maximum(-r, 0) + size
        for _ in range(80 * bool(len(theta) and size)):
            gap = over @ (w - u) + under @ (w + u)
            small = gap < 1e-11 * (w @ (over + under) + self.limits.penalty(theta))
            if small or overdue(len(x) * x.size):
                break
            mu, d = 0.05 * gap / len(rows), 1 / (over / (w - u) + under / (w + u))
            target = over - under - mu * (1 / (w - u) - 1 / (w + u)) + u / d
            block = levels.centred(np.vstack([x, target]), d)
            factor, move = factor_of(block * np.sqrt(d)), np.zeros(len(theta))
            if self.limits:
                full = self.limits.scaled(2.0).solve(
                    factor[:, :-1], factor[:, -1] + factor[:, :-1] @ theta
                )
                move = full - theta
            else:
                sizes = np.linalg.norm(factor[:, free], axis=0)
                move[free] = (
                    np.linalg.lstsq(factor[:, free] / sizes, factor[:, -1], 1e-15)[0] / sizes
                )
            du = d * (block[-1] - move @ block[:-1]) - u
            changes = (mu + over * du) / (w - u) - over, (mu - under * du) / (w + u) - under
            rates = (-changes[0] / over, -changes[1] / under, du / (w - u), -du / (w + u))
            step = 1 / max(1.0, *(1.01 * rate.max() for rate in rates))
            theta, u = theta + step * move, u + step * du
            over, under = over + step * changes[0], under + step * changes[1]
        theta = full if self.limits else theta
        effects = self.levels.medians(partial := self.partial(theta), weights)
        if not levels.sizes.all():
            effects = np.where(levels.sizes > 0, effects, self.levels.medians(partial))
        return Estimate(theta, effects)

    def distances(self, fit: Fit) -> Floats:
        values = self.losses(self.estimate_of(fit))
        values[self.forced] = -1e-300
        return values

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        rows = as_rows(fit.subset, self.n)
        if fit.coef is None or fit._effects is None or not self.allows(fit):
            fit = self.fit(rows)
        estimate, whole = self.estimate_of(fit), np.isin(self.forced, rows).all()
        if whole and fit.objective == 0 and (exact := self.exact(estimate, rows)):
            return exact if keep_subset else self._central(exact)
        losses = self.losses(estimate)
        nearest = smallest(np.where(np.isin(np.arange(self.n), self.forced), -1.0, losses), self.h)
        if not whole or (
            not keep_subset and losses[nearest].sum() < losses[rows].sum() * (1 - 1e-14)
        ):
            rows = nearest
        found = self.as_fit(
            float(losses[rows].sum()) + self.limits.penalty(estimate.theta), rows, estimate
        )
        return found if keep_subset else self._central(found)

    def _central(self, fit: Fit) -> Fit:
        """Where a level keeps one row, any would do. It gets the nearest to its median.

        Of two, that is the nearer to the middle of all the effects.
        """
        estimate, kept = self.estimate_of(fit), self.inside(fit.subset) > 0
        lone = self.levels.sums(1.0 * kept + np.isin(np.arange(self.n), self.forced)) == 1
        if not len(rows := np.flatnonzero(lone[self.levels.codes] & (self.weights > 0))):
            return fit
        partial, levels = self.partial(estimate.theta)[rows], self.levels.take(rows)
        order, starts = levels.ranked(partial)
        low, high = (order[(starts[:-1] + starts[1:] - side)[lone] // 2] for side in (1, 0))
        centre = np.median(estimate.effects)
        chosen = np.where(abs(partial[low] - centre) <= abs(partial[high] - centre), low, high)
        effects = estimate.effects.copy()
        effects[lone] = partial[chosen]
        marks = indicator(fit.subset, self.n)
        marks[rows], marks[rows[chosen]] = 0, 1
        subset, moved = np.flatnonzero(marks), Estimate(estimate.theta, effects)
        if fit.objective == 0:
            return self.exact(moved, subset) or fit
        objective = self.objective_at(moved, subset)
        same = objective <= fit.objective * (1 + 1e-9)
        return self.as_fit(objective, subset, moved) if same else fit

    def chosen(self, steps: TrimmedSteps, weights: Floats) -> Fit:
        """The fit of the rows that a step has kept."""
        kept = np.zeros(self.n, bool)
        kept[steps.rows[weights > 0]] = kept[self.forced] = True
        kept[np.flatnonzero(~kept & (self.weights == 0))[: self.h - kept.sum()]] = True
        return self.fit(np.flatnonzero(kept))

    def descended(
        self, theta: Floats, stopped: Callable[[], bool] = bool, steps: Any = None
    ) -> Fit:
        """Exact steps on each factor in turn, with exact refits."""
        steps = steps or self.steps()
        fit = self.chosen(steps, steps.at(theta, exact=True).weights)
        for _ in range(100 if self.n <= _POLISHED else 0):
            before = fit
            for levels in (None, *self.other_factors):
                if self.lowest(fit) or stopped():
                    return fit
                found = self._stepped(fit, steps, levels, stopped)
                fit = found if improves(self, found, fit) else fit
            if fit is before:
                break
        return fit

    def _stepped(self, fit: Fit, steps: TrimmedSteps, levels: Levels | None, stopped: Any) -> Fit:
        estimate = self.estimate_of(fit)
        if levels is None:
            point = steps.descend(
                steps.at(estimate.theta, exact=True), 30, 1e-9, stopped, exact=True
            )
        else:
            residuals, free = self.residuals(estimate)[None], Limits.of(Options.none(0), 0)
            steps = TrimmedSteps(
                residuals, levels, self.weights, self.forced, self.h, self.power, free
            )
            point = steps.at(np.zeros(0), exact=True)
            point = point._replace(value=point.value + self.limits.penalty(estimate.theta))
        gains = point.value < fit.objective * (1 - 1e-11)
        return self.chosen(steps, point.weights) if gains else fit
