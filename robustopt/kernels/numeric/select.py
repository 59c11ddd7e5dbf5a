"""Order statistics without branches on the data."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner

_FEW = 6
#: The counts that `near_kth` tries before it selects.
_COUNTS = 5
# Counts add `1 if ... else 0`. It compiles as a comparison does, and is far quicker in Python.
_NONE, _ONE = np.uint64(0), np.uint64(1)


@inner
def _kth_of_few(values: Floats, m: int, k: int) -> float:
    best = np.inf
    for i in range(m):
        rank, value = 0, values[i]
        for j in range(m):
            rank += 1 if values[j] <= value else 0
        best = min(best, value if rank >= k else np.inf)
    return best


@inner
def _pivot(values: Floats, m: int, k: int) -> float:
    """A sample value whose rank is near k and a little towards the middle."""
    if m < 48:
        a, b, c = values[0], values[m // 2], values[m - 1]
        low, high = min(a, b), max(a, b)
        if 4 * k <= m:
            return min(low, c)
        return max(high, c) if 4 * k > 3 * m else max(low, min(high, c))
    size = 7 if m < 400 else 15 if m < 8000 else 63
    stride = m // size
    wanted = k * size // m + (1 if 4 * k < m else -1 if 4 * k > 3 * m else 0)
    best = values[0]
    miss = size + 1
    for a in range(size):
        value = values[a * stride]
        rank = 0
        for b in range(size):
            rank += 1 if values[b * stride] < value else 0
        closer = abs(rank - wanted) < miss
        best = value if closer else best
        miss = min(miss, abs(rank - wanted))
    return best


@inner
def kth_smallest(values: Floats, m: int, k: int, scratch: Floats) -> float:
    """The k-th smallest (from 1) of values[:m], which stay as they are. NaN counts as infinity."""
    source = values
    while m > _FEW:
        pivot = _pivot(source, m, k)
        if pivot != pivot:
            pivot = np.inf
        below = 0
        through = 0
        for i in range(m):
            value = source[i]
            below += 1 if value < pivot else 0
            through += 1 if value <= pivot else 0
        left = np.uint64(0)
        if k <= below:
            for i in range(m):
                value = source[i]
                scratch[left] = value
                left += _ONE if value < pivot else _NONE
        elif k > through and pivot < np.inf:
            k -= through
            for i in range(m):
                value = source[i]
                scratch[left] = value
                left += _NONE if value <= pivot else _ONE
        else:
            return pivot
        m = int(np.int64(left))
        source = scratch
    return _kth_of_few(source, m, k)


@inner
def sum_through(values: Floats, m: int, k: int, kth: float) -> float:
    """At most the sum of the k smallest of values[:m], and equal to it at the k-th smallest."""
    total = 0.0
    count = 0
    for i in range(m):
        value = values[i]
        count += 1 if value < kth else 0  # in the other order, the loop is not vectorised
        total += value if value < kth else 0.0
    return total + (k - count) * kth


@inner
def sum_smallest(values: Floats, m: int, k: int, scratch: Floats) -> float:
    """The sum of the k smallest of values[:m]."""
    return sum_through(values, m, k, kth_smallest(values, m, k, scratch)) if k > 0 else 0.0


@inner
def rows_through(values: Floats, m: int, k: int, kth: float, rows: Ints) -> None:
    """List the positions of the k smallest values, given the k-th. `rows` has room for m."""
    count = np.uint64(0)
    for i in range(m):
        rows[count] = i
        count += _ONE if values[i] <= kth else _NONE
    surplus = np.int64(count) - k
    if surplus > 0:  # ties with the k-th: the earliest ones give way
        listed, count = np.int64(count), np.uint64(0)
        for i in range(listed):
            rows[count] = rows[i]
            drop = (surplus > 0) & (values[np.uint64(rows[i])] == kth)
            surplus -= drop
            count += np.uint64(not drop)
    for i in range(np.int64(count), k):  # only NaN leaves the list short
        rows[i] = i


@inner
def near_kth(values: Floats, m: int, k: int, guess: float, scratch: Floats) -> float:
    """A number whose rank is close to k. From a good positive guess it takes only a few counts."""
    low = high = 0.0
    under = over = 0
    for _ in range(_COUNTS if 0.0 < guess < 1e300 else 0):
        count = 0
        for i in range(m):
            count += 1 if values[i] <= guess else 0
        if 64 * abs(count - k) <= m:
            return guess
        if count < k:
            low, under = guess, count
        else:
            high, over = guess, count
        if low > 0.0 and high > 0.0:
            guess = low + (high - low) * (k - under) / (over - under)
        else:
            guess *= ((k + 1.0) / (count + 1.0)) ** 3
    return kth_smallest(values, m, k, scratch)
