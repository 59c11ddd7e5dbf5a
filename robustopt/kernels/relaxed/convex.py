"""The relaxed criterion of any convex loss: the least weighted sum of losses, plus the penalty."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.convex import convex_fit
from robustopt.kernels.fits.terms import FORCED, Terms
from robustopt.kernels.jit import Floats, Ints, compiled_methods
from robustopt.kernels.losses.convex import VALUE_TOLERANCE, case_losses, full_effort
from robustopt.kernels.relaxed.state import ESTIMATE, Point

#: The relative gap of a fit between vertices.
_TOLERANCE = 1e-2
#: What leaving out a forced row costs, where a row's loss is about 1.
_FINE = 1e12


@compiled_methods
class WeightedLosses(NamedTuple):
    """A least sum of functions that are linear in the weights is concave. `rows` lists them all."""

    z: Floats
    terms: Terms
    rows: Ints

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        pass

    def weighted_fit(self, m: int, point: Point) -> float:
        z, weights, n = self.z, point.weights, len(self.rows)
        effort = full_effort(z, _TOLERANCE if m > 0 else VALUE_TOLERANCE, np.inf, point.work.halt)
        value, _ = convex_fit(z, self.terms, self.rows, n, weights, point.theta[ESTIMATE], effort)
        for i in range(n):
            value += _FINE * z[FORCED, i] * (1.0 - weights[i])
        return value

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        case_losses(block, self.terms, m, point.theta[ESTIMATE], point.slope, point.work)
        for i in range(m):
            point.slope[i] = -_FINE if block[FORCED, i] else point.slope[i]
