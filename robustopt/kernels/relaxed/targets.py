"""The relaxed criteria that depend on the weights through sums, which have rank-one updates."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.numeric.linalg import (
    BLOCK,
    add_gram,
    add_multiple,
    cholesky,
    combine,
    copy,
    dot,
    fill,
    invert_lower,
    subset_gram,
)
from robustopt.kernels.numeric.work import FACTOR, SPARE, STRIP
from robustopt.kernels.relaxed.state import ESTIMATE, PULL, Point

#: Added to a Gram matrix of norm at most 1, so that a singular one gives the shortest solution.
_RIDGE = 1e-12

# The matrix of `Work.square` for the products of the cases that are being folded in.
_FOLDED = 1
# For a mean, a row of `Point.moments` holds the sums and then the count, and an entry the squares.
_SUMS = 0
_SQUARES = (1, 0)


@inner
def _fold_products(z: Floats, rows: Ints, m: int, sign: float, point: Point) -> None:
    q, gram = z.shape[0], point.work.square[_FOLDED]
    if m > 8:
        subset_gram(z, rows, m, point.work.tile, gram)
        for a in range(q):
            add_multiple(point.moments[a], sign, gram[a], a + 1)
        return
    for i in range(m):
        for a in range(q):
            factor = sign * z[a, rows[i]]
            for b in range(a + 1):
                point.moments[a, b] += factor * z[b, rows[i]]


@inner
def _weighted_gram(m: int, point: Point) -> None:
    """The weighted Gram matrix, in the lower triangle of work.square[FACTOR]."""
    q, gram, tile = point.block.shape[0], point.work.square[FACTOR], point.work.tile
    for a in range(q):
        copy(point.moments[a], gram[a], q)
    for start in range(0, m, BLOCK):
        size, share, root = min(BLOCK, m - start), point.share[start:], tile[q]
        padded = size if size < 8 else (size + 15) // 16 * 16  # whole vectors, no scalar tail
        for i in range(size):
            root[i] = np.sqrt(share[i])
        for a in range(q):
            line, out = point.block[a, start:], tile[a]
            for i in range(size):
                out[i] = root[i] * line[i]
            fill(out[size:], padded - size, 0.0)
        add_gram(tile, q, padded, gram)


@inner
def _forward(factor: Floats, right: Floats, out: Floats, p: int) -> None:
    for a in range(p):
        out[a] = (right[a] - dot(factor[a], out, a)) / factor[a, a]


@inner
def _backward(factor: Floats, x: Floats, p: int) -> None:
    for a in range(p - 1, -1, -1):
        x[a] /= factor[a, a]
        add_multiple(x, -x[a], factor[a], a)


@inner
def _regress(m: int, ridge: float, point: Point) -> float:
    """Weighted least squares, into theta[ESTIMATE]. Returns the residual sum of squares."""
    p, gram, beta = point.block.shape[0] - 1, point.work.square[FACTOR], point.theta[ESTIMATE]
    _weighted_gram(m, point)
    for a in range(p):
        gram[a, a] += ridge
    _, missing = cholesky(gram, p)
    for a in range(p):
        beta[a] = (gram[p, a] - dot(gram[a], beta, a)) / gram[a, a]
        if missing and gram[a, a] ** 2 <= 1e-12 * dot(gram[a], gram[a], a) + 1e-60:
            beta[a] = 0.0
    residual = gram[p, p] - dot(beta, beta, p)
    _backward(gram, beta, p)
    return max(residual, 0.0)


@inner
def _fold_sums(z: Floats, rows: Ints, m: int, sign: float, point: Point) -> None:
    """Add rows[:m], times `sign`, to the _SUMS and the _SQUARES."""
    p = z.shape[0]
    for j in range(p):
        for i in range(m):
            value = z[j, rows[i]]
            point.moments[_SUMS, j] += sign * value
            point.moments[_SQUARES] += sign * value * value
    point.moments[_SUMS, p] += sign * m


@inner
def _weighted_mean(m: int, point: Point) -> float:
    """The weighted mean, into theta[ESTIMATE]. Returns the total weight."""
    p = point.block.shape[0]
    total = point.moments[_SUMS, p]
    for i in range(m):
        total += point.share[i]
    for j in range(p):
        point.theta[ESTIMATE, j] = (
            point.moments[_SUMS, j] + dot(point.block[j], point.share, m)
        ) / total
    return total


@compiled_methods
class ResidualSquares(NamedTuple):
    """LTS: the weighted residual sum of squares. z is (design, response)."""

    z: Floats

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        _fold_products(self.z, rows, m, sign, point)

    def weighted_fit(self, m: int, point: Point) -> float:
        return _regress(m, 0.0, point)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        p, slope = block.shape[0] - 1, point.slope
        combine(block, 0, m, point.theta[ESTIMATE], p, slope)
        for i in range(m):
            slope[i] = (block[p, i] - slope[i]) ** 2


@compiled_methods
class Determinant(NamedTuple):
    """MCD: det^(1/p) of the weighted covariance, which is concave like its log. z is (1, x)."""

    z: Floats

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        _fold_products(self.z, rows, m, sign, point)

    def weighted_fit(self, m: int, point: Point) -> float:
        q, gram = self.z.shape[0], point.work.square[FACTOR]
        _weighted_gram(m, point)
        total = gram[0, 0]
        for a in range(q):
            gram[a, a] = abs(gram[a, a])  # a downdate may round below zero
        cholesky(gram, q)
        logs = 0.0
        for a in range(1, q):
            logs += np.log(gram[a, a])
        value = np.exp(2.0 * logs / (q - 1)) / total
        invert_lower(gram, q)
        scale = np.sqrt(value / (q - 1))
        for a in range(q):
            for b in range(a + 1):
                point.theta[a, b] = scale * gram[a, b]
        return value

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        line = point.work.tile[STRIP]
        for start in range(0, m, BLOCK):
            size, slope = min(BLOCK, m - start), point.slope[start:]
            fill(slope, size, 0.0)
            for a in range(1, block.shape[0]):
                combine(block, start, size, point.theta[a], a + 1, line)
                for i in range(size):
                    slope[i] += line[i] * line[i]


@compiled_methods
class Spread(NamedTuple):
    """TraceDispersion: the weighted sum of squared distances to the weighted mean."""

    z: Floats

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        _fold_sums(self.z, rows, m, sign, point)

    def weighted_fit(self, m: int, point: Point) -> float:
        p, squares = self.z.shape[0], point.moments[_SQUARES]
        for j in range(p):
            for i in range(m):
                squares += point.share[i] * point.block[j, i] ** 2
        total = _weighted_mean(m, point)
        return max(squares - total * dot(point.theta[ESTIMATE], point.theta[ESTIMATE], p), 0.0)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        fill(point.slope, m, 0.0)
        for j in range(block.shape[0]):
            mean = point.theta[ESTIMATE, j]
            for i in range(m):
                point.slope[i] += (block[j, i] - mean) ** 2


@compiled_methods
class MeanShift(NamedTuple):
    """Less the displacement of a mean: normal for z of mean 0, or exponential for z of mean 1."""

    z: Floats
    exponential: bool

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        _fold_sums(self.z, rows, m, sign, point)

    def weighted_fit(self, m: int, point: Point) -> float:
        p, mean, pull = self.z.shape[0], point.theta[ESTIMATE], point.theta[PULL]
        total = _weighted_mean(m, point)
        if self.exponential:
            ratio = 1.0 / max(mean[0], 1e-150)
            pull[0] = ratio * (ratio - 1.0) / total
            return 1.0 - ratio + np.log(ratio)
        for j in range(p):
            pull[j] = -2.0 * mean[j] / total
        return -dot(mean, mean, p)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        combine(block, 0, m, point.theta[PULL], block.shape[0], point.slope)


@compiled_methods
class RegressionShift(NamedTuple):
    """Less the displacement of a regression. z is (orthonormal design, residuals of all rows)."""

    z: Floats

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        _fold_products(self.z, rows, m, sign, point)

    def weighted_fit(self, m: int, point: Point) -> float:
        p, factor = self.z.shape[0] - 1, point.work.square[FACTOR]
        _regress(m, _RIDGE, point)
        _forward(factor, point.theta[ESTIMATE], point.theta[PULL], p)
        _backward(factor, point.theta[PULL], p)
        return -dot(point.theta[ESTIMATE], point.theta[ESTIMATE], p)

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        p, slope, pull = block.shape[0] - 1, point.slope, point.work.lines[SPARE]
        combine(block, 0, m, point.theta[ESTIMATE], p, slope)
        combine(block, 0, m, point.theta[PULL], p, pull)
        for i in range(m):
            slope[i] = -2.0 * (block[p, i] - slope[i]) * pull[i]
