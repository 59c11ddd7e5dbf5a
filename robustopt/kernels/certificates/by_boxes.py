"""The walk that splits boxes of estimates. It hands a node with few subsets to the other walk."""

import numpy as np

from robustopt.kernels.certificates.ends import (
    centre_value,
    ends_close,
    is_largest,
    load,
    outside_bounds,
    settled_edges,
)
from robustopt.kernels.certificates.fits import is_thin
from robustopt.kernels.certificates.state import (
    LMS,
    LTED,
    MARGIN,
    MCD,
    Ends,
    FloatProblem,
    Rows,
    Tangents,
)
from robustopt.kernels.certificates.tangents import tangents_close, write_tangents
from robustopt.kernels.certificates.text import (
    CUBE,
    ENDS,
    OUTSIDE,
    SETTLE,
    SPLIT,
    THIN,
    begin,
    whole,
)
from robustopt.kernels.certificates.tree import (
    BETTER,
    BY_BOX,
    BY_CUBE,
    BY_ROWS,
    MODE,
    OPEN,
    PAUSED,
    START,
    STOP,
    VALUE,
    Tree,
    count,
    halt,
    push,
)
from robustopt.kernels.jit import Floats, inner, kernel
from robustopt.kernels.numeric.linalg import copy, dot
from robustopt.kernels.numeric.select import kth_smallest, rows_through

FINEST = 2.0**-48
#: In the choice of an axis no row counts for more than this, unless several may be kept that do.
_GROSS = 400.0
#: Rows are settled once this share of the free ones can be. A vertical box may then turn thin.
_WORTH, _WORTH_IF_VERTICAL = 0.2, 0.03


@inner
def push_faces(scales: int, start: int, stop: int, boxes: Floats, tree: Tree) -> None:
    d = boxes.shape[2]
    for j in range(d):
        for side in range(j >= d - scales, 2):
            box = boxes[push(tree.nodes, tree.tally, start, stop, -1, BY_BOX)]
            for k in range(d):
                box[0, k], box[1, k] = (0.5, 0.5) if k >= d - scales else (0.0, 1.0)
            box[0, j], box[1, j] = 2 * side - 1, 0.0


@inner
def push_halves(
    j: int, start: int, stop: int, centre: Floats, half: Floats, boxes: Floats, tree: Tree
) -> None:
    begin(tree.text, SPLIT)
    whole(tree.text, j)
    count(tree.tally, 10)
    half[j] *= 0.5
    for side in range(2):
        box = boxes[push(tree.nodes, tree.tally, start, stop, -1, BY_BOX)]
        copy(centre, box[0], len(centre))
        copy(half, box[1], len(half))
        box[0, j] += (1 - 2 * side) * half[j]


@inner
def _settle(
    h: int, start: int, stop: int, edges: tuple[float, float], worth: float, e: Ends, tree: Tree
) -> tuple[int, int]:
    (inside, outside), order, m = edges, tree.order, stop - start
    keep = drop = 0
    for i in range(start, stop):
        keep, drop = keep + (e.upper[i] < inside), drop + (e.lower[i] > outside)
    ended = start + keep == h or stop - drop == h
    if keep + drop < worth * m and not ended:
        return start, stop
    first, middle, last = start, start + keep, stop - drop
    for i in range(start, stop):
        if e.upper[i] < inside:
            tree.chosen[first], first = order[i], first + 1
        elif e.lower[i] > outside:
            tree.chosen[last], last = order[i], last + 1
        else:
            tree.chosen[middle], middle = order[i], middle + 1
    for i in range(start, stop):
        order[i] = tree.chosen[i]
    begin(tree.text, SETTLE)
    whole(tree.text, keep)
    whole(tree.text, drop)
    count(tree.tally, 40 + m * (1.5 + 0.6 * len(e.centre)))
    return (h, h) if ended else (start + keep, stop - drop)


@inner
def _axis_to_split(floats: FloatProblem, stop: int, masses: Floats, e: Ends) -> int:
    """The axis that moves the likely rows the most, or -1 if the box is too small."""
    best, most, largest = -1, 0.0, is_largest(floats.kind)
    unit = 1.0 / e.centre[-1] if floats.curved and floats.kind < LMS else 1.0
    for j in range(len(e.half)):
        total = 0.02 * floats.h
        for f in range(len(e.points)):
            for i in range(stop):
                e.upper[i] = -(e.points[f, j, i] ** 2) * e.weights[i] * (e.lower[i] == 0.0)
            cap = max(_GROSS, -kth_smallest(e.upper, stop, min(2 + floats.h // 16, stop), e.spare))
            for i in range(stop):
                mass = 1.0 if largest or not masses[i] * unit < 0.95 else 0.05 + masses[i] * unit
                total += mass * min(e.points[f, j, i] ** 2 * e.weights[i], cap)
        if e.half[j] > FINEST and total * e.half[j] ** 2 > most:
            best, most = j, total * e.half[j] ** 2
    return best


@inner
def _few_subsets(m: int, need: int, half: Floats) -> bool:
    """Whether to branch on rows. The smaller the box, the less another split is likely to help."""
    subsets = 1.0
    for k in range(min(need, m - need, 60)):
        subsets *= (m - k) / (k + 1)
    return subsets <= 3.0 + 0.01 / np.sqrt(dot(half, half, len(half)))


@inner
def _choose(h: int, start: int, stop: int, losses: Floats, spare: Floats, tree: Tree) -> None:
    """The subset at the centre of the box."""
    need, chosen = h - start, tree.chosen
    if need:
        edge = kth_smallest(losses[start:], stop - start, need, spare)
        rows_through(losses[start:], stop - start, need, edge, chosen[start:])
    for i in range(h):
        chosen[i] = tree.order[i if i < start else start + chosen[i]]


@kernel
def walk_boxes(
    floats: FloatProblem,
    target: float,
    steps: int,
    cost: float,
    boxes: Floats,
    e: Ends,
    t: Tangents,
    r: Rows,
    tree: Tree,
) -> int:
    """As `walk_rows`. `boxes` holds the centre and the half-widths of each open node."""
    order, nodes, tally, text, d = tree.order, tree.nodes, tree.tally, tree.text, len(e.centre)
    for _ in range(steps):
        status = halt(tree, True, cost)
        if status >= 0:
            return status
        tally[OPEN] -= 1
        top = int(tally[OPEN])
        start, stop = nodes[top, START], nodes[top, STOP]
        if start == floats.h or stop == floats.h:
            start = stop = floats.h
        if nodes[top, MODE] == BY_CUBE:
            begin(text, CUBE)
            count(tally, 100)
            push_faces(len(floats.z) if floats.kind >= MCD else 1, start, stop, boxes, tree)
            continue
        copy(boxes[top, 0], e.centre, d)
        copy(boxes[top, 1], e.half, d)
        j = outside_bounds(floats, e)
        if j >= 0:
            begin(text, OUTSIDE)
            whole(text, j)
            count(tally, 50)
            continue
        load(floats, order, stop, e)
        if ends_close(floats, start, stop, target, e):
            begin(text, ENDS)
            count(tally, 30 + stop * (0.5 + 0.3 * d))
            continue
        value = centre_value(floats, start, stop, e)
        hopeful = value > target and not is_largest(floats.kind)
        if hopeful and tangents_close(floats, start, stop, target, e, t):
            write_tangents(floats, order, start, stop, t, tree.chosen, text)
            count(tally, 80 + 0.4 * d * stop + 2.0 ** (d - 1) * (5 + 0.15 * (stop - start)))
            continue
        j = _axis_to_split(floats, stop, t.now.masses, e)
        if value <= target * (1.0 + 2 * MARGIN) or (j < 0 and floats.kind == LTED):
            _choose(floats.h, start, stop, e.losses, e.spare, tree)
            tally[VALUE] = min(value / target, 1.0)
            tally[OPEN] += 1
            return BETTER
        if start < stop:
            worth = (
                _WORTH_IF_VERTICAL if e.centre[-1] == e.half[-1] and floats.full_rank else _WORTH
            )
            edges = settled_edges(floats, start, stop, e)
            start, stop = _settle(floats.h, start, stop, edges, worth, e, tree)
        if floats.kind != LTED and (j < 0 or _few_subsets(stop - start, floats.h - start, e.half)):
            push(nodes, tally, start, stop, -1, BY_ROWS)
        elif is_thin(floats, order, stop, r):
            begin(text, THIN)
            count(tally, 20 + 0.1 * stop * d * d)
        else:
            push_halves(j, start, stop, e.centre, e.half, boxes, tree)
    return PAUSED
