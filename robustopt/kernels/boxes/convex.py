"""Any convex loss over a box of fits.

A fit is a direction a, as in `fits.py`, with eta = BASE + a[:p] @ z[:p] / a[p]. A tangent in eta is
then a linear function of a over a[p], and so is one under the penalty. All share that denominator,
so the corner bound applies. A small box that leaves few subsets possible is closed by their fits.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.corners import (
    corner_sums,
    free_dimensions,
    is_record,
    least_corner,
    set_offsets,
    widest,
)
from robustopt.kernels.boxes.fits import faces, split_fits, weigh_corners
from robustopt.kernels.boxes.penalties import add_tangent, least_penalty, ratio_range
from robustopt.kernels.boxes.protocol import (
    BASE,
    CENTRE,
    CUTOFF,
    GRADIENT,
    HAND_BACK,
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
from robustopt.kernels.fits.convex import convex_fit
from robustopt.kernels.fits.curve import tabulate
from robustopt.kernels.fits.terms import BASE as OFFSET
from robustopt.kernels.fits.terms import EXTRAS, FORCED, HIGH, LOW, RESPONSE, WEIGHT, penalty
from robustopt.kernels.jit import EPS, Floats, allocating, compiled_methods, inner
from robustopt.kernels.losses.convex import FIRST, VALUE_TOLERANCE, Convex, full_effort
from robustopt.kernels.numeric.linalg import combine, copy, dot, fill
from robustopt.kernels.numeric.select import kth_smallest, sum_through

#: Rows of z between the design and the loss's own. LEVER is about the residual at a = 0, and
#: TWIN the first row that equals this one. The last two hold what a node knows of each row.
LEVER, POSITION, TWIN, _FLOOR, _SURE = range(-EXTRAS - 5, -EXTRAS)
#: Rows of `Scratch.small`: the loss's parameter at the point of the tangents, and multipliers.
_THETA, _TILTS = 3, 4
#: A row whose loss varies by this many times that of the edge gets its lower end as a constant.
_WIDE = 40.0
#: Under this half-width a box's subsets are fitted, if they are at most _FEW times as many as it is
#: times narrower, and differ in at most _GROUPS distinct rows.
_SMALL, _FEW, _GROUPS = 2e-3, 2, 12
#: A loss that does not grow keeps vertical boxes open for longer. They are split to this width.
_THINNEST = 2.0**-16
_HUGE = 1e280


@inner
def _numerators(m: int, s: Scratch) -> None:
    """Each row's a[:p] @ z[:p] at the CENTRE, its SPREAD over the box, and the NOISE in that."""
    p = len(s.centre) - 1
    spread, noise = s.lines[SPREAD], s.lines[NOISE]
    combine(s.points, 0, m, s.centre, p, s.lines[CENTRE])
    fill(spread, m, 0.0)
    fill(noise, m, 0.0)
    for j in range(p):
        line, half, size = s.points[j], s.half[j], (p + 8) * EPS * (abs(s.centre[j]) + s.half[j])
        for i in range(m):
            spread[i] += (half + size) * abs(line[i])
            noise[i] += size * abs(line[i])


@inner
def _loss_ranges(loss: Convex, m: int, s: Scratch) -> None:
    """A convex loss is greatest at an end of eta's range, and least there if it is monotone."""
    z, lower, upper = s.points, s.lines[LOWER], s.lines[UPPER]
    low, high, falls, rises = s.lines[BASE], s.lines[VALUES], s.lines[SPARE], s.lines[NOISE]
    _numerators(m, s)
    for i in range(m):
        a, b = ratio_range(s.lines[CENTRE, i], s.lines[SPREAD, i], s)
        base, margin = z[OFFSET, i], 4.0 * EPS * abs(z[OFFSET, i])
        low[i], high[i] = max(a + base - margin, -_HUGE), min(b + base + margin, _HUGE)
    tabulate(loss.terms.curve, m, z[RESPONSE], low, lower, falls)
    tabulate(loss.terms.curve, m, z[RESPONSE], high, upper, rises)
    for i in range(m):
        left, right, weight = lower[i], upper[i], z[WEIGHT, i]
        closed_left, closed_right = low[i] > -_HUGE, high[i] < _HUGE
        least = left if closed_left & (falls[i] > 0.0) else 0.0
        least = right if closed_right & (rises[i] < 0.0) else least
        known = closed_left & closed_right & (left < _HUGE) & (right < _HUGE)
        z[_FLOOR, i] = weight * (min(least, _HUGE) if least > 0.0 else 0.0)
        lower[i] = FIRST if z[FORCED, i] else z[_FLOOR, i]
        most = weight * max(left, right) if known else np.inf if weight > 0.0 else 0.0
        upper[i] = FIRST if z[FORCED, i] else most


@inner
def _offer(bounds: "ConvexBoxes", m: int, k: int, s: Scratch) -> float:
    """Offer the centre, moved within the bounds. Returns the loss of a row on the edge there.

    Leaves eta less its base in UPPER, and the weighted losses and slopes in VALUES and LOWER.
    """
    z, p, limits = s.points, len(bounds.axes), bounds.loss.terms.limits
    theta, phi, eta = s.small[_THETA], s.small[POINT], s.lines[BASE]
    for j in range(p):
        free = dot(bounds.axes[j], s.centre, p) / s.centre[p]
        theta[j] = min(max(free, limits[LOW, j]), limits[HIGH, j])
    for j in range(p):
        phi[j] = dot(bounds.inverse[j], theta, p)
    combine(z, 0, m, phi, p, s.lines[UPPER])
    for i in range(m):
        eta[i] = z[OFFSET, i] + s.lines[UPPER, i]
    values, slopes, ranked = s.lines[VALUES], s.lines[LOWER], eta
    tabulate(bounds.loss.terms.curve, m, z[RESPONSE], eta, values, slopes)
    total = penalty(limits, theta)
    for i in range(m):
        finite = (values[i] < _HUGE) & (abs(slopes[i]) < _HUGE)
        values[i] = z[WEIGHT, i] * (values[i] if finite else _HUGE)
        slopes[i] = z[WEIGHT, i] * slopes[i] if finite else np.inf
        total += values[i] if z[FORCED, i] else 0.0
        ranked[i] = FIRST if z[FORCED, i] else values[i]
    edge = kth_smallest(ranked, m, k, s.lines[SPARE])
    if is_record((total + sum_through(ranked, m, k, edge)) * (1.0 + 1e-12), s):
        copy(theta, s.theta, p)
    return edge


@inner
def _tangents(m: int, edge: float, s: Scratch) -> float:
    """Put a line under each row's loss: VALUES + LOWER * (eta less its base). Returns its rounding.

    It is a mixture of the tangent and the loss's least value in the box, which is the nearer to
    that constant the further the tangent would fall under it.
    """
    z, values, slopes, touch = s.points, s.lines[VALUES], s.lines[LOWER], s.lines[UPPER]
    scale, half, error = s.centre[-1], s.half[-1], 0.0
    for i in range(m):
        floor, offset = z[_FLOOR, i], abs(touch[i])
        above = max(values[i] - floor, 0.0)
        swing = abs(slopes[i]) * (s.lines[SPREAD, i] + offset * half) / scale
        dip = max(swing - above, 0.0)
        share = above * above / (above * above + 0.3 * dip * dip + 1e-300)
        matters = (z[_SURE, i] > 0.0) | ((floor < edge) & (swing < _WIDE * edge))
        useful = matters & (share > 0.0) & (swing < 1e140)
        slopes[i] = share * slopes[i] if useful else 0.0
        values[i] = floor + share * (values[i] - floor) - slopes[i] * touch[i] if useful else floor
        size = 8.0 * EPS * (scale + half) * (offset + abs(z[OFFSET, i]))
        error += abs(slopes[i]) * (s.lines[NOISE, i] + size)
    return error


@inner
def _corner_bound(bounds: "ConvexBoxes", m: int, k: int, edge: float, s: Scratch) -> float:
    z, p, d = s.points, len(bounds.axes), free_dimensions(s)
    error = _tangents(m, edge, s)
    values, slopes, sure, listed = s.lines[VALUES], s.lines[LOWER], s.lines[UPPER], s.lists[LISTED]
    count, constant = 0, 0.0
    for i in range(m):
        listed[count] = i
        count += z[_SURE, i] == 0.0
        constant += values[i] if z[_SURE, i] else 0.0
        sure[i] = slopes[i] if z[_SURE, i] else 0.0
    k -= m - count
    plane, pull, base = s.small[GRADIENT], s.small[PULL], s.lines[BASE]
    for j in range(p):
        plane[j] = pull[j] = dot(sure, z[j], m)
    for r in range(count):
        base[r] = values[listed[r]] * s.centre[p] + slopes[listed[r]] * s.lines[CENTRE, listed[r]]
    for f in range(d):
        j = s.free[f]
        for r in range(count):
            i = listed[r]
            s.slopes[f, r] = s.half[j] * (values[i] if j == p else slopes[i] * z[j, i])
    through = kth_smallest(base, count, k, s.lines[SPARE]) if k > 0 else 0.0
    for r in range(count if k > 0 else 0):
        for j in range(p if base[r] <= through else 0):
            pull[j] += slopes[listed[r]] * z[j, listed[r]]
    bend = bounds.bend * (k + m - count)
    limits = bounds.loss.terms.limits
    plane[p] = constant + add_tangent(limits, bounds.axes, bend, pull, s.small[_TILTS], plane, s)
    for j in range(p + 1):
        error += 8.0 * EPS * abs(plane[j]) * (abs(s.centre[j]) + s.half[j])
    for f in range(d):
        pull[f] = s.half[s.free[f]] * plane[s.free[f]]
    s.scalars[ROUNDING] = error / (s.centre[p] + s.half[p])
    corner_sums(count, k, d, through, s)
    set_offsets(d, dot(plane, s.centre, p + 1) - error, pull, s)
    weigh_corners(d, 1, s)
    return least_corner(count, k, d, s)


@allocating
def _fit_subsets(loss: Convex, m: int, k: int, most: float, s: Scratch) -> float:
    """The least bound of the fits of the box's subsets, or 0 if there are more than `most`.

    Equal rows form a group, of which only the number that is kept matters.
    """
    z, rows = s.points, np.empty(m, np.int64)
    members, sizes = np.empty(_GROUPS, np.int64), np.zeros(_GROUPS, np.int64)
    groups = sure = 0
    for i in range(m):
        if z[_SURE, i]:
            rows[sure] = int(z[POSITION, i])
            sure += 1
            continue
        g = 0
        while g < groups and members[g] != int(z[TWIN, i]):
            g += 1
        if g == _GROUPS:
            return 0.0
        members[g], groups = int(z[TWIN, i]), max(groups, g + 1)
        sizes[g] += 1
    ways, turns = np.zeros(k - sure + 1), 1.0
    ways[0] = 1.0
    for g in range(groups):
        turns *= sizes[g] + 1
        for total in range(k - sure, 0, -1):
            for taken in range(1, min(sizes[g], total) + 1):
                ways[total] += ways[total - taken]
    if ways[k - sure] > most or turns > 1e5:
        return 0.0
    least, counts, theta = np.inf, np.zeros(_GROUPS + 1, np.int64), np.empty(len(loss.z))
    p = len(s.centre) - 1
    while counts[groups] == 0:
        size = sure
        for g in range(groups):
            for _ in range(counts[g]):
                rows[size] = members[g]
                size += 1
        if size == k:
            copy(s.small[_THETA], theta, p)
            effort = full_effort(loss.z, VALUE_TOLERANCE, s.scalars[CUTOFF], np.zeros(1, np.int8))
            value, bound = convex_fit(loss.z, loss.terms, rows, k, loss.z[0, :0], theta, effort)
            least = min(least, bound)
            if is_record(value, s):
                copy(theta, s.theta, p)
        g = 0
        while g < groups and counts[g] == sizes[g]:
            counts[g] = 0
            g += 1
        counts[g] += 1
    return least


@compiled_methods
class ConvexBoxes(NamedTuple):
    """z has a whitened design. The loss's own parameter is `axes` times the box's.

    `bend` is about the curvature of a row's loss, and `grows` whether every loss rises both ways.
    """

    z: Floats
    loss: Convex
    axes: Floats
    inverse: Floats
    bend: float
    grows: bool

    def roots(self, h: int) -> Floats:
        return faces(len(self.axes) + 1)

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        _loss_ranges(self.loss, m, s)

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        forced = dot(s.points[FORCED], s.points[_FLOOR], m)
        rest = least_penalty(self.loss.terms.limits, self.axes, s)
        return sum_through(s.lines[LOWER], m, k, edge) + forced + rest

    def reach(self, s: Scratch) -> float:
        return s.scalars[CUTOFF]

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        for i in range(m):  # a loss has no finite summary, so its kept rows are only marked
            s.points[_SURE, i] = (s.lines[UPPER, i] < edge) | (s.points[FORCED, i] > 0.0)
        return 0

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        _numerators(m, s)
        bound = _corner_bound(self, m, k, _offer(self, m, k, s), s)
        width = s.half[widest(s)] / (s.centre[-1] - s.half[-1])
        if bound >= s.scalars[CUTOFF] or s.scalars[SHARE] == 0.0 or not 0.0 <= width < _SMALL:
            return bound
        fitted = _fit_subsets(self.loss, m, k, min(_FEW * _SMALL / width, 1000.0), s)
        if width < 1e-7:  # splitting will not help where a fit has no bound
            s.scalars[ROUNDING] = max(s.scalars[ROUNDING], s.scalars[CUTOFF] - bound)
        return max(bound, fitted)

    def split(self, m: int, s: Scratch) -> int:
        """A vertical box is handed back once narrowing a[-1] would shake off no further row."""
        j, p = split_fits(m, s), len(self.axes)
        if j != HAND_BACK:
            return j
        if not self.grows:
            return widest(s) if s.half[widest(s)] > _THINNEST else j
        for i in range(m if s.half[p] > _THINNEST**2 else 0):
            if abs(s.lines[CENTRE, i]) > 3.0 * s.lines[SPREAD, i] and s.points[WEIGHT, i] > 0.0:
                return p
        return j
