"""The S- and MM-estimators for scikit-learn."""

from typing import Any

import numpy as np

from robustopt._solution import Solution
from robustopt.kernels.jit import Ints
from robustopt.models.registry import MODELS
from robustopt.sklearn._regression import BaseRegressor
from robustopt.solvers.base import Backend


class MMRegressor(BaseRegressor):
    """An S-estimate, and the MM fit from it, as in R's `lmrob`.

    Args:
        breakdown, efficiency: Those of `robustopt.S`.
        reweight: If False, `coef_` and `intercept_` are the S-estimate's.
        The others, and the attributes, are those of LTSRegressor. `weights_` has each training
        row's robustness weight in the MM fit.
    """

    _entry = MODELS["s"]

    def __init__(
        self,
        *,
        breakdown: float = 0.5,
        efficiency: float = 0.95,
        fit_intercept: bool = True,
        reweight: bool = True,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.breakdown, self.efficiency = breakdown, efficiency
        self.fit_intercept, self.reweight, self.backend = fit_intercept, reweight, backend
        self.time_limit, self.random_state, self.n_jobs = time_limit, random_state, n_jobs

    def _options(self) -> dict[str, Any]:
        return {"breakdown": self.breakdown, "efficiency": self.efficiency}

    def _describe(self, solution: Solution, rows: Ints, n: int) -> None:
        super()._describe(solution, rows, n)
        self.weights_ = np.zeros(n)
        self.weights_[rows] = solution.reweighted.weights
