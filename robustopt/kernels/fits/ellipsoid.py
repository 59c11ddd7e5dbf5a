"""The smallest covering ellipsoid, as a D-optimal design on the points (1, x).

Weights u on the simplex give M = sum u z z'. Then p * det(M)^(1/p) is a lower bound on
det(A)^(1/p) for any covering ellipsoid, and the bound is met when no leverage exceeds p + 1.
Weight moves between pairs of points with an exact line search, within a growing working set.
"""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import (
    add_multiple,
    cholesky,
    copy,
    dot,
    fill,
    gather,
    invert_lower,
    orthonormalise,
)
from robustopt.kernels.numeric.select import kth_smallest
from robustopt.kernels.numeric.work import FACTOR, Work

# _WEIGHTS, _LEVERAGE and _ORIGIN follow the points as they are reordered. Any function here may
# overwrite _LINE, _SELECTION and _IMAGE.
_WEIGHTS, _LEVERAGE, _LINE, _SELECTION = range(4)  # lines
_ORIGIN = 0  # lists
_WHITENING, _INVERSE = 1, 2  # square: the inverse of M's factor, and of M
_IMAGE = 1  # small
# `_spread_start` runs before there is a factor, and borrows its rows.
_REST, _AXES = _LEVERAGE, _WHITENING


@inner
def _factor(points: Floats, q: int, m: int, active: int, u: Floats, work: Work) -> float:
    """Compute the _WHITENING of M and every point's _LEVERAGE. Returns log det M."""
    factor, leverage, line = work.square[_WHITENING], work.lines[_LEVERAGE], work.lines[_LINE]
    for a in range(q):
        if work.halt[0]:
            return 0.0
        for i in range(active):
            line[i] = u[i] * points[a, i]
        for b in range(a + 1):
            factor[a, b] = dot(line, points[b], active)
    cholesky(factor, q)
    logdet = 0.0
    for a in range(q):
        logdet += 2.0 * np.log(factor[a, a])
    invert_lower(factor, q)
    fill(leverage, m, 0.0)
    for a in range(q):
        if work.halt[0]:
            break
        fill(line, m, 0.0)
        for b in range(a + 1):
            add_multiple(line, factor[a, b], points[b], m)
        for i in range(m):
            leverage[i] += line[i] * line[i]
    return logdet


@inner
def _reweigh(points: Floats, q: int, m: int, case: int, amount: float, work: Work) -> None:
    """Update the inverse of M and the leverages for `amount` more weight on one point."""
    inverse, image = work.square[_INVERSE], work.small[_IMAGE]
    leverage, line = work.lines[_LEVERAGE], work.lines[_LINE]
    fill(line, m, 0.0)
    for a in range(q):
        total = 0.0
        for b in range(q):
            total += inverse[a, b] * points[b, case]
        image[a] = total
        add_multiple(line, total, points[a], m)
    shrink = amount / (1.0 + amount * leverage[case])
    for a in range(q):
        add_multiple(inverse[a], -shrink * image[a], image, q)
    for i in range(m):
        leverage[i] -= shrink * line[i] * line[i]


@inner
def _exchange(points: Floats, q: int, m: int, u: Floats, tolerance: float, work: Work) -> None:
    """Move weight from the support point of least leverage to the point of most."""
    factor, inverse = work.square[_WHITENING], work.square[_INVERSE]
    leverage = work.lines[_LEVERAGE]
    for a in range(q):
        for b in range(q):
            inverse[a, b] = 0.0
            for k in range(max(a, b), q):
                inverse[a, b] += factor[k, a] * factor[k, b]
    for _ in range(4 * m):
        gain = lose = -1
        for i in range(m):
            if gain < 0 or leverage[i] > leverage[gain]:
                gain = i
            if u[i] > 0.0 and (lose < 0 or leverage[i] < leverage[lose]):
                lose = i
        spread = leverage[gain] - leverage[lose]
        if spread <= tolerance or work.halt[0]:
            return
        cross = 0.0
        for a in range(q):
            for b in range(q):
                cross += points[a, gain] * inverse[a, b] * points[b, lose]
        curvature = 2.0 * (leverage[gain] * leverage[lose] - cross * cross)
        amount = u[lose] if spread >= curvature * u[lose] else spread / curvature
        u[gain] += amount
        u[lose] -= amount
        _reweigh(points, q, m, gain, amount, work)
        _reweigh(points, q, m, lose, -amount, work)


@inner
def _working_set(points: Floats, q: int, m: int, u: Floats, work: Work) -> int:
    """Move the support and the points farthest outside to the front. Returns their number."""
    leverage, origin = work.lines[_LEVERAGE], work.lists[_ORIGIN]
    for i in range(m):
        work.lines[_LINE, i] = -leverage[i] if u[i] == 0.0 else 0.0
    edge = max(-kth_smallest(work.lines[_LINE], m, min(2 * q, m), work.lines[_SELECTION]), q)
    count = added = 0
    for i in range(m):
        enters = u[i] == 0.0 and leverage[i] >= edge and (added < 4 * q or leverage[i] > edge)
        added += enters
        if u[i] > 0.0 or enters:
            for a in range(q):
                points[a, i], points[a, count] = points[a, count], points[a, i]
            u[i], u[count] = u[count], u[i]
            leverage[i], leverage[count] = leverage[count], leverage[i]
            origin[i], origin[count] = origin[count], origin[i]
            count += 1
    return count


@inner
def _spread_start(points: Floats, q: int, m: int, u: Floats, work: Work) -> None:
    """Equal weights on q points that span the space, chosen greedily for volume."""
    rest, line, axes = work.lines[_REST], work.lines[_LINE], work.square[_AXES]
    fill(u, m, 0.0)
    fill(rest, m, 0.0)
    for a in range(q):
        for i in range(m):
            rest[i] += points[a, i] * points[a, i]
    for k in range(q):
        if work.halt[0]:
            fill(u, m, 1.0 / m)
            return
        case = 0
        for i in range(m):
            if rest[i] > rest[case]:
                case = i
        u[case] += 1.0 / q
        for a in range(q):
            axes[k, a] = points[a, case]
        for j in range(k):
            add_multiple(axes[k], -dot(axes[j], axes[k], q), axes[j], q)
        scale = 1.0 / np.sqrt(dot(axes[k], axes[k], q))
        fill(line, m, 0.0)
        for a in range(q):
            axes[k, a] *= scale
            add_multiple(line, axes[k, a], points[a], m)
        for i in range(m):
            rest[i] -= line[i] * line[i]


@kernel
def ellipsoid_weights(
    z: Floats, rows: Ints, m: int, tolerance: float, target: float, weights: Floats, work: Work
) -> float:
    """Design weights for rows[:m]. Returns a lower bound on det(A)^(1/p), or 0 if they are flat.

    Stops at a relative gap of `tolerance`, or once the bound reaches `target`. If it is halted,
    the weights are as far as it has come, and the bound is 0.
    """
    q = z.shape[0]
    p = q - 1
    points, u = work.block, work.lines[_WEIGHTS]
    leverage, origin = work.lines[_LEVERAGE], work.lists[_ORIGIN]
    gather(z, rows, m, points)
    if orthonormalise(points, q, m, work.square[FACTOR], work.halt) < q:
        fill(weights, m, 1.0 / m)
        return 0.0
    base = 0.0
    for a in range(q):
        base += 2.0 * np.log(work.square[FACTOR, a, a])
    for i in range(m):
        origin[i] = i
    _spread_start(points, q, m, u, work)
    active, lower = m, 0.0
    for _ in range(20_000):
        lower = p * np.exp((base + _factor(points, q, m, active, u, work)) / p)
        if work.halt[0]:
            lower = 0.0
            break
        largest = 0.0
        for i in range(m):
            largest = max(largest, leverage[i])
        if largest - q <= p * tolerance or lower >= target:
            break
        active = _working_set(points, q, m, u, work)
        _exchange(points, q, active, u, max(0.5 * p * tolerance, 0.05 * (largest - q)), work)
    copy(u, work.lines[_LINE], m)
    for i in range(m):
        weights[origin[i]] = work.lines[_LINE, i]
    return lower
