"""Robust Mahalanobis distances, and the reweighted mean and covariance."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra import linear
from robustopt.algebra.flats import Flat, flat_of, indicators
from robustopt.criteria.fit import Fit
from robustopt.criteria.scatter import CovarianceDeterminant
from robustopt.errors import CoverageWarning, silenced
from robustopt.inference import LEVEL, corrections
from robustopt.inference.analysis import Reweighting, Scores
from robustopt.inference.covariance import KNOWN, Precision
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.scatter import MCD
from robustopt.solvers import registry
from robustopt.solvers.run import Run

#: A principal variance under this, in the columns' own units, is rounding.
FLAT = 1e-13
#: Of the rows on a hyperplane, the greatest share that a refit must keep.
_MOST_FORCED = 0.75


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

    has_covariance = True
    exact_rows = None

    def __init__(self, model: Any, estimate: Fit, least: int = 0) -> None:
        super().__init__(model, estimate)
        self._least = least

    @property
    def least(self) -> int:
        return max(super().least, self._least)

    @cached_property
    def _raw(self) -> tuple[Floats, float]:
        """The squared distances from the raw ellipsoid, made consistent, and its scale."""
        model, fit = self.model, self.model.fit(self.estimate.subset)
        # The criterion of a search puts forced rows first, whatever their distances.
        squares = (self.criterion.original if len(self.criterion.forced) else model).distances(fit)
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
        return self.consistent_scale * corrections.small_sample(corrections.RAW, self.criterion)

    def distance_columns(self) -> Floats:
        return self.model.X

    def _first_scores(self) -> Scores:
        factor = corrections.small_sample(corrections.RAW, self.criterion)
        return Scores(np.sqrt(self._raw[0]) / factor, (self.model.p, KNOWN), self.model.p)

    @cached_property
    def _classical(self) -> CovarianceDeterminant:
        """A criterion whose `fit` is the mean and covariance."""
        return CovarianceDeterminant(self.criterion.design, self.model.h)

    def _stretch(self, m: int) -> float:
        """What takes the covariance of the m unflagged rows, with divisor m, to the true one."""
        factor = corrections.small_sample(corrections.REWEIGHTED, self.criterion)
        return corrections.consistency(1 - LEVEL, self.model.p) * factor**2 * m / (m - 1)

    def _result(self, fit: Fit, stretch: float, dimensions: int) -> Reweighted:
        """For rows that were chosen by their distances in so many dimensions."""
        assert fit.scatter is not None
        m, p, scatter = len(fit.subset), self.model.p, stretch * fit.scatter
        lost = corrections.consistency(1 - LEVEL, dimensions) if dimensions else 1.0
        units, variances, axes = principal_axes(scatter, np.ones(p))
        root = np.sqrt(np.maximum(variances, 0) * lost / m)[:, None] * axes.T * units
        precision = Precision.of(root * (scatter.diagonal() > 0), freedom=m - 1)
        return Reweighted(
            subset=fit.subset,
            scale=math.exp(fit.objective / (2 * p)) * math.sqrt(stretch),
            location=fit.location,
            scatter=scatter,
            stderr=precision.errors,
            _precision=precision,
            _encoding=self.criterion.encoding(p),
        )

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        fit, m, p = self._classical.fit(rows), len(rows), self.model.p
        exact = fit.objective == -math.inf
        stretch = m / (m - 1) if exact else self._stretch(m)
        distances = np.sqrt(self._classical.distances(fit) / stretch)
        # Hotelling's distribution, of a row that took no part in the fit.
        scores = Scores(distances, (p, m - p), p * (m * m - 1) / (m * (m - p)), exact)
        return self._result(fit, stretch, 0 if exact else p), scores

    @cached_property
    def _in_all_columns(self) -> tuple[Reweighted, Scores]:
        return super()._reweight()

    @cached_property
    def _flat(self) -> Flat | None:
        """Where not all columns can serve in a distance, those that can and the relations left.

        What holds of the whole table comes first, so that no choice among equal optima matters.
        """
        data, p = self.criterion.data, self.model.p
        aside, exact = indicators(data), self.estimate.exact_fit is not None
        if (exact or len(aside)) and len((flat := flat_of(data, aside)).free) < p:
            return flat
        if not exact and not self._in_all_columns[1].exact:
            return None
        rows = self.estimate.subset if exact else self._in_all_columns[0].subset
        flat = flat_of(data[:, rows], aside)
        return flat if len(flat.free) < p else None

    @cached_property
    def _inner(self) -> "ScatterAnalysis | None":
        """The MCD of the rows on the flat, in its free columns."""
        if self._flat is None or not len(free := self._flat.free):
            return None
        x = self.criterion.data[free][:, self._flat.departures(self.criterion.data) == 0]
        n, h, m = self.model.n, self.model.h, x.shape[1]
        own = (m + len(free) + 1) // 2
        if h != (n + self.model.p + 1) // 2:
            own = min(max(math.ceil(h * m / n), len(free) + 1), m)
        # Lest ties whittle the table away, the refit keeps about as many rows as any other, and
        # a further hyperplane must hold h rows too.
        least = min(self.least, math.ceil(_MOST_FORCED * m)) if m < n else self._least
        inner, enough = searched(x.T, own, least), min(max(h, self._least), m)
        tied = inner.estimate.exact_fit
        return searched(x.T, enough, least) if tied and len(tied.rows) < enough else inner

    @cached_property
    def ruler(self) -> "Ruler":
        """What measures any rows as `scores` measures these."""
        p, flat = self.model.p, self._flat
        if flat is None:
            rows = self._in_all_columns[0].subset
            whitening = linear.whiten(self.criterion.data[:, rows], centred=True)
            if whitening.dropped and not self._in_all_columns[1].exact:
                whitening = linear.whiten(self.criterion.data[:, rows], centred=True, tolerance=0)
            stretch, origin = self._stretch(len(rows)), np.array(self.reweighted.location)
            return Ruler(whitening.matrix / math.sqrt(stretch), origin, stretch, [])
        own = [(flat, np.arange(p))]
        if self._inner is None:
            return Ruler(np.zeros((0, p)), np.zeros(p), 1.0, own)
        inner = self._inner.ruler
        axes, origin = np.zeros((len(inner.axes), p)), np.zeros(p)
        axes[:, flat.free], origin[flat.free] = inner.axes, inner.origin
        flats = own + [(further, flat.free[columns]) for further, columns in inner.flats]
        return Ruler(axes, origin, inner.stretch, flats)

    def _reweight(self) -> tuple[Reweighted, Scores]:
        if self._flat is None:
            return self._in_all_columns
        rows = np.flatnonzero(self._flat.departures(self.criterion.data) == 0)
        values, ruler = np.full(self.model.n, np.inf), self.ruler
        if self._inner is None:
            values[rows], scores = 0.0, Scores(values, exact=True)
        else:
            values[rows] = self._inner.scores.values
            scores = self._inner.scores._replace(values=values)
            rows = rows[self._inner.reweighted.subset]
        stretch = ruler.stretch if len(ruler.axes) else len(rows) / (len(rows) - 1)
        return self._result(self._classical.fit(rows), stretch, len(ruler.axes)), scores

    def remarks(self) -> list[str]:
        if self._flat is None:
            return super().remarks()
        names = self.reweighted.names
        used = ", ".join(np.array(names)[self.ruler.axes.any(axis=0)]) or "no column"
        return [f"Distances are measured in {used}.", *super().remarks()]


class Ruler(NamedTuple):
    """A row's distance is the length of `axes @ (row - origin)`, if it is on all of the `flats`.

    Each flat comes with its columns. `stretch` is the correction that the covariance has had.
    """

    axes: Floats
    origin: Floats
    stretch: float
    flats: list[tuple[Flat, Ints]]

    def within(self, X: Floats) -> Floats:
        return np.linalg.norm((X - self.origin) @ self.axes.T, axis=1)

    def departures(self, X: Floats) -> Floats:
        parts = (flat.departures(X.T[columns]) for flat, columns in self.flats)
        return sum(parts, np.zeros(len(X)))

    def distances(self, X: Floats) -> Floats:
        return np.where(self.departures(X) > 0, np.inf, self.within(X))


def classical_distances(X: Floats) -> Scores:
    """Mahalanobis distances from the mean and covariance of all the rows."""
    model = MCD(X)
    squares = model.distances(model.fit(np.arange(model.n))) * (model.n - 1) / model.n
    return Scores(np.sqrt(squares), (model.p, KNOWN), model.p)


def continuous_columns(X: Floats) -> Floats:
    """The columns with more than two values. A 0/1 column would put most rows on a hyperplane."""
    return X[:, ((X.min(axis=0) < X) & (X.max(axis=0) > X)).any(axis=0)]


def searched(X: Floats, h: int | None = None, least: int = 0) -> ScatterAnalysis:
    """The analysis of an MCD that `cstep` finds."""
    with silenced(CoverageWarning):
        model = MCD(X, h)
    run = Run(model, time_limit=None, gap=1e-6, seed=0, n_jobs=1, progress=None, executor=None)
    with run.active():
        fit = registry.resolve("cstep").solve(model, run).fit
    if run.stopped():  # by Ctrl-C: an unfinished search must not be cached
        raise KeyboardInterrupt
    return ScatterAnalysis(model, model.evaluate(fit), least)


def predictor_distances(X: Floats) -> Scores:
    """The reweighted MCD distances of a regression's predictors."""
    X = continuous_columns(X)
    return searched(X).scores if X.shape[1] else Scores(np.zeros(len(X)), exact=True)
