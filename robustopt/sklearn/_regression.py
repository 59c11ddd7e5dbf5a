"""Trimmed regressions."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from robustopt._solution import Solution
from robustopt.errors import UnsupportedError
from robustopt.kernels.jit import Floats, Ints
from robustopt.losses import Loss, ResidualLoss
from robustopt.models.base import Model
from robustopt.models.registry import MODELS, Entry, parse_loss
from robustopt.penalties import Lasso, Ridge
from robustopt.sklearn._base import final_fit, mask, solve_for
from robustopt.sklearn._inputs import FLOATS, checked_weights, dense, redundant
from robustopt.solvers.base import Backend


class BaseRegressor(RegressorMixin, BaseEstimator):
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and flag the outliers among these rows.

        `sample_weight` multiplies each row's loss. Rows of weight 0 are left out.
        """
        X, y = validate_data(self, X, y, **FLOATS, y_numeric=True, ensure_min_samples=2)
        X, weights = dense(X), checked_weights(sample_weight, len(y))
        options = {"intercept": self.fit_intercept} | self._options()
        rows, self.aliased_ = np.flatnonzero(weights), np.zeros(X.shape[1], bool)
        if not options.get("penalty") and options.get("bounds") is None:
            names = getattr(self, "feature_names_in_", None)
            self.aliased_ = redundant(
                X if len(rows) == len(y) else X[rows], self.fit_intercept, names
            )
            if np.sum(~self.aliased_) + self.fit_intercept >= len(rows):
                # Nothing can be trimmed. Given twice, the rows are an exact fit.
                rows = np.tile(rows, 2)
                options |= (
                    {"coverage": 1.0} if self._entry.instead_of_h is None else {"breakdown": 1e-6}
                )
        whole = np.array_equal(rows, np.arange(len(y))) and not self.aliased_.any()
        used = X if whole else X[np.ix_(rows, ~self.aliased_)]
        model = self._model(used, y[rows], weights[rows], options)
        self.solution_ = solution = solve_for(self, model)
        final = final_fit(self, solution)
        coef, self.intercept_ = np.array(final.coef), final.intercept or 0.0
        if len(coef) > np.sum(~self.aliased_):
            coef, self.intercept_ = coef[:-1], float(coef[-1])
        self.coef_ = np.zeros(X.shape[1])
        self.coef_[~self.aliased_] = coef
        self.raw_support_ = mask(rows[solution.subset], len(y))
        self._describe(solution, rows, len(y))
        return self

    def _describe(self, solution: Solution, rows: Ints, n: int) -> None:
        """Set what is known of the n training rows, of which the model had `rows`."""
        self.scale_, flags = self._flags(solution)
        self.outliers_ = None if flags is None else mask(rows[flags], n)

    def _options(self) -> dict[str, Any]:
        return {"coverage": self.support_fraction}

    def _model(self, X: Floats, y: Floats, weights: Floats, options: dict[str, Any]) -> Model:
        if (weights == 1).all():
            return self._entry.load()(X, y, **options)
        if "weights" in self._entry.takes:
            return self._entry.load()(X, y, **options, weights=weights)
        # A squared residual is weighted by scaling its row, the intercept's column with it.
        roots, ones = np.sqrt(weights), np.ones((len(y), int(self.fit_intercept)))
        scaled = np.hstack([X, ones]) * roots[:, None]
        return self._entry.load()(scaled, y * roots, **options | {"intercept": False})

    def _flags(self, solution: Solution) -> tuple[float | None, Any]:
        return solution.scale if self.reweight else solution.raw_scale, solution.outliers.copy()

    def predict(self, X: Any) -> Floats:
        """The fitted response."""
        check_is_fitted(self)
        return validate_data(self, X, **FLOATS, reset=False) @ self.coef_ + self.intercept_


class LTSRegressor(BaseRegressor):
    """Least trimmed squares, followed by least squares on the rows that are not outliers.

    Args:
        support_fraction: The share of the rows that the raw fit keeps, about half by default.
        fit_intercept: Whether there is an intercept.
        reweight: If False, `coef_` and `intercept_` are the raw optimum's.
        backend: As in `robustopt.solve`. The default is a fast heuristic; "bnb" gives a proof.
        time_limit: Seconds for the search.
        random_state: Seeds the random starts.
        n_jobs: Threads. None is one, -1 is one per core, and -2 one fewer.

    Attributes:
        coef_, intercept_, scale_: The fit, and the robust standard deviation of its residuals.
        aliased_: A mask of the columns that are linear in earlier ones. Their `coef_` is 0.
        raw_support_: A mask of the h rows of the raw fit.
        outliers_: A mask of the flagged training rows.
        solution_: The `robustopt.Solution`, with its status and bound, for the rows and columns
            that were used.
    """

    _entry = MODELS["lts"]


class TrimmedRegressor(BaseRegressor):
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

    def _options(self) -> dict[str, Any]:
        penalty = Ridge(self.ridge) + Lasso(self.lasso)
        return super()._options() | {
            "loss": self._loss(),
            "penalty": penalty,
            "bounds": self.bounds,
        }

    def _flags(self, solution: Solution) -> tuple[float | None, Any]:
        try:
            return super()._flags(solution)
        except UnsupportedError:
            return None, None

    def predict(self, X: Any) -> Floats:
        """The fitted response: for a logistic or Poisson loss, its mean."""
        return self._loss().mean_response(super().predict(X))


def _regressor(entry: Entry) -> type[BaseRegressor]:
    doc = f"{entry.title} ({entry.purpose}), with the parameters and attributes of LTSRegressor."
    members = {"_entry": entry, "__doc__": doc, "__module__": __name__}
    return type(f"{entry.title}Regressor", (BaseRegressor,), members)


#: By name, the estimator of each registered regression that has no class above.
GENERATED = {
    f"{entry.title}Regressor": _regressor(entry) for entry in MODELS.values() if entry.generated
}
globals().update(GENERATED)  # where pickle looks for them
