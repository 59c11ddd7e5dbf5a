"""Likelihoods of counts, such as the logistic and the Poisson. Rows are judged by their tails."""

import math
from typing import Any

import numpy as np
from scipy import special

from robustopt.algebra.linear import Plane
from robustopt.criteria.any_loss.charts import Problem
from robustopt.criteria.any_loss.separation import is_separated
from robustopt.criteria.fit import Fit
from robustopt.inference import LEVEL
from robustopt.inference.analysis import Scores
from robustopt.inference.any_loss.base import LossAnalysis, plane_of
from robustopt.inference.reweighted import Precision, Reweighted
from robustopt.kernels.fits.curve import evaluate
from robustopt.kernels.jit import Floats, Ints
from robustopt.losses import CountLoss

#: A count that was stored as a rounded proportion or rate is this close to a whole number.
_WHOLE = 0.01
#: With more than this share of the rows flagged, the law itself is in doubt.
_SUSPECT = 0.2
#: The most rows that one step tries to readmit, and the log-likelihood that each may cost.
_TRIED = 10
_COST = -math.log(LEVEL / 2)


def row_sizes(problem: Problem) -> Floats | None:
    """How many responses each row averages: 1 if y is whole, or else the weights if they fit."""
    y, weights = problem.data[-1], problem.weights(slice(None))
    if (y == np.round(y)).all():
        return np.ones(len(y))
    whole = (np.abs(y * weights - np.round(y * weights)) <= _WHOLE).all()
    return weights if whole and problem.design.weights is not None else None


class CountAnalysis(LossAnalysis):
    """A row's score is the Gaussian deviate with the same tail. The refit is maximum likelihood.

    A tail includes the count itself, so under the true law at most `level` of the rows are flagged.
    """

    gaussian = False

    def __init__(self, model: Any, estimate: Fit, loss: CountLoss, sizes: Floats) -> None:
        super().__init__(model, estimate)
        self.loss, self.sizes = loss, sizes

    @property
    def raw_scale(self) -> float:
        return 1.0

    @property
    def breakdown(self) -> float:
        self.refuse("breakdown", "a loss of residuals: for counts it depends on their overlap")

    def _scores(self, plane: Plane) -> Scores:
        y, eta = self.problem.data[-1], self._eta(plane)
        with np.errstate(all="ignore"):
            lower, upper = self.loss.log_tails(np.round(y * self.sizes), self.sizes, eta)
            tail = np.minimum(np.minimum(lower, upper), math.log(0.5))
            # Where the tail underflows, the root of the deviance is nearly the same deviate.
            far = np.sqrt(2 * self.sizes * evaluate(self.problem.shape.curve, y, eta)[0])
            deviates = np.where(np.isfinite(tail), -special.ndtri_exp(tail), far)
        signed = np.where(lower < upper, -deviates, deviates)
        return Scores(np.where(self.weights > 0, signed, 0.0) + 0.0)

    def _first_scores(self) -> Scores:
        return self._scores(self._plane)

    def _kept(self, scores: Scores) -> Ints:
        """Separated rows have no fit, so the least outlying others join until there is one."""
        rows, step = super()._kept(scores), 1
        order = np.argsort(np.abs(scores.values), kind="stable")
        while len(rows) < len(order) and is_separated(self.problem, rows, wholly=False):
            rows = np.union1d(rows, order[~np.isin(order, rows)][:step])
            step += step // 2 + (step == 1)
        return self._readmit(rows, order[~np.isin(order, rows)])

    def _readmit(self, rows: Ints, others: Ints) -> Ints:
        """A nearly separated fit is overconfident, so try the nearest other rows inside it.

        A row stays if it is not flagged there, and costs the fit little: one that has merely
        dragged the fit to itself costs much.
        """
        fit = self.original.fit_rows(rows)
        for row in others[:_TRIED].tolist():
            wider = self.original.fit_rows(np.union1d(fit.subset, [row]))
            costly = (wider.objective - fit.objective) * self.sizes[row] > _COST * self.weights[row]
            if costly or self._scores(plane_of(wider)).beyond(LEVEL)[row]:
                break
            fit = wider
        return np.array(fit.subset)

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        plane, information = plane_of(self.original.fit_rows(rows)), np.zeros(self.model.n)
        precision = Precision.exact(len(plane.coef) + 1)
        if not self.options.penalty:
            used = rows[self.weights[rows] > 0]
            information[used] = self.weights[used] * self.loss.information(self._eta(plane)[used])
            precision = self._inverse(plane, information).precision()
        return self._result(plane, rows, 1.0, precision), self._scores(plane)

    def remarks(self) -> list[str]:
        notes, share = self._notes(), self.outliers(LEVEL).mean()
        if share > _SUSPECT:
            notes.append(
                f"{share:.0%} of the rows are flagged. If the counts vary more than "
                f"{type(self.loss).__name__} allows, the flags and standard errors do not hold."
            )
        return notes
