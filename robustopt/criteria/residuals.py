"""A criterion of residuals that are linear in the estimate, which a big-M program can state."""

import math

import numpy as np

from robustopt.criteria.compiled import SumOfLosses
from robustopt.criteria.fit import Fit
from robustopt.kernels.jit import Floats, Ints


class Linear(SumOfLosses):
    """The sum of |r| or of r^2, or the largest r^2."""

    #: The power of the residual in a case loss, and whether only the largest loss counts.
    power: int
    largest = False
    #: A location has a residual for each column, and a regression has one.
    is_location = False
    intercept = False

    @property
    def squares(self) -> bool:
        return self.power == 2 and not self.largest

    @property
    def X(self) -> Floats:
        return self.design.X

    def typical(self, objective: float, rows: int) -> float:
        """The residual that, on each of so many rows, gives this objective."""
        return float((objective if self.largest else objective / rows) ** (1 / self.power))

    def estimate(self, fit: Fit) -> Floats:
        """The location, or the slopes followed by any intercept."""
        if self.is_location:
            return np.asarray(fit.location, float)
        return np.append(np.asarray(fit.coef, float), [fit.intercept or 0.0] * self.intercept)

    def fit_at(self, rows: Ints, estimate: Floats) -> Fit:
        """These rows' objective at an estimate."""
        if self.is_location:
            fit = Fit(math.nan, rows, location=estimate)
        else:
            intercept = float(estimate[-1]) if self.intercept else 0.0
            fit = Fit(math.nan, rows, estimate[: self.p - self.intercept], intercept)
        return self.evaluate(fit, keep_subset=True)
