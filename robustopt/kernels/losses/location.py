"""L1, Euclidean and squared distances to a point. theta is the point."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.medians import coordinate_median, euclidean_distances, spatial_median
from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.numeric.linalg import fill
from robustopt.kernels.numeric.select import sum_through
from robustopt.kernels.numeric.work import FIT, Work

#: The relative gap to which a spatial median is solved in a step, and for a subset's value.
_STEP_TOLERANCE = 1e-5
VALUE_TOLERANCE = 1e-10


@inner
def subset_mean(z: Floats, rows: Ints, m: int, centre: Floats) -> float:
    """The mean of rows[:m]. Returns their summed squared distances to it."""
    total = 0.0
    for j in range(z.shape[0]):
        mean = 0.0
        for i in range(m):
            mean += z[j, np.uint64(rows[i])]
        mean /= m
        for i in range(m):
            total += (z[j, np.uint64(rows[i])] - mean) ** 2
        centre[j] = mean
    return total


@inner
def coordinate_sums(z: Floats, m: int, centre: Floats, squared: bool, out: Floats) -> None:
    """The L1 or squared distances of z[:, :m] to `centre`."""
    fill(out, m, 0.0)
    for j in range(z.shape[0]):
        middle = centre[j]
        for i in range(m):
            offset = z[j, i] - middle
            out[i] += offset * offset if squared else abs(offset)


@compiled_methods
class Manhattan(NamedTuple):
    """LTAD."""

    z: Floats

    @property
    def width(self) -> int:
        return len(self.z)

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        coordinate_median(self.z, rows, m, theta, work)
        return 0

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        coordinate_median(self.z, rows, m, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        coordinate_sums(self.z, self.z.shape[1], theta, False, out)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge)

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return coordinate_median(self.z, rows, m, work.small[FIT], work)


@compiled_methods
class Euclidean(NamedTuple):
    """LTED."""

    z: Floats

    @property
    def width(self) -> int:
        return len(self.z)

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        coordinate_median(self.z, rows, m, theta, work)
        return 0

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        spatial_median(self.z, rows, m, _STEP_TOLERANCE, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        euclidean_distances(self.z, self.z.shape[0], self.z.shape[1], theta, out)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge)

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return spatial_median(self.z, rows, m, VALUE_TOLERANCE, work.small[FIT], work)


@compiled_methods
class SquaredDistance(NamedTuple):
    """The trimmed sum of squared distances, which is h times the trace of the covariance."""

    z: Floats

    @property
    def width(self) -> int:
        return len(self.z)

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        subset_mean(self.z, rows, m, theta)
        return 0

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        subset_mean(self.z, rows, m, theta)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        coordinate_sums(self.z, self.z.shape[1], theta, True, out)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge)

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return subset_mean(self.z, rows, m, work.small[FIT])
