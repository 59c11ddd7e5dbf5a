"""The minimum covariance determinant, as a covariance estimator and as an outlier detector."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data

from robustopt._solution import Solution
from robustopt.inference import check_level
from robustopt.inference.scatter import Ruler, ScatterAnalysis
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.scatter import MCD
from robustopt.sklearn._base import mask, solve_for
from robustopt.solvers.base import Backend

#: The least distance of a row off an exact fit. Scores are finite, as scikit-learn's metrics need.
_OFF_FLAT = 1e9


def _fit_mcd(estimator: Any, X: Any) -> Floats:
    """Set the attributes that both estimators have, and return the checked data."""
    X = validate_data(estimator, X, dtype=np.float64, ensure_min_samples=2)
    solution = solve_for(estimator, MCD(X, coverage=estimator.support_fraction))
    final = solution.reweighted
    estimator.solution_ = solution
    estimator.location_, estimator.covariance_ = np.array(final.location), np.array(final.scatter)
    estimator.support_ = mask(final.subset, len(X))
    return X


def _ruler_of(solution: Solution) -> Ruler:
    assert isinstance(solution.analysis, ScatterAnalysis)
    return solution.analysis.ruler


class MinCovDet(EmpiricalCovariance):
    """The reweighted MCD, with the parameters and attributes of scikit-learn's MinCovDet.

    `assume_centered=True` is refused. `backend`, `time_limit` and `n_jobs` are as in
    LTSRegressor, and `solution_` holds the `robustopt.Solution`.
    """

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        support_fraction: float | None = None,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.store_precision = store_precision
        self.assume_centered = assume_centered
        self.support_fraction = support_fraction
        self.backend = backend
        self.time_limit = time_limit
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the location and covariance. `y` is ignored."""
        if self.assume_centered:
            raise ValueError("assume_centered=True is not supported: the MCD finds its own centre")
        X = _fit_mcd(self, X)
        raw, self._ruler = self.solution_, _ruler_of(self.solution_)
        self.raw_location_, self.raw_covariance_ = raw.location.copy(), raw.scatter.copy()
        self.raw_support_ = mask(raw.subset, len(X))
        self.precision_ = self._inverse() if self.store_precision else None
        self.dist_ = raw.robust_distances**2
        return self

    def get_precision(self) -> Floats:
        """The inverse of the covariance of the columns that the distances use, and 0 elsewhere."""
        check_is_fitted(self)
        return self._inverse() if self.precision_ is None else self.precision_

    def _inverse(self) -> Floats:
        axes = self._ruler.axes
        return axes.T @ axes

    def mahalanobis(self, X: Any) -> Floats:
        """Squared distances, as in `dist_`. They are infinite off an exact fit's hyperplane."""
        check_is_fitted(self)
        return self._ruler.distances(validate_data(self, X, dtype=np.float64, reset=False)) ** 2


class MCDOutlierDetector(OutlierMixin, BaseEstimator):
    """Flag rows that are far from the reweighted MCD, or off the hyperplane of an exact fit.

    `level` is the share of clean Gaussian rows that is flagged: how many outliers there are need
    not be known. If `contamination` is given, that share of the training rows is flagged instead.
    The other parameters are as in LTSRegressor.

    Attributes:
        location_, covariance_, support_: The reweighted fit, and a mask of its rows.
        offset_: The score below which a row is an outlier.
        solution_: The `robustopt.Solution`.
    """

    def __init__(
        self,
        *,
        level: float = 0.05,
        contamination: float | None = None,
        support_fraction: float | None = None,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.level = level
        self.contamination = contamination
        self.support_fraction = support_fraction
        self.backend = backend
        self.time_limit = time_limit
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what the bulk of the rows looks like. `y` is ignored."""
        level, share = check_level(self.level), self.contamination
        if share is not None and not (isinstance(share, numbers.Real) and 0 < float(share) <= 0.5):
            raise ValueError(f"contamination={share!r} must be above 0 and at most 0.5, or None")
        X = _fit_mcd(self, X)
        self._ruler = _ruler_of(self.solution_)
        if share is None:
            self.offset_ = -min(self.solution_.analysis.scores.cutoff(level), _OFF_FLAT / 2)
        else:
            self.offset_ = float(np.quantile(-self._distances(X), share))
        return self

    def _distances(self, X: Floats) -> Floats:
        off = self._ruler.departures(X)
        return self._ruler.within(X) + _OFF_FLAT * (off + (off > 0))

    def score_samples(self, X: Any) -> Floats:
        """Minus the robust distance. Off the hyperplane of an exact fit, it is under -1e9."""
        check_is_fitted(self)
        return -self._distances(validate_data(self, X, dtype=np.float64, reset=False))

    def decision_function(self, X: Any) -> Floats:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        """-1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)
