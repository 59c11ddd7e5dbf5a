"""Least squares on a few slopes under a penalty and bounds."""

from typing import NamedTuple

import numpy as np

from robustopt.algebra.levels import independent
from robustopt.criteria.any_loss.options import Options
from robustopt.kernels.jit import Floats


class Limits(NamedTuple):
    """For each column. The dummies of further factors come first, and are free."""

    ridge: Floats
    lasso: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, options: Options, dummies: int) -> "Limits":
        own, ends = np.r_[np.zeros(dummies), np.ones(len(options.low))], np.full(dummies, np.inf)
        penalty = options.penalty
        low, high = np.r_[-ends, options.low], np.r_[ends, options.high]
        return cls(penalty.ridge * own, penalty.lasso * own, low, high)

    def __bool__(self) -> bool:
        return bool(self.ridge.any() or not self.is_quadratic)

    @property
    def is_quadratic(self) -> bool:
        return not (self.lasso.any() or np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def penalty(self, theta: Floats) -> float:
        return float(self.ridge @ theta**2 + self.lasso @ np.abs(theta))

    def scaled(self, factor: float) -> "Limits":
        return self._replace(ridge=self.ridge * factor, lasso=self.lasso * factor)

    def solve(self, r: Floats, target: Floats) -> Floats:
        """Minimise |r theta - target|^2 plus the penalty, within the bounds.

        A lasso is linear on each orthant. A slope at 0 changes its sign if that gains.
        """
        from scipy.optimize import lsq_linear

        k = len(self.ridge)
        sizes = np.hypot(np.linalg.norm(r, axis=0), np.sqrt(self.ridge))
        sizes[sizes == 0] = 1.0
        rows = np.vstack([r / sizes, np.diag(np.sqrt(self.ridge) / sizes)])
        # A tiny ridge fixes the slopes that would be free, and steadies the search among orthants.
        loose = np.full(k, not self.is_quadratic)
        loose[np.setdiff1d(np.arange(k), independent(rows, np.ones(k)))] = True
        rows[len(r) :] = np.hypot(rows[len(r) :], np.diag(1e-8 * loose))
        whole = np.linalg.qr(np.column_stack([rows, np.r_[target, np.zeros(k)]]), mode="r")
        r, target = np.asarray(whole)[:k, :k], np.asarray(whole)[:k, k]
        theta, lasso = np.linalg.solve(r, target), self.lasso / sizes / 2
        if self.is_quadratic:
            return theta / sizes
        unit = float(np.linalg.norm(target)) or 1.0
        low, high, target, lasso = (
            self.low * sizes / unit,
            self.high * sizes / unit,
            target / unit,
            lasso / unit,
        )
        signs = np.where(np.clip(theta, low, high) < 0, -1.0, 1.0)
        for _ in range(10 * k):
            least = np.where((lasso > 0) & (signs > 0), np.maximum(low, 0), low)
            most = np.where((lasso > 0) & (signs < 0), np.minimum(high, 0), high)
            free, theta = least < most, np.where(least < most, 0.0, least)
            if free.any():
                rest = target - np.linalg.solve(r.T, lasso * signs) - r @ theta
                found = lsq_linear(r[:, free], rest, (least[free], most[free]), "bvls", 1e-14)
                ends = [least[free], most[free]]
                theta[free] = np.select(
                    [found.active_mask < 0, found.active_mask > 0], ends, found.x
                )
            pull, beyond = (
                signs * (r.T @ (r @ theta - target)),
                np.where(signs > 0, low < 0, high > 0),
            )
            if not (
                turn := (theta == 0) & (lasso > 0) & beyond & (pull > lasso * (1 + 1e-9))
            ).any():
                break
            signs[turn] *= -1
        theta = np.select(
            [theta <= low, theta >= high], [self.low, self.high], theta * unit / sizes
        )
        return np.clip(theta, self.low, self.high)
