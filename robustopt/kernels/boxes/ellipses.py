"""MCD in two dimensions, over a box of ellipses.

Take the loss (ratio * (x - middle)^2 + (y - slope * x - height)^2) / (2 h sqrt(ratio)). The least
sum of its h smallest values is the least sqrt(det covariance). With x and y also exchanged, the
range ratio + slope^2 <= 1 covers every ellipse, and a very thin one is just a regression.

Since 2 sqrt(ratio * r) <= ratio + r for the box's central ratio r, the loss is at least a convex
combination of two fixed ones, at the ends of the ratio's range. A trimmed sum is concave in the
combination, so it is enough to bound both ends. Each is a sum of squares, bounded as for LTS.
"""

import math
from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.corners import (
    WEIGHTS,
    corner_sums,
    is_record,
    least_corner,
    mean_slopes,
    set_offsets,
)
from robustopt.kernels.boxes.points import mean_range
from robustopt.kernels.boxes.protocol import (
    BASE,
    CENTRE,
    CHOSEN,
    CUTOFF,
    FOR_SPLIT,
    GRADIENT,
    LOWER,
    POINT,
    PULL,
    ROUNDING,
    SPARE,
    SPREAD,
    UPPER,
    Scratch,
)
from robustopt.kernels.boxes.squares import FORM_ROUNDING, settle_gram, tangent_point
from robustopt.kernels.jit import EPS, Floats, compiled_methods, inner
from robustopt.kernels.numeric.linalg import fill
from robustopt.kernels.numeric.select import kth_smallest, sum_through

MIDDLE, SLOPE, HEIGHT, RATIO, EXCHANGED = range(5)

# Entries of small[FOR_SPLIT]: the loss of a row on the edge, and the size of the settled rows' x.
_EDGE_LOSS, _LEVER = range(2)
# The row of `small` that `split` borrows for the effect of each dimension.
_EFFECTS = PULL
# Where the rows for x and for y begin in `theta`, a flat 3 by 3 matrix.
_X_ROW, _Y_ROW = 3, 6
#: A root loss this many times the cutoff's is well above it.
_AMPLE = 3.0
#: A box's subsets are listed if that takes about so many steps.
_LISTED = 600
#: A box with at most so many undecided rows is soon finished, so a failed bound is of no use.
_FEW = 64


@inner
def _axes(s: Scratch) -> tuple[int, int]:
    return (2, 1) if s.centre[EXCHANGED] > 0.5 else (1, 2)


@inner
def _weights(end: float, s: Scratch) -> tuple[float, float]:
    """h times the weights of the two squares, at end -1, 0 or 1 of the ratio's range."""
    ratio = max(s.centre[RATIO] + end * s.half[RATIO], 0.0)
    across = math.sqrt(s.centre[RATIO]) / (ratio + s.centre[RATIO])
    return ratio * across, across


@inner
def _bounding(end: float, s: Scratch) -> tuple[float, float]:
    """The weights for a lower bound. The first square is dropped while its range is vast."""
    along, across = _weights(end, s)
    vast = _weights(1.0, s)[0] * s.half[MIDDLE] ** 2 > 1e4 * s.scalars[CUTOFF]
    return 0.0 if vast else along, across


@inner
def _outside(s: Scratch) -> bool:
    slope = max(abs(s.centre[SLOPE]) - s.half[SLOPE], 0.0)
    return bool(s.centre[RATIO] - s.half[RATIO] + slope * slope > 1.0 + 1e-14)


@inner
def _settled_plane(
    gram: Floats, weights: tuple[float, float], shift: Floats, slopes: Floats, s: Scratch
) -> float:
    """The settled rows' tangent at the centre plus `shift`: its value at the centre, and slopes."""
    (i, j), (along, across) = _axes(s), weights
    count, x, y, xx, xy, yy = gram[0], gram[i], gram[j], gram[4 * i], gram[5], gram[4 * j]
    middle, slope = s.centre[MIDDLE] + shift[MIDDLE], s.centre[SLOPE] + shift[SLOPE]
    height = s.centre[HEIGHT] + shift[HEIGHT]
    r, rx = y - slope * x - height * count, xy - slope * xx - height * x
    value = along * (xx - middle * (2.0 * x - count * middle))
    value += across * (yy - slope * xy - height * y - slope * rx - height * r)
    slopes[MIDDLE] = 2.0 * along * (count * middle - x)
    slopes[SLOPE], slopes[HEIGHT] = -2.0 * across * rx, -2.0 * across * r
    for f in range(3):
        value -= slopes[f] * shift[f]
        slopes[f] *= s.half[f]
    return value


@inner
def _rounding(gram: Floats, along: float, s: Scratch) -> float:
    (i, j), across = _axes(s), _weights(-1.0, s)[1]
    middle, slope = abs(s.centre[MIDDLE]) + s.half[MIDDLE], abs(s.centre[SLOPE]) + s.half[SLOPE]
    height = abs(s.centre[HEIGHT]) + s.half[HEIGHT]
    size = along * (gram[4 * i] + gram[0] * middle**2)
    size += across * (gram[4 * j] + slope**2 * gram[4 * i] + gram[0] * height**2)
    return 4.0 * FORM_ROUNDING * size


@inner
def _best_shift(gram: Floats, end: float, pull: Floats, shift: Floats, s: Scratch) -> None:
    """Where in the box the settled rows plus the affine function `pull` are about least."""
    (i, _), (along, across), slopes = _axes(s), _bounding(end, s), s.small[GRADIENT]
    fill(shift, 3, 0.0)
    for step in range(5):
        f = step if step < 3 else step - 2
        _settled_plane(gram, (along, across), shift, slopes, s)
        curvature = along * gram[0] if f == MIDDLE else across * gram[4 * i if f == SLOPE else 0]
        moved = shift[f] - (slopes[f] + pull[f]) / (2.0 * curvature * s.half[f] + 1e-300)
        shift[f] = min(max(moved, -s.half[f]), s.half[f])


@inner
def _edge(m: int, k: int, end: float, s: Scratch) -> float:
    """The k-th smallest loss at the centre of the other dimensions. The losses go to BASE."""
    (i, j), (along, across), losses = _axes(s), _weights(end, s), s.lines[BASE]
    middle, slope, height = s.centre[MIDDLE], s.centre[SLOPE], s.centre[HEIGHT]
    x, y = s.points[i], s.points[j]
    for r in range(m):
        losses[r] = along * (x[r] - middle) ** 2 + across * (y[r] - slope * x[r] - height) ** 2
    return kth_smallest(losses, m, k, s.lines[SPARE]) if k > 0 else 0.0


@inner
def _leading_end(s: Scratch) -> float:
    """The ratio that guides splitting. A box that reaches 0 only closes as a regression does."""
    return -1.0 if s.half[RATIO] >= s.centre[RATIO] else 0.0


@inner
def _offer_centre(m: int, k: int, gram: Floats, s: Scratch) -> float:
    """Offer the central ellipse. Returns the loss of a row on its edge."""
    (i, _), (along, across), losses = _axes(s), _weights(0.0, s), s.lines[BASE]
    middle, slope, height = s.centre[MIDDLE], s.centre[SLOPE], s.centre[HEIGHT]
    kth = _edge(m, k, 0.0, s)
    fill(s.small[POINT], 3, 0.0)
    total = _settled_plane(gram, (along, across), s.small[POINT], s.small[GRADIENT], s) + _rounding(
        gram, along, s
    )
    total = (total + sum_through(losses, m, k, kth)) / (gram[0] + k)
    if is_record(total, s):  # the same quadratic form, as a lower triangular map of (1, x, y)
        mixed, second = -across * slope, across if i == 1 else along + across * slope * slope
        cx, cy = (middle, height + slope * middle) if i == 1 else (height + slope * middle, middle)
        a, b, c = math.sqrt(along * across / second), mixed / math.sqrt(second), math.sqrt(second)
        s.theta[_X_ROW], s.theta[_X_ROW + 1] = -a * cx, a
        s.theta[_Y_ROW], s.theta[_Y_ROW + 1], s.theta[_Y_ROW + 2] = -b * cx - c * cy, b, c
    return kth if k > 0 else 2.0 * total


@inner
def _touch(m: int, kth: float, s: Scratch) -> float:
    """Put the points of each row's two tangents in CENTRE and SPREAD. Returns their rounding."""
    error = 0.0
    (i, j), (along, across) = _axes(s), _bounding(0.0, s)
    middle, slope, height = s.centre[MIDDLE], s.centre[SLOPE], s.centre[HEIGHT]
    x, y, first, second = s.points[i], s.points[j], s.lines[CENTRE], s.lines[SPREAD]
    fixed, by_slope, by_height = along * s.half[MIDDLE] ** 2, s.half[SLOPE], s.half[HEIGHT]
    edge = math.sqrt(kth)
    for r in range(m):
        u, v = x[r] - middle, y[r] - slope * x[r] - height
        size = math.sqrt(along * u * u + across * v * v)
        spread = math.sqrt(fixed + across * (by_slope * abs(x[r]) + by_height) ** 2)
        share = tangent_point(size, spread, edge) / (size + 1e-300)
        first[r], second[r] = share * u, share * v
        error += along * abs(first[r]) * (abs(x[r]) + abs(middle))
        error += across * abs(second[r]) * (abs(y[r]) + abs(slope * x[r]) + abs(height))
    return 32.0 * EPS * error


@inner
def _sheet(m: int, k: int, end: float, s: Scratch) -> None:
    """The undecided rows' corner sums at one end of the ratio's range."""
    (i, j), (along, across), base = _axes(s), _bounding(end, s), s.lines[BASE]
    middle, slope, height = s.centre[MIDDLE], s.centre[SLOPE], s.centre[HEIGHT]
    x, y, first, second = s.points[i], s.points[j], s.lines[CENTRE], s.lines[SPREAD]
    for r in range(m):
        u, v = x[r] - middle, y[r] - slope * x[r] - height
        base[r] = along * first[r] * (2.0 * u - first[r])
        base[r] += across * second[r] * (2.0 * v - second[r])
    for f in range(3):
        slopes, factor = s.slopes[f], -2.0 * s.half[f] * (along if f == MIDDLE else across)
        source = first if f == MIDDLE else second
        for r in range(m):
            slopes[r] = factor * source[r] * (x[r] if f == SLOPE else 1.0)
    corner_sums(m, k, 3, kth_smallest(base, m, k, s.lines[SPARE]) if k > 0 else 0.0, s)


@inner
def _is_listable(m: int, k: int) -> bool:
    count = 1.0
    for j in range(min(k, m - k, 12)):
        count *= (m - j) / (j + 1.0)
    return count * (k + 2) <= _LISTED


@inner
def _least_listed(m: int, k: int, gram: Floats, s: Scratch) -> float:
    """The least root determinant of the settled rows with any k others, or 0 if under the cutoff.

    The sums of the Gram matrix are held for each count of chosen rows.
    """
    x, y, chosen, h = s.points[1], s.points[2], s.lists[CHOSEN], gram[0] + k
    sx, sy, sxx, sxy, syy = s.slopes[0], s.slopes[1], s.slopes[2], s.slopes[3], s.slopes[4]
    sx[0], sy[0], sxx[0], sxy[0], syy[0] = gram[1], gram[2], gram[4], gram[5], gram[8]
    least, needed, depth, row = np.inf, (h * s.scalars[CUTOFF]) ** 2, 0, 0
    while True:
        while depth < k:
            u, v, chosen[depth] = x[row], y[row], row
            sx[depth + 1], sy[depth + 1] = sx[depth] + u, sy[depth] + v
            sxx[depth + 1], syy[depth + 1] = sxx[depth] + u * u, syy[depth] + v * v
            sxy[depth + 1] = sxy[depth] + u * v
            depth, row = depth + 1, row + 1
        u, v, xx, yy = sx[k], sy[k], sxx[k], syy[k]
        xy = sxy[k] - u * v / h
        det = (xx - u * u / h) * (yy - v * v / h) - xy * xy - 16.0 * EPS * (h + 8.0) * xx * yy
        if not needed <= det < np.inf:
            return 0.0
        least = det if det < least else least
        while depth > 0 and chosen[depth - 1] == m - k + depth - 1:
            depth -= 1
        if depth == 0:
            return math.sqrt(least) / h
        depth -= 1
        row = chosen[depth] + 1


@compiled_methods
class EllipseBoxes(NamedTuple):
    """`settled` holds the kept rows' Gram matrix of z."""

    z: Floats

    def roots(self, h: int) -> Floats:
        """The optimal centre is a mean of h rows, and its slope is at most 1."""
        x0, y0, x1, y1 = mean_range(self.z[1:], h)
        x, y = max(-x0, x1), max(-y0, y1)
        return np.array(
            [
                [x0, -1.0, y0 - x, 0.0, 0.0, x1, 1.0, y1 + x, 1.0, 0.0],
                [y0, -1.0, x0 - y, 0.0, 1.0, y1, 1.0, x1 + y, 1.0, 1.0],
            ]
        )

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        (i, j), (along0, across0), (along1, across1) = _axes(s), _weights(-1.0, s), _weights(1.0, s)
        middle, slope, height = s.centre[MIDDLE], s.centre[SLOPE], s.centre[HEIGHT]
        by_middle, by_slope = s.half[MIDDLE] + 1e-15 * abs(middle), s.half[SLOPE] + 1e-15
        by_height = s.half[HEIGHT] + 1e-15 * abs(height)
        x, y, lower, upper = s.points[i], s.points[j], s.lines[LOWER], s.lines[UPPER]
        for r in range(m):
            u, v = abs(x[r] - middle), abs(y[r] - slope * x[r] - height)
            spread = by_slope * abs(x[r]) + by_height
            a = (u - by_middle if u > by_middle else 0.0) ** 2
            b = (v - spread if v > spread else 0.0) ** 2
            one, other = along0 * a + across0 * b, along1 * a + across1 * b
            lower[r] = one if one < other else other
            a, b = (u + by_middle) ** 2, (v + spread) ** 2
            one, other = along0 * a + across0 * b, along1 * a + across1 * b
            upper[r] = one if one > other else other

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        return np.inf if _outside(s) else sum_through(s.lines[LOWER], m, k, edge) / (settled[0] + k)

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        return settle_gram(m, edge, settled, s)

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        listed = _least_listed(m, k, settled, s) if _is_listable(m, k) else 0.0
        if listed >= s.scalars[CUTOFF]:
            return listed
        pull, shift, least = s.small[PULL], s.small[POINT], np.inf
        kth = _offer_centre(m, k, settled, s)
        s.small[FOR_SPLIT, _LEVER] = math.sqrt(settled[4 * _axes(s)[0]] / (settled[0] + k))
        s.small[FOR_SPLIT, _EDGE_LOSS] = (
            _edge(m, k, -1.0, s) if k > 0 and _leading_end(s) < 0.0 else kth
        )
        error = _rounding(settled, _bounding(1.0, s)[0], s) + _touch(m, kth, s)
        s.scalars[ROUNDING] = error / (settled[0] + k)
        for end in (-1.0, 1.0):
            _sheet(m, k, end, s)
            mean_slopes(3, pull, s)
            _best_shift(settled, end, pull, shift, s)
            constant = _settled_plane(settled, _bounding(end, s), shift, pull, s) - error
            set_offsets(3, constant, pull, s)
            fill(s.corners[WEIGHTS], 8, settled[0] + k)
            least = min(least, least_corner(m, k, 3, s))
            if end < 0.0 and m <= _FEW and least < s.scalars[CUTOFF] - 4.0 * s.scalars[ROUNDING]:
                return 0.0
        return least

    def split(self, m: int, s: Scratch) -> int:
        """The dimension that moves the root loss of a row on the edge the most."""
        (i, _), (along, across), effects = _axes(s), _weights(_leading_end(s), s), s.small[_EFFECTS]
        edge = math.sqrt(max(s.small[FOR_SPLIT, _EDGE_LOSS], 2.0 * s.scalars[CUTOFF]))
        count, sample = min(m, 16), s.lines[BASE]
        for r in range(count):
            sample[r] = abs(s.points[i, r * (m // count)])
        lever = max(s.small[FOR_SPLIT, _LEVER], 0.5)
        if count:  # a low quantile, which gross rows cannot sway
            lever = max(lever, 2.0 * kth_smallest(sample, count, (count + 2) // 3, s.lines[SPARE]))
        effects[SLOPE] = math.sqrt(across) * s.half[SLOPE] * 0.7 * lever
        effects[MIDDLE] = math.sqrt(along) * s.half[MIDDLE]
        effects[HEIGHT] = math.sqrt(across) * s.half[HEIGHT]
        if _leading_end(s) < 0.0:
            # Halving a ratio that reaches 0 scales every loss and changes nothing else. That is
            # of use only until they are well above the cutoff.
            edge = min(edge, _AMPLE * math.sqrt(s.scalars[CUTOFF]))
        effects[RATIO] = 0.4 * edge * s.half[RATIO] / s.centre[RATIO]
        best = 0
        for f in range(4):
            if effects[f] > effects[best]:
                best = f
        return best
