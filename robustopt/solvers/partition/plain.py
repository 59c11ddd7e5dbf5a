"""Searches for a clustering with a criterion of its own, through its `fit_labels` alone."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from robustopt.kernels.jit import Ints
from robustopt.models.base import Fit
from robustopt.models.capabilities import Partitioned
from robustopt.models.steps import improves
from robustopt.solvers.base import Outcome
from robustopt.solvers.run import Run

_RANDOM_STARTS = 3


def _fit(model: Partitioned, labels: Ints) -> Fit:
    fit: Fit = model.fit_labels(labels)
    if math.isnan(fit.objective):
        raise RuntimeError(f"the fit of labels {labels.tolist()} has no objective (NaN)")
    return fit


def _splits(rows: tuple[int, ...], g: int, h_min: int) -> Iterator[list[tuple[int, ...]]]:
    """Every way to split the rows into g clusters, in the order of their first rows."""
    if g == 1:
        yield [rows]
        return
    for size in range(h_min, len(rows) - (g - 1) * h_min + 1):
        for others in itertools.combinations(rows[1:], size - 1):
            rest = tuple(sorted(set(rows[1:]) - set(others)))
            yield from ([(rows[0], *others), *tail] for tail in _splits(rest, g - 1, h_min))


def _partitions(model: Partitioned) -> Iterator[Ints]:
    for rows in itertools.combinations(range(model.n), model.h):
        for clusters in _splits(rows, model.g, model.h_min):
            labels = np.full(model.n, -1)
            for c, members in enumerate(clusters):
                labels[list(members)] = c
            yield labels


def fit_each(model: Partitioned, run: Run) -> Outcome:
    """Fit every partition."""
    sign, floor, visited, best = model.sign, math.inf, 0, None
    for labels in _partitions(model):
        if best is not None and run.stopped():
            return Outcome(best, None, {"partitions": visited})
        fit, visited = _fit(model, labels), visited + 1
        floor = min(floor, sign * (fit.objective if fit.bound is None else fit.bound))
        if best is None or sign * fit.objective < sign * best.objective:
            best = fit
        run.report(best.objective)
    assert best is not None
    return Outcome(best, sign * floor, {"partitions": visited})


def _neighbours(model: Partitioned, labels: Ints, row: int) -> Iterator[Ints]:
    """The row moved to each other cluster, or exchanged where the sizes forbid a move."""
    own = labels[row]
    if own >= 0 and np.count_nonzero(labels == own) > model.h_min:
        for c in set(range(model.g)) - {own}:
            yield np.where(np.arange(model.n) == row, c, labels)
        return
    for other in np.flatnonzero(labels != own).tolist():
        swapped = labels.copy()
        swapped[[row, other]] = labels[[other, row]]
        yield swapped


def _descend(model: Partitioned, labels: Ints, run: Run) -> Fit:
    fit, idle = _fit(model, labels), 0
    for row in itertools.cycle(range(model.n)):
        idle += 1
        for trial in _neighbours(model, labels, row):
            if run.stopped():
                return fit
            if improves(model, new := _fit(model, trial), fit):
                fit, labels, idle = new, trial, 0
                break
        if idle == model.n:
            break
    return fit


def descend_by_refits(
    model: Partitioned, run: Run, seeds: list[Ints], starts: int | None
) -> Outcome:
    """The best local optimum from the partitions `seeds`, and from random ones."""
    rows, rng = np.arange(model.n), run.rng(1)
    dealt = np.where(rows < model.h, rows % model.g, -1)
    fits: list[Fit] = []
    for labels in seeds + [rng.permutation(dealt) for _ in range(starts or _RANDOM_STARTS)]:
        fits.append(_descend(model, labels, run))
        best = min(fits, key=lambda fit: model.sign * fit.objective)
        run.report(best.objective)
        if run.stopped():
            break
    return Outcome(best, info={"starts": len(fits)})
