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
    combine,
    fill,
    gather,
    invert_lower,
    orthonormalise,
    subset_gram,
)
from robustopt.kernels.numeric.select import sum_through
from robustopt.kernels.numeric.work import FACTOR, SPARE, Work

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
    subset_gram(z, rows, m, work.tile, work.square[FACTOR])
    return _shape(work.square[FACTOR], z.shape[0], theta)


@inner
def mahalanobis(z: Floats, theta: Floats, out: Floats, line: Floats) -> None:
    q, n = z.shape
    for start in range(0, n, 2 * BLOCK):
        size, total = min(2 * BLOCK, n - start), out[start:]
        fill(total, size, 0.0)
        for a in range(1, q):
            combine(z[1:], start, size, theta[a * q + 1 :], a, line)
            shift = theta[a * q]
            for i in range(size):
                total[i] += (line[i] + shift) ** 2


@compiled_methods
class Gaussian(NamedTuple):
    """MCD."""

    z: Floats

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return covariance_shape(self.z, rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        covariance_shape(self.z, rows, m, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        mahalanobis(self.z, theta, out, work.lines[SPARE])
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge) / (h * (self.z.shape[0] - 1))

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        q = self.z.shape[0]
        gather(self.z, rows, m, work.block)
        orthonormalise(work.block, q, m, work.square[FACTOR])
        logs = 0.0
        for a in range(q):
            logs += np.log(work.square[FACTOR, a, a] ** 2 / m)
        return np.exp(logs / (q - 1))


@compiled_methods
class Covering(NamedTuple):
    """MVE."""

    z: Floats

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return covariance_shape(self.z, rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        z, weights, gram = self.z, work.lines[_WEIGHTS], work.square[FACTOR]
        ellipsoid_weights(z, rows, m, _STEP_TOLERANCE, np.inf, weights, work)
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
        mahalanobis(self.z, theta, out, work.lines[SPARE])
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return edge

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return ellipsoid_weights(
            self.z, rows, m, _VALUE_TOLERANCE, target, work.lines[_WEIGHTS], work
        )
