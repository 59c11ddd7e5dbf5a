"""The exact effect of deleting rows, on the other rows of a least squares fit."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, kernel
from robustopt.kernels.numeric.linalg import add_multiple, dot


@kernel
def eliminate(
    q: Floats, targets: Floats, roots: Floats, codes: Ints, count: int, totals: Floats
) -> float:
    """Delete the first `count` rows in turn. Returns the product of their 1 / (1 - leverage).

    The hat matrix is q q' plus, within a level, roots roots'. `targets` has residuals, one variable
    to a row, and `totals` their inner products over all rows of the fit.
    """
    growth, (m, p) = 1.0, q.shape
    for j in range(count):
        rest, length = 1.0 - roots[j] * roots[j], dot(q[j], q[j], p)
        left = rest - length
        if left < 1e-6:
            return np.inf
        growth /= left
        for a in range(len(targets)):
            for b in range(len(targets)):
                totals[a, b] -= targets[a, j] * targets[b, j] / left
        stretch = 1.0 / (left + np.sqrt(rest * left))
        for i in range(j + 1, m):
            along, shared = dot(q[i], q[j], p), roots[i] * roots[j] if codes[i] == codes[j] else 0.0
            for a in range(len(targets)):
                targets[a, i] += (along + shared) * targets[a, j] / left
            # Centre the row on what is left of its level, and then whiten again.
            move = shared / rest
            add_multiple(q[i], move + (along + move * length) * stretch, q[j], p)
            if codes[i] == codes[j]:
                roots[i] /= np.sqrt(rest)
    return growth
