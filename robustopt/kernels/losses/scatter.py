"""Mahalanobis distances. The criterion is det^(1/p).

theta holds a lower triangular matrix, row by row, that maps (1, x) to whitened coordinates. It is
scaled to determinant 1, so that the distances alone measure the volume.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.ellipsoid import ellipsoid_weights
from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.numeric.linalg import (
    BLOCK,
    cholesky,
    fill,
    gather,
    invert_lower,
    orthonormalise,
)
from robustopt.kernels.numeric.running import running_gram
from robustopt.kernels.numeric.select import sum_through
from robustopt.kernels.numeric.work import FACTOR, Work

#: The relative gap to which a covering ellipsoid is solved in a step, and for a subset's value.
_STEP_TOLERANCE = 1e-6
_VALUE_TOLERANCE = 1e-10

# The row of `lines` for a covering ellipsoid's weights, which `ellipsoid_weights` does not use.
_WEIGHTS = 4


@inner
def _shape(gram: Floats, q: int, theta: Floats) -> int:
    """Turn a Gram matrix into theta, leaving its inverse factor in place."""
    _, missing = cholesky(gram, q)
    logs = 0.0
    for a in range(1, q):
        logs += np.log(gram[a, a])
    scale = np.exp(logs / (q - 1))
    invert_lower(gram, q)
    for a in range(q):
        for b in range(a + 1):
            theta[a * q + b] = scale * gram[a, b]
    return missing


@inner
def covariance_shape(z: Floats, rows: Ints, m: int, theta: Floats, work: Work) -> int:
    running_gram(z, rows, m, work)
    return _shape(work.square[FACTOR], z.shape[0], theta)


@inner
def _six(line: Floats, j: int, last: int) -> tuple[float, float, float, float, float, float]:
    """The entries from j on, with 0 for those past `last`."""
    return (
        line[j] if j <= last else 0.0,
        line[j + 1] if j + 1 <= last else 0.0,
        line[j + 2] if j + 2 <= last else 0.0,
        line[j + 3] if j + 3 <= last else 0.0,
        line[j + 4] if j + 4 <= last else 0.0,
        line[j + 5] if j + 5 <= last else 0.0,
    )


@inner
def _add_pair(z: Floats, start: int, m: int, a: int, theta: Floats, tile: Floats) -> None:
    """Whitened coordinates a and a - 1 of m cases, in two lines of `tile`, from six at a time."""
    q, first, second = len(z), tile[0], tile[1]
    f, g = theta[a * q :], theta[(a - 1) * q :]
    fill(first, m, f[0])
    fill(second, m, g[0] if a > 1 else 0.0)
    for j in range(1, a + 1, 6):
        x0, x1, x2 = z[j, start:], z[min(j + 1, a), start:], z[min(j + 2, a), start:]
        x3, x4, x5 = z[min(j + 3, a), start:], z[min(j + 4, a), start:], z[min(j + 5, a), start:]
        f0, f1, f2, f3, f4, f5 = _six(f, j, a)
        g0, g1, g2, g3, g4, g5 = _six(g, j, a - 1)
        for i in range(m):
            c0, c1, c2, c3, c4, c5 = x0[i], x1[i], x2[i], x3[i], x4[i], x5[i]
            first[i] += f0 * c0 + f1 * c1 + f2 * c2 + f3 * c3 + f4 * c4 + f5 * c5
            second[i] += g0 * c0 + g1 * c1 + g2 * c2 + g3 * c3 + g4 * c4 + g5 * c5


@inner
def mahalanobis(z: Floats, theta: Floats, out: Floats, tile: Floats) -> None:
    (q, n), first, second = z.shape, tile[0], tile[1]
    for start in range(0, n, BLOCK):
        size, total = min(BLOCK, n - start), out[start:]
        fill(total, size, 0.0)
        for a in range(q - 1, 0, -2):
            _add_pair(z, start, size, a, theta, tile)
            for i in range(size):
                total[i] += first[i] * first[i] + second[i] * second[i]


@inner
def root_determinant(z: Floats, rows: Ints, m: int, work: Work) -> float:
    """det^(1/p) of the covariance of rows[:m], or 0 if it was halted."""
    q = z.shape[0]
    gather(z, rows, m, work.block)
    if orthonormalise(work.block, q, m, work.square[FACTOR], work.halt) < 0:
        return 0.0
    logs = 0.0
    for a in range(q):
        logs += np.log(work.square[FACTOR, a, a] ** 2 / m)
    return np.exp(logs / (q - 1))


@compiled_methods
class Gaussian(NamedTuple):
    """MCD."""

    z: Floats

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return covariance_shape(self.z, rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        covariance_shape(self.z, rows, m, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        mahalanobis(self.z, theta, out, work.tile)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge) / (h * (self.z.shape[0] - 1))

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return root_determinant(self.z, rows, m, work)


@inner
def covering_volume(z: Floats, rows: Ints, m: int, target: float, work: Work) -> float:
    """A bound on det^(1/p) of the least ellipsoid over rows[:m], which may stop at `target`."""
    return ellipsoid_weights(z, rows, m, _VALUE_TOLERANCE, target, work.lines[_WEIGHTS], work)


@compiled_methods
class Covering(NamedTuple):
    """MVE."""

    z: Floats

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return covariance_shape(self.z, rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        z, weights, gram = self.z, work.lines[_WEIGHTS], work.square[FACTOR]
        ellipsoid_weights(z, rows, m, _STEP_TOLERANCE, np.inf, weights, work)
        if work.halt[0]:
            return
        q = z.shape[0]
        for a in range(q):
            fill(gram[a], q, 0.0)
        for i in range(m):
            if weights[i] > 0.0:
                for a in range(q):
                    for b in range(a + 1):
                        gram[a, b] += weights[i] * z[a, rows[i]] * z[b, rows[i]]
        _shape(gram, q, theta)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        mahalanobis(self.z, theta, out, work.tile)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return edge

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return covering_volume(self.z, rows, m, target, work)
