"""Residual scales, reweighted least squares, and the four kinds of row."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustopt.algebra import linear
from robustopt.inference import LEVEL, corrections, frozen
from robustopt.inference.analysis import Reweighting, Scores
from robustopt.inference.reweighted import Precision, Reweighted
from robustopt.inference.scatter import continuous_columns, predictor_distances
from robustopt.kernels.jit import Floats, Ints, Mask

#: By whether the residual is outlying, plus twice whether the predictors are.
KINDS = ("regular", "vertical outlier", "good leverage", "bad leverage")
#: A row with less than this share of its variance left in its residual determines its own fit.
_OWN_FIT = 1e-10
#: A leverage is unusual if Gaussian predictors pass it in only this share of rows.
_UNUSUAL = 0.001


def variance_left(leverage: Floats) -> Floats:
    """In a fitted row's residual. It is infinite, so the score 0, where a row fits itself."""
    return np.where(leverage < 1 - _OWN_FIT, 1 - leverage, np.inf)


def residual_variances(leverage: Floats, fitted: Mask, p: float) -> Floats:
    """Of the residuals from a fit with p coefficients to the rows `fitted`, for errors of size 1.

    A row outside the fit also has the fit's error, which grows with its leverage. An unusual
    leverage gets no such allowance, or any row far enough out would be excused, and turn the fit.
    """
    m, k = int(fitted.sum()), max(p - 1, 1)
    usual = k / max(m - k, 1) * special.fdtri(k, max(m - k, 1), 1 - _UNUSUAL) + 1 / m
    return np.where(fitted, variance_left(leverage), 1 + np.where(leverage <= usual, leverage, 0.0))


class RegressionAnalysis(Reweighting):
    has_response = has_leverage = True
    exact_rows = None

    def distance_columns(self) -> Floats:
        return continuous_columns(self.model.X)

    @property
    def _plane(self) -> linear.Plane:
        return linear.Plane(np.array(self.estimate.coef), self.estimate.intercept or 0.0)

    @cached_property
    def residuals(self) -> Floats:  # type: ignore[override]
        return frozen(self._plane.residuals(self.criterion.data))

    @property
    def standardized_residuals(self) -> Floats:
        return frozen(self.scores.values)

    @property
    def consistent_scale(self) -> float:
        """The raw scale before its small-sample correction."""
        n, p, h = self.model.n, self.model.p, self.model.h
        kept = self.residuals[self.estimate.subset]
        return math.sqrt(kept @ kept / (h - p) * corrections.consistency(h / n, 1))

    @property
    def raw_scale(self) -> float:
        if self.estimate.exact_fit is not None:
            return 0.0
        return self.consistent_scale * corrections.small_sample(corrections.RAW, self.criterion)

    def _first_scores(self) -> Scores:
        if self.raw_scale == 0:
            return Scores(np.where(self.residuals == 0, 0.0, np.inf), exact=True)
        return Scores(self.residuals / self.raw_scale)

    def _on_exact_fit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        return self._exact(self._plane, rows)

    def _exact(self, plane: linear.Plane, rows: Ints) -> tuple[Reweighted, Scores]:
        scores = np.copysign(np.inf, plane.residuals(self.criterion.data))
        scores[rows] = 0.0
        x = self.criterion.data[:-1].take(rows, axis=1)
        lost = linear.whiten(x, centred=self.model.intercept).dropped
        precision = Precision.of(np.zeros((0, len(x) + 1)), lost)
        return self._result(plane, rows, 0.0, precision), Scores(scores, exact=True)

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        data, intercept = self.criterion.data, self.model.intercept
        block, m = data.take(rows, axis=1), len(rows)
        plane, basis = linear.least_squares(block, intercept)
        if exact := linear.exact_plane(block, plane, basis, intercept):
            return self._exact(exact, np.flatnonzero(linear.on_plane(data, exact, block)))
        residuals, freedom = plane.residuals(data), m - len(basis.matrix)
        lost = corrections.consistency(1 - LEVEL, 1)
        scale = math.sqrt(lost * (residuals[rows] @ residuals[rows]) / freedom)
        scale *= corrections.small_sample(corrections.REWEIGHTED, self.criterion)
        # On these rows the basis has the Gram matrix m I, so leverages are sums of squares.
        u = basis(data[:-1])
        leverage = np.einsum("ij,ij->j", u, u) / m
        fitted = np.bincount(rows, minlength=self.model.n) > 0
        variance = residual_variances(leverage, fitted, len(u))
        scores = Scores(residuals / (scale * np.sqrt(variance)), (1, freedom))
        # Choosing the rows by their residuals raises the variance by the consistency factor.
        root = np.column_stack([basis.matrix, basis.offset]) * scale * math.sqrt(lost / m)
        return self._result(plane, rows, scale, Precision.of(root, basis.dropped, freedom)), scores

    def _r_squared(self, plane: linear.Plane, rows: Ints, weights: Floats) -> float | None:
        """About the mean, or about 0 without an intercept. None if the response does not vary."""
        block = self.criterion.data.take(rows, axis=1)
        offsets = block[-1] - block[-1, 0] * self.model.intercept
        offsets -= weights @ offsets / (weights.sum() or 1.0) * self.model.intercept
        total = weights @ offsets**2
        return float(1 - weights @ plane.residuals(block) ** 2 / total) if total else None

    def _explained(self, plane: linear.Plane, rows: Ints) -> float | None:
        return self._r_squared(plane, rows, np.ones(len(rows)))

    def _result(
        self, plane: linear.Plane, rows: Ints, scale: float, precision: Precision
    ) -> Reweighted:
        errors = precision.errors
        return Reweighted(
            subset=rows,
            scale=scale,
            coef=plane.coef,
            intercept=plane.intercept,
            stderr=errors[:-1],
            intercept_stderr=float(errors[-1]) if self.model.intercept else None,
            r_squared=self._explained(plane, rows),
            _precision=precision,
            _encoding=self.criterion.encoding(len(plane.coef)),
        )

    @cached_property
    def distances(self) -> Scores:  # type: ignore[override]
        return predictor_distances(self.model.X)

    def kinds(self, level: float) -> NDArray[np.str_]:
        return np.array(KINDS)[self.outliers(level) + 2 * self.distances.beyond(level)]

    def per_row(self, level: float) -> dict[str, Any]:
        columns: dict[str, Any] = {
            "fitted": self.model.y - self.residuals,
            "residual": self.residuals,
            "standardized_residual": self.scores.values,
        }
        if self.has_leverage:
            columns |= {"robust_distance": self.distances.values, "kind": self.kinds(level)}
        return columns | {"outlier": self.outliers(level)}

    def untrimmed(self, X: Floats) -> tuple[str, Floats]:
        """The name of the classical fit to all rows, and its response at X."""
        plane, _ = linear.least_squares(self.criterion.data, self.model.intercept)
        return "least squares", X @ plane.coef + plane.intercept
