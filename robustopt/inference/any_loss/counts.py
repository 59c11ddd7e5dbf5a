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
from robustopt.inference.any_loss.dispersion import Law, fitted_law
from robustopt.inference.covariance import KNOWN, Evidence
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.fits.curve import evaluate
from robustopt.kernels.jit import Floats, Ints
from robustopt.losses import CountLoss, Logistic, Poisson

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
        self.loss, self.sizes = loss, np.where(self.weights > 0, sizes, 1.0)
        self.counts, self.copies = (
            np.round(self.problem.data[-1] * sizes),
            self.weights / self.sizes,
        )
        #: The law at the latest fit, for a loss whose overdispersion is known.
        self.law: Law | None = None

    @property
    def raw_scale(self) -> float:
        return 1.0

    @property
    def breakdown(self) -> float:
        self.refuse("breakdown", "a loss of residuals: for counts it depends on their overlap")

    def _law_at(self, plane: Plane, *, fresh: bool) -> Law | None:
        """With the dispersion of the latest fit, or a `fresh` estimate."""
        binomial = type(self.loss) is Logistic and (self.sizes > 1).any()
        if not binomial and type(self.loss) is not Poisson:
            return None
        means = self.sizes * self._mean(self._eta(plane).clip(-25, 25 if binomial else 200))
        if not fresh and self.law is not None:
            return self.law._replace(means=means)
        with np.errstate(all="ignore"):
            return fitted_law(
                Law(means, self.sizes if binomial else None), self.counts, self.copies
            )

    def _scores(self, plane: Plane, *, fresh: bool = False) -> Scores:
        y, eta, law = self.problem.data[-1], self._eta(plane), self._law_at(plane, fresh=fresh)
        self.law = law if fresh else self.law
        with np.errstate(all="ignore"):
            if law is not None and law.extra:
                lower, upper = law.log_tails(self.counts)
            else:
                lower, upper = self.loss.log_tails(self.counts, self.sizes, eta)
            tail = np.minimum(np.minimum(lower, upper), math.log(0.5))
            # Where the tail underflows, the root of the deviance is nearly the same deviate.
            far = np.sqrt(2 * self.sizes * evaluate(self.problem.shape.curve, y, eta)[0])
            deviates = np.where(np.isfinite(tail), -special.ndtri_exp(tail), far)
        signed = np.where(lower < upper, -deviates, deviates)
        return Scores(np.where(self.weights > 0, signed, 0.0) + 0.0)

    def _first_scores(self) -> Scores:
        return self._scores(self._plane, fresh=True)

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

    def _information(self, plane: Plane, rows: Ints) -> Floats:
        information, used = np.zeros(self.model.n), rows[self.weights[rows] > 0]
        information[used] = self.weights[used] * self.loss.information(self._eta(plane)[used])
        return information

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        plane = plane_of(self.original.fit_rows(rows))
        lost = (
            ()
            if self.options.penalty
            else self._inverse(plane, self._information(plane, rows)).lost
        )
        return self._result(plane, rows, 1.0, lost), self._scores(plane, fresh=True)

    def _evidence(self, final: Reweighted, scores: Scores) -> Evidence:
        """A skewed law loses more of its upper tail than of its lower, which biases the refit."""
        plane, law, eta = plane_of(final), self.law, self._eta(plane_of(final))
        information = self._information(plane, final.subset)
        fitted, axes = information > 0, self._inverse(plane, information).axes
        slopes = evaluate(self.problem.shape.curve, self.problem.data[-1], eta)[1]
        pulls, freedom = -self.weights * np.where(fitted, slopes, 0.0), KNOWN
        shares, variances, strays = np.ones(len(pulls)), information, None
        if law is not None:
            with np.errstate(all="ignore"):
                shares, bias = law.when_kept()
            variances = information * law.inflation * shares
            strays = np.where(fitted, self.copies * bias / shares, 0.0)
        if law is not None and law.extra:  # the last word on its size is Pearson's
            freedom = max(float(self.copies[fitted].sum()) - len(axes), 1.0)
            variances = variances * np.sum(pulls[fitted] ** 2 / variances[fitted]) / freedom
        return Evidence(
            x=self.problem.data[:-1],
            axes=axes,
            weights=information,
            pulls=pulls,
            shares=shares,
            unit=1.0,
            freedom=freedom,
            variances=variances,
            copies=self.copies,
            strays=strays,
        )

    def errors(self, final: Reweighted) -> list[str]:
        if final.errors != "classical":
            return super().errors(final)
        return ["The standard errors are classical: they take the rows as independent."]

    def _weights_read(self) -> list[str]:
        if self.problem.design.weights is None:
            return []
        if (self.sizes != 1).any():
            return ["The weights are read as trials or exposures: y times its weight is a count."]
        return [
            "The weights are read as frequencies, since y is whole: a row of weight 2 stands for "
            "two like rows. For exposures, write offset(log(t)) in a formula instead."
        ]

    def remarks(self) -> list[str]:
        notes, share = [*self._notes(), *self._weights_read()], self.outliers(LEVEL).mean()
        name = type(self.loss).__name__
        if self.law is not None and self.law.extra:
            times = np.median(self.law.inflation)
            wider = "negative binomial" if self.law.trials is None else "beta-binomial"
            notes.append(
                f"The counts are overdispersed: a typical row has {times:.3g} times the variance "
                f"that {name} allows. The flags and the classical errors allow for that by a "
                f'{wider} law. reweighted.with_errors("sandwich") assumes no law.'
            )
        if share > _SUSPECT:
            notes.append(
                f"{share:.0%} of the rows are flagged. If the counts vary more than "
                f"{name} allows, the flags and standard errors do not hold."
            )
        return notes
