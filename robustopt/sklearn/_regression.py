"""Trimmed regressions."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from robustopt._solution import Solution
from robustopt.errors import UnsupportedError
from robustopt.kernels.jit import Floats
from robustopt.losses import Loss, ResidualLoss
from robustopt.models.base import Model
from robustopt.models.registry import MODELS, Entry, parse_loss
from robustopt.penalties import Lasso, Ridge
from robustopt.sklearn._base import final_fit, mask, solve_for
from robustopt.solvers.base import Backend


class _TrimmedRegressor(RegressorMixin, BaseEstimator):
    _entry: ClassVar[Entry]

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
        model = self._model(X, y)
        self.solution_ = solution = solve_for(self, model)
        final = final_fit(self, solution)
        self.coef_, self.intercept_ = np.array(final.coef), final.intercept or 0.0
        self.raw_support_ = mask(solution.subset, model.n)
        self.scale_, self.outliers_ = self._flags(solution)
        return self

    def _model(self, X: Floats, y: Floats, **options: Any) -> Model:
        shared = {"coverage": self.support_fraction, "intercept": self.fit_intercept}
        return self._entry.load()(X, y, **shared, **options)

    def _flags(self, solution: Solution) -> tuple[float | None, Any]:
        return solution.scale if self.reweight else solution.raw_scale, solution.outliers.copy()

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

    _entry = MODELS["lts"]


class TrimmedRegressor(_TrimmedRegressor):
    """Trimmed regression with any convex loss, followed by a refit without the outliers.

    Args:
        loss: One of `robustopt.losses`, your own, or a name such as "huber:1.5" or "poisson".
        ridge, lasso: The factors of the sums of the squared and of the absolute slopes.
        bounds: (lower, upper) for the slopes.
        The others, and the attributes, are those of LTSRegressor. A loss that gives no flags needs
        `reweight=False`, and leaves `scale_` and `outliers_` as None.
    """

    _entry = MODELS["trimmed"]

    def __init__(
        self,
        loss: str | Loss | ResidualLoss = "squared",
        *,
        ridge: float = 0.0,
        lasso: float = 0.0,
        bounds: Any = None,
        support_fraction: float | None = None,
        fit_intercept: bool = True,
        reweight: bool = True,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.loss, self.ridge, self.lasso, self.bounds = loss, ridge, lasso, bounds
        super().__init__(
            support_fraction=support_fraction,
            fit_intercept=fit_intercept,
            reweight=reweight,
            backend=backend,
            time_limit=time_limit,
            random_state=random_state,
            n_jobs=n_jobs,
        )

    def _loss(self) -> Loss | ResidualLoss:
        return parse_loss(self.loss) if isinstance(self.loss, str) else self.loss

    def _model(self, X: Floats, y: Floats, **options: Any) -> Model:
        penalty = Ridge(self.ridge) + Lasso(self.lasso)
        return super()._model(X, y, loss=self._loss(), penalty=penalty, bounds=self.bounds)

    def _flags(self, solution: Solution) -> tuple[float | None, Any]:
        try:
            return super()._flags(solution)
        except UnsupportedError:
            return None, None

    def predict(self, X: Any) -> Floats:
        """The fitted response: for a logistic or Poisson loss, its mean."""
        return self._loss().mean_response(super().predict(X))


def _regressor(entry: Entry) -> type[_TrimmedRegressor]:
    doc = f"{entry.title} ({entry.purpose}), with the parameters and attributes of LTSRegressor."
    members = {"_entry": entry, "__doc__": doc, "__module__": __name__}
    return type(f"{entry.title}Regressor", (_TrimmedRegressor,), members)


#: By name, the estimator of each registered regression that has no class above.
GENERATED = {
    f"{entry.title}Regressor": _regressor(entry)
    for name, entry in MODELS.items()
    if entry.is_regression and name not in ("lts", "trimmed")
}
globals().update(GENERATED)  # where pickle looks for them
