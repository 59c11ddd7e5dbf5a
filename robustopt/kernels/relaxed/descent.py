"""Section 4 of Critchley et al.: descent to a vertex, and then swaps.

`follow` serves the compiled targets, and `follow_in_python` is the same code for the others.
"""

import inspect
from types import FunctionType
from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, inlined, inner, kernel
from robustopt.kernels.numeric.linalg import copy, fill
from robustopt.kernels.numeric.select import kth_smallest, rows_through
from robustopt.kernels.numeric.work import SPARE
from robustopt.kernels.relaxed.state import ENTERING, LEAVING, Point, Target

#: While more cases than this are due at each bound, one move fixes a share of them.
_SINGLY = 256
_SHARE = 16
#: Cases that reach a bound within this share of the move reach it together.
_TOGETHER = 1e-10
_HUGE = 1e250

#: A part of `follow`. Inlining halves the time to compile it for each target.
_stage = inlined

# Rows of `Work.lines` within `advance`.
_DIRECTION, _RATE = 2, 3


class Plan(NamedTuple):
    """One branch of the algorithm."""

    h: int
    descends: bool = False
    swaps: bool = False
    single: bool = False  # 1-swaps, not l_max-swaps
    adapted: bool = False  # the target may not be gravitational
    proposal: bool = False  # the descent is undone unless it gains (Section 4.6)


@kernel
def record(point: Point) -> None:
    if point.moves[0] < len(point.path):
        copy(point.weights, point.path[point.moves[0]], len(point.weights))
    point.moves[0] += 1


@kernel
def clear_moments(point: Point) -> int:
    """Empty the moments, and list the cases of weight 1 as ENTERING. Returns their number."""
    for a in range(len(point.moments)):
        fill(point.moments[a], len(point.moments), 0.0)
    count = 0
    for i in range(len(point.weights)):
        point.moved[ENTERING, count] = i
        count += point.weights[i] == 1.0
    return count


@kernel
def release(z: Floats, start: Floats, point: Point) -> None:
    """Begin at these weights, with every case free."""
    q, n = z.shape
    copy(start, point.weights, n)
    point.moves[0] = 0
    record(point)
    clear_moments(point)
    for a in range(q):
        copy(z[a], point.block[a], n)
    copy(point.weights, point.share, n)
    for i in range(n):
        point.rows[i] = i


@inner
def _centre(slope: Floats, m: int, direction: Floats) -> float:
    """Less the centred gradient, or a ramp where that is zero. Returns its largest size."""
    for i in range(m):
        direction[i] = max(slope[i], -_HUGE) if slope[i] < _HUGE else _HUGE
    first, mean, largest = direction[0], 0.0, 0.0
    for i in range(m):
        direction[i] -= first
    for i in range(m):
        mean += direction[i]
    mean /= m
    for i in range(m):
        direction[i] = mean - direction[i]
        largest = max(largest, abs(direction[i]))
    if largest > 0.0:
        return largest
    for i in range(m):
        direction[i] = 0.5 * (m - 1) - i
    return 0.5 * (m - 1)


@inner
def _rebalance(share: Floats, m: int, due: int) -> None:
    """Shrink the weights towards 0, or towards 1, until they sum to `due`."""
    total = 0.0
    for i in range(m):
        total += share[i]
    if total > due:
        for i in range(m):
            share[i] *= due / total
    elif total < due:
        for i in range(m):
            share[i] = 1.0 - (1.0 - share[i]) * min((m - due) / (m - total), 1.0)


@inner
def _fix(point: Point, i: int, last: int, weight: float, joined: int) -> int:
    """Fix free case i, and pack the last one into its place. Returns how many are ENTERING."""
    point.weights[point.rows[i]] = weight
    point.moved[ENTERING, joined] = point.rows[i]
    point.rows[i], point.share[i] = point.rows[last], point.share[last]
    point.slope[i] = point.slope[last]
    for a in range(len(point.block)):
        point.block[a, i] = point.block[a, last]
    return joined + (weight == 1.0)


@kernel
def advance(point: Point, m: int, due: int) -> tuple[int, int, bool]:
    """Move the m free weights, which sum to `due`, down the centred gradient to the boundary.

    Returns how many stay free, how many were fixed at 1 (now ENTERING), and if any moved.
    """
    share, direction, rate = point.share, point.work.lines[_DIRECTION], point.work.lines[_RATE]
    largest, edge = _centre(point.slope, m, direction), 0.0
    for i in range(m):  # the inverse of the step at which a case reaches its bound
        room = 1.0 - share[i] if direction[i] > 0.0 else share[i]
        rate[i] = abs(direction[i]) / room if direction[i] != 0.0 else 0.0
    for i in range(m):
        edge = rate[i] if rate[i] > edge else edge
    several = min(due, m - due) > _SINGLY
    if several:  # go on past the first bound, but let no weight overshoot by much
        many = kth_smallest(rate, m, m - min(due, m - due) // _SHARE, point.work.lines[SPARE])
        edge = max(many, min(edge, 0.25 * largest))
    step, joined = 1.0 / edge, 0
    for i in range(m):
        share[i] = min(max(share[i] + step * direction[i], 0.0), 1.0)
    for i in range(m - 1, -1, -1):
        if rate[i] >= edge * (1.0 - _TOGETHER) and 0 < due - joined < m:
            m -= 1
            joined = _fix(point, i, m, 1.0 if direction[i] > 0.0 else 0.0, joined)
    if due == joined or due - joined == m:  # the rest have no choice
        weight = 0.0 if due == joined else 1.0
        for i in range(m - 1, -1, -1):
            joined = _fix(point, i, i, weight, joined)
        m = 0
    if several:
        _rebalance(share, m, due - joined)
    for i in range(m):
        point.weights[np.uint64(point.rows[i])] = share[i]
    if step > 0.0:
        record(point)
    return m, joined, step > 0.0


@kernel
def settle(point: Point, m: int, due: int) -> None:
    """Jump to a vertex: of the m free cases, those `due` of least slope get weight 1."""
    chosen = point.moved[ENTERING]
    for i in range(m):
        point.weights[point.rows[i]] = 0.0
    if due > 0:
        edge = kth_smallest(point.slope, m, due, point.work.lines[SPARE])
        rows_through(point.slope, m, due, edge, chosen)
    for i in range(due):
        point.weights[point.rows[chosen[i]]] = 1.0


@_stage
def _to_vertex(target: Target, h: int, halt: Flags, point: Point) -> float:
    """Descend from a released point and its gradient, fixing each weight that reaches a bound."""
    m, due, value = len(point.weights), h, 0.0
    while m > 0:
        if halt[0]:
            settle(point, m, due)
            break
        m, joined, moved = advance(point, m, due)
        target.fold_rows(point.moved[ENTERING], joined, 1.0, point)
        due -= joined
        if (m == 0 or moved) and not halt[0]:
            value = target.weighted_fit(m, point)
            target.case_slopes(point.block, m, point)
    return value


@kernel
def propose(point: Point, h: int, single: bool) -> int:
    """List the 1-swap or the l_max-swap in `moved`. Returns its size: 0 if condition (11) holds."""
    weights, slope, moved, n = point.weights, point.slope, point.moved, len(point.weights)
    low, high = np.inf, -np.inf
    for i in range(n):
        if weights[i] == 0.0 and slope[i] < low:
            low, moved[ENTERING, 0] = slope[i], i
        if weights[i] == 1.0 and slope[i] > high:
            high, moved[LEAVING, 0] = slope[i], i
    if single or low >= high:
        return 1 if low < high else 0
    edge, entering, leaving = kth_smallest(slope, n, h, point.work.lines[SPARE]), 0, 0
    for i in range(n):
        moved[ENTERING, entering], moved[LEAVING, leaving] = i, i
        entering += (weights[i] == 0.0) & (slope[i] < edge)
        leaving += (weights[i] == 1.0) & (slope[i] > edge)
    for i in range(n):  # cases at the edge make up the shorter list
        if slope[i] == edge and weights[i] == 0.0 and entering < leaving:
            moved[ENTERING, entering] = i
            entering += 1
        elif slope[i] == edge and weights[i] == 1.0 and leaving < entering:
            moved[LEAVING, leaving] = i
            leaving += 1
    return min(entering, leaving)


@kernel
def flip(point: Point, size: int) -> None:
    """Make the swap in `moved`, or undo it."""
    for side in range(2):
        for i in range(size):
            point.weights[point.moved[side, i]] = 1.0 - point.weights[point.moved[side, i]]


@_stage
def _swap_down(
    target: Target, h: int, single: bool, adapted: bool, halt: Flags, point: Point
) -> tuple[float, bool]:
    """Swap from a vertex while the value falls. Returns the value, and whether (11) holds.

    If `adapted`, a failed l_max-swap is followed by a 1-swap. The moments are summed afresh before
    the last look, because taking out a distant case leaves its rounding behind.
    """
    n, previous = len(point.weights), np.inf
    while True:
        target.fold_rows(point.moved[ENTERING], clear_moments(point), 1.0, point)
        fresh = value = target.weighted_fit(0, point)
        if halt[0]:
            return fresh, False
        target.case_slopes(target.z, n, point)
        size = propose(point, h, single)
        if not fresh < previous:
            return fresh, size == 0
        while size > 0 and not halt[0]:
            flip(point, size)
            target.fold_rows(point.moved[ENTERING], size, 1.0, point)
            target.fold_rows(point.moved[LEAVING], size, -1.0, point)
            new = target.weighted_fit(0, point)
            if new < value:
                value = new
                record(point)
                target.case_slopes(target.z, n, point)
                size = propose(point, h, single)
            else:
                flip(point, size)
                target.fold_rows(point.moved[LEAVING], size, 1.0, point)
                target.fold_rows(point.moved[ENTERING], size, -1.0, point)
                size = propose(point, h, True) if adapted and size > 1 else -1
        if value == fresh:
            return fresh, size == 0
        previous = fresh


@kernel
def follow(
    target: Target, plan: Plan, start: Floats, halt: Flags, point: Point
) -> tuple[float, bool]:
    """Take one branch from the weights `start`. Returns the last value, and whether (11) holds.

    With neither descent nor swaps, this leaves the gradient, up to a constant, in `slope`.
    """
    n = len(start)
    release(target.z, start, point)
    value = target.weighted_fit(n, point)
    target.case_slopes(point.block, n, point)
    if plan.descends:
        first, value = value, _to_vertex(target, plan.h, halt, point)
        if plan.proposal and not value < first and not halt[0]:
            value = first
            release(target.z, start, point)
    if not plan.swaps:
        return value, False
    return _swap_down(target, plan.h, plan.single, plan.adapted, halt, point)


follow_in_python = FunctionType(
    inspect.unwrap(follow).__code__,
    globals() | {stage.__name__: inspect.unwrap(stage) for stage in (_to_vertex, _swap_down)},
)
