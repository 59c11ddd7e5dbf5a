"""Searches for a clustering with a criterion of its own, through its `fit_labels` alone."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from robustopt.criteria.clustering import Clustering
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import improves
from robustopt.kernels.jit import Ints
from robustopt.solvers.base import Outcome
from robustopt.solvers.run import Run

_RANDOM_STARTS = 3


def _fit(criterion: Clustering, labels: Ints) -> Fit:
    fit: Fit = criterion.fit_labels(labels)
    if math.isnan(fit.objective):
        raise RuntimeError(f"the fit of labels {labels.tolist()} has no objective (NaN)")
    return fit


def fit_each(criterion: Clustering, run: Run) -> Outcome:
    """Fit every partition."""
    sign, floor, visited, best = criterion.sign, math.inf, 0, None
    for labels in criterion.partitions():
        if best is not None and run.stopped():
            return Outcome(best, None, {"partitions": visited})
        fit, visited = _fit(criterion, labels), visited + 1
        floor = min(floor, sign * (fit.objective if fit.bound is None else fit.bound))
        if best is None or sign * fit.objective < sign * best.objective:
            best = fit
        run.report(best.objective)
    assert best is not None
    return Outcome(best, sign * floor, {"partitions": visited})


def _neighbours(criterion: Clustering, labels: Ints, row: int) -> Iterator[Ints]:
    """The row moved to each other cluster, or exchanged where the sizes forbid a move."""
    own = labels[row]
    if own >= 0 and np.count_nonzero(labels == own) > criterion.h_min:
        for c in set(range(criterion.g)) - {own}:
            yield np.where(np.arange(criterion.n) == row, c, labels)
        return
    for other in np.flatnonzero(labels != own).tolist():
        swapped = labels.copy()
        swapped[[row, other]] = labels[[other, row]]
        yield swapped


def _descend(criterion: Clustering, labels: Ints, run: Run) -> Fit:
    fit, idle = _fit(criterion, labels), 0
    for row in itertools.cycle(range(criterion.n)):
        idle += 1
        for trial in _neighbours(criterion, labels, row):
            if run.stopped():
                return fit
            if improves(criterion, new := _fit(criterion, trial), fit):
                fit, labels, idle = new, trial, 0
                break
        if idle == criterion.n:
            break
    return fit


def descend_by_refits(
    criterion: Clustering, run: Run, seeds: list[Ints], starts: int | None
) -> Outcome:
    """The best local optimum from the partitions `seeds`, and from random ones."""
    rows, rng = np.arange(criterion.n), run.rng(1)
    dealt = np.where(rows < criterion.h, rows % criterion.g, -1)
    fits: list[Fit] = []
    for labels in seeds + [rng.permutation(dealt) for _ in range(starts or _RANDOM_STARTS)]:
        fits.append(_descend(criterion, labels, run))
        best = min(fits, key=lambda fit: criterion.sign * fit.objective)
        run.report(best.objective)
        if run.stopped():
            break
    return Outcome(best, info={"starts": len(fits)})
