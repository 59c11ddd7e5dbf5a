"""How long a proof is likely to take."""

from robustopt.kernels.boxes.protocol import MAX_DIMENSION
from robustopt.models._compiled import CompiledModel
from robustopt.models.base import Model


def has_parameter_tree(model: Model) -> bool:
    return isinstance(model, CompiledModel) and model._box_dimension() <= MAX_DIMENSION


def best_tree(model: CompiledModel) -> str:
    return "parameter" if has_parameter_tree(model) and model.n > 30 else "subset"
