"""How long a proof is likely to take, from timings of the benchmark instances on one core."""

import math

from robustopt.algebra.linear import ordinary
from robustopt.kernels.boxes.protocol import MAX_DIMENSION
from robustopt.kernels.jit import Ints
from robustopt.models.capabilities import Compiled
from robustopt.models.frames import TAME

#: The most subsets for a tree that refits the model at each node.
_REFITS = 3e6


def log_subsets(n: float, h: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(h + 1) - math.lgamma(n - h + 1)


def has_parameter_tree(model: Compiled) -> bool:
    return model.box_dimension <= MAX_DIMENSION


def forecast(model: Compiled) -> dict[str, float]:
    """Seconds on one core for each tree that the model has."""
    n, h, pace = model.n, model.h, model.kernels.pace
    seconds, depth = {}, min(h, pace.by_p * model.p + pace.by_h * h)
    if model.kernels.subsets is not None:
        seconds["subset"] = pace.node * math.exp(min(log_subsets(n - h + depth, depth), 600))
        seconds["subset"] += 1e-9 * n * h * model.p**2  # even one path to a leaf screens every row
    if has_parameter_tree(model):
        seconds["parameter"] = pace.row * (n + pace.spare_rows) * pace.growth**model.box_dimension
    return seconds


def soonest(model: Compiled) -> float:
    """Seconds on one core for the quickest tree, or infinity if the model has none."""
    return min(forecast(model).values(), default=math.inf)


def ranked_trees(model: Compiled) -> list[str]:
    seconds = forecast(model)
    return sorted(seconds, key=seconds.__getitem__)


def needs_refits(model: Compiled, subset: Ints) -> bool:
    """Whether a subset tree on the model's own fits should run, since the compiled one would stall.

    That tree scales gross rows down, so its bounds stay far under an optimum that holds one.
    """
    if log_subsets(model.n, model.h) > math.log(_REFITS) or len(model.forced):
        return False
    return model.kernels.parts is not None and not ordinary(model.data, TAME)[subset].all()
