"""Starting subsets, and concentration steps through the model's own `fit`."""

import itertools
import math
from typing import Any

import numpy as np

from robustopt.kernels.jit import Ints
from robustopt.models.base import Fit, smallest
from robustopt.solvers.run import Run

#: A step must gain this share of the objective to count as progress.
PROGRESS = 1e-12


def random_subsets(n: int, size: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` random subsets of range(n), one to a row."""
    if size * size > n:  # drawing with replacement would mostly repeat a row
        if n <= 200:
            return np.ascontiguousarray(np.argsort(rng.random((count, n)))[:, :size])
        rows = [rng.choice(n, size, replace=False) for _ in range(count)]
        return np.array(rows, dtype=np.int64).reshape(count, size)
    draws = rng.integers(n, size=(count, size))
    while True:
        draws.sort(axis=1)
        repeats = np.flatnonzero((draws[:, 1:] == draws[:, :-1]).any(axis=1))
        if not repeats.size:
            return draws
        draws[repeats] = rng.integers(n, size=(repeats.size, size))


def draw_starts(kind: str, n: int, h: int, size: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` random h-subsets or elemental subsets, or all the latter if they are no more."""
    size = h if kind == "h-subset" else min(size, n)
    if math.comb(n, size) <= count:
        return np.array(list(itertools.combinations(range(n), size)), dtype=np.int64)
    return random_subsets(n, size, count, rng)


def improves(model: Any, new: Fit, old: Fit) -> bool:
    """Whether `new` is better than `old` by more than rounding."""
    return bool(model.gap(old.objective, new.objective) > PROGRESS)


def concentrate_fit(model: Any, fit: Fit, run: Run, steps: int = 200) -> Fit:
    """Take concentration steps from a fit of any size. The result covers h rows."""
    for _ in range(steps):
        whole = len(fit.subset) == model.h
        if whole and (fit.exact_fit is not None or run.stopped()):
            break
        rows = smallest(model.distances(fit), model.h)
        if whole and np.array_equal(rows, fit.subset):
            break
        new = model.fit(rows)
        if whole and not improves(model, new, fit):
            break
        fit = new
    return fit
