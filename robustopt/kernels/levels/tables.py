"""For each level and each count k, the least loss of k of its free rows with its forced ones.

A level's table starts at `starts[g] + g`. An entry that is not `known` is a lower bound: no loss is
negative, so the entries of a level never fall.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints, inner, kernel
from robustopt.kernels.runtime.records import by_address

#: Up to this size, a level of plain squares gets its whole table at once.
_EAGER = 40


class Panel(NamedTuple):
    """Rows in order of their level, each level's forced rows before its free ones at `firsts`."""

    starts: Ints
    firsts: Ints
    #: Empty for plain squares, whose best rows are a window of the sorted values.
    weights: Floats
    power: int
    #: How many free rows are kept.
    need: int


@by_address
class Tables(NamedTuple):
    """`sorted[i]` is the value of the row `order[i]`. The order lasts from one call to the next."""

    sorted: Floats
    order: Ints
    costs: Floats
    known: Flags
    #: For each entry, an effect whose nearest rows attain it. Windows need none.
    centres: Floats
    #: The number, mean and sum of squares of each level's forced rows.
    bases: Floats
    lines: Floats
    places: Ints
    points: Floats
    ranks: Ints


def new_tables(panel: Panel, crossings: bool = False) -> Tables:
    n, levels = int(panel.starts[-1]), len(panel.firsts)
    m, weighted = int(np.diff(panel.starts).max()), len(panel.weights) > 0
    points = (m * m if crossings and weighted else m) + 4
    return Tables(
        np.zeros(n),
        np.arange(n),
        np.zeros(n + levels),
        np.zeros(n + levels, np.int8),
        np.zeros((n + levels) * weighted),
        np.zeros((levels, 3)),
        np.zeros((2, m + 1)),
        np.zeros(m, np.int64),
        np.zeros(points),
        np.zeros(points, np.int64),
    )


@inner
def shell_sort(keys: Floats, tags: Ints, first: int, end: int) -> None:
    """Quick where the keys are few or nearly in order."""
    gap = 1
    while 12 * gap < end - first and end - first > 60:
        gap = 9 * gap // 4 + 2
    while gap > 0:
        for i in range(first + gap, end):
            key, tag, j = keys[i], tags[i], i
            while j - gap >= first and keys[j - gap] > key:
                keys[j], tags[j] = keys[j - gap], tags[j - gap]
                j -= gap
            keys[j], tags[j] = key, tag
        gap = 0 if gap == 1 else max(4 * (gap - 2) // 9 + (gap > 4), 1)


@inner
def best_window(panel: Panel, t: Tables, g: int, k: int) -> tuple[float, int]:
    """The least sum of squares of k consecutive free rows with the forced ones, and its first row.

    Each window is summed about one of its own values, so a far row costs the others no digits.
    """
    e, first, end = t.sorted, panel.firsts[g], panel.starts[g + 1]
    forced, mean, base = t.bases[g, 0], t.bases[g, 1], t.bases[g, 2]
    if k == 0:
        return base, first
    sums, squares, joint, share = t.lines[0], t.lines[1], forced * k / (forced + k), 1.0 / k
    least, where = np.inf, first
    for anchor in range(first + k - 1, end, k):
        origin, sums[0], squares[0] = e[anchor], 0.0, 0.0
        for j in range(1, k):
            d = e[anchor - j] - origin
            sums[j], squares[j] = sums[j - 1] + d, squares[j - 1] + d * d
        s1 = s2 = 0.0
        for j in range(min(k, end - anchor)):
            d = e[anchor + j] - origin
            s1, s2 = s1 + d, s2 + d * d
            total = s1 + sums[k - 1 - j]
            apart = (origin - mean) + total * share
            value = s2 + squares[k - 1 - j] - total * total * share + joint * apart * apart
            if value < least:
                least, where = value, anchor + j - k + 1
    return base + max(least, 0.0), where


@inner
def fill(panel: Panel, t: Tables, g: int, k: int) -> None:
    """Make an entry known."""
    at, m = panel.starts[g] + g, panel.starts[g + 1] - panel.firsts[g]
    if not t.known[at + k]:
        value = best_window(panel, t, g, k)[0]
        t.costs[at + k], t.known[at + k] = value, 1
        for j in range(at + k + 1, at + m + 1):
            if t.known[j]:
                break
            t.costs[j] = max(t.costs[j], value)


@inner
def _all_windows(e: Floats, m: int, costs: Floats, sums: Floats, squares: Floats) -> None:
    for i in range(m):
        sums[i] = squares[i] = 0.0
    for k in range(2, m + 1):
        least, share = np.inf, 1.0 / k
        for i in range(m - k + 1):
            d = e[i + k - 1] - e[i]
            s1, s2 = sums[i] + d, squares[i] + d * d
            sums[i], squares[i] = s1, s2
            least = min(least, s2 - s1 * s1 * share)
        costs[k] = max(least, 0.0)


@inner
def _of_squares(panel: Panel, t: Tables, g: int) -> None:
    start, first, e = panel.starts[g], panel.firsts[g], t.sorted
    at, m = start + g, panel.starts[g + 1] - first
    mean = base = 0.0
    for i in range(start, first):
        mean += (e[i] - e[start]) / (first - start)
    for i in range(start, first):
        base += ((e[i] - e[start]) - mean) ** 2
    t.bases[g, 0], t.bases[g, 1], t.bases[g, 2] = first - start, e[start] + mean, base
    eager = first == start and m <= _EAGER
    for k in range(m + 1):
        t.costs[at + k], t.known[at + k] = base, eager or k == 0
    if eager:
        _all_windows(e[first:], m, t.costs[at:], t.lines[0], t.lines[1])


@inner
def _rank_losses(panel: Panel, t: Tables, g: int, centre: float) -> None:
    """Sort the free rows' `places` by their losses at this effect, which go to `lines[0]`."""
    m = panel.starts[g + 1] - panel.firsts[g]
    for j in range(m):
        i = t.places[j]
        size = abs(t.sorted[i] - centre)
        t.lines[0, j] = panel.weights[t.order[i]] * (size if panel.power == 1 else size * size)
    shell_sort(t.lines[0], t.places, 0, m)


@inner
def _try_centre(panel: Panel, t: Tables, g: int, centre: float) -> None:
    """Lower each entry to the loss of the nearest rows: about their own mean, for squares."""
    start, first, end = panel.starts[g], panel.firsts[g], panel.starts[g + 1]
    _rank_losses(panel, t, g, centre)
    total = mean = cost = 0.0
    for j in range(start, end):
        i = j if j < first else t.places[j - first]
        w, d = panel.weights[t.order[i]], t.sorted[i] - centre
        if panel.power == 1:
            cost += w * abs(d)
        else:
            share = w / (total + w)
            cost += total * share * (d - mean) * (d - mean)
            mean, total = mean + share * (d - mean), total + w
        at = start + g + j + 1 - first
        if j + 1 >= first and cost < t.costs[at]:
            t.costs[at], t.centres[at] = cost, centre


@inner
def _crossings(panel: Panel, t: Tables, g: int) -> int:
    """An effect between each two at which the order of the weighted squares changes."""
    start, first, end, e = panel.starts[g], panel.firsts[g], panel.starts[g + 1], t.sorted
    low = high = e[start]
    for i in range(start, end):
        low, high = min(low, e[i]), max(high, e[i])
    t.points[0], t.points[1], count = low, high, 2
    for i in range(first, end):
        a = np.sqrt(panel.weights[t.order[i]])
        for j in range(first, i):
            b = np.sqrt(panel.weights[t.order[j]])
            for total in (a + b, a - b):
                point = e[j] + (e[i] - e[j]) * a / total if total != 0.0 else low
                if low < point < high:
                    t.points[count] = point
                    count += 1
    shell_sort(t.points, t.ranks, 0, count)
    for j in range(count - 1):
        t.points[j] = (t.points[j] + t.points[j + 1]) / 2
    return count - 1


@inner
def _of_weighted(panel: Panel, t: Tables, g: int, most: int) -> None:
    """By trying effects: `most` of the level's values, or every crossing if `most` is 0.

    Absolute losses are least at a value, so all of those make their table exact too.
    """
    start, first, end = panel.starts[g], panel.firsts[g], panel.starts[g + 1]
    for k in range(end - first + 1):
        t.costs[start + g + k], t.known[start + g + k] = np.inf if k or first > start else 0.0, 1
    for j in range(end - first):
        t.places[j] = first + j
    count = min(most, end - start) if most else _crossings(panel, t, g)
    for j in range(count):
        spaced = start + (2 * j + 1) * (end - start) // (2 * count)
        _try_centre(panel, t, g, t.sorted[spaced] if most else t.points[j])


@kernel
def tabulate(panel: Panel, values: Floats, most: int, t: Tables) -> None:
    """The tables for these partial residuals."""
    for i in range(len(values)):
        t.sorted[i] = values[t.order[i]]
    for g in range(len(panel.firsts)):
        shell_sort(t.sorted, t.order, panel.firsts[g], panel.starts[g + 1])
        if len(panel.weights):
            _of_weighted(panel, t, g, most)
        else:
            _of_squares(panel, t, g)


@kernel
def mark(panel: Panel, counts: Ints, t: Tables, kept: Floats) -> None:
    """Set `kept` to 1 for the rows that attain each level's entry, and to 0 for the others."""
    for g in range(len(counts)):
        start, first, end, k = panel.starts[g], panel.firsts[g], panel.starts[g + 1], counts[g]
        for i in range(start, end):
            kept[i] = 1.0 if i < first else 0.0
        if k == 1 and first == start:  # any row would do
            kept[t.order[(first + end) // 2]] = 1.0
        elif len(panel.weights):
            for j in range(end - first):
                t.places[j] = first + j
            _rank_losses(panel, t, g, t.centres[start + g + k])
            for j in range(k):
                kept[t.order[t.places[j]]] = 1.0
        else:
            where = best_window(panel, t, g, k)[1]
            for i in range(where, where + k):
                kept[t.order[i]] = 1.0
