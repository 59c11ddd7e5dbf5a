"""Symmetric losses. A clean row's error is Gaussian, with its weight as its precision."""

import math
from functools import cached_property

import numpy as np

from robustopt.algebra import linear
from robustopt.algebra.linear import Plane
from robustopt.inference import corrections
from robustopt.inference.analysis import Scores
from robustopt.inference.any_loss.base import LossAnalysis, plane_of
from robustopt.inference.covariance import KNOWN, Evidence
from robustopt.inference.regression import LOST, residual_variances, variance_left
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.fits.curve import evaluate
from robustopt.kernels.jit import Floats, Ints
from robustopt.losses import Absolute
from robustopt.models.base import Model
from robustopt.models.regression import LTS

#: A residual under this share of the mean size is one that a kink of the loss holds at 0.
_HELD = 1e-7


def standardise(errors: Floats, scale: float, freedom: float) -> Scores:
    if scale == 0:
        return Scores(np.where(errors == 0, 0.0, np.copysign(np.inf, errors)), exact=True)
    return Scores(errors / scale, (1, max(freedom, 1.0)))


class ResidualAnalysis(LossAnalysis):
    """What the losses of residuals share. Rows of weight 0 count in no scale."""

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """n, p and h without the rows of weight 0. Under a penalty, p counts for nothing."""
        idle, p = int(np.sum(self.weights == 0)), 1 if self.options.penalty else self.model.p
        return self.model.n - idle, p, self.model.h - idle

    @property
    def _peer(self) -> str:
        """The estimator whose small-sample corrections suit the loss best."""
        return "LTA" if type(self.problem.shape.loss) is Absolute else "LTS"

    @property
    def _raw_errors(self) -> Floats:
        """The raw fit's errors, which have one variance on clean rows."""
        return self.residuals * np.sqrt(self.weights)

    @property
    def consistent_scale(self) -> float:
        n, p, h = self._sizes
        squares = np.sort(self._raw_errors[self.weights > 0] ** 2)[:h]
        return math.sqrt(squares.sum() / max(h - p, 1) * corrections.consistency(h / n, 1))

    @cached_property
    def raw_scale(self) -> float:  # type: ignore[override]
        if self.estimate.exact_fit is not None:
            return 0.0
        return self.consistent_scale * corrections.factor(corrections.RAW[self._peer], *self._sizes)

    def _first_scores(self) -> Scores:
        return standardise(self._raw_errors, self.raw_scale, KNOWN)

    def _scale(self, squares: float, freedom: float) -> float:
        small = corrections.factor(corrections.REWEIGHTED[self._peer], *self._sizes)
        return small * math.sqrt(LOST * squares / max(freedom, 1.0))

    def _on_plane(self, plane: Plane, rows: Ints) -> tuple[Reweighted, Scores]:
        """The result where these rows fit exactly."""
        data, idle = self.problem.data, self.weights == 0
        on = linear.on_plane(data, plane, data[:, rows[~idle[rows]]])
        return self._exact(plane, np.flatnonzero(on | idle))


class GaussianAnalysis(ResidualAnalysis):
    """The refit is weighted least squares within the bounds."""

    @cached_property
    def _squares(self) -> Model:
        model, bounds = self.model, (self.options.low, self.options.high)
        return LTS(
            model.X,
            model.y,
            model.n,
            intercept=model.intercept,
            bounds=bounds,
            weights=self.weights,
        )

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        fit, inside = self._squares.fit(rows), self._inside(rows)
        plane = plane_of(fit)
        if fit.objective == 0:
            return self._on_plane(plane, rows)
        inverse = self._inverse(plane, inside)
        leverage, fitted = self.weights * inverse.spreads, inside > 0
        errors = plane.residuals(self.problem.data) * np.sqrt(self.weights)
        freedom = fitted.sum() - leverage[fitted].sum()
        scale = self._scale(float(errors[fitted] @ errors[fitted]), freedom)
        variances = residual_variances(leverage, fitted, self.model.p)
        scores = standardise(errors / np.sqrt(variances), scale, freedom)
        return self._result(plane, rows, scale, inverse.lost), scores

    def _evidence(self, final: Reweighted, scores: Scores) -> Evidence:
        inside = self._inside(final.subset)
        axes = self._inverse(plane_of(final), inside).axes
        freedom = int(np.count_nonzero(inside)) - len(axes)
        return self._of_squares(final, scores, axes, inside, self.weights, freedom)


class PenalisedAnalysis(ResidualAnalysis):
    """The refit keeps the model's loss, in whose units the penalty is stated.

    A penalised fit may be biased or may nearly interpolate, so rows are judged by their errors of
    prediction: the residual outside the fit, and the approximate leave-one-out residual within it.
    """

    def _predicted(self, plane: Plane, rows: Ints) -> tuple[Floats, Floats]:
        """All rows' errors, and those that tell of the scale."""
        residuals, inside = plane.residuals(self.problem.data), self._inside(rows)
        own, weights = residuals[inside > 0], inside[inside > 0]
        slopes = evaluate(self.problem.shape.curve, own, np.zeros(len(own)))[1]
        # For Gaussian r, the mean second derivative of the loss is E[r slope] / E[r^2].
        bend = (weights @ np.abs(own * slopes)) / (2 * weights @ own**2) if own.any() else 1.0
        ridge = self.options.penalty.ridge / (float(bend) or 1.0)
        leverage = inside * self._inverse(plane, inside, ridge).spreads
        errors = residuals * np.sqrt(self.weights)
        errors /= variance_left(leverage)
        sample = errors[inside > 0]
        return errors, sample[np.abs(sample) >= _HELD * np.abs(sample).mean()]

    @cached_property
    def _raw_errors(self) -> Floats:  # type: ignore[override]
        return self._predicted(self._plane, np.array(self.estimate.subset))[0]

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        fit = self.original.fit_rows(rows)
        plane = plane_of(fit)
        if fit.objective == 0:
            return self._on_plane(plane, rows)
        errors, sample = self._predicted(plane, rows)
        scale = self._scale(float(sample @ sample), len(sample))
        return self._result(plane, rows, scale), standardise(errors, scale, len(sample))
