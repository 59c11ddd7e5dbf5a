"""Some variables' residuals on the controls, with the controls' hat matrix in factors."""

from functools import cached_property

import numpy as np

from robustopt.algebra.levels import Levels, determined, factor_of, mapped_within
from robustopt.algebra.linear import ROUNDING
from robustopt.kernels.jit import Floats, Ints

#: Up to this cancellation, plain arithmetic keeps enough digits.
_PLAIN = 300.0
#: The most levels whose spectral norms are worked out.
_NORMS = 3000
#: A leverage this near to 1 is 1.
_ALONE = 1e-12


class Partialled:
    """The last `count` variables of z, on the others and on any levels.

    Every row is times the root of its weight. The hat matrix is q q', for q[case, control], plus
    roots roots' within each level. Rows of weight 0 are 0 throughout.
    """

    def __init__(self, z: Floats, count: int, levels: Levels | None, weights: Floats) -> None:
        self.weights, scale, c = weights, np.sqrt(weights), len(z) - count
        self.levels = levels or Levels(np.zeros(len(weights), np.int64), 1)
        self.sizes = self.levels.sums(1.0 * (weights > 0))
        totals = self.levels.sums(weights).clip(1e-300)
        self.roots = scale / np.sqrt(totals)[self.levels.codes] * (levels is not None)
        centred = z.copy() if levels is None else levels.centred(z, weights)
        centred *= scale
        r, sizes = factor_of(centred), np.sqrt(np.einsum("ij,ij,j->i", z, z, weights))
        kept = determined(z[:c], levels, weights, r[:, :c])
        own = np.asarray(np.linalg.qr(r[:, [*kept, *range(c, len(z))]], mode="r"))
        p, matrix = len(kept), np.zeros((len(kept) + count, len(z)))
        inverse = np.linalg.inv(own[:p, :p])
        matrix[:p, kept], matrix[p:, kept] = inverse.T, -(inverse @ own[:p, p:]).T
        matrix[p:, c:] = np.eye(count)
        lengths = np.r_[np.ones(p), np.linalg.norm(own[p:, p:], axis=0)]
        if (np.abs(matrix) @ np.linalg.norm(r, axis=0) <= _PLAIN * lengths).all():
            out = matrix @ centred
        else:
            out = mapped_within(
                z, matrix, levels, None if levels is None else levels.pivots(weights)
            )
            out = (out if levels is None else levels.centred(out, weights)) * scale
        del centred
        self.q = out[:p].T @ np.linalg.inv(np.linalg.cholesky(out[:p] @ out[:p].T)).T
        self.targets = out[p:] - out[p:] @ self.q @ self.q.T
        #: The length of each target that is only rounding. A shorter one is set to 0.
        self.floors = ROUNDING * (np.abs(matrix[p:]) @ sizes)
        self.targets[np.linalg.norm(self.targets, axis=1) <= self.floors] = 0.0
        self.totals = self.targets @ self.targets.T
        self.rank = p + int(np.count_nonzero(self.sizes)) * (levels is not None)

    @cached_property
    def leverage(self) -> Floats:
        return self.roots**2 + np.einsum("ij,ij->i", self.q, self.q)

    def hangs_on(self, rows: Ints) -> bool:
        """Whether these rows alone fix some control or level."""
        codes, roots = self.levels.codes[rows], self.roots[rows]
        hat = self.q[rows] @ self.q[rows].T + np.outer(roots, roots) * (codes[:, None] == codes)
        return bool(np.linalg.eigvalsh(hat).max(initial=0.0) > 1 - _ALONE)

    @cached_property
    def norms(self) -> Floats:
        """For each level, a bound on the squared spectral norm of its rows of q."""
        return squared_norms(self.q, self.levels)


def squared_norms(q: Floats, levels: Levels) -> Floats:
    """The trace of each level's part of q q', or its largest eigenvalue where that is cheap."""
    traces = levels.sums(np.einsum("ij,ij->i", q, q))
    if 1 < levels.count <= _NORMS and q.shape[1] > 1 and q.size * q.shape[1] < 2e8:
        parts = np.split(q[np.argsort(levels.codes, kind="stable")], levels.starts[1:-1])
        grams = (own.T @ own if len(own) > q.shape[1] else own @ own.T for own in parts)
        traces = np.array([np.linalg.eigvalsh(gram).max(initial=0.0) for gram in grams])
    return np.minimum(traces * (1 + 1e-9), 1.0)
