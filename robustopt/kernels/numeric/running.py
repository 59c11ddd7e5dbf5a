"""The Gram matrix of a subset that changes by a few cases at each step of a descent."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner
from robustopt.kernels.numeric.linalg import add_multiple, add_rows, copy, subset_gram
from robustopt.kernels.numeric.work import FACTOR, OFF, SUMMED, Work

#: Under this many products in the sum, it is quicker to take it afresh.
_LEAST = 20_000


@inner
def _changes(rows: Ints, m: int, n: int, work: Work) -> int:
    """Mark the subset. Returns how many cases have left it, which `lists[0]` has from its start.

    As many have entered, and follow from its middle. If they are too many, it returns -1.
    """
    marks, listed, changed = work.marks, work.lists[0], 0
    for i in range(m):
        marks[np.uint64(rows[i])] |= 2
    left, entered, room = 0, 0, m // 4
    for start in range(0, n, 64):
        part, changed = marks[start : min(start + 64, n)], 0
        for i in range(len(part)):
            changed |= (part[i] ^ (part[i] >> 1)) & 1
        for i in range(len(part) if changed and max(left, entered) < room else 0):
            if part[i] == 1 and left < room:
                listed[left], left = start + i, left + 1
            elif part[i] == 2 and entered < room:
                listed[m // 2 + entered], entered = start + i, entered + 1
    for i in range(n):
        marks[i] >>= 1
    return left if left == entered < room else -1


@inner
def running_gram(z: Floats, rows: Ints, m: int, work: Work) -> None:
    """As `subset_gram`, into square[FACTOR]. Within a descent it starts from the last one."""
    (q, n), gram, last, state = z.shape, work.square[FACTOR], work.running, work.state
    if state[0] == OFF or m * q * q < _LEAST:
        subset_gram(z, rows, m, work.tile, gram)
        return
    count = _changes(rows, m, n, work)
    afresh = count < 0 or state[0] != SUMMED
    if not afresh:
        subset_gram(z, work.lists[0], count, work.tile, gram)
        for a in range(q):
            afresh |= not gram[a, a] < 0.5 * last[a, a]  # what is left would be mostly rounding
            add_multiple(last[a], -1.0, gram[a], a + 1)
        add_rows(z, work.lists[0, m // 2 :], count, work.tile, last)
    if afresh:
        subset_gram(z, rows, m, work.tile, last)
    for a in range(q):
        copy(last[a], gram[a], a + 1)
    state[0] = SUMMED
