"""Residual scales, reweighted least squares, and the four kinds of row."""

import dataclasses
import functools
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustopt.algebra import linear
from robustopt.data.rows import indicator
from robustopt.inference import LEVEL, corrections, frozen
from robustopt.inference.analysis import Reweighting, Scores
from robustopt.inference.covariance import OWN_FIT, Evidence, Precision, cut_share
from robustopt.inference.reweighted import Reweighted
from robustopt.inference.scatter import continuous_columns, predictor_distances
from robustopt.inference.spread import Suspects
from robustopt.kernels.jit import Floats, Ints, Mask

#: By whether the residual is outlying, plus twice whether the predictors are.
KINDS = ("regular", "vertical outlier", "good leverage", "bad leverage")
#: A leverage is unusual if Gaussian predictors pass it in only this share of rows.
_UNUSUAL = 0.001
#: A row that is so many of its own standard errors off may still be sound.
_PLAUSIBLE = 3.3
#: What the variance of the rows inside the cutoff must be multiplied by.
LOST = corrections.consistency(1 - LEVEL, 1)
_ASSUMED = {
    "classical": "classical: they take the errors as equal and independent",
    "sandwich": "from a sandwich: they take the errors as independent",
    "lmrob": "those of lmrob's defaults",
}


def variance_left(leverage: Floats) -> Floats:
    """In a fitted row's residual. It is infinite, so the score 0, where a row fits itself."""
    return np.where(leverage < 1 - OWN_FIT, 1 - leverage, np.inf)


def usual_leverage(m: int, p: float) -> float:
    """The most that is usual outside a fit with p coefficients to m rows."""
    k = max(p - 1, 1)
    return float(k / max(m - k, 1) * special.fdtri(k, max(m - k, 1), 1 - _UNUSUAL) + 1 / m)


def residual_variances(leverage: Floats, fitted: Mask, p: float) -> Floats:
    """Of the residuals from a fit with p coefficients to the rows `fitted`, for errors of size 1.

    A row outside the fit also has the fit's error, which grows with its leverage. An unusual
    leverage gets no such allowance, or any row far enough out would be excused, and turn the fit.
    """
    usual = usual_leverage(int(fitted.sum()), p)
    return np.where(fitted, variance_left(leverage), 1 + np.where(leverage <= usual, leverage, 0.0))


def least_squares_evidence(
    evidence: Evidence, weights: Floats, residuals: Floats, scale: float
) -> Evidence:
    """With the pulls of a least squares refit. `weights` has those of all rows.

    A sound row far out is flagged just when the fit has missed it, so its absence is a sign of
    error. Half of the move that such rows would make is counted as a further standard error.
    """
    u, fitted = evidence.basis(evidence.weights), evidence.weights > 0
    leverage, errors = weights * np.einsum("ij,ij->j", u, u), residuals * np.sqrt(weights)
    far = ~fitted & (leverage > usual_leverage(int(fitted.sum()), len(u)))
    rows = np.flatnonzero(far & (np.abs(errors) < _PLAUSIBLE * scale * np.sqrt(1 + leverage)))
    own, strays = u[:, rows], np.zeros(len(errors))
    move = np.linalg.solve(
        np.eye(len(u)) + own * weights[rows] @ own.T, own @ (weights * residuals)[rows]
    )
    strays[rows] = weights[rows] * (residuals[rows] - move @ own) / 2
    cut = functools.partial(_cut_shares, float(np.mean(evidence.shares)) * LOST)
    return dataclasses.replace(evidence, strays=strays if len(rows) else None, shares_at=cut)


def _cut_shares(factor: float, sizes: Floats) -> Floats:
    return factor * cut_share(-float(special.ndtri(LEVEL / 2)), sizes)


class RegressionAnalysis(Reweighting):
    has_response = has_leverage = True
    exact_rows = None
    default_errors = "classical"

    @cached_property
    def _final(self) -> tuple[Reweighted, Scores]:
        final, scores = self._reweight()
        if scores.exact or np.isnan(final._precision.unknown).all():
            return final, scores
        final = dataclasses.replace(final, _evidence=self._evidence(final, scores))
        return final.with_errors(self.default_errors), scores

    def _evidence(self, final: Reweighted, scores: Scores) -> Evidence:
        """What the rows say of the errors of the last refit."""
        x, intercept, m = self.criterion.data[:-1], self.model.intercept, len(final.subset)
        block = x.take(final.subset, axis=1)
        basis = linear.design(block, linear.whiten(block, centred=intercept), intercept)
        inside = indicator(final.subset, self.model.n)
        axes = np.column_stack([basis.matrix, basis.offset]) / math.sqrt(m)
        return self._of_squares(final, scores, axes, inside, np.ones(len(inside)), m - len(axes))

    def _of_squares(
        self,
        final: Reweighted,
        scores: Scores,
        axes: Floats,
        inside: Floats,
        weights: Floats,
        freedom: float,
    ) -> Evidence:
        """Choosing the rows by their residuals raises the variance by the consistency factor."""
        residuals = self._residuals_of(final)
        evidence = Evidence(
            x=self.criterion.data[:-1],
            axes=axes,
            weights=inside,
            pulls=inside * residuals,
            shares=1 / LOST,
            unit=final.scale * math.sqrt(LOST),
            freedom=max(freedom, 1.0),
            scores=np.where(weights > 0, scores.values, np.nan),
            suspects=self._suspects(residuals),
        )
        return least_squares_evidence(evidence, weights, residuals, final.scale)

    def _suspects(self, residuals: Floats) -> Suspects:
        *lines, y = self.criterion.data
        names = list(map(str, self.model.columns or (f"x{j}" for j in range(len(lines)))))
        return Suspects(lines + [y - residuals] * (len(lines) > 1), [*names, "the fitted value"])

    def _residuals_of(self, final: Reweighted) -> Floats:
        plane = linear.Plane(np.array(final.coef), final.intercept or 0.0)
        return plane.residuals(self.criterion.data)

    @property
    def _observed(self) -> Floats:
        """The response, with any offset put back."""
        design = self.criterion.design
        return design.values[-1] + (design.offset if design.offset_is_subtracted else 0.0)

    def refit_columns(self) -> dict[str, Floats]:
        residuals = self._residuals_of(self.reweighted)
        return {"reweighted_fitted": self._observed - residuals, "reweighted_residual": residuals}

    def errors(self, final: Reweighted) -> list[str]:
        if (evidence := final._evidence) is None or final.errors is None:
            return []
        lines = [f"The standard errors are {_ASSUMED.get(final.errors, final.errors)}."]
        if final.errors == "classical" and evidence.suspects and evidence.spread.is_unequal:
            name, pvalue = evidence.suspects.names[evidence.spread.variable], evidence.spread.pvalue
            lines.append(
                f"The residuals have unequal spread, which changes with {name} (p = {pvalue:.1g}). "
                "So these standard errors do not hold, and rows of large variance are flagged too "
                'often. Use reweighted.with_errors("sandwich"), or weight the rows.'
            )
        return lines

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
        return self._result(plane, rows, 0.0, lost), Scores(scores, exact=True)

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        data, intercept = self.criterion.data, self.model.intercept
        block, m = data.take(rows, axis=1), len(rows)
        plane, basis = linear.least_squares(block, intercept)
        if exact := linear.exact_plane(block, plane, basis, intercept):
            return self._exact(exact, np.flatnonzero(linear.on_plane(data, exact, block)))
        residuals, freedom = plane.residuals(data), m - len(basis.matrix)
        scale = math.sqrt(LOST * (residuals[rows] @ residuals[rows]) / freedom)
        scale *= corrections.small_sample(corrections.REWEIGHTED, self.criterion)
        # On these rows the basis has the Gram matrix m I, so leverages are sums of squares.
        u = basis(data[:-1])
        leverage = np.einsum("ij,ij->j", u, u) / m
        fitted = np.bincount(rows, minlength=self.model.n) > 0
        variance = residual_variances(leverage, fitted, len(u))
        scores = Scores(residuals / (scale * np.sqrt(variance)), (1, freedom))
        return self._result(plane, rows, scale, basis.dropped), scores

    def _r_squared(self, plane: linear.Plane, rows: Ints, weights: Floats) -> float | None:
        """About the mean, or about 0 without an intercept. None if the response does not vary."""
        block = self.criterion.data.take(rows, axis=1)
        offsets = block[-1] - block[-1, 0] * self.model.intercept
        offsets -= weights @ offsets / (weights.sum() or 1.0) * self.model.intercept
        total = weights @ offsets**2
        return float(1 - weights @ plane.residuals(block) ** 2 / total) if total else None

    def _explained(self, plane: linear.Plane, rows: Ints) -> float | None:
        return self._r_squared(plane, rows, np.ones(len(rows)))

    def _result(self, plane: linear.Plane, rows: Ints, scale: float, lost: Any = ()) -> Reweighted:
        """A fit whose errors are yet to come. Its rows do not determine the coefficients `lost`."""
        precision = Precision.of(np.zeros((0, len(plane.coef) + 1)), lost)
        return Reweighted(
            subset=rows,
            scale=scale,
            coef=plane.coef,
            intercept=plane.intercept,
            stderr=precision.errors[:-1],
            intercept_stderr=0.0 if self.model.intercept else None,
            r_squared=self._explained(plane, rows),
            _precision=precision,
            _encoding=self.criterion.encoding(len(plane.coef)),
            _design=self.criterion.design,
        )

    @cached_property
    def distances(self) -> Scores:  # type: ignore[override]
        return predictor_distances(self.model.X)

    def kinds(self, level: float) -> NDArray[np.str_]:
        return np.array(KINDS)[self.outliers(level) + 2 * self.distances.beyond(level)]

    def per_row(self, level: float) -> dict[str, Any]:
        columns: dict[str, Any] = {
            "fitted": self._observed - self.residuals,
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
