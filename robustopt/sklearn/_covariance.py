"""The minimum covariance determinant, as a covariance estimator and as an outlier detector."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data

from robustopt.inference import check_level
from robustopt.inference.scatter import FLAT, principal_axes
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.scatter import MCD
from robustopt.sklearn._base import mask, solve_for
from robustopt.solvers.base import Backend

#: How far off an exact fit a new row may be, in standard deviations, beyond the rows on it.
_ON_FLAT = 1e-9


def _fit_mcd(estimator: Any, X: Any) -> Floats:
    """Set the attributes that both estimators have, and return the checked data."""
    X = validate_data(estimator, X, dtype=np.float64, ensure_min_samples=2)
    solution = solve_for(estimator, MCD(X, coverage=estimator.support_fraction))
    final = solution.reweighted
    estimator.solution_ = solution
    estimator.location_, estimator.covariance_ = np.array(final.location), np.array(final.scatter)
    estimator.support_ = mask(final.subset, len(X))
    return X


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
        raw = self.solution_
        self.raw_location_, self.raw_covariance_ = raw.location.copy(), raw.scatter.copy()
        self.raw_support_ = mask(raw.subset, len(X))
        self.precision_ = self._inverse() if self.store_precision else None
        self.dist_ = raw.robust_distances**2
        return self

    def get_precision(self) -> Floats:
        """The inverse of the covariance, or a generalised inverse for an exact fit."""
        check_is_fitted(self)
        return self._inverse() if self.precision_ is None else self.precision_

    def _inverse(self) -> Floats:
        # In the columns' own units: a pseudo-inverse would lose those with small values.
        units, variances, axes = principal_axes(self.covariance_, np.ones(self.n_features_in_))
        root = axes[:, variances > FLAT] / np.sqrt(variances[variances > FLAT]) / units[:, None]
        return root @ root.T


class MCDOutlierDetector(OutlierMixin, BaseEstimator):
    """Flag rows that are far from the reweighted MCD or, after an exact fit, off its hyperplane.

    `level` is the share of clean Gaussian rows that is flagged: how many outliers there are need
    not be known. The other parameters are as in LTSRegressor.

    Attributes:
        location_, covariance_, support_: The reweighted fit, and a mask of its rows.
        offset_: The score below which a row is an outlier.
        solution_: The `robustopt.Solution`.
    """

    def __init__(
        self,
        *,
        level: float = 0.05,
        support_fraction: float | None = None,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.level = level
        self.support_fraction = support_fraction
        self.backend = backend
        self.time_limit = time_limit
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what the bulk of the rows looks like. `y` is ignored."""
        level = check_level(self.level)
        X = _fit_mcd(self, X)
        scores = self.solution_.analysis.scores
        units, variances, axes = principal_axes(self.covariance_, np.ptp(X, axis=0))
        if scores.exact:
            self._axes = axes[:, variances <= max(FLAT, variances[0])] / units[:, None]
            self.offset_ = -2 * self._distances(X[self.support_]).max() - _ON_FLAT
        else:
            self._axes = axes / np.sqrt(np.maximum(variances, FLAT)) / units[:, None]
            self.offset_ = -scores.cutoff(level)
        return self

    def _distances(self, X: Floats) -> Floats:
        return np.linalg.norm((X - self.location_) @ self._axes, axis=1)

    def score_samples(self, X: Any) -> Floats:
        """Minus the robust distance or, after an exact fit, the distance from its hyperplane."""
        check_is_fitted(self)
        return -self._distances(validate_data(self, X, dtype=np.float64, reset=False))

    def decision_function(self, X: Any) -> Floats:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        """-1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)
