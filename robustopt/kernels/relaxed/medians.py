"""The relaxed LTAD and LTED. A median has no update formula, so these read all the weights."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.medians import euclidean_distances, spatial_median
from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.losses.location import coordinate_sums
from robustopt.kernels.numeric.linalg import dot
from robustopt.kernels.relaxed.state import ESTIMATE, Point

#: The relative gap to which a spatial median is solved at a vertex.
_VERTEX_TOLERANCE = 1e-10

# Scratch within one function. `spatial_median` leaves _SUPPORT alone, and overwrites the lines.
_DISTANCE, _INVERSE = range(2)  # lines
_SUPPORT = 1  # lists
_PULL = 0  # small


@inner
def _weighted_median(values: Floats, order: Ints, weights: Floats, half: float) -> float:
    """The middle of the interval of weighted medians."""
    below, low, high = 0.0, np.inf, 0.0
    for i in range(len(order)):
        row = np.uint64(order[i])
        below += weights[row]
        if below >= half - 1e-9:
            high = values[row]
            low = min(low, high)
            if below > half + 1e-9:
                break
    return low + 0.5 * (high - low)


@inner
def _weiszfeld(z: Floats, centre: Floats, point: Point) -> tuple[float, float]:
    """One step of Vardi and Zhang (2000). Returns the value and the slope before it."""
    p, n = z.shape
    distance, inverse = point.work.lines[_DISTANCE], point.work.lines[_INVERSE]
    pull = point.work.small[_PULL]
    euclidean_distances(z, p, n, centre, distance)
    here = total = 0.0
    for i in range(n):
        inverse[i] = point.weights[i] / distance[i] if distance[i] > 0.0 else 0.0
        here += point.weights[i] if distance[i] == 0.0 else 0.0
        total += inverse[i]
    for j in range(p):
        pull[j] = dot(z[j], inverse, n) - total * centre[j]
    force = np.sqrt(dot(pull, pull, p))
    if force > here:
        for j in range(p):
            centre[j] += (1.0 - here / force) * pull[j] / total
    return dot(point.weights, distance, n), force - here


@compiled_methods
class AbsoluteSpread(NamedTuple):
    """LTAD: weighted L1 distances to the weighted median. `order` sorts each variable."""

    z: Floats
    order: Ints

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        pass

    def weighted_fit(self, m: int, point: Point) -> float:
        z, weights, distance = self.z, point.weights, point.work.lines[_DISTANCE]
        p, n = z.shape
        half = 0.0
        for i in range(n):
            half += 0.5 * weights[i]
        for j in range(p):
            point.theta[ESTIMATE, j] = _weighted_median(z[j], self.order[j], weights, half)
        coordinate_sums(z, n, point.theta[ESTIMATE], False, distance)
        return dot(weights, distance, n)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        coordinate_sums(block, m, point.theta[ESTIMATE], False, point.slope)


@compiled_methods
class EuclideanSpread(NamedTuple):
    """LTED: weighted distances to the weighted spatial median.

    Between vertices the median is followed from the last one, to a slope of `tolerance` a case.
    """

    z: Floats
    tolerance: float

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        pass

    def weighted_fit(self, m: int, point: Point) -> float:
        z, centre, work = self.z, point.theta[ESTIMATE], point.work
        p, n = z.shape
        if m > 0:
            value = 0.0
            for _ in range(int(self.tolerance**-0.5)):
                value, slope = _weiszfeld(z, centre, point)
                if slope <= self.tolerance * n or work.halt[0]:
                    break
            return value
        h = 0
        for i in range(n):
            work.lists[_SUPPORT, h] = i
            h += point.weights[i] > 0.0
        spatial_median(z, work.lists[_SUPPORT], h, _VERTEX_TOLERANCE, centre, work)
        euclidean_distances(z, p, n, centre, work.lines[_DISTANCE])
        return dot(point.weights, work.lines[_DISTANCE], n)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        euclidean_distances(block, block.shape[0], m, point.theta[ESTIMATE], point.slope)
