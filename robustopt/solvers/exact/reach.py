"""How long a proof is likely to take, from timings of the benchmark instances on one core."""

import math
from typing import NamedTuple

from robustopt.kernels.boxes.protocol import MAX_DIMENSION
from robustopt.kernels.losses.location import Euclidean, Manhattan, SquaredDistance
from robustopt.kernels.losses.regression import Absolute, Minimax, Squares
from robustopt.kernels.losses.scatter import Covering, Gaussian
from robustopt.models._compiled import CompiledModel, is_compiled
from robustopt.models.base import Model


class _Pace(NamedTuple):
    """The subset tree takes `node` seconds for each node down to the depth `by_p` p + `by_h` h.

    The parameter tree takes `row` seconds for each row, times `growth` for each dimension.
    """

    node: float
    by_p: float
    by_h: float
    row: float = math.inf
    growth: float = 1.0


_PACES = {
    Squares: _Pace(3e-6, 0.6, 0.09, 1.8e-8, 8.5),
    Absolute: _Pace(1e-5, 0.6, 0.15, 2.5e-8, 8.1),
    Minimax: _Pace(3e-5, 0.8, 0.0, 1.7e-7, 5.5),
    Gaussian: _Pace(1.7e-6, 1.0, 0.08, 3.3e-8, 5.6),
    Covering: _Pace(1.4e-5, 1.0, 0.02),
    Manhattan: _Pace(1.3e-8, 0.4, 0.58, 1.6e-7, 3.4),
    Euclidean: _Pace(3.6e-8, 0.6, 0.62, 4.1e-8, 5.4),
    SquaredDistance: _Pace(1.3e-8, 0.4, 0.4, 1e-7, 3.4),
}


def log_subsets(n: float, h: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(h + 1) - math.lgamma(n - h + 1)


def has_parameter_tree(model: Model) -> bool:
    return is_compiled(model) and model._box_dimension() <= MAX_DIMENSION


def forecast(model: CompiledModel) -> dict[str, float]:
    """Seconds on one core for each tree that the model has."""
    n, h, pace = model.n, model.h, _PACES[model._kernels.loss]
    depth = min(h, pace.by_p * model.p + pace.by_h * h)
    seconds = {"subset": pace.node * math.exp(min(log_subsets(n - h + depth, depth), 600))}
    seconds["subset"] += 1e-9 * n * h * model.p**2  # even one path to a leaf screens every row
    if has_parameter_tree(model):
        seconds["parameter"] = pace.row * (n + 100) * pace.growth ** model._box_dimension()
    return seconds


def best_tree(model: CompiledModel) -> str:
    seconds = forecast(model)
    return min(seconds, key=seconds.__getitem__)
