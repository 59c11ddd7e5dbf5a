"""LTAD, LTED and trimmed squared distances over a box of locations."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.corners import (
    corner_sums,
    free_dimensions,
    is_record,
    least_corner,
    mean_slopes,
    measure,
    set_offsets,
    widest,
)
from robustopt.kernels.boxes.protocol import (
    BASE,
    CENTRE,
    LOWER,
    PULL,
    SHARE,
    SPARE,
    SPREAD,
    UPPER,
    VALUES,
    Scratch,
)
from robustopt.kernels.fits.medians import euclidean_distances
from robustopt.kernels.jit import EPS, Floats, compiled_methods, inner
from robustopt.kernels.losses.location import coordinate_sums
from robustopt.kernels.numeric.linalg import copy, dot, fill
from robustopt.kernels.numeric.select import kth_smallest, sum_through

#: A box is shrunk onto data coordinates once it has this few rows, or this half-width.
_FEW_ROWS = 128
_NARROW = 1e-2


def mean_range(z: Floats, h: int) -> Floats:
    """The box that holds the mean of any h rows."""
    ordered = np.sort(z, axis=1)
    low, high = ordered[:, :h].mean(axis=1), ordered[:, -h:].mean(axis=1)
    pad = 1e-9 * (np.abs(low) + np.abs(high) + 1.0)
    return np.concatenate([low - pad, high + pad])


@inner
def _spans(m: int, squared: bool, s: Scratch) -> None:
    """Sums over coordinates of the least and greatest offset. SPREAD gets the least such least."""
    lower, upper, clearance = s.lines[LOWER], s.lines[UPPER], s.lines[SPREAD]
    fill(lower, m, 0.0)
    fill(upper, m, 0.0)
    fill(clearance, m, np.inf)
    for j in range(len(s.centre)):
        line, middle = s.points[j], s.centre[j]
        half = s.half[j] + 4.0 * EPS * (abs(middle) + s.half[j])
        for i in range(m):
            low, high = abs(line[i] - middle) - half, abs(line[i] - middle) + half
            low = low if low > 0.0 else 0.0
            lower[i] += low * low if squared else low
            upper[i] += high * high if squared else high
            clearance[i] = low if low < clearance[i] else clearance[i]


@inner
def _offer_centre(m: int, k: int, constant: float, s: Scratch) -> float:
    """Offer the centre, given the undecided rows' losses in CENTRE. Returns their k-th smallest."""
    edge = kth_smallest(s.lines[CENTRE], m, k, s.lines[SPARE]) if k > 0 else 0.0
    if is_record(constant + sum_through(s.lines[CENTRE], m, k, edge), s):
        copy(s.centre, s.theta, len(s.centre))
    return edge


@inner
def _mark_kept(m: int, edge: float, clear_only: bool, s: Scratch) -> int:
    """Set VALUES to 1 for the rows to settle and to 0 for the others, and count the former."""
    lower, upper, marks, count = s.lines[LOWER], s.lines[UPPER], s.lines[VALUES], 0
    for i in range(m):
        kept = (upper[i] < edge) & ((s.lines[SPREAD, i] > 0.0) | (not clear_only))
        marks[i] = 1.0 if kept else 0.0
        lower[i] = np.inf if kept else lower[i]
        count += kept
    return count


@inner
def _shrink(m: int, box: Floats, s: Scratch) -> bool:
    """Shrink the box to the coordinates of rows inside it. Returns whether any are left.

    Some optimum has, in each dimension, the coordinate of a kept row. Settled rows have none here.
    """
    p = len(s.centre)
    for j in range(p):
        low, high, line = np.inf, -np.inf, s.points[j]
        first, last = box[j], box[p + j]
        for i in range(m):
            low = min(low, line[i] if line[i] >= first else np.inf)
            high = max(high, line[i] if line[i] <= last else -np.inf)
        if low > high:
            return False
        box[j], box[p + j] = low, high
    measure(box, s)
    return True


@compiled_methods
class ManhattanBoxes(NamedTuple):
    """LTAD. A kept row with no coordinate inside the box is linear; `settled` holds their sum."""

    z: Floats

    def roots(self, h: int) -> Floats:
        """A median of h values has (h - 1) // 2 values on either side."""
        ends = [(h - 1) // 2, self.z.shape[1] - 1 - (h - 1) // 2]
        return np.partition(self.z, ends, axis=1)[:, ends].T.reshape(1, -1)

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        _spans(m, False, s)

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        p = len(s.centre)
        total = settled[p] + sum_through(s.lines[LOWER], m, k, edge)
        for j in range(p):
            total += settled[j] * s.centre[j] - abs(settled[j]) * s.half[j]
        return total

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        p, marks = len(s.centre), s.lines[VALUES]
        count = _mark_kept(m, edge, True, s)
        for j in range(p):
            line, middle = s.points[j], s.centre[j]
            slope = constant = 0.0
            for i in range(m):
                sign = marks[i] if line[i] < middle else -marks[i]
                slope += sign
                constant -= sign * line[i]
            settled[j] += slope
            settled[p] += constant
        return count

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        shrinks = s.scalars[SHARE] > 0.0 and (m <= _FEW_ROWS or s.half[widest(s)] < _NARROW)
        if shrinks and not _shrink(m, box, s):
            return np.inf
        p, d, base, pull = len(s.centre), free_dimensions(s), s.lines[BASE], s.small[PULL]
        constant = settled[p] + dot(settled, s.centre, p)
        coordinate_sums(s.points, m, s.centre, False, s.lines[CENTRE])
        edge = _offer_centre(m, k, constant, s)
        copy(s.lines[CENTRE], base, m)
        for f in range(d):  # |e| >= c e for any c in [-1, 1]
            line, slopes = s.points[s.free[f]], s.slopes[f]
            middle, half = s.centre[s.free[f]], s.half[s.free[f]]
            inverse = 1.0 / half
            for i in range(m):
                offset = middle - line[i]
                factor = offset * inverse
                factor = 1.0 if factor > 1.0 else -1.0 if factor < -1.0 else factor
                slopes[i] = factor * half
                base[i] += factor * offset - abs(offset)
            pull[f] = half * settled[s.free[f]]
        corner_sums(m, k, d, edge, s)
        set_offsets(d, constant, pull, s)
        return least_corner(m, k, d, s)

    def split(self, m: int, s: Scratch) -> int:
        return widest(s)


@compiled_methods
class EuclideanBoxes(NamedTuple):
    """LTED. Distances have no finite summary, so kept rows stay among the undecided."""

    z: Floats

    def roots(self, h: int) -> Floats:
        """A spatial median lies in the convex hull of its rows."""
        return np.concatenate([self.z.min(axis=1), self.z.max(axis=1)])[None]

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        _spans(m, True, s)
        lower, upper = s.lines[LOWER], s.lines[UPPER]
        for i in range(m):
            lower[i], upper[i] = np.sqrt(lower[i]), np.sqrt(upper[i])

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        return sum_through(s.lines[LOWER], m, k, edge)

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        return 0

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        p, d = len(s.centre), free_dimensions(s)
        distance, inverse = s.lines[CENTRE], s.lines[VALUES]
        euclidean_distances(s.points, p, m, s.centre, distance)
        edge = _offer_centre(m, k, 0.0, s)
        radius = 0.5 * np.sqrt(dot(s.half, s.half, p)) + 1e-300
        for i in range(m):  # |e| >= u @ e for any u of length at most 1
            inverse[i] = 1.0 / (distance[i] if distance[i] > radius else radius)
            s.lines[BASE, i] = distance[i] * (distance[i] * inverse[i])
        for f in range(d):
            line, slopes = s.points[s.free[f]], s.slopes[f]
            middle, half = s.centre[s.free[f]], s.half[s.free[f]]
            for i in range(m):
                slopes[i] = half * (middle - line[i]) * inverse[i]
        corner_sums(m, k, d, edge, s)
        fill(s.small[PULL], d, 0.0)
        set_offsets(d, 0.0, s.small[PULL], s)
        return least_corner(m, k, d, s)

    def split(self, m: int, s: Scratch) -> int:
        return widest(s)


@compiled_methods
class SquaredBoxes(NamedTuple):
    """Squared distances. `settled` holds the kept rows' sum, sum of squares and count.

    With e the offset from the centre, each loss is affine in e plus the same |e|^2.
    """

    z: Floats

    def roots(self, h: int) -> Floats:
        return mean_range(self.z, h)[None]

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        _spans(m, True, s)

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        return sum_through(s.lines[LOWER], m, k, edge)

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        p, marks = len(s.centre), s.lines[VALUES]
        count = _mark_kept(m, edge, False, s)
        for j in range(p):
            for i in range(m):
                settled[j] += marks[i] * s.points[j, i]
                settled[p] += marks[i] * s.points[j, i] * s.points[j, i]
        settled[p + 1] += count
        return count

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        p, d, pull = len(s.centre), free_dimensions(s), s.small[PULL]
        count, h = settled[p + 1], settled[p + 1] + k
        size = settled[p] + count * dot(s.centre, s.centre, p)
        constant = size - 2.0 * dot(settled, s.centre, p)
        coordinate_sums(s.points, m, s.centre, True, s.lines[CENTRE])
        edge = _offer_centre(m, k, constant + 1e-13 * size, s)
        copy(s.lines[CENTRE], s.lines[BASE], m)
        for f in range(d):
            j = s.free[f]
            for i in range(m):
                s.slopes[f, i] = 2.0 * s.half[j] * (s.centre[j] - s.points[j, i])
        corner_sums(m, k, d, edge, s)
        mean_slopes(d, pull, s)
        for f in range(d):  # h e^2 >= h (2 t e - t^2), with t near the minimiser
            j, half = s.free[f], s.half[s.free[f]]
            own = 2.0 * half * (count * s.centre[j] - settled[j])
            touch = min(max(-(pull[f] + own) / (2.0 * h * half), -half), half)
            pull[f] = own + 2.0 * h * touch * half
            constant -= h * touch * touch
        set_offsets(d, constant - 1e-13 * size, pull, s)
        return least_corner(m, k, d, s)

    def split(self, m: int, s: Scratch) -> int:
        return widest(s)
