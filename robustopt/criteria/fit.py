"""The result of a refit, and its distance from a bound."""

import math
from dataclasses import dataclass, field
from typing import Any

from robustopt.algebra.linear import Hyperplane
from robustopt.kernels.jit import Floats, Ints

#: An iterative refit whose bound is this near, as a share of its objective, has converged.
_CONVERGED = 1e-7


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, the rows it covers, and the model's criterion of those rows at it.

    `bound` is for an iterative refit: it proves that no estimate does better on these rows.
    None means that `objective` is exact. `params` holds any estimate without a field of its own.
    """

    objective: float
    subset: Ints
    coef: Floats | None = None
    intercept: float | None = None
    location: Floats | None = None
    scatter: Floats | None = None
    labels: Ints | None = None
    params: Any = None
    exact_fit: Hyperplane | None = None
    bound: float | None = None
    _state: Any = field(default=None, repr=False)
    #: The criterion whose `fit` computed this very object. Copies do not inherit it.
    _source: Any = field(default=None, repr=False, init=False)
    #: The objective and the bound as a built-in model handed them to a subclass's `fit`.
    _inherited: tuple[float, float] | None = field(default=None, repr=False)
    #: For each absorbed factor, the effects of its levels.
    _effects: tuple[Floats, ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self._inherited is None:
            return
        objective, bound = self._inherited
        if self.objective != objective and self.bound is bound:
            # The bound is on another criterion. It only tells whether the refit had converged.
            converged = objective - bound <= _CONVERGED * abs(objective)
            object.__setattr__(self, "bound", None if converged else -math.inf)


def relative_gap(objective: float, bound: float, sign: int) -> float:
    """How far the objective is from a bound, as a share of it. `sign` is -1 for a maximum."""
    if objective == bound:
        return 0.0
    if objective == 0 or math.isinf(objective):
        return math.copysign(math.inf, sign * (objective - bound))
    return sign * (objective - bound) / abs(objective)
