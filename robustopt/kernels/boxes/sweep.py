"""The sums at all corners of a box of many dimensions, in single precision with a margin.

For any t, the k smallest of some values v sum to at least k t + sum min(v - t, 0). Here t is an
affine function of the corner. A row that stays on one side of t is summed in closed form. For one
that *crosses* t, v - t is a first part, from four dimensions, less a second part from the others.
With both tabulated, it costs a corner one comparison and one addition.
"""

import numpy as np

from robustopt.kernels.boxes.protocol import BASE, LINEAR, SPARE, SWEPT, TILT, VALUES, Scratch
from robustopt.kernels.jit import EPS, Floats, Ints, inner
from robustopt.kernels.numeric.lanes import BITS, LANES, TOGETHER, corner_values, sum_minima
from robustopt.kernels.numeric.linalg import dot, fill

#: The rounding of one operation, and a floor under the error of numbers too small to hold.
_ULP, _UNDERFLOW = 2.0**-24, 1e-30
#: The rows of `Scratch.tables` that follow those of the slopes.
_ROOM, _CENTRES, _SUMS = -3, -2, -1


@inner
def _tilt(m: int, d: int, edge: float, s: Scratch) -> None:
    """The slopes of t. The k-th smallest value moves as the rows near it do, on average."""
    weights, base, total = s.lines[VALUES], s.lines[BASE], 1e-300
    fill(weights, m, 0.0)
    for j in range(d):
        slopes = s.slopes[j]
        for i in range(m):
            weights[i] += slopes[i] * slopes[i]
    for i in range(m):
        square = weights[i] + (base[i] - edge) ** 2
        weights[i] /= square * np.sqrt(square) + 1e-300
        total += weights[i]
    for j in range(d):
        s.small[TILT, j] = dot(weights, s.slopes[j], m) / total


@inner
def _add_crossing(rows: Ints, count: int, d: int, size: float, sums: Floats, s: Scratch) -> float:
    """Add these rows' sum of min(first, second), over `size`. Returns that of their room."""
    tables, centres, room, total = s.tables, s.tables[_CENTRES], s.lines[SPARE], 0.0
    for i in range(count):
        value = room[np.uint64(rows[i])]
        tables[_ROOM, i], centres[i] = value * (1.0 / size), 0.0
        total += value
    for j in range(d):
        slopes, line, tilt, moved = s.slopes[j], tables[j], s.small[TILT, j], 0.0
        scale = (1.0 if j < BITS else -1.0) / size
        for i in range(count):
            value = slopes[np.uint64(rows[i])] - tilt
            line[i] = scale * value
            moved += value
        s.small[LINEAR, j] += 0.0 if j < BITS else moved
    for j in range(d, 2 * BITS):
        for i in range(count):
            tables[j, i] = 0.0
    corner_values(centres, tables, 0, count, s.parts[0])
    for outer in range(1 << max(d - 2 * BITS, 0)):
        for i in range(count):
            centres[i] = tables[_ROOM, i]
        for j in range(2 * BITS, d):
            line, sign = tables[j], np.float32(1.0 if outer >> (j - 2 * BITS) & 1 else -1.0)
            for i in range(count):
                centres[i] += sign * line[i]
        corner_values(centres, tables, BITS, count, s.parts[1])
        for high in range(0, min(1 << (d - BITS), LANES), TOGETHER):
            found, part = tables[_SUMS], sums[LANES * (LANES * outer + high) :]
            sum_minima(s.parts[0], s.parts[1], high, count, found)
            for corner in range(LANES * TOGETHER):
                part[corner] += np.float64(found[corner])
    return total


@inner
def sweep(m: int, k: int, d: int, edge: float, sums: Floats, spare: Floats, s: Scratch) -> bool:
    """At most the sum of the k smallest values at each corner, for a t of `edge` at the centre.

    Needs d of 6 or more. Returns False, and leaves the work to double precision, if some value is
    not finite.
    """
    _tilt(m, d, edge, s)
    room, base, under, rows = s.lines[SPARE], s.lines[BASE], s.lines[VALUES], s.crossing
    tilt, linear, level = s.small[TILT], s.small[LINEAR], abs(edge)
    fill(room, m, 0.0)
    for j in range(d):
        slopes, own = s.slopes[j], tilt[j]
        level += abs(own)
        for i in range(m):
            room[i] += abs(slopes[i] - own)
    # A row that stays above t adds nothing, so its size rounds nothing away.
    size = folded = 0.0
    for i in range(m):
        spread, own = room[i] * (1.0 + 1e-14), edge - base[i]
        under[i] = 0.0 if abs(own) > spread else abs(own) + spread  # its size, if it crosses
        room[i] = own
    constant, crossing = k * edge, np.uint64(0)
    for i in range(m):
        rows[crossing] = i
        crossing += np.uint64(under[i] != 0.0)
    for i in range(m):
        size += under[i]
        under[i] = 1.0 if (under[i] == 0.0) & (room[i] > 0.0) else 0.0
    for i in range(m):
        folded += under[i] * (room[i] if room[i] > 0.0 else 0.0)
    count = int(np.int64(crossing))
    if not (size + folded + level < np.inf and (size > 1e-280 or count == 0)):
        return False
    for j in range(d):
        slopes, own, total = s.slopes[j], tilt[j], 0.0
        for i in range(m):
            total += under[i] * (slopes[i] - own)
        linear[j] = k * own + total
    fill(sums, 1 << d, 0.0)
    # min(v - t, 0) = min(first, second) - second, and the second parts have a linear sum.
    for start in range(0, count, SWEPT):
        constant -= _add_crossing(rows[start:], min(SWEPT, count - start), d, size, sums, s)
    margin = ((min(count, SWEPT) + 2 * d) * _ULP + m * _UNDERFLOW) * size
    spare[0] = constant - folded - margin - (m + 2 * d) * EPS * (size + 2.0 * folded + k * level)
    for j in range(d):
        upper, slope = spare[1 << j :], linear[j]
        for corner in range(1 << j):
            upper[corner] = spare[corner] + slope
            spare[corner] -= slope
    for corner in range(1 << d):
        sums[corner] = sums[corner] * size + spare[corner]
    return True
