"""Bounds on a sum over the pairs of any k items, from each item's best partners."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import dot, fill
from robustopt.kernels.runtime.records import by_address


@by_address
class Items(NamedTuple):
    """A set gains its `gains`, and over all its pairs up[i] . up[j] - down[i] . down[j].

    A pair within a level also gains `high[t]` times the product of their `rises`, less `low[t]`
    times that of their `falls`, where t rows of the level are in the set. Items come in order of
    their gains, the largest first.
    """

    gains: Floats
    up: Floats
    down: Floats
    rises: Floats
    falls: Floats
    codes: Ints
    #: Level g has the items `members[starts[g] : starts[g + 1]]`. Its factors start at `starts[g]`.
    members: Ints
    starts: Ints
    high: Floats
    low: Floats
    #: The most rows that each level can lose, or 0 if one pair of factors serves for every t.
    most: Ints


@inner
def push(heap: Floats, size: int, value: float) -> None:
    """Put a value in the place of the least."""
    i = 0
    while 2 * i + 1 < size:
        child = 2 * i + 1
        if child + 1 < size and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= value:
            break
        heap[i], i = heap[child], child
    heap[i] = value


@inner
def _total(heap: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += heap[i]
    return total


@kernel
def row_sums(q: Floats, k: int, heap: Floats, out: Floats, halt: Flags) -> None:
    """For each row of q q', the sum of its k largest sizes and of their squares."""
    m, p = q.shape
    for i in range(m):
        fill(heap, k, 0.0)
        for j in range(m):
            size = abs(dot(q[i], q[j], p))
            if size > heap[0]:
                push(heap, k, size)
        out[0, i], out[1, i] = _total(heap, k), dot(heap, heap, k)
        if halt[0]:
            out[0, 0] = out[1, 0] = np.inf
            return


@inner
def _pair(t: Items, i: int, j: int) -> float:
    return dot(t.up[i], t.up[j], t.up.shape[1]) - dot(t.down[i], t.down[j], t.down.shape[1])


@inner
def _score(t: Items, i: int, k: int, lent: float, reach: Floats, work: Floats) -> float:
    """An item's part of the best set that holds it. Each partner brings `lent` of its gain."""
    heap, g, size = work[0], t.codes[i], k - 1
    first, counted = t.starts[g], t.most[g] > 0
    rise, fall = t.high[first] * t.rises[i], t.low[first] * t.falls[i]
    fill(heap, size, 0.0)
    for j in range(len(t.gains)):
        value = lent * t.gains[j]
        if value + reach[0, i] * reach[2, j] + reach[1, i] * reach[3, j] <= heap[0]:
            break
        if j != i and not (counted and t.codes[j] == g):
            value += _pair(t, i, j)
            if t.codes[j] == g:
                value += rise * t.rises[j] - fall * t.falls[j]
            if value > heap[0]:
                push(heap, size, value)
    own, others = (1.0 - lent * size) * t.gains[i] + _pair(t, i, i), _total(heap, size)
    if not counted:
        return own + others + rise * t.rises[i] - fall * t.falls[i]
    mates, plain, near, best = t.members[first : t.starts[g + 1]], work[1], work[2], -np.inf
    for a in range(len(mates)):
        plain[a] = lent * t.gains[mates[a]] + _pair(t, i, mates[a])
    for count in range(t.most[g]):  # of its own level, besides itself
        rise, fall = t.high[first + count] * t.rises[i], t.low[first + count] * t.falls[i]
        fill(near, count, -np.inf)
        for a in range(len(mates) if count else 0):
            value = plain[a] + rise * t.rises[mates[a]] - fall * t.falls[mates[a]]
            if value > near[0] and mates[a] != i:
                push(near, count, value)
        best = max(best, others + _total(near, count) + rise * t.rises[i] - fall * t.falls[i])
        if count < size:
            others -= heap[0]
            push(heap, size, np.inf)
    return own + best


@kernel
def sharpen(
    t: Items,
    k: int,
    lent: float,
    empty: float,
    need: float,
    order: Ints,
    reach: Floats,
    scores: Floats,
    work: Floats,
    halt: Flags,
) -> None:
    """Lower the scores that matter, which are taken from the highest.

    `empty` is the score of a place in the set that no item takes. `reach` has the lengths of each
    item's two vectors, and then the longest from that item on.
    """
    best = work[3]
    fill(best, k, empty)
    spare = np.inf
    for i in order:
        if halt[0]:
            return
        if scores[i] <= best[0]:  # the bound is settled, and only discards are left to find
            spare = _total(best, k) - need if spare == np.inf else spare
            if spare < 0.0 or scores[i] < best[0] - spare:
                return
            if (1.0 - lent * (k - 1)) * t.gains[i] + empty >= best[0] - spare:
                continue
        scores[i] = min(scores[i], _score(t, i, k, lent, reach, work))
        if scores[i] > best[0]:
            push(best, k, scores[i])
