"""LTS over a box of fits. Settled rows have their exact quadratic; the others get a tangent."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.corners import (
    corner_sums,
    free_dimensions,
    least_corner,
    mean_slopes,
    set_offsets,
    shrink,
)
from robustopt.kernels.boxes.fits import (
    WIDE,
    faces,
    is_thin_and_vertical,
    largest_scale,
    offer_fit,
    residual_noise,
    residual_spans,
    residual_spreads,
    split_fits,
    weigh_corners,
)
from robustopt.kernels.boxes.protocol import (
    AGAIN,
    BASE,
    CENTRE,
    CUTOFF,
    EDGE,
    FOR_SPLIT,
    GRADIENT,
    LEVEL,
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
from robustopt.kernels.boxes.touches import lay_touches, most_moving
from robustopt.kernels.jit import Floats, compiled_methods, inner
from robustopt.kernels.numeric.linalg import copy, dot, fill, subset_gram
from robustopt.kernels.numeric.select import kth_smallest, near_kth, sum_through

#: The rounding error of a quadratic form, as a share of the sum of its terms' sizes.
FORM_ROUNDING = 3e-14
#: From this many dimensions on, it pays to choose the tangents with more care.
_MANY = 4
#: From this many on, most boxes are so wide that they decide no rows and need no exact edge.
_ROUGH = 6
#: A box that has shrunk to this share of its volume is bounded again before it is split.
_SHRUNK = 0.7


@inner
def settle_gram(m: int, edge: float, gram: Floats, s: Scratch) -> int:
    """Add the rows with an upper end under `edge` to a flat, symmetric Gram matrix."""
    q, rows, upper, lower = s.points.shape[0], s.lists[LISTED], s.lines[UPPER], s.lines[LOWER]
    found = np.uint64(0)
    for i in range(m):
        rows[found] = i
        found += np.uint64(upper[i] < edge)
    count = int(np.int64(found))
    if count == 0:
        return 0
    for i in range(count):
        lower[np.uint64(rows[i])] = np.inf
    subset_gram(s.points, rows, count, s.tile, s.square)
    for a in range(q):
        for b in range(a + 1):
            gram[a * q + b] += s.square[a, b]
            gram[b * q + a] = gram[a * q + b]
    return count


@inner
def _form(gram: Floats, a: Floats, image: Floats, q: int) -> float:
    """a' G a, leaving G a in `image`."""
    for j in range(q):
        image[j] = dot(gram[j * q :], a, q)
    return dot(image, a, q)


@inner
def _rounding(gram: Floats, s: Scratch) -> float:
    q, size = len(s.centre), 0.0
    for j in range(q):
        size += gram[j * q + j] * (abs(s.centre[j]) + s.half[j]) ** 2
    return FORM_ROUNDING * q * size


@inner
def _tangent_plane(gram: Floats, d: int, pull: Floats, sweeps: int, s: Scratch) -> float:
    """The settled rows' tangent at the point that minimises them plus the affine function `pull`.

    Any tangent is valid; this one makes the bound tight. Returns its value at the centre, and
    overwrites `pull` with its slopes.
    """
    q, point, image = len(s.centre), s.small[POINT], s.small[GRADIENT]
    copy(s.centre, point, q)
    size = 0.0
    for j in range(q):
        size += gram[j * q + j]
    for _ in range(sweeps if size > 0.0 else 0):
        for f in range(d):
            j = s.free[f]
            slope = dot(gram[j * q :], point, q) + 0.5 * pull[f] / s.half[j]
            moved = point[j] - slope / (gram[j * q + j] + 1e-100) - s.centre[j]
            point[j] = s.centre[j] + min(max(moved, -s.half[j]), s.half[j])
    value = _form(gram, point, image, q)
    for f in range(d):
        j = s.free[f]
        value += 2.0 * image[j] * (s.centre[j] - point[j])
        pull[f] = 2.0 * image[j] * s.half[j]
    return value - _rounding(gram, s)


@inner
def tangent_point(size: float, spread: float, edge: float) -> float:
    """Where to lay the tangent of r^2, for r = size +- spread. Any point gives a valid bound.

    Values past the edge of the kept rows do not count, and a wide range calls for a flat tangent.
    """
    touch = (size if size < edge else edge) if spread <= WIDE * edge else 0.0
    return touch * size * size / (size * size + 0.7 * spread * spread + 1e-300)


@inner
def _touches(m: int, edge: float, s: Scratch) -> None:
    centre, spread, touches = s.lines[CENTRE], s.lines[SPREAD], s.lines[VALUES]
    for i in range(m):
        touch = tangent_point(abs(centre[i]), spread[i], edge)
        touches[i] = touch if centre[i] > 0.0 else -touch


@inner
def _tangents(m: int, d: int, ceiling: float, s: Scratch) -> float:
    """r^2 >= 2 t r - t^2 for any t, here those in VALUES. Returns the most that rounding can add.

    A row with t = 0, or whose square stays above `ceiling`, gets its least square instead.
    """
    centre, spread, base, twice = s.lines[CENTRE], s.lines[SPREAD], s.lines[BASE], s.lines[VALUES]
    noise, error = s.lines[NOISE], 0.0
    residual_noise(m, s)
    for i in range(m):
        gap, touch = abs(centre[i]) - spread[i], twice[i]
        gap = gap if gap > 0.0 else 0.0
        base[i], twice[i] = gap * gap, touch if gap * gap <= ceiling else 0.0
    for i in range(m):
        least, touch = base[i], twice[i]
        value = touch * (2.0 * centre[i] - touch)
        base[i], twice[i] = value if touch != 0.0 else least, 2.0 * touch
    for i in range(m):
        error += abs(twice[i]) * noise[i]
    for f in range(d):
        line, slopes, half = s.points[s.free[f]], s.slopes[f], s.half[s.free[f]]
        for i in range(m):
            slopes[i] = half * twice[i] * line[i]
    return error


@inner
def _centre_edge(m: int, k: int, settled: float, rough: bool, s: Scratch) -> float:
    """The k-th smallest of VALUES. It is exact wherever the centre may beat the cutoff."""
    squares, spare = s.lines[VALUES], s.lines[SPARE]
    if rough:
        edge = s.scalars[EDGE] = near_kth(squares, m, k, s.scalars[EDGE], spare)
        least = settled + sum_through(squares, m, k, edge)
        if least * s.scalars[SHARE] > 1.01 * s.scalars[CUTOFF] * s.centre[-1] ** 2:
            return edge
    return kth_smallest(squares, m, k, spare)


@compiled_methods
class SquaresBoxes(NamedTuple):
    z: Floats

    @property
    def patience(self) -> int:
        return 3 if len(self.z) > _ROUGH else 0

    def roots(self, h: int) -> Floats:
        return faces(len(self.z))

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        residual_spans(m, True, s)

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        d, pull = free_dimensions(s), s.small[PULL]
        fill(pull, d, 0.0)
        total = _tangent_plane(settled, d, pull, 1, s)
        for f in range(d):
            total -= abs(pull[f])
        total = max(total, 0.0) + sum_through(s.lines[LOWER], m, k, edge)
        return total / largest_scale(s) ** 2

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        return settle_gram(m, edge, settled, s)

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        d, pull, squares = free_dimensions(s), s.small[PULL], s.lines[VALUES]
        total = _form(settled, s.centre, s.small[GRADIENT], len(s.centre)) + _rounding(settled, s)
        kth = error = 0.0
        careful = k > 0 and d >= _MANY and m >= 3 * d
        if k > 0:
            residual_spreads(m, s)
            for i in range(m):
                squares[i] = s.lines[CENTRE, i] ** 2
            kth = _centre_edge(m, k, total, d >= _ROUGH, s)
            total += sum_through(squares, m, k, kth)
            if careful:
                lay_touches(m, d, np.sqrt(kth), settled, s)
                error = _tangents(m, d, kth, s)
                guess = s.scalars[LEVEL] * kth if d >= _ROUGH else 0.0
                level = near_kth(s.lines[BASE], m, k, guess, s.lines[SPARE])
                kth, s.scalars[LEVEL] = level, level / (kth + 1e-300)
            else:
                _touches(m, np.sqrt(kth), s)
                error = _tangents(m, d, np.inf, s)
        s.scalars[ROUNDING] = (_rounding(settled, s) + error) / largest_scale(s) ** 2
        offer_fit(s.centre, total + error, 2, s)
        corner_sums(m, k, d, kth, s)
        mean_slopes(d, pull, s)
        if s.half[-1] > 0.0:  # the box closes if the sum less cutoff * a[-1]^2 is positive
            pull[d - 1] -= 2.0 * s.scalars[CUTOFF] * s.centre[-1] * s.half[-1]
        set_offsets(d, _tangent_plane(settled, d, pull, 2 if k > 0 else 12, s) - error, pull, s)
        weigh_corners(d, 2, s)
        least = least_corner(m, k, d, s)
        if least < s.scalars[CUTOFF]:
            if d >= _MANY and shrink(box, d, s) < _SHRUNK:
                s.small[FOR_SPLIT, -1] = AGAIN
            else:
                s.small[FOR_SPLIT, -1] = most_moving(box, d, s) if careful else -1
        return least

    def split(self, m: int, s: Scratch) -> int:
        chosen = int(s.small[FOR_SPLIT, -1])
        return split_fits(m, s) if chosen == -1 or is_thin_and_vertical(s) else chosen
