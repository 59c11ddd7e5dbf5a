"""What the analyses of all models share: the reweighting loop, and flags from its result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustopt.errors import DataError, UnsupportedError
from robustopt.inference import LEVEL, frozen
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Fit, smallest
from robustopt.models.capabilities import capability
from robustopt.models.data import read

Mask = NDArray[np.bool_]

#: The most refits. A bounded number of them keeps the breakdown value of the raw estimate.
_REFITS = 12
#: The degrees of freedom of a scale that is taken as known.
KNOWN = 1e8
_ESTIMATORS = "a built-in model of regression, location or scatter"
_REGRESSIONS = "LTS, LTA, LMS or TrimmedRegression"


def new_rows(X: Any, width: int, columns: tuple[Any, ...] | None) -> Floats:
    """Checked rows for a prediction. A DataFrame's columns are matched by name."""
    if columns is not None and hasattr(X, "iloc") and X.ndim == 2:
        if missing := [name for name in columns if name not in X.columns]:
            raise DataError(
                f"X has no column {missing[0]!r}: the model was built on {list(columns)}. "
                "Pass X.to_numpy() to match columns by position"
            )
        X = X if tuple(X.columns) == columns else X[list(columns)]
    values = np.empty((0, len(X))) if width == 0 else read(X).values
    if len(values) != width:
        hint = ": write one row as [[...]]" if np.ndim(X) == 1 else ""
        raise DataError(f"X has {len(values)} columns, but the model has {width}{hint}")
    return values.T


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reweighted:
    """The classical fit to `subset`, the rows that are not outliers, corrected for their loss.

    `stderr` holds the standard errors of `coef`, or of `location`. Where one has no meaning it is
    NaN, and `note` says why.
    """

    subset: Ints
    scale: float
    coef: Floats | None = None
    intercept: float | None = None
    location: Floats | None = None
    scatter: Floats | None = None
    stderr: Floats
    intercept_stderr: float | None = None
    note: str | None = None
    _columns: tuple[Any, ...] | None = None
    _mean_response: Callable[[Floats], Floats] | None = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def predict(self, X: Any) -> Floats:
        """The fitted response for new rows."""
        if self.coef is None:
            raise UnsupportedError("predict needs a regression, and this fit has no coefficients")
        eta = new_rows(X, len(self.coef), self._columns) @ self.coef + (self.intercept or 0.0)
        return eta if self._mean_response is None else self._mean_response(eta)

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=12, linewidth=10**6):
            parts = [
                f"{field.name}={np.asarray(value)}"
                for field in fields(self)
                if field.name not in ("subset", "scatter", "_columns", "_mean_response")
                and (value := getattr(self, field.name)) is not None
            ]
        return f"Reweighted({len(self.subset)} rows, {', '.join(parts)})"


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

    def __init__(self, model: Any, estimate: Fit) -> None:
        self.model, self.known, self.estimate = model, capability(model), estimate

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
        coef, intercept = self.estimate.coef, self.estimate.intercept
        if coef is None:
            self.refuse("predict", "coefficients or clusters")
        return new_rows(X, len(coef), self.model.columns) @ coef + (intercept or 0.0)

    def criterion(self) -> list[str]:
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

    @abstractmethod
    def _first_scores(self) -> Scores:
        """Each row's score at the raw estimate, which is not an exact fit."""

    @abstractmethod
    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        """The classical fit to these rows, and the scores of all rows at it."""

    @cached_property
    def _final(self) -> tuple[Reweighted, Scores]:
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
        rows = np.flatnonzero(~scores.beyond(LEVEL))
        least = min(self.model.h, (self.model.n + self.model.start_size + 1) // 2)
        return rows if len(rows) >= least else smallest(np.abs(scores.values), least)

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
        return min(n - h + 1, h - self.model.start_size + 1) / n

    def remarks(self) -> list[str]:
        return [f"Robust scale {self.scale:.6g}. Breakdown value {100 * self.breakdown:.3g}%."]

    def per_row(self, level: float) -> dict[str, Any]:
        return {"robust_distance": self.scores.values, "outlier": self.outliers(level)}
