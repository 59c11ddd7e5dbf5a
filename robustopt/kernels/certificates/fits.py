"""The rules `fit`, `design` and `thin`, which need no box, and the row to branch on."""

import numpy as np

from robustopt.kernels.certificates.state import LMS, LTAD, MCD, PRIME, FloatProblem, Rows
from robustopt.kernels.fits.ellipsoid import ellipsoid_weights
from robustopt.kernels.jit import EPS, Floats, Ints, inner
from robustopt.kernels.numeric.linalg import add_multiple, dot, fill, givens_append
from robustopt.kernels.numeric.select import kth_smallest, sum_smallest
from robustopt.kernels.numeric.work import Work

#: A column of which the earlier ones leave less than this share is taken to depend on them.
_DEPENDENT = 1e-9
#: Rows of `FloatProblem.tame`.
BY_DESIGN, BY_ROW = range(2)


@inner
def exact_rank(floats: FloatProblem, rows: Ints, m: int, most: int, r: Rows) -> int:
    """The rank of the `used` columns of the design on rows with weight, if it is under `most`."""
    p, rank = len(floats.residues), 0
    new = r.echelon[p]
    for j in range(p):
        r.echelon[j, j] = 0
    for i in range(m):
        if rank == most:
            break
        for j in range(p):
            new[j] = floats.residues[j, rows[i]] if r.used[j] and floats.weights[rows[i]] > 0 else 0
        for j in range(p):
            own, pivot = new[j], r.echelon[j, j]
            if own and pivot:
                for k in range(j, p):
                    new[k] = (new[k] * pivot + (PRIME - own) * r.echelon[j, k]) % PRIME
            elif own:
                for k in range(j, p):
                    r.echelon[j, k] = new[k]
                rank += 1
                break
    return rank


@inner
def is_thin(floats: FloatProblem, order: Ints, stop: int, r: Rows) -> bool:
    if floats.full_rank == 0:
        return False
    for j in range(len(floats.limited)):
        r.used[j] = not floats.limited[j]
    return exact_rank(floats, order, stop, floats.full_rank, r) < floats.full_rank


@inner
def sweep(block: Floats, count: int, vector: Floats, m: int) -> None:
    """Take out of a vector its parts along orthonormal ones."""
    for _ in range(2):
        for k in range(count):
            add_multiple(vector, -dot(block[k], vector, m), block[k], m)


@inner
def _inverse_square(j: int, r: Rows) -> float:
    """The squared length of column j of the factor's inverse, were the columns of length 1."""
    total = 0.0
    for a in range(j, -1, -1):
        rest = 1.0 if a == j else -dot(r.factor[a, a + 1 :], r.strip[a + 1 :], j - a)
        r.strip[a] = rest / r.factor[a, a] if r.lengths[a] > 0.0 else 0.0
        total += (r.strip[a] * r.lengths[a]) ** 2
    return total


@inner
def _orthonormalise(q: int, m: int, r: Rows) -> tuple[int, float]:
    """Gram-Schmidt on the block. Returns its rank, and the relative error of what it spans."""
    rank, condition = 0, 0.0
    for j in range(q):
        line = r.block[j]
        before = np.sqrt(dot(line, line, m))
        for k in range(j):
            r.factor[k, j] = dot(r.block[k], line, m)
        sweep(r.block, j, line, m)
        r.factor[j, j] = after = np.sqrt(dot(line, line, m))
        own = after > _DEPENDENT * before and before > 1e-140
        rank, r.lengths[j] = rank + own, before if own else 0.0
        condition += _inverse_square(j, r) if own else 0.0
        for i in range(m):
            line[i] = line[i] / after if own else 0.0
    return rank, 4.0 * (m + q) * EPS * np.sqrt(q * condition + 1.0)


@inner
def span_design(floats: FloatProblem, rows: Ints, m: int, factors: Floats, r: Rows) -> float:
    """A basis of the `used` columns, times each row's factor. Returns its relative error."""
    p, count = len(floats.residues), 0
    for j in range(p):
        count += r.used[j]
        for i in range(m):
            r.block[j, i] = floats.table[j, rows[i]] * factors[i] if r.used[j] else 0.0
    rank, error = _orthonormalise(p, m, r)
    return error if rank == count or exact_rank(floats, rows, m, rank + 1, r) == rank else np.inf


@inner
def squares_bound(floats: FloatProblem, order: Ints, start: int, r: Rows) -> float:
    """To tame a row only lowers the residual sum of squares."""
    p = len(floats.residues)
    y = r.block[p]
    for j in range(p):
        r.used[j] = True
    for i in range(start):
        r.values[i] = np.sqrt(floats.weights[order[i]]) * floats.tame[BY_ROW, order[i]]
        y[i] = r.values[i] * floats.table[p, order[i]]
    error = span_design(floats, order, start, r.values, r) * np.sqrt(dot(y, y, start))
    sweep(r.block, p, y, start)
    root = np.sqrt(dot(y, y, start)) - error
    return root * root if root > 0.0 else 0.0


@inner
def medians_bound(floats: FloatProblem, order: Ints, start: int, r: Rows) -> float:
    """Leaves the medians in `strip`."""
    total = size = 0.0
    for j in range(len(floats.table) if start else 0):
        for i in range(start):
            r.values[i] = floats.table[j, order[i]]
        r.strip[j] = kth_smallest(r.values, start, (start + 1) // 2, r.spare)
        for i in range(start):
            total, size = total + abs(r.values[i] - r.strip[j]), size + abs(r.values[i])
    return total - 4 * (start + 4) * EPS * size


@inner
def _determinant(floats: FloatProblem, rows: Ints, m: int, r: Rows) -> float:
    """At most the Gram determinant of the rows, each times its entry of `values`."""
    q = len(floats.table)
    for j in range(q):
        for i in range(m):
            r.block[j, i] = floats.table[j, rows[i]] * r.values[i]
    rank, error = _orthonormalise(q, m, r)
    det = 1.0 - 8 * q * error if rank == q else 0.0
    for j in range(q):
        det *= r.factor[j, j] ** 2
    return det if 0.0 < det < np.inf else 0.0


@inner
def _leverage(floats: FloatProblem, row: int, q: int, r: Rows) -> float:
    """Leaves the row's first q coordinates in the metric of `factor` in `strip`."""
    for j in range(q):
        total = floats.table[j, row] * floats.tame[BY_ROW, row]
        for k in range(j):
            total -= r.factor[k, j] * r.strip[k]
        r.strip[j] = total / r.factor[j, j]
    return dot(r.strip, r.strip, q)


@inner
def scatter_bound(floats: FloatProblem, order: Ints, start: int, stop: int, r: Rows) -> float:
    for i in range(start):
        r.values[i] = floats.tame[BY_ROW, order[i]] / np.sqrt(floats.h)
    det = _determinant(floats, order, start, r)
    if det == 0.0:
        return 0.0
    for i in range(start, stop):
        r.scores[i - start] = _leverage(floats, order[i], len(floats.table), r) / floats.h
    return det * (1.0 + sum_smallest(r.scores, stop - start, floats.h - start, r.spare))


@inner
def design_bound(
    floats: FloatProblem, order: Ints, start: int, target: float, r: Rows, work: Work
) -> tuple[float, int]:
    """The bound, and how many rows are listed. Their whole weights are left in `scores`."""
    p, weights, bound, m = len(floats.table) - 1, r.spare, 0.0, 0
    enough = 1.02 * target ** (1.0 / p)
    rough = ellipsoid_weights(floats.table, order, start, 1e-2, enough, weights, work)
    if rough < 0.95 * enough and start < floats.h:
        return 0.0, 0
    ellipsoid_weights(floats.table, order, start, 1e-10, enough, weights, work)
    for size in (1e2, 1e4, 1e8):
        m, total = 0, 0.0
        for i in range(start):
            r.listed[m], r.scores[m] = order[i], np.rint(size * weights[i])
            total, m = total + r.scores[m], m + (r.scores[m] > 0.0)
        for i in range(m):
            r.values[i] = np.sqrt(r.scores[i] / total) * floats.tame[BY_ROW, r.listed[i]]
        bound = float(p) ** p * _determinant(floats, r.listed, m, r)
        if bound > target:
            break
    return bound, m


@inner
def worst_row(floats: FloatProblem, order: Ints, start: int, stop: int, r: Rows) -> int:
    """The place of the free row that would add most to the kept rows' objective."""
    q, best, most = len(floats.table), start, -1.0
    if floats.kind == LTAD:
        fill(r.strip, q, 0.0)
        medians_bound(floats, order, start, r)
    else:
        for j in range(q):
            fill(r.factor[j], q, 0.0)
            r.factor[j, j] = 0.01  # so that the incumbent decides while the kept rows cannot
        for i in range(start):
            size = np.sqrt(floats.weights[order[i]]) * floats.tame[BY_ROW, order[i]]
            for j in range(q):
                r.strip[j] = floats.table[j, order[i]] * size
            givens_append(r.factor, r.strip, q)
    for i in range(start, stop):
        row, score = order[i], 0.0
        if floats.kind == LTAD:
            for j in range(q):
                score += abs(floats.table[j, row] - r.strip[j])
        elif floats.kind >= MCD:
            score = _leverage(floats, row, q, r)
        elif floats.kind <= LMS:
            leverage = _leverage(floats, row, q, r) - r.strip[q - 1] ** 2
            score = (
                floats.weights[row] * r.strip[q - 1] ** 2 / (1.0 + floats.weights[row] * leverage)
            )
        if score > most:
            best, most = i, score
    return best
