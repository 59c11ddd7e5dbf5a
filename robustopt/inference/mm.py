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
from robustopt.inference.bisquare_errors import Stages, lack_of
from robustopt.inference.covariance import Evidence
from robustopt.inference.regression import RegressionAnalysis, residual_variances
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.jit import Floats
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.s_estimator.bisquare import settle

#: The descent ends at a step of this share of the scale, or after so many.
LAST_STEP, STEPS = 1e-10, 2000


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
        basis, u = self._basis(np.flatnonzero(lack_of(self.residuals, c * scale)))
        plane, settled = self._descend(basis, u, c)
        residuals = plane.residuals(data)
        lack = lack_of(residuals, c * scale)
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
        kept = np.flatnonzero(~scores.beyond(LEVEL))
        final = self._result(plane, kept, scale, basis.dropped)
        share = self._r_squared(plane, rows, weights[rows])
        return self._finished(final, weights, share, settled), scores

    def _finished(
        self, final: Reweighted, weights: Floats, share: float | None, settled: bool
    ) -> Reweighted:
        c = bisquare.for_efficiency(self.model.efficiency)
        if share is not None:  # Renaud and Victoria-Feser (2010)
            share /= share + (1 - share) * bisquare.mean_weight(c) / bisquare.mean_slope(c)
        note = None if settled else f"The MM step had not settled after {STEPS:,} steps."
        return dataclasses.replace(final, weights=weights, r_squared=share, note=note)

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
        settled = settle(z, c, theta, STEPS, LAST_STEP, new_work(*z.shape))
        near = self.criterion.data[:, self.estimate.subset[:: 1 + len(z.T) // 500]]
        step = theta * self.raw_scale
        return linear.shifted(self._plane, basis, step, near, self.model.intercept), settled

    def _stages(self, final: Reweighted) -> Stages:
        scale, width = self.raw_scale, bisquare.for_efficiency(self.model.efficiency)
        raw, c = self.residuals / scale, bisquare.for_breakdown(self.model.breakdown)
        return Stages(scale, self.model.breakdown, raw, c, self._residuals_of(final) / scale, width)

    def _evidence(self, final: Reweighted, scores: Scores) -> Evidence:
        weights, data = np.asarray(final.weights), self.criterion.data
        basis, u = self._basis(np.flatnonzero(weights))
        factor = np.linalg.cholesky((u * weights) @ u.T)
        axes = np.linalg.solve(factor, np.column_stack([basis.matrix, basis.offset]))
        suspects = self._suspects(self._residuals_of(final))
        return self._stages(final).evidence(
            x=data[:-1], axes=axes, scores=scores.values, suspects=suspects
        )

    def other_lines(self, X: Floats) -> dict[str, Floats]:
        final: Any = self.reweighted
        return {"MM": X @ final.coef + final.intercept}

    def heading(self) -> str:
        return f"S minimises a robust scale of {self.model.n} residuals."

    def advice(self) -> str:
        final = self.reweighted
        share = (
            ""
            if final.r_squared is None
            else f" Its {self._r_squared_name} is {final.r_squared:.4g}."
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
