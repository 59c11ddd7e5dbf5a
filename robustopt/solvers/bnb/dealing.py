"""Blocks of rows that each resemble the whole table, so that none has a much better fit."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints

#: The blocks that trade rows with each other, and the passes over those rows.
_MOST_BLOCKS, _PASSES = 16, 5
#: Two rows are alike up to about this mean squared difference, in the frame's units.
_WIDTH = 0.6


def deal(z: Floats, distances: Floats, count: int, rng: np.random.Generator) -> list[Ints]:
    """`count` blocks of the cases of z[variable, case], whose sizes differ by at most 1.

    Rows are dealt in order of distance, one to each block, and away from the rows like them.
    """
    from scipy.optimize import linear_sum_assignment

    order = np.argsort(distances, kind="stable")
    hands = [order[first : first + count] for first in range(0, len(order), count)]
    labels = np.empty(len(order), np.int64)
    for hand in hands:
        labels[hand] = rng.permutation(count)[: len(hand)]
    for first in range(0, count, _MOST_BLOCKS):
        size = min(_MOST_BLOCKS, count - first)
        rows = order[(first <= labels[order]) & (labels[order] < first + size)]
        x = z[:, rows].clip(-30, 30)
        squares = (x * x).sum(axis=0)
        alike = np.exp((2 * x.T @ x - squares - squares[:, None]) / (_WIDTH * len(x)))
        held = np.eye(size)[labels[rows] - first]
        for start in list(range(0, len(rows), size)) * _PASSES:
            dealt = slice(start, start + size)
            held[dealt] = 0.0
            held[dealt] = np.eye(size)[linear_sum_assignment(alike[dealt] @ held)[1]]
        labels[rows] = first + held.argmax(axis=1)
    return [np.flatnonzero(labels == block) for block in range(count)]
