"""A model as the function of the weights that `relax` minimises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.relaxed.state import Point
from robustopt.models.capabilities import Compiled, Plain
from robustopt.solvers.heuristic.stages import Stage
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

    def __init__(self, model: Plain, run: Run) -> None:
        self.model, self.run, self.z = model, run, np.arange(model.n, dtype=float)[None]
        self.weights, self.value, self.gradient = np.zeros(0), 0.0, np.zeros(0)

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        pass

    def weighted_fit(self, m: int, point: Point) -> float:
        self.run.stopped()  # sets the flag that the descent watches
        if not np.array_equal(self.weights, point.weights):
            self.weights = point.weights.copy()
            self.value, self.gradient = self.model.relaxed(point.weights.copy())
        return float(self.model.sign * self.value)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        point.slope[:m] = self.model.sign * np.asarray(self.gradient)[block[0, :m].astype(int)]


def relaxes(model: Plain) -> bool:
    compiled = isinstance(model, Compiled) and model.kernels.relaxation is not None
    return compiled or model.has_relaxation


def relaxation(model: Plain, run: Run) -> Relaxation:
    if isinstance(model, Compiled) and model.kernels.relaxation is not None:
        frame = model.frame(model.seed_subsets()[0])
        target, stage = model.kernels.relaxation(frame), Stage(model.kernels.loss(frame), model.h)
        return Relaxation(target, lambda value: model.objective(value * frame.unit), True, stage)
    own, factor = model.compiled_target() or (_Called(model, run), model.sign)
    return Relaxation(own, lambda value: factor * value, model.gravitational)
