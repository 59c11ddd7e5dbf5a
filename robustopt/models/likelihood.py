"""Likelihood displacement as a global diagnostic (Critchley et al.)."""

from typing import Any, Literal

import numpy as np

from robustopt.data.design import read, read_regression
from robustopt.data.from_formula import FromFormula
from robustopt.data.rows import as_rows, as_weights, choose_h, indicator
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.models._families import (
    Exponential,
    Family,
    Likelihood,
    LinearRegression,
    NormalMean,
    UserLikelihood,
)
from robustopt.models.base import Fit, Model

__all__ = ["Family", "LikelihoodDisplacement"]


class LikelihoodDisplacement(Model, FromFormula):
    """Maximise 2 (l(estimate from all rows) - l(estimate from the subset)), with l over all rows.

    Args:
        family: "exponential" (the mean of one positive column), "normal" (the mean, with unit
            covariance), "regression" (least squares, with unit variance), or a `Family`. The
            default is "regression" if y is given, and otherwise "normal".
        h: The rows to keep, n - n // 2 by default. `coverage` gives it as a fraction of n.
        intercept: Whether the "regression" family has one.

    `two_stage` then tells the influential rows from the other deleted ones.
    """

    sense = "max"
    _family = "deletion"

    def __init__(
        self,
        X: Any,
        y: Any = None,
        family: Literal["exponential", "normal", "regression"] | Family | None = None,
        *,
        h: int | None = None,
        coverage: float | None = None,
        intercept: bool = True,
    ) -> None:
        regression = y is not None and family in (None, "regression")
        table = read_regression(X, y, intercept) if regression else read(X, y)
        self._data, self._has_response = table.values, y is not None
        self._take_names(table)
        self.response = table.response
        self.family = ("normal" if y is None else "regression") if family is None else family
        self.intercept = bool(intercept) and self.family == "regression"
        self.n = n = self._data.shape[1]
        self._likelihood = likelihood = self._choose_likelihood()
        self.p, self.gravitational = likelihood.p, likelihood.gravitational
        least, what = likelihood.least, f"{self.p} parameters"
        self.h = choose_h(n, h, coverage, default=n - n // 2, least=least, what=what, warn=False)

    def _choose_likelihood(self) -> Likelihood:
        family = self.family
        if isinstance(family, Family):
            return UserLikelihood(family, (self.X, self.y) if self._has_response else (self.X,))
        if family not in ("exponential", "normal", "regression"):
            raise ValueError(
                f"family={family!r} must be 'exponential', 'normal', 'regression' or a Family"
            )
        if family == "regression":
            if not self._has_response:
                raise DataError("family='regression' needs a response y")
            return LinearRegression(self._data, self.columns, self.intercept)
        if self._has_response:
            raise DataError(f"family={family!r} takes no response: leave y out")
        return NormalMean(self._data) if family == "normal" else Exponential(self._data)

    @property
    def X(self) -> Floats:
        """The data without the response, read-only, one row per case."""
        return self._data[: len(self._data) - self._has_response].T

    @property
    def y(self) -> Floats | None:
        """The response, read-only, if there is one."""
        return self._data[-1] if self._has_response else None

    def fit(self, rows: Ints) -> Fit:
        rows, likelihood = as_rows(rows, self.n), self._likelihood
        theta = likelihood.estimate(indicator(rows, self.n))
        return Fit(likelihood.displacement(theta), rows, **likelihood.fields(theta))

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The displacement when weights multiply the rows' log-likelihoods, and its gradient."""
        weights = as_weights(weights, self.n)
        theta = self._likelihood.estimate(weights)
        return self._likelihood.displacement(theta), self._likelihood.gradient(theta, weights)

    def _relaxation(self) -> tuple[Any, float] | None:
        """A compiled target for `relax`, and the factor that takes its value to the objective."""
        return None if self._redefined() else self._likelihood.target()

    def _direct(self) -> Fit | None:
        if self._redefined():
            return None
        # The displacement of one mean rises on both sides of the full mean: an end is best.
        if not isinstance(self._likelihood, NormalMean | Exponential) or self.p > 1:
            return None
        order = np.argsort(self._data[0], kind="stable")
        ends = self.fit(order[: self.h]), self.fit(order[-self.h :])
        return max(ends, key=lambda fit: fit.objective)

    def _add_back(self, kept: Ints, deleted: Ints) -> Floats:
        """How far each deleted row alone displaces the likelihood of the kept ones."""
        return self._likelihood.add_back(indicator(kept, self.n), deleted)
