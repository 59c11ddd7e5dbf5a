"""A criterion in closed form, with some rows that every subset must hold."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.base import Certified, Criterion, SquaresForm
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame, Kernels
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.forced import Forced


def kept(free: Compiled, forced: Ints, general: Callable[[], Criterion] | None = None) -> Compiled:
    """The criterion with these rows forced, if there are any."""
    if len(forced) > free.h:
        raise DataError(f"keep lists {len(forced)} rows, more than h={free.h}: raise h")
    return Kept(free, forced, general) if len(forced) else free


class Kept(Compiled):
    """`free` with the rows `forced`. No rule that argues from some optimum of `free` holds here.

    `general` builds a criterion that states the same objective for programs, inference and
    certificates, where there is one.
    """

    def __init__(
        self, free: Compiled, forced: Ints, general: Callable[[], Criterion] | None
    ) -> None:
        super().__init__(free.design, free.p, free.h)
        self.free: Any = free
        self.forced = free.forced = forced
        self.start_size, self._general = free.start_size, general

    @cached_property
    def general(self) -> Criterion:  # type: ignore[override]
        return self if self._general is None else self._general()

    @property
    def original(self) -> Criterion:
        return self.free if self._general is None else self.general

    @property
    def kernels(self) -> Kernels:  # type: ignore[override]
        own: Kernels = self.free.kernels
        return own._replace(
            loss=lambda frame: Forced(frame.z, own.loss(frame), frame.forced, own.parts == "max"),
            boxes=own.boxes if own.gram and len(self.forced) < self.h else None,
            relaxation=None,
            swaps=None,
        )

    @property
    def box_dimension(self) -> float:
        return math.inf if self.kernels.boxes is None else self.free.box_dimension

    def _holds(self, rows: Ints) -> bool:
        return bool(np.isin(self.forced, rows).all())

    def fit(self, rows: Ints) -> Fit:
        fit = self.free.fit(rows)
        if len(rows) < self.h or self._holds(rows):
            return fit
        return dataclasses.replace(fit, objective=math.inf, bound=None, exact_fit=None)

    def distances(self, fit: Fit) -> Floats:
        values = self.free.distances(fit)
        values[self.forced] = -1e-300
        return values

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        if not self._holds(fit.subset):
            fit = self.fit(smallest(self.distances(fit), self.h))
        return self.free.evaluate(fit, keep_subset=True)

    def _with_forced(self, frame: Frame, scope: Ints | None) -> Frame:
        inside = self.forced if scope is None else np.flatnonzero(np.isin(scope, self.forced))
        return frame._replace(forced=inside, groups=0)

    def frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        return self._with_forced(self.free.frame(anchor, scope, tame), scope)

    def box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        return self._with_forced(self.free.box_frame(anchor, scope), scope)

    def design_frame(self, anchor: Ints) -> Frame:
        return self.free.design_frame(anchor)

    def seed_subsets(self) -> list[Ints]:
        return [np.union1d(rows, self.forced) for rows in self.free.seed_subsets()]

    def as_squares(self) -> SquaresForm | None:
        return self.free.as_squares()

    def gap(self, objective: float, bound: float) -> float:
        return self.free.gap(objective, bound)

    def magnitude(self, objective: float) -> float:
        return self.free.magnitude(objective)

    def objective(self, magnitude: float) -> float:
        return self.free.objective(magnitude)

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        return self.free.confirmed(fit, keep_subset=True)

    def numerical_refusal(self, *, thorough: bool = True) -> str | None:
        return self.free.numerical_refusal(thorough=thorough)

    def rounding_advice(self) -> str | None:
        return self.free.rounding_advice()

    def degeneracy(self, fit: Fit) -> str | None:
        return self.free.degeneracy(fit)

    def analysis_of(self, fit: Fit) -> str:
        return self.original.analysis

    def certified(self) -> Certified | str:
        if self._general is None:
            return "the checker knows `keep` only for LTS, LTA and TrimmedRegression"
        return self.general.certified()
