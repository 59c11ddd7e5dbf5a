"""A model as the function of the weights that `relax` minimises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.location import Euclidean, Manhattan, SquaredDistance
from robustopt.kernels.losses.regression import Squares
from robustopt.kernels.losses.scatter import Gaussian
from robustopt.kernels.relaxed.medians import AbsoluteSpread, EuclideanSpread
from robustopt.kernels.relaxed.state import Point
from robustopt.kernels.relaxed.targets import Determinant, ResidualSquares, Spread
from robustopt.models._compiled import is_compiled
from robustopt.models._weights import HasRelaxation
from robustopt.models.base import Model
from robustopt.solvers.heuristic.stages import Stage
from robustopt.solvers.run import Run

#: The relaxation of each compiled loss that has one, over the same frame. All are concave.
_RELAXED: dict[Any, Callable[[Floats], Any]] = {
    Squares: ResidualSquares,
    Gaussian: Determinant,
    SquaredDistance: Spread,
    Manhattan: lambda z: AbsoluteSpread(z, np.argsort(z, axis=1, kind="stable")),
    Euclidean: lambda z: EuclideanSpread(z, 1e-3),
}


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

    def __init__(self, model: Any, run: Run) -> None:
        self.model, self.run, self.z = model, run, np.arange(model.n, dtype=float)[None]
        self.weights, self.value, self.gradient = np.zeros(0), 0.0, np.zeros(0)

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        pass

    def weighted_fit(self, m: int, point: Point) -> float:
        self.run.stopped()  # sets the flag that the descent watches
        if not np.array_equal(self.weights, point.weights):
            self.weights = point.weights.copy()
            self.value, self.gradient = self.model.relaxed(point.weights.copy())
        return float(self.model._sign * self.value)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        point.slope[:m] = self.model._sign * np.asarray(self.gradient)[block[0, :m].astype(int)]


def _has_compiled_target(model: Model) -> bool:
    return is_compiled(model) and model._kernels.loss in _RELAXED


def relaxes(model: Model) -> bool:
    own = isinstance(model, HasRelaxation) and not model._stale("relaxed")
    return own or _has_compiled_target(model)


def relaxation(model: Any, run: Run) -> Relaxation:
    if _has_compiled_target(model):
        frame, loss = model._frame(model._seed_subsets()[0]), model._kernels.loss
        stage = Stage(loss(frame.z), model.h)
        return Relaxation(
            _RELAXED[loss](frame.z), lambda value: model._objective(value * frame.unit), True, stage
        )
    own = model._relaxation() if hasattr(model, "_relaxation") else None
    target, factor = own or (_Called(model, run), model._sign)
    return Relaxation(target, lambda value: factor * value, bool(model.gravitational))
