"""Starting subsets."""

import itertools
import math

import numpy as np

from robustopt.kernels.jit import Ints


def random_subsets(n: int, size: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` random subsets of range(n), one to a row."""
    if size * size > n:  # drawing with replacement would mostly repeat a row
        if n <= 200:
            return np.ascontiguousarray(np.argsort(rng.random((count, n)))[:, :size])
        if count > size and count * n <= 4_000_000:  # shuffle the first places of all at once
            table, each = np.tile(np.arange(n, dtype=np.int32), (count, 1)), np.arange(count)
            draws = rng.integers(np.arange(size), n, (count, size))
            for j in range(size):
                place = draws[:, j].copy()
                draws[:, j], table[each, place] = table[each, place], table[:, j]
            return draws
        rows = [rng.choice(n, size, replace=False) for _ in range(count)]
        return np.array(rows, dtype=np.int64).reshape(count, size)
    draws = rng.integers(n, size=(count, size))
    while True:
        draws.sort(axis=1)
        repeats = np.flatnonzero((draws[:, 1:] == draws[:, :-1]).any(axis=1))
        if not repeats.size:
            return draws
        draws[repeats] = rng.integers(n, size=(repeats.size, size))


def draw_starts(kind: str, n: int, h: int, size: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` random h-subsets or elemental subsets, or all the latter if they are no more."""
    size = h if kind == "h-subset" else min(size, n)
    if math.comb(n, size) <= count:
        return np.array(list(itertools.combinations(range(n), size)), dtype=np.int64)
    return random_subsets(n, size, count, rng)
