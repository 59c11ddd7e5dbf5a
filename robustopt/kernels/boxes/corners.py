"""The least value over a box of a sum of the k smallest affine functions.

That sum is concave, so its minimum is at a corner. Row i's function is BASE[i] at the centre and
changes by slopes[j, i] towards the upper end of the j-th free dimension. Bit j of a corner's
number is set at that upper end.
"""

import numpy as np

from robustopt.kernels.boxes.protocol import (
    BASE,
    BEST,
    CUTOFF,
    LATEST,
    SHARE,
    SPARE,
    VALUES,
    Scratch,
)
from robustopt.kernels.boxes.sweep import sweep
from robustopt.kernels.jit import Floats, inner
from robustopt.kernels.numeric.linalg import add_multiple, copy, fill
from robustopt.kernels.numeric.select import sum_smallest

SUMS, OFFSETS, WEIGHTS, EXACT, _RATIOS, _FOLDED = range(6)
_RUN = 512
#: From this many dimensions on, the corners are swept in single precision.
_MANY = 6
#: A slab takes this share of what closes, and between these shares of a side. So it stops short by
#: far more than the rounding of its end, unless the side is this narrow beside its place.
_SHORT, _SHALLOWEST, _DEEPEST, _NARROW = 0.98, 0.01, 0.9, 1e-9


@inner
def measure(box: Floats, s: Scratch) -> None:
    d = len(s.centre)
    for j in range(d):
        s.centre[j] = 0.5 * (box[j] + box[d + j])
        s.half[j] = 0.5 * (box[d + j] - box[j])


@inner
def free_dimensions(s: Scratch) -> int:
    """List the dimensions of non-zero width in `free`, and count them."""
    count = 0
    for j in range(len(s.half)):
        s.free[count] = j
        count += s.half[j] > 0.0
    return count


@inner
def widest(s: Scratch) -> int:
    best = 0
    for j in range(len(s.half)):
        if s.half[j] > s.half[best]:
            best = j
    return best


@inner
def is_record(value: float, s: Scratch) -> bool:
    """Note a value that some parameter attains. If True, the caller stores that in `theta`."""
    s.scalars[LATEST] = value
    if not (s.scalars[SHARE] > 0.0 and value * s.scalars[SHARE] < s.scalars[CUTOFF] * (1.0 - 1e-9)):
        return False
    s.scalars[BEST] = value
    s.scalars[CUTOFF] = value * s.scalars[SHARE]
    return True


@inner
def _add_four(v: Floats, a: Floats, b: Floats, m: int, edge: float, sums: Floats) -> None:
    s0 = s1 = s2 = s3 = 0.0
    for i in range(m):
        value, first, second = v[i], a[i], b[i]
        low, high = value - second, value + second
        x0, x1, x2, x3 = low - first, low + first, high - first, high + first
        s0 += x0 if x0 < edge else edge
        s1 += x1 if x1 < edge else edge
        s2 += x2 if x2 < edge else edge
        s3 += x3 if x3 < edge else edge
    sums[0] += s0
    sums[1] += s1
    sums[2] += s2
    sums[3] += s3


@inner
def corner_sums(m: int, k: int, d: int, edge: float, s: Scratch) -> None:
    """Bound every corner's sum from below without a selection.

    For any t, the k smallest of m values sum to at least sum min(v, t) - (m - k) t.
    """
    sums, values, base = s.corners[SUMS], s.lines[VALUES], s.lines[BASE]
    count = max(1 << d, 4)
    fill(s.corners[EXACT], count, 1.0 if k == 0 else 0.0)
    if d >= _MANY and k > 0 and sweep(m, k, d, edge, sums, s.corners[_FOLDED], s):
        return
    lanes = 16 if m > 24 else 8
    padded = (m + lanes - 1) // lanes * lanes if k > 0 else 0  # the padding sits at the edge
    fill(base[m:], padded - m, edge)
    for j in range(max(d, 2)):
        first = m if j < d else 0
        fill(s.slopes[j, first:], padded - first, 0.0)
    fill(sums, count, -(padded - k) * edge)
    for start in range(0, padded, _RUN):
        size = min(_RUN, padded - start)
        copy(base[start:], values, size)
        for j in range(2, d):
            add_multiple(values, -1.0, s.slopes[j, start:], size)
        corner = 0
        for step in range(count // 4):
            if step > 0:  # a Gray code: one dimension changes at a time
                j = 2
                while not (step >> (j - 2)) & 1:
                    j += 1
                corner ^= 1 << j
                add_multiple(values, 2.0 if corner >> j & 1 else -2.0, s.slopes[j, start:], size)
            _add_four(values, s.slopes[0, start:], s.slopes[1, start:], size, edge, sums[corner:])


@inner
def mean_slopes(d: int, out: Floats, s: Scratch) -> None:
    """The average change of the corner sums over half the box, for each free dimension."""
    folded = s.corners[_FOLDED]
    copy(s.corners[SUMS], folded, 1 << d)
    for j in range(d - 1, -1, -1):
        total, upper = 0.0, folded[1 << j :]
        for corner in range(1 << j):
            total += upper[corner] - folded[corner]
            folded[corner] += upper[corner]
        out[j] = total / (1 << d)


@inner
def set_offsets(d: int, constant: float, slopes: Floats, s: Scratch) -> None:
    """Add one affine function to the sum at every corner, and give each corner the weight 1."""
    offsets = s.corners[OFFSETS]
    offsets[0] = constant
    for j in range(d):
        upper, slope = offsets[1 << j :], slopes[j]
        for corner in range(1 << j):
            upper[corner] = offsets[corner] + slope
            offsets[corner] -= slope
    fill(s.corners[WEIGHTS], 1 << d, 1.0)


@inner
def _lowest(d: int, s: Scratch) -> int:
    """The corner with the least ratio, by a tournament, whose rounds vectorise."""
    ratios, folded = s.corners[_RATIOS], s.corners[_FOLDED]
    copy(ratios, folded, 1 << d)
    for j in range(d - 1, -1, -1):
        upper = folded[1 << j :]
        for corner in range(1 << j):
            folded[corner] = upper[corner] if upper[corner] < folded[corner] else folded[corner]
    for corner in range(1 << d):
        if ratios[corner] == folded[0]:
            return corner
    return 0


@inner
def _ratio(total: float, weight: float) -> float:
    ratio = total / weight
    return ratio if total > 0.0 and ratio > 0.0 else 0.0


@inner
def least_corner(m: int, k: int, d: int, s: Scratch) -> float:
    """The least (sum + offset) / weight. Corners are made exact only while that may close the box.

    If the weights come from a convex function, then sum + offset - c * weight is concave for
    c >= 0, so this ratio bounds the ratio inside the box too. A negative numerator bounds nothing.
    """
    corners, values = s.corners, s.lines[VALUES]
    sums, offsets, weights = corners[SUMS], corners[OFFSETS], corners[WEIGHTS]
    ratios = corners[_RATIOS]
    for corner in range(1 << d):
        ratios[corner] = _ratio(sums[corner] + offsets[corner], weights[corner])
    while True:
        worst = _lowest(d, s)
        least = ratios[worst]
        if least >= s.scalars[CUTOFF] or corners[EXACT, worst]:
            return least
        copy(s.lines[BASE], values, m)
        for j in range(d):
            add_multiple(values, 1.0 if worst >> j & 1 else -1.0, s.slopes[j], m)
        sums[worst] = sum_smallest(values, m, k, s.lines[SPARE])
        corners[EXACT, worst] = 1.0
        total = sums[worst] + offsets[worst]
        ratios[worst] = _ratio(total, weights[worst])
        if not total > s.scalars[CUTOFF] * weights[worst]:
            return least


@inner
def shrink(box: Floats, d: int, s: Scratch) -> float:
    """After `least_corner`, cut off the slabs that close. Returns the share of the volume left.

    g = sum + offset - cutoff * weight is concave. If g > 0 on a whole face, it stays so along each
    edge until the chord reaches 0. A slab with g > 0 at every corner has it throughout.
    """
    corners, q, cutoff = s.corners, len(s.centre), s.scalars[CUTOFF]
    sums, offsets, weights, g = corners[SUMS], corners[OFFSETS], corners[WEIGHTS], corners[_FOLDED]
    upper = lower = 0  # the faces that have an open corner
    for corner in range(1 << d):
        g[corner] = sums[corner] + offsets[corner] - cutoff * weights[corner]
        is_open = 0 if g[corner] > 0.0 else -1
        upper, lower = upper | (corner & is_open), lower | (~corner & is_open)
    if (upper ^ lower) & ((1 << d) - 1) == 0:
        return 1.0
    listed, count, volume = corners[_RATIOS], np.uint64(0), 1.0
    for corner in range(1 << d):
        listed[count] = corner
        count += np.uint64(not g[corner] > 0.0)
    for f in range(d):
        j, share = s.free[f], _DEEPEST
        if not (upper ^ lower) >> f & 1 or s.half[j] < _NARROW * abs(s.centre[j]) + 1e-100:
            continue
        for i in range(np.int64(count)):
            far = int(listed[i])
            near = g[far ^ (1 << f)]
            reach = _SHORT * near / (near - g[far])
            share = min(share, reach) if reach > 0.0 else 0.0
        if share > _SHALLOWEST:
            if upper >> f & 1:
                box[j] += 2.0 * share * s.half[j]
            else:
                box[q + j] -= 2.0 * share * s.half[j]
            volume *= 1.0 - share
    return volume
