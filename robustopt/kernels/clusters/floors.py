"""Scatter determinants from below, by Givens rotations and with their rounding allowed for."""

import numpy as np

from robustopt.kernels.jit import EPS, Floats, Ints, inner
from robustopt.kernels.numeric.linalg import givens_append


@inner
def absorb(x: Floats, i: int, size: int, mean: Floats, factor: Floats, row: Floats) -> float:
    """Add case i to a cluster of `size` cases and to the factor of W. Returns its squared size."""
    weight, mass = np.sqrt(size / (size + 1)), 0.0
    for j in range(len(mean)):
        offset = x[j, i] - (mean[j] if size else 0.0)
        mean[j] = mean[j] + offset / (size + 1) if size else offset
        row[j] = weight * offset
        mass += x[j, i] ** 2
    givens_append(factor, row, len(mean))
    return mass


@inner
def root_floor(factor: Floats, mass: float, n: int, scratch: Floats) -> float:
    """At most det(W)^(1/p), from W's computed factor and the summed squares of up to n cases.

    The factor is exact for data within `error`, which moves no singular value by more than that.
    Back substitution on the sizes of the entries bounds the inverse of the least singular value.
    """
    p, inverse, logs, product = len(factor), 0.0, 0.0, 1.0
    for j in range(p - 1, -1, -1):
        if not factor[j, j] > 0.0:
            return 0.0
        total = 1.0
        for k in range(j + 1, p):
            total += abs(factor[j, k]) * scratch[k]
        scratch[j] = total / factor[j, j]
        inverse = max(inverse, scratch[j])
        product *= factor[j, j]
        if not 1e-100 < product < 1e100:
            logs, product = logs + np.log(product), 1.0
    error = 4.0 * (n + p) * EPS * np.sqrt(mass)
    left = 1.0 - error * np.sqrt(p) * inverse
    return left * left * np.exp(2.0 * (logs + np.log(product)) / p) if left > 0.0 else 0.0


@inner
def may_take(sizes: Ints, label: int, h: int, h_min: int, trims: int) -> bool:
    """Whether the next case can take this label in some partition that keeps h and trims the rest.

    Clusters open in order, so each partition has one labelling. sizes[-1] counts the trimmed.
    """
    if label < 0:
        return sizes[-1] < trims
    if label > 0 and sizes[label - 1] == 0:
        return False
    committed = 0
    for c in range(len(sizes) - 1):
        committed += max(sizes[c] + (c == label), h_min)
    return committed <= h
