"""A criterion with kernels."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from robustopt.algebra import linear, windows
from robustopt.algebra.order import smallest
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame, Kernels
from robustopt.data.rows import as_rows
from robustopt.kernels.jit import Floats, Ints

_SAMPLE = 1500


class Compiled(Criterion):
    """Its magnitude is what the kernels compute. It is at least 0, and 0 only for an exact fit."""

    methods: ClassVar[Mapping[str, str]] = {
        "bnb": "kernel_trees",
        "enumerate": "kernel_listing",
        "cstep": "kernel_steps",
        "fsa": "kernel_swaps",
    }
    floor = 0.0
    multiplies_columns: ClassVar[bool | None] = True
    has_distances = True
    kernels: Kernels
    #: The criterion of each window of sorted values, which solves one dimension.
    _windows: ClassVar[Any] = None

    @property
    def compiled(self) -> "Compiled":
        return self

    @abstractmethod
    def distances(self, fit: Fit) -> Floats: ...

    @abstractmethod
    def frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        """The rows `scope` (all by default), standardised on those at positions `anchor` in it.

        Kernels that factor a subset lose its ordinary rows in the rounding of a gross one. For
        their bounds, `tame` gives a relaxation in which no row is gross: see `Frame.tamed`.
        """

    def box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        """A frame for the parameter tree, whose axes suit any factors."""
        return self.frame(anchor, scope)

    @property
    def hides_rows(self) -> float | None:
        """The middle of a column in whose rounding h far smaller values vanish, if any."""
        for line, centre in (
            zip(self.data, linear.middle(self.data), strict=True) if 2 * self.h <= self.n else ()
        ):
            small = line[np.abs(line) < 1e-9 * abs(centre)]
            if len(small) >= self.h and np.ptp(small) > 0:
                return float(centre)
        return None

    def numerical_refusal(self, *, thorough: bool = True) -> str | None:
        """Why no kernel's bound can be trusted on this data. The thorough check costs more."""
        if len(self.data) == 1 or (centre := self.hides_rows) is None:
            return None
        return (
            f"most of a column is near {centre:g}, and rounding that hides h={self.h} far "
            "smaller values: drop the rows with such placeholders, or raise h"
        )

    def direct(self) -> Fit | None:
        if len(self.data) > 1 or (values := type(self)._windows) is None:
            return None
        return self.fit(windows.best_window(self.data[0], self.h, values))

    def local_optima(self) -> Iterator[Ints] | None:
        if len(self.data) > 1 or (values := type(self)._windows) is None:
            return None
        return windows.ranked(self.data[0], self.h, values)

    @property
    def box_dimension(self) -> float:
        """The dimension of the parameter tree, or infinity if there is none."""
        return np.inf if self.kernels.boxes is None else self.p

    def part_weight(self, count: int) -> int:
        """Times the magnitude of so many rows, this gives what `kernels.parts` combines."""
        return count if self.kernels.parts == "mean" else 1

    def part_magnitude(self, rows: Ints) -> float:
        if self.kernels.parts is None or len(rows) <= self.p:
            return 0.0
        fit = self.fit(rows)
        own = self.magnitude(fit.objective if fit.bound is None else fit.bound)
        return own * self.part_weight(len(rows)) / self.part_weight(self.h) * (1 - 1e-9)

    def obvious(self) -> Fit | None:
        """An exact fit that shows without a search."""
        return None

    def seed_subsets(self) -> list[Ints]:
        """Deterministic starts, from a sample of the rows. The first is the most central."""
        rows = np.arange(0, self.n, max(1, self.n // _SAMPLE))
        sample = self.data[:, rows]
        m = len(rows)
        size = min(m, max((m + len(sample) + 1) // 2, self.start_size + 1))
        offsets = np.abs(sample - np.partition(sample, m // 2, axis=1)[:, m // 2, None])
        spread = np.partition(offsets, m // 2, axis=1)[:, m // 2]
        spread = np.where(spread > 0, spread, offsets.mean(axis=1) + 1e-300)
        offsets /= spread[:, None]
        scores = [offsets.sum(axis=0), offsets.max(axis=0), offsets[-1]]
        return [*(rows[smallest(score, size)] for score in scores), rows]

    def adjusted(self, frame: Frame, theta: Floats) -> Floats | None:
        """A kernel's parameter with its best intercept, where sorting finds that."""
        return None


class SumOfLosses(Compiled):
    """The sum, or the largest, of the h smallest case losses."""

    def exact_at(self, fit: Fit) -> Fit | None:
        """The fit as an exact one, if its rows lie on it up to rounding."""
        return None

    def _total(self, losses: Floats) -> float:
        return float(losses.sum())

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        subset = as_rows(fit.subset, self.n)
        if fit.exact_fit is not None and (exact := self.fit(subset)).exact_fit is not None:
            return (keep_subset and self.exact_at(fit)) or exact
        losses = self.distances(fit)
        objective = self._total(losses[subset])
        if not keep_subset:
            nearest = smallest(losses, self.h)
            if (least := self._total(losses[nearest])) < objective * (1 - 1e-14):
                subset, objective = nearest, least
        return dataclasses.replace(fit, objective=objective, subset=subset, exact_fit=None)
