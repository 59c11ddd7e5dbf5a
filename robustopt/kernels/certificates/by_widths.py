"""The walk over boxes for the S-estimator: see `checker/scale.py`."""

from robustopt.kernels.boxes.protocol import BEST, CUTOFF, LOWER, Scratch
from robustopt.kernels.certificates.by_boxes import FINEST, push_faces, push_halves
from robustopt.kernels.certificates.fits import is_thin
from robustopt.kernels.certificates.state import MARGIN, FloatProblem, Rows
from robustopt.kernels.certificates.text import CUBE, RHO, THIN, begin
from robustopt.kernels.certificates.tree import (
    BETTER,
    BY_CUBE,
    MODE,
    OPEN,
    PAUSED,
    TOO_DEEP,
    VALUE,
    Tree,
    count,
    halt,
)
from robustopt.kernels.jit import Floats, kernel
from robustopt.kernels.numeric.linalg import copy
from robustopt.kernels.s_estimator.bound import axis_to_split, exceeds, lower_ends, try_centre


@kernel
def walk_widths(
    floats: FloatProblem,
    total: float,
    width: float,
    steps: int,
    cost: float,
    boxes: Floats,
    s: Scratch,
    r: Rows,
    tree: Tree,
) -> int:
    """As `walk_boxes`. After BETTER, `s.centre` is the estimate that was met."""
    z, tally = floats.z[0], tree.tally
    d, n = z.shape
    wider, total = width * (1.0 + MARGIN), total * (1.0 + 0.2 * MARGIN)
    for _ in range(steps):
        status = halt(tree, True, cost)
        if status >= 0:
            return status
        tally[OPEN] -= 1
        top = int(tally[OPEN])
        if tree.nodes[top, MODE] == BY_CUBE:
            begin(tree.text, CUBE)
            count(tally, 100)
            push_faces(1, 0, n, boxes, tree)
            continue
        copy(boxes[top, 0], s.centre, d)
        copy(boxes[top, 1], s.half, d)
        for j in range(d):
            copy(z[j], s.points[j], n)
        m = 0
        lower_ends(n, wider, s)
        for i in range(n):
            tree.order[m] = i
            m += not s.lines[LOWER, i] > 1.0
        if is_thin(floats, tree.order, m, r):
            begin(tree.text, THIN)
            count(tally, 20 + 0.4 * n * d + 0.1 * m * d * d)
            continue
        for j in range(d):
            for i in range(m):
                s.points[j, i] = z[j, tree.order[i]]
        lower_ends(m, wider, s)
        if n - m > total or exceeds(m, total - (n - m), width, s):
            begin(tree.text, RHO)
            count(tally, 30 + 0.4 * n * d + 0.25 * m * 2.0**d)
            continue
        s.scalars[BEST], s.scalars[CUTOFF] = 2.0 * wider, wider
        try_centre(m, total - (n - m), s)
        j = axis_to_split(m, width, s)
        if s.scalars[BEST] < 2.0 * wider or s.half[j] <= FINEST:
            tally[VALUE] = min(s.scalars[BEST] / width, 1.0)
            tally[OPEN] += 1
            return BETTER if s.scalars[BEST] < 2.0 * wider else TOO_DEEP
        push_halves(j, 0, n, s.centre, s.half, boxes, tree)
    return PAUSED
