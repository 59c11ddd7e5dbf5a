"""Trimmed regressions."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from robustopt.kernels.jit import Floats
from robustopt.models.regression import LMS, LTA, LTS, Regression
from robustopt.sklearn._base import mask, solve_for
from robustopt.solvers.base import Backend


class _TrimmedRegressor(RegressorMixin, BaseEstimator):
    _model: ClassVar[type[Regression]]

    def __init__(
        self,
        *,
        support_fraction: float | None = None,
        fit_intercept: bool = True,
        reweight: bool = True,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.support_fraction = support_fraction
        self.fit_intercept = fit_intercept
        self.reweight = reweight
        self.backend = backend
        self.time_limit = time_limit
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model, and flag the outliers among these rows."""
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        model = self._model(X, y, coverage=self.support_fraction, intercept=self.fit_intercept)
        self.solution_ = solution = solve_for(self, model)
        final = solution.reweighted if self.reweight else solution
        self.coef_, self.intercept_ = np.array(final.coef), final.intercept or 0.0
        self.scale_ = solution.scale if self.reweight else solution.raw_scale
        self.raw_support_ = mask(solution.subset, model.n)
        self.outliers_ = solution.outliers.copy()
        return self

    def predict(self, X: Any) -> Floats:
        """The fitted response."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_


class LTSRegressor(_TrimmedRegressor):
    """Least trimmed squares, followed by least squares on the rows that are not outliers.

    Args:
        support_fraction: The share of the rows that the raw fit keeps, about half by default.
        fit_intercept: Whether there is an intercept.
        reweight: If False, `coef_` and `intercept_` are the raw optimum's.
        backend: As in `robustopt.solve`. The default is a fast heuristic; "bnb" gives a proof.
        time_limit: Seconds for the search.
        random_state: Seeds the random starts.
        n_jobs: Threads. None is one, and -1 is one per core.

    Attributes:
        coef_, intercept_, scale_: The fit, and the robust standard deviation of its residuals.
        raw_support_: A mask of the h rows of the raw fit.
        outliers_: A mask of the flagged training rows.
        solution_: The `robustopt.Solution`, with its status and bound.
    """

    _model = LTS


class LTARegressor(_TrimmedRegressor):
    """Least trimmed absolute deviations, with the parameters and attributes of LTSRegressor."""

    _model = LTA


class LMSRegressor(_TrimmedRegressor):
    """Least median of squares, with the parameters and attributes of LTSRegressor."""

    _model = LMS
