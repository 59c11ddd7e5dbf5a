"""An answer from elsewhere, scored as it is."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.data.rows import as_rows
from robustopt.errors import DataError
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.run import Run


@dataclass(frozen=True, kw_only=True, eq=False)
class Given(Backend):
    """Scores another package's answer, with no search. Proves nothing, unless it is an exact fit.

    Args:
        subset: The positions, from 0, of exactly h rows. They are fitted, and none is traded.
        coef: Instead, a regression's slopes. That fit is scored on its h nearest rows, with no
            refit.
        intercept: Its intercept, if the model has one.
    """

    name = "given"

    subset: Any = None
    coef: Any = None
    intercept: float | None = None

    def __post_init__(self) -> None:
        if (self.subset is None) == (self.coef is None and self.intercept is None):
            raise ValueError("Given takes either subset=, or coef= with any intercept=")

    def refusal(self, model: Model) -> str | None:
        criterion = criterion_of(model)
        if self.subset is not None:
            return criterion.not_a_subset
        if not criterion.redefined and criterion.has_no_program:
            return "coefficients alone leave the absorbed effects open: give subset="
        if criterion.redefined or not (criterion.compiled and criterion.design.has_response):
            return criterion.redefined or "only a built-in regression is scored at coefficients"
        return None

    def solve(self, model: Model, run: Run) -> Outcome:
        criterion = criterion_of(model)
        fit = self._at_coefficients(criterion) if self.subset is None else self._of_rows(criterion)
        return Outcome(fit, as_given=True)

    def _of_rows(self, criterion: Criterion) -> Fit:
        rows = as_rows(self.subset, criterion.n)
        if len(rows) != criterion.h:
            raise DataError(f"subset has {len(rows)} rows, but the model keeps h={criterion.h}")
        for row in np.setdiff1d(criterion.forced, rows).tolist():
            raise DataError(f"subset leaves out row {row}, which the model's keep= forces")
        return criterion.fit(rows)

    def _at_coefficients(self, criterion: Criterion) -> Fit:
        design = criterion.design
        coef = np.array([] if self.coef is None else self.coef, float).reshape(-1)
        if len(coef) != (slopes := len(design.values) - 1):
            raise DataError(
                f"coef has {len(coef)} values for {slopes} slopes: give the intercept apart"
            )
        if self.intercept is None if design.intercept else bool(self.intercept):
            advice = "an intercept: pass" if design.intercept else "no intercept: leave out"
            raise DataError(f"the model has {advice} intercept=")
        fit = Fit(math.nan, np.arange(criterion.h), coef, float(self.intercept or 0.0))
        if not np.isfinite(np.append(coef, self.intercept or 0.0)).all():
            raise DataError("coef and intercept must be finite")
        if not criterion.allows(fit):
            raise DataError("coef is outside the model's bounds, so it has no objective")
        return Fit(math.nan, smallest(criterion.distances(fit), criterion.h), coef, fit.intercept)
