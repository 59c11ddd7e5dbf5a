"""Depth-first search under partial subsets: keep the worst candidate, or leave it out."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import copy
from robustopt.kernels.numeric.select import kth_smallest
from robustopt.kernels.numeric.work import SPARE, Work
from robustopt.kernels.runtime.records import by_address
from robustopt.kernels.search.frontier import Budget, Leftover
from robustopt.kernels.subsets.protocol import BOUNDS, CANDIDATE, KEPT, OUT, RANKS, SubsetBounds

#: The cost of a node apart from its rows, in rows.
NODE_COST = 20


@by_address
class Path(NamedTuple):
    """The nodes from a root downwards, one kept row apart. They share one ordering of the rows."""

    order: Ints
    ends: Ints
    bounds: Floats
    states: Floats
    ranks: Floats  # by node and row


def new_path(n: int, h: int, state_size: int) -> Path:
    room = min(h + 2, max(4, 1_000_000 // max(n, state_size)))
    ends, states = np.empty(room, np.int64), np.empty((room, state_size))
    return Path(np.empty(n, np.int64), ends, np.empty(room), states, np.empty((room, n)))


@inner
def _leave(
    out: Leftover, count: int, order: Ints, depth: int, end: int, skip: bool, bound: float
) -> int:
    """Append a node. With `skip`, its first candidate is left out."""
    node = out.nodes[count]
    for i in range(len(order)):
        node[order[i]] = KEPT if i < depth else CANDIDATE if i < end else OUT
    if skip:
        node[order[depth]] = OUT
    out.bounds[count], out.special[count] = bound, 0
    return count + 1


@inner
def _load(bounds: SubsetBounds, marks: Flags, empty: Floats, path: Path, work: Work) -> int:
    """Start a path at a node. Returns how many rows it keeps."""
    count = depth = 0
    copy(empty, path.states[0], len(empty))
    for mark in (KEPT, CANDIDATE, OUT):
        for row in range(len(marks)):
            if marks[row] == mark:
                path.order[count] = row
                count += 1
        if mark == KEPT:
            depth = count
        elif mark == CANDIDATE:
            path.ends[0] = count
    for i in range(depth):
        bounds.grow(path.order[i], path.states[0], work)
    return depth


@inner
def _enter(
    bounds: SubsetBounds, path: Path, top: int, depth: int, need: int, cutoff: float, work: Work
) -> None:
    """Drop the candidates that would pass the cutoff, and raise the node's bound."""
    order, end = path.order, path.ends[top]
    if need == 0 or end - depth < need:
        return
    bounds.screen(order, depth, end, need, cutoff, path.states[top], work)
    alone, rank, count = work.lines[BOUNDS], work.lines[RANKS], 0
    for i in range(end - depth):
        row, value = order[depth + i], alone[i]
        path.ranks[top, row] = rank[i]
        order[depth + i], order[depth + count] = order[depth + count], row
        alone[count] = value if value > 0.0 else 0.0
        count += not value >= cutoff
    path.ends[top] = depth + count
    if count >= need:  # one of the rows that join is at least the need-th best
        bound = kth_smallest(alone, count, need, work.lines[SPARE])
        path.bounds[top] = max(path.bounds[top], bound)


@inner
def _choose(
    bounds: SubsetBounds, path: Path, top: int, depth: int, need: int, cutoff: float, work: Work
) -> bool:
    """Move the candidate to branch on to the front. Returns False if the node closes instead."""
    order, end, ranks = path.order, path.ends[top], path.ranks[top]
    bound, worst = bounds.tighten(order, depth, end, need, cutoff, path.states[top], work)
    if bound > path.bounds[top]:
        path.bounds[top] = bound
    if path.bounds[top] >= cutoff:
        return False
    if worst < 0:
        worst = depth
        for i in range(depth + 1, end):
            if ranks[order[i]] > ranks[order[worst]]:
                worst = i
    order[depth], order[worst] = order[worst], order[depth]
    return True


@kernel
def explore_subsets(
    bounds: SubsetBounds,
    h: int,
    roots: Flags,
    root_bounds: Floats,
    budget: Budget,
    cutoff: float,
    halt: Flags,
    empty: Floats,
    path: Path,
    work: Work,
    out: Leftover,
) -> tuple[int, int, int]:
    """Search under the roots in turn. A whole subset under the cutoff is special, and ends it.

    Returns how many roots were begun, nodes were left in `out`, and nodes were visited.
    """
    order, ends, room = path.order, path.ends, len(path.ends)
    begun = left = visited = spent = 0
    found = False
    while begun < len(roots) and spent < budget.per_task and left + room < len(out.bounds):
        if halt[0] or found:
            break
        base = _load(bounds, roots[begun], empty, path, work)
        path.bounds[0] = root_bounds[begun]
        begun += 1
        top, limit = 0, spent + budget.per_root
        _enter(bounds, path, 0, base, h - base, cutoff, work)
        while 0 <= top < room - 1 and spent < limit and not (halt[0] or found):
            depth, end = base + top, ends[top]
            visited += 1
            spent += end + NODE_COST
            if end < h or path.bounds[top] >= cutoff:
                pass
            elif h in (end, depth):
                if not bounds.whole(order, h, cutoff, work) >= cutoff:
                    left, found = _leave(out, left, order, h, h, False, path.bounds[top]), True
                    out.special[left - 1] = 1
            elif path.bounds[top] >= budget.defer and left + room + 1 < len(out.bounds):
                left = _leave(out, left, order, depth, end, False, path.bounds[top])
            elif _choose(bounds, path, top, depth, h - depth, cutoff, work):
                top += 1
                ends[top], path.bounds[top] = end, path.bounds[top - 1]
                copy(path.states[top - 1], path.states[top], len(empty))
                bounds.grow(order[depth], path.states[top], work)
                _enter(bounds, path, top, depth + 1, h - depth - 1, cutoff, work)
                continue
            top -= 1
            if top >= 0:  # the row that was kept on the way down is now left out
                ends[top] -= 1
                order[depth - 1], order[ends[top]] = order[ends[top]], order[depth - 1]
        for above in range(top + 1):
            skip = above < top
            if ends[above] - skip >= h:
                left = _leave(out, left, order, base + above, ends[above], skip, path.bounds[above])
    return begun, left, visited
