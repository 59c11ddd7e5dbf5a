"""Concentration steps through a model's own `fit`."""

from collections.abc import Callable

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.data.rows import as_rows
from robustopt.errors import DataError

#: A step must gain this share of the objective to count as progress.
_PROGRESS = 1e-12


def improves(criterion: Criterion, new: Fit, old: Fit) -> bool:
    """Whether `new` is better than `old` by more than rounding."""
    return bool(criterion.gap(old.objective, new.objective) > _PROGRESS)


def concentrate(
    criterion: Criterion, fit: Fit, stopped: Callable[[], bool] = bool, steps: int = 200
) -> Fit:
    """Refit the h nearest rows while that gains, from a fit of any size."""
    for _ in range(steps):
        whole = len(fit.subset) == criterion.h and np.isin(criterion.forced, fit.subset).all()
        if whole and (criterion.lowest(fit) or stopped()):
            break
        rows = smallest(criterion.distances(fit), criterion.h)
        if whole and np.array_equal(rows, fit.subset):
            break
        new = criterion.fit(rows)
        if whole and not improves(criterion, new, fit):
            break
        fit = new
    return fit


def start_fit(criterion: Criterion, start: object) -> Fit:
    """The fit of a user's start. Rows that must be kept replace its worst ones."""
    rows = as_rows(start, criterion.n)
    if len(rows) != criterion.h:
        raise DataError(f"start has {len(rows)} rows: it must list h={criterion.h} row positions")
    fit = criterion.fit(rows)
    if np.isin(criterion.forced, rows).all():
        return fit
    rows = np.union1d(rows, criterion.forced)
    return criterion.fit(rows[smallest(criterion.distances(fit)[rows], criterion.h)])
