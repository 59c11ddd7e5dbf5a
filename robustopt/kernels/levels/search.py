"""The tree over the slopes of LTS with an absorbed factor. docs/certificates.md has the argument.

A point a has a coefficient for each variable of z, the response's last. F(a) is the least loss of
the rows' values a . z over the effects and the kept rows. It is at most quadratic, with a curvature
of at most `curvature`, so its values at a box's corners bound it throughout.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import EPS, Flags, Floats, inner, kernel
from robustopt.kernels.levels.allot import Shares, allot
from robustopt.kernels.levels.tables import Panel, Tables, tabulate
from robustopt.kernels.numeric.linalg import combine
from robustopt.kernels.runtime.records import by_address
from robustopt.kernels.search.frontier import Budget, Leftover, leave

#: The most splits along one dimension.
SPLITS = 70
#: Places in `Scratch.scalars`.
CUTOFF, SHARE, BEST, WORK = 0, 1, 2, 3
#: A pivot must keep this share of its terms, or the rank is left undecided.
_CLEAR = 0.01


class Problem(NamedTuple):
    panel: Panel
    z: Floats
    #: The predictors as they were given, or none if a singular subset may be the best.
    x: Floats
    #: Rows that are always kept and have no effect: those of a ridge.
    always: Floats
    curvature: float
    #: How far rounding can move the root of F, for each unit of each coefficient.
    errors: Floats
    #: The share of F that its own sums can be off by.
    margin: float


@by_address
class Scratch(NamedTuple):
    tables: Tables
    shares: Shares
    values: Floats
    #: Corners that were seen, each followed by its bound on F.
    seen: Floats
    stack: Floats
    corner: Floats
    best: Floats
    scalars: Floats
    #: The rows of an elimination and the sizes of its terms, and which predictors have varied.
    basis: Floats
    varied: Flags


@inner
def _computed(p: Problem, s: Scratch) -> float:
    """A bound on F at the corner. A fit that it shows to be under the cutoff lowers that."""
    a, q = s.corner, len(s.corner)
    combine(p.z, 0, len(s.values), a, q, s.values)
    tabulate(p.panel, s.values, 0, s.tables)
    penalty = error = 0.0
    for j in range(q):
        error += p.errors[j] * abs(a[j])
    for i in range(len(p.always)):
        value = 0.0
        for j in range(q):
            value += p.always[i, j] * a[j]
        penalty += value * value
    height = a[q - 1] * a[q - 1]
    low, high = allot(p.panel, s.tables, s.shares, s.scalars[CUTOFF] * height - penalty, 0.0)
    low = max(np.sqrt(max(low + penalty, 0.0) * (1.0 - p.margin)) - error, 0.0) ** 2
    s.scalars[WORK] += len(s.values) / 8 + 5
    if low < s.scalars[CUTOFF] * height:
        s.scalars[CUTOFF] = low / height * s.scalars[SHARE]
        if high + penalty < s.scalars[BEST] * height:
            s.scalars[BEST] = (high + penalty) / height
            for j in range(q):
                s.best[j] = a[j]
    return low


@inner
def _at_corner(p: Problem, s: Scratch) -> float:
    q, slot = len(s.corner), 0
    for j in range(q):
        slot = (slot * 1_000_003 + int((s.corner[j] + 1.0) * 2.0**40)) % len(s.seen)
    entry, same = s.seen[slot], True
    for j in range(q):
        same = same and entry[j] == s.corner[j]
    if not same:
        entry[q] = _computed(p, s)
        for j in range(q):
            entry[j] = s.corner[j]
    return entry[q]


@inner
def _bound(p: Problem, s: Scratch, box: Floats) -> float:
    """The least objective in the box, whose lower ends come before its upper ones."""
    q, bend, fixed = len(s.corner), 0.0, 0
    for j in range(q):
        bend += p.curvature * ((box[q + j] - box[j]) / 2) ** 2
        fixed = j if box[q + j] == box[j] else fixed
    least = np.inf
    for code in range(1 << (q - 1)):
        bits = code ^ (code >> 1)  # neighbours in turn, whose rows are in nearly the same order
        for j in range(q):
            upper = j != fixed and (bits >> (j - int(j > fixed))) & 1 == 1
            s.corner[j] = box[q + j] if upper else box[j]
        spare, height = _at_corner(p, s) - bend, s.corner[q - 1] * s.corner[q - 1]
        if spare <= 0.0:
            return 0.0
        if height > 0.0:
            least = min(least, spare / height)
    return least * (1.0 - 8 * EPS)


@inner
def _may_join(p: Problem, box: Floats, reach: float, i: int, j: int) -> bool:
    """Whether a fit in the box that is under the cutoff can keep both of these rows."""
    q, weights = len(p.z), p.panel.weights
    middle, width = 0.0, reach * np.sqrt(1 / weights[i] + 1 / weights[j] if len(weights) else 2.0)
    for v in range(q):
        d = p.z[v, i] - p.z[v, j]
        middle += d * (box[v] + box[q + v]) / 2
        width += abs(d) * (box[q + v] - box[v]) / 2
        width += 16 * EPS * (abs(p.z[v, i]) + abs(p.z[v, j])) * max(abs(box[v]), abs(box[q + v]))
    return abs(middle) <= width * (1 + 1e-9)


@inner
def _eliminate(p: Problem, s: Scratch, rank: int, i: int, j: int) -> int:
    """The rank with the difference of these rows, or the full rank if rounding leaves a doubt."""
    k = len(p.x)
    row, terms = s.basis[rank], s.basis[k]
    for v in range(k):
        row[v] = p.x[v, i] - p.x[v, j]
        terms[v] = abs(row[v])
    for r in range(rank):
        own = s.basis[r]
        factor = row[int(own[k])] / own[int(own[k])]
        for v in range(k):
            row[v], terms[v] = row[v] - factor * own[v], terms[v] + abs(factor * own[v])
        row[int(own[k])] = 0.0
    pivot, clearest = -1, 8 * EPS
    for v in range(k):
        if abs(row[v]) > clearest * terms[v]:
            pivot, clearest = v, abs(row[v]) / terms[v]
    row[k] = pivot
    return rank if pivot < 0 else rank + 1 if clearest > _CLEAR else k


@inner
def _is_singular(p: Problem, s: Scratch, box: Floats, halt: Flags) -> bool:
    """Whether the pairs of rows that a better fit in the box can keep leave a slope free."""
    k, q, starts = len(p.x), len(p.z), p.panel.starts
    reach = np.sqrt(s.scalars[CUTOFF]) * max(abs(box[q - 1]), abs(box[2 * q - 1]))
    rank = varied = 0
    for v in range(k):
        s.varied[v] = 0
    for g in range(len(starts) - 1):
        for i in range(starts[g], starts[g + 1]):
            s.scalars[WORK] += (i - starts[g]) / 16
            if halt[0]:
                return False
            for j in range(starts[g], i):
                if _may_join(p, box, reach, i, j):
                    for v in range(k):
                        if p.x[v, i] != p.x[v, j] and not s.varied[v]:
                            s.varied[v], varied = 1, varied + 1
                    rank = rank if rank == k else _eliminate(p, s, rank, i, j)
                    if rank == k and varied == k:
                        return False
    return k > 0


@kernel
def explore(
    p: Problem,
    roots: Floats,
    floors: Floats,
    budget: Budget,
    halt: Flags,
    s: Scratch,
    out: Leftover,
) -> tuple[int, int, int]:
    """Returns the roots begun, the boxes left open and those visited.

    A special box is too small to split.
    """
    q, begun, left, visited = len(p.z), 0, 0, 0
    s.scalars[WORK], room = 0.0, len(out.bounds) - len(s.stack)
    while begun < len(roots) and left < room and (begun == 0 or s.scalars[WORK] < budget.per_task):
        for j in range(2 * q):
            s.stack[0, j] = roots[begun, j]
        s.stack[0, 2 * q], depth, begun = floors[begun], 1, begun + 1
        until, first = s.scalars[WORK] + budget.per_root, True
        while depth > 0 and (first or (s.scalars[WORK] < until and left < room and not halt[0])):
            box, depth, visited = s.stack[depth - 1], depth - 1, visited + 1
            s.scalars[WORK] += 1
            bound = max(box[2 * q], _bound(p, s, box)) if box[2 * q] < s.scalars[CUTOFF] else np.inf
            axis, root, first = 0, first, False
            for j in range(q):
                axis = j if box[q + j] - box[j] > box[q + axis] - box[axis] else axis
            width, middle = box[q + axis] - box[axis], (box[axis] + box[q + axis]) / 2
            if bound >= s.scalars[CUTOFF]:
                continue
            steep = min(abs(box[q - 1]), abs(box[2 * q - 1])) <= 4 * width
            if steep and len(p.x) and _is_singular(p, s, box, halt):
                continue
            tiny = width <= 2.0 ** (2 - SPLITS) or width <= 8 * EPS * abs(middle)
            if tiny or (bound >= budget.defer and not root):
                left = leave(out, left, box[: 2 * q], bound, tiny)
                continue
            other = s.stack[depth + 1]
            for j in range(2 * q):
                other[j] = box[j]
            box[q + axis] = other[axis] = middle
            box[2 * q] = other[2 * q] = bound
            depth += 2
        for j in range(depth):
            left = leave(out, left, s.stack[j, : 2 * q], s.stack[j, 2 * q], False)
        if halt[0]:
            break
    return begun, left, visited
