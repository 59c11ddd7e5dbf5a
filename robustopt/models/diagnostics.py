"""The global deletion diagnostics of Critchley et al."""

from typing import Any, Literal

from robustopt.criteria.dispersion import TraceRatio
from robustopt.criteria.families import (
    Exponential,
    Family,
    Likelihood,
    LinearRegression,
    NormalMean,
    UserLikelihood,
)
from robustopt.criteria.likelihood import Displacement
from robustopt.data.design import Design, read, read_regression
from robustopt.data.from_formula import FromFormula
from robustopt.data.rows import choose_h
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats
from robustopt.models.lineage import built_in, computing
from robustopt.models.registry import refuse_absorbed
from robustopt.models.standard import Estimator, WithData, attach

__all__ = ["Family", "LikelihoodDisplacement", "TraceDispersion"]


def _rows_to_keep(n: int, h: Any, coverage: Any, least: int, what: str) -> int:
    return choose_h(n, h, coverage, default=n - n // 2, least=least, what=what, warn=False)


@built_in("_add_back _centre _losses _power _spread _total")
class TraceDispersion(Estimator):
    """Minimise 100 * trace cov(subset) / trace cov(all rows), with divisors h and n.

    `h` counts rows and defaults to n - n // 2; `coverage` gives it as a fraction of n.
    `two_stage` then tells the outliers from the other deleted rows.
    """

    gravitational = True

    def __init__(self, X: Any, h: int | None = None, *, coverage: float | None = None) -> None:
        design = read(X)
        attach(self, TraceRatio(design, _rows_to_keep(design.n, h, coverage, 1, "a mean")))

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The objective under case weights that sum to h, and its gradient."""
        return computing(self).relaxed(weights)


def _likelihood(family: Any, design: Design) -> Likelihood:
    data = design.values
    if isinstance(family, Family):
        return UserLikelihood(family, (design.X, data[-1]) if design.has_response else (design.X,))
    if family not in ("exponential", "normal", "regression"):
        raise ValueError(
            f"family={family!r} must be 'exponential', 'normal', 'regression' or a Family"
        )
    if family == "regression":
        if not design.has_response:
            raise DataError("family='regression' needs a response y")
        return LinearRegression(data, design.columns, design.intercept)
    if design.has_response:
        raise DataError(f"family={family!r} takes no response: leave y out")
    return NormalMean(data) if family == "normal" else Exponential(data)


@built_in("_add_back _choose_likelihood _data")
class LikelihoodDisplacement(WithData, FromFormula):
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
        design = read_regression(X, y, intercept) if regression else read(X, y)
        refuse_absorbed(design, type(self).__name__)
        if design.offset is not None and not regression:
            raise DataError("offset() is for the family 'regression' alone")
        design = design.less_offset()
        self.response, self.intercept = design.response, design.intercept
        self.family = ("normal" if y is None else "regression") if family is None else family
        own = _likelihood(self.family, design)
        h = _rows_to_keep(design.n, h, coverage, own.least, f"{own.p} parameters")
        attach(self, Displacement(design, h, own))
        self.gravitational = own.gravitational

    @property
    def y(self) -> Floats | None:
        """The response, read-only, if there is one."""
        design = self._own_criterion.design
        return design.values[-1] if design.has_response else None

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The displacement when weights multiply the rows' log-likelihoods, and its gradient."""
        return computing(self).relaxed(weights)
