"""A user's own function of the case weights."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from robustopt.criteria.fit import Fit
from robustopt.data.rows import as_rows, as_weights, choose_h, indicator
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Model
from robustopt.models.lineage import built_in


@built_in(arguments="p sense")
class WeightFunction(Model):
    """Optimise a function of n case weights over those that are 1 on h rows and 0 elsewhere.

    Args:
        function: Takes weights in [0, 1] that sum to h. Returns the value and its gradient.
        n: The number of rows.
        h: The rows to keep, n // 2 + 1 by default. `coverage` gives it as a fraction of n.
        gravitational: Declares that a straight path which starts by improving the value never
            turns worse, as when a concave function is minimised.
        sense: "min" or "max".
    """

    p = 0
    function: Callable[[Floats], tuple[float, Any]]

    def __init__(
        self,
        function: Callable[[Floats], tuple[float, Any]],
        n: int,
        h: int | None = None,
        *,
        coverage: float | None = None,
        gravitational: bool = False,
        sense: Literal["min", "max"] = "min",
    ) -> None:
        if not callable(function):
            raise TypeError(f"function={function!r} must be callable: weights -> (value, gradient)")
        if isinstance(n, bool) or not isinstance(n, numbers.Integral):
            raise DataError(f"n={n!r} must be a whole number of rows")
        if sense not in ("min", "max"):
            raise ValueError(f"sense={sense!r} must be 'min' or 'max'")
        self.function, self.n, self.gravitational = function, int(n), bool(gravitational)
        self.sense = sense  # type: ignore[misc]
        self.h = choose_h(
            self.n, h, coverage, default=self.n // 2 + 1, least=1, what="a subset", warn=False
        )

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The function's value and gradient, checked."""
        weights = as_weights(weights, self.n)
        answer = self.function(weights.copy())
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError(f"the function must return (value, gradient), not {answer!r}")
        value, gradient = float(answer[0]), np.asarray(answer[1], float)
        if gradient.shape != (self.n,):
            raise DataError(f"the gradient has shape {gradient.shape}: it must be ({self.n},)")
        if math.isnan(value) or (math.isfinite(value) and not np.isfinite(gradient).all()):
            rows = np.array2string(np.flatnonzero(weights), threshold=20)
            raise DataError(
                f"the function's value is NaN, or its gradient is not finite, with weight on rows "
                f"{rows}: define it for all weights in [0, 1] that sum to h={self.h}"
            )
        return value, gradient

    def fit(self, rows: Ints) -> Fit:
        rows = as_rows(rows, self.n)
        return Fit(self.relaxed(indicator(rows, self.n))[0], rows)
