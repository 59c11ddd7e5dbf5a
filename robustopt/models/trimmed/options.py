"""The options of a regression, checked against its data."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.data.columns import column_name
from robustopt.data.design import Table, read
from robustopt.data.rows import checked_keep
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.penalties import Penalty


class Options(NamedTuple):
    """`low` and `high` bound the slopes. `weights` is None if all are 1."""

    penalty: Penalty
    low: Floats
    high: Floats
    weights: Floats | None
    forced: Ints
    weighted_by: Any = None  # the name of the weights

    @property
    def bounded(self) -> Any:
        """Which slopes have a bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def __bool__(self) -> bool:
        changed = self.bounded.any() or self.weights is not None or len(self.forced) > 0
        return bool(self.penalty or changed)


def checked(table: Table, penalty: Any, bounds: Any, weights: Any, keep: Any) -> Options:
    slopes, n = len(table.values) - 1, table.values.shape[1]
    if not isinstance(penalty, Penalty | None):
        raise TypeError(
            f"penalty={penalty!r} must be penalties.Ridge(alpha) or .Lasso(alpha), or their sum"
        )
    low, high = _bounds(bounds, slopes, table.columns)
    penalty = penalty if penalty and slopes else Penalty()
    values, name = _weights(weights, table)
    return Options(penalty, low, high, values, checked_keep(keep, n), name)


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


def _weights(weights: Any, table: Table) -> tuple[Floats | None, Any]:
    if weights is None:
        return None, None
    try:
        given = read(weights)
    except DataError as error:
        raise DataError(str(error).replace("X", "weights")) from None
    values, n = given.values, table.values.shape[1]
    if values.shape != (1, n):
        raise DataError(
            f"weights has the shape {values.T.shape}: give one for each of the {n} rows"
        )
    labels, own = table.labels, given.labels
    if labels is not None and own is not None and not labels.equals(own) and labels.isin(own).all():
        raise DataError(
            "weights has the index labels of X in another order: pass weights.loc[X.index]"
        )
    for i in np.flatnonzero(values[0] < 0).tolist():
        raise DataError(
            f"row {i} has the negative weight {values[0, i]:g}: weights must be at least 0"
        )
    return None if (values == 1).all() else values[0], given.columns and given.columns[0]
