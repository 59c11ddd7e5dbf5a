"""Depth-first search under a batch of boxes."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.corners import measure
from robustopt.kernels.boxes.protocol import (
    AGAIN,
    BEST,
    CHOSEN,
    CUTOFF,
    GROUPS,
    HAND_BACK,
    LATEST,
    LISTED,
    LOWER,
    PATIENCE,
    ROUNDING,
    SHARE,
    SPARE,
    UPPER,
    BoxBounds,
    Scratch,
)
from robustopt.kernels.jit import Flags, Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import copy
from robustopt.kernels.numeric.select import kth_smallest
from robustopt.kernels.runtime.records import by_address
from robustopt.kernels.search.frontier import Budget, Leftover, leave
from robustopt.kernels.subsets.protocol import CANDIDATE, KEPT, OUT

DEPTH = 256
#: The cost of a node apart from its rows, in rows.
NODE_COST = 40
#: To decide rows was futile if this share of them is still undecided.
_FUTILE = 0.9
# Just off the middle, so that boxes do not meet on the round numbers that tied data is made of.
_CUT = 0.5 + 2.0**-20 * 2.0**0.5

# Columns of `Stack.counts`: the m undecided rows, the k of them that must be kept, and a bit for
# each group that has a settled row. Last, the splits to go until rows are decided again.
UNDECIDED, _DUE, _HELD, _WAIT = range(4)
# The rows of `Scratch.lists`, which `compact` borrows between methods.
_HOLES, _FILLERS = LISTED, CHOSEN


@by_address
class Stack(NamedTuple):
    """Open boxes. Each one's undecided rows are a prefix of the points, as its parent left them."""

    boxes: Floats
    bounds: Floats
    counts: Ints
    settled: Floats
    #: The sums of the rows that are kept in every box, and so are not among the points.
    forced: Floats
    #: If over 0, a box is handed back once it leaves at most so many choices of rows.
    few: float


def new_stack(q: int, d: int, forced: Floats | None = None, few: float = 0.0) -> Stack:
    counts, size = np.empty((DEPTH, 4), np.int64), q * q + 2
    sums = np.zeros(size) if forced is None else np.pad(forced, (0, size - len(forced)))
    return Stack(
        np.empty((DEPTH, 2 * d)), np.empty(DEPTH), counts, np.empty((DEPTH, size)), sums, few
    )


@inner
def compact(m: int, edge: float, s: Scratch) -> int:
    """Move the rows with a lower end above `edge` behind the others. Returns how many stay."""
    lower, holes, fillers = s.lines[LOWER], s.lists[_HOLES], s.lists[_FILLERS]
    stay = 0
    for i in range(m):
        stay += 0 if lower[i] > edge else 1
    count = np.uint64(0)
    for i in range(stay):
        holes[count] = i
        count += np.uint64(lower[i] > edge)
    count = np.uint64(0)
    tail = lower[stay:]
    for i in range(m - stay):
        fillers[count] = stay + i
        count += np.uint64(not tail[i] > edge)
    for j in range(s.points.shape[0]):
        line = s.points[j]
        for i in range(np.int64(count)):
            a, b = np.uint64(holes[i]), np.uint64(fillers[i])
            line[a], line[b] = line[b], line[a]
    return stay


@inner
def _loses_a_group(m: int, edge: float, counts: Ints, s: Scratch) -> bool:
    """Whether all rows of some group have a lower end above `edge`, and none was settled.

    Some optimum keeps a row of every group: see docs/certificates.md.
    """
    lower = s.lines[LOWER]
    for j in range(int(s.scalars[GROUPS])):
        if counts[_HELD] >> j & 1:
            continue
        line, settled, undecided = s.points[j], 0, 0
        for i in range(m):
            settled += (line[i] != 0.0) & (lower[i] == np.inf)
            undecided += (line[i] != 0.0) & (not lower[i] > edge)
        if settled:
            counts[_HELD] |= 1 << j
        elif not undecided:
            return True
    return False


@inner
def _bound(bounds: BoxBounds, box: Floats, counts: Ints, settled: Floats, s: Scratch) -> float:
    """Decide what rows the box allows, updating `counts` and `settled`, and bound the box."""
    m, k = counts[UNDECIDED], counts[_DUE]
    measure(box, s)
    rough = 0.0
    if counts[_WAIT] > 0:
        counts[_WAIT] -= 1
    elif m > 0:
        bounds.spans(m, s)
        # A row is kept if at most k rows, itself included, can be as small as it.
        rank = k if bounds.is_maximum() else k + 1
        inside = kth_smallest(s.lines[LOWER], m, rank, s.lines[SPARE]) if rank <= m else 1e300
        rough = bounds.rough(m, k, inside, settled, s)
        if rough >= s.scalars[CUTOFF]:
            return rough
        # A row is trimmed if k rows are smaller throughout the box.
        outside = min(kth_smallest(s.lines[UPPER], m, k, s.lines[SPARE]), bounds.reach(s))
        k -= bounds.settle(m, inside, settled, s)
        outside = min(outside, 1e308) if k > 0 else -1.0
        if _loses_a_group(m, outside, counts, s):
            return np.inf
        m = compact(m, outside, s) if k > 0 else 0
        counts[_WAIT] = int(s.scalars[PATIENCE]) if m > _FUTILE * counts[UNDECIDED] else 0
        counts[UNDECIDED], counts[_DUE] = m, k
        if m < k:
            return np.inf
    sharp = bounds.sharp(m, k, box, settled, s)
    return rough if rough > sharp or sharp != sharp else sharp


@inner
def _blurred(bound: float, s: Scratch) -> bool:
    """Whether a sizeable rounding margin holds the box open, so that splitting is futile."""
    margin, cutoff = s.scalars[ROUNDING], s.scalars[CUTOFF]
    sizeable = s.scalars[SHARE] > 0.0 and margin > 5e-10 * cutoff
    return bool(
        sizeable and cutoff - bound <= 4 * margin and s.scalars[LATEST] - bound <= 1e4 * margin
    )


@inner
def bisect(stack: Stack, top: int, j: int, s: Scratch) -> None:
    """Replace the top box by its halves. The one nearer the incumbent, at the origin, leads."""
    d = len(s.centre)
    copy(stack.boxes[top], stack.boxes[top + 1], 2 * d)
    copy(stack.settled[top], stack.settled[top + 1], stack.settled.shape[1])
    stack.bounds[top + 1] = stack.bounds[top]
    for column in range(stack.counts.shape[1]):
        stack.counts[top + 1, column] = stack.counts[top, column]
    low, high = stack.boxes[top, j], stack.boxes[top, d + j]
    middle = low + _CUT * (high - low)
    below = top + 1 if middle > 0.0 else top
    stack.boxes[below, d + j] = middle
    stack.boxes[2 * top + 1 - below, j] = middle


@kernel
def row_spans(bounds: BoxBounds, box: Floats, s: Scratch) -> float:
    """Fill the LOWER and UPPER ends of every row's loss over the box. Returns the `reach`."""
    measure(box, s)
    bounds.spans(s.points.shape[1], s)
    return bounds.reach(s)


@inner
def _edges(bounds: BoxBounds, m: int, k: int, s: Scratch) -> tuple[float, float]:
    """An upper end under the first is among the k nearest, and a lower end over the second not."""
    bounds.spans(m, s)
    inside = kth_smallest(s.lines[LOWER], m, k + 1, s.lines[SPARE]) if k < m else 1e300
    return inside, min(kth_smallest(s.lines[UPPER], m, k, s.lines[SPARE]), bounds.reach(s))


@inner
def _has_few_choices(bounds: BoxBounds, m: int, k: int, few: float, s: Scratch) -> bool:
    if k == 0:
        return True
    inside, outside = _edges(bounds, m, k, s)
    free, due, choices = 0, k, 1.0
    for i in range(m):
        if s.lines[UPPER, i] < inside:
            due -= 1
        elif not s.lines[LOWER, i] > outside:
            free += 1
    for j in range(min(due, free - due, 30)):
        choices *= (free - j) / (j + 1.0)
    return choices <= few


@kernel
def mark_rows(bounds: BoxBounds, k: int, boxes: Floats, s: Scratch, marks: Flags) -> None:
    """For each box, whether each row is among the k nearest in all of it, in none, or may be."""
    n = s.points.shape[1]
    for b in range(len(boxes)):
        measure(boxes[b], s)
        inside, outside = _edges(bounds, n, k, s)
        for i in range(n):
            marks[b, i] = CANDIDATE
            if s.lines[LOWER, i] > outside:
                marks[b, i] = OUT
            elif s.lines[UPPER, i] < inside:
                marks[b, i] = KEPT


@kernel
def explore_boxes(
    bounds: BoxBounds,
    h: int,
    roots: Floats,
    root_bounds: Floats,
    budget: Budget,
    enough: float,
    halt: Flags,
    stack: Stack,
    s: Scratch,
    out: Leftover,
) -> tuple[int, int, int]:
    """Search under the roots in turn, stopping early at a value under `enough`.

    Returns how many roots were begun, nodes were left in `out`, and nodes were visited.
    """
    n = s.points.shape[1]
    begun = left = visited = spent = 0
    while begun < len(roots) and spent < budget.per_task and left + 2 * DEPTH <= len(out.bounds):
        if halt[0] or s.scalars[BEST] < enough:
            break
        copy(roots[begun], stack.boxes[0], roots.shape[1])
        stack.bounds[0] = root_bounds[begun]
        stack.counts[0, UNDECIDED], stack.counts[0, _DUE], stack.counts[0, _HELD] = n, h, 0
        stack.counts[0, _WAIT] = 0
        copy(stack.forced, stack.settled[0], len(stack.forced))
        begun += 1
        top, limit = 0, spent + budget.per_root
        while 0 <= top < DEPTH - 1 and spent < limit and left + DEPTH < len(out.bounds):
            if halt[0] or s.scalars[BEST] < enough:
                break
            box, counts = stack.boxes[top], stack.counts[top]
            if stack.bounds[top] < s.scalars[CUTOFF]:
                visited += 1
                spent += counts[UNDECIDED] + NODE_COST
                bound = _bound(bounds, box, counts, stack.settled[top], s)
                if bound > stack.bounds[top]:
                    stack.bounds[top] = bound
            if stack.bounds[top] >= s.scalars[CUTOFF]:
                top -= 1
                continue
            # Reloading a node costs all n rows, so one with few undecided rows is finished now.
            if stack.bounds[top] >= budget.defer and 4 * (counts[UNDECIDED] + NODE_COST) >= n:
                left = leave(out, left, box, stack.bounds[top], False)
                top -= 1
                continue
            j = HAND_BACK if _blurred(stack.bounds[top], s) else bounds.split(counts[UNDECIDED], s)
            if stack.few > 0.0 and _has_few_choices(
                bounds, counts[UNDECIDED], counts[_DUE], stack.few, s
            ):
                j = HAND_BACK
            if j == AGAIN:
                continue
            if j == HAND_BACK or s.half[j] <= 1e-15 * abs(s.centre[j]) + 1e-150:
                left = leave(out, left, box, stack.bounds[top], True)
                top -= 1
            else:
                bisect(stack, top, j, s)
                top += 1
        for depth in range(top + 1):
            left = leave(out, left, stack.boxes[depth], stack.bounds[depth], False)
    return begun, left, visited
