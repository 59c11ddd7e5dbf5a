"""The trace of the covariance, as a diagnostic for several outliers at once."""

import numpy as np

from robustopt.algebra import linear, windows
from robustopt.criteria.frames import Kernels, Pace, over_data
from robustopt.criteria.location import Location
from robustopt.data.design import Design
from robustopt.data.rows import as_weights, indicator
from robustopt.errors import DataError
from robustopt.kernels.boxes.points import SquaredBoxes
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.location import SquaredDistance
from robustopt.kernels.relaxed.targets import Spread
from robustopt.kernels.subsets.location import SquaredSubsets


class TraceRatio(Location):
    """100 * trace cov(subset) / trace cov(all rows), with the divisors h and n."""

    power = 2
    _windows = windows.squares
    kernels = Kernels(
        loss=over_data(SquaredDistance),
        subsets=over_data(SquaredSubsets),
        pace=Pace(1.3e-8, 0.4, 0.4, 1e-7, 3.4),
        boxes=over_data(SquaredBoxes),
        relaxation=over_data(Spread),
    )
    has_relaxation = gravitational = True

    def __init__(self, design: Design, h: int) -> None:
        super().__init__(design, h)
        n = self.n
        total = self._spread(np.ones(n))[0] / n
        if not total > 1e-300:
            raise DataError(f"all {n} rows of X are equal, so there is no dispersion to reduce")
        self._factor = 100 / (self.h * total)

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The objective under case weights that sum to h, and its gradient."""
        total, squares = self._spread(as_weights(weights, self.n))
        return self._factor * total, self._factor * squares

    def _spread(self, weights: Floats) -> tuple[float, Floats]:
        """The weighted sum of squared distances to the weighted mean, and those distances."""
        offsets = self.data - linear.middle(self.data[:, weights > 0])[:, None]
        offsets -= (offsets @ weights / weights.sum())[:, None]
        squares = self._losses(offsets)
        return float(weights @ squares), squares

    def _losses(self, offsets: Floats) -> Floats:
        return np.einsum("ij,ij->j", offsets, offsets)

    def _total(self, losses: Floats) -> float:
        return self._factor * float(losses.sum())

    def _centre(self, block: Floats) -> tuple[Floats, float | None]:
        origin = linear.middle(block)
        return origin + (block - origin[:, None]).mean(axis=1), None

    def add_back(self, kept: Ints, deleted: Ints) -> Floats:
        """The percentage change in the trace when each deleted row alone rejoins the kept ones."""
        h = len(kept)
        total, squares = self._spread(indicator(kept, self.n))
        if total == 0:
            return np.where(squares[deleted] > 0, np.inf, 0.0)
        return 100 * (h * h / (h + 1) * squares[deleted] / total - 1) / (h + 1)
