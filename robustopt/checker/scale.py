"""The S-estimator: the scale of an estimate, and the rules for a box of estimates.

With x = r / (c s), a row's rho is 1 - (1 - x x)^3 for |x| < 1, and else 1. The scale is the least s
at which the rhos sum to at most `total`. A *best* estimate has a scale under the bound, and rows
with |x| < 1 there that determine it. If any is under the bound, one is best: turn it about those
rows until it passes through another, and no rho rises.
"""

import bisect
import struct
from collections.abc import Sequence
from fractions import Fraction
from operator import add, mul, sub

from .algebra import combine, denominator, scaled
from .boxes import Box, Chart
from .problem import Problem, take

#: x is counted in units of 1 / ONE.
ONE = 2**64
#: Under 1 / sqrt(5), where rho turns from convex to concave.
BEND = ONE * 4472 // 10000


def sizes(problem: Problem, b: Sequence[Fraction]) -> tuple[list[int], int]:
    """The absolute residuals, and their denominator."""
    common = denominator(b)
    residuals = combine([*(-v for v in scaled(b, common)), common], problem.design)
    return list(map(abs, residuals)), common * problem.common


def scale(problem: Problem, b: Sequence[Fraction]) -> Fraction:
    """The scale of these coefficients, rounded up to a float."""
    residuals, unit = sizes(problem, b)
    if sum(map(bool, residuals)) <= problem.total:
        return Fraction(0)

    def value(bits: int) -> Fraction:  # positive floats are in the order of their bits
        return Fraction(struct.unpack("d", struct.pack("q", bits))[0])

    def suffices(bits: int) -> bool:
        top, bottom = (problem.c * value(bits) * unit).as_integer_ratio()
        lacks = (top * top - x * x for r in residuals if (x := r * bottom) < top)
        return sum(lack**3 for lack in lacks) >= (problem.n - problem.total) * top**6

    return value(bisect.bisect_left(range(0x7FE << 52), True, 1, key=suffices))


def _ranges(chart: Chart, box: Box, level: Fraction) -> tuple[list[tuple[int, int, int]], Fraction]:
    """The rows that may have |x| < 1, with the middle and the reach of their residuals.

    Also returns the residual that is x = 1 for a[-1] = 1.
    """
    (centre, half), ((_, columns),) = box, chart.forms  # invertible axes all move the residual
    middles, reaches = combine(centre, columns), combine(half, [list(map(abs, z)) for z in columns])
    width = chart.problem.c * level * chart.problem.common * chart.axes[-1][-1]
    edge = -(-width * (centre[-1] + half[-1]) // 1)
    rows = zip(range(len(middles)), middles, reaches, strict=True)
    return [(i, middle, reach) for i, middle, reach in rows if abs(middle) - reach < edge], width


def live_rows(chart: Chart, box: Box, bound: Fraction) -> list[int]:
    return [i for i, _, _ in _ranges(chart, box, bound)[0]]


def _tangent(x: int, reach: int) -> tuple[int, int]:
    """The value at 0, in units of ONE^-6, and the slope of rho's tangent at a point up to BEND."""
    touch = min(max(x - reach * reach // (reach + ONE), 0), BEND)
    lack = ONE * ONE - touch * touch
    slope = 6 * touch * lack * lack
    return ONE**6 - lack**3 - slope * touch, slope


def exceeds(chart: Chart, box: Box, level: Fraction) -> bool:
    """Whether the rhos at s = `level` sum to over the total in all of the box.

    The lesser of rho and such a tangent is concave in x, and does not fall. A box that keeps clear
    of a[-1] = 0 is a polytope of estimates, so a sum of them is least at a corner. In another box,
    dividing by the largest a[-1] makes x linear in a, and no larger in size.
    """
    (centre, half), (live, width) = box, _ranges(chart, box, level)
    needed = (chart.problem.total - chart.problem.n + len(live)) * ONE**6
    if needed < 0:
        return True
    top, bottom, most = width.numerator, width.denominator * ONE, centre[-1] + half[-1]
    lines = [_tangent(*(abs(v) * bottom // (top * most) for v in row[1:])) for row in live]
    signs = [bottom if middle > 0 else -bottom for _, middle, _ in live]
    z = [list(map(mul, signs, column)) for column in take(chart.forms[0][1], [i for i, *_ in live])]
    corner, wide = list(map(sub, centre, half)), [j for j, w in enumerate(half) if w]
    values, steps = combine(corner, z), [[2 * half[j] * v for v in z[j]] for j in wide]
    square, full = ONE * ONE, ONE**6
    for visited in range(2 ** len(wide)):
        if visited:  # Gray's code, as in boxes.py
            j = wide[k := (visited & -visited).bit_length() - 1]
            values = list(map(add if corner[j] < centre[j] else sub, values, steps[k]))
            corner[j] = 2 * centre[j] - corner[j]
        divisor, total = top * (corner[-1] if centre[-1] > half[-1] else most), 0
        for value, (base, slope) in zip(values, lines, strict=True):
            x = value // divisor
            line = base + slope * x  # it is the lesser up to BEND
            total += line if x <= BEND else min(line, full - max(square - x * x, 0) ** 3)
        if total <= needed:
            return False
    return True
