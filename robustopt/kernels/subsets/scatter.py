"""Subset bounds for MCD and MVE, as determinants.

With M the Gram matrix of (1, x) over h rows, det(M / h) is the determinant of their covariance.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.ellipsoid import ellipsoid_weights
from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.losses.scatter import covering_volume, root_determinant
from robustopt.kernels.numeric.linalg import add_gram, cholesky, combine, fill, gather, invert_lower
from robustopt.kernels.numeric.select import kth_smallest, sum_through
from robustopt.kernels.numeric.work import FACTOR, SPARE, Work
from robustopt.kernels.subsets.factors import (
    LEVERAGES,
    append_row,
    empty_factor,
    leverages,
    rank_by_size,
)
from robustopt.kernels.subsets.protocol import BOUNDS

#: Normal equations are not trusted under this relative pivot.
_TRUSTED = 1e-6
#: The off-diagonal size at which an eigendecomposition is good enough.
_DIAGONAL = 0.02
#: A row's price is rarely under this many times its leverage. If that cannot close a node, the
#: eigendecomposition is skipped.
_LEAST_PRICE = 1.7

# Scratch of the deletion bound, whose whitening is in square[FACTOR]. _LINE outlives no function.
_IMAGES, _LINE = 1, 2  # lines
_KEPT_GRAM, _KEPT_ROOT = 1, 2  # square
_PRICES = 1  # small
# The kept rows' weights in a covering ellipsoid are spent before the bounds replace them.
_WEIGHTS = BOUNDS


@inner
def _determinant(r: Floats, q: int, divisor: float) -> float:
    total = 1.0
    for j in range(q):
        total *= r[j * q + j] ** 2 / divisor
    return total if total < np.inf else 0.0


@inner
def _rotate(a: Floats, basis: Floats, q: int) -> None:
    """Jacobi rotations on the symmetric matrix a, applied to the rows of `basis` as well."""
    for _ in range(6):
        turned = False
        for i in range(1, q):
            for j in range(i):
                if a[i, j] ** 2 <= _DIAGONAL**2 * a[i, i] * a[j, j]:
                    continue
                turned = True
                gap = 0.5 * (a[i, i] - a[j, j])
                tan = a[i, j] / (gap + np.copysign(np.sqrt(gap * gap + a[i, j] ** 2), gap))
                cos = 1.0 / np.sqrt(1.0 + tan * tan)
                sin = tan * cos
                for k in range(q):
                    a[i, k], a[j, k] = cos * a[i, k] + sin * a[j, k], cos * a[j, k] - sin * a[i, k]
                    x, y = basis[i, k], basis[j, k]
                    basis[i, k], basis[j, k] = cos * x + sin * y, cos * y - sin * x
                for k in range(q):
                    a[k, i], a[k, j] = cos * a[k, i] + sin * a[k, j], cos * a[k, j] - sin * a[k, i]
        if not turned:
            return


@inner
def _squared_images(
    matrix: Floats, weights: Floats, q: int, lower: bool, start: int, m: int, work: Work
) -> None:
    """_IMAGES = the sum over a of weights[a] * (matrix[a] @ z)^2, for block[:, start:][:, :m]."""
    total, line = work.lines[_IMAGES], work.lines[_LINE]
    fill(total, m, 0.0)
    for a in range(q):
        combine(work.block, start, m, matrix[a], a + 1 if lower else q, line)
        for i in range(m):
            total[i] += weights[a] * line[i] * line[i]


@inner
def _largest_sum(m: int, count: int, work: Work) -> tuple[float, int]:
    """The sum of the `count` largest of lines[_IMAGES, :m], and the position of the largest."""
    values, top = work.lines[_IMAGES], 0
    edge = kth_smallest(values, m, m - count + 1, work.lines[_LINE])
    total = count * edge
    for i in range(m):
        total += max(values[i] - edge, 0.0)
        top = i if values[i] > values[top] else top
    return total, top


@inner
def _prices(r: Floats, q: int, work: Work) -> bool:
    """Rotate the whitening in square[FACTOR] onto the kept rows' axes, and set their _PRICES.

    Whitened, the kept rows' Gram matrix is at least diag(k), so rows left out sum to some
    D <= diag(1 - k). Then log det(I - D) >= -trace(G D) for G = diag(-log(k) / (1 - k)).
    """
    whitening, kept, half = work.square[FACTOR], work.square[_KEPT_GRAM], work.square[_KEPT_ROOT]
    for a in range(q):
        for b in range(q):
            total = 0.0
            for k in range(b, a + 1):
                total += whitening[a, k] * r[b * q + k]
            half[a, b] = total
        for b in range(a + 1, q):
            whitening[a, b] = 0.0
        for b in range(a + 1):
            total = 0.0
            for k in range(b + 1):
                total += half[a, k] * half[b, k]
            kept[a, b] = kept[b, a] = total
    _rotate(kept, whitening, q)
    for a in range(q):
        share = 1.0  # by Gershgorin's theorem, what is left off the diagonal costs at most this
        for b in range(q):
            if b != a:
                share -= abs(kept[a, b]) / np.sqrt(kept[a, a] * kept[b, b])
        floor = min(share * kept[a, a], 1.0 - 1e-6)
        if not floor > 1e-5:
            return False
        work.small[_PRICES, a] = -np.log(floor) / (1.0 - floor)
    return True


@inner
def _deletion_bound(
    z: Floats, order: Ints, depth: int, end: int, h: int, cutoff: float, r: Floats, work: Work
) -> tuple[float, int]:
    """Start from all rows not yet left out, and bound what leaving out end - h more can gain."""
    q, m, gram, weights = z.shape[0], end - depth, work.square[FACTOR], work.small[_PRICES]
    gather(z, order, end, work.block)
    for a in range(q):
        fill(gram[a], q, 0.0)
    add_gram(work.block, q, end, gram)
    pivot, _ = cholesky(gram, q)
    if not pivot > _TRUSTED:
        return 0.0, -1
    everything = 1.0 - 1e-13 * q / pivot
    for a in range(q):
        everything *= gram[a, a] ** 2 / h
    if not everything < np.inf:
        return 0.0, -1
    invert_lower(gram, q)
    fill(weights, q, 1.0)
    _squared_images(gram, weights, q, True, depth, m, work)
    leverage, top = _largest_sum(m, end - h, work)
    bound = everything * (1.0 - leverage - 1e-13 * q / pivot)  # det(I - D) >= 1 - trace(D)
    hopeless = everything * np.exp(-_LEAST_PRICE * leverage) < cutoff
    if bound >= cutoff or hopeless or depth < q or not _prices(r, q, work):
        return bound, depth + top
    _squared_images(gram, weights, q, False, depth, m, work)
    price, top = _largest_sum(m, end - h, work)
    return max(bound, everything * np.exp(-price * (1.0 + 1e-8 / pivot))), depth + top


@compiled_methods
class GaussianSubsets(NamedTuple):
    """MCD."""

    z: Floats

    def power(self) -> int:
        return len(self.z) - 1

    def empty_state(self) -> Floats:
        return empty_factor(len(self.z))

    def grow(self, row: int, state: Floats, work: Work) -> None:
        append_row(self.z, row, 1.0, state, work)

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        q, m, leverage = len(self.z), end - depth, work.lines[LEVERAGES]
        if depth < q:
            rank_by_size(self.z, 1, order[depth:], m, work)
            return
        leverages(self.z, order[depth:], m, state, q, work)
        kept = _determinant(state, q, depth + need)
        # det(M + sum z z') >= det(M) (1 + sum z' inv(M) z), over the rows that must join.
        edge = kth_smallest(leverage, m, need, work.lines[SPARE])
        others = 1.0 + sum_through(leverage, m, need - 1, edge)
        for i in range(m):
            total = others + max(leverage[i], edge)
            work.lines[BOUNDS, i] = kept * total if total < np.inf else 0.0

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return _deletion_bound(self.z, order, depth, end, depth + need, cutoff, state, work)

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return root_determinant(self.z, order, h, work) ** (len(self.z) - 1)


@compiled_methods
class CoveringSubsets(NamedTuple):
    """MVE. Any weights on some of a subset's rows give a dual bound on its covering ellipsoid."""

    z: Floats

    def power(self) -> int:
        return len(self.z) - 1

    def empty_state(self) -> Floats:
        return empty_factor(len(self.z))

    def grow(self, row: int, state: Floats, work: Work) -> None:
        pass

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        z, q, m, weights = self.z, len(self.z), end - depth, work.lines[_WEIGHTS]
        p, lower = q - 1, 0.0
        if depth >= q:
            lower = ellipsoid_weights(z, order, depth, 1e-3, cutoff ** (1 / p), weights, work)
        if not lower > 0.0:
            rank_by_size(z, 1, order[depth:], m, work)
            return
        r = work.trial
        for j in range(q * q):
            r[j] = state[j]
        for i in range(depth):
            if weights[i] > 0.0:
                append_row(z, order[i], np.sqrt(weights[i]), r, work)
        leverages(z, order[depth:], m, r, q, work)
        kept = _determinant(r, q, 1.0) * float(p) ** p
        for i in range(m):  # the best share of the weight to move onto the candidate
            leverage = work.lines[LEVERAGES, i]
            share = (leverage - q) / (q * (leverage - 1.0)) if q < leverage < np.inf else 0.0
            gain = (1.0 - share) ** p * (1.0 + share * (leverage - 1.0)) if share > 0.0 else 1.0
            work.lines[BOUNDS, i] = kept * gain

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        p = len(self.z) - 1
        return covering_volume(self.z, order, h, (cutoff * (1.0 + 1e-12)) ** (1 / p), work) ** p
