"""Where LTS lays its tangents in a box of many dimensions. Any points give a valid bound.

There a residual's change at a corner is a sum of many terms, so it is nearly normal, and far less
than its range. A tangent does best at the residual's mean over the corners that keep the row, taken
about the point to which the kept rows pull the fit.
"""

import numpy as np

from robustopt.kernels.boxes.fits import GROSS, WIDE
from robustopt.kernels.boxes.protocol import (
    BASE,
    CENTRE,
    CUTOFF,
    FOR_SPLIT,
    LOWER,
    SPARE,
    SPREAD,
    UPPER,
    VALUES,
    Scratch,
)
from robustopt.kernels.jit import Floats, inner
from robustopt.kernels.numeric.linalg import add_multiple, copy, dot, fill

#: Rows of `Scratch.lines`: each residual's variance over the corners, and its value where pulled.
_VARIANCE, _PULLED = UPPER, LOWER
#: How much longer than the side that is split the longest may be, in a box with vertical fits.
_NEEDLE = 12.0


@inner
def kept_mean(residual: float, spread: float, variance: float, edge: float) -> float:
    """A smooth minimum of the residual's size and the edge, with the residual's sign."""
    gap = 0.5 * (edge - min(0.1 * edge, 0.13 * spread) - abs(residual))
    touch = abs(residual) + gap - np.sqrt(gap * gap + 0.6 * variance)
    return np.copysign(touch, residual) if touch > 0.0 and spread <= WIDE * edge else 0.0


@inner
def lay_touches(m: int, d: int, edge: float, gram: Floats, s: Scratch) -> None:
    """Put the rows' points in VALUES, and in FOR_SPLIT how much each dimension moves the kept rows.

    `gram` sums up the settled rows. CENTRE and SPREAD must be filled.
    """
    centre, spread, touches = s.lines[CENTRE], s.lines[SPREAD], s.lines[VALUES]
    variance, pulled, q = s.lines[_VARIANCE], s.lines[_PULLED], len(s.centre)
    chance, say = s.lines[BASE], s.lines[SPARE]
    fill(variance, m, 1e-300)
    for f in range(d):
        line, half = s.points[s.free[f]], s.half[s.free[f]]
        for i in range(m):
            variance[i] += (half * line[i]) ** 2
    for i in range(m):
        gap = edge - abs(centre[i])
        kept = 0.5 + 0.5 * gap / np.sqrt(gap * gap + 2.0 * variance[i])
        say[i] = kept / (1.0 + 0.2 * variance[i] / (edge * edge + 1e-300))
        chance[i] = kept if spread[i] <= WIDE * edge else 0.0
        touches[i] = chance[i] * kept_mean(centre[i], spread[i], variance[i], edge)
    copy(centre, pulled, m)
    for f in range(d):
        j = s.free[f]
        line, half = s.points[j], s.half[j]
        slope, bend = dot(gram[j * q :], s.centre, q), gram[j * q + j]
        slope -= s.scalars[CUTOFF] * s.centre[j] if j == q - 1 else 0.0  # from the divisor
        effect = min(bend, 1e3 * GROSS * GROSS)
        for i in range(m):
            square = line[i] * line[i]
            slope += touches[i] * line[i]
            bend += chance[i] * square
            effect += say[i] * (square if square < GROSS * GROSS else GROSS * GROSS)
        if abs(slope) < np.inf and bend > 0.0:
            add_multiple(pulled, min(max(-slope / bend, -0.5 * half), 0.5 * half), line, m)
        s.small[FOR_SPLIT, f] = 2.0 * effect if j == q - 1 else effect  # which also divides
    for i in range(m):
        touches[i] = kept_mean(pulled[i], spread[i], variance[i], edge)


@inner
def most_moving(box: Floats, d: int, s: Scratch) -> int:
    """After `lay_touches`, the dimension to split, or -1. The box may have shrunk since."""
    best, most, q = -1, 0.0, len(s.centre)
    widest, longest = -1, 0.0
    for f in range(d):
        j = s.free[f]
        width = box[q + j] - box[j]
        effect = s.small[FOR_SPLIT, f] * width * width
        if effect > most:
            best, most = j, effect
        if width > longest:
            widest, longest = j, width
    # Rows that a wide side moves have little say. Near a singular design, boxes would close in on
    # the vertical fits for ever, and never split that side.
    needle = box[q - 1] == 0.0 and 0 <= best < q - 1
    return widest if needle and longest > _NEEDLE * (box[q + best] - box[best]) else best
