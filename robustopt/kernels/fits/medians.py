"""The coordinatewise and the spatial median of a subset."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import add_multiple, cholesky, copy, dot, fill, gather
from robustopt.kernels.numeric.select import kth_smallest
from robustopt.kernels.numeric.work import FACTOR, Work

# Scratch of the coordinatewise median.
_COORDINATES, _SELECTION = range(2)  # lines
# Scratch of the spatial median. Only `_examine` writes _DISTANCE, _INVERSE and _PULL.
_DISTANCE, _INVERSE, _LINE = range(3)  # lines
_PULL, _STEP, _TRIAL, _FALLBACK = 1, 2, 3, 4  # small


@kernel
def coordinate_median(z: Floats, rows: Ints, m: int, centre: Floats, work: Work) -> float:
    """A coordinatewise median of rows[:m]. Returns their summed L1 distances to it."""
    line, total = work.lines[_COORDINATES], 0.0
    for j in range(z.shape[0]):
        for i in range(m):
            line[i] = z[j, np.uint64(rows[i])]
        middle = kth_smallest(line, m, (m + 1) // 2, work.lines[_SELECTION])
        for i in range(m):
            total += abs(line[i] - middle)
        if m % 2 == 0:
            middle += 0.5 * (kth_smallest(line, m, m // 2 + 1, work.lines[_SELECTION]) - middle)
        centre[j] = middle
    return total


@inner
def euclidean_distances(z: Floats, p: int, m: int, centre: Floats, out: Floats) -> float:
    """The distances of z[:p, :m] to `centre`, and their sum."""
    fill(out, m, 0.0)
    for j in range(p):
        middle = centre[j]
        for i in range(m):
            out[i] += (z[j, i] - middle) ** 2
    total = 0.0
    for i in range(m):
        out[i] = np.sqrt(out[i])
        total += out[i]
    return total


@inner
def _examine(x: Floats, p: int, m: int, centre: Floats, work: Work) -> tuple[float, float, float]:
    """The value at `centre`, a lower bound on the minimum, and the sum of inverse distances.

    Leaves each case's _DISTANCE and its _INVERSE, and the steepest descent direction in _PULL.
    """
    distance, inverse, pull = work.lines[_DISTANCE], work.lines[_INVERSE], work.small[_PULL]
    value = euclidean_distances(x, p, m, centre, distance)
    here, weight = 0, 0.0
    for i in range(m):
        inverse[i] = 1.0 / distance[i] if distance[i] > 0.0 else 0.0
        here += distance[i] == 0.0
        weight += inverse[i]
    for j in range(p):
        total = 0.0
        for i in range(m):
            total += (x[j, i] - centre[j]) * inverse[i]
        pull[j] = total
    force = np.sqrt(dot(pull, pull, p))
    slope = max(force - here, 0.0)  # points at the centre each resist a unit of pull
    for j in range(p):
        pull[j] *= slope / force if slope > 0.0 else 0.0
    # Convexity, with the minimiser at most 2 * value / m away by the triangle inequality.
    return value, value * (1.0 - 2.0 * slope / m), weight


@inner
def _newton(x: Floats, p: int, m: int, centre: Floats, weight: float, work: Work) -> None:
    """Put the Newton step in small[_STEP]."""
    hessian, inverse = work.square[FACTOR], work.lines[_INVERSE]
    line, step = work.lines[_LINE], work.small[_STEP]
    for a in range(p):
        for i in range(m):
            line[i] = (x[a, i] - centre[a]) * inverse[i] ** 3
        for b in range(a + 1):
            total = 0.0
            for i in range(m):
                total += line[i] * (x[b, i] - centre[b])
            hessian[a, b] = -total
        hessian[a, a] += weight
    cholesky(hessian, p)
    for a in range(p):
        step[a] = (work.small[_PULL, a] - dot(hessian[a], step, a)) / hessian[a, a]
    for a in range(p - 1, -1, -1):
        step[a] /= hessian[a, a]
        add_multiple(step, -step[a], hessian[a], a)


@kernel
def spatial_median(
    z: Floats, rows: Ints, m: int, tolerance: float, centre: Floats, work: Work
) -> float:
    """The spatial median of rows[:m], to a relative gap of `tolerance`. Returns a lower bound.

    Damped Newton steps, with the step of Vardi and Zhang (2000) to fall back on. Neither lands
    exactly on a data point, so the nearest one is tried as well.
    """
    p, x = z.shape[0], work.block
    trial, fallback = work.small[_TRIAL], work.small[_FALLBACK]
    coordinate_median(z, rows, m, centre, work)
    gather(z, rows, m, x)
    lower = 0.0
    for _ in range(300):
        value, bound, weight = _examine(x, p, m, centre, work)
        lower = max(lower, bound)
        if value - lower <= tolerance * value or work.halt[0]:
            break
        nearest = 0
        for i in range(m):
            if work.lines[_DISTANCE, i] < work.lines[_DISTANCE, nearest]:
                nearest = i
        for j in range(p):
            trial[j] = x[j, nearest]
            fallback[j] = centre[j] + work.small[_PULL, j] / weight
        if euclidean_distances(x, p, m, trial, work.lines[_LINE]) < value:
            copy(trial, centre, p)
            continue
        _newton(x, p, m, centre, weight, work)
        beat = euclidean_distances(x, p, m, fallback, work.lines[_LINE]) * (1.0 + 1e-15)
        for halvings in range(12):
            for j in range(p):
                trial[j] = centre[j] + work.small[_STEP, j] * 0.25**halvings
            if euclidean_distances(x, p, m, trial, work.lines[_LINE]) <= beat:
                copy(trial, fallback, p)
                break
        copy(fallback, centre, p)
    return lower
