"""Concentration steps through a model's own `fit`."""

from collections.abc import Callable

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.data.rows import as_rows
from robustopt.errors import DataError
from robustopt.models.base import Fit
from robustopt.models.capabilities import Plain

#: A step must gain this share of the objective to count as progress.
_PROGRESS = 1e-12


def improves(model: Plain, new: Fit, old: Fit) -> bool:
    """Whether `new` is better than `old` by more than rounding."""
    return bool(model.gap(old.objective, new.objective) > _PROGRESS)


def concentrate(
    model: Plain, fit: Fit, stopped: Callable[[], bool] = bool, steps: int = 200
) -> Fit:
    """Refit the h nearest rows while that gains, from a fit of any size."""
    for _ in range(steps):
        whole = len(fit.subset) == model.h and np.isin(model.forced, fit.subset).all()
        if whole and (model.lowest(fit) or stopped()):
            break
        rows = smallest(model.distances(fit), model.h)
        if whole and np.array_equal(rows, fit.subset):
            break
        new = model.fit(rows)
        if whole and not improves(model, new, fit):
            break
        fit = new
    return fit


def start_fit(model: Plain, start: object) -> Fit:
    """The fit of a user's start. Rows that must be kept replace its worst ones."""
    rows = as_rows(start, model.n)
    if len(rows) != model.h:
        raise DataError(f"start has {len(rows)} rows: it must list h={model.h} row positions")
    fit = model.fit(rows)
    if np.isin(model.forced, rows).all():
        return fit
    rows = np.union1d(rows, model.forced)
    return model.fit(rows[smallest(model.distances(fit)[rows], model.h)])
