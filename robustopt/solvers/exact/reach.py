"""How long a proof is likely to take."""

import math

from robustopt.kernels.boxes.protocol import MAX_DIMENSION
from robustopt.models._compiled import CompiledModel
from robustopt.models.base import Model


def log_subsets(n: float, h: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(h + 1) - math.lgamma(n - h + 1)


def has_parameter_tree(model: Model) -> bool:
    return isinstance(model, CompiledModel) and model._box_dimension() <= MAX_DIMENSION


def forecast(model: CompiledModel) -> dict[str, float]:
    """Seconds on one core for each tree that the model has."""
    n, h = model.n, model.h
    depth = min(h, model.p + h / 4)
    seconds = {"subset": 1e-7 * math.exp(min(log_subsets(n - h + depth, depth), 700))}
    if has_parameter_tree(model):
        seconds["parameter"] = 2e-8 * (n + 300) * 12 ** model._box_dimension()
    return seconds


def best_tree(model: CompiledModel) -> str:
    seconds = forecast(model)
    return min(seconds, key=seconds.__getitem__)
