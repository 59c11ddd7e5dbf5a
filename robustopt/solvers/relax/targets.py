"""A model as the function of the weights that `relax` minimises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.relaxed.state import Point
from robustopt.solvers.cstep.stages import Stage
from robustopt.solvers.run import Run


class Relaxation(NamedTuple):
    """A target, the way from its value to the objective, and its loss if it has one."""

    target: Any
    objective: Callable[[float], float]
    gravitational: bool
    stage: Stage | None = None

    @property
    def compiled(self) -> bool:
        return not isinstance(self.target, _Called)


class _Called:
    """The target of a model's own `relaxed`. Its data is the row numbers."""

    def __init__(self, criterion: Criterion, run: Run) -> None:
        self.criterion, self.run, self.z = criterion, run, np.arange(criterion.n, dtype=float)[None]
        self.weights, self.value, self.gradient = np.zeros(0), 0.0, np.zeros(0)

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        pass

    def weighted_fit(self, m: int, point: Point) -> float:
        self.run.stopped()  # sets the flag that the descent watches
        if not np.array_equal(self.weights, point.weights):
            self.weights = point.weights.copy()
            self.value, self.gradient = self.criterion.relaxed(point.weights.copy())
        return float(self.criterion.sign * self.value)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        point.slope[:m] = self.criterion.sign * np.asarray(self.gradient)[block[0, :m].astype(int)]


def relaxes(criterion: Criterion) -> bool:
    compiled = criterion.compiled
    return bool(compiled and compiled.kernels.relaxation) or criterion.has_relaxation


def relaxation(criterion: Criterion, run: Run) -> Relaxation:
    if (compiled := criterion.compiled) and compiled.kernels.relaxation is not None:
        frame = compiled.frame(compiled.seed_subsets()[0])
        target = compiled.kernels.relaxation(frame)
        stage = Stage(compiled.kernels.loss(frame), criterion.h)
        return Relaxation(target, lambda v: criterion.objective(v * frame.unit), True, stage)
    own, factor = criterion.compiled_target() or (_Called(criterion, run), criterion.sign)
    return Relaxation(own, lambda value: factor * value, criterion.gravitational)
