"""Depth-first search under a batch of boxes, for a fit of less width than the cutoff.

A row is *live* in a box if its rho may be under 1 there. If any fit has at most some width, then
one does whose rows with a rho under 1 determine it. For else it can turn about those rows until it
passes through another, and no rho rises. So a box closes if its live rows have a singular design.
"""

from robustopt.kernels.boxes.corners import measure, widest
from robustopt.kernels.boxes.fits import REACH, THIN_WIDTH, largest_scale
from robustopt.kernels.boxes.protocol import (
    BEST,
    CUTOFF,
    GROUPS,
    Scratch,
)
from robustopt.kernels.boxes.search import DEPTH, NODE_COST, UNDECIDED, Stack, bisect, compact
from robustopt.kernels.jit import Flags, Floats, inner, kernel
from robustopt.kernels.numeric.linalg import copy
from robustopt.kernels.s_estimator.bound import axis_to_split, exceeds, lower_ends, try_centre
from robustopt.kernels.search.frontier import Budget, Leftover, leave


@inner
def _lacks_a_group(m: int, s: Scratch) -> bool:
    for j in range(int(s.scalars[GROUPS])):
        line, members = s.points[j], 0
        for i in range(m):
            members += line[i] != 0.0
        if members == 0:
            return True
    return False


@inner
def _live_rows(m: int, total: float, s: Scratch) -> int:
    """Move the live rows to the front, and count them. Returns -1 if that closes the box."""
    beyond = lower_ends(m, s.scalars[CUTOFF], s)
    if s.points.shape[1] - m + beyond > total:
        return -1
    if beyond > 0:
        m = compact(m, 1.0, s)
        if _lacks_a_group(m, s):
            return -1
        lower_ends(m, s.scalars[CUTOFF], s)
    return m


@inner
def _split(m: int, s: Scratch) -> int:
    """The dimension to bisect, or -1 for a thin box of nearly vertical fits with rows to spare.

    Its live rows have a nearly singular design, and need coordinates of their own. Rows with a
    huge response are first shaken off by narrowing a[-1] alone.
    """
    p = len(s.half) - 1
    if largest_scale(s) <= 2.0 * THIN_WIDTH and s.half[widest(s)] <= THIN_WIDTH:
        for i in range(m if s.centre[p] <= s.half[p] else 0):
            if abs(s.points[p, i]) * s.half[p] > REACH / 8:
                return p
        if m < s.points.shape[1]:
            return -1
    return axis_to_split(m, s.scalars[CUTOFF], s)


@kernel
def live_rows(box: Floats, s: Scratch) -> None:
    """Fill LOWER for every row. Those over 1 are not live."""
    measure(box, s)
    lower_ends(s.points.shape[1], s.scalars[CUTOFF], s)


@kernel
def explore_widths(
    total: float,
    roots: Floats,
    root_bounds: Floats,
    budget: Budget,
    enough: float,
    halt: Flags,
    stack: Stack,
    s: Scratch,
    out: Leftover,
) -> tuple[int, int, int]:
    """As `explore_boxes`, with widths for bounds."""
    n = s.points.shape[1]
    begun = left = visited = spent = 0
    while begun < len(roots) and spent < budget.per_task and left + 2 * DEPTH <= len(out.bounds):
        if halt[0] or s.scalars[BEST] < enough:
            break
        copy(roots[begun], stack.boxes[0], roots.shape[1])
        stack.bounds[0], stack.counts[0, UNDECIDED] = root_bounds[begun], n
        begun += 1
        top, limit = 0, spent + budget.per_root
        while 0 <= top < DEPTH - 1 and spent < limit and left + DEPTH < len(out.bounds):
            if halt[0] or s.scalars[BEST] < enough:
                break
            box, m = stack.boxes[top], -1
            if stack.bounds[top] < s.scalars[CUTOFF]:
                visited += 1
                spent += stack.counts[top, UNDECIDED] + NODE_COST
                measure(box, s)
                m = stack.counts[top, UNDECIDED] = _live_rows(
                    stack.counts[top, UNDECIDED], total, s
                )
            if m < 0 or exceeds(m, total - (n - m), s.scalars[CUTOFF], s):
                top -= 1
                continue
            j = _split(m, s)
            tiny = j >= 0 and s.half[j] <= 1e-15 * abs(s.centre[j]) + 1e-150
            waits = stack.bounds[top] < budget.defer < s.scalars[CUTOFF]
            if waits and exceeds(m, total - (n - m), budget.defer, s):
                left = leave(out, left, box, budget.defer, False)
                top -= 1
            elif j < 0 or tiny:
                left = leave(out, left, box, stack.bounds[top], True)
                top -= 1
            else:
                try_centre(m, total - (n - m), s)
                bisect(stack, top, j, s)
                top += 1
        for depth in range(top + 1):
            left = leave(out, left, stack.boxes[depth], stack.bounds[depth], False)
    return begun, left, visited
