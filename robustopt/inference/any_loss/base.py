"""What the analyses of all losses share: the options, and the way from eta to the response."""

import dataclasses
from functools import cached_property
from typing import Any, cast

import numpy as np

from robustopt.algebra.linear import Plane
from robustopt.algebra.order import smallest
from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss
from robustopt.criteria.fit import Fit
from robustopt.inference import frozen
from robustopt.inference.analysis import Analysis, Scores
from robustopt.inference.any_loss.information import Inverse, invert
from robustopt.inference.regression import RegressionAnalysis
from robustopt.inference.reweighted import Reweighted
from robustopt.inference.scatter import continuous_columns, predictor_distances
from robustopt.kernels.jit import Floats, Ints, Mask

PRECISIONS = "The weights are read as precisions: a row of weight 4 has errors half as large."
PENALISED = "There are no standard errors under a penalty, which biases the fit."
AT_A_BOUND = "A slope at its bound has no standard error, and the others take it as fixed."


def plane_of(fit: Fit | Reweighted) -> Plane:
    return Plane(np.array(fit.coef, float), fit.intercept or 0.0)


class LossFit(Analysis):
    """The members that need no law for the clean rows."""

    has_response = True
    exact_rows = None

    def __init__(self, model: Any, estimate: Fit) -> None:
        super().__init__(model, estimate)
        self.original = cast(TrimmedLoss, self.criterion.original)
        self.problem, self.options = self.original.problem, self.original.problem.options
        self.weights = self.problem.weights(slice(None))

    def _eta(self, plane: Plane) -> Floats:
        return (
            plane.coef @ self.problem.data[:-1] + plane.intercept + self.problem.offset(slice(None))
        )

    def _mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.problem.shape.loss.mean_response(eta)

    @cached_property
    def fitted(self) -> Floats:
        design, fitted = self.problem.design, self._mean(self._eta(plane_of(self.estimate)))
        return fitted + np.asarray(design.offset) if design.offset_is_subtracted else fitted

    @cached_property
    def residuals(self) -> Floats:  # type: ignore[override]
        if self.problem.shape.of_residual:
            return frozen(plane_of(self.estimate).residuals(self.problem.data))
        return frozen(self.problem.data[-1] - self.fitted)

    def untrimmed(self, X: Floats) -> tuple[str, Floats]:
        plane = plane_of(self.original.fit_rows(np.arange(self.model.n)))
        return "all rows", self._mean(X @ plane.coef + plane.intercept)

    def _losses(self) -> Floats:
        plane = plane_of(self.estimate)
        return self.problem.losses(np.append(plane.coef, plane.intercept))

    def settings(self) -> list[str]:
        options, loss = self.options, self.problem.shape.loss
        parts = {
            f"Loss {loss if dataclasses.is_dataclass(loss) else type(loss).__name__}": True,
            f"penalty {options.penalty!r}": bool(options.penalty),
            "bounds on the slopes": options.bounded.any(),
            "weights": self.problem.design.weights is not None,
            f"forced rows ({len(options.forced)})": len(options.forced) > 0,
        }
        return [
            "; ".join(text for text, holds in parts.items() if holds) + ".",
            *self.original.notes,
        ]


class LossAnalysis(LossFit, RegressionAnalysis):
    """Reweighting that keeps the penalty, the bounds, the weights and the forced rows."""

    #: Whether the fit is the mean of Gaussian responses.
    gaussian = True

    @cached_property
    def has_leverage(self) -> bool:  # type: ignore[override]
        wide = 2 * continuous_columns(self.model.X).shape[1] >= self.model.n
        return not (wide and self.options.penalty)

    @cached_property
    def distances(self) -> Scores:  # type: ignore[override]
        if not self.has_leverage:
            self.refuse("robust_distances", "over twice as many rows as continuous predictors")
        return predictor_distances(self.model.X)

    @property
    def breakdown(self) -> float:
        n, h = self.model.n, self.model.h
        if len(self.options.forced):  # one bad row is enough, if it is a forced one
            return 1 / n
        idle = int(np.sum(self.weights == 0))
        fixing = 1 if self.options.penalty else self.model.p
        return max(min(n - h + 1, h - idle - fixing + 1), 1) / n

    def _kept(self, scores: Scores) -> Ints:
        rows, n = super()._kept(scores), self.model.n
        # Rows of weight 0 are never flagged, and must not stand in for those that carry the fit.
        least = min(self.model.h, np.sum(self.weights == 0) + self.model.p + 1, n)
        if len(rows) < least:
            rows = smallest(np.abs(scores.values), int(least))
        return np.union1d(rows, self.options.forced)

    def _on_exact_fit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        return self._exact(self._plane, np.union1d(rows, np.flatnonzero(self.weights == 0)))

    def _inside(self, rows: Ints) -> Floats:
        """The weights of these rows, and 0 for the others."""
        weights = np.zeros(self.model.n)
        weights[rows] = self.weights[rows]
        return weights

    def _at_a_bound(self, plane: Plane) -> Mask:
        return (plane.coef <= self.options.low) | (plane.coef >= self.options.high)

    def _inverse(self, plane: Plane, weights: Floats, ridge: float = 0.0) -> Inverse:
        """Over the slopes that neither a bound nor the lasso holds in place."""
        held = self._at_a_bound(plane) | ((plane.coef == 0) & (self.options.penalty.lasso > 0))
        return invert(self.problem.data[:-1], weights, ~held, self.problem.intercept, ridge)

    def _result(self, plane: Plane, rows: Ints, scale: float, lost: Any = ()) -> Reweighted:
        held, note = np.append(self._at_a_bound(plane), False), None
        if self.options.penalty:
            held[:], note = True, PENALISED
        elif held.any():
            note = AT_A_BOUND
        result, mean = (
            super()._result(plane, rows, scale, lost),
            self.problem.shape.loss.mean_response,
        )
        precision = result._precision._replace(
            unknown=np.where(held, np.nan, result._precision.unknown)
        )
        return result._with(precision, note=note, _mean_response=mean, _gaussian=self.gaussian)

    def _residuals_of(self, final: Reweighted) -> Floats:
        if self.problem.shape.of_residual:
            return super()._residuals_of(final)
        return self.problem.data[-1] - self._mean(self._eta(plane_of(final)))

    def _explained(self, plane: Plane, rows: Ints) -> float | None:
        return self._r_squared(plane, rows, self.weights[rows]) if self.gaussian else None

    def _notes(self) -> list[str]:
        return [note] if (note := self.reweighted.note) else []

    def _weights_read(self) -> list[str]:
        if self.problem.design.weights is None:
            return []
        return [PRECISIONS]

    def remarks(self) -> list[str]:
        return [*self._notes(), *self._weights_read(), *super().remarks()]

    def per_row(self, level: float) -> dict[str, Any]:
        return super().per_row(level) | {"fitted": self.fitted, "loss": self._losses()}
