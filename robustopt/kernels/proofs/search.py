"""The depth-first walk that the checker repeats: see `checker/tree.py`."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import copy
from robustopt.kernels.numeric.select import kth_smallest, rows_through
from robustopt.kernels.proofs.duals import dual_bound
from robustopt.kernels.proofs.ends import (
    MARGIN,
    centre_value,
    ends_close,
    is_largest,
    load,
    outside_bounds,
    settled_edges,
)
from robustopt.kernels.proofs.fits import (
    design_bound,
    is_thin,
    medians_bound,
    scatter_bound,
    squares_bound,
    worst_row,
)
from robustopt.kernels.proofs.state import (
    LMS,
    LTAD,
    LTED,
    MCD,
    MVE,
    SQUARES,
    Ends,
    Rows,
    Sheet,
    Tangents,
    Text,
)
from robustopt.kernels.proofs.tangents import tangents_close, write_tangents
from robustopt.kernels.proofs.text import (
    CUBE,
    DESIGN,
    ENDS,
    FIT,
    OUTSIDE,
    ROW,
    SETTLE,
    SPLIT,
    THIN,
    begin,
    whole,
)

#: Why a walk returns. BETTER and STUCK leave a subset in `chosen`, and their node open.
PAUSED, DONE, BETTER, STUCK, TOO_DEEP = range(5)
#: Columns of `Walk.nodes`. WITHOUT is a row or -1, as in the checker.
START, STOP, WITHOUT, MODE = range(4)
#: A node goes on by rows, or by rows with nothing new kept, or by its box, or by the cube's faces.
BY_ROWS, BY_FEWER_ROWS, BY_BOX, BY_CUBE = range(4)
#: Entries of `Walk.tally`: open nodes, records, the checker's rough microseconds, and a value met.
OPEN, RECORDS, COST, VALUE = range(4)
#: A record is at most so many bytes for each row and residual, with as many again to spare.
RECORD_BYTES = 32

_FINEST = 2.0**-48
_GROSS = 400.0


class Walk(NamedTuple):
    order: Ints
    nodes: Ints
    boxes: Floats  # the centre and half-widths of each open node
    tally: Floats
    chosen: Ints
    pending: Ints  # the length of a record that falls short, which lies just beyond the text
    ends: Ends
    tangents: Tangents
    rows: Rows
    text: Text


@inner
def _record(w: Walk, rule: int, cost: float) -> None:
    begin(w.text, rule)
    w.tally[RECORDS] += 1
    w.tally[COST] += cost


@inner
def _push(w: Walk, start: int, stop: int, without: int, mode: int) -> int:
    top = int(w.tally[OPEN])
    node = w.nodes[top]
    node[START], node[STOP], node[WITHOUT], node[MODE] = start, stop, without, mode
    copy(w.ends.centre, w.boxes[top, 0], len(w.ends.centre))
    copy(w.ends.half, w.boxes[top, 1], len(w.ends.centre))
    w.tally[OPEN] += 1
    return top


@inner
def _push_faces(sheet: Sheet, start: int, stop: int, w: Walk) -> None:
    d = len(w.ends.centre)
    first_scale = d - (len(sheet.z) if sheet.kind >= MCD else 1)
    for j in range(d):
        w.ends.centre[j], w.ends.half[j] = (0.5, 0.5) if j >= first_scale else (0.0, 1.0)
    for j in range(d):
        for side in range(j >= first_scale, 2):
            top = _push(w, start, stop, -1, BY_BOX)
            w.boxes[top, 0, j], w.boxes[top, 1, j] = 2 * side - 1, 0.0


@inner
def _leave_out(sheet: Sheet, order: Ints, start: int, stop: int, row: int) -> int:
    for i in range(stop - 1, start - 1, -1):
        if sheet.cases[order[i]] == sheet.cases[row]:
            stop -= 1
            order[i], order[stop] = order[stop], order[i]
    return stop


@inner
def _rows_close(sheet: Sheet, start: int, stop: int, target: float, w: Walk) -> bool:
    """If not, VALUE is the bound that they reach, and its record is pending."""
    q, r, text, length = len(sheet.table), w.rows, w.text, w.text.length[0]
    if sheet.kind == MVE:
        bound, m = design_bound(sheet, w.order, start, target, r) if start >= q else (0.0, 0)
        begin(text, DESIGN)
        for i in range(m):
            whole(text, r.listed[i])
            whole(text, int(r.scores[i]))
    elif sheet.kind <= LMS and sheet.kind != SQUARES:
        few = start <= sheet.full_rank == q - 1 and start < sheet.h
        bound = 0.0 if few else dual_bound(sheet, w.order, start, target, r, text)
    else:
        begin(text, FIT)
        if sheet.kind == MCD:
            bound = scatter_bound(sheet, w.order, start, stop, r)
        elif sheet.kind == LTAD:
            bound = medians_bound(sheet, w.order, start, r)
        else:
            bound = squares_bound(sheet, w.order, start, r)
    if bound > target:
        size = q * (3 + 0.1 * start) if sheet.kind == LTAD else q * q * (2 + 0.1 * start)
        w.tally[COST] += 20 + size + (sheet.kind == MCD) * q * q * 0.2 * (stop - start)
        w.tally[RECORDS] += 1
        return True
    w.tally[VALUE], w.pending[0], text.length[0] = bound, text.length[0] - length, length
    return False


@inner
def _by_rows(sheet: Sheet, start: int, stop: int, mode: int, target: float, w: Walk) -> int:
    order = w.order
    if (mode != BY_ROWS or start == stop) and is_thin(sheet, order, stop, w.rows):
        _record(w, THIN, 20 + 0.1 * stop * len(sheet.table) ** 2)
        return PAUSED
    changed = mode != BY_FEWER_ROWS or start == stop or sheet.kind == MCD
    if changed and _rows_close(sheet, start, stop, target * (1.0 + MARGIN), w):
        return PAUSED
    if start == stop:
        for i in range(stop):
            w.chosen[i] = order[i]
        _push(w, start, stop, -1, BY_ROWS)
        return STUCK
    place = worst_row(sheet, order, start, stop, w.rows)
    order[start], order[place] = order[place], order[start]
    _record(w, ROW, 10 + 0.2 * (stop - start))
    whole(w.text, order[start])
    _push(w, start, stop, order[start], BY_FEWER_ROWS)
    _push(w, start + 1, stop, -1, BY_ROWS)
    return PAUSED


@inner
def _settle(sheet: Sheet, start: int, stop: int, least: float, w: Walk) -> tuple[int, int]:
    """Settle what rows can be, if they are `least` of the free ones or leave very few."""
    e, order, m = w.ends, w.order, stop - start
    inside, outside = settled_edges(sheet, start, stop, e)
    keep = drop = 0
    for i in range(start, stop):
        keep, drop = keep + (e.upper[i] < inside), drop + (e.lower[i] > outside)
    ended = sheet.h in (start + keep, stop - drop)
    if keep + drop == 0 or (keep + drop < least * m and not ended):
        return start, stop
    first, middle, last = start, start + keep, stop - drop
    for i in range(start, stop):
        if e.upper[i] < inside:
            w.chosen[first], first = order[i], first + 1
        elif e.lower[i] > outside:
            w.chosen[last], last = order[i], last + 1
        else:
            w.chosen[middle], middle = order[i], middle + 1
    for i in range(start, stop):
        order[i] = w.chosen[i]
    _record(w, SETTLE, 40 + m * (1.5 + 0.6 * len(e.centre)))
    whole(w.text, keep)
    whole(w.text, drop)
    return (sheet.h, sheet.h) if ended else (start + keep, stop - drop)


@inner
def _axis_to_split(sheet: Sheet, start: int, stop: int, w: Walk) -> int:
    """The axis that moves the likely rows the most, or -1 if the box is too small."""
    e, best, most = w.ends, -1, 0.0
    masses = w.tangents.now.masses
    unit = 1.0 / e.centre[-1] if sheet.curved and sheet.kind < LMS else 1.0
    for j in range(len(e.half)):
        total = 0.02 * sheet.h
        for f in range(len(e.points)):
            for i in range(stop):
                mass = 1.0 if is_largest(sheet) else min(0.05 + masses[i] * unit, 1.0)
                total += mass * min(e.points[f, j, i] ** 2 * e.weights[i], _GROSS)
        if e.half[j] > _FINEST and total * e.half[j] ** 2 > most:
            best, most = j, total * e.half[j] ** 2
    return best


@inner
def _few_subsets(sheet: Sheet, start: int, stop: int, half: float) -> bool:
    """Whether to branch on rows. The smaller the box, the less another split is likely to help."""
    count, need = 1.0, min(sheet.h - start, stop - sheet.h)
    for k in range(min(need, 60)):
        count *= (stop - start - k) / (k + 1)
    return sheet.kind != LTED and count <= 3.0 + 0.01 / half


@inner
def _choose(sheet: Sheet, start: int, stop: int, w: Walk) -> None:
    """The subset at the centre of the box."""
    e, need, places = w.ends, sheet.h - start, w.rows.listed
    if need:
        edge = kth_smallest(e.losses[start:], stop - start, need, e.spare)
        rows_through(e.losses[start:], stop - start, need, edge, places)
    for i in range(sheet.h):
        w.chosen[i] = w.order[i if i < start else start + places[i - start]]


@inner
def _by_box(sheet: Sheet, start: int, stop: int, target: float, row_target: float, w: Walk) -> int:
    e, d = w.ends, len(w.ends.centre)
    j = outside_bounds(sheet, e)
    if j >= 0:
        _record(w, OUTSIDE, 50)
        whole(w.text, j)
        return PAUSED
    load(sheet, w.order, stop, e)
    if ends_close(sheet, start, stop, target, e):
        _record(w, ENDS, 30 + stop * (0.5 + 0.3 * d))
        return PAUSED
    value = centre_value(sheet, start, stop, e)
    if value > target and not is_largest(sheet):
        if tangents_close(sheet, start, stop, target, e, w.tangents):
            write_tangents(sheet, w.order, start, stop, w.tangents, w.chosen, w.text)
            w.tally[RECORDS] += 1
            w.tally[COST] += 80 + 0.4 * d * stop + 2.0 ** (d - 1) * (5 + 0.15 * (stop - start))
            return PAUSED
    j = _axis_to_split(sheet, start, stop, w)
    if value <= target * (1.0 + 2 * MARGIN) or (j < 0 and sheet.kind == LTED):
        _choose(sheet, start, stop, w)
        w.tally[VALUE] = min(value / target, 1.0)
        _push(w, start, stop, -1, BY_BOX)
        return BETTER
    vertical = e.centre[-1] == e.half[-1] and sheet.full_rank > 0
    if start < stop:
        start, stop = _settle(sheet, start, stop, 0.03 if vertical else 0.2, w)
    if j < 0 or _few_subsets(sheet, start, stop, e.half[j]):
        return _by_rows(sheet, start, stop, BY_BOX, row_target, w)
    if is_thin(sheet, w.order, stop, w.rows):
        _record(w, THIN, 20 + 0.1 * stop * d * d)
        return PAUSED
    _record(w, SPLIT, 10)
    whole(w.text, j)
    e.half[j] *= 0.5
    for side in range(2):
        top = _push(w, start, stop, -1, BY_BOX)
        w.boxes[top, 0, j] += (1 - 2 * side) * e.half[j]
    return PAUSED


@kernel
def walk(
    sheet: Sheet, box_target: float, row_target: float, steps: int, cost: float, w: Walk
) -> int:
    """Write records for up to so many nodes, or until the checker's cost or the buffer is reached."""
    d, n = len(w.ends.centre), len(w.order)
    room = len(w.text.letters) - 2 * RECORD_BYTES * (max(len(sheet.z), 1) * n + 80)
    for _ in range(steps):
        if w.tally[OPEN] == 0 or w.tally[COST] >= cost or w.text.length[0] > room:
            break
        if w.tally[OPEN] + 2 * d + 2 > len(w.nodes):
            return TOO_DEEP
        w.tally[OPEN] -= 1
        node, box = w.nodes[int(w.tally[OPEN])], w.boxes[int(w.tally[OPEN])]
        start, stop, mode = node[START], node[STOP], node[MODE]
        if node[WITHOUT] >= 0:
            stop = _leave_out(sheet, w.order, start, stop, node[WITHOUT])
        if stop < sheet.h:
            continue
        if sheet.h in (start, stop):
            start = stop = sheet.h
        if mode == BY_CUBE:
            _record(w, CUBE, 100)
            _push_faces(sheet, start, stop, w)
            continue
        if mode == BY_BOX:
            copy(box[0], w.ends.centre, d)
            copy(box[1], w.ends.half, d)
            status = _by_box(sheet, start, stop, box_target, row_target, w)
        else:
            status = _by_rows(sheet, start, stop, mode, row_target, w)
        if status != PAUSED:
            return status
    return DONE if w.tally[OPEN] == 0 else PAUSED
