"""The MM step from an S-estimate (Yohai, 1987), with its weights, errors and flags."""

import dataclasses
import math
from typing import Any

import numpy as np

from robustopt.algebra import linear
from robustopt.algebra.linear import Plane, Whitening
from robustopt.criteria import bisquare
from robustopt.inference import LEVEL
from robustopt.inference.analysis import Scores
from robustopt.inference.regression import RegressionAnalysis, residual_variances, variance_left
from robustopt.inference.reweighted import Precision, Reweighted
from robustopt.kernels.jit import Floats
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.s_estimator.bisquare import settle

#: The descent ends at a step of this share of the scale, or after so many.
_LAST_STEP, _STEPS = 1e-10, 2000


def _lack(residuals: Floats, width: float) -> Floats:
    """1 - t, and 0 beyond the width. The weight is its square, and rho is 1 less its cube."""
    return 1 - (np.minimum(np.abs(residuals), width) / width) ** 2


class MMAnalysis(RegressionAnalysis):
    @property
    def raw_scale(self) -> float:
        return self.estimate.objective

    @property
    def breakdown(self) -> float:
        n, total = self.model.n, self.model.breakdown * (self.model.n - self.model.p)
        return min(math.ceil(total), self.model.h - self.model.p + 1) / n

    def _reweight(self) -> tuple[Reweighted, Scores]:
        if self.estimate.objective == 0:
            flat = self.estimate.exact_fit
            rows = np.array(flat.rows if flat else self.estimate.subset)
            final, scores = self._on_exact_fit(rows)
            return dataclasses.replace(final, weights=1.0 * (scores.values == 0)), scores
        data, scale = self.criterion.data, self.raw_scale
        c = bisquare.for_efficiency(self.model.efficiency)
        basis, u = self._basis(np.flatnonzero(_lack(self.residuals, c * scale)))
        plane, settled = self._descend(basis, u, c)
        residuals = plane.residuals(data)
        lack = _lack(residuals, c * scale)
        rows, weights = np.flatnonzero(lack), lack * lack
        if not np.linalg.eigvalsh(gram := (u * weights) @ u.T)[0] / np.trace(gram) > 1e-4:
            basis, u = self._basis(rows)  # rows that are far out have entered the fit, or left it
            gram = (u * weights) @ u.T
        leverage = np.einsum("ij,ij->j", u, np.linalg.inv(gram) @ u)
        variances = residual_variances(
            leverage * np.where(lack > 0, weights, 1.0), lack > 0, len(u)
        )
        freedom = self.model.n - self.model.p
        scores = Scores(residuals / (scale * np.sqrt(variances)), (1, freedom))
        alone = np.isinf(variance_left(leverage * weights))
        root = self._influence(u, residuals / scale, lack, alone) * scale
        root = root @ np.column_stack([basis.matrix, basis.offset])
        kept = np.flatnonzero(~scores.beyond(LEVEL))
        final = self._result(plane, kept, scale, Precision.of(root, basis.dropped, freedom))
        note = None if settled else f"The MM step had not settled after {_STEPS:,} steps."
        share = self._r_squared(plane, rows, weights[rows])
        if share is not None:  # Renaud and Victoria-Feser (2010)
            share /= share + (1 - share) * bisquare.mean_weight(c) / bisquare.mean_slope(c)
        return dataclasses.replace(final, weights=weights, r_squared=share, note=note), scores

    def _explained(self, plane: Plane, rows: Any) -> float | None:
        return super()._explained(plane, rows) if self.estimate.objective == 0 else None

    def _basis(self, rows: Any) -> tuple[Whitening, Floats]:
        """A whitening that suits these rows, and the design of all rows in it."""
        x, intercept = self.criterion.data[:-1], self.model.intercept
        block = x.take(rows, axis=1)
        basis = linear.design(block, linear.whiten(block, centred=intercept), intercept)
        return basis, basis(x)

    def _descend(self, basis: Whitening, u: Floats, c: float) -> tuple[Plane, bool]:
        """Reweighted least squares at a fixed scale. No step raises the sum of the rhos."""
        z, theta = np.vstack([u, self.residuals / self.raw_scale]), np.zeros(len(u))
        settled = settle(z, c, theta, _STEPS, _LAST_STEP, new_work(*z.shape))
        near = self.criterion.data[:, self.estimate.subset[:: 1 + len(z.T) // 500]]
        step = theta * self.raw_scale
        return linear.shifted(self._plane, basis, step, near, self.model.intercept), settled

    def _influence(self, u: Floats, z: Floats, lack: Floats, alone: Any) -> Floats:
        """A root of the sandwich of Croux, Dhaene and Hoorelbeke (2003), for a scale of 1.

        It sums each row's influence on the fit: by its own pull, and by way of the scale.
        """
        z = np.where(lack > 0, z, 0.0)
        pulls, slopes = z * lack**2, lack * (5 * lack - 4)
        # A row that fits itself has no residual to show its error, which is one scale.
        pulls[alone] = 1.0
        raw = _lack(self.residuals, self.criterion.c * self.raw_scale)  # type: ignore[attr-defined]
        rhos, by_scale = 1 - raw * raw * raw, u @ (slopes * z) / (6 * np.sum((1 - raw) * raw**2))
        own, centred = u * pulls, rhos - rhos.mean()
        cross = np.outer(own @ centred - by_scale * (centred @ centred) / 2, by_scale)
        values, vectors = np.linalg.eigh(own @ own.T - cross - cross.T)
        root = (vectors * np.sqrt(values.clip(0))).T
        # Their variance of rho is about the breakdown, which is over the mean by the share p / n.
        surplus = math.sqrt(len(z) * max(self.model.breakdown**2 - rhos.mean() ** 2, 0.0))
        v = np.linalg.lstsq(root.T, surplus * by_scale)[0]
        if v @ v < 1:  # else no covariance would be left
            root = root - np.outer(v, v @ root) / (1 + math.sqrt(1 - v @ v))
        return np.linalg.solve((u * slopes) @ u.T, root.T).T

    def other_lines(self, X: Floats) -> dict[str, Floats]:
        final: Any = self.reweighted
        return {"MM": X @ final.coef + final.intercept}

    def heading(self) -> str:
        return f"S minimises a robust scale of {self.model.n} residuals."

    def advice(self) -> str:
        final = self.reweighted
        share = (
            "" if final.r_squared is None else f" Its robust R-squared is {final.r_squared:.4g}."
        )
        return (
            f"Report the reweighted fit, which is the MM-estimate with "
            f"{100 * self.model.efficiency:g}% efficiency.{share} The raw fit is the S-estimate. "
            "Any proof is of that alone: MM is the local descent from it."
        )

    def remarks(self) -> list[str]:
        return [*super().remarks(), *filter(None, [self.reweighted.note])]

    def per_row(self, level: float) -> dict[str, Any]:
        return super().per_row(level) | {"robustness_weight": self.reweighted.weights}
