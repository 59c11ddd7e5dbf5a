"""Descent on the slopes, with the best effects and rows for each value of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustopt.algebra.levels import Levels
from robustopt.algebra.order import smallest
from robustopt.criteria.levels.slopes import Limits
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.levels.allot import CHOSEN, allot, new_shares
from robustopt.kernels.levels.steps import centre_rows
from robustopt.kernels.levels.tables import Panel, mark, new_tables, tabulate

#: The work that one exact step on the levels may take, and the effects that a rough one tries.
_EXACT_WORK, ROUGH = 2e8, 6


class Point(NamedTuple):
    """Slopes with their objective, partial residuals, rows' weights in a step, and any effects."""

    value: float
    theta: Floats
    partial: Floats
    weights: Floats
    effects: Floats | None = None


def arranged(levels: Levels, forced: Ints, weights: Floats) -> tuple[Ints, Ints, Ints]:
    """The rows with weight, by level and the forced first, with a `Panel`'s starts and firsts."""
    free = np.ones(len(weights), bool)
    free[forced] = False
    rows = np.flatnonzero(weights > 0)
    rows = rows[np.argsort(2 * levels.codes[rows] + free[rows], kind="stable")]
    starts = np.r_[0, np.flatnonzero(np.diff(levels.codes[rows])) + 1, len(rows)]
    return rows, starts, starts[1:] - np.add.reduceat(1 * free[rows], starts[:-1])


class Steps(ABC):
    """`x` and `y` hold the `rows` in order of level, each less its level's first."""

    def __init__(self, z: Floats, rows: Ints, starts: Ints, limits: Limits) -> None:
        self.rows, self.starts, self.limits = rows, starts, limits
        self.sizes = np.diff(starts)
        own = z.take(rows, axis=1)
        for line in own:
            line -= np.repeat(line[starts[:-1]], self.sizes)
        self.x, self.y, self._centred = own[:-1], own[-1], np.empty((len(own) + 1, len(rows) + 1))

    @abstractmethod
    def at(self, theta: Floats, near: Point | None = None, *, exact: bool = False) -> Point:
        """The best effects and rows for these slopes, or nearly unless `exact`."""

    def least_squares(
        self, theta: Floats, partial: Floats, weights: Floats, factor: float = 1.0
    ) -> tuple[Floats, Floats]:
        """The slopes under these weights and `factor` times the penalty, and the present effects.

        A slope that the rows leave free stays as it is.
        """
        effects, k = np.zeros(len(self.sizes)), len(theta)
        count = centre_rows(self.x, partial, weights, self.starts, self._centred, effects)
        block = self._centred[: k + 1, :count]
        gram = block @ block.T
        sizes = np.sqrt(gram.diagonal()[:k])
        sizes[sizes == 0] = 1.0
        scaled = gram[:k, :k] / sizes / sizes[:, None] + 1e-13 * np.eye(k)
        if not (self.limits and k):
            return theta + np.linalg.solve(scaled, gram[k, :k] / sizes) / sizes, effects
        lower = np.linalg.cholesky(scaled + 1e-12 * np.eye(k))
        r = lower.T * sizes
        target = np.linalg.solve(lower, gram[k, :k] / sizes) + r @ theta
        return self.limits.scaled(factor).solve(r, target), effects

    def refit(self, point: Point) -> Floats:
        return self.least_squares(point.theta, point.partial, point.weights)[0]

    def descend(
        self,
        point: Point,
        steps: int,
        gain: float,
        stopped: Callable[[], bool],
        *,
        exact: bool = False,
    ) -> Point:
        """Until a step gains under this share.

        A refit moves only a small part of the way, since the rows were chosen to suit the old
        slopes. So steps are stretched for as long as that pays.
        """
        stretch, way = 1.0, None
        for _ in range(steps if len(point.theta) else 0):
            if point.value == 0 or stopped():
                break
            way = self.refit(point) - point.theta if way is None else way
            theta = np.clip(point.theta + stretch * way, self.limits.low, self.limits.high)
            found = self.at(theta, point, exact=exact)
            slow = not found.value < point.value * (1 - gain)
            if found.value < point.value:
                point, way = found, None
            if slow and stretch == 1:
                break
            stretch = max(stretch / 4, 1.0) if slow else min(2 * stretch, 16.0)
        return point


class TrimmedSteps(Steps):
    """Concentration steps. `h` counts the rows of weight 0 too."""

    def __init__(
        self,
        z: Floats,
        levels: Levels,
        weights: Floats,
        forced: Ints,
        h: int,
        power: int,
        limits: Limits,
    ) -> None:
        rows, starts, firsts = arranged(levels, forced, weights)
        super().__init__(z, rows, starts, limits)
        self.weights, self.power = weights[rows], power
        plain = power == 2 and bool((self.weights == 1).all())
        free = int((starts[1:] - firsts).sum())
        need = min(max(h - (len(weights) - free), 0), free)
        self.panel = Panel(starts, firsts, self.weights[: 0 if plain else None], power, need)
        sizes = self.sizes.astype(float)
        work = 10 * sizes @ np.sqrt(sizes) if plain else sizes @ sizes**power
        self.is_exact, self._is_vast = work <= _EXACT_WORK, plain and work > _EXACT_WORK / 4
        self._tables = new_tables(self.panel, self.is_exact and power == 2)
        self._shares = new_shares(self.panel)

    def at(self, theta: Floats, near: Point | None = None, *, exact: bool = False) -> Point:
        partial, kept = self.y - theta @ self.x, np.empty(len(self.y))
        if self._is_vast and not (exact and self.is_exact):
            return self._nearest(theta, partial, near)
        whole = exact and self.is_exact
        most = (0 if self.power == 2 else len(partial)) if whole else ROUGH * (1 + 4 * exact)
        tabulate(self.panel, partial, most, self._tables)
        slack = 1e-12 if exact and len(partial) < 100_000 else min(1e-3, 1 / len(partial))
        _, cost = allot(self.panel, self._tables, self._shares, math.inf, slack)
        mark(self.panel, self._shares.counts[CHOSEN], self._tables, kept)
        return Point(cost + self.limits.penalty(theta), theta, partial, kept * self.weights)

    def _nearest(self, theta: Floats, partial: Floats, near: Point | None) -> Point:
        """Levels too large for tables keep their effects, which start at their medians."""
        if near is None:
            effects = np.array([np.median(part) for part in np.split(partial, self.starts[1:-1])])
        else:
            effects = self.least_squares(theta, partial, near.weights)[1]
        losses = (partial - np.repeat(effects, self.sizes)) ** 2
        forced = np.arange(len(losses)) < np.repeat(self.panel.firsts, self.sizes)
        kept = np.zeros(len(losses))
        kept[smallest(np.where(forced, -1.0, losses), self.panel.need + int(forced.sum()))] = 1.0
        return Point(float(kept @ losses) + self.limits.penalty(theta), theta, partial, kept)

    def refit(self, point: Point) -> Floats:
        """For absolute losses, a few steps of reweighted least squares."""
        theta, partial, weights = point.theta, point.partial, point.weights
        if self.power == 2:
            return super().refit(point)
        effects = self.least_squares(theta, partial, weights)[1]
        for smoothing in (0.5, 0.1, 0.03):
            sizes = np.abs(partial - np.repeat(effects, self.sizes))
            own = weights / (sizes + smoothing * (weights @ sizes) / weights.sum() + 1e-200)
            theta = self.least_squares(theta, partial, own, 2.0)[0]
            partial = self.y - theta @ self.x
            effects = np.add.reduceat(own * partial, self.starts[:-1])
            effects /= np.add.reduceat(own, self.starts[:-1]) + 1e-300
        return theta
