"""The sums at all corners of a box of many dimensions, in single precision with a margin.

A row's value at a corner is a part from the first four dimensions and a part from the others. With
both tabulated, each row costs a corner one comparison and one addition.
"""

import numpy as np

from robustopt.kernels.boxes.protocol import BASE, SPARE, SWEPT, Scratch
from robustopt.kernels.jit import Floats, inner
from robustopt.kernels.numeric.linalg import fill

#: The dimensions of the first part, and its corners.
_FIRST = 4
_LOW = 1 << _FIRST
#: The rounding of one operation, and a floor under the error of numbers too small to hold.
_ULP, _UNDERFLOW = 2.0**-24, 1e-30


@inner
def _tabulate(first: int, j0: int, j1: int, start: int, m: int, scale: float, s: Scratch) -> None:
    """From tables[first], make the rows for all signs of the scaled slopes j0 to j1."""
    count = 1
    for j in range(j0, j1):
        change = s.tables[-1]
        slopes = s.slopes[j, start:]
        for i in range(m):
            change[i] = scale * slopes[i]
        for row in range(first, first + count):
            below, above = s.tables[row], s.tables[row + count]
            for i in range(m):
                value = below[i]
                below[i], above[i] = value - change[i], value + change[i]
        count *= 2


@inner
def _add_eight(low: int, high: int, m: int, sums: Floats, s: Scratch) -> None:
    """Add the sum of min(first part, second part), for four first parts and two second ones."""
    a, b, c, d = s.tables[low], s.tables[low + 1], s.tables[low + 2], s.tables[low + 3]
    one, other = s.tables[_LOW + high], s.tables[_LOW + high + 1]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = np.float32(0.0)
    for i in range(m):
        x, y = one[i], other[i]
        s0 += a[i] if a[i] < x else x
        s1 += b[i] if b[i] < x else x
        s2 += c[i] if c[i] < x else x
        s3 += d[i] if d[i] < x else x
        s4 += a[i] if a[i] < y else y
        s5 += b[i] if b[i] < y else y
        s6 += c[i] if c[i] < y else y
        s7 += d[i] if d[i] < y else y
    at = _LOW * high + low
    for offset, total in enumerate((s0, s1, s2, s3)):
        sums[at + offset] += np.float64(total)
    for offset, total in enumerate((s4, s5, s6, s7)):
        sums[at + _LOW + offset] += np.float64(total)


@inner
def sweep(m: int, k: int, d: int, edge: float, sums: Floats, s: Scratch) -> bool:
    """At most the sum of min(v, edge), less (m - k) edge, at each corner. Needs d of 5 or more.

    Returns False, and leaves the work to double precision, if some value is not finite.
    """
    room, base, padded = s.lines[SPARE], s.lines[BASE], (m + 31) // 32 * 32
    fill(room, padded, 0.0)
    for j in range(d):
        slopes = s.slopes[j]
        fill(slopes[m:], padded - m, 0.0)
        for i in range(m):
            room[i] += abs(slopes[i])
    # A row that stays above the edge is brought down to it, so that its size rounds nothing away.
    size = free = 0.0
    for i in range(m):
        spread = room[i]
        room[i] = edge - base[i] if not edge - base[i] < -spread else -spread
        size += abs(room[i]) + spread
        free += room[i]
    if not 1e-280 < size < np.inf:
        return False
    fill(sums, 1 << d, 0.0)
    for start in range(0, padded, SWEPT):
        rows, zero, rest = min(SWEPT, padded - start), s.tables[0], s.tables[_LOW]
        for i in range(rows):
            zero[i], rest[i] = 0.0, room[np.uint64(start + i)] * (1.0 / size)
        _tabulate(0, 0, _FIRST, start, rows, 1.0 / size, s)
        _tabulate(_LOW, _FIRST, d, start, rows, -1.0 / size, s)
        for high in range(0, 1 << (d - _FIRST), 2):
            for low in range(0, _LOW, 4):
                _add_eight(low, high, rows, sums, s)
    # min(v, edge) = edge + min(first, second) - second, and the second parts have a linear sum.
    margin = ((min(padded, SWEPT) + d + 4) * _ULP + m * _UNDERFLOW) * size + 1e-15 * k * abs(edge)
    linear = room
    linear[0] = k * edge - free - margin
    for j in range(d - _FIRST):
        slopes, total = s.slopes[_FIRST + j], 0.0
        for i in range(m):
            total += slopes[i]
        for high in range(1 << j):
            linear[high + (1 << j)] = linear[high] + total
            linear[high] -= total
    for high in range(1 << (d - _FIRST)):
        part, constant = sums[_LOW * high :], linear[high]
        for low in range(_LOW):
            part[low] = part[low] * size + constant
    return True
