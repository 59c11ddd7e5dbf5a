"""The options of a regression, checked against its data."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.data.columns import column_name
from robustopt.data.design import Design
from robustopt.data.rows import checked_keep
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.penalties import Penalty


class Options(NamedTuple):
    """`low` and `high` bound the slopes."""

    penalty: Penalty
    low: Floats
    high: Floats
    forced: Ints

    @classmethod
    def none(cls, slopes: int) -> "Options":
        ends = np.full(slopes, np.inf)
        return cls(Penalty(), -ends, ends, np.zeros(0, np.int64))

    @property
    def bounded(self) -> Any:
        """Which slopes have a bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def __bool__(self) -> bool:
        return bool(self.penalty or self.bounded.any() or len(self.forced))


def checked(design: Design, penalty: Any, bounds: Any, keep: Any) -> Options:
    slopes, n = len(design.values) - 1, design.values.shape[1]
    if not isinstance(penalty, Penalty | None):
        raise TypeError(
            f"penalty={penalty!r} must be penalties.Ridge(alpha) or .Lasso(alpha), or their sum"
        )
    low, high = _bounds(bounds, slopes, design.columns)
    penalty = penalty if penalty and slopes else Penalty()
    return Options(penalty, low, high, checked_keep(keep, n, design.labels))


def _bounds(bounds: Any, slopes: int, columns: Any) -> tuple[Floats, Floats]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    try:
        lower, upper = (None, None) if sides is None else sides
        low, high = _side(lower, -np.inf, slopes), _side(upper, np.inf, slopes)
    except (TypeError, ValueError):
        raise DataError(
            f"bounds={bounds!r} must be (lower, upper), each a number or one for each of the "
            f"{slopes} slopes. The intercept has none; use None or inf for no bound"
        ) from None
    for j in np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf))).tolist():
        raise DataError(
            f"the bounds on the slope of {column_name(columns, j)} contradict each other: no "
            f"number lies from {low[j]:g} to {high[j]:g}"
        )
    return low, high


def _side(side: Any, absent: float, slopes: int) -> Floats:
    values = np.array(side, object)
    return np.broadcast_to(np.where(np.equal(values, None), absent, values), slopes).astype(float)  # type: ignore[call-overload]
