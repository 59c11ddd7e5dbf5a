"""Regression with any convex loss, a penalty and bounds, from the loss's value and slope alone.

Each row's loss is replaced by its mean over eta +- width, which has a second derivative. Newton's
method minimises that, on the coordinates that are off their kinks and bounds, and the width then
shrinks. Any mixture of a row's tangents at the two ends lies under its loss. The mixtures whose
slopes cancel the penalty's give a bound over all values of theta.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.curve import Curve, tabulate
from robustopt.kernels.fits.terms import (
    BASE,
    EXTRAS,
    HIGH,
    LASSO,
    LOW,
    RESPONSE,
    RIDGE,
    WEIGHT,
    ZERO,
    Terms,
    least_tilted,
    next_stop,
    one_sided,
    penalty,
    penalty_at,
)
from robustopt.kernels.jit import EPS, Flags, Floats, Ints, allocating, inner
from robustopt.kernels.numeric.linalg import add_gram, add_multiple, cholesky, copy, dot, fill

#: Rows of `_Fit.lines`: the data, eta and its direction, and the loss at both ends of a width.
_Y, _W, _ETA, _STEP, _AT, _LEFT, _RIGHT, _LEFT_SLOPE, _RIGHT_SLOPE, _MIX, _SLOPE, _CURVE = range(12)
#: The row for eta at theta = 0.
_ORIGIN = 12
#: Rows of `_Fit.small`: the loss's gradient, and by free position the whole one, the step and side.
_PULL, _GRADIENT, _MOVE, _SIDE = range(4)

#: The first width in steps of eta, for a loss with and without kinks, and the factor between two.
_WIDE, _NARROW, _SHRINK = 0.3, 4e-6, 0.02
#: A gradient under this share of its terms is their rounding, and counts as 0.
_STATIONARY = 2e-13
#: How many times its distance from its own least loss a row may be moved, along such a gradient.
_TRAVEL = 8.0
#: A value under this, where a row's loss is about 1, is not refined further.
_TINY = 1e-15


class Effort(NamedTuple):
    """When a fit may end: at a relative gap, at a bound, or after so many Newton steps.

    `weight` multiplies every row's. Once `halt` is set, no steps are left.
    """

    tolerance: float
    target: float
    steps: int
    weight: float
    halt: Flags


class _Fit(NamedTuple):
    x: Floats
    lines: Floats
    small: Floats
    free: Ints


@inner
def _smooth(curve: Curve, width: float, along: float, f: _Fit) -> float:
    """Fill the smoothed slopes and curvatures at eta + along * step. Returns the value there."""
    lines, m = f.lines, f.lines.shape[1]
    for end in range(2):
        for i in range(m):
            lines[_AT, i] = lines[_ETA, i] + along * lines[_STEP, i] + (2 * end - 1) * width
        tabulate(curve, m, lines[_Y], lines[_AT], lines[_LEFT + end], lines[_LEFT_SLOPE + end])
    total, inverse = 0.0, 0.5 / width
    for i in range(m):
        left, right, first = lines[_LEFT, i], lines[_RIGHT, i], lines[_LEFT_SLOPE, i]
        rise = max(lines[_RIGHT_SLOPE, i] - first, 0.0)
        mix = min(max(((right - left) * inverse - first) / (rise + 1e-300), 0.0), 1.0)
        mix = mix if rise * width > 1e3 * EPS * (left + right) else 0.5
        lines[_MIX, i], lines[_CURVE, i] = mix, lines[_W, i] * rise * inverse
        lines[_SLOPE, i] = lines[_W, i] * (first + mix * rise)
        total += lines[_W, i] * _mixed(lines, i, mix, width)
    return total


@inner
def _mixed(lines: Floats, i: int, mix: float, width: float) -> float:
    left = lines[_LEFT, i] + width * lines[_LEFT_SLOPE, i]
    return left + mix * (lines[_RIGHT, i] - width * lines[_RIGHT_SLOPE, i] - left)


@inner
def _choose_free(limits: Floats, theta: Floats, f: _Fit) -> tuple[int, int]:
    """List the coordinates that are off their kinks and bounds, and then a few that would leave.

    Returns how many there are of the first kind, and of both.
    """
    p, m = f.x.shape
    slopes, count = f.lines[_SLOPE], 0
    noise = _STATIONARY * np.sqrt(dot(slopes, slopes, m) * m)
    gains = f.small[_MOVE]
    for j in range(p):
        f.small[_PULL, j] = pull = dot(f.x[j], slopes, m)
        kinked = limits[LASSO, j] > 0.0 and theta[j] == limits[ZERO, j]
        gains[j] = 0.0
        if limits[LOW, j] < theta[j] < limits[HIGH, j] and not kinked:
            f.free[count], f.small[_SIDE, count] = j, 0.0
            count += 1
        else:
            up = -one_sided(limits, j, theta, 1.0, pull) if theta[j] < limits[HIGH, j] else 0.0
            down = one_sided(limits, j, theta, -1.0, pull) if theta[j] > limits[LOW, j] else 0.0
            gains[j] = max(up, 0.0) if up >= down else -max(down, 0.0)
    inside = count
    most = inside + 2 + inside // 4
    # More coordinates than rows would only push others out.
    if p > 0 and limits[RIDGE, p - 1] == 0.0:
        most = min(most, inside + max((m - inside) // 3, 1))
    while count < min(p, most):
        best = 0
        for j in range(p):
            best = j if abs(gains[j]) > abs(gains[best]) else best
        if gains[best] == 0.0 or abs(gains[best]) <= 0.1 * noise * _size(f.x[best], m):
            break
        f.free[count], f.small[_SIDE, count], gains[best] = best, np.sign(gains[best]), 0.0
        count += 1
    for k in range(count):
        j, side = f.free[k], f.small[_SIDE, k]
        f.small[_GRADIENT, k] = one_sided(limits, j, theta, side, f.small[_PULL, j])
    return inside, count


@inner
def _size(x: Floats, m: int) -> float:
    return np.sqrt(dot(x, x, m) / m)


@inner
def _solve_factored(factor: Floats, x: Floats, count: int) -> None:
    for a in range(count):
        x[a] = (x[a] - dot(factor[a], x, a)) / factor[a, a]
    for a in range(count - 1, -1, -1):
        x[a] /= factor[a, a]
        add_multiple(x, -x[a], factor[a], a)


@allocating
def _scaled_design(terms: Terms, count: int, f: _Fit) -> Floats:
    """The free variables times the root of each row's curvature, which is kept above 0."""
    m, curves, roots = f.lines.shape[1], f.lines[_CURVE], f.lines[_AT]
    most = _size(f.lines[_SLOPE], m) / terms.step
    for i in range(m):
        most = max(most, curves[i])
    for i in range(m):
        roots[i] = np.sqrt(curves[i] + 1e-10 * most / m + 1e-100)
    block = np.empty((count, m))
    for k in range(count):
        line = f.x[f.free[k]]
        for i in range(m):
            block[k, i] = roots[i] * line[i]
    return block


@allocating
def _by_rows(block: Floats, limits: Floats, count: int, f: _Fit) -> bool:
    """The Newton step by the Woodbury identity, if it has more ridge coordinates than rows."""
    m, plain, move = block.shape[1], 0, f.small[_MOVE]
    while plain < count and limits[RIDGE, f.free[plain]] == 0.0:
        plain += 1
    for k in range(plain, count):
        if limits[RIDGE, f.free[k]] == 0.0:
            return False
    if count < 2 * m + 8 or plain > 1:
        return False
    # With D the ridge's curvature and B the block, t = B' move solves (I + B' B / D) t = -B' g / D.
    wide, kernel, t = np.empty((m, count - plain)), np.zeros((m, m)), np.zeros((2, m))
    for k in range(plain, count):
        inverse = 0.5 / limits[RIDGE, f.free[k]]
        add_multiple(t[0], -inverse * f.small[_GRADIENT, k], block[k], m)
        for i in range(m):
            wide[i, k - plain] = np.sqrt(inverse) * block[k, i]
    add_gram(wide, m, count - plain, kernel)
    for i in range(m):
        kernel[i, i] += 1.0
    cholesky(kernel, m)
    _solve_factored(kernel, t[0], m)
    if plain:  # the intercept
        copy(block[0], t[1], m)
        _solve_factored(kernel, t[1], m)
        move[0] = -(f.small[_GRADIENT, 0] + dot(block[0], t[0], m)) / dot(block[0], t[1], m)
        add_multiple(t[0], move[0], t[1], m)
    for k in range(plain, count):
        move[k] = -(f.small[_GRADIENT, k] + dot(block[k], t[0], m)) * 0.5 / limits[RIDGE, f.free[k]]
    return True


@allocating
def _newton(terms: Terms, inside: int, count: int, f: _Fit) -> int:
    """Put the Newton step in MOVE and STEP. Returns how many coordinates it moves.

    A coordinate that it would take off its kink the wrong way stays there.
    """
    m, move, limits = f.lines.shape[1], f.small[_MOVE], terms.limits
    while True:
        block = _scaled_design(terms, count, f)
        if not _by_rows(block, limits, count, f):
            hessian = np.zeros((count, count))
            add_gram(block, count, m, hessian)
            for k in range(count):
                hessian[k, k] += 2.0 * limits[RIDGE, f.free[k]]
                move[k] = -f.small[_GRADIENT, k]
            cholesky(hessian, count)
            _solve_factored(hessian, move, count)
        stay = inside
        for k in range(inside, count):
            f.free[stay], f.small[_SIDE, stay] = f.free[k], f.small[_SIDE, k]
            f.small[_GRADIENT, stay] = f.small[_GRADIENT, k]
            stay += move[k] * f.small[_SIDE, k] > 0.0
        if stay == count:
            break
        count = stay
    fill(f.lines[_STEP], m, 0.0)
    for k in range(count):
        add_multiple(f.lines[_STEP], move[k], f.x[f.free[k]], m)
    return count


@inner
def _longest(limits: Floats, theta: Floats, count: int, f: _Fit) -> float:
    longest = np.inf
    for k in range(count):
        j, move = f.free[k], f.small[_MOVE, k]
        if move != 0.0:
            longest = min(longest, (next_stop(limits, j, theta[j], move) - theta[j]) / move)
    return longest


@inner
def _advance(limits: Floats, theta: Floats, count: int, along: float, f: _Fit) -> None:
    for k in range(count):
        j, move = f.free[k], f.small[_MOVE, k]
        stop = next_stop(limits, j, theta[j], move)
        reached = move != 0.0 and along >= (stop - theta[j]) / move * (1.0 - 1e-14)
        theta[j] = stop if reached else theta[j] + along * move
    add_multiple(f.lines[_ETA], along, f.lines[_STEP], f.lines.shape[1])


@inner
def _line_search(
    terms: Terms, width: float, start: float, longest: float, count: int, f: _Fit
) -> tuple[float, float]:
    """About the best length of the step, and the value there, with the lines left at that point."""
    m, step, move = f.lines.shape[1], f.lines[_STEP], f.small[_MOVE]
    first = dot(f.small[_GRADIENT], move, count)
    tilt, bend = first - dot(f.lines[_SLOPE], step, m), 0.0  # the penalty along the line
    for k in range(count):
        bend += terms.limits[RIDGE, f.free[k]] * move[k] * move[k]
    low, low_value, low_slope, high, high_value, high_slope = 0.0, start, first, np.inf, 0.0, 0.0
    along = min(1.0, longest, 16.0 * terms.step / (_size(step, m) + 1e-300))
    for turn in range(60):
        smoothed = _smooth(terms.curve, width, along, f)
        value = smoothed + along * (tilt + along * bend)
        slope = dot(f.lines[_SLOPE], step, m) + tilt + 2.0 * along * bend
        if slope <= 0.0 and (along == longest or slope >= 0.03 * first):
            return along, smoothed
        if 0.0 < slope <= -0.03 * first and (value < start or slope <= -1e-6 * first):
            return along, smoothed
        if slope <= 0.0:
            low, low_value, low_slope = along, value, slope
        else:
            high, high_value, high_slope = along, value, slope
        curvature = 2.0 * bend
        for i in range(m):
            curvature += f.lines[_CURVE, i] * step[i] * step[i]
        newton = along - slope / curvature
        if high == np.inf:
            along = min(longest, min(max(newton, 2.0 * along), 8.0 * along))
            continue
        # Where the tangents at the two ends meet is the kink, if there is only one between them.
        meet = low + (high_value - low_value - high_slope * (high - low)) / (low_slope - high_slope)
        along = newton if low < newton < high and turn % 4 < 2 else meet
        if not low < along < high or turn % 4 == 3:
            along = low + (0.5 if high_value < np.inf else 0.1) * (high - low)
        if high - low <= 1e-14 * high:
            break
    return low, _smooth(terms.curve, width, low, f)


@inner
def _unresolved(pull: float, width: float, f: _Fit) -> float:
    """What the rows may still gain under a gradient of this size in eta, which counted as 0.

    Rows of little weight may be all that fixes some direction. Their slopes are then within the
    rounding of the others', and the fit may be as far from the best one as they are from theirs.
    """
    lines, total, most = f.lines, 0.0, 0.0
    for i in range(lines.shape[1]):
        loss, slope = lines[_W, i] * _mixed(lines, i, lines[_MIX, i], width), abs(lines[_SLOPE, i])
        if loss > 0.0 and slope > 0.0:
            gain = _TRAVEL * pull / (lines[_CURVE, i] / slope + slope / loss)
            total, most = total + min(gain, loss), max(most, gain)
    return min(total, most)


@inner
def _dual_bound(limits: Floats, theta: Floats, width: float, f: _Fit) -> float:
    """The bound from the tangents whose slopes are those after the Newton step, or -inf.

    They sum to an affine function. With the penalty it splits into one term for each coordinate.
    """
    (p, m), lines, slopes = f.x.shape, f.lines, f.lines[_AT]
    total = 0.0
    for i in range(m):
        mix = min(max(lines[_MIX, i] + 0.5 * lines[_STEP, i] / width, 0.0), 1.0)
        first = lines[_LEFT_SLOPE, i]
        slopes[i] = lines[_W, i] * (first + mix * (lines[_RIGHT_SLOPE, i] - first))
        total += lines[_W, i] * _mixed(lines, i, mix, width)
        # The tangents go to theta by way of 0, so the rounding that eta has gathered drops out.
        eta, origin = lines[_ETA, i], lines[_ORIGIN, i]
        total += slopes[i] * (origin - eta)
        total -= 8.0 * EPS * abs(slopes[i]) * (abs(eta) + abs(origin) + width)
    norm, ignored = np.sqrt(dot(slopes, slopes, m) * m), 0.0
    for j in range(p):
        tilt, lasso, size = dot(f.x[j], slopes, m), limits[LASSO, j], norm * _size(f.x[j], m)
        total += tilt * theta[j]
        if abs(tilt) <= lasso + _STATIONARY * size:
            ignored = max(ignored, (abs(tilt) - lasso) / (size + 1e-300))
            tilt = min(max(tilt, -lasso), lasso)
        best = least_tilted(limits, j, tilt, limits[LOW, j], limits[HIGH, j])
        if abs(best) == np.inf:
            return -np.inf
        change, cost = tilt * (best - theta[j]), penalty_at(limits, j, best)
        total += change + cost - 8.0 * EPS * (abs(change) + cost + size * abs(theta[j]))
    total -= _unresolved((ignored + EPS) * norm, width, f)
    return total if total == total else -np.inf


@inner
def _value(terms: Terms, theta: Floats, f: _Fit) -> float:
    lines, m = f.lines, f.lines.shape[1]
    tabulate(terms.curve, m, lines[_Y], lines[_ETA], lines[_AT], lines[_STEP])
    total = dot(lines[_W], lines[_AT], m) + penalty(terms.limits, theta)
    fill(lines[_STEP], m, 0.0)
    return total if total == total else np.inf


@allocating
def _narrow(terms: Terms, theta: Floats, width: float, f: _Fit) -> None:
    """Move the rows that straddle a kink to the same place in the next, narrower width."""
    inside, _ = _choose_free(terms.limits, theta, f)
    lines, m = f.lines, f.lines.shape[1]
    for i in range(m):
        offset = (2.0 * lines[_MIX, i] - 1.0) * width
        lines[_STEP, i] = (1.0 - _SHRINK) * lines[_CURVE, i] * offset
    for k in range(inside):
        f.small[_GRADIENT, k] = dot(f.x[f.free[k]], lines[_STEP], m)
    _newton(terms, inside, inside, f)
    if _size(lines[_STEP], m) < 100.0 * width:
        _advance(terms.limits, theta, inside, min(1.0, _longest(terms.limits, theta, inside, f)), f)


@allocating
def _descend(
    terms: Terms, theta: Floats, width: float, effort: Effort, steps: int, f: _Fit
) -> tuple[float, int]:
    """Minimise at one width. Returns a bound, and how many of the Newton steps are left."""
    limits, bound = terms.limits, -np.inf
    fill(f.lines[_STEP], f.lines.shape[1], 0.0)
    smoothed, idle, blocked = _smooth(terms.curve, width, 0.0, f), 0, False
    while steps > 0 and idle < 3:
        if effort.halt[0]:
            return bound, 0
        steps -= 1
        # After a step that a kink or bound cut short, the rest settle before any other is freed.
        inside, count = _choose_free(limits, theta, f)
        count = _newton(terms, inside, inside if blocked else count, f)
        value = smoothed + penalty(limits, theta)
        gain = -dot(f.small[_GRADIENT], f.small[_MOVE], count)
        if not gain > 1e-3 * abs(value):
            bound = max(bound, _dual_bound(limits, theta, width, f))
            close = value - bound <= 0.1 * effort.tolerance * abs(value)
            if bound >= effort.target or (close and gain <= effort.tolerance * abs(value)):
                break
        if blocked and not gain > 1e-15 * abs(value):
            blocked = False
            continue
        if not gain > 0.0 or (terms.smooth and value < _TINY):
            break
        longest = _longest(limits, theta, count, f)
        along, smoothed = _line_search(terms, width, smoothed, longest, count, f)
        _advance(limits, theta, count, along, f)
        blocked = along == longest
        idle = idle + 1 if not blocked and along * gain <= 1e-15 * abs(value) else 0
    return bound, steps


@allocating
def _gathered(z: Floats, rows: Ints, m: int, shares: Floats, weight: float, theta: Floats) -> _Fit:
    """The rows that have weight. `shares` multiplies the weights, unless it is empty."""
    p, used, count = z.shape[0] - EXTRAS, np.empty(m, np.int64), 0
    for i in range(m):
        used[count] = rows[i]
        count += z[WEIGHT, rows[i]] > 0.0 and (len(shares) == 0 or shares[rows[i]] > 0.0)
    f = _Fit(np.empty((p, count)), np.zeros((13, count)), np.zeros((4, p)), np.zeros(p, np.int64))
    for i in range(count):
        share = weight * (shares[used[i]] if len(shares) else 1.0)
        f.lines[_Y, i], f.lines[_W, i] = z[RESPONSE, used[i]], share * z[WEIGHT, used[i]]
        f.lines[_ETA, i] = f.lines[_ORIGIN, i] = z[BASE, used[i]]
    for j in range(p):
        for i in range(count):
            f.x[j, i] = z[j, np.uint64(used[i])]
        add_multiple(f.lines[_ETA], theta[j], f.x[j], count)
    return f


@allocating
def convex_fit(
    z: Floats, terms: Terms, rows: Ints, m: int, shares: Floats, theta: Floats, effort: Effort
) -> tuple[float, float]:
    """Improve theta in place, for rows[:m]. Returns its value, and a bound on the least one."""
    limits, p = terms.limits, z.shape[0] - EXTRAS
    for j in range(p):
        theta[j] = min(
            max(theta[j] if theta[j] == theta[j] else 0.0, limits[LOW, j]), limits[HIGH, j]
        )
    f = _gathered(z, rows, m, shares, effort.weight, theta)
    if f.lines.shape[1] == 0:
        for j in range(p):
            theta[j] = least_tilted(limits, j, 0.0, limits[LOW, j], limits[HIGH, j])
        return penalty(limits, theta), penalty(limits, theta)
    width, steps = terms.step * (_NARROW if terms.smooth else _WIDE), effort.steps
    bound = 0.0
    while True:
        found, steps = _descend(terms, theta, width, effort, steps, f)
        bound, value = max(bound, found), _value(terms, theta, f)
        done = value - bound <= effort.tolerance * value or bound >= effort.target
        if done or steps == 0 or not _TINY < value < np.inf or width < 1e-13 * terms.step:
            return value, min(bound, value)
        _smooth(terms.curve, width, 0.0, f)
        _narrow(terms, theta, width, f)
        width *= _SHRINK
