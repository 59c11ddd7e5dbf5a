"""The rule `dual`: slopes for the kept rows of a regression that cancel on its coefficients."""

import numpy as np

from robustopt.kernels.certificates.fits import BY_DESIGN, span_design, sweep
from robustopt.kernels.certificates.interior import maximise
from robustopt.kernels.certificates.state import LMS, FloatProblem, Program, Rows, Text
from robustopt.kernels.certificates.tangents import conjugate
from robustopt.kernels.certificates.text import DUAL, begin, exponent, whole
from robustopt.kernels.fits.terms import HIGH, LASSO, LOW, RIDGE, ZERO
from robustopt.kernels.jit import Ints, inner
from robustopt.kernels.numeric.linalg import dot, fill

#: The program sees no larger response than this.
_GROSS = 1e6


@inner
def _add(program: Program, i: int, y: float, bend: float, low: float, high: float) -> int:
    program.y[i], program.bend[i], program.low[i], program.high[i] = y, bend, low, high
    return i + 1


@inner
def _add_rows(floats: FloatProblem, m: int, r: Rows, program: Program) -> int:
    """A slope for each listed row, or for LMS its two signed parts, whose sum is 1."""
    p, count = len(floats.limited), 0
    for i in range(m):
        row = r.listed[i]
        w, tame = floats.weights[row], floats.tame[BY_DESIGN, row]
        y = min(max(tame * floats.table[p, row], -_GROSS), _GROSS)
        for side in range(2 if floats.kind == LMS else 1):
            for j in range(p):
                program.columns[j, count] = (1 - 2 * side) * tame * floats.table[j, row]
            program.columns[p, count] = 1.0
            if floats.kind == LMS:
                count = _add(program, count, (1 - 2 * side) * y, 0.0, 0.0, np.inf)
            else:
                count = _add(
                    program, count, y, 0.5 * floats.curved / w, w * floats.low, w * floats.high
                )
    fill(program.totals, p, 0.0)
    program.totals[p] = 1.0
    return count


@inner
def _add_limits(floats: FloatProblem, count: int, program: Program) -> int:
    """Each penalty or bound is a row of its own, which sees one coefficient."""
    limits, p = floats.limits, len(floats.limited)
    for j in range(p):
        first, zero, lasso = count, limits[ZERO, j], limits[LASSO, j]
        if limits[RIDGE, j] > 0.0:
            count = _add(program, count, zero, 0.5 / limits[RIDGE, j], -np.inf, np.inf)
        if lasso > 0.0:
            count = _add(program, count, zero, 0.0, -lasso, lasso)
        if limits[LOW, j] > -np.inf:
            count = _add(program, count, limits[LOW, j], 0.0, 0.0, np.inf)
        if limits[HIGH, j] < np.inf:
            count = _add(program, count, limits[HIGH, j], 0.0, -np.inf, 0.0)
        for i in range(first, count):
            for k in range(p):
                program.columns[k, i] = k == j
    return count


@inner
def _pull(floats: FloatProblem, j: int, m: int, r: Rows) -> tuple[float, float]:
    """The product of the slopes with a column, and the column's length."""
    total = square = 0.0
    for i in range(m):
        x = floats.table[j, r.listed[i]]
        total, square = total + r.values[i] * x, square + x * x
    return total, np.sqrt(square)


@inner
def _cancel(floats: FloatProblem, m: int, r: Rows) -> float:
    """Project the slopes. Returns how far they may be from some that cancel exactly."""
    p, length = len(floats.limited), np.sqrt(dot(r.values, r.values, m))
    for j in range(p):
        pull, size = _pull(floats, j, m, r)
        penalised = floats.limits[RIDGE, j] + floats.limits[LASSO, j] > 1e-7 * size * length
        pressed = abs(pull) > 1e-7 * size * length and conjugate(floats.limits, j, pull) < np.inf
        r.used[j] = not (floats.limited[j] and (penalised or pressed))
    for i in range(m):
        r.spare[i] = floats.tame[BY_DESIGN, r.listed[i]]
        r.values[i] /= r.spare[i]
    error = span_design(floats, r.listed, m, r.spare, r) * np.sqrt(dot(r.values, r.values, m))
    sweep(r.block, p, r.values, m)
    for i in range(m):
        r.values[i] *= r.spare[i]
    return error


@inner
def _share(floats: FloatProblem, m: int, error: float, r: Rows) -> float:
    """The share of the slopes that is allowed however they are moved by `error`."""
    share, limits = 1.0, floats.limits
    for i in range(m if floats.kind != LMS else 0):
        w, s = floats.weights[r.listed[i]], r.values[i]
        share = min(share, (w * (floats.high if s > 0.0 else -floats.low) - error) / abs(s))
        share = 0.0 if error >= w * min(floats.high, -floats.low) else share
    for j in range(len(floats.limited)):
        if not r.used[j] and limits[RIDGE, j] == 0.0 and limits[LASSO, j] > 0.0:
            pull, size = _pull(floats, j, m, r)
            if abs(limits[HIGH if pull > 0.0 else LOW, j]) == np.inf:
                share = min(share, (limits[LASSO, j] - 2.0 * error * size) / abs(pull))
    return max(share, 0.0) * (1.0 - 1e-12)


@inner
def _least_value(floats: FloatProblem, m: int, share: float, error: float, r: Rows) -> float:
    """The least bound from slopes within `error` of this share of ours."""
    p = len(floats.limited)
    total, size = _pull(floats, p, m, r)
    total, sizes = share * total - error * size, error * np.sqrt(m)
    for i in range(m):
        s = share * abs(r.values[i])
        sizes += s
        if floats.curved and floats.kind != LMS:
            total -= (s + error) ** 2 / (4.0 * floats.weights[r.listed[i]])
    if floats.kind == LMS:
        return (total / sizes) ** 2 if total > 0.0 else 0.0
    for j in range(p):
        pull, size = (0.0, 0.0) if r.used[j] else _pull(floats, j, m, r)
        low, high = share * pull - error * size, share * pull + error * size
        if floats.limited[j]:
            total -= max(conjugate(floats.limits, j, low), conjugate(floats.limits, j, high))
    return total if total > 0.0 else 0.0


@inner
def dual_bound(
    floats: FloatProblem,
    order: Ints,
    start: int,
    target: float,
    r: Rows,
    program: Program,
    text: Text,
) -> float:
    """Writes the record of the bound that it returns, unless that is 0."""
    p, m, minimax, s = len(floats.limited), 0, floats.kind == LMS, program.s
    for i in range(start):
        r.listed[m] = order[i]
        m += floats.weights[order[i]] > 1e-12
    if m == 0:
        return 0.0
    count = _add_limits(floats, _add_rows(floats, m, r, program), program)
    goal = np.sqrt(target) if minimax else target
    if not maximise(program, p + minimax, count, goal * (start < floats.h), 1.05 * goal):
        return 0.0
    largest = 0.0
    for i in range(m):
        r.values[i] = s[2 * i] - s[2 * i + 1] if minimax else s[i]
        largest = max(largest, abs(r.values[i]))
    count, m = m, 0
    for i in range(count):
        row, slope = r.listed[i], r.values[i]
        r.listed[m], r.values[m] = row, slope * floats.tame[BY_DESIGN, row]
        m += not minimax or start == floats.h or abs(slope) > 1e-8 * largest
    doubt, bound, share, power = _cancel(floats, m, r), 0.0, 0.0, 0
    if not doubt < np.inf or not 0.0 < largest < np.inf:
        return 0.0
    for bits in (9, 14, 22, 34, 52):
        power = exponent(largest) - bits
        error = doubt + np.sqrt(m) * 2.0 ** (power - 1)
        share = _share(floats, m, error, r)
        bound = _least_value(floats, m, share, error, r) if share > 0.0 else 0.0
        if bound > target:
            break
    if bound > 0.0:
        spared = 0
        for j in range(p):
            spared += 0 if r.used[j] else 1 << j
        begin(text, DUAL)
        whole(text, power + floats.dual_power)
        whole(text, spared)
        for i in range(m):
            whole(text, r.listed[i])
            whole(text, int(np.rint(share * r.values[i] / 2.0**power)))
    return bound
