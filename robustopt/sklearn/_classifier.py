"""Trimmed logistic regression."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from robustopt.kernels.jit import Floats, Ints
from robustopt.losses import Logistic
from robustopt.models.regression import TrimmedRegression
from robustopt.penalties import Lasso, Ridge
from robustopt.sklearn._base import final_fit, mask, solve_for
from robustopt.sklearn._inputs import FLOATS, dense
from robustopt.solvers.base import Backend

#: By default, as many rows are trimmed as this share of the smaller class.
_TRIMMED = 0.25


class TrimmedLogisticClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression for two classes that resists wrong labels and wild rows.

    With the defaults an optimum always exists: the ridge keeps the slopes finite on separable
    classes, and too few rows are trimmed to remove a class.

    Args:
        ridge, lasso: The factors of the sums of the squared and of the absolute slopes.
            `ridge=0.5` is `C=1` in scikit-learn's LogisticRegression.
        support_fraction: The share of the rows that the raw fit keeps. It must exceed the larger
            class's share. By default the rows trimmed number a quarter of the smaller class.
        fit_intercept, reweight, backend, time_limit, random_state, n_jobs: As in LTSRegressor.

    Attributes:
        classes_, coef_, intercept_: As in LogisticRegression.
        raw_support_, outliers_, solution_: As in LTSRegressor.
    """

    def __init__(
        self,
        *,
        ridge: float = 0.5,
        lasso: float = 0.0,
        support_fraction: float | None = None,
        fit_intercept: bool = True,
        reweight: bool = True,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.ridge = ridge
        self.lasso = lasso
        self.support_fraction = support_fraction
        self.fit_intercept = fit_intercept
        self.reweight = reweight
        self.backend = backend
        self.time_limit = time_limit
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model, and flag the outliers among these rows."""
        X, y = validate_data(self, X, y, **FLOATS, ensure_min_samples=2)
        self.classes_, codes = _two_classes(y)
        most = len(y) - int(_TRIMMED * np.bincount(codes).min())
        model = TrimmedRegression(
            dense(X),
            codes,
            Logistic(),
            most if self.support_fraction is None else None,
            coverage=self.support_fraction,
            intercept=self.fit_intercept,
            penalty=Ridge(self.ridge) + Lasso(self.lasso),
        )
        self.solution_ = solution = solve_for(self, model)
        final = final_fit(self, solution)
        self.coef_, self.intercept_ = np.array([final.coef]), np.array([final.intercept or 0.0])
        self.raw_support_ = mask(solution.subset, model.n)
        self.outliers_ = solution.outliers.copy()
        return self

    def decision_function(self, X: Any) -> Floats:
        """The log odds of `classes_[1]`."""
        check_is_fitted(self)
        X = validate_data(self, X, **FLOATS, reset=False)
        return X @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each of `classes_`."""
        return special.expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict_log_proba(self, X: Any) -> Floats:
        """The log of `predict_proba`."""
        return special.log_expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> Any:
        """The likelier class."""
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(int)]


def _two_classes(y: Any) -> tuple[Any, Ints]:
    check_classification_targets(y)
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes: "
            "wrap the estimator in sklearn.multiclass.OneVsRestClassifier"
        )
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes[0]}: give rows of both classes")
    return classes, codes
