"""One dimension: the best subset is one of the n - h + 1 windows of the sorted values."""

from collections.abc import Callable, Iterator

import numpy as np

from robustopt.kernels.jit import Floats, Ints

Windows = Callable[[Floats, int], Floats]


def _blocks(x: Floats, h: int) -> Iterator[tuple[Floats, int]]:
    """Runs of up to h windows that share a value, as offsets from it, and how many they are.

    Sums that run outwards from the shared value hold nothing from outside a window, so distant
    outliers cannot swamp them.
    """
    for first in range(0, len(x) - h + 1, h):
        part = x[first : first + 2 * h - 1]
        yield part - part[h - 1], len(part) - h + 1


def _outward_sums(values: Floats, h: int) -> Floats:
    """s with s[b] - s[a] = values[a:b].sum(), and s = 0 at the shared value."""
    left = -np.cumsum(values[h - 1 :: -1])[::-1]
    return np.concatenate([left, [0.0], np.cumsum(values[h:])])


def squares(x: Floats, h: int) -> Floats:
    """Each window's sum of squares about its mean."""
    parts = []
    for offsets, count in _blocks(x, h):
        first, second = _outward_sums(offsets, h), _outward_sums(offsets * offsets, h)
        parts.append(second[h:] - second[:count] - (first[h:] - first[:count]) ** 2 / h)
    return np.concatenate(parts)


def deviations(x: Floats, h: int) -> Floats:
    """Each window's sum of distances to its median: its upper half less its lower half."""
    parts, half = [], h // 2
    for offsets, count in _blocks(x, h):
        s = _outward_sums(offsets, h)
        parts.append(s[h:] - s[h - half :][:count] - (s[half:][:count] - s[:count]))
    return np.concatenate(parts)


def ranges(x: Floats, h: int) -> Floats:
    """Each window's length."""
    return x[h - 1 :] - x[: len(x) - h + 1]


def ranked(values: Floats, h: int, criterion: Windows) -> Iterator[Ints]:
    """The rows of each window, best first."""
    order = np.argsort(values)
    return (np.sort(order[i : i + h]) for i in np.argsort(criterion(values[order], h)))


def best_window(values: Floats, h: int, criterion: Windows) -> Ints:
    """The rows of the best window."""
    order = np.argsort(values)
    first = int(np.argmin(criterion(values[order], h)))
    return np.sort(order[first : first + h])
