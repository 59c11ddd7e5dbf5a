"""LTA and LMS over a box of fits.

Both have an optimum at a vertex: p zero residuals for LTA, p + 1 residuals of the critical size
for LMS. So a box without a vertex can be dropped, and one with few is solved by trying them. That
also ends the search on a flat optimum, where bisection would not.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.corners import (
    corner_sums,
    free_dimensions,
    least_corner,
    set_offsets,
    widest,
)
from robustopt.kernels.boxes.fits import (
    WIDE,
    faces,
    largest_scale,
    offer_fit,
    residual_noise,
    residual_spans,
    residual_spreads,
    split_fits,
    weigh_corners,
)
from robustopt.kernels.boxes.protocol import (
    BASE,
    CENTRE,
    CHOSEN,
    CUTOFF,
    LISTED,
    LOWER,
    NOISE,
    POINT,
    PULL,
    ROUNDING,
    SHARE,
    SPARE,
    SPREAD,
    UPPER,
    VALUES,
    Scratch,
)
from robustopt.kernels.jit import EPS, Floats, compiled_methods, inner
from robustopt.kernels.numeric.linalg import combine, dot
from robustopt.kernels.numeric.select import kth_smallest, sum_through

#: The most vertices worth trying in a box, rather than splitting it.
_FEW = 6
#: The half-width under which many planes in a box are suspected of being ties.
_TINY = 1e-3
#: Planes of unit size count as dependent under this pivot.
_DEPENDENT = 1e-12
#: Vertices are tried only while rounding moves no row's residual by more than this.
_QUIET = 3e-11
_NONE, _ONE, _MANY = range(3)


@inner
def _trimmed(a: Floats, m: int, k: int, largest: bool, s: Scratch) -> tuple[float, float]:
    """The undecided rows' share of the criterion at direction a, and their k-th residual."""
    if k == 0:
        return 0.0, 0.0
    sizes = s.lines[VALUES]
    combine(s.points, 0, m, a, len(s.centre), sizes)
    for i in range(m):
        sizes[i] = abs(sizes[i])
    edge = kth_smallest(sizes, m, k, s.lines[SPARE])
    return (edge * edge if largest else sum_through(sizes, m, k, edge)), edge


@inner
def _intersect(planes: Floats, count: int, p: int, s: Scratch) -> int:
    """Where the planes a @ planes[:, i] = 0 meet the box's face: at _NONE, _ONE or _MANY points.

    For _ONE, small[POINT] holds the point. Gaussian elimination with row pivoting, in place.
    """
    q, a = p + 1, s.small[POINT]
    for i in range(count):
        size = 1e-300
        for j in range(q):
            size = max(size, abs(planes[j, i]))
        for j in range(q):
            planes[j, i] /= size
    for f in range(p):
        line, pivot = planes[s.free[f]], f
        for i in range(f, count):
            if abs(line[i]) > abs(line[pivot]):
                pivot = i
        if abs(line[pivot]) <= _DEPENDENT:
            return _NONE
        for j in range(q):
            planes[j, f], planes[j, pivot] = planes[j, pivot], planes[j, f]
        for i in range(f + 1, count):
            factor = line[i] / line[f]
            for j in range(q):
                planes[j, i] -= factor * planes[j, f]
    for j in range(q):
        a[j] = 0.0 if s.half[j] > 0.0 else s.centre[j]
        for i in range(p, count):
            if abs(planes[j, i]) > _DEPENDENT:
                return _MANY
    for f in range(p - 1, -1, -1):
        total = 0.0
        for j in range(q):
            total += planes[j, f] * a[j]
        a[s.free[f]] = -total / planes[s.free[f], f]
    return _ONE


@inner
def _try_vertex(count: int, m: int, k: int, largest: bool, settled: Floats, s: Scratch) -> int:
    """Offer the point that the rows in lists[CHOSEN] pin down, if it is in or near the box."""
    q, rows, planes, a = len(s.centre), s.lists[CHOSEN], s.slopes, s.small[POINT]
    centre = s.lines[CENTRE]
    first = 1 if largest else 0
    for i in range(first, count):
        for j in range(q):
            planes[j, i - first] = s.points[j, rows[i]]
            if largest:  # this row's residual equals the first one's in size
                same = centre[rows[i]] * centre[rows[0]] > 0.0
                planes[j, i - 1] -= s.points[j, rows[0]] * (1.0 if same else -1.0)
    found = _intersect(planes, count - first, q - 1, s)
    if found != _ONE:
        return found
    for j in range(q):
        offset = a[j] - s.centre[j]
        if abs(offset) > 1.01 * s.half[j] + 1e-12:
            return _ONE
        a[j] = s.centre[j] + min(max(offset, -s.half[j]), s.half[j])
    total, _ = _trimmed(a, m, k, largest, s)
    offer_fit(a, total + dot(settled, a, q), 2 if largest else 1, s)
    return _ONE


@inner
def _solved(count: int, m: int, k: int, largest: bool, settled: Floats, s: Scratch) -> bool:
    """Try every vertex of the `count` rows in lists[LISTED], if that is cheap and safe."""
    size = len(s.centre) - (0 if largest else 1)
    if count < size:
        return True
    allowed = _QUIET * (s.centre[-1] - s.half[-1])
    for i in range(m):
        if s.lines[NOISE, i] > allowed:  # a gross row or a nearly vertical fit
            return False
    choices = 1.0
    for i in range(size):
        choices *= (count - i) / (i + 1)
    listed, rows, chosen = s.lists[LISTED], s.lists[CHOSEN], s.slots
    if choices > _FEW + 0.5:
        if s.half[widest(s)] > _TINY:
            return False
        for i in range(count):
            rows[i] = listed[i]
        return _try_vertex(count, m, k, largest, settled, s) != _MANY
    for i in range(size):
        chosen[i] = i
    while chosen[0] <= count - size:
        for i in range(size):
            rows[i] = listed[chosen[i]]
        _try_vertex(size, m, k, largest, settled, s)
        last = size - 1
        while last > 0 and chosen[last] == count - size + last:
            last -= 1
        chosen[last] += 1
        for i in range(last + 1, size):
            chosen[i] = chosen[i - 1] + 1
    return True


@inner
def _list_crossing(m: int, s: Scratch) -> int:
    """List in lists[LISTED] the rows whose residual can be zero in the box."""
    count = np.uint64(0)
    for i in range(m):
        s.lists[LISTED, count] = i
        count += np.uint64(abs(s.lines[CENTRE, i]) <= s.lines[SPREAD, i])
    return int(np.int64(count))


@inner
def _linear_bound(m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
    """|r| >= c r for any c in [-1, 1], with equality for a row of one sign."""
    d, factor, pull = free_dimensions(s), s.lines[VALUES], s.small[PULL]
    centre, spread, base = s.lines[CENTRE], s.lines[SPREAD], s.lines[BASE]
    error, noise = settled[len(s.centre)], s.lines[NOISE]
    for i in range(m):
        size, soft, narrow = abs(centre[i]), 0.5 * spread[i] + 1e-300, spread[i] <= WIDE * edge
        factor[i] = centre[i] / (size if size > soft else soft) if narrow else 0.0
        least = size - spread[i] if size > spread[i] else 0.0
        base[i] = factor[i] * centre[i] if narrow else least
        error += noise[i] if narrow else 0.0
    s.scalars[ROUNDING] = error / largest_scale(s)
    for f in range(d):
        line, slopes, half = s.points[s.free[f]], s.slopes[f], s.half[s.free[f]]
        for i in range(m):
            slopes[i] = half * factor[i] * line[i]
        pull[f] = half * settled[s.free[f]]
    corner_sums(m, k, d, edge, s)
    set_offsets(d, dot(settled, s.centre, len(s.centre)) - error, pull, s)
    weigh_corners(d, 1, s)
    return least_corner(m, k, d, s)


@compiled_methods
class AbsoluteBoxes(NamedTuple):
    """LTA. Kept rows of one sign are linear, and `settled` holds their sum and its error."""

    z: Floats

    def roots(self, h: int) -> Floats:
        return faces(len(self.z))

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        residual_spans(m, False, s)

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        total = sum_through(s.lines[LOWER], m, k, edge) - settled[len(s.centre)]
        for j in range(len(s.centre)):
            total += settled[j] * s.centre[j] - abs(settled[j]) * s.half[j]
        return total / largest_scale(s)

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        lower, upper, signs = s.lines[LOWER], s.lines[UPPER], s.lines[VALUES]
        count = 0
        for i in range(m):
            linear = (upper[i] < edge) & (lower[i] > 0.0)
            signs[i] = (1.0 if s.lines[CENTRE, i] > 0.0 else -1.0) if linear else 0.0
            lower[i] = np.inf if linear else lower[i]
            count += linear
        q = len(s.centre)
        for j in range(q):
            size = 0.0
            for i in range(m):
                size += abs(signs[i] * s.points[j, i])
            settled[j] += dot(signs, s.points[j], m)
            settled[q] += 32.0 * EPS * size * (abs(s.centre[j]) + s.half[j])
        return count

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        residual_spreads(m, s)
        residual_noise(m, s)
        total, edge = _trimmed(s.centre, m, k, False, s)
        bound = _linear_bound(m, k, edge, settled, s)
        total += dot(settled, s.centre, len(s.centre)) + s.scalars[ROUNDING] * largest_scale(s)
        offer_fit(s.centre, total, 1, s)
        if bound >= s.scalars[CUTOFF] or s.scalars[SHARE] == 0.0:
            return bound
        return np.inf if _solved(_list_crossing(m, s), m, k, False, settled, s) else bound

    def split(self, m: int, s: Scratch) -> int:
        return split_fits(m, s)


@compiled_methods
class MinimaxBoxes(NamedTuple):
    """LMS. A kept row lies under the critical residual throughout, so it only needs counting."""

    z: Floats

    def roots(self, h: int) -> Floats:
        return faces(len(self.z))

    def is_maximum(self) -> bool:
        return True

    def spans(self, m: int, s: Scratch) -> None:
        residual_spans(m, True, s)

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        return edge / largest_scale(s) ** 2

    def reach(self, s: Scratch) -> float:
        return s.scalars[CUTOFF] * largest_scale(s) ** 2

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        lower, upper, count = s.lines[LOWER], s.lines[UPPER], 0
        for i in range(m):
            lower[i] = np.inf if upper[i] < edge else lower[i]
            count += upper[i] < edge
        return count

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        # Dropping rows beyond the cutoff can only raise this value, so it is attained or beaten.
        offer_fit(s.centre, _trimmed(s.centre, m, k, True, s)[0], 2, s)
        if s.scalars[SHARE] == 0.0 or (m > 64 and s.half[widest(s)] > _TINY):
            return 0.0
        residual_spreads(m, s)
        if _list_crossing(m, s) > 0:
            return 0.0
        for i in range(m):
            s.lists[LISTED, i] = i
        free_dimensions(s)
        residual_noise(m, s)
        return np.inf if _solved(m, m, k, True, settled, s) else 0.0

    def split(self, m: int, s: Scratch) -> int:
        return split_fits(m, s)
