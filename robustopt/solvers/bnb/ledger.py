"""The incumbent and the bound of one solve, which all its searches share."""

import dataclasses
import math
from typing import Any

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate
from robustopt.kernels.jit import Ints
from robustopt.solvers.base import Outcome
from robustopt.solvers.run import Run

#: The first seconds between entries of the history. It is thinned to half once it is this long.
_INTERVAL = 0.02
_HISTORY = 400


def in_order(fit: Fit) -> Fit:
    """A user's model may give its rows as any list."""
    rows = fit.subset
    if isinstance(rows, np.ndarray) and rows.dtype == np.int64 and (rows[1:] > rows[:-1]).all():
        return fit
    return dataclasses.replace(fit, subset=np.sort(np.asarray(rows, np.int64)))


class Ledger:
    """`proven` is a magnitude under which no subset lies. Whatever proves more raises it."""

    def __init__(self, criterion: Criterion, run: Run, incumbent: Fit) -> None:
        self.criterion, self.run, self.best = criterion, run, in_order(incumbent)
        self.proven = criterion.floor
        # Half of a small gap is kept in hand for the rounding in the reported estimate.
        self.slack = max(run.gap / 2, run.gap - 1e-6)
        self.visited = self.subproblems = self.most_open = 0
        self.history: list[dict[str, Any]] = []
        self._interval = _INTERVAL
        self.record(self.proven)

    @property
    def magnitude(self) -> float:
        return self.criterion.magnitude(self.best.objective)

    @property
    def lowest(self) -> bool:
        """Whether nothing can be under the incumbent."""
        return self.criterion.lowest(self.best)

    @property
    def closed(self) -> bool:
        """Whether the bound is within the gap that was asked for."""
        bound = self.criterion.objective(min(self.proven, self.magnitude))
        return self.lowest or self.criterion.gap(self.best.objective, bound) <= self.run.gap

    @property
    def due(self) -> bool:
        """Whether it is time for the next entry of the history."""
        return bool(self.run.elapsed() >= self.history[-1]["seconds"] + self._interval)

    def cutoff(self) -> float:
        """The bound at which a node may close."""
        criterion, magnitude = self.criterion, self.magnitude
        if math.isinf(magnitude):
            return magnitude
        step = self.slack * abs(magnitude)
        while (
            criterion.gap(self.best.objective, criterion.objective(magnitude - step)) > self.run.gap
        ):
            step /= 4  # a model with its own measure of the gap
        return magnitude - step

    def refit(self, rows: Ints) -> tuple[Fit, float]:
        """The fit of a subset that a tree could not close, and the magnitude that closes it."""
        fit = in_order(self.criterion.fit(rows))
        if math.isnan(fit.objective):
            raise RuntimeError(f"the fit of rows {fit.subset.tolist()} has no objective (NaN)")
        self.run.met(fit.objective, fit.subset)
        return fit, self.criterion.magnitude(fit.objective if fit.bound is None else fit.bound)

    def offer(self, fit: Fit) -> None:
        if self.criterion.magnitude(fit.objective) < self.magnitude:
            self.best = fit
            if self.criterion.has_distances:
                self.best = concentrate(self.criterion, fit, self.run.stopped)

    def record(self, proven: float) -> None:
        """Take in a bound on the whole problem, and note the state."""
        self.proven = max(self.proven, proven)
        objective = self.best.objective
        bound = self.criterion.objective(min(self.proven, self.magnitude))
        self.run.report(objective, bound, self.visited)
        if len(self.history) >= _HISTORY:
            self.history, self._interval = self.history[::2], 2 * self._interval
        entry = {"objective": objective, "bound": bound, "nodes": self.visited}
        self.history.append({"seconds": self.run.elapsed(), **entry})

    def outcome(self) -> Outcome:
        self.record(self.proven)
        info = {"nodes": self.visited, "subproblems": self.subproblems, "most_open": self.most_open}
        return Outcome(self.best, self.history[-1]["bound"], {**info, "history": self.history})
