"""Factors that make a trimmed scale unbiased for Gaussian data."""

import math

import numpy as np
from scipy import special

from robustopt.criteria.base import Criterion
from robustopt.kernels.jit import Floats

# Coefficients of `terms` in the log of each factor, from `python -m experiments corrections`.
RAW = {
    "LTS": [
        [0.004, -0.406, 0.677, 0.044],
        [1.703, -8.391, 2.31, 3.528],
        [-4.993, 8.639, 0.096, -1.642],
    ],
    "MCD": [
        [-0.487, 0.321, 0.855, 0.17],
        [-1.97, 1.19, 0.557, -0.005],
        [0.838, 0.275, 0.452, -0.247],
    ],
    "LTA": [
        [0.384, -0.797, 0.697, -0.177],
        [1.863, -8.966, 1.972, 3.756],
        [-4.369, 8.541, 0.162, -1.647],
    ],
    "LMS": [
        [-0.54, -1.936, 2.664, -0.145],
        [1.435, -9.099, 2.808, 3.907],
        [-5.014, 8.191, 0.58, -1.729],
    ],
    "MVE": [
        [-0.64, -0.7, 1.841, 0.221],
        [-1.889, 1.375, 0.657, -0.01],
        [0.7, 0.299, 0.089, -0.256],
    ],
}
REWEIGHTED = {
    "LTS": [
        [1.099, -0.303, -1.051, 0.114],
        [-1.957, -0.578, 3.41, 0.456],
        [-0.05, 0.801, -1.129, -0.595],
    ],
    "MCD": [
        [-1.761, 0.57, 0.917, 0.13],
        [2.499, -0.582, -0.534, -0.018],
        [-3.036, 1.02, 1.202, -0.241],
    ],
    "LTA": [
        [0.508, 0.371, -0.992, 0.007],
        [-1.743, -1.002, 3.337, 0.441],
        [0.472, 0.505, -1.244, -0.454],
    ],
    "LMS": [
        [0.388, -0.004, -0.557, -0.028],
        [-2.388, -0.65, 3.167, 0.705],
        [0.33, 0.797, -0.789, -0.775],
    ],
    "MVE": [
        [-1.785, 0.497, 0.991, 0.139],
        [2.555, -0.346, -0.735, -0.09],
        [-2.958, 1.016, 0.992, -0.194],
    ],
}
#: Limits on a factor, for sizes far from those simulated.
_RANGE = 0.7, 50.0


def consistency(share: float, dimensions: float) -> float:
    """What the variance of the central `share` of a Gaussian cloud must be multiplied by."""
    if share >= 1:
        return 1.0
    edge = special.gammaincinv(dimensions / 2, share)
    return float(share / special.gammainc(dimensions / 2 + 1, edge))


def terms(n: int, p: int, h: int) -> Floats:
    """Smooth functions of the sizes that vanish as n grows, by powers of the share trimmed."""
    trimmed, h = min(2 * (n - h) / n, 1.2), max(h, p + 2)  # the simulation goes no further
    sizes = [1 / h, math.sqrt(p) / h, 1 / (h + 1 - p), math.log((h + 1) / (h + 1 - p))]
    return np.outer([1.0, trimmed, trimmed**2], sizes).ravel()


def small_sample(table: dict[str, list[list[float]]], criterion: Criterion) -> float:
    """The factor for a scale that is already consistent. A subclass takes its parent's."""
    name = criterion.original.correction
    return 1.0 if name is None else factor(table[name], criterion.n, criterion.p, criterion.h)


def factor(coefficients: list[list[float]], n: int, p: int, h: int) -> float:
    """One estimator's small-sample factor at these sizes."""
    return float(np.clip(np.exp(terms(n, p, h) @ np.ravel(coefficients)), *_RANGE))
