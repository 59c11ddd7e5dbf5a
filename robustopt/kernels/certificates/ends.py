"""The ends of each row's loss in a box: the rules `ends`, `settle` and `outside`."""

import numpy as np

from robustopt.kernels.certificates.state import LMS, LTED, MARGIN, MCD, MVE, Ends, FloatProblem
from robustopt.kernels.fits.terms import HIGH, LOW, penalty_at
from robustopt.kernels.jit import EPS, Floats, Ints, inner
from robustopt.kernels.numeric.linalg import dot, fill, gather
from robustopt.kernels.numeric.select import kth_smallest, sum_smallest


@inner
def load(floats: FloatProblem, order: Ints, stop: int, e: Ends) -> None:
    """Gather the node's rows, and find each residual's range in the box."""
    forms, d, _ = floats.z.shape
    for i in range(stop):
        e.weights[i] = floats.weights[order[i]]
    for f in range(forms):
        gather(floats.z[f], order, stop, e.points[f])
        middle, spread, noise = e.middle[f], e.spread[f], e.noise[f]
        fill(middle, stop, 0.0)
        fill(spread, stop, 0.0)
        fill(noise, stop, 0.0)
        for j in range(d):
            line, centre, half = e.points[f, j], e.centre[j], e.half[j]
            size = 2 * (d + 2) * EPS * (abs(centre) + half)
            for i in range(stop):
                middle[i] += centre * line[i]
                spread[i] += half * abs(line[i])
                noise[i] += size * abs(line[i])


@inner
def fill_ends(
    floats: FloatProblem, stop: int, side: float, fuzz: float, e: Ends, out: Floats
) -> None:
    """The losses' lower (side -1) or upper (+1) ends, rounded down (fuzz -1) or up (+1)."""
    squared = floats.high == np.inf or floats.kind == LTED
    down, up = (-1.0, 1.0) if squared else (floats.low, floats.high)
    fill(out, stop, 0.0)
    for f in range(len(e.middle)):
        middle, spread, noise = e.middle[f], e.spread[f], e.noise[f]
        for i in range(stop):
            w = side * spread[i] + fuzz * noise[i]
            end = max(up * (middle[i] + w), down * (middle[i] - w), 0.0)
            out[i] += end * end if squared else end
    if floats.kind == LTED:
        for i in range(stop):
            out[i] = np.sqrt(out[i])
    elif floats.curved and not squared:
        k = 0.25 * up * up * (e.centre[-1] - side * e.half[-1])
        for i in range(stop):
            out[i] = out[i] - k if out[i] >= 2 * k else out[i] * out[i] / (4 * k)
    for i in range(stop):
        out[i] = min(out[i], 1e280) * e.weights[i] * (1.0 + fuzz * 1e-13)


@inner
def scale(floats: FloatProblem, last: float, other: float) -> float:
    """What multiplies the target in `ends`, from the last two coordinates."""
    if floats.kind >= MCD and len(floats.z) == 2:
        return last * other
    return last * last if floats.high == np.inf else last


@inner
def is_largest(kind: int) -> bool:
    return kind in (LMS, MVE)


@inner
def _trimmed(floats: FloatProblem, losses: Floats, start: int, stop: int, e: Ends) -> float:
    need, total = floats.h - start, 0.0
    if is_largest(floats.kind):
        for i in range(start):
            total = max(total, losses[i])
        edge = kth_smallest(losses[start:], stop - start, need, e.spare) if need else 0.0
        return max(total, edge)
    for i in range(start):
        total += losses[i]
    return total + sum_smallest(losses[start:], stop - start, need, e.spare)


@inner
def ends_close(floats: FloatProblem, start: int, stop: int, target: float, e: Ends) -> bool:
    """Leaves the lower ends in `e.lower`."""
    fill_ends(floats, stop, -1.0, -1.0, e, e.lower)
    most = scale(floats, e.centre[-1] + e.half[-1], e.centre[-2] + e.half[-2])
    return _trimmed(floats, e.lower, start, stop, e) > target * most * (1.0 + MARGIN)


@inner
def centre_value(floats: FloatProblem, start: int, stop: int, e: Ends) -> float:
    """At least the objective at the centre. Leaves the rows' losses there in `e.losses`."""
    fill_ends(floats, stop, 0.0, 1.0, e, e.losses)
    value = _trimmed(floats, e.losses, start, stop, e) / scale(floats, e.centre[-1], e.centre[-2])
    for j in range(len(floats.limited)):
        if floats.limited[j]:
            b = dot(floats.lines[j], e.centre, len(e.centre)) / e.centre[-1]
            inside = floats.limits[LOW, j] <= b <= floats.limits[HIGH, j]
            value += penalty_at(floats.limits, j, b) if inside else np.inf
    return value


@inner
def settled_edges(floats: FloatProblem, start: int, stop: int, e: Ends) -> tuple[float, float]:
    """Free rows with `e.upper` under the first are kept, and with `e.lower` over the second not.

    The checker takes so many rows by their exact ends, so no row may be in doubt at an edge.
    """
    m, need = stop - start, floats.h - start
    fill_ends(floats, stop, 1.0, 1.0, e, e.upper)
    inside = kth_smallest(e.lower[start:], m, need + 1, e.spare) * (1.0 - 1e-7)
    outside = kth_smallest(e.upper[start:], m, need, e.spare) * (1.0 + 1e-7)
    fill_ends(floats, stop, 1.0, -1.0, e, e.spare)
    for i in range(start, stop):
        inside = -1.0 if e.spare[i] < inside <= e.upper[i] else inside
    fill_ends(floats, stop, -1.0, 1.0, e, e.spare)
    for i in range(start, stop):
        doubt = e.lower[i] <= outside < e.spare[i] or outside > 1e200
        outside = np.inf if doubt else outside
    return inside, outside


@inner
def outside_bounds(floats: FloatProblem, e: Ends) -> int:
    """A coefficient that is out of its bounds in all of the box, or -1."""
    d = len(e.centre)
    for j in range(len(floats.limited)):
        for side in range(2 if floats.limited[j] else 0):
            end, most = floats.limits[HIGH if side else LOW, j], 0.0
            if abs(end) == np.inf:
                continue
            for k in range(d):
                own = end if k == d - 1 else 0.0
                slope = (1 - 2 * side) * (floats.lines[j, k] - own)
                most += slope * e.centre[k] + abs(slope) * e.half[k]
                most += (
                    1e-14 * (abs(floats.lines[j, k]) + abs(own)) * (abs(e.centre[k]) + e.half[k])
                )
            if most < 0.0:
                return j
    return -1
