"""Minimax regression by the simplex method on its dual, that is, the exchange algorithm.

The dual weights signed cases: maximise sum w s y subject to sum w s x = 0, sum w = 1, w >= 0.
Every iterate is feasible, so its value is a lower bound.
"""

import numpy as np

from robustopt.kernels.fits.l1 import PROJECTION, residual_design
from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import add_multiple, copy, dot, fill, solve_upper
from robustopt.kernels.numeric.work import FACTOR, SPARE, Work

_OPTIMAL = 1e-12
_PIVOT = 1e-10

# The basis, which `_first_basis` hands to `_exchange`. Both leave PROJECTION and FACTOR alone.
_INVERSE = 1  # square
_COST, _COLUMN, _WEIGHT = 1, 2, 3  # small


@inner
def _column(q: Floats, p: int, case: int, sign: float, inverse: Floats, out: Floats) -> None:
    """The signed case's column (s x, 1) in terms of the basis."""
    for j in range(p + 1):
        total = 0.0
        for k in range(p):
            total += inverse[j, k] * q[k, case]
        out[j] = sign * total + inverse[j, p]


@inner
def _pivot(inverse: Floats, p: int, slot: int, column: Floats) -> None:
    for k in range(p + 1):
        inverse[slot, k] /= column[slot]
    for j in range(p + 1):
        if j != slot:
            add_multiple(inverse[j], -column[j], inverse[slot], p + 1)


@inner
def _largest(values: Floats, m: int) -> int:
    case, size = 0, -1.0
    for i in range(m):
        if abs(values[i]) > size:
            case, size = i, abs(values[i])
    return case


@inner
def _first_basis(q: Floats, p: int, m: int, cost: Floats, work: Work) -> None:
    """Independent cases with weight 0, and one of them with both signs at weight 1/2."""
    inverse, column, entries = work.square[_INVERSE], work.small[_COLUMN], work.lines[SPARE]
    for j in range(p + 1):
        fill(inverse[j], p + 1, 0.0)
        inverse[j, j] = 1.0
        cost[j] = 0.0
    case = 0
    for j in range(p):
        if work.square[FACTOR, j, j] != 0.0 and not work.halt[0]:
            fill(entries, m, 0.0)
            for k in range(p):
                add_multiple(entries, inverse[j, k], q[k], m)
            case = _largest(entries, m)
            _column(q, p, case, 1.0, inverse, column)
            _pivot(inverse, p, j, column)
            cost[j] = q[p, case]
    _column(q, p, case, -1.0, inverse, column)
    _pivot(inverse, p, p, column)
    cost[p] = -q[p, case]


@inner
def _ratio_test(weight: Floats, column: Floats, p: int) -> int:
    slot, least = -1, np.inf
    for j in range(p + 1):
        if column[j] > _PIVOT and max(weight[j], 0.0) / column[j] < least:
            slot, least = j, max(weight[j], 0.0) / column[j]
    return slot


@inner
def _exchange(q: Floats, p: int, m: int, beta: Floats, work: Work) -> float:
    inverse, residual = work.square[_INVERSE], work.lines[SPARE]
    cost, column, weight = work.small[_COST], work.small[_COLUMN], work.small[_WEIGHT]
    _first_basis(q, p, m, cost, work)
    if work.halt[0]:
        return 0.0
    for j in range(p + 1):  # unequal small weights stop degenerate exchanges from cycling
        weight[j] = inverse[j, p] + 1e-13 * np.sqrt(2.0 + j)
    dual = 0.0
    for _ in range(200 + 50 * p):
        fill(beta, p, 0.0)
        dual = 0.0
        for j in range(p + 1):
            add_multiple(beta, cost[j], inverse[j], p)
            dual += cost[j] * inverse[j, p]
        copy(q[p], residual, m)
        for k in range(p):
            add_multiple(residual, -beta[k], q[k], m)
        case = _largest(residual, m)
        if abs(residual[case]) <= dual * (1.0 + _OPTIMAL) or work.halt[0]:
            break
        sign = 1.0 if residual[case] > 0.0 else -1.0
        _column(q, p, case, sign, inverse, column)
        slot = _ratio_test(weight, column, p)
        if slot < 0:
            break
        step = max(weight[slot], 0.0) / column[slot]
        add_multiple(weight, -step, column, p + 1)
        weight[slot], cost[slot] = step, sign * q[p, case]
        _pivot(inverse, p, slot, column)
    total = 0.0  # dividing by the absolute weights leaves the bound valid if one is negative
    value = 0.0
    for j in range(p + 1):
        total += abs(inverse[j, p])
        value += cost[j] * inverse[j, p]
    return max(value, 0.0) / total


@kernel
def chebyshev_fit(z: Floats, rows: Ints, m: int, beta: Floats, work: Work) -> float:
    """The minimax fit of rows[:m]. Returns a lower bound on max |r|."""
    p = z.shape[0] - 1
    rank = residual_design(z, rows, m, work)
    if rank < 0:
        return 0.0
    fill(beta, p, 0.0)
    lower = 0.0
    if m > rank and dot(work.block[p], work.block[p], m) > 0.0:
        lower = _exchange(work.block, p, m, beta, work)
    add_multiple(beta, 1.0, work.small[PROJECTION], p)
    solve_upper(work.square[FACTOR], beta, p)
    return lower
