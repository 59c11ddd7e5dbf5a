"""MCD in three dimensions, over a box of ellipsoids.

In some order of the variables, take the residuals of three regressions: x on 1, y on (1, x), and z
on (1, x, y). With ratios u and v, a row's loss is (u v r1^2 + v r2^2 + r3^2) / (3 h (u v^2)^(1/3)),
and the least sum of its h smallest values is the least cube root of det covariance. The order of a
pivoted Cholesky factor keeps the ratios and slopes in a bounded range.

The cube root lies under its tangent in (u v, v). So the loss is at least a convex combination of
four fixed ones, one for each pair of the ratios' ends. Each is a sum of squares, as for LTS.
"""

import itertools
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
from robustopt.kernels.boxes.fits import WIDE
from robustopt.kernels.boxes.points import mean_range
from robustopt.kernels.boxes.protocol import (
    BASE,
    CENTRE,
    CUTOFF,
    FOR_SPLIT,
    GRADIENT,
    LOWER,
    NOISE,
    POINT,
    PULL,
    ROUNDING,
    SPARE,
    SPREAD,
    UPPER,
    VALUES,
    Scratch,
)
from robustopt.kernels.boxes.squares import FORM_ROUNDING, settle_gram
from robustopt.kernels.boxes.touches import kept_mean
from robustopt.kernels.jit import EPS, Floats, compiled_methods, inner
from robustopt.kernels.numeric.linalg import cholesky, copy, fill, invert_lower
from robustopt.kernels.numeric.select import kth_smallest, sum_through

#: A box has six coefficients, by regression, then the two ratios and the number of the order.
COEFFICIENTS = 6
U, V, ORDER = range(COEFFICIENTS, COEFFICIENTS + 3)
_ORDERS = tuple(itertools.permutations((1, 2, 3)))
#: For each coefficient, its regression, and its place among 1, x and y.
_SQUARE, _PLACE = (0, 1, 1, 2, 2, 2), (0, 0, 1, 0, 1, 2)
#: The weights at the centre of the ratios. Ends are numbered 0 to 3, and odd where u is high.
_MIDWAY = -1
#: Entries of `settled` after the Gram matrix: a bit for each end that is closed, and for what box.
_CLOSED, _CLOSED_FOR = 16, 17
#: Rows of `Scratch.small`: the point at which tangents are laid, and each coefficient's lever.
_LAID, _LEVERS = 3, FOR_SPLIT
#: Entries after the levers: the end that stays open, and the loss of a row on its edge.
_OPEN_END, _EDGE_LOSS = COEFFICIENTS, COEFFICIENTS + 1
#: As in two dimensions: see `ellipses.py`.
_AMPLE = 3.0
_RIDGE = 1e-12

_Three = tuple[float, float, float]
_Six = tuple[float, float, float, float, float, float]


@inner
def _variable(place: int, s: Scratch) -> int:
    """The row of z that holds 1, x, y or z."""
    return _ORDERS[int(s.centre[ORDER])][place - 1] if place else 0


@inner
def _lines(s: Scratch) -> tuple[Floats, Floats, Floats]:
    return s.points[_variable(1, s)], s.points[_variable(2, s)], s.points[_variable(3, s)]


@inner
def _six(a: Floats) -> _Six:
    return a[0], a[1], a[2], a[3], a[4], a[5]


@inner
def _padded(s: Scratch) -> _Six:
    """The coefficients' half widths, with room for the rounding of a residual."""
    wide = s.small[GRADIENT]
    for f in range(COEFFICIENTS):
        wide[f] = s.half[f] + 16.0 * EPS * (abs(s.centre[f]) + s.half[f])
    return _six(wide)


@inner
def _residuals(x: float, y: float, z: float, c: _Six) -> _Three:
    return x - c[0], y - c[1] - c[2] * x, z - c[3] - c[4] * x - c[5] * y


@inner
def _spreads(x: float, y: float, half: _Six) -> _Three:
    return half[0], half[1] + half[2] * abs(x), half[3] + half[4] * abs(x) + half[5] * abs(y)


@inner
def _variances(x: float, y: float, half: _Six) -> _Three:
    third = half[3] ** 2 + (half[4] * x) ** 2 + (half[5] * y) ** 2
    return half[0] ** 2, half[1] ** 2 + (half[2] * x) ** 2, third


@inner
def _moved(r: _Three, spread: _Three, way: float) -> _Three:
    """The residuals' least sizes in the box, or their greatest."""
    a, b, c = abs(r[0]) + way * spread[0], abs(r[1]) + way * spread[1], abs(r[2]) + way * spread[2]
    return a if a > 0.0 else 0.0, b if b > 0.0 else 0.0, c if c > 0.0 else 0.0


@inner
def _loss(w: _Three, r: _Three) -> float:
    return w[0] * r[0] * r[0] + w[1] * r[1] * r[1] + w[2] * r[2] * r[2]


@inner
def _weights(end: int, s: Scratch) -> _Three:
    """h times the weights of the three squares."""
    u, v = s.centre[U], s.centre[V]
    at_u, at_v = u, v
    if end != _MIDWAY:
        at_u = max(u + (2 * (end & 1) - 1) * s.half[U], 0.0)
        at_v = max(v + ((end & 2) - 1) * s.half[V], 0.0)
    last = 1.0 / (np.cbrt(u) * np.cbrt(v) ** 2 * (1.0 + at_v / v * (1.0 + at_u / u)))
    return last * at_v * at_u, last * at_v, last


@inner
def _bounding(end: int, s: Scratch) -> _Three:
    """The weights for a lower bound. An early square is dropped while its range is vast."""
    (first, second, last), vast = _weights(end, s), 1e4 * s.scalars[CUTOFF]
    first = 0.0 if first * s.half[0] ** 2 > vast else first
    return first, 0.0 if second * s.half[1] ** 2 > vast else second, last


@inner
def _outside(s: Scratch) -> bool:
    """Whether the order is that of a pivoted factor nowhere in the box."""
    c, half = s.centre, s.half
    u, v = max(c[U] - half[U], 0.0), max(c[V] - half[V], 0.0)
    y_on_x, z_on_y = max(abs(c[2]) - half[2], 0.0), max(abs(c[5]) - half[5], 0.0)
    spread = half[4] + abs(c[2]) * half[5] + (abs(c[5]) + half[5]) * half[2]
    z_on_x = max(abs(c[4] + c[2] * c[5]) - spread, 0.0)
    most = max(u + y_on_x**2, v + z_on_y**2, z_on_x**2 + u * (v + z_on_y**2))
    return bool(most > 1.0 + 1e-12)


@inner
def _product(gram: Floats, square: int, place: int, point: Floats, s: Scratch) -> float:
    """The settled rows' sum of one residual times one variable."""
    row, first = gram[4 * _variable(place, s) :], square * (square + 1) // 2
    total = row[_variable(square + 1, s)]
    for other in range(square + 1):
        total -= point[first + other] * row[_variable(other, s)]
    return total


@inner
def _settled_loss(gram: Floats, w: _Three, point: Floats, s: Scratch) -> float:
    total = 0.0
    for square in range(3):
        total += w[square] * _product(gram, square, square + 1, point, s)
    for f in range(COEFFICIENTS):
        total -= w[_SQUARE[f]] * point[f] * _product(gram, _SQUARE[f], _PLACE[f], point, s)
    return total


@inner
def _rounding(gram: Floats, w: _Three, s: Scratch) -> float:
    size = 0.0
    for square in range(3):
        size += w[square] * gram[5 * _variable(square + 1, s)]
    for f in range(COEFFICIENTS):
        reach = abs(s.centre[f]) + s.half[f]
        size += w[_SQUARE[f]] * gram[5 * _variable(_PLACE[f], s)] * reach * reach
    return 5.0 * FORM_ROUNDING * size


@inner
def _settled_plane(gram: Floats, w: _Three, pull: Floats, sweeps: int, s: Scratch) -> float:
    """As `_tangent_plane` of squares.py: the value at the centre, with the slopes in `pull`."""
    point = s.small[POINT]
    copy(s.centre, point, COEFFICIENTS)
    for step in range(sweeps * COEFFICIENTS):
        f = step % COEFFICIENTS
        weight, half = w[_SQUARE[f]], s.half[f]
        fall = weight * _product(gram, _SQUARE[f], _PLACE[f], point, s) * half - 0.5 * pull[f]
        move = fall / (weight * gram[5 * _variable(_PLACE[f], s)] * half + 1e-200)
        point[f] = s.centre[f] + min(max(point[f] + move - s.centre[f], -half), half)
    value = _settled_loss(gram, w, point, s)
    for f in range(COEFFICIENTS):
        slope = -2.0 * w[_SQUARE[f]] * _product(gram, _SQUARE[f], _PLACE[f], point, s)
        value += slope * (s.centre[f] - point[f])
        pull[f] = slope * s.half[f]
    return value


@inner
def _edge(m: int, k: int, w: _Three, point: Floats, s: Scratch) -> float:
    """The k-th smallest loss at a point. The losses go to VALUES."""
    (x, y, z), at, losses = _lines(s), _six(point), s.lines[VALUES]
    for i in range(m):
        losses[i] = _loss(w, _residuals(x[i], y[i], z[i], at))
    return kth_smallest(losses, m, k, s.lines[SPARE]) if k > 0 else 0.0


@inner
def _offer_kept(m: int, k: int, gram: Floats, s: Scratch) -> float:
    """Offer the ellipsoid of the rows that the centre keeps. Returns the loss on its edge.

    The losses stay in VALUES. Rows that tie on the edge share the places left.
    """
    kth, losses = _edge(m, k, _weights(_MIDWAY, s), s.centre, s), s.lines[VALUES]
    x, y, z, kept = s.points[1], s.points[2], s.points[3], s.square
    below = tied = 0
    for i in range(m):
        below, tied = below + (losses[i] < kth), tied + (losses[i] == kth)
    share = (k - below) / max(tied, 1)
    sx = sy = sz = xx = yx = yy = zx = zy = zz = 0.0
    for i in range(m):
        weight = 1.0 if losses[i] < kth else share if losses[i] == kth else 0.0
        a, b, c = weight * x[i], weight * y[i], weight * z[i]
        sx, sy, sz, xx, yx = sx + a, sy + b, sz + c, xx + a * x[i], yx + b * x[i]
        yy, zx, zy, zz = yy + b * y[i], zx + c * x[i], zy + c * y[i], zz + c * z[i]
    sums = float(k), sx, xx, sy, yx, yy, sz, zx, zy, zz
    for a in range(4):
        for b in range(a + 1):
            kept[a, b] = gram[4 * a + b] + sums[a * (a + 1) // 2 + b]
        kept[a, a] *= 1.0 + _RIDGE  # so that rounding cannot make the value too low
    cholesky(kept, 4)
    if is_record(np.cbrt(kept[1, 1] * kept[2, 2] * kept[3, 3]) ** 2 / (gram[0] + k), s):
        invert_lower(kept, 4)
        for a in range(4):
            copy(kept[a], s.theta[4 * a :], a + 1)
    return kth


@inner
def _lay(m: int, k: int, kth: float, gram: Floats, s: Scratch) -> None:
    """Find where the kept rows pull the coefficients, and the size of their variables."""
    (x, y, z), at, half, w = _lines(s), _six(s.centre), _six(s.half), _weights(_MIDWAY, s)
    edge, chance, losses = np.sqrt(kth), s.lines[SPREAD], s.lines[VALUES]
    for i in range(m):
        one, two, three = _variances(x[i], y[i], half)
        gap, variance = edge - np.sqrt(losses[i]), w[0] * one + w[1] * two + w[2] * three
        kept = 0.5 + 0.5 * gap / np.sqrt(gap * gap + 0.7 * variance + 1e-300)
        chance[i] = kept if x[i] * x[i] + y[i] * y[i] < 1e4 and kept > 0.02 else 0.0
    count, xx, yy = (
        gram[0] + 1e-9,
        gram[5 * _variable(1, s)] + 1e-9,
        gram[5 * _variable(2, s)] + 1e-9,
    )
    g0 = g1 = g2 = g3 = g4 = g5 = 0.0
    for i in range(m):
        (one, two, three), c = _residuals(x[i], y[i], z[i], at), chance[i]
        count, xx, yy = count + c, xx + c * x[i] * x[i], yy + c * y[i] * y[i]
        g0, g1, g2 = g0 + c * one, g1 + c * two, g2 + c * two * x[i]
        g3, g4, g5 = g3 + c * three, g4 + c * three * x[i], g5 + c * three * y[i]
    sums, bends = (g0, g1, g2, g3, g4, g5), (count, xx, yy)
    for f in range(COEFFICIENTS):
        move = (sums[f] + _product(gram, _SQUARE[f], _PLACE[f], s.centre, s)) / bends[_PLACE[f]]
        move = min(max(move, -0.5 * half[f]), 0.5 * half[f]) if move == move else 0.0
        s.small[_LAID, f] = s.centre[f] + move
        s.small[_LEVERS, f] = max(np.sqrt(bends[_PLACE[f]] / count), 0.5)


@inner
def _tangents(m: int, kth: float, w: _Three, s: Scratch) -> float:
    """The rows' affine functions. Returns the most that rounding can add to their sum.

    A row's tangents are at a share of its residuals at the laid point, whose losses are in VALUES.
    """
    (x, y, z), at, laid, half = _lines(s), _six(s.centre), _six(s.small[_LAID]), _padded(s)
    base, shares, losses, edge = s.lines[BASE], s.lines[SPREAD], s.lines[VALUES], np.sqrt(kth)
    for i in range(m):
        base[i] = _loss(
            w, _moved(_residuals(x[i], y[i], z[i], at), _spreads(x[i], y[i], half), -1.0)
        )
    for i in range(m):
        (one, two, three), t = _variances(x[i], y[i], half), _residuals(x[i], y[i], z[i], laid)
        size = np.sqrt(losses[i]) + 1e-150
        along = _loss((w[0] ** 2 * one, w[1] ** 2 * two, w[2] ** 2 * three), t) / (size * size)
        share = kept_mean(size, 2.0 * np.sqrt(along), along, edge) / size
        wide = w[0] * one + w[1] * two + w[2] * three > WIDE * WIDE * kth
        shares[i] = 0.0 if wide or base[i] > kth or not share > 0.0 else share
    error, reach = 0.0, (abs(at[0]), abs(at[1]), abs(at[2]), abs(at[3]), abs(at[4]), abs(at[5]))
    for i in range(m):
        r, t = _residuals(x[i], y[i], z[i], at), _residuals(x[i], y[i], z[i], laid)
        a, b, c = shares[i] * t[0], shares[i] * t[1], shares[i] * t[2]
        value = w[0] * a * (2.0 * r[0] - a) + w[1] * b * (2.0 * r[1] - b)
        base[i] = value + w[2] * c * (2.0 * r[2] - c) if shares[i] > 0.0 else base[i]
        one, two, three = _moved((x[i], y[i], z[i]), _spreads(x[i], y[i], reach), 1.0)
        error += w[0] * abs(a) * one + w[1] * abs(b) * two + w[2] * abs(c) * three
    first, second, third = s.lines[CENTRE], s.lines[NOISE], s.lines[UPPER]
    for i in range(m):
        first[i] = shares[i] * _residuals(x[i], y[i], z[i], laid)[0]
    for i in range(m):
        second[i] = shares[i] * _residuals(x[i], y[i], z[i], laid)[1]
    for i in range(m):
        third[i] = shares[i] * _residuals(x[i], y[i], z[i], laid)[2]
    for f in range(COEFFICIENTS):
        touch, line = (first, second, third)[_SQUARE[f]], s.points[_variable(_PLACE[f], s)]
        slopes, factor = s.slopes[f], -2.0 * w[_SQUARE[f]] * s.half[f]
        for i in range(m):
            slopes[i] = factor * touch[i] * line[i]
    return 32.0 * EPS * error


@inner
def _end_bound(m: int, k: int, end: int, gram: Floats, s: Scratch) -> _Three:
    """The bound at one end, the loss of a row on its edge, and its margin for rounding."""
    w, pull, h = _bounding(end, s), s.small[PULL], gram[0] + k
    kth = _edge(m, k, w, s.small[_LAID], s)
    error = _rounding(gram, w, s) + _tangents(m, kth, w, s)
    through = kth_smallest(s.lines[BASE], m, k, s.lines[SPARE]) if k > 0 else 0.0
    corner_sums(m, k, COEFFICIENTS, through, s)
    fill(pull, COEFFICIENTS, 0.0)
    constant = -error
    if gram[0] > 0.0:
        mean_slopes(COEFFICIENTS, pull, s)
        constant += _settled_plane(gram, w, pull, 1 if k > 0 else 8, s)
    set_offsets(COEFFICIENTS, constant, pull, s)
    fill(s.corners[WEIGHTS], 1 << COEFFICIENTS, h)
    return least_corner(m, k, COEFFICIENTS, s), kth, error / h


@compiled_methods
class EllipsoidBoxes(NamedTuple):
    """`settled` holds the kept rows' Gram matrix of z."""

    z: Floats

    def roots(self, h: int) -> Floats:
        """The optimal centre is a mean of h rows, and the pivots limit the slopes."""
        means, boxes = mean_range(self.z[1:], h).reshape(2, 3), []
        for number, order in enumerate(_ORDERS):
            low, high = means[:, np.array(order) - 1]
            x, y, _ = np.maximum(-low, high)
            lower = [low[0], low[1] - x, -1, low[2] - 2 * x - y, -2, -1, 0, 0, number]
            boxes.append([*lower, high[0], high[1] + x, 1, high[2] + 2 * x + y, 2, 1, 1, 1, number])
        return np.array(boxes, float)

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        (x, y, z), at, half = _lines(s), _six(s.centre), _padded(s)
        w0, w1, w2, w3 = _weights(0, s), _weights(1, s), _weights(2, s), _weights(3, s)
        for way, out in ((-1.0, s.lines[LOWER]), (1.0, s.lines[UPPER])):
            for i in range(m):
                r = _moved(_residuals(x[i], y[i], z[i], at), _spreads(x[i], y[i], half), way)
                a, b = way * _loss(w0, r), way * _loss(w1, r)
                c, d = way * _loss(w2, r), way * _loss(w3, r)
                a, c = a if a > b else b, c if c > d else d
                out[i] = way * (a if a > c else c)

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        return np.inf if _outside(s) else sum_through(s.lines[LOWER], m, k, edge) / (settled[0] + k)

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        return settle_gram(m, edge, settled, s)

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        """An end that closes stays so for these ratios. One that is wide open spares the rest."""
        _lay(m, k, _offer_kept(m, k, settled, s), settled, s)
        least, ratios, noted = s.scalars[CUTOFF], s.half[U] * s.half[V], s.small[FOR_SPLIT]
        if not settled[_CLOSED_FOR] == ratios > 0.0:
            settled[_CLOSED], settled[_CLOSED_FOR] = 0.0, ratios
        for end in range(4):
            if int(settled[_CLOSED]) >> end & 1:
                continue
            if least < 0.99 * s.scalars[CUTOFF]:
                return 0.0
            bound, kth, rounding = _end_bound(m, k, end, settled, s)
            if bound >= s.scalars[CUTOFF]:
                settled[_CLOSED] += 1 << end
            elif bound < least:
                least, noted[_OPEN_END], noted[_EDGE_LOSS] = bound, end, kth
                s.scalars[ROUNDING] = rounding
        return least

    def split(self, m: int, s: Scratch) -> int:
        """The dimension that moves the root loss of a row on the open end's edge the most."""
        noted, cutoff = s.small[FOR_SPLIT], s.scalars[CUTOFF]
        w, edge = _weights(int(noted[_OPEN_END]), s), np.sqrt(max(noted[_EDGE_LOSS], 1.7 * cutoff))
        best, most = 0, -1.0
        for f in range(ORDER):
            if f < COEFFICIENTS:
                effect = np.sqrt(w[_SQUARE[f]]) * s.half[f] * noted[f]
            else:
                size = edge if s.half[f] < s.centre[f] else min(edge, _AMPLE * np.sqrt(cutoff))
                effect = (0.25 if f == U else 0.26) * size * s.half[f] / s.centre[f]
            if effect > most:
                best, most = f, effect
        return best
