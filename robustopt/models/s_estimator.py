"""The S-estimator of regression (Rousseeuw and Yohai, 1984)."""

import numbers
from typing import Any

from robustopt.criteria.base import Criterion
from robustopt.criteria.s_estimator import BisquareScale
from robustopt.data.collinear import check_regression
from robustopt.data.design import Design
from robustopt.errors import DataError
from robustopt.models.lineage import built_in
from robustopt.models.regression import Regression, regression_design
from robustopt.models.standard import attach

_LEAST_BREAKDOWN = 1e-6


def _share(name: str, value: Any, allowed: str, low: float, high: float) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and low <= float(value) <= high
    ):
        raise ValueError(f"{name}={value!r} must be a fraction {allowed}")
    return float(value)


def _criterion(design: Design, breakdown: float) -> Criterion:
    if not (design.absorbed or design.factors):
        return BisquareScale(design, breakdown)
    from robustopt.criteria.levels.scale import ScaleWithin
    from robustopt.criteria.levels.shortcut import shortcut

    if design.absorbed:
        return ScaleWithin(design, breakdown)
    criterion = BisquareScale(design, breakdown)
    criterion.shortcut = shortcut(design, lambda own: ScaleWithin(own, breakdown))
    return criterion


@built_in("_at _descended _descended_from _exact _stepped")
class S(Regression):
    """Minimise a robust scale of the residuals. `reweighted` is the MM fit that starts from it.

    The scale is the least s for which the bisquares rho(r / s) sum to at most breakdown * (n - p).
    Every row counts, so there is no choice of rows. `h` is the fewest that can have any weight,
    and `subset` holds the h rows nearest to the fit.

    Args:
        breakdown: The share of bad rows that the fit withstands, at most 0.5.
        efficiency: That of the MM fit for Gaussian errors, beside least squares.
        absorb: A label for each row, or a column of them for each factor. A level has an effect.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        breakdown: float = 0.5,
        efficiency: float = 0.95,
        intercept: bool = True,
        absorb: Any = None,
    ) -> None:
        self.breakdown = _share("breakdown", breakdown, "from 1e-6 to 0.5", _LEAST_BREAKDOWN, 0.5)
        self.efficiency = _share("efficiency", efficiency, "from 0.3 to 0.9999", 0.3, 0.9999)
        design = regression_design(self, X, y, intercept, absorb)
        if (n := design.n) <= (p := design.coefficients):
            raise DataError(f"{p} coefficients need more than {n} rows: drop columns")
        check_regression(design)
        attach(self, _criterion(design, self.breakdown))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, p={self.p}, breakdown={self.breakdown:g})"
