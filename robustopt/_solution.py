"""The result of a solve."""

from dataclasses import dataclass, fields
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from robustopt._parts import load
from robustopt.algebra.linear import Hyperplane
from robustopt.criteria.fit import Fit
from robustopt.inference import LEVEL, check_level, frozen
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of

if TYPE_CHECKING:
    import pandas as pd

    from robustopt.inference.analysis import Analysis
    from robustopt.inference.reweighted import Reweighted


class Status(StrEnum):
    """What is proven, or why the solve ended without a proof."""

    #: The gap is closed for the problem as stated, over all parameter values.
    OPTIMAL = "optimal"
    #: Time ran out. `bound`, if there is one, still holds.
    TIME_LIMIT = "time_limit"
    #: Ctrl-C. `bound`, if there is one, still holds.
    INTERRUPTED = "interrupted"
    #: The backend finished without closing the gap.
    HEURISTIC = "heuristic"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """An estimate, its objective, and what is proven about it. Rows count from 0.

    The fields hold the raw optimum. Everything else is computed on first use, and raises
    UnsupportedError for a model that does not define it.
    """

    model: Model
    status: Status
    objective: float
    bound: float | None
    gap: float | None
    subset: Ints
    labels: Ints | None
    coef: Floats | None
    intercept: float | None
    location: Floats | None
    scatter: Floats | None
    params: Any
    exact_fit: Hyperplane | None
    backend: str
    seconds: float
    info: dict[str, Any]
    _effects: tuple[Floats, ...] | None = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    @cached_property
    def analysis(self) -> "Analysis":
        """For the package's own use: what the members below are computed by."""
        shared = {field.name for field in fields(Fit)} & {field.name for field in fields(self)}
        estimate = {name: getattr(self, name) for name in shared - {"bound"}}
        fit = Fit(**estimate)
        criterion = criterion_of(self.model)
        if criterion.shortcut and criterion.shortcut.analyses and fit.exact_fit is None:
            criterion = criterion.shortcut.twin
        return load("inference", criterion.analysis_of(fit))(self.model, fit)

    @property
    def effects(self) -> "dict[Any, pd.Series] | None":
        """For each absorbed factor, the raw fit's effects by level."""
        absorbed = self._effects and criterion_of(self.model).design.absorbed
        return absorbed.as_series(self._effects or ()) if absorbed else None

    @cached_property
    def outliers(self) -> NDArray[np.bool_]:
        """A mask of the rows flagged at the 2.5% level. In an exact fit, the rows off it."""
        return frozen(self.outliers_at(LEVEL))

    def outliers_at(self, level: float) -> NDArray[np.bool_]:
        """A mask of the outliers. About the share `level` of clean Gaussian rows is flagged."""
        return self.analysis.outliers(check_level(level))

    @property
    def reweighted(self) -> "Reweighted":
        """The efficient fit to the rows that are not outliers, with standard errors."""
        return self.analysis.reweighted

    @property
    def scale(self) -> float:
        """The robust standard deviation of the reweighted fit, unbiased for Gaussian data."""
        return self.analysis.scale

    @property
    def raw_scale(self) -> float:
        """The same from the h kept rows alone, with consistency and small-sample corrections."""
        return self.analysis.raw_scale

    @property
    def residuals(self) -> Floats:
        """y less the raw fit."""
        return self.analysis.residuals

    @property
    def standardized_residuals(self) -> Floats:
        """Residuals from the reweighted fit over their standard errors. They decide `outliers`."""
        return self.analysis.standardized_residuals

    @property
    def robust_distances(self) -> Floats:
        """Distances from the reweighted fit. For a regression, the predictors' MCD distances."""
        return frozen(self.analysis.distances.values)

    @property
    def kinds(self) -> NDArray[np.str_]:
        """For each row: "regular", "vertical outlier", "good leverage" or "bad leverage"."""
        return self.analysis.kinds(LEVEL)

    @property
    def breakdown(self) -> float:
        """The least share of bad rows that can carry the estimate off, in general position."""
        return self.analysis.breakdown

    def predict(self, X: Any, *, absorb: Any = None) -> NDArray[Any]:
        """The raw fit's response for new rows, or their clusters. See also `reweighted.predict`.

        `absorb` has the rows' levels in any absorbed factors, unless X has them.
        """
        return self.analysis.predict(X) if absorb is None else self.analysis.predict_at(X, absorb)

    def to_frame(self, level: float = LEVEL) -> "pd.DataFrame":
        """What is known of each row, under the data's own index."""
        import pandas as pd

        from robustopt.inference import report

        return pd.DataFrame(report.per_row(self, check_level(level)), index=self.model.index)

    def summary(self, level: float = LEVEL) -> str:
        """A report to print. It names rows by the data's index, if there is one."""
        from robustopt.inference import report

        return report.as_text(report.blocks(self, check_level(level), leverage=True))

    def _repr_html_(self) -> str:
        from robustopt.inference import report

        return report.as_html(report.blocks(self))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        parts = [repr(self.model), f"status={self.status.value!r}"]
        for name in ("objective", "bound", "gap", "intercept"):
            if (value := getattr(self, name)) is not None:
                parts.append(f"{name}={value:.{2 if name == 'gap' else 8}g}")
        for name in ("coef", "location"):
            if (value := getattr(self, name)) is not None:
                text = np.array2string(value, 10**6, 6, separator=", ", threshold=12)
                parts.append(f"{name}={text}")
        if self.exact_fit is not None:
            parts.append(f"exact_fit={self.exact_fit!r}")
        parts += [f"backend={self.backend!r}", f"seconds={self.seconds:.3g}"]
        return f"Solution({', '.join(parts)})"
