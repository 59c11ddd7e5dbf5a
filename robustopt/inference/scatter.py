"""Robust Mahalanobis distances, and the reweighted mean and covariance."""

import math
from functools import cached_property

import numpy as np

from robustopt.inference import LEVEL, corrections
from robustopt.inference.analysis import KNOWN, Reweighted, Reweighting, Scores
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Fit
from robustopt.models.scatter import MCD
from robustopt.solvers import registry
from robustopt.solvers.run import Run

#: A principal variance under this, in the columns' own units, is rounding.
FLAT = 1e-13


def principal_axes(scatter: Floats, spans: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's unit, and the variances and axes of the scatter in those units.

    A column that does not vary in the scatter is measured by its span in all the data.
    """
    units = np.sqrt(scatter.diagonal())
    units = np.where(units > 0, units, np.where(spans > 0, spans, 1.0))
    variances, axes = np.linalg.eigh(scatter / np.outer(units, units))
    return units, variances, axes


class ScatterAnalysis(Reweighting):
    """Scales are det^(1/2p) of a covariance: the geometric mean of its standard deviations."""

    @cached_property
    def _raw(self) -> tuple[Floats, float]:
        """The squared distances from the raw ellipsoid, made consistent, and its scale."""
        model, fit = self.model, self.model.fit(self.estimate.subset)
        squares = model.distances(fit)
        stretch = squares[fit.subset].mean() / model.p
        stretch *= corrections.consistency(model.h / model.n, model.p)
        return squares / stretch, math.exp(fit.objective / (2 * model.p)) * math.sqrt(stretch)

    @property
    def consistent_scale(self) -> float:
        """The raw scale before its small-sample correction."""
        return self._raw[1]

    @property
    def raw_scale(self) -> float:
        if self.estimate.exact_fit is not None:
            return 0.0
        return self.consistent_scale * corrections.small_sample(corrections.RAW, self.model)

    def _first_scores(self) -> Scores:
        factor = corrections.small_sample(corrections.RAW, self.model)
        return Scores(np.sqrt(self._raw[0]) / factor, (self.model.p, KNOWN), self.model.p)

    @cached_property
    def _classical(self) -> MCD:
        """A model whose `fit` is the mean and covariance."""
        return self.model if isinstance(self.model, MCD) else MCD(self.model.X)

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        fit, m, p = self._classical.fit(rows), len(rows), self.model.p
        assert fit.scatter is not None
        exact = fit.objective == -math.inf
        lost = 1.0 if exact else corrections.consistency(1 - LEVEL, p)
        factor = 1.0 if exact else corrections.small_sample(corrections.REWEIGHTED, self.model)
        stretch = lost * factor**2 * m / (m - 1)
        result = Reweighted(
            subset=rows,
            scale=math.exp(fit.objective / (2 * p)) * math.sqrt(stretch),
            location=fit.location,
            scatter=stretch * fit.scatter,
            stderr=np.sqrt(stretch * fit.scatter.diagonal() * lost / m),
        )
        distances = np.sqrt(self._classical.distances(fit) / stretch)
        # Hotelling's distribution, of a row that took no part in the fit.
        return result, Scores(distances, (p, m - p), p * (m * m - 1) / (m * (m - p)), exact)


def classical_distances(X: Floats) -> Scores:
    """Mahalanobis distances from the mean and covariance of all the rows."""
    model = MCD(X)
    squares = model.distances(model.fit(np.arange(model.n))) * (model.n - 1) / model.n
    return Scores(np.sqrt(squares), (model.p, KNOWN), model.p)


def continuous_columns(X: Floats) -> Floats:
    """The columns with more than two values. A 0/1 column would put most rows on a hyperplane."""
    return X[:, ((X.min(axis=0) < X) & (X.max(axis=0) > X)).any(axis=0)]


def _search(model: MCD) -> Fit:
    run = Run(model, time_limit=None, gap=1e-6, seed=0, n_jobs=1, progress=None, executor=None)
    with run.active():
        fit = registry.resolve("cstep").solve(model, run).fit
    if run.stopped():  # by Ctrl-C: an unfinished search must not be cached
        raise KeyboardInterrupt
    return model.evaluate(fit)


def predictor_distances(X: Floats) -> Scores:
    """The reweighted MCD distances of a regression's predictors."""
    X = continuous_columns(X)
    if X.shape[1] == 0:
        return Scores(np.zeros(len(X)), exact=True)
    model = MCD(X)
    return ScatterAnalysis(model, _search(model)).scores
