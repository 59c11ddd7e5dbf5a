"""What the analyses of all models share: the reweighting loop, and flags from its result."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustopt.algebra.order import smallest
from robustopt.criteria.fit import Fit
from robustopt.data.design import new_cases
from robustopt.errors import UnsupportedError
from robustopt.inference import LEVEL
from robustopt.inference.covariance import KNOWN
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.lineage import criterion_of

Mask = NDArray[np.bool_]

#: The most refits. A bounded number of them keeps the breakdown value of the raw estimate.
_REFITS = 12
_ESTIMATORS = "a built-in model of regression, location or scatter"
_REGRESSIONS = "a built-in regression, such as LTS"


class Scores(NamedTuple):
    """How outlying each row is. A clean row's square is about `unit` times an F variable.

    In an exact fit, the rows off it have infinite scores and no others are outliers.
    """

    values: Floats
    freedom: tuple[float, float] = (1.0, KNOWN)
    unit: float = 1.0
    exact: bool = False

    def cutoff(self, level: float) -> float:
        if self.exact:
            return float(np.finfo(float).max)
        first, second = self.freedom
        tail = max(special.betaincinv(second / 2, first / 2, level), 1e-300)
        return float(np.sqrt(self.unit * second * (1 - tail) / (first * tail)))

    def beyond(self, level: float) -> Mask:
        return np.abs(self.values) > self.cutoff(level)


class Analysis:
    """The lazily computed members of a solution. This class, for any model, refuses them all."""

    #: For reports and plots: whether it has outlier flags, a reweighted fit, fitted responses, the
    #: kinds of row that robust distances of the predictors give, and a reweighted covariance.
    has_flags = has_reweighted = has_response = has_leverage = has_covariance = False
    #: What a report says of the rows of an exact fit, or None to give their hyperplane.
    exact_rows: str | None = "fit exactly"

    def __init__(self, model: Any, estimate: Fit) -> None:
        self.model, self.criterion, self.estimate = model, criterion_of(model), estimate

    def refuse(self, member: str, needs: str) -> NoReturn:
        raise UnsupportedError(
            f"{member} is not defined for {type(self.model).__name__}: it needs {needs}. "
            "`subset` holds the rows that were kept, and `to_frame()` what is known of each row"
        )

    def outliers(self, level: float) -> Mask:
        return self.scores.beyond(level)

    @property
    def scores(self) -> Scores:
        self.refuse("outliers", "the distribution of a clean row's loss")

    @property
    def reweighted(self) -> Reweighted:
        self.refuse("reweighted", _ESTIMATORS)

    @property
    def scale(self) -> float:
        self.refuse("scale", _ESTIMATORS)

    @property
    def raw_scale(self) -> float:
        self.refuse("raw_scale", _ESTIMATORS)

    @property
    def distances(self) -> Scores:
        self.refuse("robust_distances", "a built-in model of regression, scatter or clusters")

    @property
    def standardized_residuals(self) -> Floats:
        self.refuse("standardized_residuals", _REGRESSIONS)

    @property
    def residuals(self) -> Floats:
        self.refuse("residuals", _REGRESSIONS)

    def kinds(self, level: float) -> NDArray[np.str_]:
        self.refuse("kinds", _REGRESSIONS)

    @property
    def breakdown(self) -> float:
        self.refuse("breakdown", _ESTIMATORS)

    def predict(self, X: Any) -> Any:
        return self.predict_at(X, None)

    def predict_at(self, X: Any, absorb: Any) -> Floats:
        fit = self.estimate
        if fit.coef is None:
            self.refuse("predict", "coefficients or clusters")
        cases = new_cases(X, self.criterion.encoding(len(fit.coef)), absorb)
        return self._mean(cases.linear(fit.coef, fit.intercept, fit._effects))

    def _mean(self, eta: Floats) -> Floats:
        return eta

    def response(self, rows: Floats) -> Floats:
        """The raw fit at rows that are encoded already."""
        return self._mean(rows @ np.asarray(self.estimate.coef) + (self.estimate.intercept or 0.0))

    @property
    def has_line(self) -> bool:
        """Whether the fit is a curve in one predictor."""
        if not self.has_response or self.model.X.shape[1] != 1:
            return False
        design = self.criterion.design
        return not design.absorbed and (design.offset is None or design.offset_is_subtracted)

    def untrimmed(self, X: Floats) -> tuple[str, Floats]:
        """For a plot: the name of the fit to all rows, and its response."""
        self.refuse("fitted_line", _REGRESSIONS)

    def other_lines(self, X: Floats) -> dict[str, Floats]:
        """For a plot: further fits' responses, by name."""
        return {}

    def distance_columns(self) -> Floats:
        """The columns in which `distances` has classical ones to compare with."""
        return np.empty((0, 0))

    def advice(self) -> str:
        """For a regression's report: which fit to use."""
        return ""

    def errors(self, final: Reweighted) -> list[str]:
        """For a regression's report: which standard errors it has, and any doubt about them."""
        return []

    def refit_columns(self) -> dict[str, Floats]:
        """The last columns of `to_frame`."""
        return {}

    def heading(self) -> str:
        """The first sentence of a report."""
        return f"{type(self.model).__name__} keeps h = {self.model.h} of {self.model.n} rows."

    def settings(self) -> list[str]:
        """For a report: what the model's name does not say of its objective."""
        return []

    def remarks(self) -> list[str]:
        """The last lines of a report."""
        return []

    def per_row(self, level: float) -> dict[str, Any]:
        """The columns of `to_frame`, after `trimmed`."""
        if not hasattr(self.model, "distances"):
            return {}
        return {"loss": self.model.distances(self.model.fit(self.estimate.subset))}


class Reweighting(Analysis, ABC):
    """Refit the rows that are not outlying, and flag again, until the flags stay as they are."""

    has_flags = has_reweighted = True

    @abstractmethod
    def _first_scores(self) -> Scores:
        """Each row's score at the raw estimate, which is not an exact fit."""

    @abstractmethod
    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        """The classical fit to these rows, and the scores of all rows at it."""

    @cached_property
    def _final(self) -> tuple[Reweighted, Scores]:
        return self._reweight()

    def _reweight(self) -> tuple[Reweighted, Scores]:
        if self.estimate.exact_fit is not None:
            return self._on_exact_fit(np.array(self.estimate.exact_fit.rows))
        rows = self._kept(self._first_scores())
        for _ in range(_REFITS):
            fit, scores = self._refit(rows)
            rows = self._kept(scores)
            if np.array_equal(rows, fit.subset):
                break
        return fit, scores

    def _on_exact_fit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        return self._refit(rows)

    def _kept(self, scores: Scores) -> Ints:
        inside = ~scores.beyond(LEVEL)
        inside[self.criterion.forced] = True
        rows = np.flatnonzero(inside)
        return rows if len(rows) >= self.least else smallest(np.abs(scores.values), self.least)

    @property
    def least(self) -> int:
        """The fewest rows in a refit."""
        return min(self.model.h, (self.model.n + self.model.start_size + 1) // 2)

    @property
    def scores(self) -> Scores:
        return self._final[1]

    @property
    def reweighted(self) -> Reweighted:
        return self._final[0]

    @property
    def scale(self) -> float:
        return self.reweighted.scale

    @property
    def distances(self) -> Scores:
        return self.scores

    @property
    def breakdown(self) -> float:
        # Outliers win by entering every subset, or by filling one with start_size - 1 good rows.
        n, h = self.model.n, self.model.h
        if len(self.criterion.forced):  # one bad row is enough, if it is a forced one
            return 1 / n
        return min(n - h + 1, h - self.model.start_size + 1) / n

    @property
    def _r_squared_name(self) -> str:
        if self.criterion.design.absorbed:
            return "robust R-squared within levels"
        return "robust R-squared" + ", uncentred for want of an intercept," * (
            not self.model.intercept
        )

    def advice(self) -> str:
        final = self.reweighted
        r_squared = final.r_squared
        share = (
            "" if r_squared is None else f", where its {self._r_squared_name} is {r_squared:.4g}"
        )
        return (
            f"Report the reweighted fit. It uses {len(final.subset):,} rows{share}. The raw fit is "
            f"that of the {self.model.h:,} kept rows, and serves to find the outliers."
        )

    def remarks(self) -> list[str]:
        return [f"Robust scale {self.scale:.6g}. Breakdown value {100 * self.breakdown:.3g}%."]

    def per_row(self, level: float) -> dict[str, Any]:
        return {"robust_distance": self.scores.values, "outlier": self.outliers(level)}
