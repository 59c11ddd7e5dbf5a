"""The rule `tangent`, with slopes chosen to close a box if any can.

The best slopes are the losses' derivatives at the worst mixture of corners and their subsets. So
each round bounds the corners, and moves the mixture towards those that stay open (Frank and Wolfe,
1956). A mixture whose own value is under the target shows that no slopes will do.
"""

import numpy as np

from robustopt.kernels.certificates.ends import scale
from robustopt.kernels.certificates.state import (
    LTED,
    MARGIN,
    MCD,
    Ends,
    FloatProblem,
    Mixture,
    Tangents,
    Text,
)
from robustopt.kernels.certificates.text import TANGENT, begin, binary, exponent, shortened, whole
from robustopt.kernels.fits.terms import HIGH, LASSO, LOW, RIDGE, ZERO, least_tilted, penalty_at
from robustopt.kernels.jit import EPS, Floats, Ints, inner
from robustopt.kernels.numeric.linalg import add_multiple, copy, dot, fill
from robustopt.kernels.numeric.select import kth_smallest, sum_through

_ROUNDS = 16
#: Entries of `Tangents.steps`.
_GAIN, _SLOPE_STEP, _POINT_STEP = range(3)
#: The mass with which a free row's prior residual counts.
_PRIOR = 0.01
#: A kink is rounded over this share of a residual's range.
_BLUR = 0.3


@inner
def _divisor(floats: FloatProblem, a: Floats, d: int) -> float:
    """What divides the square of a residual."""
    return a[d - 1] if floats.curved and floats.kind != MCD else 1.0


@inner
def _target(floats: FloatProblem, a: Floats, target: float) -> float:
    return target * (scale(floats, a[-1], a[-2]) if floats.kind == MCD else a[-1])


@inner
def _cut(floats: FloatProblem, first: int, stop: int, slopes: Floats) -> None:
    """Bring slopes within the loss's own."""
    if floats.kind == LTED:
        for i in range(first, stop):
            square = 0.0
            for f in range(len(slopes)):
                square += slopes[f, i] ** 2
            for f in range(len(slopes)):
                slopes[f, i] /= max(np.sqrt(square), 1.0)
    elif floats.high < np.inf:
        for f in range(len(slopes)):
            line = slopes[f, first:]
            for i in range(stop - first):
                line[i] = min(max(line[i], floats.low), floats.high)


@inner
def _pull(floats: FloatProblem, j: int, b: float, e: Ends) -> float:
    """The slope of coefficient j's penalty and bounds, with their kinks rounded."""
    limits, width, length = floats.limits, 0.0, 1e-150
    for k in range(len(e.half)):
        width += e.half[k] * abs(floats.lines[j, k] - (b if k == len(e.half) - 1 else 0.0))
        length += abs(floats.lines[j, k]) * (k < len(e.half) - 1)
    bounded = limits[LOW, j] > -np.inf or limits[HIGH, j] < np.inf
    force = limits[LASSO, j] + (2.0 * floats.h / length if bounded else 0.0)
    if force == 0.0:
        return 2.0 * limits[RIDGE, j] * (b - limits[ZERO, j])
    soft = _BLUR * width / e.centre[-1] / force + 1e-150
    offset = b - limits[ZERO, j]
    size = max(abs(offset) - soft * limits[LASSO, j], 0.0) / (1.0 + 2.0 * soft * limits[RIDGE, j])
    near = limits[ZERO, j] + np.copysign(size, offset)
    if not limits[LOW, j] <= near <= limits[HIGH, j]:
        return (b - min(max(near, limits[LOW, j]), limits[HIGH, j])) / soft
    kink = min(abs(offset) / soft, limits[LASSO, j] * (1.0 - 1e-12))
    return np.copysign(kink + 2.0 * limits[RIDGE, j] * size, offset)


@inner
def conjugate(limits: Floats, j: int, pull: float) -> float:
    """At least the largest of pull * b less the penalty, for b within its bounds."""
    best = least_tilted(limits, j, -pull, limits[LOW, j], limits[HIGH, j])
    if abs(best) == np.inf:
        return np.inf
    cost = penalty_at(limits, j, best)
    steep = limits[LASSO, j] + 2.0 * limits[RIDGE, j] * abs(best - limits[ZERO, j])
    size = (abs(pull) + steep) * (abs(best) + abs(limits[ZERO, j]))
    return pull * best - cost + 16 * EPS * size


@inner
def _lay(floats: FloatProblem, start: int, stop: int, along: float, e: Ends, t: Tangents) -> None:
    """The slopes and pulls of the mixture that is so far along the way ahead."""
    d, now, ahead = len(e.centre), t.now, t.ahead
    for j in range(d):
        t.point[j] = now.point[j] + along * (ahead.point[j] - now.point[j])
    for j in range(len(floats.limited)):
        b = dot(floats.lines[j], t.point, d) / t.point[d - 1] if floats.limited[j] else 0.0
        t.pulls[j] = shortened(_pull(floats, j, b, e)) if floats.limited[j] else 0.0
    gain, prior = t.steps[_GAIN], _PRIOR * _divisor(floats, e.centre, d)
    for f in range(len(t.slopes)):
        slopes, old, new, usual = t.slopes[f], now.residuals[f], ahead.residuals[f], t.prior[f]
        for i in range(stop):
            own = prior if i >= start else 0.0
            mass = now.masses[i] + along * (ahead.masses[i] - now.masses[i]) + own
            slopes[i] = gain * (old[i] + along * (new[i] - old[i]) + own * usual[i]) / mass
    _cut(floats, 0, stop, t.slopes)


@inner
def _value(floats: FloatProblem, stop: int, mixture: Mixture, e: Ends, t: Tangents) -> float:
    """The tangents' mean excess over the target in a mixture."""
    d, bend = len(e.centre), 0.25 * floats.curved
    total = -mixture.point[d]
    for f in range(len(t.slopes)):
        s, r = t.slopes[f], mixture.residuals[f]
        for i in range(stop):
            total += e.weights[i] * s[i] * (r[i] - bend * s[i] * mixture.masses[i])
    for j in range(len(floats.limited)):
        if floats.limited[j]:
            total += t.pulls[j] * dot(floats.lines[j], mixture.point, d)
            total -= conjugate(floats.limits, j, t.pulls[j]) * mixture.point[d - 1]
    return total


@inner
def _start(
    floats: FloatProblem, start: int, stop: int, target: float, e: Ends, t: Tangents
) -> None:
    """The mixture at the centre, whose losses are in `e.losses`."""
    (forms, d, _), need = e.points.shape, floats.h - start
    edge = kth_smallest(e.losses[start:], stop - start, need, e.spare) if need else 0.0
    _keep(start, stop, need, e.losses, edge, e.spare)
    divisor, width, size = _divisor(floats, e.centre, d), 1e-150, 0.0
    most = 1e3 * np.sqrt(dot(e.half, e.half, d))
    for i in range(stop):
        t.now.masses[i] = e.spare[i] * divisor
        for f in range(forms):
            t.now.residuals[f, i] = e.spare[i] * e.middle[f, i]
            width += e.spare[i] * min(e.spread[f, i], most)
            size = max(size, abs(t.now.residuals[f, i]))
    width /= floats.h * forms
    for i in range(start, stop):
        square = spread = 1e-300
        for f in range(forms):
            square, spread = square + e.middle[f, i] ** 2, spread + e.spread[f, i] ** 2
        share = (
            min(np.sqrt((edge + 1e-300) / (e.losses[i] + 1e-300)), 1.0) if floats.curved else 1.0
        )
        share *= square / (square + 0.5 * spread) if spread < 36.0 * size * size else 0.0
        for f in range(forms):
            t.prior[f, i] = share * e.middle[f, i] / divisor if share > 0.0 else 0.0
    copy(e.centre, t.now.point, d)
    t.now.point[d] = _target(floats, e.centre, target)
    steepest = max(floats.high, -floats.low)
    t.steps[_GAIN] = 2.0 if floats.curved else steepest / (_BLUR * width)
    step = min(t.steps[_GAIN] * width / divisor, min(floats.high, -floats.low))
    step = min(step, width / (size + width)) if floats.kind == LTED else step
    t.steps[_SLOPE_STEP] = 2.0 ** exponent(step / 8)


@inner
def _keep(start: int, stop: int, need: int, values: Floats, edge: float, out: Floats) -> None:
    """Whether each row is kept. Free rows that tie on the edge share the places left."""
    below = tied = 0
    for i in range(start, stop):
        below, tied = below + (values[i] < edge), tied + (values[i] == edge)
    share = (need - below) / max(tied, 1)
    fill(out, start, 1.0)
    for i in range(start, stop):
        out[i] = 1.0 if values[i] < edge else share if values[i] == edge else 0.0


@inner
def _round(floats: FloatProblem, start: int, stop: int, e: Ends, t: Tangents) -> float:
    """Replace the slopes by those of short numbers. Returns the error that floats then leave."""
    forms, d, _ = e.points.shape
    factor, narrowest = t.steps[_GAIN] / _divisor(floats, t.point, d), 1.0
    for j in range(d):
        narrowest = min(narrowest, e.half[j]) if e.half[j] > 0.0 else narrowest
    t.steps[_POINT_STEP] = step = 2.0 ** exponent(factor * max(narrowest / 64, 1e-15))
    for j in range(d):
        t.point[j] = np.rint(factor * t.point[j] / step) * step
    step, error = t.steps[_SLOPE_STEP], 0.0
    for f in range(forms):
        slopes = t.slopes[f]
        fill(slopes, start, 0.0)
        fill(e.spare, start, 0.0)
        for j in range(d):
            line, own = e.points[f, j], t.point[j]
            for i in range(start):
                slopes[i] += own * line[i]
                e.spare[i] += abs(own * line[i])
        for i in range(start):
            doubt = e.spare[i] / max(abs(slopes[i]) / max(floats.high, -floats.low), 1.0)
            size = abs(e.middle[f, i]) + e.spread[f, i]
            size += floats.curved * min(abs(slopes[i]), floats.high)
            error += e.weights[i] * doubt * size
        for i in range(start, stop):
            own = np.rint(slopes[i] / step)
            if own * step < floats.high <= slopes[i] or slopes[i] <= floats.low < own * step:
                own += np.sign(slopes[i])  # so that it is cut back to the end
            t.written[f, i] = own if abs(own) < 1e17 else 0.0
            slopes[i] = t.written[f, i] * step
    _cut(floats, 0, stop, t.slopes)
    return 4 * forms * (d + 2) * EPS * error


@inner
def _planes(floats: FloatProblem, start: int, stop: int, count: int, e: Ends, t: Tangents) -> float:
    """Fill `fixed` and `terms`. Returns the most that rounding can add to a corner's sum."""
    forms, d, _ = e.points.shape
    bend, base, size, noise = 0.25 * floats.curved, t.terms[d], 0.0, 0.0
    divisor, last = _divisor(floats, e.centre, d), floats.curved and floats.kind != MCD
    for k in range(d + 1):
        fill(t.terms[k], stop, 0.0)
    for f in range(forms):
        s, ws = t.slopes[f], e.spare
        for i in range(stop):
            ws[i] = e.weights[i] * s[i]
            base[i] += ws[i] * (e.middle[f, i] - bend * s[i] * divisor)
            size += abs(ws[i]) * (
                abs(e.middle[f, i]) + e.spread[f, i] + 2 * bend * abs(s[i]) * divisor
            )
            noise += abs(ws[i]) * e.noise[f, i]
        for k in range(count):
            j = t.wide[k]
            line, terms, half = e.points[f, j], t.terms[k], e.half[j]
            own = bend if last and j == d - 1 else 0.0
            for i in range(stop):
                terms[i] += half * ws[i] * (line[i] - own * s[i])
    for k in range(d + 1):
        total = 0.0
        for i in range(start):
            total += t.terms[k, i]
        t.fixed[k] = total
    for j in range(len(floats.limited)):
        if floats.limited[j]:
            pull, most = t.pulls[j], conjugate(floats.limits, j, t.pulls[j])
            t.fixed[d] += pull * dot(floats.lines[j], e.centre, d) - most * e.centre[d - 1]
            for k in range(count):
                axis = t.wide[k]
                t.fixed[k] += e.half[axis] * (pull * floats.lines[j, axis] - most * (axis == d - 1))
            for k in range(d):
                own = abs(pull * floats.lines[j, k]) + abs(most) * (k == d - 1)
                size += own * (abs(e.centre[k]) + e.half[k])
    return 2.0 * noise + (stop + (1 << count) + 64) * EPS * size


@inner
def _corner(number: int, count: int, e: Ends, t: Tangents) -> None:
    copy(e.centre, t.corner, len(e.centre))
    for k in range(count):
        t.corner[t.wide[k]] += (2 * (number >> k & 1) - 1) * e.half[t.wide[k]]


@inner
def _least_excess(
    floats: FloatProblem, start: int, stop: int, count: int, target: float, e: Ends, t: Tangents
) -> float:
    """Bound each corner, in Gray's order."""
    d, m, need = len(e.centre), stop - start, floats.h - start
    values, fixed, least, number = e.upper, t.fixed[d], np.inf, 0
    copy(t.terms[d, start:], values, m)
    for k in range(count):
        add_multiple(values, -1.0, t.terms[k, start:], m)
        fixed -= t.fixed[k]
    for visited in range(1 << count):
        if visited:
            k = 0
            while not visited >> k & 1:
                k += 1
            number ^= 1 << k
            way = 2.0 if number >> k & 1 else -2.0
            add_multiple(values, way, t.terms[k, start:], m)
            fixed += way * t.fixed[k]
        _corner(number, count, e, t)
        edge = kth_smallest(values, m, need, e.spare) if need else 0.0
        total = fixed + sum_through(values, m, need, edge) - _target(floats, t.corner, target)
        t.excess[number] = total if total == total else -np.inf
        least = min(least, t.excess[number])
    return least


@inner
def _aim(
    floats: FloatProblem,
    start: int,
    stop: int,
    count: int,
    target: float,
    least: float,
    e: Ends,
    t: Tangents,
) -> None:
    """Mix the corners that are open, the more the farther they are from closing."""
    (forms, d, _), ahead, need = e.points.shape, t.ahead, floats.h - start
    values, kept = e.upper, e.spare
    total = 0.0
    for k in range(1 << count):
        t.excess[k] = max(t.excess[k] / least - 0.5, 0.0)
        total += t.excess[k]
    fill(ahead.point, d + 1, 0.0)
    fill(ahead.masses, stop, 0.0)
    for f in range(forms):
        fill(ahead.residuals[f], stop, 0.0)
    for number in range(1 << count):
        share = t.excess[number] / total
        if share == 0.0:
            continue
        _corner(number, count, e, t)
        add_multiple(ahead.point, share, t.corner, d)
        ahead.point[d] += share * _target(floats, t.corner, target)
        copy(t.terms[d], values, stop)
        for k in range(count):
            add_multiple(values, 2.0 * (number >> k & 1) - 1.0, t.terms[k], stop)
        edge = kth_smallest(values[start:], stop - start, need, kept) if need else 0.0
        _keep(start, stop, need, values, edge, kept)
        add_multiple(ahead.masses, share * _divisor(floats, t.corner, d), kept, stop)
        for f in range(forms):
            copy(e.middle[f], values, stop)
            for k in range(count):
                j = t.wide[k]
                add_multiple(values, t.corner[j] - e.centre[j], e.points[f, j], stop)
            for i in range(stop):
                ahead.residuals[f, i] += share * kept[i] * values[i]


@inner
def _advance(floats: FloatProblem, start: int, stop: int, e: Ends, t: Tangents) -> float:
    """Move the mixture about as far as its value falls, and lay its slopes. Returns the value."""
    along, factor = 0.125, 4.0
    for _ in range(4):
        _lay(floats, start, stop, along, e, t)
        falls = _value(floats, stop, t.ahead, e, t) < _value(floats, stop, t.now, e, t)
        along = min(along * factor, 0.9) if falls else along / factor
        factor = np.sqrt(factor)
    for i in range(len(t.now.point)):
        t.now.point[i] += along * (t.ahead.point[i] - t.now.point[i])
    for i in range(stop):
        t.now.masses[i] += along * (t.ahead.masses[i] - t.now.masses[i])
    for f in range(len(t.slopes)):
        for i in range(stop):
            t.now.residuals[f, i] += along * (t.ahead.residuals[f, i] - t.now.residuals[f, i])
    _lay(floats, start, stop, 0.0, e, t)
    return _value(floats, stop, t.now, e, t)


@inner
def tangents_close(
    floats: FloatProblem, start: int, stop: int, target: float, e: Ends, t: Tangents
) -> bool:
    count = 0
    for j in range(len(e.half)):
        t.wide[count] = j
        count += e.half[j] > 0.0
    target *= 1.0 + MARGIN
    _start(floats, start, stop, target, e, t)
    fill(t.ahead.point, len(t.ahead.point), 0.0)
    _lay(floats, start, stop, 0.0, e, t)
    for f in range(len(t.slopes)):
        for i in range(start, stop):
            t.slopes[f, i] = t.steps[_GAIN] * t.prior[f, i]
    _cut(floats, start, stop, t.slopes)
    for _ in range(_ROUNDS):
        error = _round(floats, start, stop, e, t) + _planes(floats, start, stop, count, e, t)
        least = _least_excess(floats, start, stop, count, target, e, t)
        if least > error:
            return True
        if not -np.inf < least < 0.0:
            break
        _aim(floats, start, stop, count, target, least, e, t)
        if not _advance(floats, start, stop, e, t) > 0.0:
            break
    return False


@inner
def write_tangents(
    floats: FloatProblem, order: Ints, start: int, stop: int, t: Tangents, places: Ints, text: Text
) -> None:
    begin(text, TANGENT)
    whole(text, int(np.rint(np.log2(t.steps[_POINT_STEP]))) + floats.point_power)
    whole(text, int(np.rint(np.log2(t.steps[_SLOPE_STEP]))) + floats.slope_power)
    for j in range(len(t.point)):
        whole(text, int(t.point[j] / t.steps[_POINT_STEP]))
    for i in range(len(order)):
        places[order[i]] = i
    for f in range(len(t.slopes)):
        for row in range(len(order)):
            if start <= places[row] < stop:
                whole(text, int(t.written[f, places[row]]))
    for j in range(len(floats.limited)):
        if floats.limited[j]:
            binary(text, t.pulls[j], floats.pull_powers[j])
