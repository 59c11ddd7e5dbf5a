"""What the built-in estimators share. `capabilities.py` says what each hook means."""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from robustopt.algebra import linear, windows
from robustopt.algebra.order import smallest
from robustopt.data.design import Table
from robustopt.data.rows import as_rows
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Fit, Model
from robustopt.models.frames import Frame, Kernels

_SAMPLE = 1500


class CompiledModel(Model):
    """A model with a non-negative criterion, its magnitude, that is 0 only for an exact fit."""

    _kernels: Kernels
    #: The criterion of each window of sorted values, which solves one dimension.
    _windows: ClassVar[Any]
    #: Whether the criterion is one that `capabilities.Linear` describes, and is then a maximum.
    _linear: ClassVar[bool] = False
    _largest: ClassVar[bool] = False
    #: The criterion's name in a certificate, if the checker knows it.
    _certified_as: ClassVar[str | None] = None
    #: The data, one variable to a row, the response last.
    _data: Floats

    def _hold(self, table: Table) -> None:
        self._data, self.n = table.values, table.values.shape[1]
        self._take_names(table)

    @property
    def _core(self) -> "CompiledModel":
        """The model whose hooks apply: this one, unless its options call for another."""
        return self

    @property
    def X(self) -> Floats:
        """The data, read-only, one row per case."""
        return self._data.T

    @property
    @abstractmethod
    def start_size(self) -> int:
        """The fewest rows that determine a fit."""

    @abstractmethod
    def distances(self, fit: Fit) -> Floats:
        """Each row's loss at the estimate."""

    @abstractmethod
    def _frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        """Standardised data for the kernels."""

    def _box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        return self._frame(anchor, scope)

    def _hidden_cluster(self) -> str | None:
        """Why no kernel's bound can be trusted, if a frame's rounding hides h rows."""
        if 2 * self.h > self.n or len(self._data) == 1:
            return None
        for line, centre in zip(self._data, linear.middle(self._data), strict=True):
            small = line[np.abs(line) < 1e-9 * abs(centre)]
            if len(small) >= self.h and np.ptp(small) > 0:
                return (
                    f"most of a column is near {centre:g}, and rounding that hides h={self.h} far "
                    "smaller values: drop the rows with such placeholders, or raise h"
                )
        return None

    def _magnitude(self, objective: float) -> float:
        return objective

    def _objective(self, magnitude: float) -> float:
        return magnitude

    def _direct(self) -> Fit | None:
        if len(self._data) > 1 or self._redefined():
            return None
        return self.fit(windows.best_window(self._data[0], self.h, type(self)._windows))

    def _box_dimension(self) -> float:
        """The dimension of the parameter tree, or infinity if there is none."""
        return np.inf if self._kernels.boxes is None else self.p

    def _obvious(self) -> Fit | None:
        """An exact fit that shows without a search."""
        return None

    def _ceiling(self) -> tuple[float, str]:
        return np.inf, ""

    def _exact_at(self, fit: Fit) -> Fit | None:
        return None

    def _seed_subsets(self) -> list[Ints]:
        """Deterministic starts, from a sample of the rows. The first is the most central."""
        rows = np.arange(0, self.n, max(1, self.n // _SAMPLE))
        sample = self._data[:, rows]
        m = len(rows)
        size = min(m, max((m + len(sample) + 1) // 2, self.start_size + 1))
        offsets = np.abs(sample - np.partition(sample, m // 2, axis=1)[:, m // 2, None])
        spread = np.partition(offsets, m // 2, axis=1)[:, m // 2]
        spread = np.where(spread > 0, spread, offsets.mean(axis=1) + 1e-300)
        offsets /= spread[:, None]
        scores = [offsets.sum(axis=0), offsets.max(axis=0), offsets[-1]]
        return [*(rows[smallest(score, size)] for score in scores), rows]

    def _adjusted(self, frame: Frame, theta: Floats) -> Floats | None:
        """A kernel's parameter with its best intercept, where the model has one."""
        return None


class TrimmedLoss(CompiledModel):
    """A model whose objective is the sum, or the largest, of the h smallest case losses."""

    def _total(self, losses: Floats) -> float:
        return float(losses.sum())

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        if self._redefined():
            return super().evaluate(fit, keep_subset=keep_subset)
        subset = as_rows(fit.subset, self.n)
        if fit.exact_fit is not None and (exact := self.fit(subset)).exact_fit is not None:
            return (keep_subset and self._exact_at(fit)) or exact
        losses = self.distances(fit)
        objective = self._total(losses[subset])
        if not keep_subset:
            nearest = smallest(losses, self.h)
            if (least := self._total(losses[nearest])) < objective * (1 - 1e-14):
                subset, objective = nearest, least
        return dataclasses.replace(fit, objective=objective, subset=subset, exact_fit=None)
