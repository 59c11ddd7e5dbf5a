"""Least absolute deviations by the simplex method with long steps (Barrodale and Roberts, 1973)."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import (
    add_multiple,
    dot,
    fill,
    gather,
    orthonormalise,
    solve_upper,
)
from robustopt.kernels.numeric.work import FACTOR, Work

_OPTIMAL = 1e-11
# Residuals are moved by this share of their mean size, so that ties cannot stall the simplex.
_JITTER = 1e-12

#: The row of `small` in which `residual_design` leaves the least squares fit, in its new basis.
PROJECTION = 4
# The simplex's own scratch. It leaves PROJECTION and FACTOR alone.
_RESIDUAL, _SIGN, _RATE, _STEPS, _WEIGHTS = range(5)  # lines
_ORDER = 0  # lists
_EDGES = 1  # square
_GRADIENT, _MULTIPLIER, _EDGE_RATES = 1, 2, 3  # small


@inner
def _weighted_select(steps: Floats, weights: Floats, order: Ints, m: int, wanted: float) -> int:
    """The case among order[:m] at whose step the running weight first reaches `wanted`."""
    low, high = 0, m
    while True:
        chosen = order[(low + high) // 2]
        pivot = steps[chosen]
        less, i, more = low, low, high
        below = equal = 0.0
        while i < more:
            case = order[i]
            if steps[case] < pivot:
                below += weights[case]
                order[i], order[less] = order[less], case
                less += 1
                i += 1
            elif steps[case] > pivot:
                more -= 1
                order[i], order[more] = order[more], case
            else:
                equal += weights[case]
                i += 1
        if below >= wanted and less > low:
            high = less
        elif below + equal >= wanted or more == high:
            return chosen
        else:
            wanted -= below + equal
            low = more


@inner
def _leaving(multiplier: Floats, basis: Ints, p: int) -> int:
    """The slot to free: first those that hold no case, then the one most outside [-1, 1]."""
    slot, worst = -1, 1.0 + _OPTIMAL
    for j in range(p):
        if basis[j] == -1:
            return j
        if abs(multiplier[j]) > worst:
            slot, worst = j, abs(multiplier[j])
    return slot


@inner
def _exchange(q: Floats, edges: Floats, p: int, slot: int, case: int, rates: Floats) -> None:
    """Update the edge directions after `case` takes the place of `slot` in the basis."""
    for j in range(p):
        rates[j] = 0.0
        for k in range(p):
            rates[j] += q[k, case] * edges[j, k]
    for k in range(p):
        edges[slot, k] /= rates[slot]
    for j in range(p):
        if j != slot:
            add_multiple(edges[j], -rates[j], edges[slot], p)


@inner
def _descend(q: Floats, p: int, m: int, shift: Floats, work: Work) -> float:
    """Fit the residuals q[p] on the orthonormal design q[:p]. Returns a dual bound."""
    residual, sign, rate = work.lines[_RESIDUAL], work.lines[_SIGN], work.lines[_RATE]
    steps, weights, order = work.lines[_STEPS], work.lines[_WEIGHTS], work.lists[_ORDER]
    edges, basis = work.square[_EDGES], work.slots
    gradient, multiplier = work.small[_GRADIENT], work.small[_MULTIPLIER]
    size = 0.0
    for i in range(m):
        size += abs(q[p, i])
    for i in range(m):
        residual[i] = q[p, i] + _JITTER * size / m * ((i * i * 40503 + i * 9973) % 65537) / 65537
        sign[i] = 1.0 if residual[i] >= 0.0 else -1.0
    for j in range(p):
        fill(edges[j], p, 0.0)
        edges[j, j] = 1.0
        basis[j] = -1 if work.square[FACTOR, j, j] != 0.0 else -2  # -2: a variable that was dropped
        shift[j] = 0.0
    limit = 200 + 50 * p
    for iteration in range(limit + 1):
        for k in range(p):
            gradient[k] = dot(q[k], sign, m)
        for j in range(p):
            multiplier[j] = dot(edges[j], gradient, p)
        slot = _leaving(multiplier, basis, p)
        if slot < 0 or iteration == limit or work.halt[0]:
            break
        way = 1.0 if multiplier[slot] >= 0.0 else -1.0
        fill(rate, m, 0.0)
        for k in range(p):
            add_multiple(rate, way * edges[slot, k], q[k], m)
        tiny = 1e-12 * np.sqrt(dot(rate, rate, m))
        count = 0
        for i in range(m):
            steps[i] = residual[i] / rate[i]
            weights[i] = 2.0 * abs(rate[i])
            order[count] = i
            count += sign[i] * rate[i] > tiny
        if count == 0:
            break
        slope = abs(multiplier[slot]) - (1.0 if basis[slot] >= 0 else 0.0)
        case = _weighted_select(steps, weights, order, count, slope)
        step = steps[case]
        for position in range(count):
            if steps[order[position]] < step:
                sign[order[position]] *= -1.0
        add_multiple(residual, -step, rate, m)
        add_multiple(shift, step * way, edges[slot], p)
        if basis[slot] >= 0:
            sign[basis[slot]] = -way
        basis[slot], sign[case], residual[case] = case, 0.0, 0.0
        _exchange(q, edges, p, slot, case, work.small[_EDGE_RATES])
    # Any u with X'u = 0 gives sum |r| >= u'y / max |u|, whether or not the simplex converged.
    for j in range(p):
        if basis[j] >= 0:
            sign[basis[j]] = -multiplier[j]
    for k in range(p):
        add_multiple(sign, -dot(q[k], sign, m), q[k], m)
    largest = 1.0
    for i in range(m):
        largest = max(largest, abs(sign[i]))
    return max(dot(sign, q[p], m) / largest, 0.0)


@inner
def residual_design(z: Floats, rows: Ints, m: int, work: Work) -> int:
    """Put an orthonormal design and its least squares residuals in work.block. Returns the rank.

    square[FACTOR] receives the triangular factor, and small[PROJECTION] the fit in the new basis.
    A rank of -1 says that it was halted, and has none of them.
    """
    p = z.shape[0] - 1
    gather(z, rows, m, work.block)
    rank = orthonormalise(work.block, p, m, work.square[FACTOR], work.halt)
    fill(work.small[PROJECTION], p, 0.0)
    for _ in range(2 if rank >= 0 else 0):
        for j in range(p):
            share = dot(work.block[j], work.block[p], m)
            work.small[PROJECTION, j] += share
            add_multiple(work.block[p], -share, work.block[j], m)
    return rank


@kernel
def l1_fit(z: Floats, rows: Ints, m: int, beta: Floats, work: Work) -> float:
    """The L1 regression on rows[:m]. Returns a lower bound on its value."""
    p = z.shape[0] - 1
    rank = residual_design(z, rows, m, work)
    if rank < 0:
        return 0.0
    fill(beta, p, 0.0)
    lower = _descend(work.block, p, m, beta, work) if m > rank else 0.0
    add_multiple(beta, 1.0, work.small[PROJECTION], p)
    solve_upper(work.square[FACTOR], beta, p)
    return lower
