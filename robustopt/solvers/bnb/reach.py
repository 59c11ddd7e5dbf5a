"""How long a proof is likely to take, from timings of the benchmark instances on one core."""

import math

from robustopt.algebra.linear import ordinary
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.frames import TAME
from robustopt.kernels.boxes.protocol import MAX_DIMENSION
from robustopt.kernels.jit import Ints

#: The most subsets for a tree that refits the model at each node.
_REFITS = 3e6
#: Forecasts are rough, so a proof is tried unless it should take this many times too long.
DOUBT = 5.0


def log_subsets(n: float, h: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(h + 1) - math.lgamma(n - h + 1)


def has_parameter_tree(criterion: Compiled) -> bool:
    return criterion.box_dimension <= MAX_DIMENSION


def forecast(criterion: Compiled) -> dict[str, float]:
    """Seconds on one core for each tree that the model has."""
    n, h, pace = criterion.n, criterion.h, criterion.kernels.pace
    seconds, depth = {}, min(h, pace.by_p * criterion.p + pace.by_h * h)
    if criterion.kernels.subsets is not None:
        seconds["subset"] = pace.node * math.exp(min(log_subsets(n - h + depth, depth), 600))
        seconds["subset"] += (
            1e-9 * n * h * criterion.p**2
        )  # even one path to a leaf screens every row
    if has_parameter_tree(criterion):
        seconds["parameter"] = (
            pace.row * (n + pace.spare_rows) * pace.growth**criterion.box_dimension
        )
    return seconds


def soonest(criterion: Compiled) -> float:
    """Seconds on one core for the quickest tree, or infinity if the model has none."""
    return min(forecast(criterion).values(), default=math.inf)


def too_large(criterion: Compiled, n_jobs: int, seconds: float) -> bool:
    return soonest(criterion) / n_jobs > DOUBT * seconds and criterion.direct() is None


def ranked_trees(criterion: Compiled) -> list[str]:
    seconds = forecast(criterion)
    return sorted(seconds, key=seconds.__getitem__)


def needs_refits(criterion: Compiled, subset: Ints) -> bool:
    """Whether a subset tree on the model's own fits should run, since the compiled one would stall.

    That tree scales gross rows down, so its bounds stay far under an optimum that holds one.
    """
    if log_subsets(criterion.n, criterion.h) > math.log(_REFITS) or len(criterion.forced):
        return False
    return criterion.kernels.parts is not None and not ordinary(criterion.data, TAME)[subset].all()
