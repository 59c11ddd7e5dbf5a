"""The triangular factor of the kept rows, and candidates seen through it."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner
from robustopt.kernels.numeric.linalg import fill, gather
from robustopt.kernels.numeric.work import Work
from robustopt.kernels.subsets.protocol import BOUNDS, RANKS

#: The diagonal of the factor of no rows: far below rounding, but safe to divide by.
_SEED = 1e-40

#: The row of `lines` that `leverages` fills. Left as they are, the leverages rank the candidates.
LEVERAGES = RANKS
# The row of `small` that `append_row` overwrites.
_CASE = 0


def empty_factor(q: int) -> Floats:
    return (_SEED * np.eye(q)).ravel()


@inner
def append_row(z: Floats, row: int, weight: float, r: Floats, work: Work) -> None:
    """Rotate a case, times `weight`, into the flat upper triangular factor r (Givens)."""
    q, x = z.shape[0], work.small[_CASE]
    for j in range(q):
        x[j] = weight * z[j, row]
    for j in range(q):
        line = r[j * q :]
        radius = np.sqrt(line[j] * line[j] + x[j] * x[j])
        inverse = 1.0 / radius
        cos, sin = line[j] * inverse, x[j] * inverse
        line[j] = radius
        for k in range(j + 1, q):
            above = line[k]
            line[k] = cos * above + sin * x[k]
            x[k] = cos * x[k] - sin * above


@inner
def leverages(z: Floats, rows: Ints, m: int, r: Floats, p: int, work: Work) -> None:
    """Put each case's leverage on the first p variables in lines[LEVERAGES].

    If a further variable follows, block[p] receives its residuals from the kept rows' fit.
    """
    q, block, total = z.shape[0], work.block, work.lines[LEVERAGES]
    gather(z, rows, m, block)
    fill(total, m, 0.0)
    for a in range(p):
        inverse, u = 1.0 / r[a * q + a], block[a]
        for i in range(m):
            u[i] *= inverse
            total[i] += u[i] * u[i]
        for b in range(a + 1, q):
            factor, line = r[a * q + b], block[b]
            for i in range(m):
                line[i] -= factor * u[i]


@inner
def rank_by_size(z: Floats, first: int, rows: Ints, m: int, work: Work) -> None:
    """While nothing is bounded yet, rank cases by their size in the variables from `first` on."""
    fill(work.lines[BOUNDS], m, 0.0)
    fill(work.lines[RANKS], m, 0.0)
    for j in range(first, z.shape[0]):
        for i in range(m):
            work.lines[RANKS, i] += z[j, np.uint64(rows[i])] ** 2
