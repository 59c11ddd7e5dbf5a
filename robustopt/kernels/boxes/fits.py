"""Boxes of regression fits, with no assumed range.

A fit is a direction a with residual a @ z / a[-1]. The face a[-1] = 1 of a cube holds the
coefficients up to REACH. Its faces a[j] = +-REACH, with a[-1] from 0 to 1, hold all the others.
"""

import numpy as np

from robustopt.kernels.boxes.corners import WEIGHTS, is_record, widest
from robustopt.kernels.boxes.protocol import (
    CENTRE,
    HAND_BACK,
    LOWER,
    NOISE,
    SPREAD,
    THIN,
    UPPER,
    Scratch,
)
from robustopt.kernels.jit import EPS, Floats, inner
from robustopt.kernels.numeric.linalg import fill

REACH = 4.0
#: A row whose residual varies by more than this many times the edge of the kept rows gets its
#: lower end as a constant: any slope would fall far below zero at some corner.
WIDE = 6.0
#: The half-width at which a box that still holds vertical fits is handed back.
THIN_WIDTH = REACH / 256
#: Rows that choose the dimension to split. No value counts for more than GROSS, or boxes would
#: be sliced ever thinner along the plane on which one gross row has no residual.
_SAMPLE = 16
GROSS = 100.0


def faces(q: int) -> Floats:
    low, high = np.append(np.full(q - 1, -REACH), 0.0), np.append(np.full(q - 1, REACH), 1.0)
    boxes = np.tile(np.concatenate([low, high]), (2 * q - 1, 1))
    boxes[0, q - 1] = 1.0
    for j in range(q - 1):
        boxes[1 + 2 * j, j], boxes[2 + 2 * j, q + j] = REACH, -REACH
    return boxes


@inner
def residual_spreads(m: int, s: Scratch) -> None:
    """Each row's a @ z at the CENTRE, and its SPREAD over the box, rounding included."""
    centre, spread = s.lines[CENTRE], s.lines[SPREAD]
    fill(centre, m, 0.0)
    fill(spread, m, 0.0)
    q = len(s.centre)
    for j in range(q):
        line, middle = s.points[j], s.centre[j]
        half = s.half[j] + (q + 4) * EPS * (abs(middle) + s.half[j])
        for i in range(m):
            centre[i] += middle * line[i]
            spread[i] += half * abs(line[i])


@inner
def residual_noise(m: int, s: Scratch) -> None:
    """The rounding error of each row's a @ z anywhere in the box, in NOISE."""
    q, noise = len(s.centre), s.lines[NOISE]
    fill(noise, m, 0.0)
    for j in range(q):
        line, size = s.points[j], (q + 4) * EPS * (abs(s.centre[j]) + s.half[j])
        for i in range(m):
            noise[i] += size * abs(line[i])


@inner
def residual_spans(m: int, squared: bool, s: Scratch) -> None:
    residual_spreads(m, s)
    centre, spread, lower, upper = s.lines[CENTRE], s.lines[SPREAD], s.lines[LOWER], s.lines[UPPER]
    for i in range(m):
        low, high = abs(centre[i]) - spread[i], abs(centre[i]) + spread[i]
        low = low if low > 0.0 else 0.0
        lower[i] = low * low if squared else low
        upper[i] = high * high if squared else high


@inner
def largest_scale(s: Scratch) -> float:
    return s.centre[-1] + s.half[-1]


@inner
def weigh_corners(d: int, power: int, s: Scratch) -> None:
    """Divide each corner by a[-1] to this power. Where that varies, it is the last free one."""
    if s.half[-1] > 0.0:
        count = 1 << (d - 1)
        fill(s.corners[WEIGHTS], count, max(s.centre[-1] - s.half[-1], 0.0) ** power)
        fill(s.corners[WEIGHTS, count:], count, largest_scale(s) ** power)


@inner
def offer_fit(a: Floats, total: float, power: int, s: Scratch) -> None:
    """Offer the direction a, at which the criterion of a @ z is `total`."""
    p = len(s.centre) - 1
    if a[p] > 0.0 and is_record(total / a[p] ** power, s):
        for j in range(p):
            s.theta[j] = -a[j] / a[p]


@inner
def _most_telling(m: int, s: Scratch) -> int:
    """The dimension whose width moves a sample of the undecided rows the most."""
    count, best, most = min(m, _SAMPLE), 0, -1.0
    stride = m // max(count, 1)
    for j in range(len(s.half)):
        size = 4.0  # the settled rows, which are of unit size, count for a few
        for i in range(count):
            size += min(abs(s.points[j, i * stride]), GROSS)
        if size * s.half[j] > most:
            best, most = j, size * s.half[j]
    return best


@inner
def is_thin_and_vertical(s: Scratch) -> bool:
    return not (s.centre[-1] > s.half[-1] or s.half[widest(s)] > s.scalars[THIN])


@inner
def split_fits(m: int, s: Scratch) -> int:
    """The dimension to split. A thin box that still reaches a[-1] = 0 is handed back instead.

    There, h rows have a nearly singular design, and no bisection would separate their fits. The
    caller solves the problem on the rows that the box leaves possible, in coordinates of their
    own. Rows with a huge response are first shaken off by narrowing a[-1] alone.
    """
    p = len(s.half) - 1
    if not is_thin_and_vertical(s):
        return _most_telling(m, s)
    for i in range(m):
        if abs(s.points[p, i]) * s.half[p] > REACH / 8:
            return p
    return HAND_BACK
